"""The schedule of `auto`: turns go where they have lately gained most per evaluation.

Rounds run in one of three lanes. *Exploit* takes the populations with the best rates. *Wait* takes those
that have waited longest, so that none starves on an old measurement. *Explore* takes restarting populations,
which gain nothing until a run ends, by what their restarts have shown to be at stake. Only ratios of
differences in merit are compared, so the objective's sign, offset and scale do not matter.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ccray._coordinator.portfolio import EXPLORER, NEWTON, SCOUT, SCOUT_SHARE, WEIGHTS, offers, subsolver_for
from ccray._coordinator.schedule import Schedule, gain
from ccray._evaluation.turn import Outcome
from ccray._grouping.structure import Structure
from ccray._types import Array, State
from ccray.subsolvers._calls import ROUNDING
from ccray.subsolvers._newton import Newton

_EXPLOIT, _WAIT, _EXPLORE = range(3)
_WAIT_SHARE = 0.06
_EXPLORE_SHARE, _PROVEN_EXPLORE_SHARE = 0.08, 0.8
_NEWTON_SHARE = 0.15
_ACTIVITY = 0.25  # the trust in a rate that is inferred from the moves of others
_TRIAL_SHARE = 0.2  # of the budget
_WITHIN = 10  # a round takes the populations within this factor of the best
_SLOTS = 8
_FADE, _FADE_WHEN_STUCK = 0.3, 0.01  # of a rate, per turn with no gain
_SHARED_TREND = 0.75  # under 1, so that a neglected population is tried again as the others slow down
_LEDGER = np.dtype(
    [("rate", float), ("stake", float), ("spent", float), ("last", float), ("explorer", bool), ("proven", bool)]
)


class ByContribution(Schedule):
    def adopt(self, structure: Structure, constrained: bool, budget: int) -> None:
        """Populations that the new structure still has keep their state."""
        state, groups = self.state, structure.partition()
        group_of = np.zeros(1 + max(int(group.max()) for group in groups), np.int64)
        for k, group in enumerate(groups):
            group_of[group] = k
        given = (("given", group) for group in groups)
        offered = given if self._method.subsolver else offers(structure, constrained, budget)
        wanted = {(role, indices.tobytes()): indices for role, indices in offered}
        old = {(p["role"], p["indices"].tobytes()): k for k, p in enumerate(self.populations)}
        populations, ledger = [], np.zeros(len(wanted), _LEDGER)
        for k, (key, indices) in enumerate(wanted.items()):
            explorer = key[0] in (EXPLORER, SCOUT)
            fresh = (0, np.inf, 0, 0, True, False) if explorer else (np.inf, 0, 0, 0, False, False)
            ledger[k] = state["ledger"][old[key]] if key in old else fresh
            populations.append(
                self.populations[old[key]] if key in old else self._new_population(indices, 0, role=key[0])
            )
            counts = np.bincount(group_of[indices])
            populations[k]["group"] = int(counts.argmax()) if 2 * counts.max() > indices.size else -1
        first = {key[1]: k for k, key in enumerate(wanted)}
        state["families"] = np.array([first[key[1]] for key in wanted])
        state.update(populations=populations, ledger=ledger, groups=groups, dim=group_of.size, pairs=structure.pairs)
        state["scouting"] = any(role == SCOUT for role, _ in wanted)
        pieces = {("gradient", piece.tobytes()) for piece in structure.pieces}
        state["pieces"] = np.flatnonzero([key in pieces for key in wanted])
        # Every variable is sure of one first turn. Further offers get theirs at once only while that is cheap.
        basic = [
            role in ("given", NEWTON, "gradient") or (role == "coordinate" and ("gradient", key) not in wanted)
            for role, key in wanted
        ]
        state["optional"] = np.union1d(np.flatnonzero(~np.array(basic)), state["pieces"])
        state["trial_budget"] = _TRIAL_SHARE * budget
        state.setdefault("credit", np.zeros(3))
        state.setdefault("clock", 0)

    def groups(self) -> list[Array]:
        return self.state["groups"]

    def subsolver(self, population: State) -> Any:
        if population["role"] == NEWTON:
            return Newton(np.searchsorted(population["indices"], np.asarray(self.state["pairs"])))
        return self._method.subsolver or subsolver_for(population["role"], population["indices"].size)

    def _wanted(self, population: State, budget: int) -> int:
        dim = population["indices"].size
        usual = min(super()._wanted(population, budget), 100 * dim)
        # A quasi-Newton method shows its worth only over many steps, which others must not disturb.
        return (
            max(usual, min(30 * dim, budget // 100), min(10 * dim, budget // 12))
            if population["role"] == "gradient"
            else usual
        )

    def wake(self) -> None:
        ledger = self.state["ledger"]
        ledger["rate"][~ledger["explorer"] & (ledger["rate"] == 0)] = np.finfo(float).tiny
        # New prices move the optimum of every group at once, which is what a Newton step is best at.
        for population, entry in zip(self.populations[:1], ledger, strict=False):
            if population["role"] == NEWTON and entry["spent"] <= _NEWTON_SHARE * ledger["spent"].sum():
                entry["rate"] = np.inf

    def _promise(self) -> Array:
        """Per explorer, the gain at stake over what its next run will cost: about all its runs so far."""
        ledger = self.state["ledger"]
        return ledger["stake"] / (ledger["spent"] + 1)

    def _shares(self) -> Array:
        ledger, promise = self.state["ledger"], self._promise()
        best = ledger["rate"].max()
        if best == np.inf:
            return np.array([1.0, 0.0, 0.0])
        if self.state["scouting"] and promise.any():
            rest = [1 - SCOUT_SHARE - _WAIT_SHARE, _WAIT_SHARE] if best else [0.0, 1 - SCOUT_SHARE]
            return np.array([*rest, SCOUT_SHARE])
        exploring = bool(ledger["explorer"].any()) and not self.state["scouting"]
        explore = _PROVEN_EXPLORE_SHARE if (promise[ledger["proven"]] > best).any() else _EXPLORE_SHARE * exploring
        if best == 0:
            return np.array([0.0, 0.15, 0.85] if exploring else [0.0, 1.0, 0.0])
        return np.array([1 - _WAIT_SHARE - explore, _WAIT_SHARE, explore])

    def _lane(self) -> int:
        return int(np.where(self._shares() > 0, self.state["credit"], -np.inf).argmax())

    def choose(self) -> Iterable[int]:
        ledger, lane = self.state["ledger"], self._lane()
        if lane == _EXPLOIT:
            urgency = ledger["rate"]
        elif lane == _WAIT:
            urgency = np.where(ledger["explorer"], 0, self.state["clock"] + 1 - ledger["last"])
        else:
            urgency = self._promise()
            urgency = urgency if urgency.any() else ledger["explorer"] / (ledger["spent"] + 1)
        eligible = np.flatnonzero((urgency >= urgency.max() / _WITHIN) & (urgency > 0))
        slots = max(_SLOTS, len(self.groups()) // 16)
        taken = np.zeros(self.state["dim"], bool)
        for k in eligible[np.argsort(-urgency[eligible], kind="stable")][: 4 * slots].tolist():
            indices = self.populations[k]["indices"]
            if slots and not taken[indices].any():
                taken[indices] = True
                slots -= 1
                yield k

    def learn(self, chosen: list[int], outcomes: list[Outcome], merit: float, rng: np.random.Generator) -> None:
        state, spent = self.state, sum(outcome.spent for outcome in outcomes)
        lane, shares = self._lane(), self._shares()
        state["credit"] += spent * shares
        state["credit"][lane] -= spent
        state["clock"] += 1
        noise = 8 * ROUNDING * abs(merit) if np.isfinite(merit) else 0.0
        # Gains that cancel one another in the merge were not real.
        claimed, real = sum(map(gain, outcomes)), outcomes[0].start[1] - merit
        kept = min(1.0, real / claimed) if claimed > 0 and real > 0 else 1.0
        families = state["families"]
        for k, outcome in zip(chosen, outcomes, strict=True):
            entry, gained = (state["ledger"][k], gain(outcome) * kept * WEIGHTS.get(self.populations[k]["role"], 1.0))
            if entry["explorer"]:
                stake = outcome.state["promise"]
                entry["stake"], entry["proven"] = (
                    stake if stake > noise else 0,
                    outcome.state.get("multimodal", False),
                )
            rate, before = (gained if gained > noise else 0.0) / outcome.spent, entry["rate"]
            if rate < before < np.inf:
                # One poor turn may be luck. A turn that ended early found nothing more to try.
                fade = _FADE_WHEN_STUCK if outcome.early else _FADE
                rate = max(np.sqrt(rate) * np.sqrt(before), fade * before * (rate == 0))
                rate *= rate * outcome.spent > noise
            if 0 < before < np.inf and rate > 0 and not outcome.early:
                # Populations on the same variables draw on one stock of gain, so their rates move together.
                state["ledger"]["rate"][families == families[k]] *= (min(rate, 1e6 * before) / before) ** _SHARED_TREND
            entry["rate"], entry["last"] = rate, state["clock"]
            entry["spent"] += outcome.spent
        ledger, optional = state["ledger"], state["optional"]
        if ledger["spent"].sum() > state["trial_budget"]:
            ledger["rate"][optional[ledger["rate"][optional] == np.inf]] = 0
        if state["pieces"].size:
            self._follow_activity(chosen, outcomes, noise)

    def _follow_activity(self, chosen: list[int], outcomes: list[Outcome], noise: float) -> None:
        """In a chain or grid, gain travels. A piece whose variables others have moved to good effect may
        earn the same gain for fewer evaluations, so it is not left to wait."""
        state = self.state
        activity = np.zeros(state["dim"])
        for k, outcome in zip(chosen, outcomes, strict=True):
            squares = outcome.shift**2
            if gain(outcome) > noise and squares.any():
                activity[self.populations[k]["indices"]] = gain(outcome) / outcome.spent * squares / squares.mean()
        for k in np.setdiff1d(state["pieces"], chosen) if activity.any() else ():
            expected = _ACTIVITY * activity[self.populations[k]["indices"]].mean()
            state["ledger"]["rate"][k] = max(state["ledger"]["rate"][k], expected)

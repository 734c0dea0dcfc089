"""The schedule of `auto`: turns go where they have lately gained most per evaluation. `ledger` has the formulas."""

from collections.abc import Callable, Iterable

import numpy as np

from ccray._engine import portfolio
from ccray._engine.ledger import Aim, Ledger
from ccray._engine.method import Method
from ccray._engine.portfolio import FirstTurn, Offer
from ccray._engine.schedule import Flight, Population, Schedule, ScheduleState, gain, least_gain
from ccray._engine.traits import Traits
from ccray._engine.tuning import TUNING
from ccray._evaluation.job import Report
from ccray._evaluation.ranking import Key
from ccray._evaluation.turn import Context, Outcome
from ccray._grouping.structure import Structure
from ccray._model.accuracy import ROUNDING
from ccray._model.space import Space
from ccray._numerics.types import Array
from ccray.subsolvers._kinks import MOST_KINKED
from ccray.subsolvers._protocol import Subsolver

_TUNING, _WIDTH = TUNING.schedule, TUNING.width
_LEAST_RATE = 1e-300


def _offer(population: Population) -> Offer:
    return portfolio.OFFERS[population.offer]


class ByContribution(Schedule):
    def __init__(self, method: Method, seed: int, space: Space, state: ScheduleState, *, unscaled: bool) -> None:
        super().__init__(method, seed, space, state, unscaled=unscaled)
        self._subsolvers: dict[int, Subsolver] = {}  # by a population's serial

    @property
    def _ledger(self) -> Ledger:
        assert self.state.ledger
        return self.state.ledger

    def adopt(self, structure: Structure, traits: Traits, budget: int) -> None:
        """Populations that the new structure still has keep their state."""
        state, groups = self.state, structure.partition()
        if self._method.subsolver:
            offered = [(portfolio.GIVEN, group) for group in groups]
        else:
            offered = list(portfolio.offers_for(self._space, structure, traits, budget))
        wanted = {(offer.name, indices.tobytes()): indices for offer, indices in offered}
        old = {(p.offer, p.indices.tobytes()): k for k, p in enumerate(self.populations)}
        kept = {k: old[key] for k, key in enumerate(wanted) if key in old}
        state.populations = [
            self.populations[kept[k]] if k in kept else self._new_population(indices, 0, name)
            for k, ((name, _), indices) in enumerate(wanted.items())
        ]
        _assign_groups(state.populations, groups)
        ledger = _new_ledger(state.populations, structure, budget)
        if state.ledger:
            ledger.carry_over(state.ledger, list(kept), list(kept.values()))
        state.ledger, state.pairs, state.gradients = ledger, structure.pairs, traits.gradients
        state.opening &= _offer(state.populations[0]).opens
        self._set_groups(groups)
        self._subsolvers.clear()

    def subsolver(self, population: Population) -> Subsolver:
        if not (make := _offer(population).make):
            return super().subsolver(population)
        if population.serial not in self._subsolvers:
            self._subsolvers[population.serial] = make(population.indices, self.state.pairs)
        return self._subsolvers[population.serial]

    def _wanted(self, population: Population, budget: int) -> int:
        dim, tuning = population.indices.size, TUNING.turns
        usual = min(super()._wanted(population, budget), tuning.most_per_variable * dim)
        if _offer(population).quasi_newton or _offer(population).by_result:
            return max(usual, *(min(gradients * dim, budget // turns) for gradients, turns in tuning.quasi_newton))
        return usual

    def wake(self) -> None:
        if not self.populations:
            return
        ledger = self._ledger
        ledger.wake()
        # New multipliers move the optimum of every group at once, which is what a Newton step is best at.
        k = next((k for k, population in enumerate(self.populations[:3]) if _offer(population).leads), None)
        if k is not None and ledger.spent[k] <= TUNING.portfolio.newton_share * ledger.spent.sum():
            ledger.rate[k] = np.inf

    def restart(self, which: Callable[[Subsolver], bool], variables: Array | None = None) -> None:
        super().restart(which, variables)
        for k, population in enumerate(self.populations):
            if population.state is None and not self._ledger.explorer[k] and self._ledger.spent[k]:
                self._ledger.rate[k] = np.inf

    @property
    def stalled(self) -> bool:
        return not self._ledger.rate.any()

    @property
    def has_seen_valleys(self) -> bool:
        return self.state.ledger is None or bool(self._ledger.proven.any())

    def _able(self, context: Context, remaining: int) -> Array:
        """Leaves out a gradient that the budget has no room to use, if anything else can go on."""
        able = super()._able(context, remaining)
        if _offer(self.populations[0]).once and not self.state.opening:
            able[0] = False
        if remaining > self._dim + 1 or self.state.gradients or self.state.opening or context.outputs.size > 1:
            return able
        short = np.array([_offer(p).quasi_newton and remaining <= p.indices.size + 1 for p in self.populations])
        return able & ~short if (able & ~short & ~self._ledger.explorer).any() else able

    def doubts_groups(self, chosen: list[int]) -> bool:
        if not _offer(self.populations[chosen[0]]).tests_groups:
            return False
        rates = np.where(self._ledger.rate < np.inf, self._ledger.rate, 0)
        return bool(rates[chosen[0]] > rates[self._ledger.family != self._ledger.family[chosen[0]]].max(initial=0))

    def most_flights(self, context: Context) -> int:
        """A random error needs an assessment after each round, and an opening under constraints has no merit."""
        alone = not context.accuracy.repeats or (self.state.opening and context.outputs.size > 1)
        return 1 if alone or self._method.width == 1 else _WIDTH.flights

    def choose(self, able: Array) -> Iterable[int]:
        """With workers to spare, less urgent populations take their turns too."""
        if self.state.opening and able[0]:
            yield 0
            return
        urgency, room = self._ledger.urgency(able, self._aim(able)), self._method.width - 1
        urgency = self._away_from_flights(urgency)
        if not (urgency.any() or self.state.flights):  # the urgent ones cannot work from this context
            urgency = able / (self._ledger.spent + 1)
        urgent = urgency >= urgency.max() / _TUNING.within
        eligible = np.flatnonzero((urgent | (room > 0)) & (urgency > 0))
        slots = max(_TUNING.slots, len(self.state.groups) // _TUNING.groups_per_slot, room // _WIDTH.least)
        ranked = eligible[np.argsort(-urgency[eligible], kind="stable")]
        taken = np.zeros(self._dim, bool)
        for k in ranked[: _TUNING.candidates_per_slot * slots].tolist():
            indices = self.populations[k].indices
            if slots and (urgent[k] or room > 0) and not taken[indices].any():
                taken[indices] = True
                slots, room = slots - 1, room - max(_WIDTH.least, urgent[k] * indices.size)
                yield k

    def _away_from_flights(self, urgency: Array) -> Array:
        """Of two turns on the same variables only one can count, so idle variables come first."""
        if not self.state.flights:
            return urgency
        out = np.zeros(self._dim, bool)
        out[np.concatenate([turn.indices for flight in self.state.flights for turn in flight.turns])] = True
        idle = np.where([out[population.indices].any() for population in self.populations], 0, urgency)
        return idle if idle.any() else urgency

    def _aim(self, able: Array) -> Aim:
        """With two flights, one always serves the main aim."""
        ledger, flights = self._ledger, self.state.flights
        if self._method.width > 1 and all(flight.background for flight in flights):
            return Aim(int(ledger.shares(able).argmax()))
        return ledger.aim(able)

    def _in_background(self, chosen: list[int]) -> bool:
        """Also if the best populations are still out."""
        flights, rate = self.state.flights, self._ledger.rate
        if self.state.opening or not flights:
            return self.state.opening and 0 not in chosen
        others = [k for flight in flights for k in flight.slots]
        return not flights[0].background or bool(0 < rate[chosen].max() < rate[others].max() / _TUNING.within)

    def _shapes(self, chosen: list[int], *, background: bool) -> list[tuple[int, int]]:
        """The most urgent turns share the width."""
        if (width := self._method.width) == 1:
            return [(1, 0)] * len(chosen)
        rates = self._ledger.rate[chosen]
        urgent = rates >= rates.max() / _TUNING.within
        share = max(width // int(urgent.sum()), 2)
        depth = _WIDTH.background_depth if background else _WIDTH.depth
        return [(share if first else min(share, _WIDTH.least), depth) for first in urgent]

    def _book(self, flight: Flight, able: Array) -> None:
        if not (self.state.opening and flight.slots == [0]):
            flight.charge = self._ledger.charge(able, self._aim(able))
            self._ledger.credit += flight.charge * sum(turn.allowance for turn in flight.turns)

    def _take_note(self, flight: Flight, outcomes: list[Outcome], before: float, merit: float) -> None:
        ledger, chosen, context = self._ledger, flight.slots, flight.context
        if flight.charge is None:
            self._note_opening(outcomes[0], context.budget)
            return
        unforeseen = sum(max(o.spent, 1) - turn.allowance for turn, o in zip(flight.turns, outcomes, strict=True))
        ledger.credit += flight.charge * unforeseen
        ledger.round += 1
        if not context.accuracy.repeats:  # what cannot run under noise promises nothing
            ledger.promise[~super()._able(context, 0)] = 0
        error = least_gain(context, merit)
        # Gains that cancel one another in the merge were not real.
        claimed, real = sum(map(gain, outcomes)), before - merit
        kept = min(1.0, real / claimed) if claimed > 0 and real > 0 and context.accuracy.repeats else 1.0
        if before < outcomes[0].start[1] and claimed > 0:  # another flight has taken some of the same gain
            kept = float(np.clip(real / claimed, _WIDTH.overtaken, 1.0))
        for k, turn, outcome in zip(chosen, flight.turns, outcomes, strict=True):
            report, offer = outcome.report, _offer(self.populations[k])
            gained = gain(outcome) * kept * offer.weight_for(context.accuracy, wide=turn.width > 1)
            if gained and _moves_last_bits(context.x[turn.indices], outcome.leader.part):
                gained = 0.0
            gained = max(gained, _TUNING.kink_weight * report.progress)
            if offer.by_result and context.best:
                gained = _gain_in_result(context.best.key, outcome.best.key)
            if turn.width > 1 and gained > error:  # each batch also costs the wait for its slowest point
                gained = max(gained * outcome.spent / (outcome.spent + turn.width * outcome.batches), 2 * error)
            if ledger.explorer[k]:
                self._note_explorer(k, report, error)
            elif not context.accuracy.repeats:  # when no gain shows, it shares the budget with the explorers
                ledger.promise[k] = max(ledger.best_known_promise(), error) if report.averaging else 0
            ledger.note_turn(k, gained, outcome.spent, error, converged=report.converged)
            if report.kinked or (offer.announces and report.unfinished):
                lead = _TUNING.plateau_lead if offer is portfolio.CENTRING else 1
                ledger.rate[k] = max(ledger.rate[k], lead * ledger.rate[np.isfinite(ledger.rate)].max(), _LEAST_RATE)
            if offer.opens and offer is not portfolio.SPARSE and not report.unfinished:
                ledger.rate[k] = min(ledger.rate[k], ledger.rate[np.isfinite(ledger.rate)].max(initial=0))
            if offer.tests_groups:
                ledger.put_off(k)
                if gained > error:
                    self._refresh_groups(self.populations[k].indices, outcome.shift)
        ledger.end_trials()
        if any(outcome.report.kinked for outcome in outcomes):
            self._follow_up_kink()
        if ledger.piece.any():
            self._follow_activity(chosen, outcomes, error)

    def _note_explorer(self, k: int, report: Report, error: float) -> None:
        ledger, offer = self._ledger, _offer(self.populations[k])
        ledger.promise[k] = report.promise if report.promise > error else 0
        ledger.proven[k] = report.multimodal
        known = ledger.best_known_promise()
        if report.winning:  # it then draws level with the other explorers, and goes before an untried scout
            ledger.promise[k] = ledger.promise.max() if ledger.scouting else known
        elif offer.hops and not ledger.scouting:
            ledger.promise[k] = max(ledger.promise[k], _TUNING.hopping_floor * known)
        if offer.surveys and report.multimodal and not ledger.spent[k]:
            self._put_off_local_searches(k)

    def _put_off_local_searches(self, k: int) -> None:
        """Those on the same variables wait to be revisited."""
        ledger = self._ledger
        for other in np.flatnonzero(ledger.family == ledger.family[k]):
            if _offer(self.populations[other]).local:
                ledger.rate[other] = 0

    def _follow_up_kink(self) -> None:
        """A kink may be the edge of a plateau, which is quick to test. And a probe sees one side of it only, so groups
        that were learned among kinks are likely to be wrong."""
        ledger = self._ledger
        for k, population in enumerate(self.populations):
            untested = _offer(population).tests_groups and not ledger.spent[k] and self._dim <= MOST_KINKED
            if untested or _offer(population) is portfolio.CENTRING:
                ledger.rate[k] = np.inf

    def _note_opening(self, outcome: Outcome, budget: int) -> None:
        ledger, tuning = self._ledger, TUNING.opening
        ledger.spent[0] += outcome.spent
        offer, going = _offer(self.populations[0]), not outcome.report.converged
        allowed = max(tuning.evals_per_variable * self._dim, tuning.share * budget)
        allowed = offer.opening_share * budget if offer.opening_share else allowed
        allowed = offer.opening_evals * self._dim if offer.opening_evals else allowed
        self.state.opening = going and ledger.spent[0] < allowed
        ledger.rate[0] = np.inf if going and not offer.once else 0.0

    def _refresh_groups(self, indices: Array, shift: Array) -> None:
        """Where all variables together have found a gain, the group's own L-BFGS may be stuck on a bad memory."""
        moved = np.zeros(self._dim, bool)
        moved[indices] = abs(shift) >= _TUNING.moved_most * abs(shift).max()
        for k, population in enumerate(self.populations):
            offer = _offer(population)
            if offer.quasi_newton and not (offer.tests_groups or offer.explores) and moved[population.indices].any():
                self._start_afresh(population)
                self._ledger.rate[k] = np.inf

    def _follow_activity(self, chosen: list[int], outcomes: list[Outcome], error: float) -> None:
        """In a chain or grid, gain travels. A piece whose variables others have moved to good effect may
        earn the same gain for fewer evaluations, so it is not left to wait."""
        ledger, activity = self._ledger, np.zeros(self._dim)
        for k, outcome in zip(chosen, outcomes, strict=True):
            squares = outcome.shift**2
            if gain(outcome) > error and squares.any():
                activity[self.populations[k].indices] = gain(outcome) / max(outcome.spent, 1) * squares / squares.mean()
        if activity.any():
            for k in np.setdiff1d(np.flatnonzero(ledger.piece), chosen):
                expected = _TUNING.activity_trust * activity[self.populations[k].indices].mean()
                ledger.rate[k] = max(ledger.rate[k], expected)


def _moves_last_bits(before: Array, after: Array) -> bool:
    """Such gains are real, and can go on for ever without adding up to anything."""
    return bool((abs(after - before) <= _TUNING.last_bits * ROUNDING * abs(before)).all())


def _gain_in_result(before: Key, after: Key) -> float:
    """Getting nearer to a first feasible point comes before all else."""
    if after[0] < _TUNING.violation_fall * before[0]:
        return np.inf
    return before[1] - after[1] if after[0] == before[0] == 0 and after[1] < before[1] else 0.0


def _assign_groups(populations: list[Population], groups: list[Array]) -> None:
    group_of = np.zeros(1 + max(int(group.max()) for group in groups), np.int64)
    for k, group in enumerate(groups):
        group_of[group] = k
    for population in populations:
        counts = np.bincount(group_of[population.indices])
        population.group = int(counts.argmax()) if 2 * counts.max() > population.indices.size else -1


def _new_ledger(populations: list[Population], structure: Structure, budget: int) -> Ledger:
    """Every variable is sure of one first turn. Further offers get theirs at once only while that is cheap."""
    offers, sets = [_offer(p) for p in populations], [p.indices.tobytes() for p in populations]
    pairs = list(zip(offers, sets, strict=True))
    families = {variables: k for k, variables in enumerate(sets)}
    pieces = {piece.tobytes() for piece in structure.pieces}
    covered = {variables for offer, variables in pairs if offer.first_turn == FirstTurn.ALWAYS}
    sure = [
        offer.first_turn == FirstTurn.ALWAYS or (offer.first_turn == FirstTurn.IF_ALONE and variables not in covered)
        for offer, variables in pairs
    ]
    explorer = np.array([offer.explores for offer in offers])
    piece = np.array([offer.quasi_newton and variables in pieces for offer, variables in pairs])
    return Ledger(
        rate=np.where([(o.explores and not o.surveys) or o.tests_groups for o in offers], 0.0, np.inf),
        promise=np.where(explorer, np.inf, 0.0),
        proven=np.zeros(len(offers), bool),
        spent=np.zeros(len(offers)),
        last=np.zeros(len(offers)),
        explorer=explorer,
        family=np.array([families[variables] for variables in sets]),
        optional=~np.array(sure) | piece,
        piece=piece,
        trial_budget=_TUNING.trial_share * budget,
        scouting=any(offer.scouts for offer in offers),
    )

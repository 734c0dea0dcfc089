"""The schedule of `auto`: turns go where they are expected to gain most per evaluation. `ledger` has the formulas."""

from collections.abc import Iterable

import numpy as np

from ccray._engine.policy.ledger import Ledger, Queue, Roster
from ccray._engine.policy.offers import OFFERS, Offer, Scope, Start, offers_for
from ccray._engine.policy.schedule import Flight, Population, Schedule, Shape, gain, least_gain
from ccray._engine.policy.sharing import MOST_SHARING
from ccray._engine.tuning import TUNING
from ccray._evaluation.ranking import Key
from ccray._evaluation.turn import Context, Outcome, Turn
from ccray._grouping.structure import Structure
from ccray._model.accuracy import ROUNDING
from ccray._numerics.types import Array
from ccray.subsolvers._protocol import Subsolver, Traits

_WIDTH = TUNING.width
TURN_SHARE = 0.02  # of the evaluations so far, so that early turns are short whatever the budget
LONGEST_TURN = (100, 3000)  # evaluations a variable, by which a small group has converged; and in all
LEAST_TURNS = 12  # for which the budget must have room, however long a turn its solver would like
WITHIN = 10  # a round takes the populations within this factor of the highest priority
SLOTS, GROUPS_PER_SLOT = 64, 16  # turns in a round. With very many groups it widens, or its fixed cost would dominate
SIDE_SLOTS = 8  # in a round that does not serve the main queue, since it is paid from that queue's small share
CANDIDATES_PER_SLOT = 4  # how far down the ranking to look for turns that do not overlap
NEARBY_TRUST = 0.25  # in a rate that is only inferred from the moves of others
LAST_BITS = 64  # roundings: gains from such moves are real, but go on for ever without adding up to anything
VIOLATION_FALL = 0.9  # a solver that lowers the best point's violation to this share goes on at once


class ByGain(Schedule):
    _roster: Roster
    _solvers: list[Subsolver]

    @property
    def _ledger(self) -> Ledger:
        assert self.state.ledger
        return self.state.ledger

    def _offer(self, population: Population) -> Offer:
        own = self._method.subsolver
        return Offer(lambda part: own, Scope.GROUP, Start.FIRST) if own else OFFERS[str(population.offer)]

    def adopt(self, structure: Structure, traits: Traits) -> None:
        """Populations that the new structure still has keep their state."""
        state, groups = self.state, structure.partition()
        if own := self._method.subsolver:
            offered: Iterable[tuple[str | None, Array, Subsolver]] = [(None, group, own) for group in groups]
        else:
            offered = offers_for(self._space, structure, traits)
        wanted = {(name, indices.tobytes()): (indices, solver) for name, indices, solver in offered}
        old = {(p.offer, p.indices.tobytes()): k for k, p in enumerate(self.populations)}
        kept = {k: old[key] for k, key in enumerate(wanted) if key in old}
        state.populations = [
            self.populations[kept[k]] if k in kept else self._new_population(indices, 0, name)
            for k, ((name, _), (indices, _)) in enumerate(wanted.items())
        ]
        _assign_groups(state.populations, groups)
        ledger = Ledger.blank(len(wanted))
        if state.ledger:
            ledger.carry_over(state.ledger, list(kept), list(kept.values()))
        state.ledger, state.traits, state.structure = ledger, traits, structure
        self._set_groups(groups)
        self._enrol([solver for _, solver in wanted.values()])

    def resume(self) -> None:
        """Solvers are not state, so they are made again. A run of another release has its offers made again too."""
        state = self.state
        if state.structure is None or state.ledger is None:
            state.structure = None
            return
        if self._method.subsolver:
            self._enrol([self._method.subsolver] * len(self.populations))
            return
        offered = offers_for(self._space, state.structure, state.traits)
        solvers = {(name, indices.tobytes()): solver for name, indices, solver in offered}
        by_name = {name: solver for (name, _), solver in solvers.items()}  # for variables that have been regrouped
        found = [solvers.get((str(p.offer), p.indices.tobytes()), by_name.get(str(p.offer))) for p in self.populations]
        if None in found:
            state.structure = None
        else:
            self._enrol([solver for solver in found if solver])

    def _enrol(self, solvers: list[Subsolver]) -> None:
        populations, self._solvers = self.populations, solvers
        families = {p.indices.tobytes(): k for k, p in enumerate(populations)}
        offers = {p.offer: k for k, p in enumerate(populations)}
        self._costs = [
            solver.cost(p.indices.size, self.state.traits) for p, solver in zip(populations, solvers, strict=True)
        ]
        self._pieces = [k for k, p in enumerate(populations) if self._offer(p).scope == Scope.PIECE]
        share = np.array([p.indices.size for p in populations]) / self._space.free().size
        self._roster = Roster(
            offer=np.array([offers[p.offer] for p in populations]),
            family=np.array([families[p.indices.tobytes()] for p in populations]),
            start=np.array([self._offer(p).start for p in populations]),
            restarts=np.array([solver.capabilities.restarts and not self._method.subsolver for solver in solvers]),
            by_feasibility=np.array([solver.capabilities.by_feasibility for solver in solvers]),
            least=np.array([cost.least for cost in self._costs]) * (share if self.state.traits.terms else 1.0),
            share=share,
        )

    def subsolver(self, slot: int) -> Subsolver:
        return self._solvers[slot]

    def opens(self, context: Context, remaining: int) -> Start | None:
        if self.state.structure is None or not (context.accuracy.repeats or self.state.traits.hidden_effects):
            return None
        whole = self._ledger.pressing(self._roster) & (self._roster.share == 1) & self._able(context, remaining)
        if self.state.traits.constrained:  # without multipliers, only a solver that ranks by feasibility can work
            whole &= self._roster.by_feasibility & (self._roster.start != Start.AFTER_EACH_CHANGE)
        return Start(self._roster.start[whole].min()) if whole.any() else None

    def _note_change(self, which: Array, restarted: Array) -> None:
        self._ledger.note_change(which, restarted)

    @property
    def stalled(self) -> bool:
        return not (self._ledger.expected_rates(self._roster).any() or self._ledger.pressing(self._roster).any())

    @property
    def has_seen_valleys(self) -> bool:
        return self.state.structure is None or bool((self._ledger.grounded & self._roster.restarts).any())

    @property
    def restarts_have_won(self) -> bool:
        return bool((self._ledger.wins * self._roster.restarts).any())

    def _able(self, context: Context, remaining: int) -> Array:
        """An offer is admitted while what it still needs fits its variables' share of the budget that is left."""
        able, roster = super()._able(context, remaining), self._roster
        admitted = able & (roster.least - self._ledger.spent <= remaining * roster.share)
        return admitted if admitted.any() else able

    def doubts_groups(self, chosen: list[int]) -> bool:
        if self._offer(self.populations[chosen[0]]).scope != Scope.ACROSS:
            return False
        rates = np.nan_to_num(self._ledger.rate, posinf=0)
        return bool(rates[chosen[0]] > rates[self._roster.share < 1].max(initial=0))

    def most_flights(self, context: Context) -> int:
        """A random error needs an assessment after each round, and constraints without multipliers give no merit."""
        alone = not context.accuracy.repeats or (self.state.traits.constrained and context.lagrangian is None)
        # A trial or a restart is seldom as wide as it has variables, so the main work goes on beside it.
        main = [flight for flight in self.state.flights if flight.charge is not None and flight.charge[Queue.RATE] < 0]
        out = sum(turn.indices.size for flight in main for turn in flight.turns)
        filled = self._method.width == 1 or out >= _WIDTH.filled * self._method.width
        return 1 if alone or self.sharing or filled else _WIDTH.flights

    def choose(self, able: Array, context: Context) -> Iterable[int]:
        """With workers to spare, populations of lower priority take their turns too."""
        ledger, flights, room = self._ledger, self.state.flights, self._method.width - 1
        shares, priorities = ledger.priorities(self._roster, able, solved=self.solved)
        queue = int(shares.argmax())
        # With two flights, one always serves the main queue. Another must first have saved up for its turn.
        if not (room > 0 and all(flight.background for flight in flights)):
            other = int(np.where(shares > 0, ledger.credit, -np.inf).argmax())
            first = int(priorities[other].argmax())
            if other != queue and ledger.credit[other] >= self._allowance(first, context, Shape()):
                queue = other
        self._charge, self._priority = shares - (np.arange(len(Queue)) == queue), priorities[queue]
        priority = self._away_from_flights(self._priority)
        urgent = priority >= priority.max() / WITHIN
        eligible = np.flatnonzero((urgent | (room > 0)) & (priority > 0))
        usual = SLOTS if queue == shares.argmax() else SIDE_SLOTS
        slots = max(usual, len(self.state.groups) // GROUPS_PER_SLOT, room // _WIDTH.least_filled)
        # Among equals: the table's order for those that go first, and otherwise the variables that gain most.
        pressing = queue == Queue.RATE and priority.max() == np.inf
        order = self._roster.offer if pressing else -ledger.level
        keys = ledger.spent / self._roster.share, order, self._roster.start != Start.AT_ONCE, -priority
        ranked, taken = eligible[np.lexsort([key[eligible] for key in keys])], np.zeros(self._dim, bool)
        if self._can_share(first := int(ranked[0])) and len(together := self._with_others(first, priorities)) > 1:
            yield from together
            return
        for k in ranked[: CANDIDATES_PER_SLOT * slots].tolist():
            indices = self.populations[k].indices
            if slots and (urgent[k] or room > 0) and not taken[indices].any():
                taken[indices] = True
                slots, room = slots - 1, room - max(_WIDTH.least_filled, indices.size // _WIDTH.filling)
                slots *= queue != Queue.TRIAL or room > 0 or slots > usual  # one trial also speaks for its siblings
                yield k

    def _with_others(self, first: int, priorities: Array) -> list[int]:
        """This population, and those that can share its evaluations for nothing: from its queue, or else any."""
        assert self.sharing
        ledger, roster, waiting = self._ledger, self._roster, priorities.max(axis=0) > 0
        keys = ledger.spent / roster.share, np.where(self._priority == np.inf, roster.offer, 0), -self._priority
        ranked = [k for k in np.lexsort(keys).tolist() if waiting[k]]
        taken, chosen = np.zeros(self._dim + self.sharing.pattern.dense.size, bool), list[int]()
        for k in [first, *ranked]:
            indices = self.populations[k].indices
            touched = np.append(indices, self._dim + self.sharing.rows_of(indices))
            if self._can_share(k) and not taken[touched].any():
                taken[touched] = True
                chosen.append(k)
                if len(chosen) == MOST_SHARING:
                    break
        return chosen

    def _away_from_flights(self, priority: Array) -> Array:
        """Of two turns on the same variables only one can count, so idle variables come first."""
        if not self.state.flights:
            return priority
        out = np.zeros(self._dim, bool)
        out[np.concatenate([turn.indices for flight in self.state.flights for turn in flight.turns])] = True
        idle = np.where([out[population.indices].any() for population in self.populations], 0, priority)
        return idle if idle.any() else priority

    def _wanted(self, slot: int, context: Context) -> int:
        longest = min(LONGEST_TURN[0] * self.populations[slot].indices.size, LONGEST_TURN[1])
        usual = min(max(TURN_SHARE * context.progress * context.budget, TUNING.turns.shortest), longest)
        return int(max(usual, min(self._costs[slot].turn, context.budget / LEAST_TURNS)))

    def _in_background(self, chosen: list[int]) -> bool:
        """Also if the best populations are still out."""
        if not (flights := self.state.flights):
            return False
        rates = np.where(self._ledger.pressing(self._roster), np.inf, self._ledger.expected_rates(self._roster))
        others = [k for flight in flights for k in flight.slots]
        return not flights[0].background or bool(0 < rates[chosen].max() < rates[others].max() / WITHIN)

    def _shapes(self, chosen: list[int], *, background: bool) -> list[Shape]:
        """The turns of the highest priority share the width. The others only fill their gaps, and must end first."""
        if (width := self._method.width) == 1:
            return [Shape()] * len(chosen)
        urgent = self._priority[chosen] >= self._priority[chosen].max() / WITHIN
        depth = _WIDTH.background_depth if background else _WIDTH.depth
        wide = Shape(max(width // int(urgent.sum()), 2), depth)
        filling = Shape(min(wide.width, _WIDTH.least), depth, max(width * depth // len(chosen), 1))
        # Where their gradients fill the workers, descents keep to their careful line searches, which save iterations.
        probes = np.array([self.populations[k].indices.size * self._solvers[k].capabilities.uses_jac for k in chosen])
        filled = np.count_nonzero(probes[urgent]) >= _WIDTH.many and probes[urgent].sum() >= width
        shapes = zip(probes, urgent, strict=True)
        return [Shape() if filled and count else wide if first else filling for count, first in shapes]

    def _book(self, flight: Flight) -> None:
        flight.charge = self._charge
        self._ledger.credit += flight.charge * sum(turn.allowance for turn in flight.turns)

    def _take_note(self, flight: Flight, outcomes: list[Outcome], before: float, merit: float) -> None:
        ledger, context = self._ledger, flight.context
        assert flight.charge is not None
        ledger.credit += flight.charge * sum(
            max(o.spent, 1) - t.allowance for t, o in zip(flight.turns, outcomes, strict=True)
        )
        ledger.round += 1
        error, claimed, real = least_gain(context, merit), sum(map(gain, outcomes)), before - merit
        if flight.together and context.accuracy.inexact:  # each turn has only the error of its own terms
            error /= np.sqrt(max(flight.together))
        # Gains that cancel one another in the merge were not real.
        kept = min(1.0, real / claimed) if claimed > 0 and real > 0 and context.accuracy.repeats else 1.0
        if before < outcomes[0].start[1] and claimed > 0:  # another flight has taken some of the same gain
            kept = float(np.clip(real / claimed, _WIDTH.overtaken, 1.0))
        for turn, outcome in zip(flight.turns, outcomes, strict=True):
            gained = self._credited_gain(turn, outcome, context, kept, error)
            ledger.note_turn(turn.slot, self._roster, gained, outcome.spent, error, converged=outcome.report.converged)
            forecast, prior = outcome.report.forecast, self._offer(self.populations[turn.slot]).prior
            ledger.note_forecast(turn.slot, forecast._replace(gain=prior * forecast.gain), error)
        if self._offer(self.populations[flight.slots[0]]).scope == Scope.ACROSS:
            parts = np.flatnonzero((self._roster.share < 1) & ~self._roster.restarts).tolist()
            self._note_nearby_gains(flight, outcomes, error, parts)
        elif self._pieces:
            self._note_nearby_gains(flight, outcomes, error, self._pieces)

    def _credited_gain(self, turn: Turn, outcome: Outcome, context: Context, kept: float, error: float) -> float:
        gained, x = gain(outcome) * kept * self._offer(self.populations[turn.slot]).prior, context.x[turn.indices]
        if gained and (abs(outcome.leader.part - x) <= LAST_BITS * ROUNDING * abs(x)).all():
            gained = 0.0
        if self._roster.by_feasibility[turn.slot] and context.best:
            gained = _gain_in_result(context.best.key, outcome.best.key)
        if turn.width > 1 and gained > error:  # each batch also costs the wait for its slowest point
            gained = max(gained * outcome.spent / (outcome.spent + turn.width * outcome.batches), 2 * error)
        return gained

    def _note_nearby_gains(self, flight: Flight, outcomes: list[Outcome], error: float, slots: list[int]) -> None:
        """A population whose variables others have moved to good effect may earn that gain for fewer evaluations.

        So gain travels along a chain or grid, and a group that had stuck is not left to a search of all the variables.
        """
        activity, nearby = np.zeros(self._dim), self._ledger.nearby
        for turn, outcome in zip(flight.turns, outcomes, strict=True):
            squares = outcome.shift**2
            if gain(outcome) > error and squares.any():
                activity[turn.indices] = gain(outcome) / max(outcome.spent, 1) * squares / squares.mean()
        for k in set(slots).difference(flight.slots) if activity.any() else ():
            nearby[k] = max(nearby[k], NEARBY_TRUST * activity[self.populations[k].indices].mean())


def _gain_in_result(before: Key, after: Key) -> float:
    """Getting nearer to a first feasible point comes before all else."""
    if after[0] < VIOLATION_FALL * before[0]:
        return np.inf
    return before[1] - after[1] if after[0] == before[0] == 0 and after[1] < before[1] else 0.0


def _assign_groups(populations: list[Population], groups: list[Array]) -> None:
    group_of = np.zeros(1 + max(int(group.max()) for group in groups), np.int64)
    for k, group in enumerate(groups):
        group_of[group] = k
    for population in populations:
        numbers, counts = np.unique(group_of[population.indices], return_counts=True)
        population.group = int(numbers[counts.argmax()]) if 2 * counts.max() > population.indices.size else -1

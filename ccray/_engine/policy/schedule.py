"""What the schedules share: the populations, turning a choice among them into turns, and regrouping."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ccray._engine.method import Method
from ccray._engine.policy.ledger import Ledger
from ccray._engine.policy.offers import Start
from ccray._engine.policy.sharing import Sharing, can_share, shared_limit
from ccray._engine.rounds import merge
from ccray._engine.rounds.racing import Raced, race_evals
from ccray._engine.seeds import Stream
from ccray._engine.tuning import TUNING
from ccray._evaluation.job import Job
from ccray._evaluation.turn import Context, Outcome, Turn
from ccray._grouping.protocol import checked_replacements
from ccray._grouping.structure import Structure
from ccray._model.accuracy import EXACT, ROUNDING, Accuracy
from ccray._model.space import Space
from ccray._model.state import versioned
from ccray._numerics.types import Array
from ccray.subsolvers._protocol import Subsolver, Traits
from ccray.subsolvers._shared import CHECKS

_TUNING = TUNING.turns


@versioned("population", 2)
@dataclass
class Population:
    """One subsolver at work on some variables."""

    indices: Array
    group: int  # that holds most of them; -1 if none does
    serial: int  # its number among all that the run has had, which seeds it
    offer: str | None = None  # its name in the portfolio; None for the method's own subsolver
    state: Any = None
    seen: int = -1  # the revision of the context for which its merits hold
    inherited: Array | None = None  # members from before the last regrouping
    averaging: bool = False  # as its last `Report` said


class Shape(NamedTuple):
    """Of a turn in a search for many workers."""

    width: int = 1  # the points that its batches should have
    depth: int = 0  # its most batches; 0 for no limit
    evals: int | None = None  # its length, in place of the usual one


@versioned("flight", 2)
@dataclass
class Flight:
    """A round of turns that has been planned, and not yet merged. Its budget is set aside."""

    number: int  # of its first task
    turns: list[Turn]  # without their jobs
    serials: list[int]  # of their populations; -1 for one that has since been restarted
    context: Context
    revision: int
    background: bool = False
    charge: Array | None = None  # to the ledger's credit, per evaluation
    together: list[int] = field(default_factory=list)  # how many turns in a row make each task; empty for one each

    @property
    def tasks(self) -> list[list[Turn]]:
        """The turns that share each task's evaluations."""
        ends = list(itertools.accumulate(self.together or [1] * len(self.turns)))
        return [self.turns[start:end] for start, end in zip([0, *ends], ends, strict=False)]

    @property
    def slots(self) -> list[int]:
        return [turn.slot for turn in self.turns]

    @property
    def span(self) -> int:
        """How many numbers its evaluations take."""
        return sum(map(shared_limit, self.tasks))

    @property
    def reserved(self) -> int:
        return self.span + merge.reserve(len(self.tasks) + 1)


@versioned("schedule", 5)
@dataclass
class ScheduleState:
    populations: list[Population] = field(default_factory=list)
    born: int = 0
    groups: list[Array] = field(default_factory=list)
    gains: Array = field(default_factory=lambda: np.zeros(0))  # per group, since the last regrouping
    spent: int = 0  # likewise, in all
    next: int = 0  # the population that goes first in a round of equal turns
    ledger: Ledger | None = None  # of the schedule by gain
    structure: Structure | None = None  # that the populations were made for; None if they are yet to be made
    traits: Traits = field(default_factory=Traits)  # likewise
    in_noise: bool = False  # the last round's gain was small beside the model's random error
    flights: list[Flight] = field(default_factory=list)  # oldest first


class Schedule(ABC):
    def __init__(self, method: Method, seed: int, space: Space, state: ScheduleState) -> None:
        self._method, self._seed, self._space, self._dim, self.state = method, seed, space, space.dim, state
        self.sharing: Sharing | None = None  # set before a round whose turns may share evaluations
        self.solved = False  # set before each round: whether a descent under constraints has ended at the best point
        self.resume()

    def resume(self) -> None:  # noqa: B027
        """Rebuilds what follows from the state."""

    @property
    def populations(self) -> list[Population]:
        return self.state.populations

    @abstractmethod
    def adopt(self, structure: Structure, traits: Traits) -> None:
        """Makes the populations for a structure."""

    @abstractmethod
    def choose(self, able: Array, context: Context) -> Iterable[int]:
        """The next round's populations, from those in the mask, most urgent first. Their variables are disjoint."""

    @abstractmethod
    def _take_note(self, flight: Flight, outcomes: list[Outcome], before: float, merit: float) -> None: ...

    def most_flights(self, context: Context) -> int:
        return 1

    def _in_background(self, chosen: list[int]) -> bool:
        return False

    def _book(self, flight: Flight) -> None:  # noqa: B027
        """Takes note of a flight that is about to leave."""

    def _shapes(self, chosen: list[int], *, background: bool) -> list[Shape]:
        return [Shape(max(self._method.width // len(chosen), min(self._method.width, 2)))] * len(chosen)

    def opens(self, context: Context, remaining: int) -> Start | None:
        """If a solver of all the variables is about to have the next turn whatever is measured, its place."""
        return None

    def note_change(self, variables: Array | None = None, outdated: Callable[[int], bool] | None = None) -> None:
        """The one event: the merit has jumped for the variables in this mask, or for all.

        Their populations may have something to gain again, and those in the slots that are `outdated` start afresh.
        """
        if self.state.structure is None:
            return
        which = np.array([variables is None or variables[p.indices].any() for p in self.populations])
        restarted = (
            np.array([outdated(k) if hit else False for k, hit in enumerate(which)]) if outdated else which & False
        )
        for k in np.flatnonzero(restarted):
            population = self.populations[k]
            population.state, population.seen = None, -1
            for flight in self.state.flights:  # a turn that is still out must not bring the old state back
                flight.serials = [-1 if serial == population.serial else serial for serial in flight.serials]
        self._note_change(which, restarted)

    def _note_change(self, which: Array, restarted: Array) -> None:  # noqa: B027
        """Both are masks of the populations."""

    @property
    def stalled(self) -> bool:
        """Whether no population is expected to gain."""
        return False

    @property
    def has_seen_valleys(self) -> bool:
        return False

    @property
    def restarts_have_won(self) -> bool:
        return False

    def doubts_groups(self, chosen: list[int]) -> bool:
        """Whether the last round has shown that variables gain far more together than in their groups."""
        return False

    def subsolver(self, slot: int) -> Subsolver:
        assert self._method.subsolver
        return self._method.subsolver

    def suited(self, slot: int, accuracy: Accuracy) -> Subsolver:
        return self.subsolver(slot).suited_to(accuracy, self.state.traits)

    def _wanted(self, slot: int, context: Context) -> int:
        return min(_TUNING.longest, max(_TUNING.shortest, context.budget // _TUNING.rounds))

    def _set_groups(self, groups: list[Array]) -> None:
        self.state.groups, self.state.gains, self.state.spent = groups, np.zeros(len(groups)), 0

    def _new_population(self, indices: Array, group: int, offer: str | None = None) -> Population:
        self.state.born += 1
        return Population(indices, group, self.state.born, offer)

    def launch(self, number: int, remaining: int, context: Context, revision: int) -> Flight | None:
        """Plans a round, if there is room for one. A turn may overrun to finish a step, so twice its length is set
        aside, and some for the merge."""
        flights, able = self.state.flights, self._able(context, remaining)
        for flight in flights:
            able[flight.slots] = False
            remaining -= flight.reserved
        if not (chosen := list(self.choose(able, context)) if able.any() else []):
            return None
        background, tasks = self._in_background(chosen), list[list[Turn]]()
        sets = self._sets(chosen)
        for slots, shape in zip(sets, self._shapes([s[0] for s in sets], background=background), strict=True):
            available = remaining - merge.reserve(len(tasks) + 1)
            if available <= 2 * CHECKS:
                del slots[1:]
            available -= CHECKS * (len(slots) > 1)
            allowance = max(self._allowance(k, context, shape) for k in slots)
            if (tasks or flights) and available < allowance:
                break
            limits = allowance, min(2 * allowance, available)
            tasks.append([self._turn(k, *limits, revision, shape) for k in slots])
            remaining -= shared_limit(tasks[-1])
        if not (turns := [turn for task in tasks for turn in task]):
            return None
        flight = Flight(number, turns, [self.populations[t.slot].serial for t in turns], context, revision, background)
        flight.together = list(map(len, tasks)) if len(tasks) < len(turns) else []
        self._book(flight)
        flights.append(flight)
        return flight

    def _sets(self, chosen: list[int]) -> list[list[int]]:
        """The chosen populations, in sets that share their evaluations."""
        if self.sharing is None:
            return [[k] for k in chosen]
        places = self.sharing.sets([self.populations[k].indices if self._can_share(k) else None for k in chosen])
        return [[chosen[place] for place in members] for members in places]

    def _can_share(self, slot: int) -> bool:
        return self.sharing is not None and can_share(self.subsolver(slot).capabilities, self.state.traits)

    def _turn(self, slot: int, allowance: int, limit: int, revision: int, shape: Shape) -> Turn:
        population = self.populations[slot]
        seed, moved = (self._seed, int(Stream.POPULATION), population.serial), population.seen != revision
        own = population.state, population.indices, allowance, limit, seed, moved, population.inherited
        return Turn(None, *own, slot=slot, width=shape.width, depth=shape.depth)

    def _allowance(self, slot: int, context: Context, shape: Shape) -> int:
        population = self.populations[slot]
        wanted = shape.evals or max(self._wanted(slot, context), shape.width * shape.depth)
        if not context.accuracy.repeats:
            wanted = max(wanted, self._shortest_noisy_turn(context))
        subsolver = self.suited(slot, context.accuracy)
        return subsolver.turn_evals(population.indices.size, wanted, population.state)

    def job(self, turn: Turn, accuracy: Accuracy) -> Job:
        subsolver = self.suited(turn.slot, accuracy)
        if accuracy.repeats:
            return subsolver
        return Raced(subsolver, race_evals(turn.allowance), outranked=any(p.averaging for p in self.populations))

    def _shortest_noisy_turn(self, context: Context) -> int:
        rounds = 1 if self.sharing else len(self.state.groups)  # that give every group a turn
        share = TUNING.noise.turn_share / rounds if self.state.in_noise else 0.0
        return max(TUNING.noise.shortest_turn, int(share * context.progress * context.budget))

    def _able(self, context: Context, remaining: int) -> Array:
        """A mask of the populations that can work from this context."""
        failed, noisy = not np.isfinite(context.outputs).all(), not context.accuracy.repeats
        if not (failed or noisy):
            return np.ones(len(self.populations), bool)
        needs = [self.subsolver(k).capabilities for k in range(len(self.populations))]
        return np.array([not ((failed and n.needs_finite_start) or (noisy and n.needs_repeats)) for n in needs])

    def learn(
        self, flight: Flight, outcomes: list[Outcome], before: float, merit: float, rng: np.random.Generator
    ) -> None:
        """Takes note of a round, given the merits round its merge, and regroups if the grouping wants to."""
        self._take_note(flight, outcomes, before, merit)
        state, context, chosen = self.state, flight.context, flight.slots
        if not context.accuracy.repeats:
            error = context.accuracy.merit_error(context.outputs, context.lagrangian).at(merit)
            state.in_noise = sum(map(gain, outcomes)) < TUNING.accuracy.limiting * error
        for k, outcome in zip(chosen, outcomes, strict=True):
            state.spent += outcome.spent
            self.populations[k].averaging = outcome.report.averaging
            if (group := self.populations[k].group) >= 0:
                state.gains[group] += gain(outcome)
        if replacements := self._method.grouping.regroup(state.groups, state.gains, state.spent, rng):
            self._regroup(checked_replacements(self._method.grouping, state.groups, replacements))

    def _regroup(self, replacements: dict[int, Array]) -> None:
        """Each population of a replaced group starts afresh, on the variables that took the places of its own."""
        groups = self.state.groups
        successor = np.arange(self._dim)
        for group, indices in replacements.items():
            successor[groups[group]] = indices
        places = [k for group in replacements for k, p in enumerate(self.populations) if p.group == group]
        pooled = self._pooled_members(places)
        for k in places:
            old = self.populations[k]
            self.populations[k] = new = self._new_population(np.sort(successor[old.indices]), old.group, old.offer)
            new.inherited = None if pooled is None else pooled[:, new.indices]
        self._set_groups([replacements.get(k, group) for k, group in enumerate(groups)])
        self.resume()

    def _pooled_members(self, slots: list[int]) -> Array | None:
        """Their members side by side, so that each variable can keep its column. None unless all have as many."""
        populations = [self.populations[k] for k in slots]
        members = [self.subsolver(k).export_population(self.populations[k].state) for k in slots]
        counts = {0 if part is None else len(part) for part in members}
        if len(counts) != 1 or 0 in counts:
            return None
        pooled = np.zeros((counts.pop(), self._dim))
        for population, part in zip(populations, members, strict=True):
            pooled[:, population.indices] = part
        return pooled


def gain(outcome: Outcome) -> float:
    """How much a turn improved on the context: in violation if that fell, otherwise in merit."""
    (old_violation, old), (violation, new) = outcome.start, outcome.leader.key
    difference = old_violation - violation if violation < old_violation else old - new
    return difference if 0 < difference < np.inf else 0.0


def least_gain(context: Context, merit: float) -> float:
    """Less may be no more than the model's error. A race has averaged a random one."""
    if not np.isfinite(merit):
        return 0.0
    accuracy, rounding = context.accuracy, TUNING.accuracy.rounding_margin * ROUNDING * abs(merit)
    if accuracy is EXACT:
        return rounding
    margin = TUNING.accuracy.gain_margin if accuracy.repeats else TUNING.noise.gain_margin
    return max(rounding, margin * accuracy.merit_error(context.outputs, context.lagrangian).at(merit))

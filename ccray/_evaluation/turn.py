"""The values that pass between the engine and wherever a turn is taken."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ccray._evaluation.job import Report
from ccray._evaluation.journal import Entries, Journal
from ccray._evaluation.memo import Memo
from ccray._evaluation.ranking import WORST, Key
from ccray._model.accuracy import EXACT, Accuracy
from ccray._model.gradients import Derivatives
from ccray._model.pattern import Pattern
from ccray._model.state import versioned
from ccray._numerics.types import Array


@versioned("step-scale", 1)
class StepScale(NamedTuple):
    scale: Array
    origin: Array  # the point at which it was set
    nfev: int = 0  # and when


@versioned("context", 4)
class Context(NamedTuple):
    """What a turn is taken against."""

    x: Array
    outputs: Array  # NaN until x has been evaluated
    sizes: list[int] | None  # rows per constraint. None asks for one evaluation at x, whose state is the sizes
    lagrangian: Array | None = None  # rows FLOOR, CEILING and WEIGHT of the gate's limits
    progress: float = 0.0
    budget: int = 1
    accuracy: Accuracy = EXACT
    marker: float = np.inf  # the huge value by which the model marks a failure
    step_scale: StepScale | None = None  # where it is not that of the `Space`
    starts: Sequence[Array] = ()  # each x0, which decodes exactly
    memo: Memo | None = None  # None if every point is to be evaluated
    best: "Found | None" = None  # the run's best point, whole
    trusts_jac: bool = True
    opposed: Array | None = None  # the inequalities that have been found to make equalities
    pattern: Pattern | None = None
    skips: bool = False  # whether stragglers may be left behind


@versioned("turn", 2)
class Turn(NamedTuple):
    job: Any  # a `Job`
    state: Any  # None before the first turn
    indices: Array
    allowance: int  # no step begins after this many evaluations
    limit: int  # no evaluation happens after this many
    seed: tuple[int, ...] = (0,)
    moved: bool = True
    inherited: Array | None = None  # a population from before the last regrouping
    target: float = -np.inf
    width: int = 1  # see `Gate.width`
    depth: int = 0  # no step begins after this many batches; 0 for no such limit
    slot: int = -1  # its population's place in the schedule, by which a worker may keep the state
    scenarios: tuple[int, ...] = (0,)  # seeds the seeds of a seeded model. No two tasks have the same
    solver: str = ""  # its name in the log; empty for that of its round's phase


class Task(NamedTuple):
    """A turn as the engine issues it. The next task's number is `turn.limit` higher, so each evaluation has one too."""

    number: int
    turn: Turn
    context: Context
    journal: Journal
    background: bool = False  # it is to have only the workers that others leave idle


def sizing(x: Array, starts: Sequence[Array] = ()) -> tuple[Turn, Context]:
    """Asks for one evaluation, which needs no gate and shows how many values each constraint returns."""
    return Turn(None, None, np.arange(x.size), 1, 1), Context(x, np.full(1, np.nan), None, starts=starts)


@versioned("found", 1)
class Found(NamedTuple):
    """A point, as the group's part of it."""

    key: Key
    part: Array
    outputs: Array


@versioned("slopes", 1)
class Slopes(NamedTuple):
    """The objective's gradient in some variables, per unit of the user's."""

    at: Array  # as the search has them
    values: Array
    multipliers: Array | None = None


@dataclass
class Outcome:
    state: Any
    start: Key  # the context's key
    leader: Found  # the best by merit; the context's own part where nothing was better
    best: Found  # the best evaluated, by feasibility and then objective
    spent: int = 0
    njev: int = 0  # of those, the calls for derivatives
    nans: int = 0
    memo: Memo | None = None  # the points that it evaluated
    recalled: int = 0  # and how many it took from the memo
    marker: float | None = None  # a huge value that came more than once
    report: Report = field(default_factory=Report)
    shift: Array = field(default_factory=lambda: np.zeros(0))  # from the context to the leader, in step scales
    trace: Array = field(default_factory=lambda: np.zeros((0, 3)))  # per new best: evaluations spent, key
    gradient: Slopes | None = None  # the last that it measured
    entries: Sequence[Entries] = ()  # for the log, from a turn in a worker
    names: Sequence[Any] = ()  # of the rows of g and h, from the evaluation that shows their sizes
    halted: bool = False  # cut short by the clock, a signal or an error: the state is void
    error: BaseException | None = None
    first_failure: str | None = None
    seconds: float = 0.0
    batches: float = 1
    near_miss: tuple[float, float] = (
        np.inf,
        np.inf,
    )  # the value and violation of the best point that is barely infeasible

    @classmethod
    def given_up(cls, error: BaseException | None = None) -> "Outcome":
        """Of a turn whose evaluations only its journal has counted."""
        nothing = Found(WORST, np.zeros(0), np.full(1, np.nan))
        return cls(None, WORST, nothing, nothing, halted=True, error=error)


class Piece(NamedTuple):
    """The outputs of some points of a batch, for a gate in another process to count and rank."""

    outputs: Array  # fewer rows than points, if halted
    halted: bool
    error: BaseException | None
    failures: dict[int, str]  # by row
    seconds: float
    each: list[float]  # the seconds of each row
    derivatives: Derivatives | None = None  # if those were asked for instead

    @property
    def spent(self) -> int:
        return len(self.outputs)

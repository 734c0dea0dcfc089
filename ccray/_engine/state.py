"""All that a checkpoint holds of a run. Each part's class lies beside the code that changes it."""

from dataclasses import dataclass, field

import numpy as np

from ccray._engine.constraints.check import ConstraintCheck
from ccray._engine.constraints.lagrangian import LagrangianState
from ccray._engine.constraints.repair import RepairState
from ccray._engine.measurements.accuracy import Measured
from ccray._engine.measurements.jac_check import JacCheck
from ccray._engine.measurements.start import Added
from ccray._engine.measurements.step_scale import first_step_scale, vast_ranges
from ccray._engine.measurements.structure import Learned
from ccray._engine.method import Method
from ccray._engine.policy.schedule import ScheduleState
from ccray._engine.record import HistoryRow, Record
from ccray._engine.rounds.racing import Average, Unassessed
from ccray._engine.seeds import Stream, generator
from ccray._evaluation.job import Linearisation, Solution
from ccray._evaluation.memo import Memo
from ccray._evaluation.ranking import WORST
from ccray._evaluation.setup import Setup
from ccray._evaluation.turn import Slopes, StepScale
from ccray._model.constraints import Names
from ccray._model.pattern import Pattern
from ccray._model.space import Space
from ccray._model.state import versioned
from ccray._numerics.types import Array


@versioned("run", 8)
@dataclass
class RunState:
    x: Array  # the context vector, like all points here as the search has it
    record: Record
    sizes: list[int] | None  # rows per constraint, once they are known
    outputs: Array | None = None  # at x
    revision: int = 0  # counts changes of the context and the multipliers
    begun: bool = False  # the search for a first finite point is over
    starts: list[Array] | None = field(default_factory=list)  # each x0, as the user gave it; None if not on record
    waiting_start: Array | None = None  # an x0 that came with a resume, and is yet to be evaluated
    marker: float = np.inf  # the huge value by which the model marks a failure
    measured: Measured = field(default_factory=Measured)
    unassessed: Unassessed | None = None
    average: Average | None = None
    step_scale: StepScale | None = None
    runaway: int | None = None  # a variable along which the objective falls for ever
    memo: Memo | None = None
    starved: bool = False  # the last round met mostly known points
    seed_checked: bool = False  # a seeded model has been seen to repeat under one seed
    single_effects_hidden: bool | None = None  # by random noise; None until that is measured
    symmetry_checked: bool = False  # of the start
    jac_check: JacCheck | None = None
    constraint_check: ConstraintCheck | None = None
    seeks_magnitude: bool = False  # some ranges are vast, and no x0 says where in them to look
    integers_placed: bool = False  # a point that meets the linear constraints has been looked for
    other_valleys: bool | None = None  # whether descents from random points found any; None until they are tried
    resumed_at: int = -1  # the revision of the context at the last resume
    idle_rounds: int = 0  # in a row, that have evaluated nothing
    last_gain: tuple[int, float] = (0, np.inf)  # the evaluations so far, and the best value, after it
    ripple: float | None = None  # of the landscape, once it has been looked at
    solution: Solution | None = None  # of the opening, whose multipliers the augmented Lagrangian will start from
    learned: Learned | None = None
    linearisation: Linearisation | None = None  # of a fit: the one nearest its best point
    pattern: Pattern | None = None  # of the rows, once pooled probes have looked for it
    schedule: ScheduleState = field(default_factory=ScheduleState)
    lagrangian: LagrangianState | None = None
    repair: RepairState = field(default_factory=RepairState)
    history: list[HistoryRow] = field(default_factory=list)
    tasks: int = 0  # the number of the next task, leaving aside the round in progress
    issued: int = 0  # a number beyond all that have been issued
    partial: Record | None = None  # the record with the evaluations of unfinished tasks
    names: list[Names] = field(default_factory=list)  # of g and h, if the model returns them as dicts
    first_outputs: Array | None = None  # at the start
    gradient: Slopes | None = None  # in all variables: of each, the one that was measured nearest the best point
    added: list[Added] = field(default_factory=list)  # points that the search has yet to hear of

    @property
    def evaluated(self) -> Record:
        """All that has been evaluated, a round that was cut short included."""
        return self.partial or self.record

    @property
    def has_searched(self) -> bool:
        return any(population.state is not None for population in self.schedule.populations) or bool(self.lagrangian)

    def counts(self, numbers: Array) -> Array:
        """A mask of the evaluations with these numbers that the record has counted."""
        counted = numbers < self.tasks
        for flight in self.schedule.flights:
            counted &= (numbers < flight.number) | (numbers >= flight.number + flight.span)
        return counted

    def give_up_plan(self) -> None:
        """For when the plan is about to differ. What unfinished tasks had evaluated still counts."""
        self.record, self.partial = self.evaluated, None
        self.schedule.flights, self.tasks = [], max(self.tasks, self.issued)

    def knows_start(self, space: Space, x0: Array) -> bool:
        starts = self.starts or []
        return any(np.array_equal(x0, known) for known in [self.evaluated.point(space, starts), *starts])

    def add_start(self, space: Space, x0: Array) -> None:
        self.give_up_plan()
        self.starts = [*(self.starts or []), x0]
        self.waiting_start = space.encode(x0)


def first_state(setup: Setup, method: Method, seed: int, x0: Array | None, milestones: tuple[int, ...]) -> RunState:
    """Without x0, `auto` starts at the centre of the box, and the papers' methods at random."""
    space = setup.problem.space
    if x0 is not None:
        x = np.clip(space.encode(x0), space.lower, space.upper)
    elif method.adaptive:
        x = np.where(vast_ranges(space), space.nearest_zero(), space.point_at(0.5))
    else:
        x = space.point_at(generator(seed, Stream.START).random(space.dim))
    record = Record(x, milestones=dict.fromkeys(milestones, WORST))
    step_scale = first_step_scale(space, x, trusted=method.adaptive and x0 is not None)
    starts = [] if x0 is None else [x0]
    state = RunState(x, record, setup.known_sizes(), starts=starts, step_scale=step_scale)
    if x0 is None and method.adaptive and vast_ranges(space).any():
        state.seeks_magnitude, state.step_scale = True, step_scale or StepScale(np.array(space.scale), x)
    return state

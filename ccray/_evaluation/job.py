"""What can take a turn, what it may ask of the gate, and what it tells the engine."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from ccray._evaluation.calls import Box
from ccray._model.accuracy import Accuracy, Error
from ccray._model.constraints import Rows
from ccray._model.fields import Field
from ccray._model.gradients import scaled
from ccray._model.pattern import Pattern
from ccray._model.state import versioned
from ccray._numerics.types import Array

if TYPE_CHECKING:
    from ccray._evaluation.turn import Found


class Gate(Protocol):
    """One group's view of the problem during one turn. Points hold the group's variables only."""

    lower: Array
    upper: Array
    scale: Array  # the unit in which to measure a step in each variable
    grain: Array  # 1 for an integer, to which the gate rounds, and 0 for a real
    choice: Array  # a mask of the integers that number options, and have no order
    x: Array  # the group's part of the context vector
    value: float  # its merit: the objective, or under constraints the augmented Lagrangian
    outputs: Array  # its objective and constraint values
    moved: bool  # merits from earlier turns are stale: other variables or the multipliers have changed
    width: int  # how many points a batch should hold, to keep the workers busy; 1 if that does not matter
    indices: Array  # of the group's variables, among all
    rows: Rows  # the constraints
    best: "Found | None"  # the run's best point, whole, where multipliers keep the context from being that
    dim: int  # the whole problem's variables
    budget: int  # the whole run's evaluations
    progress: float  # the share of them spent before this round
    given: Array  # a mask of the outputs whose derivatives the model gives
    accuracy: Accuracy  # what is known of the model's error
    error: Error  # of the merit
    gradient_comes_with_value: bool  # as with jac=True
    pattern: Pattern | None  # which variables each of those rows reads, if that is known and of use
    fields: tuple[Field, ...]  # the real variables by shape, with any prior
    seeded: bool  # the points of one batch share their random numbers, and the next batch gets fresh ones
    skips: bool  # the search may go on without a batch's slowest points
    free: int  # the whole problem's variables that are not fixed
    handle: Array  # for compiled kernels; see `calls`

    @property
    def lagrangian(self) -> Array | None:
        """Three rows, with a column per constraint row: the merit adds [2] * (distance outside [0] to [1])^2."""

    @property
    def prices(self) -> Array | None:
        """Another name for `lagrangian`."""

    @property
    def guessed(self) -> Array:
        """A mask of the variables whose step scale is only a guess, for want of useful bounds."""

    @property
    def first_x(self) -> Array:
        """The group's part of the first x0; zeros if there was none."""

    @property
    def allowance(self) -> int:
        """The evaluations after which no step begins."""

    @property
    def box(self) -> Box:
        """The bounds, scales and grains, for a kernel."""

    @property
    def open(self) -> bool:
        """Whether to begin another step. A step that was begun may finish."""

    @property
    def spent(self) -> int:
        """Evaluations so far in this turn."""

    @property
    def left(self) -> int:
        """Evaluations that it may still make."""

    @property
    def limits(self) -> tuple[Array, Array, Array]:
        """Per constraint row: its low limit, its high limit, and the tolerance on both."""

    def evaluate(self, points: Array) -> Array:
        """The merit of each row, clipped to the bounds. It is inf for NaN, and once the budget is spent."""

    def measure(self, points: Array) -> Array:
        """Like `evaluate`, but each row is the objective and the constraint values; NaN past the budget."""

    def measure_probes(self, base: Array, coordinates: Array, positions: Array) -> Array:
        """Row i is what `measure` gives for `base` with variable `coordinates[i]` at `positions[i]`."""

    def evaluate_probes(self, base: Array, coordinates: Array, positions: Array) -> Array:
        """The merits of those points."""

    def key(self, outputs: Array) -> tuple[float, float]:
        """(violation, merit) for a row of `measure`. Under an augmented Lagrangian, the first is 0."""

    def merits(self, outputs: Array) -> Array:
        """Of the rows of `measure`."""

    def in_pairs(self, count: int) -> AbstractContextManager[None]:
        """Within it, each batch begins with so many pairs of points, and a seeded model gets a seed for each pair."""

    def going_on_with(self, share: float) -> AbstractContextManager[None]:
        """Within it, and if `skips`, a batch returns once this share of it is known. The rest of it ranks last."""

    def note_gradient(self, x: Array, slopes: Array, multipliers: Array | None = None) -> None:
        """For the result. The slopes are per step scale: of the merit, or with `multipliers` of the objective."""

    def best_key(self, outputs: Array) -> tuple[float, float]:
        """(violation, objective): where a row of `measure` ranks as the run's result."""

    def stretch(self, x: Array) -> Array:
        """How fast each of the user's variables changes with the search's, which may be its logarithm."""

    def derivatives(self, x: Array) -> tuple[Any, Array | None]:
        """The model's own, for the outputs in `given`; and the outputs, if `gradient_comes_with_value`."""

    def measure_declared_terms(self, x: Array) -> Array:
        """Evaluates one point of a `from_terms` problem, and returns the objective and then its terms."""

    def leader(self) -> tuple[Array, float]:
        """The best point of the turn so far, the context included, and its merit."""


class EngineGate(Gate, Protocol):
    """What only the engine's own jobs may do."""

    def appoint(self, start: tuple[float, float], leader: "Found") -> None: ...

    def mark(self, marker: float) -> None: ...

    def unmark(self, outputs: Array) -> None: ...

    def reserving(self, evals: int) -> AbstractContextManager[None]: ...


@dataclass(frozen=True)
class Capabilities:
    """What a job needs and handles. The engine and the backends ask this, never what class it is."""

    needs_finite_start: bool = False  # it can do nothing from a context at which the model fails
    needs_repeats: bool = False  # nor under random noise
    handles_constraints: bool = False  # it ranks violations itself, and gets no augmented Lagrangian
    by_feasibility: bool = False  # it lowers the run's best key, whatever that does to the augmented Lagrangian
    restarts: bool = False  # it looks for other valleys, and gains nothing until it has found a better one
    uses_jac: bool = False
    needs_terms: bool = False  # it reads them one by one, and not only their sum
    reals: bool = True  # the kinds of variable that it can search. `auto` gives it no others
    integers: bool = True
    choices: bool = False
    needs_box: bool = False  # it draws points between its bounds, so far-off ones are drawn in to a step scale
    rescales: bool = False  # its state survives a change of step scales
    repeats_points: bool = False  # on purpose, so the memo must not answer
    serial: bool = False  # it evaluates one point at a time, so spreading its batches gains nothing
    members: int = 0  # populations of an ensemble, which may each take an actor


@versioned("solution", 1)
class Solution(NamedTuple):
    """A point that meets the first-order conditions, as the group's part of it."""

    part: Array
    outputs: Array
    multipliers: Array


@versioned("linearisation", 1)
class Linearisation(NamedTuple):
    """A fit's residuals and their slopes at one point, kept for the result's uncertainty."""

    indices: Array
    part: Array  # as the search has it
    outputs: Array
    entries: list[Array]  # the slopes: dense, or a CSR matrix's three arrays
    in_modes: bool = False  # a column is then a unit of one of the first modes, and otherwise of a user's variable

    @classmethod
    def of(cls, gate: Gate, x: Array, outputs: Array, slopes: Any) -> "Linearisation":
        """Given slopes per unit of the search's variables."""
        slopes = scaled(slopes, 1 / gate.stretch(x))
        entries = [slopes.data, slopes.indices, slopes.indptr] if sparse.issparse(slopes) else [slopes]
        return cls(np.array(gate.indices), x, outputs, entries)

    def slopes(self) -> Any:
        if len(self.entries) == 1:
            return self.entries[0]
        return sparse.csr_array(tuple(self.entries), (self.entries[2].size - 1, self.indices.size))


@versioned("forecast", 1)
class Forecast(NamedTuple):
    """What a subsolver expects beyond the gain that its turns have shown."""

    gain: float = 0.0
    evals: float = 1.0  # that this gain will take
    grounded: bool = False  # the gain rests on what it has seen, such as other valleys, and is no mere possibility
    in_step: bool = False  # it is in the middle of a step whose gain will show only at its end


@dataclass(frozen=True)
class Report:
    """What a turn tells the engine, which never looks inside a subsolver's state."""

    converged: bool = False  # it found nothing more to try, and stopped before its allowance was spent
    forecast: Forecast = field(default_factory=Forecast)
    averaging: bool = False  # its estimate keeps improving under noise, by less than any comparison can show
    solution: Solution | None = None  # where a descent under constraints has ended
    linearisation: Linearisation | None = None
    columns: Mapping[str, float] = field(default_factory=dict)  # for the history


class Job(ABC):
    """Immutable settings. A turn is a pure function of the job's state and of what the gate returns."""

    @property
    def capabilities(self) -> Capabilities:
        return _PLAIN

    @abstractmethod
    def start(self, gate: Any, rng: np.random.Generator) -> Any:
        """The state before the first turn."""

    @abstractmethod
    def evolve(self, state: Any, gate: Any) -> None:
        """Changes the state in place."""

    def turn_report(self, state: Any, gate: Gate) -> Report:
        return Report()

    def import_population(self, state: Any, population: Array) -> None:  # noqa: B027
        """Takes over the members that its variables had before they were regrouped."""


class OneOff(Job):
    """A job that keeps nothing between turns: `start` does it all, and its findings are the state."""

    def evolve(self, state: Any, gate: Any) -> None:
        return


_PLAIN = Capabilities()

"""What a subsolver is.

A subsolver is immutable settings. Its state, the random stream included, is what `start` makes and `evolve`
changes in place: a dict of plain arrays and numbers, or for ccray's own a `versioned` class. A turn must be a pure
function of that state and of what the gate returns: retries, checkpoints and moving between workers rest on that.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ccray._evaluation.job import Capabilities, Gate, Job, Report
from ccray._model.accuracy import Accuracy
from ccray._model.settings import Settings
from ccray._model.state import versioned
from ccray._numerics.types import Array

_SMOOTH, _RUGGED = 1.5, 30.0  # one valley with uneven curvature has a ruggedness of about 5
FIRST_ARRIVALS = 0.8  # of a generation, with stragglers="skip": the slowest fifth would take most of its time
_BOXED = Capabilities(needs_box=True)


@versioned("traits", 4)
class Traits(NamedTuple):
    """What is known of the model, and of the run."""

    constrained: bool = False
    residuals: bool = False
    gradients: bool = False  # the model gives all the derivatives that the merit's gradient needs
    ruggedness: float | None = None  # near 0 for a polynomial, and 50 or more among many valleys; None if unknown
    unscaled: bool = False  # some step scales are mere guesses
    wide: bool = False  # there are many workers
    terms: bool = False  # the model reports them, and most are known to read few variables
    declared_terms: bool = False  # likewise for a `from_terms` problem, whose terms must be asked for
    fields: bool = False  # many reals may be smooth along their axes, and no pattern makes a Jacobian cheap
    random: bool = False  # the model does not repeat its values
    hidden_effects: bool = False  # and its noise hides what a single variable does
    width: int = 1  # the points that a batch has room for

    @property
    def smooth(self) -> bool:
        return self.ruggedness is not None and self.ruggedness <= _SMOOTH

    @property
    def rugged(self) -> bool:
        return self.ruggedness is not None and self.ruggedness >= _RUGGED


class Cost(NamedTuple):
    """A subsolver's forecast before its first turn, in evaluations."""

    least: float = 0.0  # on fewer it cannot pay, so `auto` does not start it
    turn: float = 0.0  # on fewer a turn does not show its worth


class Subsolver(Settings, Job):
    """Subclass this as a frozen dataclass, and pass an instance as `subsolver=`.

    If the state has a `population` of shape (members, variables), its columns follow their variables when
    those are regrouped.
    """

    @property
    def capabilities(self) -> Capabilities:
        return _BOXED

    @abstractmethod
    def start(self, gate: Gate, rng: np.random.Generator) -> Any:
        """The state before the first turn."""

    @abstractmethod
    def evolve(self, state: Any, gate: Gate) -> None:
        """Takes steps while `gate.open`. The gate keeps the best point, so nothing is returned."""

    def turn_evals(self, dim: int, wanted: int, state: Any) -> int:
        """The length of the next turn, given the length that the schedule wants. At least one step.

        `state` is None before the first turn.
        """
        return wanted

    def report(self, state: Any) -> dict[str, float]:
        """Columns for the history, averaged over the populations that took a turn."""
        return {}

    def turn_report(self, state: Any, gate: Gate) -> Report:
        return Report(converged=gate.open, columns=self.report(state))

    def cost(self, dim: int, traits: Traits) -> Cost:
        return Cost()

    def suited_to(self, accuracy: Accuracy, traits: Traits) -> "Subsolver":
        """What takes its place on a model with this error and these traits."""
        return self

    def noise_free_estimate(self, state: Any, gate: Gate) -> Array | None:
        """Under random noise, a better guess at the optimum than its luckiest sample, if it has one."""
        return None

    def export_population(self, state: Any) -> Array | None:
        return state.get("population") if isinstance(state, dict) else getattr(state, "population", None)

    def import_population(self, state: Any, population: Array) -> None:
        own = self.export_population(state)
        if own is not None and np.shape(own) == population.shape:
            (state if isinstance(state, dict) else vars(state))["population"] = population


@versioned("ensemble", 1)
@dataclass
class EnsembleState:
    members: list[Any]


class Ensemble(Subsolver):
    """Several populations, the members, that each see all the others' offspring.

    A generation is `breed`, evaluate, `select`, and each member may take it in an actor of its own.
    """

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(handles_constraints=True, needs_box=True, members=self.member_count())

    @abstractmethod
    def member_count(self) -> int: ...

    @abstractmethod
    def offspring_count(self) -> int:
        """Points that each member breeds per generation."""

    @abstractmethod
    def begin_turn(self, member: Any, gate: Gate) -> None:
        """Takes note of the context."""

    @abstractmethod
    def breed(self, member: Any, gate: Gate) -> Array:
        """The member's offspring."""

    @abstractmethod
    def select(self, member: Any, gate: Gate, points: Array, outputs: Array) -> None:
        """Chooses survivors, given every member's offspring in member order."""

    def evolve(self, state: EnsembleState, gate: Gate) -> None:
        self.take_generations(state.members, gate, lambda points: points)

    def take_generations(self, members: list[Any], gate: Gate, trade: Callable[[Array], Array]) -> None:
        """`trade` turns these members' offspring into those of all."""
        for member in members:
            self.begin_turn(member, gate)
        while gate.open:
            points = trade(np.concatenate([self.breed(member, gate) for member in members]))
            with gate.going_on_with(FIRST_ARRIVALS):
                outputs = gate.measure(points)
            for member in members:
                self.select(member, gate, points, outputs)


@dataclass(frozen=True)
class Member(Job):
    """The turn of an ensemble as one of its members takes it. Each ranks the same points, so their outcomes differ only
    in the member that has evolved."""

    ensemble: Ensemble
    place: int
    trade: Callable[[Array], Array] = np.asarray

    @property
    def capabilities(self) -> Capabilities:
        return self.ensemble.capabilities

    def trading_by(self, trade: Callable[[Array], Array]) -> "Member":
        return replace(self, trade=trade)

    def start(self, gate: Gate, rng: np.random.Generator) -> Any:
        return self.ensemble.start(gate, rng)

    def import_population(self, state: EnsembleState, population: Array) -> None:
        self.ensemble.import_population(state, population)

    def evolve(self, state: EnsembleState, gate: Gate) -> None:
        self.ensemble.take_generations([state.members[self.place]], gate, self.trade)

    def turn_report(self, state: EnsembleState, gate: Gate) -> Report:
        return Report(converged=gate.open)

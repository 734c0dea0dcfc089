"""The values that pass between the coordinator and wherever a turn is taken."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ccray._types import Array, State

Key = tuple[float, float]  # (violation, value), ordered by `kernel.better`
WORST: Key = (np.inf, np.inf)


class Context(NamedTuple):
    """What all turns of a round share."""

    x: Array
    outputs: Array  # NaN until x has been evaluated
    sizes: list[int]  # rows per constraint
    prices: Array | None = None  # rows FLOOR, CEILING and WEIGHT of the gate's limits
    progress: float = 0.0
    budget: int = 1


class OneOff(ABC):
    """A job that keeps nothing between turns: `start` does it all and returns its findings."""

    serial: ClassVar[bool] = False  # it evaluates one point at a time

    @abstractmethod
    def start(self, gate: Any, rng: np.random.Generator) -> State: ...

    def evolve(self, state: State, gate: Any) -> None:
        return


class Turn(NamedTuple):
    job: Any  # a subsolver, or anything else with its `start` and `evolve`
    state: State | None
    indices: Array
    allowance: int  # no step begins after this many evaluations
    limit: int  # no evaluation happens after this many
    seed: tuple[int, ...] = (0,)
    moved: bool = True
    inherited: Array | None = None  # a population from before the last regrouping
    target: float = -np.inf
    replay: Array | None = None  # outputs of the first evaluations, from an interrupted attempt


class Found(NamedTuple):
    """A point, as the group's part of it."""

    key: Key
    part: Array
    outputs: Array


@dataclass
class Outcome:
    state: State
    start: Key  # the context's key
    leader: Found  # the best by merit; the context's own part where nothing was better
    best: Found  # the best evaluated, by feasibility and then objective
    spent: int = 0
    nans: int = 0
    shift: Array = field(default_factory=lambda: np.zeros(0))  # from the context to the leader, in ranges
    trace: Array = field(default_factory=lambda: np.zeros((0, 3)))
    journal: Array | None = None  # outputs in order, for a replay
    early: bool = False  # the job stopped before its allowance was spent
    halted: bool = False  # cut short by the clock, a signal or an error: the state is void
    error: BaseException | None = None
    first_failure: str | None = None
    seconds: float = 0.0
    batches: float = 1


class Piece(NamedTuple):
    """The outputs of some points of a batch, for a gate in another process to count and rank."""

    outputs: Array  # fewer rows than points, if halted
    halted: bool
    error: BaseException | None
    first_failure: str | None
    seconds: float

    @property
    def spent(self) -> int:
        return len(self.outputs)

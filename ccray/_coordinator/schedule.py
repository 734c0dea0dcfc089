"""What the schedules share: the populations, and turning a choice among them into turns."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np

from ccray._coordinator.jobs import Merge
from ccray._coordinator.method import Method
from ccray._evaluation.turn import Outcome, Turn
from ccray._grouping.structure import Structure
from ccray._types import Array, State

_LONGEST_TURN = 1000


class Schedule(ABC):
    """`choose` and `plan` change nothing, so that a round which is cut short can be planned again."""

    def __init__(self, method: Method, seed: int, state: State) -> None:
        self._method, self._seed = method, seed
        self.state = state
        state.setdefault("populations", [])
        state.setdefault("born", 0)

    @property
    def populations(self) -> list[State]:
        return self.state["populations"]

    @abstractmethod
    def adopt(self, structure: Structure, constrained: bool, budget: int) -> None:
        """Makes the populations for a structure."""

    @abstractmethod
    def choose(self) -> Iterable[int]:
        """The populations for the next round, most urgent first. Their variables are disjoint."""

    @abstractmethod
    def learn(self, chosen: list[int], outcomes: list[Outcome], merit: float, rng: np.random.Generator) -> None:
        """Takes note of a round's results."""

    @abstractmethod
    def groups(self) -> list[Array]:
        """The current partition of the variables."""

    def wake(self) -> None:  # noqa: B027
        """The prices have changed, so populations that had nothing to gain may have again."""

    def subsolver(self, population: State) -> Any:
        return self._method.subsolver

    def _wanted(self, population: State, budget: int) -> int:
        """Short turns on a small budget leave room for many rounds."""
        return min(_LONGEST_TURN, max(10, budget // 200))

    def _new_population(self, indices: Array, group: int, **more: Any) -> State:
        self.state["born"] += 1
        return {"indices": indices, "group": group, "serial": self.state["born"], "state": None, "seen": -1, **more}

    def plan(self, remaining: int, budget: int, version: int) -> dict[int, Turn]:
        """A turn may overrun to finish a step, so twice its length is set aside, and some for the merge."""
        turns: dict[int, Turn] = {}
        for k in self.choose():
            population = self.populations[k]
            job, indices, state = self.subsolver(population), population["indices"], population["state"]
            allowance = job.turn_evals(indices.size, self._wanted(population, budget), state)
            available = remaining - Merge.reserve(len(turns) + 1)
            if turns and available < allowance:
                break
            limit = min(2 * allowance, available)
            seed, moved = (self._seed, 1, population["serial"]), population["seen"] != version
            turns[k] = Turn(job, state, indices, allowance, limit, seed, moved, population.get("inherited"))
            remaining -= limit
        return turns


def gain(outcome: Outcome) -> float:
    """How much a turn improved on the context: in violation if that fell, otherwise in merit."""
    (old_violation, old), (violation, new) = outcome.start, outcome.leader.key
    difference = old_violation - violation if violation < old_violation else old - new
    return difference if 0 < difference < np.inf else 0.0

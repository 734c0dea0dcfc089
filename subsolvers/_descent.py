"""What the local methods with derivatives share: each follows an iterate of its own, until it has converged."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from ccray._evaluation.job import Report
from ccray._numerics.types import Array
from ccray.subsolvers._protocol import Subsolver


@dataclass
class Iterate:
    x: Array
    outputs: Array
    scale: Array  # the step scales that the rest is in, as they were when it began
    ended: bool


class Descent(Subsolver):
    @abstractmethod
    def begin(self, gate: Any, x: Array, outputs: Array, previous: Any) -> Any:
        """An `Iterate` at x. It may keep what `previous`, an earlier one or None, has learned of the model."""

    @abstractmethod
    def step(self, state: Any, gate: Any) -> None:
        """One iteration. It sets `state.ended` once no other would gain."""

    def merit(self, gate: Any, outputs: Array) -> float:
        return float(gate.key(outputs)[1])

    def descend(self, state: Any, gate: Any) -> None:
        with np.errstate(all="ignore"):
            while gate.open and not state.ended:
                self.step(state, gate)

    def should_follow(self, state: Any, gate: Any) -> bool:
        """Whether to leave its iterate for the context, which others have moved."""
        return bool(gate.moved and not np.array_equal(state.outputs, gate.outputs)) or gate.value < self.merit(
            gate, state.outputs
        )

    def start(self, gate: Any, rng: np.random.Generator) -> Any:
        return self.begin(gate, gate.x.copy(), gate.outputs.copy(), None)

    def evolve(self, state: Any, gate: Any) -> None:
        if state.ended or self.should_follow(state, gate):
            vars(state).update(vars(self.begin(gate, gate.x.copy(), gate.outputs.copy(), state)))
        self.descend(state, gate)
        if not gate.spent:  # a turn must show that it has looked
            gate.measure(state.x)

    def turn_report(self, state: Any, gate: Any) -> Report:
        return Report(converged=state.ended, unfinished=not state.ended)

    def noise_free_estimate(self, state: Any, gate: Any) -> Array:
        return state.x

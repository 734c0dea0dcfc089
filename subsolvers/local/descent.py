"""What the local methods with derivatives share: each follows an iterate of its own, until it has converged."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ccray._evaluation.job import Forecast, Gate, Report
from ccray._numerics.types import Array
from ccray.subsolvers._protocol import Cost, Subsolver, Traits

GRADIENTS_A_TURN = 15  # a quasi-Newton method shows its worth only over many steps, which others must not disturb
CRAWLING = 300  # evaluations a variable: a descent that has taken more must compete for its turns


@dataclass
class Iterate:
    x: Array
    outputs: Array
    scale: Array  # the step scales that the rest is in
    ended: bool
    first_evals: float = field(default=0.0, kw_only=True)  # of the population's first descent; inf once it is over


class Descent(Subsolver):
    @abstractmethod
    def begin(self, gate: Gate, x: Array, outputs: Array, previous: Any) -> Any:
        """An `Iterate` at x. It may keep what `previous`, an earlier one or None, has learned of the model."""

    @abstractmethod
    def step(self, state: Any, gate: Gate) -> None:
        """One iteration. It sets `state.ended` once no other would gain."""

    def cost(self, dim: int, traits: Traits) -> Cost:
        return Cost(turn=GRADIENTS_A_TURN * dim)

    def descend(self, state: Any, gate: Gate) -> None:
        with np.errstate(all="ignore"):
            while gate.open and not state.ended:
                self.step(state, gate)

    def should_follow(self, state: Any, gate: Gate) -> bool:
        """Whether to leave its iterate for the context, which others have moved."""
        disturbed = gate.moved and not np.array_equal(state.outputs, gate.outputs)
        return disturbed or gate.value < gate.key(state.outputs)[1]

    def start(self, gate: Gate, rng: np.random.Generator) -> Any:
        return self.begin(gate, gate.x.copy(), gate.outputs.copy(), None)

    def evolve(self, state: Any, gate: Gate) -> None:
        if state.ended or self.should_follow(state, gate):
            fresh = self.begin(gate, gate.x.copy(), gate.outputs.copy(), state)
            vars(state).update(vars(fresh), first_evals=state.first_evals)
        self.descend(state, gate)
        if not gate.spent:  # a turn must show that it has looked
            gate.measure(state.x)
        state.first_evals = np.inf if state.ended else state.first_evals + gate.spent

    def turn_report(self, state: Any, gate: Gate) -> Report:
        """Its first descent is one step to the policy, since an early iterate says little of where it will end."""
        return Report(converged=state.ended, forecast=Forecast(in_step=state.first_evals < CRAWLING * state.x.size))

    def noise_free_estimate(self, state: Any, gate: Gate) -> Array:
        return state.x

"""Solis and Wets, "Minimization by Random Search Techniques", with the factors tuned for MOS."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ccray._evaluation.calls import evaluate, is_open
from ccray._evaluation.job import Gate
from ccray._model.state import versioned
from ccray._numerics.jit import kernel
from ccray._numerics.stream import fill_normal, new_stream
from ccray._numerics.types import Array
from ccray._numerics.vectors import clip, copy
from ccray.subsolvers._protocol import Subsolver
from ccray.subsolvers._state import scalars

_SMALLEST_STEP = 1e-18


@versioned("solis-wets", 1)
class WalkState(NamedTuple):
    bias: Array
    stream: Array
    numbers: Array


@dataclass(frozen=True)
class SolisWets(Subsolver):
    """A random walk with a bias. `step` is a share of each range: the paper's 5 on a range of 200.

    It is multiplied by `expand` after `successes` successes in a row, and by `contract` after `failures`.
    """

    step: float = 0.025
    successes: int = 10
    failures: int = 5
    expand: float = 6.0
    contract: float = 0.75

    def __post_init__(self) -> None:
        self._whole("successes", "failures")
        self._real("step", "contract", high=1, above=True)
        self._real("expand", low=1, high=1e3)

    def start(self, gate: Gate, rng: np.random.Generator) -> WalkState:
        return WalkState(np.zeros(gate.x.size), new_stream(rng), scalars(streak=0, first_step=self.step, **vars(self)))

    def evolve(self, state: WalkState, gate: Gate) -> None:
        _evolve(gate.handle, gate.lower, gate.upper, gate.scale, gate.x.copy(), gate.value, state)


@kernel
def _evolve(handle: Array, lower: Array, upper: Array, scale: Array, x: Array, value: float, state: WalkState) -> None:
    bias, stream, numbers = state
    s, move, trial, merit = numbers[0], np.empty(x.size), np.empty(x.size), np.empty(1)
    while is_open(handle):
        fill_normal(stream, move)
        step = s.step
        for j in range(x.size):
            move[j] = bias[j] + step * scale[j] * move[j]
        keep, pull = 0.5, 0.0
        for sign in (1.0, -1.0):
            for j in range(x.size):
                trial[j] = clip(x[j] + sign * move[j], lower[j], upper[j])
            evaluate(handle, trial, merit)
            if merit[0] < value:
                value, keep, pull = merit[0], 0.2 if sign > 0 else 1.0, 0.4 * sign
                copy(trial, x)
                break
        for j in range(x.size):
            kept = keep * bias[j] + pull * move[j]
            bias[j] = kept if abs(kept) > 1e-200 else 0.0  # subnormal numbers are very slow
        s.streak = max(s.streak, 0) + 1 if pull else min(s.streak, 0) - 1
        if s.streak == s.successes or s.streak == -s.failures:
            s.step = min(step * (s.expand if pull else s.contract), 1.0)
            s.streak = 0
            if s.step < _SMALLEST_STEP:
                s.step = s.first_step

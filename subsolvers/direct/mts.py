"""MTS-LS1: the first local search of Tseng and Chen, "Multiple Trajectory Search for Large Scale Global
Optimization", with the factors that LaTorre, Muelas and Pena tuned for MOS."""

from dataclasses import dataclass

import numpy as np

from ccray._evaluation.calls import is_open, probe
from ccray._evaluation.job import Gate
from ccray._model.state import versioned
from ccray._numerics.jit import kernel
from ccray._numerics.types import Array
from ccray._numerics.vectors import clip
from ccray.subsolvers._protocol import Subsolver
from ccray.subsolvers._state import scalars

_SMALLEST_STEP = 1e-16  # of the range: about the paper's 1e-14 on a range of 200


@versioned("mts-ls1", 1)
@dataclass
class MTSState:
    scalars: Array


@dataclass(frozen=True)
class MTSLS1(Subsolver):
    """Tries each variable `left` steps down, then `right` steps up. The step is a share of each range.

    A sweep with no gain divides the step by `shrink`; a step that has vanished returns to `reset`.
    """

    step: float = 0.5
    left: float = 0.5
    right: float = 0.25
    shrink: float = 5.0
    reset: float = 0.4

    def __post_init__(self) -> None:
        self._real("step", "left", "right", "reset", high=10, above=True)
        self._real("shrink", low=1, high=1e3, above=True)

    def start(self, gate: Gate, rng: np.random.Generator) -> MTSState:
        return MTSState(scalars(cursor=0, gained=0, **vars(self)))

    def evolve(self, state: MTSState, gate: Gate) -> None:
        _evolve(gate.handle, gate.lower, gate.upper, gate.scale, gate.x.copy(), gate.value, state.scalars)


@kernel
def _evolve(handle: Array, lower: Array, upper: Array, scale: Array, x: Array, value: float, numbers: Array) -> None:
    s = numbers[0]
    coordinate, position, merit = np.empty(1, np.int64), np.empty(1), np.empty(1)
    while is_open(handle):
        j = coordinate[0] = s.cursor
        for factor in (-s.left, s.right):
            position[0] = clip(x[j] + factor * s.step * scale[j], lower[j], upper[j])
            probe(handle, x, coordinate, position, merit)
            if merit[0] < value:
                x[j], value, s.gained = position[0], merit[0], True
                break
            if merit[0] == value < np.inf and position[0] > lower[j]:
                break
        s.cursor = (j + 1) % x.size
        if s.cursor == 0:
            if not s.gained:
                s.step = s.step / s.shrink if s.step / s.shrink >= _SMALLEST_STEP else s.reset
            s.gained = False

"""The variables as the search sees them: a finite box, and the scale of a step in each.

A variable on a log scale is searched as its logarithm. An integer's range is widened by almost a half, so that every
value has an equal share of it. A missing bound lies very far off. Only the gate turns such a point into the user's.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ccray._model.inputs import frozen
from ccray._model.variables import Variables
from ccray._numerics.jit import inline, lean_kernel
from ccray._numerics.types import Array
from ccray._numerics.vectors import clip

FAR = 1e30  # times the other bound, or 1: past any real answer, and its tenth power is still finite
_FAR_INTEGER = 2.0**51
_ALMOST_HALF = 0.499
PINS = 4  # values that a logarithm decodes to exactly: the bounds, and the first and the latest start point


class Pins(NamedTuple):
    """A row per pin. exp(log(x)) may differ from x in its last bit, which must not happen to these."""

    values: Array
    logarithms: Array


@inline
def from_logarithm(position: float, pins: Pins, j: int) -> float:
    for pin in range(PINS):
        if position == pins.logarithms[pin, j]:
            return pins.values[pin, j]
    return clip(math.exp(position), pins.values[0, j], pins.values[1, j])


@lean_kernel
def _decode_logarithms(x: Array, logs: Array, pins: Pins) -> None:
    for j in logs:
        x[j] = from_logarithm(x[j], pins, j)


class Space:
    def __init__(self, variables: Variables) -> None:
        lower, upper = variables.lower, variables.upper
        self.integer, self.choice = variables.integer, variables.choice
        self.log = variables.log & ~variables.integer
        with np.errstate(over="ignore"):
            self.unbounded = ~np.isfinite(upper - lower)
            sizes = np.maximum(1, np.minimum(abs(np.clip(0, lower, upper)), 1e270))
        far = np.where(self.integer, _FAR_INTEGER, np.where(self.unbounded, FAR * sizes, np.inf))
        self._ends = np.array([np.maximum(lower, -far), np.minimum(upper, far)])  # as the user has them
        margin = _ALMOST_HALF * (self.integer & (lower < upper))
        self.lower, self.upper = (
            frozen(self.encode(self._ends[0]) - margin),
            frozen(self.encode(self._ends[1]) + margin),
        )
        self.scale = frozen(self.upper - self.lower)  # a run narrows it where the range is far too wide
        self.grain = frozen(self.integer)  # the least change in each variable
        self.plain = not (self.integer.any() or self.log.any())
        self._decades = variables.log & variables.integer

    @property
    def dim(self) -> int:
        return self.lower.size

    def free(self) -> Array:
        """The indices of the variables that are not fixed."""
        return np.flatnonzero(self.lower < self.upper)

    def count(self) -> float:
        """Of its points."""
        free = self.free()
        if not self.integer[free].all() or free.size > 1000:
            return math.inf
        return math.prod((self._ends[1] - self._ends[0] + 1)[free].tolist())

    def point_at(self, share: float | Array) -> Array:
        """So far along each range: 0.5 is the centre. An unbounded variable is at the value nearest 0."""
        x = np.clip(self.lower + share * (self.upper - self.lower), self.lower, self.upper)
        low, high = np.where(self._decades, self._ends, 1.0)
        x = np.where(self._decades, low * (high / low) ** share, x)
        return self.snap(np.where(self.unbounded, self.nearest_zero(), x))

    def nearest_zero(self) -> Array:
        return self.encode(np.clip(0, *self._ends))

    def snap(self, x: Array) -> Array:
        return x if self.plain else np.where(self.integer, np.floor(x + 0.5), x)

    def encode(self, x: Array) -> Array:
        return np.log(x, out=np.array(x), where=self.log) if self.log.any() else x

    def pins(self, starts: Sequence[Array]) -> Pins:
        values = np.array([*self._ends, *((starts[0], starts[-1]) if starts else self._ends)])
        return Pins(values, np.array([self.encode(row) for row in values]))

    def decode(self, x: Array, starts: Sequence[Array]) -> Array:
        """To the bit as the compiled gate does."""
        x = self.snap(x)
        if self.log.any():
            _decode_logarithms(x := np.array(x), np.flatnonzero(self.log), self.pins(starts))
        return x

"""The variables: their bounds, and the scale of a step in each."""

from dataclasses import dataclass

import numpy as np

from ccray._model.inputs import frozen
from ccray._numerics.types import Array


@dataclass(frozen=True, eq=False)
class Space:
    lower: Array
    upper: Array
    scale: Array  # finite: every method measures its steps in this unit

    @classmethod
    def box(cls, lower: Array, upper: Array) -> "Space":
        return cls(lower, upper, frozen(upper - lower))

    @property
    def dim(self) -> int:
        return self.lower.size

    def free(self) -> Array:
        """The indices of the variables that are not fixed."""
        return np.flatnonzero(self.lower < self.upper)

    def point_at(self, share: float | Array) -> Array:
        """So far along each range: 0.5 is the centre."""
        return np.clip(self.lower + share * (self.upper - self.lower), self.lower, self.upper)

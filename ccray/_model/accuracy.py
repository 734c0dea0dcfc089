"""What is known of a model's error."""

import math
from typing import Any, NamedTuple

import numpy as np

from ccray._model.state import versioned
from ccray._numerics.types import Array

ROUNDING = float(np.finfo(float).eps)


@versioned("error", 1)
class Error(NamedTuple):
    """The standard deviation of one value's error is the larger of `absolute` and `relative` times its size."""

    absolute: float = 0.0
    relative: float = ROUNDING

    def at(self, value: float) -> float:
        return max(self.absolute, self.relative * abs(value)) if math.isfinite(value) else 0.0


@versioned("grid", 1)
class Grid(NamedTuple):
    """The numbers to which a model rounds its inputs."""

    base: int
    digits: int
    floating: bool  # whether the digits are significant ones, or those after the point

    def spacing(self, x: Array) -> Array:
        exponent = np.floor(np.log(np.maximum(abs(x), 1e-30)) / np.log(self.base)) + 1 if self.floating else 0 * x
        return float(self.base) ** (exponent - self.digits)

    def nearest(self, x: Array) -> Array:
        spacing = self.spacing(x)
        return np.round(x / spacing) * spacing


@versioned("accuracy", 2)
class Accuracy(NamedTuple):
    """Arrays have an entry per output, or are 0 for all. They leave out the rounding of float64."""

    absolute: Array | float = 0.0
    relative: Array | float = 0.0
    resolution: Array | float = 0.0  # the largest relative gap between neighbouring values, where they are rounded
    random: Array | bool = False  # the output differs between calls at one point
    inexact: bool = False  # the error is well beyond that of float64, whether it comes from inputs or outputs
    glitches: bool = False  # most calls repeat, and a few are wrong. The errors above are those of the former
    grid: Grid | None = None
    sizes: Array | float = 1.0  # by about how much the output changes over a step scale

    @property
    def repeats(self) -> bool:
        return self.random is False or not np.any(self.random)

    def of_outputs(self, kept: Array) -> "Accuracy":
        """Of those in the mask."""
        arrays: dict[str, Any] = {
            name: part[kept] for name, part in self._asdict().items() if isinstance(part, np.ndarray)
        }
        return self._replace(**arrays) if arrays else self

    def errors(self, outputs: Array) -> Array:
        return np.maximum(self.absolute, self.relative * np.where(np.isfinite(outputs), abs(outputs), 0))

    def shares(self, outputs: Array) -> Array:
        """Each error as a share of its output's size, or of its likely change where that is larger."""
        sizes = np.maximum(np.where(np.isfinite(outputs), abs(outputs), 0), self.sizes)
        return np.maximum(self.absolute / np.maximum(sizes, 1e-300), self.relative)

    def merit_error(self, outputs: Array, lagrangian: Array | None) -> Error:
        """A constraint's error enters the augmented Lagrangian times its multiplier."""
        if self is EXACT:
            return _ROUNDING_ONLY
        absolute, relative = (float(np.ravel(part)[0]) for part in (self.absolute, self.relative))
        if lagrangian is not None and np.isfinite(outputs).all():
            floor, ceiling, weight = lagrangian
            errors, values = self.errors(outputs)[1:], outputs[1:]
            outside = np.maximum(np.maximum(floor - values, values - ceiling) + errors, 0)
            absolute = float(np.hypot(absolute, np.linalg.norm(2 * weight * outside * errors)))
        return Error(absolute, max(relative, ROUNDING))

    def margins(self, outputs: Array) -> Array:
        """Per constraint row, its random error: a value must lie well inside its limits to be sure of them."""
        return (self.errors(outputs) * self.random)[1:]


EXACT, _ROUNDING_ONLY = Accuracy(), Error()

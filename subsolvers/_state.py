"""Helpers for building a subsolver's state."""

import functools

import numpy as np

from ccray._evaluation.job import Gate
from ccray._numerics.types import Array


def scalars(**fields: float) -> Array:
    """Named numbers in a one-record array, which a kernel can change in place. Types follow the values.

    Python and kernels alike read them as attributes of its element 0.
    """
    values = tuple(fields.values())
    return np.array([values], _record_type(tuple(fields), tuple(isinstance(value, float) for value in values)))


@functools.cache
def _record_type(names: tuple[str, ...], reals: tuple[bool, ...]) -> np.dtype:
    """Numba knows a record type by its identity, and is slow to enter a kernel with one that it has not seen."""
    kinds = [(name, np.float64 if real else np.int64) for name, real in zip(names, reals, strict=True)]
    return np.dtype((np.record, kinds))


def window(gate: Gate) -> tuple[Array, Array]:
    """The box to draw points from: the bounds, or where those are far wider, a step scale round the context."""
    wide = gate.scale < gate.upper - gate.lower
    lower, upper = np.maximum(gate.lower, gate.x - gate.scale / 2), np.minimum(gate.upper, gate.x + gate.scale / 2)
    return np.where(wide, lower, gate.lower), np.where(wide, upper, gate.upper)


def random_points(gate: Gate, rng: np.random.Generator, count: int) -> Array:
    lower, upper = window(gate)
    return lower + rng.random((count, lower.size)) * (upper - lower)


def rounded(gate: Gate, x: Array) -> Array:
    """The point that the gate would evaluate for x."""
    x = np.clip(x, gate.lower, gate.upper)
    return np.where(gate.grain > 0, np.floor(x + 0.5), x)

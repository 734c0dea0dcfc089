"""Helpers for building a subsolver's state."""

import numpy as np

from ccray._evaluation.job import Gate
from ccray._numerics.types import Array


def scalars(**fields: float) -> Array:
    """Named numbers in a one-record array, which a kernel can change in place. Types follow the values.

    Python and kernels alike read them as attributes of its element 0.
    """
    kinds = [(name, np.float64 if isinstance(value, float) else np.int64) for name, value in fields.items()]
    return np.array([tuple(fields.values())], (np.record, kinds))


def random_points(gate: Gate, rng: np.random.Generator, count: int) -> Array:
    return gate.lower + rng.random((count, gate.lower.size)) * (gate.upper - gate.lower)

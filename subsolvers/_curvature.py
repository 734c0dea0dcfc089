"""A first covariance for CMA-ES from a finite-difference Hessian.

Learning a badly conditioned shape from samples takes some 40 n^2 evaluations; measuring it takes n^2. The
Hessian is taken well away from the context, where this group's own variation outweighs the rounding of all
the others, and where small ripples are mild.
"""

import numpy as np

from ccray._evaluation.derivatives import dense_bends, second_width
from ccray._evaluation.job import Gate
from ccray._numerics.types import Array

_WIDTH = 2e-5  # in step scales
_LEAST_CONDITION, _MOST_CONDITION = 1e3, 1e8


def cost(dim: int) -> int:
    return dim * (dim + 1) + 2


def far_point(gate: Gate, rng: np.random.Generator) -> Array:
    scale = gate.scale
    return np.clip(
        gate.x + 0.2 * scale * rng.standard_normal(scale.size), gate.lower + scale / 100, gate.upper - scale / 100
    )


def inverse_hessian(gate: Gate, x: Array, merit: float) -> Array | None:
    """In step scales, with absolute eigenvalues, the largest being 1. None if not worth having."""
    dim, hessian = x.size, dense_bends(gate, x, merit, second_width(gate, merit, _WIDTH))
    if not np.isfinite(hessian).all() or not hessian.any():
        return None
    values, vectors = np.linalg.eigh(hessian / abs(hessian).max())
    values = np.maximum(abs(values), abs(values).max() / _MOST_CONDITION)
    values = np.maximum(values, np.sort(values)[dim // 10])  # the very smallest are mostly near a change of sign
    if values.max() < _LEAST_CONDITION * values.min():
        return None
    return (vectors * (values.min() / values)) @ vectors.T

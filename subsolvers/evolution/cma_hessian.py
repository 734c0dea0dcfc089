"""A first covariance for CMA-ES from a finite-difference Hessian.

Learning a badly conditioned shape from samples takes some 40 n^2 evaluations; measuring it takes n^2. The
Hessian is taken well away from the context, where this group's own variation outweighs the rounding of all
the others, and where small ripples are mild.
"""

import numpy as np

from ccray._evaluation.derivatives import dense_hessian
from ccray._evaluation.job import Gate
from ccray._numerics.types import Array

_WIDTH = 2e-5  # in step scales
_WIDEST, _WIDEST_INEXACT = 1e-3, 0.05  # an exact model can wait until heavier groups have fallen
_FAR = 0.2  # step scales from the context
_CLEARANCE = 5e5  # errors in a typical second difference, so that the flattest directions show too
_LEAST_CONDITION, _MOST_CONDITION = 1e3, 1e8


def cost(dim: int) -> int:
    return dim * (dim + 1) + 2


def far_point(gate: Gate, rng: np.random.Generator) -> Array:
    scale = gate.scale
    return np.clip(
        gate.x + _FAR * scale * rng.standard_normal(scale.size), gate.lower + scale / 100, gate.upper - scale / 100
    )


def width(gate: Gate, merit: float) -> float | None:
    """Of the probes at a far point with this merit. None while the error would need them too wide to trust."""
    change = abs(merit - gate.value)
    if not 0 < change < np.inf:
        return None
    needed = _FAR * np.sqrt(_CLEARANCE * gate.error.at(merit) / change)
    return max(_WIDTH, needed) if needed < (_WIDEST_INEXACT if gate.accuracy.inexact else _WIDEST) else None


def inverse_hessian(gate: Gate, x: Array, merit: float, width: float) -> Array | None:
    """In step scales, with absolute eigenvalues, the largest being 1. None if not worth having."""
    dim, hessian = x.size, dense_hessian(gate, x, merit, width)
    if not np.isfinite(hessian).all() or not hessian.any():
        return None
    values, vectors = np.linalg.eigh(hessian / abs(hessian).max())
    values = np.maximum(abs(values), abs(values).max() / _MOST_CONDITION)
    values = np.maximum(values, np.sort(values)[dim // 10])  # the very smallest are mostly near a change of sign
    if values.max() < _LEAST_CONDITION * values.min():
        return None
    return (vectors * (values.min() / values)) @ vectors.T

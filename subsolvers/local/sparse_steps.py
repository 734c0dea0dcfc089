"""The least point in a box of a quadratic whose Hessian is sparse, but for a few outer products."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ccray._evaluation.algebra import interruptibly
from ccray._evaluation.derivatives import is_held
from ccray._numerics.types import Array

_PASSES = 12  # guesses at the bounds that hold. The next step goes on from the last
_MOST_FILL = (2e8, 300)  # multiplications in a factorisation: in any case, and for each entry of the matrix
_HUB = 10  # times the root of the size: a variable with more neighbours is eliminated last
_CG_STEPS, _CG_FALL = 500, 1e-6


class Quadratic(NamedTuple):
    """gradient' d + d' (matrix + columns columns') d / 2."""

    gradient: Array
    matrix: Any
    columns: Array

    def times(self, step: Array) -> Array:
        return np.asarray(self.matrix @ step + self.columns @ (step @ self.columns))


def least_in_box(quadratic: Quadratic, lower: Array, upper: Array) -> Array | None:
    """None if the matrix is not positive definite."""
    order, cost = _elimination_order(quadratic.matrix)
    factorises = cost <= max(_MOST_FILL[0], _MOST_FILL[1] * quadratic.matrix.nnz)
    cost = cost if factorises else _CG_STEPS * quadratic.matrix.nnz
    return interruptibly(cost, _by_active_sets, quadratic, lower, upper, order, factorises)


def _by_active_sets(quadratic: Quadratic, lower: Array, upper: Array, order: Array, factorises: bool) -> Array | None:
    """Each pass holds the variables that left the box, and frees those that would move back into it."""
    gradient, matrix, columns = quadratic
    step, best, lowest = np.zeros(gradient.size), np.zeros(gradient.size), 0.0
    held = is_held(step, gradient, lower, upper)
    for _ in range(_PASSES):
        free = order[~held[order]]
        step[free] = 0.0
        if free.size:
            inner = Quadratic((gradient + quadratic.times(step))[free], matrix[free][:, free], columns[free])
            if (found := (_by_factors if factorises else _by_conjugate_gradients)(inner)) is None:
                return None
            step[free] = found
        outside, step = (step < lower) | (step > upper), np.clip(step, lower, upper)
        slopes = gradient + quadratic.times(step)
        if (value := step @ (gradient + slopes) / 2) < lowest:
            best, lowest = step.copy(), value
        freed = held & (slopes != 0) & ~is_held(step, slopes, lower, upper)
        if not (outside.any() or freed.any()):
            break
        held = (held & ~freed) | outside
    return best


def _elimination_order(matrix: Any) -> tuple[Array, float]:
    """One that keeps the entries near the diagonal, and the multiplications that factorising would then take."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    is_hub = np.diff(matrix.indptr) > _HUB * np.sqrt(matrix.shape[0])
    hubs, others = np.flatnonzero(is_hub), np.flatnonzero(~is_hub)
    if not others.size:
        return hubs, float(hubs.size) ** 3
    others = others[reverse_cuthill_mckee(matrix[others][:, others], symmetric_mode=True)]
    banded = matrix[others][:, others]
    widths = np.arange(others.size) - np.minimum.reduceat(banded.indices, banded.indptr[:-1]) + hubs.size
    return np.append(others, hubs), float(np.square(widths, dtype=float).sum() + hubs.size**3)


def _by_factors(quadratic: Quadratic) -> Array | None:
    """The outer products enter by the Woodbury identity."""
    from scipy.sparse.linalg import splu

    gradient, matrix, columns = quadratic
    try:
        factors = splu(sparse.csc_array(matrix), "NATURAL", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:  # singular
        return None
    if not (factors.U.diagonal() > 0).all():
        return None
    solved = factors.solve(np.column_stack([-gradient, columns]))
    step, through = solved[:, 0], solved[:, 1:]
    if not np.isfinite(small := np.eye(columns.shape[1]) + columns.T @ through).all():
        return None
    return np.asarray(step - through @ np.linalg.lstsq(small, step @ columns)[0])


def _by_conjugate_gradients(quadratic: Quadratic) -> Array | None:
    """scipy's would not report a direction of negative curvature."""
    diagonal = quadratic.matrix.diagonal() + np.square(quadratic.columns).sum(axis=1)
    if not (diagonal > 0).all():
        return None
    step, residual = np.zeros(diagonal.size), -quadratic.gradient
    direction = residual / diagonal
    first = size = residual @ direction
    for _ in range(_CG_STEPS):
        if size <= _CG_FALL**2 * first:
            break
        product = quadratic.times(direction)
        if not (curvature := direction @ product) > 0:
            return None
        step, residual = step + size / curvature * direction, residual - size / curvature * product
        before, size = size, residual @ (residual / diagonal)
        direction = residual / diagonal + size / before * direction
    return step

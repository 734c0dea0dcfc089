"""The step that minimises |r + J d| within a radius and a box."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ccray._evaluation.algebra import factoring_cost, interruptibly
from ccray._numerics.types import Array

_BOUND_ROUNDS = 6  # in each, the variables that have left the box are fixed on it
_FIT = 1.1  # a step may be this many radii long
_LEAST_DAMPING = 1e-30  # of the largest curvature
_FEW_COLUMNS, _DENSE_SHARE = 30, 0.1  # a matrix with fewer columns, or more entries, is factored as a dense one
_LONG_COLUMN = 1000  # entries, whose square is then more than a factorisation should hold


def bounded_step(matrix: Any, residuals: Array, lower: Array, upper: Array, radius: float) -> Array:
    cost = _BOUND_ROUNDS * factoring_cost(matrix)
    return interruptibly(cost, _bounded_step, matrix, residuals, lower, upper, radius)


def damped_step(matrix: Any, residuals: Array, damping: float) -> Array:
    """The one that minimises |r + J d|^2 + damping |d|^2."""
    return interruptibly(factoring_cost(matrix), _damped_step, matrix, residuals, damping)


def _damped_step(matrix: Any, residuals: Array, damping: float) -> Array:
    return _solver(matrix, residuals)(damping)[0]


def _bounded_step(matrix: Any, residuals: Array, lower: Array, upper: Array, radius: float) -> Array:
    slopes, step = residuals @ matrix, np.zeros(lower.size)
    free = ~((lower >= 0) & (slopes > 0) | (upper <= 0) & (slopes < 0)) & (abs(matrix).sum(axis=0) > 0)
    best, lowest = step.copy(), residuals @ residuals
    for _ in range(_BOUND_ROUNDS):
        if not free.any():
            break
        step[free] = 0.0
        step[free] = _within(_solver(matrix[:, free], residuals + matrix @ step), radius)
        outside = (step < lower) | (step > upper)
        step = np.clip(step, lower, upper)
        if (left := np.square(residuals + matrix @ step).sum()) < lowest or (not outside.any() and not best.any()):
            best, lowest = step.copy(), left
        if not outside.any():
            break
        free &= ~outside
    if best.any() or not slopes.any():
        return best
    # Clipping has spoilt every step, which it cannot do to a short one down the gradient.
    length = min((slopes @ slopes) / np.square(matrix @ slopes).sum(), radius / np.linalg.norm(slopes))
    return np.clip(-length * slopes, lower, upper)


Solver = Callable[[float], tuple[Array, float]]  # from a damping to the step, and d' (J'J + damping)^-1 d


def _within(solve: Solver, radius: float) -> Array:
    """Newton's iteration on 1 / |d| = 1 / radius, which approaches the damping from below (More)."""
    damping = 0.0
    for _ in range(30):
        step, weighted = solve(damping)
        length = np.linalg.norm(step)
        if not (length > _FIT * radius and weighted > 0):
            break
        damping += length**2 / weighted * (length - radius) / radius
    return np.nan_to_num(step) * min(1.0, _FIT * radius / length) if length else step


def _solver(matrix: Any, residuals: Array) -> Solver:
    if sparse.issparse(matrix):
        if matrix.shape[1] > _FEW_COLUMNS and matrix.nnz < _DENSE_SHARE * matrix.shape[0] * matrix.shape[1]:
            return _sparse_solver(matrix, residuals)
        matrix = matrix.toarray()
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    slopes, squares = values * (residuals @ left), values**2 + _LEAST_DAMPING * values[0] ** 2

    def solve(damping: float) -> tuple[Array, float]:
        step = -slopes / (squares + damping)
        return step @ right, step @ (step / (squares + damping))

    return solve


def _sparse_solver(matrix: Any, residuals: Array) -> Solver:
    """Through the augmented system, which a dense row does not fill, and which does not square the condition."""
    from scipy.sparse.linalg import splu

    (count, dim), largest = matrix.shape, abs(matrix).max()

    has_dense_column = np.diff(sparse.csc_array(matrix).indptr).max() > max(_LONG_COLUMN, np.sqrt(matrix.nnz))
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0} if has_dense_column else {}

    def solve(damping: float) -> tuple[Array, float]:
        root = np.sqrt(damping + _LEAST_DAMPING * largest**2) + 1e-12 * largest
        system = [[root * sparse.eye_array(count), matrix], [matrix.T, -root * sparse.eye_array(dim)]]
        # Pivoting within a dense column would fill the factors. The system is quasi-definite, so it needs little.
        factors = splu(sparse.block_array(system, format="csc"), **options)
        step = factors.solve(np.append(-residuals, np.zeros(dim)))[count:]
        return step, -step @ factors.solve(np.append(np.zeros(count), step))[count:] / root

    return solve

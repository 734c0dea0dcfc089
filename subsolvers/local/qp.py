"""The quadratic programme of an SQP step, solved by PIQP (Schwan et al., a proximal interior-point method)."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ccray._evaluation.algebra import factoring_cost, interruptibly
from ccray._model.gradients import scaled
from ccray._numerics.types import Array

_DENSE_VARIABLES = 250  # up to here, and with few rows, the dense solver is the quicker
_DENSE_NUMBERS = 100_000
_DENSE_SHARE = 0.1  # of a larger system: with more entries, its sparse factors are full anyway
_ACCURACY = 1e-10  # of a programme that is scaled to a step of 1
_USABLE = 1e-5  # residuals with which an unfinished solution still makes a good step
_ITERATIONS = 60  # an interior-point method that needs more is at an infeasible programme
_NARROW = 1e-7  # a range this narrow is an equality
_FAR = 1e20  # steps: PIQP takes a limit much further off for a mistake
_DAMPING = 1e-6  # picks the shortest of the steps that lower the violations alike


class Curvature(NamedTuple):
    """The positive definite B = matrix + basis diag(extra) basis', where the basis, if any, is orthonormal and
    `matrix` is then a multiple of the identity."""

    matrix: Any
    basis: Array | None = None
    extra: Array | None = None

    def times(self, step: Array) -> Array:
        product = self.matrix @ step
        return product if self.basis is None else product + self.basis @ (self.extra * (step @ self.basis))


class Region(NamedTuple):
    """low <= slopes d <= high, and lower <= d <= upper. Rows have norm 1, or 0."""

    slopes: Any
    low: Array
    high: Array
    lower: Array
    upper: Array

    def violations(self, step: Array) -> Array:
        """With their signs."""
        values = self.slopes @ step
        return values - np.clip(values, self.low, self.high)


class Answer(NamedTuple):
    step: Array
    multipliers: Array  # positive at a high limit


def solve(curvature: Curvature, gradient: Array, region: Region, size: float) -> Answer | None:
    """Minimises gradient' d + d' B d / 2. `size` is about that of the step. None if the region is empty."""
    reach = abs(region.slopes) @ np.maximum(-region.lower, region.upper)
    reach = np.minimum(reach, _FAR * size)
    low, high = np.where(region.low > -reach, region.low, -np.inf), np.where(region.high < reach, region.high, np.inf)
    rows = np.flatnonzero(((low > -np.inf) | (high < np.inf)) & (reach > 0))
    unit = max(abs(gradient).max(), size * np.median(curvature.matrix.diagonal()), 1e-300)
    slopes, dim = region.slopes[rows], gradient.size
    low, high, lower, upper = low[rows] / size, high[rows] / size, region.lower / size, region.upper / size
    hessian, gradient = curvature.matrix * (size / unit), gradient / unit
    if curvature.basis is not None and curvature.extra is not None:
        # With y = basis' d as further variables, d' B d = sigma |d - basis y|^2 + y' (sigma + extra) y stays sparse.
        basis, sigma, zeros = curvature.basis, hessian.diagonal()[0], np.zeros(curvature.extra.size)
        corner = sparse.diags_array(2 * sigma + curvature.extra * (size / unit))
        hessian = sparse.block_array([[hessian, -sigma * basis], [-sigma * basis.T, corner]])
        slopes = sparse.block_array([[sparse.csr_array(slopes), None], [basis.T, -sparse.eye_array(zeros.size)]])
        gradient, low, high = (np.append(values, zeros) for values in (gradient, low, high))
        lower, upper = np.append(lower, zeros - np.inf), np.append(upper, zeros + np.inf)
    if (found := _by_piqp(hessian, gradient, Region(slopes, low, high, lower, upper))) is None:
        return None
    multipliers = np.zeros(region.low.size)
    multipliers[rows] = unit * found.multipliers[: rows.size]
    return Answer(np.clip(size * found.step[:dim], region.lower, region.upper), multipliers)


def least_violation(region: Region, weights: Array) -> Array | None:
    """The step in the box with the least weighted sum of squared violations."""
    count, dim = region.slopes.shape
    size = max(abs(region.violations(np.zeros(dim))).max(), 1e-300)
    free = np.full(count, np.inf)
    slopes = sparse.hstack([sparse.csr_array(region.slopes), -sparse.eye_array(count)], format="csr")
    limits = region.low, region.high, np.append(region.lower, -free), np.append(region.upper, free)
    hessian = sparse.diags_array(np.append(np.full(dim, _DAMPING), weights))
    found = _by_piqp(
        hessian, np.zeros(dim + count), Region(slopes, *(limit / size for limit in limits)), sparse_only=True
    )
    return None if found is None else np.clip(size * found.step[:dim], region.lower, region.upper)


def _by_piqp(hessian: Any, gradient: Array, region: Region, *, sparse_only: bool = False) -> Answer | None:
    cost = _ITERATIONS * (factoring_cost(hessian) + factoring_cost(region.slopes))
    return interruptibly(cost, _call_piqp, hessian, gradient, region, sparse_only)


def _call_piqp(hessian: Any, gradient: Array, region: Region, sparse_only: bool) -> Answer | None:
    import piqp

    slopes, low, high, lower, upper = region
    if (np.maximum(low, -high) > _FAR).any():
        return None
    low, high = (np.where(np.isfinite(limit), np.clip(limit, -_FAR, _FAR), limit) for limit in (low, high))
    equal, dim = high - low < _NARROW, gradient.size
    ranged = ~equal & ((low > -np.inf) | (high < np.inf))  # PIQP prints a warning for a row with no limit
    entries = slopes.nnz if sparse.issparse(slopes) else np.count_nonzero(slopes)
    small = not sparse_only and dim <= _DENSE_VARIABLES and low.size * dim <= _DENSE_NUMBERS
    if small or entries > max(_DENSE_SHARE * dim * max(dim, low.size), _DENSE_NUMBERS):
        solver, form = piqp.DenseSolver(), _dense
    else:
        solver, form, slopes = piqp.SparseSolver(), sparse.csc_matrix, sparse.csr_array(slopes)
    settings = solver.settings
    settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = _ACCURACY
    settings.max_iter = _ITERATIONS
    equalities = (form(slopes[equal]), (low[equal] + high[equal]) / 2) if equal.any() else (None, None)
    others = (form(slopes[ranged]), low[ranged], high[ranged]) if ranged.any() else (None,) * 3
    solver.setup(form(hessian), gradient, *equalities, *others, lower, upper)
    status, result = solver.solve(), solver.result
    usable = status == piqp.PIQP_MAX_ITER_REACHED and max(result.info.primal_res, result.info.dual_res) < _USABLE
    if not (status == piqp.PIQP_SOLVED or usable) or not np.isfinite(result.x).all():
        return None
    multipliers = np.zeros(low.size)
    multipliers[equal], multipliers[ranged] = result.y, result.z_u - result.z_l
    return Answer(np.array(result.x), multipliers)


def _dense(matrix: Any) -> Array:
    return np.asfortranarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def normalised(slopes: Any) -> tuple[Any, Array]:
    """Rows of norm 1, and their norms. A row of zeros has norm 1."""
    norms = np.sqrt((slopes * slopes).sum(axis=1))
    norms[norms == 0] = 1.0
    return scaled(slopes, 1 / norms[:, None]), norms

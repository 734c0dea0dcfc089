"""One CMA-ES run. Equation numbers are those of Hansen, "The CMA Evolution Strategy: A Tutorial".

The covariance is kept as its upper triangle with a Cholesky factor, C = U'U, in rows padded for
`combine_tile`. The factor stands in for the square root, so no eigenvalues are needed. A diagonal run keeps
one row of each. Steps are in step scales, and the mean is unbounded: `_fold` maps
samples into the box.
"""

import math
from typing import NamedTuple

import numpy as np

from ccray._evaluation.calls import Box, error_at, evaluate, is_open
from ccray._model.accuracy import Error
from ccray._model.state import versioned
from ccray._numerics.jit import helper, inline, kernel
from ccray._numerics.stream import fill_normal
from ccray._numerics.types import Array
from ccray._numerics.vectors import TILE, add_scaled, combine_tile, dot, fill, rank

LARGEST_FLOOR = 0.2  # pycma's: with the mean at a value, one sample in eighty then leaves it
MARGIN = 0.02  # in step scales: within it of a bound the fold is a parabola, so an optimum on the bound is smooth


@versioned("cma-run", 1)
class Run(NamedTuple):
    mean: Array
    covariance: Array
    factor: Array
    step_path: Array
    covariance_path: Array
    weights: Array
    stream: Array
    scalars: Array


@inline
def _fold(value: float, low: float, high: float, scale: float) -> float:
    margin = MARGIN * scale
    if low + margin <= value <= high - margin:
        return value
    # Measured from the nearer bound, since the other may be so far off that no digit would be left.
    period, from_low = 2 * (high - low + 2 * margin), value - low < high - value
    offset = value - (low - margin) if from_low else high + margin - value
    offset = abs(offset - period * np.floor(offset / period + 0.5))
    if offset > period / 4:
        offset, from_low = period / 2 - offset, not from_low
    inside = offset * offset / (4 * margin) if offset < 2 * margin else offset - margin
    return low + inside if from_low else high - inside


@helper
def _set_steps(run: Run, box: Box, held: Array, floor: float, steps: Array) -> None:
    """What a unit of y is in each variable. An integer's deviation stays above `floor`, or it would freeze on its
    value (Hansen, "A CMA-ES for Mixed-Integer Nonlinear Optimization"). Choices are `held` until a restart."""
    s = run.scalars[0]
    stride = 1 if s.diagonal else run.factor.size // steps.size + 1
    for j in range(steps.size):
        steps[j] = s.sigma * box.scale[j]
        if box.grain[j]:
            steps[j] = 0.0 if held[j] else max(steps[j], floor / math.sqrt(run.covariance[j * stride]))


@helper
def _sample(run: Run, box: Box, steps: Array, z: Array, y: Array, point: Array, sign: float) -> None:
    """Eqs. 39 and 40."""
    mean, factor, (lower, upper, scale, _) = run.mean, run.factor, box
    if run.scalars[0].diagonal:
        for j in range(z.size):
            y[j] = z[j] * factor[j]
    else:
        for start in range(0, y.size, TILE):
            combine_tile(z[: start + TILE], factor[start:], y.size, y[start:])
    near_bound = 0
    for j in range(z.size):
        value = point[j] = mean[j] + sign * steps[j] * y[j]
        near_bound += (value < lower[j] + MARGIN * scale[j]) | (value > upper[j] - MARGIN * scale[j])
    for j in range(z.size if near_bound else 0):
        point[j] = _fold(point[j], lower[j], upper[j], scale[j])


@helper
def _move_mean(run: Run, steps: Array, z: Array, y: Array, order: Array) -> bool:
    """Eqs. 41 to 45. Returns h_sigma."""
    s, dim = run.scalars[0], run.mean.size
    step_path, covariance_path, mean = run.step_path, run.covariance_path, run.mean
    shift = y[order.size]
    fill(shift, 0.0)
    for j in range(dim):
        step_path[j] *= 1 - s.c_sigma
    for k in range(order.size // 2):
        add_scaled(run.weights[k], y[order[k]], shift)
        add_scaled(run.weights[k] * math.sqrt(s.c_sigma * (2 - s.c_sigma) * s.mu_eff), z[order[k]], step_path)
    for j in range(dim):
        mean[j] += steps[j] * shift[j]
    s.generation += 1
    length = math.sqrt(dot(step_path, step_path) / dim) / (1 - 1 / (4 * dim) + 1 / (21 * dim * dim))
    s.sigma *= math.exp(min(1.0, s.c_sigma / s.damping * (length - 1)))
    steady = length / math.sqrt(1 - (1 - s.c_sigma) ** (2.0 * s.generation)) < 1.4 + 2 / (dim + 1)
    push = math.sqrt(s.c_c * (2 - s.c_c) * s.mu_eff) if steady else 0.0
    for j in range(dim):
        shift[j] = covariance_path[j] = (1 - s.c_c) * covariance_path[j] + push * shift[j]
    return steady


@helper
def _update_covariance(run: Run, z: Array, y: Array, order: Array, steady: bool, work: Array) -> None:
    """Eqs. 46 and 47. The last row of `y` holds the covariance path, so both updates are one sum."""
    s, dim, (count, stride) = run.scalars[0], run.mean.size, y.shape
    weights, column, tile = work[:count], work[count : 2 * count], work[2 * count :]
    decay = 1 - s.c_1 * (1 if steady else 1 - s.c_c * (2 - s.c_c))
    for k in range(order.size):
        weight, sample = run.weights[k], z[order[k]]
        decay -= s.c_mu * weight
        weights[order[k]] = s.c_mu * weight * (1.0 if weight >= 0 else dim / dot(sample, sample))
    weights[order.size] = s.c_1
    covariance = run.covariance
    if s.diagonal:
        for j in range(dim):
            run.factor[j] = 0.5 * covariance[j]
            covariance[j] *= decay
        for k in range(count):
            step = y[k]
            for j in range(dim):
                covariance[j] += weights[k] * step[j] * step[j]
        for j in range(dim):
            covariance[j] = max(covariance[j], run.factor[j])  # negative weights may at most halve a variance
            run.factor[j] = math.sqrt(covariance[j])
        return
    for i in range(dim):
        for k in range(count):
            column[k] = weights[k] * y[k, i]
        for start in range(i - i % TILE, stride, TILE):
            combine_tile(column, y[0, start:], stride, tile)
            row = covariance[i * stride + start :]
            for j in range(TILE):
                row[j] = decay * row[j] + tile[j]


@helper
def _factorise(run: Run, column: Array) -> None:
    """Cholesky. A pivot that rounding or negative weights pushed too low is raised, in C as well."""
    dim, covariance, factor = run.mean.size, run.covariance, run.factor
    stride = factor.size // dim
    for i in range(dim):
        row, source = factor[i * stride : (i + 1) * stride], covariance[i * stride : (i + 1) * stride]
        floor = max(0.05 * row[i] * row[i], 1e-15 * source[i])
        for k in range(i):
            column[k] = factor[k * stride + i]
        for start in range(i - i % TILE, stride, TILE):
            combine_tile(column[:i], factor[start:], stride, row[start:])
        source[i] = max(source[i], row[i] + floor)
        scale = 1 / math.sqrt(max(source[i] - row[i], floor))
        for j in range(stride):
            row[j] = (source[j] - row[j]) * scale if j >= i else 0.0


@helper
def _check_progress(run: Run, error: Error, merits: Array, order: Array) -> None:
    """Ends the run once its samples are flat, hopeless, degenerate or no longer improving."""
    s, dim = run.scalars[0], run.mean.size
    best, median = merits[order[0]], merits[order[order.size // 2]]
    s.median, s.spread = median, median - best if median < np.inf else 0.0
    if s.generation == 1:
        s.first_spread = s.spread
    s.run_best = min(s.run_best, best)
    s.patience += 1
    if median < s.best_median:
        s.best_median, s.patience = median, 0
    whole = merits[order[-1 - order.size // 4]] - best
    hopeless = s.restarting and dim * whole < 1e-5 * (best - s.incumbent)
    s.flat = s.flat + 1 if hopeless or not whole > 4 * error_at(error, best) else 0
    widest = 0.0
    step = 1 if s.diagonal else run.factor.size // dim + 1
    for j in range(dim):
        widest = max(widest, run.covariance[j * step])
    widest = math.sqrt(widest)
    s.sigma = min(s.sigma, 1 / widest)
    stalled = s.patience > 100 + 30 * dim / order.size + 0.2 * s.generation
    s.ended = s.flat >= 3 or stalled or not s.sigma * widest > 1e-18 or not 1e-100 < widest < 1e100


@kernel
def generations(
    handle: Array, box: Box, held: Array, error: Error, flat: Error, run: Run, calibrate: bool, medians: Array
) -> int:
    """Samples within `flat` of one another are equal. Given room for `medians`, it stops when that is full, and
    returns how many generations it has noted there."""
    s, dim, count = run.scalars[0], run.mean.size, run.weights.size
    stride = (dim + TILE - 1) // TILE * TILE
    z, y, points = np.empty((count, dim)), np.zeros((count + 1, stride)), np.empty((count, dim))
    merits, order, work = np.empty(count), np.empty(count, np.int64), np.empty(2 * count + 2 + TILE + dim)
    steps, passes, noted = np.empty(dim), 0, 0
    while calibrate and is_open(handle):
        _set_steps(run, box, held, 0.0, steps)
        # Shrinks sigma until, over mirrored pairs, the slope at the mean matters as much as the curvature.
        for k in range(4):
            if k % 2 == 0:
                fill_normal(run.stream, z[0])
            _sample(run, box, steps, z[0], y[0], points[k], 1.0 - 2 * (k % 2))
        evaluate(handle, points, merits[:4])
        slope = abs(merits[0] - merits[1]) + abs(merits[2] - merits[3])
        curvature = merits[0] + merits[1] + merits[2] + merits[3] - 4 * s.incumbent
        passes = passes + 1 if curvature <= 3 * slope + 16 * error_at(error, s.incumbent) < np.inf else 0
        calibrate = s.sigma > 1e-17 and passes < 3  # one pass may be luck
        s.sigma /= 1 if passes else 2.5
    while is_open(handle) and not s.ended:
        _set_steps(run, box, held, min(LARGEST_FLOOR, s.mu_eff / dim), steps)
        for k in range(count):
            fill_normal(run.stream, z[k])
            _sample(run, box, steps, z[k], y[k], points[k], 1.0)
        evaluate(handle, points, merits)
        rank(merits, order)
        _update_covariance(run, z, y, order, _move_mean(run, steps, z, y, order), work)
        if not s.diagonal and s.generation % s.factor_period == 0:
            _factorise(run, work)
        _check_progress(run, flat, merits, order)
        if noted < medians.size:
            medians[noted] = s.median
            noted += 1
            if noted == medians.size:
                break
    return noted


@kernel
def folded_mean(box: Box, mean: Array) -> Array:
    point = np.empty(mean.size)
    for j in range(mean.size):
        point[j] = _fold(mean[j], box.lower[j], box.upper[j], box.scale[j])
    return point

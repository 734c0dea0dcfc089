"""The compiled functions of which the generated problems are made. Each has its least value, 0, at the origin."""

from typing import NamedTuple

import numba
import numpy as np

QUADRATIC, QUARTIC, ROSENBROCK, CUMULATIVE, RASTRIGIN, ACKLEY, FUNNEL, ABSOLUTE, LARGEST, WIGGLY = range(10)
EXACT, FLOAT32, SIX_DIGITS, FOUR_DECIMALS_IN, TOLERANCE, RELATIVE_NOISE, ABSOLUTE_NOISE = range(7)


class Blocks(NamedTuple):
    """The sum over the blocks k of weights[k] * shapes[k](matrices[k] @ (x - optimum)[members[k]])."""

    optimum: np.ndarray
    members: np.ndarray
    matrices: np.ndarray
    weights: np.ndarray
    shapes: np.ndarray


@numba.njit(cache=True)
def _shape(shape, z):
    total = second = 0.0
    for i in range(z.size):
        v = z[i]
        if shape == QUADRATIC:
            total += v * v
        elif shape == QUARTIC:
            total += v * v * (1 + v * v) + 0.5 * v * v * v
        elif shape == ROSENBROCK and i:
            u = z[i - 1] / 2
            total += 100 * (u * u + 2 * u - v / 2) ** 2 + u * u
        elif shape == CUMULATIVE:
            second += v
            total += second * second
        elif shape == RASTRIGIN:
            total += v * v + 10 - 10 * np.cos(2 * np.pi * v)
        elif shape == ACKLEY:
            total, second = total + 16 * v * v, second + np.cos(8 * np.pi * v)
        elif shape == FUNNEL:
            total += v * v + 0.5 - 0.5 * np.cos(20 * v)
        elif shape == ABSOLUTE:
            total += abs(v)
        elif shape == LARGEST:
            total = max(total, abs(v))
        elif shape == WIGGLY and v:
            total += v * v * np.exp(0.1 * (np.sin(10 * np.log(abs(v))) + np.sin(7.9 * np.log(abs(v)))))
    if shape == ACKLEY:
        return 20 - 20 * np.exp(-0.2 * np.sqrt(total / z.size)) + np.e - np.exp(second / z.size)
    return total


@numba.njit(cache=True, fastmath={"reassoc"})
def by_blocks(x, blocks):
    count, size = blocks.members.shape
    values, offsets, z = np.empty(count), np.empty(size), np.empty(size)
    for k in range(count):
        for j in range(size):
            offsets[j] = x[blocks.members[k, j]] - blocks.optimum[blocks.members[k, j]]
        for i in range(size):
            total = 0.0
            for j in range(size):
                total += blocks.matrices[k, i, j] * offsets[j]
            z[i] = total
        values[k] = blocks.weights[k] * _shape(blocks.shapes[k], z)
    return values


@numba.njit(cache=True)
def value(x, blocks, error, size):
    total = by_blocks(np.round(x, 4) if error == FOUR_DECIMALS_IN else x, blocks).sum()
    if error == FLOAT32:
        return float(np.float32(total))
    if error == SIX_DIGITS and total > 1e-15:
        unit = 10.0 ** (5 - np.floor(np.log10(total)))
        return np.round(total * unit) / unit
    if error == TOLERANCE:
        return total * (1 + size * np.sin(1e13 * np.sum(x * np.arange(1, x.size + 1))))
    if error == RELATIVE_NOISE:
        return total * (1 + size * np.random.standard_normal())
    return total + size * np.random.standard_normal() if error == ABSOLUTE_NOISE else total


@numba.njit(cache=True)
def seed_noise(seed):
    np.random.seed(seed)


@numba.njit(cache=True)
def constrained(x, blocks, slopes, curvature, slack, multipliers, equalities):
    """The objective is tilted so that the optimum meets the first-order conditions with these multipliers."""
    offsets = x - blocks.optimum
    linear = slopes @ offsets
    rows = linear + curvature * (np.abs(slopes) @ (offsets * offsets)) - slack
    return by_blocks(x, blocks).sum() - multipliers @ linear, rows[equalities:], rows[:equalities]

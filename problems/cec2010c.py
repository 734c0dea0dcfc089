"""Mallipeddi and Suganthan, "Problem Definitions and Evaluation Criteria for the CEC 2010 Competition on
Constrained Real-Parameter Optimization", as the organisers' C code computes them."""

import math

import numpy as np

from ccray._model.errors import InputError
from ccray._model.problem import Problem
from ccray._model.terms import Terms
from ccray._numerics import vmath
from ccray._numerics.jit import helper, kernel, lean_kernel, reduction
from ccray._numerics.types import Array
from ccray._numerics.vectors import TILE, combine_rows, dot, padded, square, total
from ccray.problems import _data
from ccray.problems._bases import griewank, rastrigin, rosenbrock, sum_of_cosines
from ccray.problems._instances import Request, Suite, benchmark, random_rotation

_HALF_WIDTHS = (5, 5.12, 1000, 50, 600, 600, 140, 140, 500, 500, 100, 1000, 500, 1000, 1000, 10, 10, 50)
_INEQUALITIES = (2, 2, 0, 0, 0, 0, 1, 1, 0, 0, 0, 1, 3, 3, 3, 2, 2, 1)
_EQUALITIES = (0, 1, 1, 4, 2, 2, 0, 0, 1, 1, 1, 1, 0, 0, 0, 2, 1, 1)
_ROTATED, _STRETCHED = (6, 8, 10, 11, 15), (8, 15)
_OPTIMUM_IS_ZERO = (3, 7, 8, 9, 10, 14, 15, 16, 17, 18)
_C06_OFFSET = 483.6106156535
_MOST_ROTATED = 2000


@reduction
def _waves(v: Array, frequency: float, phase: float) -> float:
    """The sum of v sin(frequency sqrt|v| + phase pi)."""
    result = 0.0
    for j in range(v.size):
        result += v[j] * vmath.sinpi(frequency / math.pi * math.sqrt(abs(v[j])) + phase)
    return result


@helper
def _steps(v: Array, squared: bool) -> float:
    result = 0.0
    for j in range(v.size - 1):
        result += square((v[j] * v[j] if squared else v[j]) - v[j + 1])
    return result


@helper
def _largest_and_product(v: Array) -> tuple[float, float]:
    largest, product = -np.inf, 1.0
    for value in v:
        largest, product = max(largest, value), product * value
    return largest, product


@helper
def _bump(z: Array) -> float:
    fourth, product, weighted = 0.0, 1.0, 0.0
    for j in range(z.size):
        power = square(vmath.cos(z[j]))
        fourth, product, weighted = fourth + power * power, product * power, weighted + (j + 1) * square(z[j])
    return -abs(fourth - 2 * product) / math.sqrt(weighted)


@helper
def _compute(number: int, z: Array, y: Array) -> tuple[float, float, float, float, float]:
    """The objective, each g and each h, padded with zeros. y is z, rotated where the problem rotates."""
    n = z.size
    largest, product = _largest_and_product(z)
    if number == 1:
        return _bump(z), 0.75 - product, total(z) - 7.5 * n, 0.0, 0.0
    if number == 2:
        level = rastrigin(z, 0.0) / n
        return largest, 10 - level, level - 15, rastrigin(z, -0.5) / n - 20, 0.0
    if number == 3:
        return rosenbrock(z, 0.0), _steps(z, False), 0.0, 0.0, 0.0
    if number == 4:
        return (largest, _waves(z, 1.0, 0.5) / n, _steps(z[: n // 2], False), _steps(z[n // 2 :], True), total(z))
    if number <= 6:
        return largest, -_waves(y, 1.0, 0.0) / n, -_waves(y, 0.5, 0.5) / n, 0.0, 0.0
    if number <= 8:
        g = 0.5 - math.exp(-0.1 * math.sqrt(dot(y, y) / n)) - 3 * math.exp(sum_of_cosines(y, 0.1) / n) + math.e
        return rosenbrock(z, 1.0), g, 0.0, 0.0, 0.0
    if number == 11:
        return -_waves(y, 2.0, 0.5) / n, rosenbrock(z, 1.0), 0.0, 0.0, 0.0
    sines = _waves(y, 4.0 if number == 17 else 1.0, 0.0)
    if number <= 10:
        return rosenbrock(z, 1.0), sines, 0.0, 0.0, 0.0
    if number == 12:
        return sines, total(z) - 100 * sum_of_cosines(z, 0.1) + 10 * n, _steps(z, True), 0.0, 0.0
    if number == 13:
        ripple = 0.0
        for value in z:
            ripple += vmath.sinpi(value / 50)
        return -sines / n, dot(z, z) / (100 * n) - 50, 50 / n * ripple, 75 - 50 * griewank(z), 0.0
    if number <= 15:
        cosines = _waves(y, 1.0, 0.5)
        return rosenbrock(z, 1.0), -cosines - n, cosines - n, sines - 10 * n, 0.0
    if number == 16:
        return griewank(z), dot(z, z) - 100 * sum_of_cosines(z, math.pi) + 10 * n, product, -sines, sines
    if number == 17:
        return _steps(z, False), product, total(z), sines, 0.0
    return _steps(z, False), -sines / n, sines / n, 0.0, 0.0


@lean_kernel
def _term(_: int, x: Array, number: int, count: int, shift: Array, matrix: Array, scratch: Array) -> float:
    """Leaves all the outputs at the front of scratch."""
    n, offset = x.size, _C06_OFFSET if number == 6 else 0.0
    z, y = scratch[5 : 5 + n], scratch[5 + n : 5 + 2 * n]
    for j in range(n):
        z[j] = x[j] - shift[j]
        y[j] = z[j] + offset
    if matrix.size:
        rotated = scratch[5 + 2 * n : 5 + 2 * n + (n + TILE - 1) // TILE * TILE]
        combine_rows(y, matrix, rotated)
        for j in range(n):
            y[j] = rotated[j] - offset
    scratch[0], scratch[1], scratch[2], scratch[3], scratch[4] = _compute(number, z, y)
    return 0.0


@kernel
def _outer(x: Array, _: float, number: int, count: int, shift: Array, matrix: Array, scratch: Array) -> Array:
    return scratch[:count]


def _build(request: Request) -> Problem:
    number, half_width = request.number, _HALF_WIDTHS[request.number - 1]
    dim = request.official_size(30, 10) if request.data else request.size(30, least=4)
    matrix = np.zeros((0, dim))
    if request.data:
        shift = _data.read(_data.find(request.data, f"C{number:02}_o.txt"), 30)[:dim].copy()
        if number in _ROTATED:
            matrix = _data.read(_data.find(request.data, f"C{number:02}_M_D{dim}.txt"), dim * dim).reshape(dim, dim)
    else:
        rng = request.rng()
        shift = rng.uniform(-0.1, 0.1, dim) * (1 if number in (1, 11) else half_width)
        if number in _ROTATED:
            if dim > _MOST_ROTATED:
                raise InputError(
                    f"{request.name} is densely rotated: dim may be {_MOST_ROTATED} at most, but got {dim}."
                )
            matrix = random_rotation(rng, dim) * (np.geomspace(1, 100, dim) if number in _STRETCHED else 1)
    inequalities, equalities = _INEQUALITIES[number - 1], _EQUALITIES[number - 1]
    args = (number, 1 + inequalities + equalities, shift, np.pad(matrix, [(0, 0), (0, padded(dim) - dim)]).ravel())
    return benchmark(
        request.label(bool(request.data)),
        Terms(_term, [np.arange(dim)], args, _outer, 5 + 2 * dim + padded(dim)),
        np.tile([0, 10] if number == 1 else [-half_width, half_width], (dim, 1)),
        0.0 if number in _OPTIMUM_IS_ZERO else None,
        inequalities=inequalities,
        equalities=equalities,
    )


SUITE = Suite(
    "CEC 2010 constrained, 10 or 30 variables; official with data",
    _build,
    18,
    budget=lambda dim: 20_000 * dim,
    milestones=(0.1, 0.5, 1.0),
    reads_data=True,
)

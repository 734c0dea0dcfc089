"""Liang, Qu, Suganthan and Chen, "Problem Definitions and Evaluation Criteria for the CEC 2015 Competition
on Learning-based Real-Parameter Single Objective Optimization", as the organisers' C code computes them."""

import math
from typing import NamedTuple

import numpy as np

from ccray._model.errors import InputError
from ccray._model.problem import Problem
from ccray._model.terms import Terms
from ccray._numerics import vmath
from ccray._numerics.jit import helper, lean_kernel, reduction
from ccray._numerics.types import Array
from ccray._numerics.vectors import combine_rows, dot, padded, square, total
from ccray.problems import _data
from ccray.problems._bases import ackley, griewank, rastrigin, rosenbrock, sum_of_cosines
from ccray.problems._instances import Request, Suite, benchmark, random_rotation

ELL, CIG, ACK, RAS, GRI, ROS, WEI, SCH, KAT, CAT, HGB, GRO, SCA = range(13)
_INPUT_SCALES = (1.0, 1.0, 1.0, 0.0512, 6.0, 0.02048, 0.005, 10.0, 0.05, 0.05, 0.05, 0.05, 1.0)
# A hybrid is its base functions, each with its tenths of the variables.
H1 = ((SCH, 3), (RAS, 3), (ELL, 4))
H2 = ((GRI, 2), (WEI, 2), (ROS, 3), (SCA, 3))
H3 = ((SCA, 1), (HGB, 2), (ROS, 2), (SCH, 2), (ELL, 3))
_Hybrid = tuple[tuple[int, int], ...]
# Components, their factors lambda, and their widths sigma.
_FUNCTIONS: tuple[tuple[tuple[int | _Hybrid, ...], tuple[float, ...], tuple[float, ...]], ...] = (
    *(((single,), (1,), (1,)) for single in (ELL, CIG, ACK, RAS, SCH, H1, H2, H3)),
    ((SCH, RAS, HGB), (1, 1, 1), (20, 20, 20)),
    ((H1, H2, H3), (1, 1, 1), (10, 30, 50)),
    ((HGB, RAS, SCH, WEI, ELL), (10, 10, 2.5, 25, 1e-6), (10, 10, 10, 20, 20)),
    ((SCH, RAS, ELL, SCA, CAT), (2.5, 10, 1e-6, 10, 10), (10, 20, 20, 30, 30)),
    ((H3, RAS, H1, SCH, SCA), (1, 10, 1, 2.5, 10), (10, 10, 10, 20, 20)),
    ((CAT, GRO, SCH, SCA, ELL, CIG, RAS), (10, 2.5, 2.5, 10, 1e-6, 1e-6, 10), (10, 20, 30, 40, 50, 50, 50)),
    (
        (RAS, WEI, CAT, SCH, ROS, HGB, KAT, SCA, GRO, ACK),
        (0.1, 0.25, 0.1, 0.025, 1e-3, 0.1, 1e-5, 10, 0.025, 1e-3),
        (10, 10, 20, 20, 30, 30, 40, 40, 50, 50),
    ),
)
_LARGEST = 1000


@reduction
def _elliptic(v: Array) -> float:
    result, rate = 0.0, math.log(1e6) / max(v.size - 1, 1)
    for j in range(v.size):
        result += vmath.exp(rate * j) * v[j] * v[j]
    return result


@reduction
def _weierstrass(v: Array) -> float:
    """With an odd multiplier, cos(2 pi 3^k (a + 1/2)) + 1 = 2 sin(pi 3^k a)^2."""
    result, height, frequency = 0.0, 2.0, 1.0
    for _ in range(21):
        for j in range(v.size):
            result += height * square(vmath.sinpi(frequency * v[j]))
        height, frequency = height / 2, frequency * 3
    return result


@reduction
def _schwefel(v: Array) -> float:
    result = 0.0
    for j in range(v.size):
        a = v[j] + 420.9687462275036
        beyond = abs(a) > 500
        r = 500 - (abs(a) - 500 * np.floor(abs(a) / 500)) if beyond else abs(a)
        fence = square(abs(a) - 500) / (10_000 * v.size) if beyond else 0.0
        result += 418.9828872724338 - math.copysign(r, a) * vmath.sin(math.sqrt(r)) + fence
    return result


@reduction
def _katsuura(v: Array) -> float:
    logarithm = 0.0
    for j in range(v.size):
        roughness = 0.0
        for k in range(1, 33):
            scaled = (1 << k) * v[j]
            roughness += abs(scaled - np.floor(scaled + 0.5)) / (1 << k)
        logarithm += vmath.log(1 + (j + 1) * roughness)
    return 10 / square(v.size) * math.expm1(10 / v.size**1.2 * logarithm)


@reduction
def _ring(v: Array, base: int) -> float:
    """A function of each entry and the next, which the caller has wrapped round to the end of v."""
    result, following = 0.0, v[1:]
    for j in range(following.size if base == GRO else 0):
        a = 100 * square(square(v[j] + 1) - (following[j] + 1)) + square(v[j])
        result += a * a / 4000 - vmath.cos(a) + 1
    for j in range(following.size if base == SCA else 0):
        a = square(v[j]) + square(following[j])
        result += 0.5 + (square(vmath.sin(math.sqrt(a))) - 0.5) / square(1 + 0.001 * a)
    return result


@helper
def _base(base: int, given: Array, work: Array) -> float:
    n = given.size
    v = work[:n]
    for j in range(n):
        v[j] = _INPUT_SCALES[base] * given[j] - (base == CAT or base == HGB)
    work[n] = v[0]
    if base == ELL:
        return _elliptic(v)
    if base == CIG:
        return square(v[0]) + 1e6 * dot(v[1:], v[1:])
    if base == ACK:
        return ackley(dot(v, v) / n, sum_of_cosines(v, 2 * math.pi) / n)
    if base == RAS:
        return rastrigin(v, 0.0)
    if base == GRI:
        return griewank(v)
    if base == ROS:
        return rosenbrock(v, 1.0)
    if base == WEI:
        return _weierstrass(v)
    if base == SCH:
        return _schwefel(v)
    if base == KAT:
        return _katsuura(v)
    if base == GRO or base == SCA:
        return _ring(work[: n + 1], base)
    q, s = dot(v, v), total(v)
    cusp = math.sqrt(math.sqrt(abs(q - n))) if base == CAT else math.sqrt(abs(q * q - s * s))
    return cusp + (q / 2 + s) / n + 0.5


@lean_kernel
def _term(
    _: int, x: Array, shifts: Array, matrices: Array, segments: Array, mixing: Array, least: float, scratch: Array
) -> float:
    """`segments` has rows (component, base, start, stop); `mixing` has rows (lambda, sigma, bias)."""
    n, width = x.size, matrices.shape[1] // x.size
    z, y, work = scratch[:n], scratch[n : n + width], scratch[n + width :]
    weighted = weights = plain = 0.0
    for k in range(len(shifts)):
        for j in range(n):
            z[j] = x[j] - shifts[k, j]
        combine_rows(z, matrices[k], y)
        value = 0.0
        for i in range(len(segments)):
            if segments[i, 0] == k:
                value += _base(segments[i, 1], y[segments[i, 2] : segments[i, 3]], work)
        value, distance = mixing[k, 0] * value + mixing[k, 2], dot(z, z)
        weight = math.exp(-distance / (2 * n * square(mixing[k, 1]))) / math.sqrt(distance) if distance else 1e99
        weighted, weights, plain = weighted + weight * value, weights + weight, plain + value
    return least + (weighted / weights if weights and len(shifts) > 1 else plain / len(shifts))


class _Instance(NamedTuple):
    shifts: Array
    matrices: Array
    orders: Array
    biases: Array


def _read(request: Request, dim: int, count: int, shuffled: bool) -> _Instance:
    assert request.data
    number, stored = request.number, 1 if count == 1 else 10
    shifts = _data.read(_data.find(request.data, f"shift_data_{number}.txt"), 100 * stored).reshape(stored, 100)
    matrices = _data.read(_data.find(request.data, f"M_{number}_D{dim}.txt"), stored * dim * dim)
    orders = np.tile(np.arange(dim), (count, 1))
    if shuffled:
        path = _data.find(request.data, f"shuffle_data_{number}_D{dim}.txt")
        rows = _data.read(path, stored * dim).reshape(stored, dim)[:count]
        orders = np.array([_data.permutation(path, row) for row in rows])
    biases = np.zeros(1) if count == 1 else _data.read(_data.find(request.data, f"bias_{number}.txt"), 10)
    return _Instance(shifts[:count, :dim].copy(), matrices.reshape(stored, dim, dim)[:count], orders, biases[:count])


def _draw(request: Request, dim: int, count: int) -> _Instance:
    """Each matrix is block diagonal after a permutation, with a condition number of up to 2."""
    rng, matrices, orders = request.rng(), np.zeros((count, dim, dim)), np.zeros((count, dim), np.int64)
    for matrix, order in zip(matrices, orders, strict=True):
        order[:] = rng.permutation(dim)
        for block in np.array_split(order, math.isqrt(dim)):
            matrix[np.ix_(block, block)] = random_rotation(rng, block.size) * rng.uniform(1, 2, block.size)
    return _Instance(rng.uniform(-80, 80, (count, dim)), matrices, orders, 100.0 * rng.permutation(count))


def _build(request: Request) -> Problem:
    components, factors, widths = _FUNCTIONS[request.number - 1]
    count, shuffled = len(components), any(isinstance(component, tuple) for component in components)
    dim = request.official_size(30, 10, 50, 100) if request.data else request.size(30, least=10 if shuffled else 2)
    if dim > _LARGEST:
        raise InputError(f"{request.name} has dense matrices: dim may be {_LARGEST} at most, but got {dim}.")
    instance = _read(request, dim, count, shuffled) if request.data else _draw(request, dim, count)
    segments, matrices = [], np.zeros((count, dim, padded(dim)))
    for k, component in enumerate(components):
        matrix = np.eye(dim) if (request.number, k) == (9, 0) else instance.matrices[k]
        matrices[k, :, :dim] = (matrix[instance.orders[k]] if isinstance(component, tuple) else matrix).T
        parts = component if isinstance(component, tuple) else ((component, 10),)
        ends = np.cumsum([0, *(tenths for _, tenths in parts)]) * dim // 10
        segments += [[k, base, ends[i], ends[i + 1]] for i, (base, _) in enumerate(parts)]
    least, mixing = 100.0 * request.number, np.column_stack([factors, widths, instance.biases])
    args = instance.shifts, matrices.reshape(count, -1), np.array(segments, np.int64), mixing, least
    terms = Terms(_term, [np.arange(dim)], args, scratch=2 * dim + padded(dim) + 1)
    return benchmark(request.label(bool(request.data)), terms, np.tile([-100, 100], (dim, 1)), least)


SUITE = Suite(
    "CEC 2015 learning-based, 10 to 100 variables; official with data",
    _build,
    15,
    budget=lambda dim: 10_000 * dim,
    milestones=(0.0001, 0.001, 0.01, 0.02, 0.03, 0.04, 0.05, *(k / 10 for k in range(1, 11))),
    reads_data=True,
)

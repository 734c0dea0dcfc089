"""Base functions that several suites use. Each takes a vector, and some an offset to add to its entries."""

import math

from ccray._numerics import vmath
from ccray._numerics.jit import helper, inline, reduction
from ccray._numerics.types import Array
from ccray._numerics.vectors import square


@reduction
def rosenbrock(v: Array, offset: float) -> float:
    result, following = 0.0, v[1:]
    for j in range(following.size):
        u = v[j] + offset
        result += 100 * square(u * u - (following[j] + offset)) + square(u - 1)
    return result


@reduction
def rastrigin(v: Array, offset: float) -> float:
    """10 - 10 cos(2 pi u) is written as 20 sin(pi u)^2, which does not cancel near the optimum."""
    result = 0.0
    for j in range(v.size):
        result += square(v[j] + offset) + 20 * square(vmath.sinpi(v[j] + offset))
    return result


@reduction
def sum_of_cosines(v: Array, frequency: float) -> float:
    result = 0.0
    for j in range(v.size):
        result += vmath.cos(frequency * v[j])
    return result


@inline
def ackley(mean_square: float, mean_cosine: float) -> float:
    return -20 * math.exp(-0.2 * math.sqrt(mean_square)) - math.exp(mean_cosine) + 20 + math.e


@helper
def griewank(v: Array) -> float:
    squares, product = 0.0, 1.0
    for j in range(v.size):
        squares, product = squares + v[j] * v[j], product * vmath.cos(v[j] / math.sqrt(j + 1))
    return squares / 4000 - product + 1

"""`exp`, `log` and `sin` as branch-free polynomials, accurate to about 1e-15.

Numba calls the scalar C library for these, which keeps a loop from vectorising. These inline instead.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ccray._numerics.jit import inline

_LN2_HIGH = 0.6931471803691238  # its low bits are zero, so a multiple of it is exact
_LN2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding it rounds to an integer, left in the low bits
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_EXP = tuple(1 / math.factorial(k) for k in range(12, -1, -1))
_SHORT_EXP = _EXP[-10:]
_ATANH = tuple(2 / (2 * k + 1) for k in range(9, -1, -1))
_SINPI = tuple((-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(9, -1, -1))


def _reinterpret(source: Any, target: Any) -> Any:
    @intrinsic
    def cast(_: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.bitcast(values[0], context.get_value_type(target))

        return target(source), generate

    return cast


bits_of = _reinterpret(types.float64, types.int64)
_real = _reinterpret(types.int64, types.float64)


@intrinsic
def _horner(_: Any, coefficients: Any, x: Any) -> Any:
    """Highest power first. Even and odd powers run as two chains, which halves the latency."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        terms = [builder.extract_value(values[0], i) for i in range(len(coefficients))][::-1]
        square = builder.fmul(values[1], values[1])

        def chain(part: list[Any], at: Any) -> Any:
            total = part[-1]
            for term in part[-2::-1]:
                product = builder.fmul(total, at, flags=["contract"])
                total = builder.fadd(product, term, flags=["contract"])
            return total

        return chain([chain(terms[0::2], square), chain(terms[1::2], square)], values[1])

    return types.float64(coefficients, types.float64), generate


@inline
def exp(x: float) -> float:
    """Saturates outside [-708, 709]."""
    x = -708.0 if x < -708.0 else x
    x = 709.0 if x > 709.0 else x
    shifted = x * (1 / math.log(2)) + _ROUNDER
    k = shifted - _ROUNDER
    return _horner(_EXP, x - k * _LN2_HIGH - k * _LN2_LOW) * _real((bits_of(shifted) + 1023) << 52)


@inline
def exp_near_zero(x: float) -> float:
    """For |x| < 0.1."""
    return _horner(_SHORT_EXP, x)


@inline
def log(x: float) -> float:
    """For positive normal numbers; zero gives about -709."""
    k = (bits_of(x) - _SQRT_HALF_BITS) >> 52
    mantissa = _real(bits_of(x) - (k << 52))
    power = _real(k + bits_of(_ROUNDER)) - _ROUNDER
    s = (mantissa - 1) / (mantissa + 1)
    return power * _LN2_HIGH + (s * _horner(_ATANH, s * s) + power * _LN2_LOW)


@inline
def sinpi(x: float) -> float:
    """sin(pi x) for |x| < 2**51."""
    shifted = x + _ROUNDER
    r = x - (shifted - _ROUNDER)
    return _real(bits_of(r * _horner(_SINPI, r * r)) ^ (bits_of(shifted) << 63))


@inline
def sin(x: float) -> float:
    return sinpi(x * (1 / math.pi))


@inline
def cos(x: float) -> float:
    return sinpi(x * (1 / math.pi) + 0.5)

"""Case study 1 of IEA Wind Task 37: turbines inside a circle, for the most energy in a year.

The variables are all the x, then all the y, in metres. The objective is minus the energy, in MWh.
"""

import math

import numpy as np

from ccray._model.errors import InputError
from ccray._model.problem import Problem
from ccray._model.terms import Terms
from ccray._numerics import vmath
from ccray._numerics.jit import kernel, lean_kernel
from ccray._numerics.types import Array
from ccray._numerics.vectors import fill, square
from ccray.problems._instances import Request, Suite, benchmark

RADII = {16: 1300.0, 36: 2000.0, 64: 3000.0}
_CHANCES = np.array([25, 24, 29, 36, 63, 65, 100, 122, 63, 38, 39, 83, 213, 46, 32, 22]) / 1000
_AXES = _CHANCES.size // 2  # opposite winds have the same wakes, with the roles of two turbines exchanged
_SINES, _COSINES = np.sin(np.arange(_AXES) * np.pi / _AXES), np.cos(np.arange(_AXES) * np.pi / _AXES)
_DIAMETER, _WAKE_GROWTH = 130.0, 0.0324555
_WIND, _CUT_IN, _RATED_MWH = 9.8, 4.0, 3.35 * 8760
_SPACING = 2 * _DIAMETER
_NEGLIGIBLE = 60.0  # the exponent past which a wake's square is lost in rounding


@lean_kernel
def _energy(k: int, x: Array, deficits: Array) -> float:
    """From the two winds along axis k."""
    count = x.size // 2
    fill(deficits, 0.0)
    for i in range(count):
        for j in range(i):
            dx, dy = x[i] - x[j], x[count + i] - x[count + j]
            down, across = -dx * _SINES[k] - dy * _COSINES[k], dx * _COSINES[k] - dy * _SINES[k]
            width = square(_WAKE_GROWTH * abs(down) + _DIAMETER / math.sqrt(8))
            if down != 0 and square(across) < _NEGLIGIBLE * width:
                depth = 1 - math.sqrt(1 - square(_DIAMETER) / (9 * width))
                wake = square(depth) * vmath.exp(-square(across) / width)
                deficits[i if down > 0 else j] += wake
                deficits[count + (j if down > 0 else i)] += wake
    energy = 0.0
    for i in range(2 * count):
        speed = _WIND * (1 - math.sqrt(deficits[i]))
        share = max(0.0, (speed - _CUT_IN) / (_WIND - _CUT_IN))
        energy += _CHANCES[k + _AXES * (i // count)] * share * square(share)
    return -_RATED_MWH * energy


@kernel
def _room(x: Array, radius: float) -> Array:
    """In metres: how far each turbine is inside the circle, then how much each pair has to spare."""
    count = row = x.size // 2
    values = np.empty(count * (count + 1) // 2)
    for i in range(count):
        values[i] = radius - math.sqrt(square(x[i]) + square(x[count + i]))
        for j in range(i):
            values[row] = math.sqrt(square(x[i] - x[j]) + square(x[count + i] - x[count + j])) - _SPACING
            row += 1
    return values


def _build(request: Request) -> Problem:
    dim = request.size(32, least=32)
    if dim % 2 or dim // 2 not in RADII:
        raise InputError(f"windfarm has 16, 36 or 64 turbines, so dim must be 32, 72 or 128, but got {dim}.")
    radius, terms = RADII[dim // 2], Terms(_energy, [np.arange(dim)] * _AXES, scratch=dim)
    room = {"type": "ineq", "fun": _room, "args": (radius,)}
    return benchmark("windfarm", terms, np.tile([-radius, radius], (dim, 1)), None, [np.arange(dim)], constraints=room)


SUITE = Suite("16 wind turbines in a circle: 32 variables, 136 constraints, very many valleys", _build)

"""The journal bearing: the pressure v >= 0 in a lubricating film, on a square grid of interior points.

It minimises the integral of w |grad v|^2 / 2 - e sin(s) v over (0, 2 pi) x (0, 20), with w = (1 + e cos s)^3.
Variable `i * side + j` is the pressure at the i-th angle s and the j-th position along the axis.
"""

import math

import numpy as np

from ccray._model.errors import InputError
from ccray._model.problem import Problem
from ccray._model.terms import Terms
from ccray._numerics.jit import lean_kernel
from ccray._numerics.types import Array
from ccray._numerics.vectors import square
from ccray.problems._instances import Request, Suite, benchmark

_ECCENTRICITY, _WIDTH = 0.1, 20.0
_OPTIMA = {50: -0.180491}  # by side; a test computes it again from the exact gradient


@lean_kernel
def _strip(i: int, x: Array, coefficients: Array) -> float:
    """The grid's row i, and its link to the row before. Both edges are rows of zeros."""
    side = len(coefficients) - 1
    across = along = load = previous = 0.0
    for j in range(side):
        here = x[i * side + j] if i < side else 0.0
        across += square(here - (x[(i - 1) * side + j] if i else 0.0))
        along, load, previous = along + square(here - previous), load + here, here
    return coefficients[i, 0] * across + coefficients[i, 1] * (along + square(previous)) - coefficients[i, 2] * load


def _build(request: Request) -> Problem:
    dim = request.size(2500, least=4)
    side = math.isqrt(dim)
    if side * side != dim:
        raise InputError(f"bearing is on a square grid, so dim must be a square such as {side * side}, not {dim}.")
    ds, dy = 2 * math.pi / (side + 1), _WIDTH / (side + 1)
    angles = ds * np.arange(side + 2)
    w = (1 + _ECCENTRICITY * np.cos(angles)) ** 3
    parts = (w[:-1] + w[1:]) / (4 * ds**2), w[1:] / (2 * dy**2), _ECCENTRICITY * np.sin(angles[1:])
    variables = [np.arange(max(i - 1, 0) * side, min(i + 1, side) * side) for i in range(side + 1)]
    grid = np.arange(dim).reshape(side, side)
    pairs = [pair for g in (grid, grid.T) for pair in np.column_stack([g[:-1].ravel(), g[1:].ravel()])]
    terms = Terms(_strip, variables, (ds * dy * np.column_stack(parts),))
    return benchmark("bearing", terms, np.tile([0, 1], (dim, 1)), _OPTIMA.get(side), pairs)


SUITE = Suite("A journal bearing on a 50 x 50 grid: 2500 variables, many on their bounds", _build)

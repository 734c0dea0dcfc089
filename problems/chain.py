"""The hanging chain of the COPS collection: length 4, from (0, 1) to (1, 3). Variables are interior heights."""

import math

import numpy as np

from ccray._model.problem import Problem
from ccray._model.terms import Terms
from ccray._numerics.jit import lean_kernel
from ccray._numerics.types import Array
from ccray._numerics.vectors import square, total
from ccray.problems._instances import Request, Suite, benchmark

_LEFT, _RIGHT, _LENGTH = 1.0, 3.0, 4.0
_CONTINUOUS_OPTIMUM = 5.0684801  # the polyline approaches it from above
_SEGMENTS = 16  # per term


@lean_kernel
def _energy(k: int, x: Array, lengths: Array) -> float:
    energy = length = 0.0
    for i in range(k * _SEGMENTS, min((k + 1) * _SEGMENTS, x.size + 1)):
        left, right = x[i - 1] if i else _LEFT, x[i] if i < x.size else _RIGHT
        segment = math.sqrt(square(right - left) + 1 / square(x.size + 1))
        energy, length = energy + segment * (left + right) / 2, length + segment
    lengths[k] = length
    return energy


@lean_kernel
def _outputs(x: Array, energy: float, lengths: Array) -> tuple[float, float]:
    return energy, total(lengths) - _LENGTH


def _build(request: Request) -> Problem:
    dim = request.size(1000, least=2)
    variables = [np.arange(max(start - 1, 0), min(start + _SEGMENTS, dim)) for start in range(0, dim + 1, _SEGMENTS)]
    terms = Terms(_energy, variables, outer=_outputs, scratch=len(variables))
    pairs = list(np.column_stack([np.arange(dim - 1), np.arange(1, dim)]))
    return benchmark("chain", terms, np.tile([-2, 4], (dim, 1)), _CONTINUOUS_OPTIMUM, pairs, equalities=1)


SUITE = Suite("A hanging chain: 1000 variables, one equality, badly conditioned", _build)

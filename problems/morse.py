"""A cluster of atoms under the Morse potential, at least energy. Each has three coordinates."""

import math

import numpy as np

from ccray._model.errors import InputError
from ccray._model.problem import Problem
from ccray._model.terms import Terms
from ccray._numerics import vmath
from ccray._numerics.jit import lean_kernel
from ccray._numerics.types import Array
from ccray._numerics.vectors import square, total
from ccray.problems._instances import Request, Suite, benchmark

BEST_KNOWN = {55: -250.286609, 80: -378.333471}  # second-hand, from the Cambridge Cluster Database; not proven
_STIFFNESS = 6.0
_MOST_ATOMS = 1000


@lean_kernel
def _energy(k: int, x: Array, pairs: Array) -> float:
    count = 0
    for i in range(0, x.size, 3):
        for j in range(0, i, 3):
            pairs[count] = square(x[i] - x[j]) + square(x[i + 1] - x[j + 1]) + square(x[i + 2] - x[j + 2])
            count += 1
    for p in range(pairs.size):
        e = vmath.exp(_STIFFNESS * (1 - math.sqrt(pairs[p])))
        pairs[p] = e * (e - 2)
    return total(pairs)


def _build(request: Request) -> Problem:
    dim = request.size(165, least=6)
    if dim % 3 or dim > 3 * _MOST_ATOMS:
        raise InputError(f"morse needs dim to be 3 times a number of atoms up to {_MOST_ATOMS}, but got {dim}.")
    terms = Terms(_energy, [np.arange(dim)], scratch=math.comb(dim // 3, 2))
    return benchmark("morse", terms, np.tile([-2.5, 2.5], (dim, 1)), None, [np.arange(dim)])


SUITE = Suite("55 atoms under the Morse potential: 165 variables, very many valleys", _build)

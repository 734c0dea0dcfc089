"""Thomson's problem: unit charges on a sphere, at least energy. Each has three coordinates, normalised here."""

import math

import numpy as np

from ccray._model.errors import InputError
from ccray._model.problem import Problem
from ccray._model.terms import Terms
from ccray._numerics.jit import lean_kernel, reduction
from ccray._numerics.types import Array
from ccray._numerics.vectors import square
from ccray.problems._instances import Request, Suite, benchmark

BEST_KNOWN = {100: 4448.36, 470: 104822.886324}  # second-hand figures, not proven optimal
_BLOCK = 32  # charges; a term is all pairs between two blocks
_MOST_CHARGES = 5000


@reduction
def _potential(x: float, y: float, z: float, xs: Array, ys: Array, zs: Array) -> float:
    result = 0.0
    for j in range(xs.size):
        result += 1 / math.sqrt(square(xs[j] - x) + square(ys[j] - y) + square(zs[j] - z))
    return result


@lean_kernel
def _energy(k: int, x: Array, pairs: Array, scratch: Array) -> float:
    xs, ys, zs = scratch[: 2 * _BLOCK], scratch[2 * _BLOCK : 4 * _BLOCK], scratch[4 * _BLOCK :]
    for side in range(2):
        block = x[3 * pairs[k, side] :][: 3 * _BLOCK]
        for i in range(block.size // 3):
            a, b, c = block[3 * i], block[3 * i + 1], block[3 * i + 2]
            scale, slot = 1 / math.sqrt(a * a + b * b + c * c), side * _BLOCK + i
            xs[slot], ys[slot], zs[slot] = a * scale, b * scale, c * scale
    energy = 0.0
    for i in range(min(_BLOCK, x.size // 3 - pairs[k, 0])):
        stop = _BLOCK + (i if pairs[k, 0] == pairs[k, 1] else _BLOCK)
        energy += _potential(xs[i], ys[i], zs[i], xs[_BLOCK:stop], ys[_BLOCK:stop], zs[_BLOCK:stop])
    return energy


def _build(request: Request) -> Problem:
    dim = request.size(1410, least=6)
    if dim % 3 or dim > 3 * _MOST_CHARGES:
        raise InputError(f"thomson needs dim to be 3 times a number of charges up to {_MOST_CHARGES}, but got {dim}.")
    pairs = np.array(
        [(first, second) for first in range(0, dim // 3, _BLOCK) for second in range(0, first + 1, _BLOCK)]
    )
    variables = [
        np.unique([*(j for start in pair for j in range(3 * start, min(3 * (start + _BLOCK), dim)))]) for pair in pairs
    ]
    terms = Terms(_energy, variables, (pairs,), scratch=6 * _BLOCK)
    return benchmark("thomson", terms, np.tile([-1, 1], (dim, 1)), None, [np.arange(dim)])


SUITE = Suite("470 charges on a sphere: 1410 variables, all interacting", _build)

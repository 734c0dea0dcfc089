"""Sums of shifted, permuted and rotated base functions: what both large-scale CEC suites are made of.

A function is a list of `Part`s, and becomes a `Problem.from_terms`. A rotated part is one term. An unrotated
one is cut into blocks, so that a move recomputes one block. Ackley's and Schwefel's functions are not sums
of their blocks: those leave partial sums in scratch, which `_outer` puts together.
"""

import math
from typing import NamedTuple

import numpy as np

from ccray._model.problem import Problem
from ccray._model.terms import Terms
from ccray._numerics import vmath
from ccray._numerics.jit import helper, inline, lean_kernel
from ccray._numerics.types import Array
from ccray._numerics.vectors import TILE, combine_rows, dot, padded, square, total
from ccray.problems._bases import ackley, rosenbrock
from ccray.problems._instances import benchmark

SPHERE, ELLIPTIC, RASTRIGIN, ACKLEY, SCHWEFEL, ROSENBROCK = range(6)
_BASE, _START, _SIZE, _MATRIX, _OSZ, _ASY, _DEFERRED = range(7)  # columns of the table of terms
_SHIFT, _TILT, _SCALE = range(3)  # rows of the table of slots
_PARTIALS = 3  # numbers per term, at the end of scratch


class Part(NamedTuple):
    base: int
    variables: Array
    shift: Array
    weight: float = 1.0
    rotation: Array | None = None  # applied as `z @ rotation`
    irregular: bool = False  # with CEC 2013's transformations


def build(name: str, parts: list[Part], dim: int, half_width: float, optimum: float | None) -> Problem:
    table: list[list[int]] = []
    weights, variables, slots, deferred = [], [], [], []
    matrices, offsets, start = [np.zeros(0)], dict[int, int](), 0
    for part in parts:
        size = part.variables.size
        if part.rotation is not None and id(part.rotation) not in offsets:
            offsets[id(part.rotation)] = sum(map(len, matrices))
            matrices.append(np.pad(part.rotation, [(0, 0), (0, padded(size) - size)]).ravel())
        pieces = [slice(0, size)] if part.rotation is not None else _blocks(size, part.base == ROSENBROCK)
        defer = len(pieces) > 1 and part.base in (ACKLEY, SCHWEFEL)
        if defer:
            deferred.append([len(table), len(pieces)])
        osz = part.irregular and part.base not in (SPHERE, ROSENBROCK)
        numbers = _slot_numbers(part)
        for piece in pieces:
            count = part.variables[piece].size
            asy = osz and part.base != ELLIPTIC
            table.append([part.base, start, count, offsets.get(id(part.rotation), -1), osz, asy, defer])
            weights.append(part.weight)
            variables.append(part.variables[piece])
            slots.append(np.pad(numbers[:, piece], [(0, 0), (0, padded(count) - count)]))
            start += padded(count)
    order = np.concatenate([np.pad(indices, (0, padded(indices.size) - indices.size)) for indices in variables])
    args = (
        np.array(table, np.int64),
        np.array(weights, float),
        order.astype(np.uint64),
        np.ascontiguousarray(np.concatenate(slots, axis=1)),
        np.concatenate(matrices),
        np.array(deferred, np.int64).reshape(-1, 2),
    )
    scratch = _PARTIALS * len(table) + 4 * padded(max(map(len, variables)))
    groups = [np.sort(part.variables) for part in parts if _interacts(part)]
    terms = Terms(_term, variables, args, _outer if deferred else None, scratch)
    return benchmark(name, terms, np.tile([-half_width, half_width], (dim, 1)), optimum, groups)


def _interacts(part: Part) -> bool:
    return part.variables.size > 1 and (part.rotation is not None or part.base in (SCHWEFEL, ROSENBROCK))


def _blocks(size: int, overlap: bool) -> list[slice]:
    return [slice(start, start + TILE) for start in range(0, max(size - overlap, 1), TILE - overlap)]


def _slot_numbers(part: Part) -> Array:
    position = np.linspace(0, 1, part.variables.size)
    if part.base == ELLIPTIC:
        scale = 1e3**position
    elif part.irregular and part.base in (RASTRIGIN, ACKLEY):
        scale = 10 ** (position / 2)
    else:
        scale = np.ones_like(position)
    return np.array([part.shift, 0.2 * position, scale])


@helper
def _oscillate(v: Array, logs: Array, ripples: Array) -> None:
    """T_osz, as v * exp(ripple), which is exact at zero. It leaves log|v| of the result in `logs`.

    Three short loops overlap in the processor far better than one long one.
    """
    for j in range(v.size):
        logs[j] = vmath.log(abs(v[j]))
    for j in range(v.size):
        first, second = (10 / math.pi, 7.9 / math.pi) if v[j] > 0 else (5.5 / math.pi, 3.1 / math.pi)
        ripples[j] = 0.049 * (vmath.sinpi(first * logs[j]) + vmath.sinpi(second * logs[j]))
    for j in range(v.size):
        v[j] *= vmath.exp_near_zero(ripples[j])
        logs[j] += ripples[j]


@helper
def _skew(v: Array, logs: Array, tilt: Array) -> None:
    """T_asy."""
    for j in range(v.size):
        logs[j] *= tilt[j] * math.sqrt(v[j] if v[j] > 0 else 0.0)
    for j in range(v.size):
        v[j] *= vmath.exp(logs[j])


@helper
def _ripple(v: Array, rastrigin: bool) -> None:
    """Each entry's Rastrigin term, rounded as in the organisers' code; or else (1 - cos(2 pi v)) / 2."""
    for j in range(v.size):
        power = square(vmath.sinpi(v[j]))
        v[j] = v[j] * v[j] - 10 * (1 - 2 * power) + 10 if rastrigin else power


@inline
def _ackley(squares: float, sines: float, size: int) -> float:
    return ackley(squares / size, 1 - 2 * sines / size)


@lean_kernel
def _term(
    k: int,
    x: Array,
    table: Array,
    weights: Array,
    order: Array,
    slots: Array,
    matrices: Array,
    _: Array,
    scratch: Array,
) -> float:
    row = table[k]
    base, start, size = row[_BASE], row[_START], row[_SIZE]
    width = (size + TILE - 1) // TILE * TILE
    partial = scratch[scratch.size - _PARTIALS * (k + 1) :]
    v, indices, shift = scratch[:width], order[start:], slots[_SHIFT][start:]
    for j in range(size):
        v[j] = x[indices[j]] - shift[j]
    if row[_MATRIX] >= 0:
        combine_rows(v[:size], matrices[row[_MATRIX] :], scratch[width : 2 * width])
        v = scratch[width : 2 * width]
    else:
        for j in range(size, width):
            v[j] = 0.0
    if base == ROSENBROCK:
        return weights[k] * rosenbrock(v[:size], 0.0)
    if row[_OSZ]:
        _oscillate(v, scratch[2 * width :], scratch[3 * width :])
    if row[_ASY]:
        _skew(v, scratch[2 * width :], slots[_TILT][start:])
    if base == SCHWEFEL:
        running = 0.0
        for j in range(size):
            running = v[j] = running + v[j]
        partial[0], partial[1], partial[2] = dot(v, v), total(v), running
        return 0.0 if row[_DEFERRED] else weights[k] * partial[0]
    scale = slots[_SCALE][start:]
    for j in range(width):
        v[j] *= scale[j]
    squares = dot(v, v)
    if base == SPHERE or base == ELLIPTIC:
        return weights[k] * squares
    _ripple(v, base == RASTRIGIN)
    partial[0], partial[1] = squares, total(v)
    if base == RASTRIGIN:
        return weights[k] * partial[1]
    return 0.0 if row[_DEFERRED] else weights[k] * _ackley(squares, partial[1], size)


@lean_kernel
def _outer(
    x: Array,
    result: float,
    table: Array,
    weights: Array,
    _o: Array,
    _s: Array,
    _m: Array,
    deferred: Array,
    scratch: Array,
) -> float:
    for part in range(len(deferred)):
        first, squares, carried, size = deferred[part, 0], 0.0, 0.0, 0
        for k in range(first, first + deferred[part, 1]):
            partial = scratch[scratch.size - _PARTIALS * (k + 1) :]
            own, sums, count = partial[0], partial[1], table[k, _SIZE]
            if table[k, _BASE] == ACKLEY:
                squares, carried, size = squares + own, carried + sums, size + count
            else:  # every prefix sum of this block is raised by the sum of the blocks before it
                squares += max(own + carried * (2 * sums + count * carried), 0.0)
                carried += partial[2]
        result += weights[first] * (_ackley(squares, carried, size) if size else squares)
    return result

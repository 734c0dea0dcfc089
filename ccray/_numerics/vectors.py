"""Small dense operations for kernels. Plain loops compile far faster than NumPy expressions."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ccray._numerics.jit import inline, reduction
from ccray._numerics.types import Array

TILE = 32  # columns that `combine_rows` handles at once: four registers of eight


def padded(size: int) -> int:
    return -(-size // TILE) * TILE


def aligned_copy(array: Array) -> Array:
    """A copy that starts on a cache line. Wide loads that straddle two lines take twice as long."""
    room = np.empty(array.nbytes + 64, np.uint8)
    result = np.ndarray(array.shape, array.dtype, room, -room.__array_interface__["data"][0] % 64)
    result[...] = array
    return result


@intrinsic
def square(_: Any, value: Any) -> Any:
    """Kernels never raise to a whole power. Numba compiles that once in a process, with the fast-math flags of
    whichever function asks first, so their last bits would depend on the order of compilation."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fmul(values[0], values[0], flags=["contract"])

    return types.float64(types.float64), generate


@inline
def copy(source: Array, target: Array) -> None:
    for j in range(source.size):
        target[j] = source[j]


@inline
def fill(target: Array, value: float) -> None:
    for j in range(target.size):
        target[j] = value


@inline
def add_scaled(factor: float, source: Array, target: Array) -> None:
    for j in range(source.size):
        target[j] += factor * source[j]


@inline
def clip(value: float, low: float, high: float) -> float:
    """NaN becomes `low`."""
    value = value if value > low else low
    return value if value < high else high


@reduction
def dot(a: Array, b: Array) -> float:
    result = 0.0
    for j in range(a.size):
        result += a[j] * b[j]
    return result


@reduction
def total(a: Array) -> float:
    result = 0.0
    for j in range(a.size):
        result += a[j]
    return result


@inline
def differences(a: Array, b: Array) -> int:
    count = 0
    for j in range(a.size):
        count += a[j] != b[j]
    return count


@inline
def lowest(values: Array) -> int:
    best = 0
    for i in range(values.size):
        if values[i] < values[best]:
            best = i
    return best


@inline
def rank(values: Array, order: Array) -> None:
    """Fills `order` with the indices that sort `values` (Shell sort)."""
    for i in range(values.size):
        order[i] = i
    gap = 1
    while gap < values.size // 3:
        gap = 3 * gap + 1
    while gap:
        for i in range(gap, values.size):
            moving, j = order[i], i
            while j >= gap and values[order[j - gap]] > values[moving]:
                order[j] = order[j - gap]
                j -= gap
            order[j] = moving
        gap //= 3


@intrinsic
def combine_tile(_: Any, weights: Any, matrix: Any, stride: Any, out: Any) -> Any:
    """out[:TILE] = sum over i of weights[i] * matrix[i * stride :][:TILE], for a flat `matrix`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        factors, rows, result = (context.make_array(signature.args[i])(context, builder, values[i]) for i in (0, 1, 3))
        tile = ir.VectorType(ir.DoubleType(), TILE)
        sums = cgutils.alloca_once_value(builder, tile(None))
        first = ir.IntType(32)(0)
        everywhere = ir.VectorType(first.type, TILE)(None)
        with cgutils.for_range(builder, factors.nitems) as loop:
            factor = builder.load(builder.gep(factors.data, [loop.index]))
            spread = builder.shuffle_vector(builder.insert_element(tile(None), factor, first), tile(None), everywhere)
            row = builder.gep(rows.data, [builder.mul(loop.index, values[2])])
            entries = builder.load(builder.bitcast(row, tile.as_pointer()), align=8)
            product = builder.fmul(spread, entries, flags=["contract"])
            builder.store(builder.fadd(builder.load(sums), product, flags=["contract"]), sums)
        builder.store(builder.load(sums), builder.bitcast(result.data, tile.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.none(weights, matrix, types.int64, out), generate


@inline
def combine_rows(weights: Array, matrix: Array, out: Array) -> None:
    """out = weights @ matrix, for a flat matrix with `out.size` columns, a multiple of TILE."""
    for start in range(0, out.size, TILE):
        combine_tile(weights, matrix[start:], out.size, out[start:])

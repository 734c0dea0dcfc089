"""A random stream for kernels whose whole state is one counter (SplitMix64).

The state is a plain array, so it is checkpointed with the rest. A draw depends only on its position in
the stream, so loops that fill an array vectorise.
"""

import math

import numpy as np

from ccray._numerics import vmath
from ccray._numerics.jit import helper, inline
from ccray._numerics.types import Array

_STEP = np.uint64(0x9E3779B97F4A7C15)
_FIRST = np.uint64(0xBF58476D1CE4E5B9)
_SECOND = np.uint64(0x94D049BB133111EB)


def new_stream(rng: np.random.Generator) -> Array:
    return rng.integers(2**64, size=1, dtype=np.uint64)


@inline
def reserve(stream: Array, count: int) -> np.uint64:
    """Sets `count` draws aside, to be read with `uniform_at`."""
    start = stream[0]
    stream[0] = start + np.uint64(count) * _STEP
    return start


@inline
def scramble(z: np.uint64) -> np.uint64:
    z = (z ^ (z >> np.uint64(30))) * _FIRST
    z = (z ^ (z >> np.uint64(27))) * _SECOND
    return z ^ (z >> np.uint64(31))


@inline
def uniform_at(start: np.uint64, position: int) -> float:
    return np.int64(scramble(start + np.uint64(position) * _STEP) >> np.uint64(11)) * 2.0**-53


@inline
def uniform(stream: Array) -> float:
    return uniform_at(reserve(stream, 1), 0)


@inline
def below(stream: Array, count: int) -> int:
    return int(uniform(stream) * count)


@inline
def _radius(u: float) -> float:
    return math.sqrt(-2 * vmath.log(1 - u))


@inline
def normal(stream: Array) -> float:
    return _radius(uniform(stream)) * vmath.sinpi(2 * uniform(stream))


@helper
def fill_normal(stream: Array, out: Array) -> None:
    half = out.size // 2
    first, second = out[:half], out[half:]
    start = reserve(stream, 2 * half)
    for j in range(half):
        radius, angle = _radius(uniform_at(start, j)), 2 * uniform_at(start, half + j)
        first[j] = radius * vmath.sinpi(angle)
        second[j] = radius * vmath.sinpi(angle + 0.5)
    if out.size % 2:
        out[-1] = normal(stream)


@inline
def shuffle_front(stream: Array, items: Array, count: int) -> None:
    """Moves a uniformly random selection of `count` items to the front."""
    for i in range(count):
        j = i + below(stream, items.size - i)
        items[i], items[j] = items[j], items[i]

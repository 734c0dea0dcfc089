"""What the two forms of L-BFGS share."""

import numpy as np

from ccray._numerics.types import Array

_MEMORY_NUMBERS = 400_000
SHORT_MEMORY = 5
SHORT_MARGIN = 1.2  # by which its step must gain more, since the long memory's steps also pay off later


def memory_for(memory: int, dim: int) -> int:
    return min(memory, 2 * dim + 4, max(SHORT_MEMORY, _MEMORY_NUMBERS // dim))


def held(x: Array, slope: Array, low: Array, high: Array) -> Array:
    """Whether a bound keeps a variable from going downhill."""
    return ((x <= low) & (slope > 0)) | ((x >= high) & (slope < 0))


def two_loop(gradient: Array, steps: list[Array], changes: list[Array], inverse: Array) -> Array:
    """The quasi-Newton direction, from a multiple of the diagonal `inverse`."""
    direction, factors = -gradient, []
    for step, change in zip(reversed(steps), reversed(changes), strict=True):
        factors.append(step @ direction / (step @ change))
        direction = direction - factors[-1] * change
    direction = direction * inverse
    if steps:
        direction *= steps[-1] @ changes[-1] / (changes[-1] @ (inverse * changes[-1]))
    for step, change, factor in zip(steps, changes, reversed(factors), strict=True):
        direction += (factor - change @ direction / (step @ change)) * step
    return direction


def ladder(width: int) -> Array:
    """The lengths of a line search that is one batch: from 0.01 to 18, and closest near 1."""
    rungs = np.linspace(-1, 0.75, int(np.clip(width // 4, 8, 15)))
    return 100.0 ** (rungs * (1 + 2 * abs(rungs)) / 3)

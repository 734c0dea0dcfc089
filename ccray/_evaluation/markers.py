"""Many models mark a failure by a huge number. As a value it would wreck differences, so the search sees NaN instead.

A marker is known by coming back exactly, far above the context's values.
"""

import math

import numpy as np

from ccray._numerics.types import Array

_LEAST, _ABOVE = 1e4, 100  # a marker is at least this, and this many times the context's largest output
_CEILING, _CEILING_ABOVE = 1e100, 1e10  # likewise, a value that need not come back: its square may overflow
FIRST_CEILING = 1e300  # while there is no value to compare with, since a vast range gives vast values
_ROUND = 1e6  # a first value from here up, with no more than two digits, was probably chosen


def size_of(outputs: Array) -> float:
    size = abs(float(outputs[0])) if outputs.size == 1 else float(abs(outputs).max())
    return size if math.isfinite(size) else 0.0


def thresholds(outputs: Array, marker: float) -> tuple[float, float]:
    """Given the context's outputs, the sizes from which a value may be a marker, and from which it is one."""
    size = size_of(outputs)
    ceiling = max(_CEILING, _CEILING_ABOVE * size) if math.isfinite(outputs[0]) else FIRST_CEILING
    return min(max(_LEAST, _ABOVE * size), marker), ceiling


def looks_chosen(outputs: Array) -> bool:
    """At the start there is nothing to compare with, but a number such as 1e10, 999999 or 2**31 gives itself away."""
    size = size_of(outputs)
    if size + 1 < _ROUND or (outputs.size == 1 and outputs[0] < 0):
        return False
    is_round = any(math.isclose(float(f"{value:.2g}"), value, rel_tol=1e-7) for value in (size, size + 1))
    return is_round or size >= float(np.finfo(np.float32).max) or math.log2(size + 1).is_integer()

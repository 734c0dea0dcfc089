"""The one formula for how far a constraint's value is from its limits."""

import math

from ccray._numerics.jit import inline, lean_kernel
from ccray._numerics.types import Array


@inline
def distance(value: float, low: float, high: float) -> float:
    """NaN stays NaN."""
    return (low - value if value < low else 0.0) if value <= high else value - high


@inline
def violation(value: float, low: float, high: float, tolerance: float) -> float:
    """max(0, distance - tolerance). NaN stays NaN."""
    outside = distance(value, low, high)
    return 0.0 if outside <= tolerance else outside - tolerance


@lean_kernel
def fill_violations(values: Array, low: Array, high: Array, tolerance: Array, out: Array) -> None:
    """NaN is infinitely far."""
    for j in range(values.size):
        amount = violation(values[j], low[j], high[j], tolerance[j])
        out[j] = math.inf if math.isnan(amount) else amount

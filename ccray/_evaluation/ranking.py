"""The one comparison, and the one test for the target, for Python and for kernels.

A point's *key* is (violation, value). It has two: as a candidate for the context it ranks by merit, and as the
run's result by feasibility and then objective. They differ only under an augmented Lagrangian.
"""

import numpy as np

from ccray._numerics.jit import inline, lean_kernel, reduction
from ccray._numerics.limits import distance, violation
from ccray._numerics.types import Array

Key = tuple[float, float]
WORST: Key = (np.inf, np.inf)
BARELY = 1e-6  # a violation that many solvers would accept
# Rows of the table of limits. The augmented Lagrangian adds weight * (distance outside [floor, ceiling])^2.
LOW, HIGH, TOLERANCE, FLOOR, CEILING, WEIGHT = range(6)


def better(violated: float, value: float, other_violated: float, other_value: float) -> bool:
    """Less violation, then a lower value. Keys hold no NaN."""
    return violated < other_violated or (violated == other_violated and value < other_value)


def on_target(violated: float, value: float, target: float) -> bool:
    return violated == 0 and value <= target


is_better, is_on_target = inline(better), inline(on_target)


@reduction
def _violation_and_penalty(values: Array, limits: Array) -> tuple[float, float]:
    low, high, tolerance = limits[LOW], limits[HIGH], limits[TOLERANCE]
    floor, ceiling, weight = limits[FLOOR], limits[CEILING], limits[WEIGHT]
    violated = penalty = 0.0
    for j in range(values.size):
        violated += violation(values[j], low[j], high[j], tolerance[j])
        outside = distance(values[j], floor[j], ceiling[j])
        penalty += weight[j] * outside * outside
    return violated, penalty


@inline
def keys_of(outputs: Array, limits: Array, augmented: bool) -> tuple[float, float, float, float]:
    """The key by merit, then the key as a result. NaN ranks last."""
    value, violated, penalty = outputs[0], 0.0, 0.0
    if outputs.size > 1:
        violated, penalty = _violation_and_penalty(outputs[1:], limits)
    if not value < np.inf:
        return np.inf, np.inf, np.inf, np.inf
    if not violated < np.inf:
        return np.inf, np.inf, np.inf, value
    if augmented:
        return 0.0, value + penalty if penalty < np.inf else np.inf, violated, value
    return violated, value, violated, value


@lean_kernel
def _keys(outputs: Array, limits: Array, augmented: bool) -> tuple[float, float, float, float]:
    return keys_of(outputs, limits, augmented)


def merit_key(outputs: Array, limits: Array, augmented: bool) -> Key:
    return _keys(outputs, limits, augmented)[:2]


def result_key(outputs: Array, limits: Array) -> Key:
    return _keys(np.array(outputs, float), limits, False)[2:]


@lean_kernel
def _best_row(outputs: Array, limits: Array) -> tuple[int, float, float]:
    best, least_violated, least = 0, np.inf, np.inf
    for row in range(len(outputs)):
        _, _, violated, value = keys_of(outputs[row], limits, False)
        if is_better(violated, value, least_violated, least):
            best, least_violated, least = row, violated, value
    return best, least_violated, least


def best_row(outputs: Array, limits: Array) -> tuple[int, Key]:
    """The first of the best as a result, and its key."""
    row, violated, value = _best_row(np.require(outputs, float, ["C", "W"]), limits)
    return row, (violated, value)

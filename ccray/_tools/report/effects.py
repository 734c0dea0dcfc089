"""Which variables matter most, from what the run has already paid for."""

import itertools
from typing import NamedTuple

import numpy as np

from ccray._api.evaluations import LogView
from ccray._api.result import Result
from ccray._numerics.types import Array

_MOST_NUMBERS = 300_000_000  # of the log's points that are compared, so that a report takes seconds
_MOST_POINTS = 100_000
_MOST_CHANGES = 4  # between two points in a row: a probe moves one variable, and puts the last probe's back
_ERRORS = 10  # by which a change must exceed the model's error


class Effects(NamedTuple):
    sizes: Array  # for each variable; NaN if it was not measured
    meaning: str


def effects_of(result: Result, log: LogView, ranges: Array) -> Effects | None:
    """The first source that covers at least half of the variables."""
    if "residuals" in result and result.jac is not None:
        lengths = np.sqrt(np.asarray((result.jac * result.jac).sum(axis=0)).ravel())
        return Effects(lengths * ranges, "How far the residuals move at the best point, per range of the variable.")
    slopes = _mean_slopes(log, result.x.size, _ERRORS * np.nan_to_num(result.noise))
    if 2 * np.isfinite(slopes).sum() >= np.count_nonzero(ranges):
        return Effects(
            slopes * ranges, "The mean change of the objective per range, when the variable alone was moved."
        )
    if result.jac is not None:
        return Effects(abs(result.jac) * ranges, "The objective's slope at the best point, per range of the variable.")
    return None


def _mean_slopes(log: LogView, dim: int, error: float) -> Array:
    """Morris's elementary effects, over the pairs of logged points that differ in one variable.

    A point is known by a weighted sum of its bits, which can be updated one variable at a time.
    """
    weights = np.random.default_rng(0).integers(2**63, size=dim, dtype=np.uint64) | np.uint64(1)
    values = log.outputs(np.zeros(1, np.int64))[:, 0].tolist()
    totals, counts, last = np.zeros(dim), np.zeros(dim), np.zeros(dim)
    seen: dict[int, float] = {}
    key, most = 0, min(_MOST_POINTS, _MOST_NUMBERS // dim)
    for point, value in itertools.islice(zip(log.points(), values, strict=True), most):
        changed = np.flatnonzero(point != last)
        shifts = weights[changed] * (_mixed(point[changed]) - _mixed(last[changed]))
        key = (key + int(shifts.sum())) % 2**64
        for i, shift in zip(changed.tolist(), shifts.tolist(), strict=True) if changed.size <= _MOST_CHANGES else ():
            if np.isfinite(change := abs(value - seen.get((key - shift) % 2**64, np.nan))):
                totals[i] += change / abs(point[i] - last[i]) if change > error else 0.0
                counts[i] += 1
        seen[key], last[changed] = value, point[changed]
    with np.errstate(invalid="ignore"):
        return totals / counts if totals.any() else np.full(dim, np.nan)


def _mixed(values: Array) -> Array:
    """The bits of round numbers end in zeros, and their weighted sums would often agree."""
    bits = values.view(np.uint64)
    return bits ^ (bits >> np.uint64(33))

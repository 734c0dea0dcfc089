"""Statistics of repeated evaluations, for a model that does not repeat its values."""

from collections.abc import Callable

import numpy as np

from ccray._evaluation.job import Gate
from ccray._numerics.types import Array

_MOST_TRIES = 6  # for two evaluations to agree
_TRIMMED_SPREAD = 0.62  # the root mean square of the smallest three quarters of normal deviations


def sample(gate: Gate, x: Array, count: int) -> Array:
    """The outputs of so many evaluations at x, without those that failed."""
    outputs = gate.measure(np.tile(x, (count, 1)))
    return outputs[np.isfinite(outputs).all(axis=1)]


def centre(samples: Array) -> Array:
    """Per output, the mean of the middle half, which no wild value can move. NaN if there are no samples."""
    if not len(samples):
        return np.full(samples.shape[1], np.nan)
    cut = (len(samples) + 1) // 4
    return mean(np.sort(samples, axis=0)[cut : len(samples) - cut])


def mean(samples: Array) -> Array:
    """An output that repeats keeps its very bits, so that a constraint which holds exactly still does."""
    return np.where((samples == samples[0]).all(axis=0), samples[0], samples.mean(axis=0))


def spread(samples: Array) -> Array:
    """Per output, the standard deviation, judged without the wildest quarter."""
    deviations = np.sort(abs(samples - centre(samples)), axis=0)[: len(samples) - len(samples) // 4]
    return np.hypot.reduce(deviations, axis=0) / np.sqrt(max(len(deviations) - 1, 1)) / _TRIMMED_SPREAD


def agreed(evaluate: Callable[[Array], Array], count: int) -> Array:
    """Evaluates each of `count` points until two results agree, and gives those; NaN where none do.

    `evaluate` takes the numbers of some points, and returns a row for each.
    """
    pending = np.arange(count)
    tries = [evaluate(pending)]
    found = np.full_like(tries[0], np.nan)
    while pending.size and len(tries) < _MOST_TRIES:
        latest = evaluate(pending)
        same = np.any([(earlier == latest).reshape(pending.size, -1).all(axis=1) for earlier in tries], axis=0)
        found[pending[same]] = latest[same]
        pending, tries = pending[~same], [earlier[~same] for earlier in (*tries, latest)]
    return found

"""Gradients of a model whose error is far beyond rounding, with a difference interval for each variable.

With error e, second derivative c and third derivative c / reach along a variable:

- A central difference is best at h = (3 e reach / c)^(1/3). As in Shi, Xie, Xuan and Nocedal, "Adaptive
  Finite-Difference Interval Estimation for Noisy Derivative-Free Optimization", the third derivative is found by
  comparing a higher difference with the error. Here a few variables are tested for all.
- Where the error grows with the value, h stays under sqrt(2 |f| / c), beyond which probes only add error.
- Central differences also give c. A forward difference corrected for it is best at h = 2 sqrt(e / drift), where
  drift is how much c has lately changed. It costs half as much, and serves while it is accurate enough.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ccray._evaluation import derivatives
from ccray._evaluation.job import Gate
from ccray._model.accuracy import ROUNDING, Error
from ccray._model.state import versioned
from ccray._numerics.types import Array

_FIRST_REACH = 0.1  # in step scales: most functions change their shape within a fraction of the box
_WIDEST = 0.2  # in step scales, so that two probes fit on one side
_GRID_STEPS = 1.6  # the shortest interval, so that a probe at half of it still reaches another value
_CURVATURE_NOISE = 2.5  # errors in a second difference: the root of 1 + 4 + 1
_TESTED = 6  # variables whose third derivative is tested
_REACH_CHANGE = (1 / 100, 8)  # at one test, which cannot see a third derivative far under the error
_FORWARD_ERROR = 0.01  # of the gradient: with more, the curvature pairs are spoilt
_FORWARD_RUN = 8  # forward gradients in a row, before the curvature is measured again
_LEAST_DRIFT = 1e-3  # of the curvature: it may begin to change at any time


@versioned("intervals", 2)
@dataclass
class Intervals:
    """Arrays have an entry per variable, in step scales."""

    curvatures: Array | None = None  # second derivatives
    least_curvatures: Array | None = None  # the smallest that their intervals could have shown
    drift: Array | None = None
    reach: float = _FIRST_REACH
    forward_run: int = 0


@versioned("gradient", 1)
class Gradient(NamedTuple):
    slopes: Array
    errors: Array | float = 0.0


def trusted_curvatures(intervals: Intervals) -> Array:
    assert intervals.curvatures is not None and intervals.least_curvatures is not None
    return np.maximum(abs(intervals.curvatures), intervals.least_curvatures)


def gradient(
    intervals: Intervals,
    gate: Gate,
    x: Array,
    merit: float,
    error: Error,
    last: Gradient | None,
    rng: np.random.Generator,
) -> Gradient:
    shortest = np.maximum(8 * ROUNDING * abs(x), gate.grain) / gate.scale + 1e-30
    if grid := gate.accuracy.grid:  # probes keep to it, and so have no error
        error, shortest = (
            Error(1e-300, 100 * ROUNDING),
            np.maximum(shortest, _GRID_STEPS * grid.spacing(x) / gate.scale),
        )
    noise = error.at(merit)
    if intervals.curvatures is None:  # nothing is known of the curvature, but it is seldom less than the value
        widths = np.full(x.size, _FIRST_REACH * np.cbrt(noise / max(abs(merit), noise)))
    else:
        curvatures = trusted_curvatures(intervals)
        widths = np.minimum(
            np.cbrt(3 * noise * intervals.reach / curvatures), np.sqrt(2 * noise / error.relative / curvatures)
        )
    widths = np.maximum(np.minimum(widths, _WIDEST), shortest)
    if last and intervals.drift is not None and intervals.forward_run < _FORWARD_RUN:
        forward = np.clip(derivatives.difference_width(noise, intervals.drift, False), shortest, widths)
        errors = np.hypot(np.sqrt(2) * noise / forward, intervals.drift * forward / 2)
        if errors @ (errors / curvatures) < _FORWARD_ERROR**2 * (last.slopes @ (last.slopes / curvatures)):
            return Gradient(_forward(intervals, gate, x, merit, forward), errors)
    return _central(intervals, gate, x, merit, error, widths, rng)


def _forward(intervals: Intervals, gate: Gate, x: Array, merit: float, widths: Array) -> Array:
    intervals.forward_run += 1
    return _one_sided(intervals, gate, x, merit, np.arange(x.size), derivatives.inward(gate, x, widths))


def _one_sided(intervals: Intervals, gate: Gate, x: Array, merit: float, variables: Array, wanted: Array) -> Array:
    """A probe that fails is tried once more, nearer and on the other side."""
    assert intervals.curvatures is not None
    offsets, changes = derivatives.merit_changes(gate, x, merit, variables, wanted)
    if (failed := np.isnan(changes)).any():
        offsets[failed], changes[failed] = derivatives.merit_changes(
            gate, x, merit, variables[failed], -wanted[failed] / 2
        )
    return derivatives.finite(derivatives.slopes_given_curvatures(offsets, changes, intervals.curvatures[variables]))


def _central(
    intervals: Intervals, gate: Gate, x: Array, merit: float, error: Error, widths: Array, rng: np.random.Generator
) -> Gradient:
    found = derivatives.parabolas(gate, x, merit, widths)
    noise = np.maximum(error.at(merit), error.relative * derivatives.finite(abs(merit + found.changes)).max(axis=0))
    failed, least = ~np.isfinite(found.curvatures), _CURVATURE_NOISE * noise / widths**2
    if intervals.curvatures is None:
        intervals.curvatures = np.where(failed, 0.0, found.curvatures)
    else:
        curvatures = np.where(failed, intervals.curvatures, found.curvatures)
        intervals.drift = np.maximum(
            np.maximum(abs(curvatures - intervals.curvatures), _LEAST_DRIFT * abs(curvatures)), least
        )
        intervals.curvatures = curvatures
    # Where a probe failed, a larger curvature shortens the next interval.
    intervals.least_curvatures, intervals.forward_run = np.where(failed, 10 * least, least), 0
    slopes = derivatives.finite(found.slopes)
    if failed.any():
        retried = np.flatnonzero(failed)
        slopes[retried] = _one_sided(
            intervals, gate, x, merit, retried, derivatives.inward(gate, x, widths / 3)[retried]
        )
    if not gate.accuracy.grid:
        _test_reach(intervals, gate, x, merit, error, found, rng)
    one_sided = found.offsets[0] * found.offsets[1] > 0
    return Gradient(slopes, np.where(one_sided | failed, 3, 1) * noise / widths)


def _test_reach(
    intervals: Intervals,
    gate: Gate,
    x: Array,
    merit: float,
    error: Error,
    found: derivatives.Parabolas,
    rng: np.random.Generator,
) -> None:
    """f(3h) - f(-3h) - 3 (f(h) - f(-h)) is 8 h^3 times the third derivative, and its error is sqrt(20) e."""
    widths = abs(found.offsets[0])
    room = np.minimum(gate.upper - x, x - gate.lower) / gate.scale
    inside = np.flatnonzero((room > 3 * widths) & np.isfinite(found.curvatures))
    if not inside.size:  # the intervals are too wide to be tested, unless x lies in a corner
        intervals.reach = min(intervals.reach, 1.0)
        return
    tested = rng.choice(inside, min(_TESTED, inside.size, 1 + x.size // 4), replace=False)
    _, far = derivatives.merit_changes(gate, x, merit, np.tile(tested, 2), 3 * found.offsets[:, tested].ravel())
    far, near = far.reshape(2, -1), found.changes[:, tested]
    third = far[0] - far[1] - 3 * (near[0] - near[1])
    noise = [np.maximum(error.at(merit), error.relative * abs(merit + changes).max(axis=0)) for changes in (far, near)]
    variance = 2 * noise[0] ** 2 + 18 * noise[1] ** 2
    expected = 8 * widths[tested] ** 3 * trusted_curvatures(intervals)[tested] / intervals.reach
    if (known := np.isfinite(third)).any():
        seen = max(np.mean(third[known] ** 2 / variance[known]) - 1, 0.25)
        change = np.sqrt(np.mean(expected[known] ** 2 / variance[known]) / seen)
        # Intervals that something else keeps short show nothing, which is no reason to shorten them.
        intervals.reach *= np.clip(change if seen > 2 else max(change, 1), *_REACH_CHANGE)

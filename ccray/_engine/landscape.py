"""A cheap look at the landscape, by which `auto` chooses how to spend a modest budget.

The *ripple* is how much the curvature varies along a short line, over the mean curvature of a long one. Ripples in
many variables cancel along a random line, so it is multiplied by the root of their number. It is near 0 for a
polynomial, about 5 where the curvature is uneven but there is one valley, and 50 or more where there are many.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ccray._engine.tuning import TUNING
from ccray._evaluation.job import OneOff
from ccray._numerics.types import Array

_TUNING = TUNING.landscape
EVALS = 2 * _TUNING.points


@dataclass(frozen=True)
class Ripple(OneOff):
    """Its state is the ripple; NaN if the model failed on the lines."""

    def start(self, gate: Any, rng: np.random.Generator) -> float:
        places = np.linspace(-1, 1, _TUNING.points)
        lines = [_line(gate, rng, length, places) for length in (_TUNING.long, _TUNING.short)]
        long, short = gate.evaluate(np.concatenate(lines)).reshape(2, -1)
        with np.errstate(all="ignore"):
            variation = max(np.diff(short, 2).std() - _TUNING.error_margin * gate.error.at(short.mean()), 0.0)
            trend = abs(np.diff(long, 2).mean()) + _TUNING.slope_weight * abs(np.diff(long)).mean()
            return float(variation / trend * (_TUNING.long / _TUNING.short) ** 2 * np.sqrt(gate.x.size))


def _line(gate: Any, rng: np.random.Generator, length: float, places: Array) -> Array:
    """Moved into the box, since a bound would put a kink in it."""
    reach = length * gate.scale * rng.uniform(-1, 1, gate.x.size)
    return np.clip(gate.x, gate.lower + abs(reach), gate.upper - abs(reach)) + np.outer(places, reach)

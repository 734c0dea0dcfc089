"""A cheap look at the landscape, which tells `auto` whether to expect many valleys.

The *ruggedness* is how much the curvature varies along a short line, over the mean curvature of a long one. Ripples in
many variables cancel along a random line, so it is multiplied by the root of their number. It is near 0 for a
polynomial, about 5 where the curvature is uneven but there is one valley, and 50 or more where there are many.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ccray._engine.measurements.base import Measurement
from ccray._engine.policy.offers import Start
from ccray._engine.record import Phase
from ccray._engine.tuning import TUNING
from ccray._evaluation.job import Gate, OneOff
from ccray._numerics.types import Array

if TYPE_CHECKING:
    from ccray._engine.rounds.run import Round, Run


_TUNING = TUNING.landscape
EVALS = 2 * _TUNING.points


@dataclass(frozen=True)
class Ripple(OneOff):
    """Its state is the ruggedness; NaN if the model failed on the lines."""

    def start(self, gate: Gate, rng: np.random.Generator) -> float:
        places = np.linspace(-1, 1, _TUNING.points)
        lines = [_line(gate, rng, length, places) for length in (_TUNING.long, _TUNING.short)]
        long, short = gate.measure(np.concatenate(lines))[:, 0].reshape(2, -1)
        with np.errstate(all="ignore"):
            variation = max(np.diff(short, 2).std() - _TUNING.error_margin * gate.error.at(short.mean()), 0.0)
            trend = abs(np.diff(long, 2).mean()) + _TUNING.slope_weight * abs(np.diff(long)).mean()
            return float(variation / trend * (_TUNING.long / _TUNING.short) ** 2 * np.sqrt(gate.x.size))


def _line(gate: Gate, rng: np.random.Generator, length: float, places: Array) -> Array:
    """Moved into the box, since a bound would put a kink in it."""
    reach = length * gate.scale * rng.uniform(-1, 1, gate.x.size)
    return np.clip(gate.x, gate.lower + abs(reach), gate.upper - abs(reach)) + np.outer(places, reach)


class Ruggedness(Measurement):
    phase = Phase.LANDSCAPE

    def due(self, run: Run) -> bool:
        if run.state.ripple is not None or not (run.method.adaptive and run.method.searches and run.reals.size):
            return False
        return _TUNING.most_share * run.budget >= EVALS and run.accuracy.repeats and run.opening() is not Start.AT_ONCE

    def take(self, run: Run) -> Round[None]:
        run.state.ripple = (yield from run.take_one(Ripple(), EVALS, run.reals)).state

"""A line search for steps whose gain hides in the model's error.

No comparison of two values can then find the step. It comes instead from a parabola that is fitted over a stretch of
the line long enough to show one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ccray._evaluation.job import Gate
from ccray._numerics.types import Array
from ccray.subsolvers.local.iterate import QuasiNewtonState, Trial, along, measured, tried
from ccray.subsolvers.local.line_searches import Lines, LineSearch

_FIT_RISE = 60  # errors by which the parabola should rise over the stretch that it is fitted to
_FIT_POINTS = (7, 60)  # at least and at most; between those, a tenth of a central gradient's, and more as gains shrink
_CLEAR_CURVATURE = 6  # standard errors, from which the fits can be trusted beyond any race


class _Step(NamedTuple):
    length: float
    merit: float
    fits: bool = False  # the line was clearly a parabola


@dataclass(frozen=True)
class OrFitted(LineSearch):
    """The fit serves where the `usual` search finds nothing."""

    usual: LineSearch

    def search(self, state: QuasiNewtonState, gate: Gate, lines: Lines) -> Trial | None:
        if trial := self.usual.search(state, gate, lines):
            return trial
        direction = lines.directions[0]
        length, merit, state.fits = _fit_line(state, gate, direction, float(lines.slopes @ direction))
        if not (gate.accuracy.repeats and length):
            return Trial(along(state, gate, length * direction), state.outputs, merit)
        trial = tried(state, gate, direction, length)
        return trial if trial.merit < np.inf else Trial(state.x, state.outputs, state.merit)


def _fit_line(state: QuasiNewtonState, gate: Gate, direction: Array, slope: float) -> _Step:
    """The fitted minimum, weighed against a step that shrinks as in Robbins and Monro's stochastic approximation."""
    error = state.error
    noise, stay = error.at(state.merit), _Step(0.0, state.merit)
    if not slope < 0:
        return stay
    rise = min(_FIT_RISE * noise, noise / error.relative / 2)
    stretch = min(max(np.sqrt(2 * rise / -slope), 1.0), 0.5 / abs(direction).max())
    count = int(np.clip(direction.size // 5 + 2 * state.fruitless, *_FIT_POINTS))
    behind = state.x - stretch * direction * gate.scale
    free = np.mean((gate.lower <= behind) & (behind <= gate.upper)) > 0.95
    for _ in range(3):
        places = np.linspace(-1 if free else 0, 1, count)
        _, merits = measured(gate, along(state, gate, np.outer(stretch * places, direction)))
        known = np.isfinite(merits)
        if known.sum() > 4:
            basis = np.vander(places[known], 3)
            covariance = np.linalg.inv(basis.T @ basis)
            quadratic, linear, _ = fit = covariance @ basis.T @ (merits[known] - state.merit)
            misfit = np.linalg.norm(basis @ fit - (merits[known] - state.merit)) / np.sqrt(known.sum() - 3)
            if misfit < 4 * error.at(merits[known].max()):
                break
        stretch /= 5  # it is no parabola over so long a stretch
    else:
        return stay
    doubts = max(misfit, noise) * np.sqrt(np.diag(covariance))
    usual = min(1 / (2 + state.fruitless) / stretch, 1.0)
    if quadratic > 2 * doubts[0]:
        fitted, doubt = -linear / (2 * quadratic), doubts[1] / (2 * quadratic)
        usual = min(usual, -slope * stretch / (2 * quadratic) / (2 + state.fruitless))
        place = np.clip((fitted * usual**2 + usual * doubt**2) / (usual**2 + doubt**2), 0, 1)
    else:
        place = 1.0 if quadratic + linear < -2 * doubts[1] else usual
    return _Step(
        place * stretch,
        state.merit + min(quadratic * place**2 + linear * place, 0.0),
        bool(quadratic > _CLEAR_CURVATURE * doubts[0]),
    )

"""How a quasi-Newton method finds the length of its step. Each search returns None if it finds no gain."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ccray._evaluation.job import Gate
from ccray._numerics.types import Array
from ccray.subsolvers.local.curvature import SHORT_MARGIN
from ccray.subsolvers.local.gradients import Derivatives, Forward, Given
from ccray.subsolvers.local.iterate import QuasiNewtonState, Trial, along, measured, tried

_VISIBLE = 20  # errors: a promised decrease from here up can be found by comparing values
_CLEAR_GAIN = 2  # errors
_TRIALS = 25  # along one line
_ARMIJO = 1e-4  # the usual share of the promised decrease
_LIKELY_LENGTHS = (1.0, 2.5)  # whose gradients join a batch. More than two save next to no batches
_MOST_GUESSED = 1000  # variables
_ENOUGH_LENGTHS = 0.5  # of a batch, where stragglers are skipped: a neighbouring length is about as good
_NEARLY = 0.6  # of the best gain in a batch
_ANY_LENGTH = 2.0 ** np.array([*range(-40, -6, 2), *range(-6, 4)])  # where the direction's own length means little


class Lines(NamedTuple):
    """What a search is given."""

    directions: list[Array]
    slopes: Array  # the gradient
    derivatives: Derivatives
    curvature: float  # a typical second derivative; 0 if none is known


class LineSearch(ABC):
    @abstractmethod
    def search(self, state: QuasiNewtonState, gate: Gate, lines: Lines) -> Trial | None: ...


@dataclass(frozen=True)
class Parabolic(LineSearch):
    """A careful search along each direction, for when a gradient costs far more than a search."""

    def search(self, state: QuasiNewtonState, gate: Gate, lines: Lines) -> Trial | None:
        error, best, least_gain = state.error.at(state.merit), None, _CLEAR_GAIN * state.error.at(state.merit)
        for direction in lines.directions:
            trial = self._search_line(state, gate, direction, float(lines.slopes @ direction), error)
            if trial and state.merit - trial.merit > least_gain:
                best, least_gain = trial, SHORT_MARGIN * (state.merit - trial.merit)
        return best

    @staticmethod
    def _search_line(state: QuasiNewtonState, gate: Gate, direction: Array, slope: float, error: float) -> Trial | None:
        """Steps to the minimum of a parabola through the start's value and slope, for as long as that gains."""
        length, best = 1.0, None
        for _ in range(_TRIALS):
            if not -slope * length > _VISIBLE * error:
                break
            trial = tried(state, gate, direction, length)
            rise = trial.merit - state.merit - slope * length
            ratio = -slope * length / (2 * rise) if rise > 0 else 4.0
            if trial.merit < (best or state).merit:
                best, length = trial, length * min(ratio, 4.0)
                if 0.9 < ratio < 1.1:
                    break
            elif best:
                break
            else:
                length *= min(max(ratio, 0.1), 0.5)
        return best


@dataclass(frozen=True)
class Wolfe(LineSearch):
    """Takes the first length that meets the weak Wolfe conditions, which is nearly always the first that it tries.

    `among_kinks`, it halves and doubles as Lewis and Overton do, since a parabola would land it on a kink.
    """

    among_kinks: bool = False

    def search(self, state: QuasiNewtonState, gate: Gate, lines: Lines) -> Trial | None:
        flattening, growth = (0.5, 2) if self.among_kinks else (0.9, 4)
        error, derivatives = state.error.at(state.merit), lines.derivatives
        # Where values are rounded, only an exact slope can tell a good step (Hager and Zhang's approximate test).
        slack, least = (2 * error, 0.0) if isinstance(derivatives, Given) and not self.among_kinks else (0.0, error)
        short, long, length, best = 0.0, np.inf, 1.0, None
        for _ in range(_TRIALS):
            x = along(state, gate, length * lines.directions[0])
            expected = float(lines.slopes @ ((x - state.x) / gate.scale))
            promising = -length * (lines.slopes @ lines.directions[0]) > least
            if not (gate.left and promising and (x != (best or state).x).any()):
                break
            trial, slope = derivatives.try_length(state, gate, lines.directions[0], length), np.nan
            if expected < 0 and trial.merit <= state.merit + _ARMIJO * expected + slack:
                slope, trial = derivatives.slope_at(state, gate, trial, expected)
            if np.isnan(slope):
                long, rise = length, trial.merit - state.merit - expected
                interpolates = 0 < rise < np.inf and not (short or self.among_kinks)
                length = short + (min(max(-expected / (2 * rise), 0.1), 0.5) if interpolates else 0.5) * (long - short)
            elif slope >= flattening * expected:
                return trial
            else:
                best, short, length = trial, length, min(growth * length, (length + long) / 2)
        return best


@dataclass(frozen=True)
class InOneBatch(LineSearch):
    """For many workers, after Byrd, Schnabel and Shultz, "Parallel quasi-Newton methods for unconstrained
    optimization": several lengths along each direction at once.

    Where there is room, the batch also holds the forward differences at the likeliest lengths. If one of those is
    nearly the best, the iteration has taken a single batch.
    """

    def search(self, state: QuasiNewtonState, gate: Gate, lines: Lines) -> Trial | None:
        if gate.width == 1:  # other turns keep the workers busy
            return (Wolfe() if isinstance(lines.derivatives, Given) else Parabolic()).search(state, gate, lines)
        dim, calibrated = (
            state.x.size,
            (lines.curvature or state.intervals.curvatures is not None) and not state.central,
        )
        guesses = isinstance(lines.derivatives, Forward) and lines.curvature and dim <= _MOST_GUESSED and not gate.skips
        room = min(round(1.5 * gate.width / (dim * (2 if state.central else 1))), gate.left // (4 * dim))
        likely = _LIKELY_LENGTHS[: room if guesses else 0]
        usual = _near_one(gate.width) if calibrated else _ANY_LENGTH
        which = np.repeat(range(len(lines.directions)), usual.size)
        which, lengths = np.append(np.zeros(len(likely), int), which), np.append(likely, np.resize(usual, which.size))
        stretched = lengths * np.where(which == 0, state.stretch, 1.0)
        points = along(state, gate, stretched[:, None] * np.array(lines.directions)[which])
        probes = [Forward.probes(state, gate, x, lines.curvature) for x in points[: len(likely)]]
        around = [_probed(x, *probe) for x, probe in zip(points, probes, strict=False)]
        with gate.going_on_with(1.0 if likely else _ENOUGH_LENGTHS):
            outputs, merits = measured(gate, np.vstack([points, *around]))
        gains = np.nan_to_num(state.merit - merits[: len(points)], nan=-np.inf) / SHORT_MARGIN**which
        best, gradient = int(gains.argmax()), None
        if not gains[best] > _CLEAR_GAIN * state.error.at(state.merit):
            state.stretch = 1.0
            return None
        if which[best] == 0 and lines.curvature:
            state.stretch = float(np.clip(state.stretch * lengths[best] ** 0.3, 0.3, 3))
        if likely and gate.left and gains[: len(likely)].max() >= _NEARLY * gains[best]:
            best = int(gains[: len(likely)].argmax())
            probed = merits[len(points) :].reshape(len(likely), -1)[best]
            gradient = Forward.from_probes(gate, points[best], merits[best], *probes[best], probed)
        return Trial(points[best], outputs[best], merits[best], lengths[best], gradient)


def _near_one(width: int) -> Array:
    """Lengths from 0.01 to 18, closest together near 1."""
    exponents = np.linspace(-1, 0.75, int(np.clip(width // 4, 8, 15)))
    return 100.0 ** (exponents * (1 + 2 * abs(exponents)) / 3)


def _probed(x: Array, variables: Array, positions: Array) -> Array:
    points = np.tile(x, (variables.size, 1))
    points[np.arange(variables.size), variables] = positions
    return points

"""L-BFGS for a model whose error is far beyond rounding, after Shi, Xie, Byrd and Nocedal, "A Noise-Tolerant
Quasi-Newton Algorithm for Unconstrained Optimization".

It keeps only curvature pairs that stand clear of the gradients' error. Once the decrease that a step promises is near
the error of a value, no comparison can find it. The step then comes from a parabola fitted over a stretch of the
line that is long enough to show one.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ccray._evaluation import sampling
from ccray._evaluation.derivatives import snapped
from ccray._evaluation.job import Capabilities, Gate, Report
from ccray._model.accuracy import Error
from ccray._model.state import versioned
from ccray._numerics.types import Array
from ccray.subsolvers._inexact_gradient import Gradient, Intervals, curvatures, gradient
from ccray.subsolvers._protocol import Subsolver
from ccray.subsolvers._quasi_newton import SHORT_MARGIN, SHORT_MEMORY, held, ladder, memory_for, two_loop

_VISIBLE = 20  # errors: a promised decrease from here up can be found by comparing values
_CLEAR_PAIR = 2  # errors by which a pair's curvature must be positive
_WIDEST_SCALING = 1e20  # between the curvatures that scale the variables
_ALIKE = 5  # the factor within which a curvature is like the typical one
_FIT_RISE = 60  # errors by which the parabola should rise over the stretch that it is fitted to
_FIT_POINTS = (7, 60)  # at least and at most; between those, a tenth of a central gradient's, and more as gains shrink
_CLEAR_BEND = 6  # standard errors of a fitted curvature, from which the fits can be trusted beyond any race
_PATIENCE = 3  # steps that find nothing, before the turn ends early
_CAPABILITIES = Capabilities(integers=False, rescales=True)


@versioned("inexact-l-bfgs", 1)
@dataclass
class InexactState:
    x: Array  # its own iterate, which need not be the lowest sample
    merit: float
    seed: int
    scale: Array  # the step scales that the rest is in
    intervals: Intervals = field(default_factory=Intervals)
    steps: list[Array] = field(default_factory=list)  # oldest first, in step scales
    changes: list[Array] = field(default_factory=list)
    slopes: Array | None = None  # the last gradient
    errors: Array | None = None
    step: Array | None = None  # taken since then
    unseen: int = 0  # steps in a row whose gain did not show
    fits: bool = False  # whether the last fitted line was clearly a parabola


class _Step(NamedTuple):
    length: float
    merit: float
    fits: bool = False  # the line was clearly a parabola


@dataclass(frozen=True)
class InexactLBFGS(Subsolver):
    memory: int

    @property
    def capabilities(self) -> Capabilities:
        return _CAPABILITIES

    def turn_evals(self, dim: int, wanted: int, state: InexactState | None) -> int:
        return max(wanted, 2 * dim + 40)

    def start(self, gate: Gate, rng: np.random.Generator) -> InexactState:
        return InexactState(gate.x.copy(), gate.value, int(rng.integers(2**63)), gate.scale)

    def noise_free_estimate(self, state: InexactState, gate: Gate) -> Array:
        return state.x

    def turn_report(self, state: InexactState, gate: Gate) -> Report:
        return Report(converged=gate.open, averaging=state.fits and not gate.accuracy.repeats)

    def evolve(self, state: InexactState, gate: Gate) -> None:
        rng = np.random.default_rng(state.seed)
        state.seed = int(rng.integers(2**63))
        if (gate.scale != state.scale).any():
            _rescale(state, gate.scale)
        _meet_context(state, gate)
        state.x = snapped(gate, state.x)
        fruitless = 0
        with np.errstate(all="ignore"):
            while gate.open and fruitless < _PATIENCE:
                fruitless = 0 if self._iterate(state, gate, rng) or not gate.accuracy.repeats else fruitless + 1

    def _iterate(self, state: InexactState, gate: Gate, rng: np.random.Generator) -> bool:
        """Says whether it gained."""
        error = _error_here(state, gate)
        last = None if state.slopes is None or state.errors is None else Gradient(state.slopes, state.errors)
        found = gradient(state.intervals, gate, state.x, state.merit, error, None if state.unseen else last, rng)
        if not gate.left:
            state.intervals, state.step = Intervals(), None
            return False
        fixed = held(state.x, found.slopes, gate.lower, gate.upper)
        if last and state.step is not None:
            self._remember(state, state.step, last, found, fixed)
        state.slopes, state.errors, state.step = found.slopes, found.errors, None

        noise, best, move = error.at(state.merit), state.merit, None
        if gate.width > 1:
            best, move = _search_in_one_batch(state, gate, noise)
        for depth in (len(state.steps), SHORT_MEMORY) if move is None else ():
            direction = _direction(state, gate, depth)
            slope = float(found.slopes @ direction)
            if -slope > _VISIBLE * noise:
                step = _search_line(state, gate, direction, slope, noise)
                if state.merit - step.merit > max(SHORT_MARGIN * (state.merit - best), 2 * noise):
                    best, move = step.merit, step.length * direction
            if len(state.steps) <= SHORT_MEMORY:
                break
        if move is not None:
            state.unseen = 0
        else:
            direction = _direction(state, gate, len(state.steps))
            step = _fit_line(state, gate, direction, float(found.slopes @ direction), error)
            best, move, state.fits = step.merit, step.length * direction, step.fits
            if gate.accuracy.repeats and step.length:
                [best] = _merits(gate, _along(state, gate, move, np.ones(1)))
                if best == np.inf:
                    best, move = state.merit, 0 * move
            state.unseen = 0 if state.merit - best > noise else state.unseen + 1
            if state.unseen > 1:
                del state.steps[: len(state.steps) // 2 + 1], state.changes[: len(state.changes) // 2 + 1]
        reached = _along(state, gate, move, np.ones(1))[0]
        state.x, state.merit, state.step = reached, best, (reached - state.x) / gate.scale
        return not state.unseen

    def _remember(self, state: InexactState, step: Array, old: Gradient, new: Gradient, fixed: Array) -> None:
        change = np.where(fixed & (step == 0), 0.0, new.slopes - old.slopes)
        if step @ change > _CLEAR_PAIR * np.linalg.norm(step * np.hypot(old.errors, new.errors)):
            kept = memory_for(self.memory, step.size)
            state.steps, state.changes = [*state.steps, step][-kept:], [*state.changes, change][-kept:]


def _merits(gate: Gate, points: Array) -> Array:
    if gate.accuracy.glitches:
        return np.nan_to_num(
            sampling.agreed(lambda k: gate.evaluate(points[k]), len(points)), nan=np.inf, posinf=np.inf
        )
    return gate.evaluate(points)


def _samples(gate: Gate, x: Array) -> Array:
    """A random error is averaged, since this value enters every difference."""
    count = 1 if gate.accuracy.repeats or gate.accuracy.glitches else int(np.clip(x.size // 10, 4, 30))
    merits = _merits(gate, np.tile(x, (count, 1)))
    return merits[np.isfinite(merits), None]


def _rescale(state: InexactState, scale: Array) -> None:
    ratio, intervals, state.scale = scale / state.scale, state.intervals, scale
    for arrays, power in (
        ([*state.steps, state.step], -1),
        ([*state.changes, state.slopes, state.errors], 1),
        ([intervals.bends, intervals.least_bends, intervals.drift], 2),
    ):
        for array in arrays:
            if array is not None:
                array *= ratio**power


def _meet_context(state: InexactState, gate: Gate) -> None:
    """It goes on from its own iterate, unless the context is clearly better."""
    if gate.moved:
        state.step = None
    if np.array_equal(state.x, gate.x):
        state.merit = gate.value
        return
    state.merit = sampling.centre(_samples(gate, state.x))[0]
    if not state.merit < gate.value + 3 * gate.error.at(gate.value):
        state.x, state.merit, state.step, state.unseen = gate.x.copy(), gate.value, None, 0


def _error_here(state: InexactState, gate: Gate) -> Error:
    """Brings the merit up to date, where it may be a lucky sample. A random error may fall within a turn."""
    error = gate.error
    if not gate.accuracy.repeats:
        samples = _samples(gate, state.x)
        if len(samples):
            state.merit = sampling.centre(samples)[0]
        if len(samples) > 3 and 0 < 4 * (spread := sampling.spread(samples)[0]) < error.at(state.merit):
            error = Error(2 * spread, min(error.relative, 2 * spread / abs(state.merit)))
    return error._replace(absolute=max(error.absolute, 1e-300))


def _direction(state: InexactState, gate: Gate, depth: int) -> Array:
    """Variables are scaled by their curvatures, which central differences give for nothing."""
    assert state.slopes is not None
    bends = curvatures(state.intervals)
    low, typical, high = np.quantile(bends, [0.1, 0.5, 0.9])
    ratios = np.maximum(bends / typical, 1 / _WIDEST_SCALING)
    # Where most are alike, scaling them gains little and breaks up clustered eigenvalues, so only outliers are.
    unscaled = _ALIKE if high < _ALIKE**2 * low else 1.0
    inverse = np.clip(ratios, 1 / unscaled, unscaled) / ratios / typical
    fixed = held(state.x, state.slopes, gate.lower, gate.upper)
    pairs = (state.steps[-depth:], state.changes[-depth:]) if depth else ([], [])
    direction = two_loop(np.where(fixed, 0.0, state.slopes), *pairs, inverse)
    direction[fixed | held(state.x, -direction, gate.lower, gate.upper)] = 0.0
    return np.nan_to_num(direction) / max(1.0, abs(direction).max())


def _along(state: InexactState, gate: Gate, direction: Array, lengths: Array) -> Array:
    return snapped(gate, np.clip(state.x + np.outer(lengths, direction * gate.scale), gate.lower, gate.upper))


def _search_line(state: InexactState, gate: Gate, direction: Array, slope: float, noise: float) -> _Step:
    """Steps to the minimum of a parabola through the start's value and slope, for as long as that gains."""
    length, best = 1.0, _Step(0.0, state.merit)
    for _ in range(20):
        [merit] = _merits(gate, _along(state, gate, direction, np.array([length])))
        bend = merit - state.merit - slope * length
        ratio = -slope * length / (2 * bend) if bend > 0 else 4.0
        if merit < best.merit:
            best = _Step(length, merit)
            if 0.95 < ratio < 1.05:
                break
            length *= min(ratio, 4.0)
        elif best.length or -slope * length < _VISIBLE * noise:
            break
        else:
            length *= np.clip(ratio, 0.1, 0.5)
    return best


def _search_in_one_batch(state: InexactState, gate: Gate, noise: float) -> tuple[float, Array | None]:
    """The merit and the move. It tries a ladder of lengths along both directions."""
    assert state.slopes is not None
    depths = {len(state.steps), min(len(state.steps), SHORT_MEMORY)}
    directions = [_direction(state, gate, depth) for depth in sorted(depths, reverse=True)]
    if not -state.slopes @ directions[0] > _VISIBLE * noise:
        return state.merit, None
    lengths = ladder(gate.width)
    moves = np.concatenate([np.outer(lengths, direction) for direction in directions])
    merits = _merits(gate, snapped(gate, np.clip(state.x + moves * gate.scale, gate.lower, gate.upper)))
    gains = (state.merit - merits) / np.repeat([1, SHORT_MARGIN][: len(directions)], lengths.size)
    best = int(gains.argmax())
    return (merits[best], moves[best]) if gains[best] > 2 * noise else (state.merit, None)


def _fit_line(state: InexactState, gate: Gate, direction: Array, slope: float, error: Error) -> _Step:
    """The fitted minimum, weighed against a step that shrinks as in Robbins and Monro's stochastic approximation."""
    noise, stay = error.at(state.merit), _Step(0.0, state.merit)
    if not slope < 0:
        return stay
    rise = min(_FIT_RISE * noise, noise / error.relative / 2)
    stretch = min(max(np.sqrt(2 * rise / -slope), 1.0), 0.5 / abs(direction).max())
    count = int(np.clip(direction.size // 5 + 2 * state.unseen, *_FIT_POINTS))
    behind = state.x - stretch * direction * gate.scale
    free = np.mean((gate.lower <= behind) & (behind <= gate.upper)) > 0.95
    for _ in range(3):
        places = np.linspace(-1 if free else 0, 1, count)
        merits = _merits(gate, _along(state, gate, direction, stretch * places))
        known = np.isfinite(merits)
        if known.sum() > 4:
            basis = np.vander(places[known], 3)
            covariance = np.linalg.inv(basis.T @ basis)
            half_bend, tilt, _ = fit = covariance @ basis.T @ (merits[known] - state.merit)
            misfit = np.linalg.norm(basis @ fit - (merits[known] - state.merit)) / np.sqrt(known.sum() - 3)
            if misfit < 4 * error.at(merits[known].max()):
                break
        stretch /= 5  # it is no parabola over so long a stretch
    else:
        return stay
    doubts = max(misfit, noise) * np.sqrt(np.diag(covariance))
    usual = min(1 / (2 + state.unseen) / stretch, 1.0)
    if half_bend > 2 * doubts[0]:
        fitted, doubt = -tilt / (2 * half_bend), doubts[1] / (2 * half_bend)
        usual = min(usual, -slope * stretch / (2 * half_bend) / (2 + state.unseen))
        place = np.clip((fitted * usual**2 + usual * doubt**2) / (usual**2 + doubt**2), 0, 1)
    else:
        place = 1.0 if half_bend + tilt < -2 * doubts[1] else usual
    return _Step(
        place * stretch,
        state.merit + min(half_bend * place**2 + tilt * place, 0.0),
        bool(half_bend > _CLEAR_BEND * doubts[0]),
    )

"""For kinks that no variable runs along, as in a sum of absolute residuals, a maximum or an exact penalty.

A careful line search lands on a kink and sticks there. Lewis and Overton, "Nonsmooth optimization via quasi-Newton
methods", found that BFGS converges all the same if it keeps its whole matrix, and if its line search asks only for the
weak Wolfe conditions: it then steps across the kinks, and learns them as directions of huge curvature.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ccray._evaluation import derivatives
from ccray._evaluation.job import Capabilities, Report
from ccray._model.accuracy import ROUNDING, Accuracy
from ccray._model.state import versioned
from ccray._numerics.types import Array
from ccray.subsolvers._given_lbfgs import merit_slopes
from ccray.subsolvers._protocol import Subsolver
from ccray.subsolvers._quasi_newton import held

MOST_KINKED = 1000  # variables: the matrix then takes 8 MB
_FIRST_TEST = (8, 200)  # gradients, and evaluations, before the first test for a kink: it must cost little beside them
_TEST_GROWTH = 3  # of the evaluations, until each next test
_SPANS = (1e-6, 3e-3)  # of that test's line, in step scales. Between these, it is about the last turn's move
_EVEN = 1.1  # bends that are within this factor of one another are those of a smooth line
_ZOOMS, _ZOOM = 6, 4  # times that the test narrows the line, and by what factor
_TEST_EVALS = 2 + _ZOOMS * (2 * _ZOOM - 2)
_STEADY = 2.2  # a kink's jump in slope seems to vary by up to 2, with its place between the points
_FIRST_STEP = 0.01  # in step scales. It errs on the long side, since the matrix shrinks far sooner than it grows
_CLEAR = 30  # errors in a second difference that is to be trusted
_ARMIJO, _CURVATURE = 1e-4, 0.5  # the paper's Wolfe constants
_TRIALS = 30  # halvings or doublings of a step
_FAILURES = 3  # line searches in a row, after which it ends
_WINDOW = 30  # iterations, at least, over which its pace is measured: it gains in bursts
_CATCH_UP = 5  # windows at that pace, within which it must be able to reach the context


@versioned("kink-bfgs", 1)
@dataclass
class BFGSState:
    """In the step scales that it began with."""

    x: Array  # its own iterate, which keeps off the kinks that the context lies on
    merit: float
    scale: Array
    reach: float  # the usual step in a variable
    inverse: Array | None = None  # of the Hessian
    slopes: Array | None = None  # before the last step
    step: Array | None = None
    falls: list[float] = field(default_factory=list)  # of the merit, in the last window's iterations
    failures: int = 0


@versioned("kink-aware", 1)
@dataclass
class KinkAwareState:
    smooth: Any  # the state of the method for smooth models; None until it starts afresh
    seed: int = 0
    spent: int = 0
    tested: int = 0  # what it had spent at the last test
    bfgs: BFGSState | None = None
    progress: float = 0.0  # of that iterate, in this turn


@dataclass(frozen=True)
class KinkAware(Subsolver):
    """A method for smooth models, which hands over to BFGS once it is seen to have reached a kink."""

    smooth: Subsolver

    @property
    def capabilities(self) -> Capabilities:
        return self.smooth.capabilities

    def suited_to(self, accuracy: Accuracy, **traits: bool) -> Subsolver:
        suited = self.smooth.suited_to(accuracy, **traits)
        return self if suited is self.smooth else KinkAware(suited)

    def turn_evals(self, dim: int, wanted: int, state: KinkAwareState | None) -> int:
        return self.smooth.turn_evals(dim, wanted, state.smooth if state else None)

    def start(self, gate: Any, rng: np.random.Generator) -> KinkAwareState:
        return KinkAwareState(self.smooth.start(gate, rng), int(rng.integers(2**63)))

    def noise_free_estimate(self, state: KinkAwareState, gate: Any) -> Array | None:
        return self.smooth.noise_free_estimate(state.smooth, gate) if state.smooth else None

    def turn_report(self, state: KinkAwareState, gate: Any) -> Report:
        if state.bfgs:
            return Report(unfinished=True, progress=state.progress, kinked=state.bfgs.slopes is None)
        return self.smooth.turn_report(state.smooth, gate) if state.smooth else Report(converged=True)

    def evolve(self, state: KinkAwareState, gate: Any) -> None:
        if state.bfgs:
            state.progress, ended = _descend(state.bfgs, gate)
            state.bfgs = None if ended else state.bfgs
            state.spent = state.tested = state.spent + gate.spent
            return
        state.smooth = state.smooth or self.smooth.start(gate, _next_rng(state))
        self.smooth.evolve(state.smooth, gate)
        state.spent, state.progress = state.spent + gate.spent, 0.0
        if _test_is_due(state, gate):
            state.tested, rng = state.spent, _next_rng(state)
            span = float(np.clip(3 * _typical((gate.leader()[0] - gate.x) / gate.scale), *_SPANS))
            if _is_near_a_kink(gate, rng, span):
                x = gate.leader()[0] + span * gate.scale * rng.uniform(-1, 1, gate.x.size)
                state.bfgs = BFGSState(np.clip(x, gate.lower, gate.upper), np.nan, gate.scale.copy(), _FIRST_STEP)
                state.smooth = None


def _next_rng(state: KinkAwareState) -> np.random.Generator:
    rng = np.random.default_rng(state.seed)
    state.seed = int(rng.integers(2**63))
    return rng


def _test_is_due(state: KinkAwareState, gate: Any) -> bool:
    """Also sooner, if the smooth method has stopped."""
    dim, gradient_cost = gate.x.size, 1 if gate.given[0] else gate.x.size
    if not (gate.accuracy.repeats and 1 < dim <= MOST_KINKED and gate.left > _TEST_EVALS):
        return False
    due = max(_TEST_GROWTH * state.tested, _FIRST_TEST[1], 0 if gate.open else _FIRST_TEST[0] * gradient_cost)
    return state.spent >= due


def _is_near_a_kink(gate: Any, rng: np.random.Generator, span: float) -> bool:
    """Zooms in on the sharpest bend of a short line. The slope's jump there shrinks with the line, unless at a kink."""
    (x, merit), jumps = gate.leader(), []
    inside = np.minimum(x - gate.lower, gate.upper - x) > span * gate.scale  # a bound would make a kink of its own
    move = span * gate.scale * inside * rng.uniform(-1, 1, x.size)
    places, (behind, ahead) = np.array([-1.0, 0.0, 1.0]), gate.evaluate(np.array([x - move, x + move]))
    merits, new = np.array([behind, merit, ahead]), np.arange(2 * _ZOOM + 1) % _ZOOM > 0
    for _ in range(_ZOOMS):
        places, merits = np.linspace(places[0], places[2], new.size), np.repeat(merits, [_ZOOM, _ZOOM, 1])
        merits[new] = gate.evaluate(x + np.outer(places[new], move))
        if not np.isfinite(merits).all():
            return False
        bends = np.diff(merits, 2)
        if bends.max() <= max(_CLEAR * gate.error.at(abs(merits).max()), _EVEN * bends.min()):
            return False
        sharpest = slice(int(bends.argmax()), int(bends.argmax()) + 3)
        places, merits = places[sharpest], merits[sharpest]
        jumps.append(bends.max() / (places[1] - places[0]))
        if len(jumps) > 2 and max(jumps[-3:]) < _STEADY * min(jumps[-3:]):
            return True
    return False


def _descend(state: BFGSState, gate: Any) -> tuple[float, bool]:
    """By how much the iterate fell, and whether it has ended."""
    [outputs] = gate.measure(state.x)
    first = gate.key(outputs)[1]
    if first != state.merit:  # other variables or the multipliers have changed
        state.merit, state.step = first, None
    window = max(_WINDOW, state.x.size // 2)
    with np.errstate(all="ignore"):
        while gate.open:
            before = state.merit
            if not before < np.inf or (slopes := _slopes(state, gate, outputs)) is None:
                return 0.0, gate.left > 0
            outputs = _iterate(state, gate, outputs, slopes)
            state.falls = [*state.falls, before - state.merit][-window:]
            behind = max(state.merit - gate.value, gate.error.at(state.merit))
            if state.failures >= _FAILURES or (len(state.falls) == window and _CATCH_UP * sum(state.falls) < behind):
                return first - state.merit, True
    return first - state.merit, False


def _slopes(state: BFGSState, gate: Any, outputs: Array) -> Array | None:
    """A probe must be short beside a step, or it crosses a kink, and long enough to stand clear of the error."""
    slope = np.inf if state.slopes is None else _typical(state.slopes)
    width = np.sqrt(state.reach * max(gate.error.at(state.merit) / slope, 1e-8 * state.reach))
    grid = gate.accuracy.grid
    shortest = 2 * grid.spacing(state.x) if grid else 100 * ROUNDING * abs(state.x)
    return merit_slopes(gate, state.x, outputs, state.scale, np.maximum(min(width, 0.01) * state.scale, shortest))


def _iterate(state: BFGSState, gate: Any, outputs: Array, slopes: Array) -> Array:
    """Returns the outputs at the new iterate."""
    fixed = held(state.x, slopes, gate.lower, gate.upper)
    if state.step is not None:
        _update(state, state.step, np.where(fixed & (state.step == 0), 0.0, slopes - state.slopes))
    state.slopes, state.step = slopes, None
    free = np.where(fixed, 0.0, slopes)
    if state.inverse is None:
        state.inverse = np.eye(free.size) * (_FIRST_STEP / _typical(free))
    direction = -state.inverse @ free
    direction[fixed | held(state.x, -direction, gate.lower, gate.upper)] = 0.0
    if found := _search_line(state, gate, direction):
        x, outputs = found
        state.x, state.step, state.merit, state.failures = x, (x - state.x) / state.scale, gate.key(outputs)[1], 0
        state.reach = state.reach**0.8 * _typical(state.step) ** 0.2
    elif gate.left:
        state.failures, state.reach = state.failures + 1, state.reach / 100
    return outputs


def _typical(entries: Array) -> float:
    return float(np.sqrt(np.mean(entries**2))) + 1e-300


def _update(state: BFGSState, step: Array, change: Array) -> None:
    if not (product := step @ change) > 1e-14 * np.linalg.norm(step) * np.linalg.norm(change):
        return
    mapped = state.inverse @ change / product
    half = np.outer((1 + change @ mapped) / (2 * product) * step - mapped, step)
    state.inverse += half + half.T


def _search_line(state: BFGSState, gate: Any, direction: Array) -> tuple[Array, Array] | None:
    """The point and its outputs. The slope at a trial comes from a second point just beyond it."""
    assert state.slopes is not None
    slope, error = float(state.slopes @ direction), gate.error.at(state.merit)
    short, long, length, found = 0.0, np.inf, 1.0, None
    for _ in range(_TRIALS):
        if not (-slope * length > error and gate.left > 1):
            break
        beyond = min(max(1e-3 * length, _CLEAR * error / -slope), length)
        points = state.x + np.outer([length, length + beyond], direction * state.scale)
        points = derivatives.snapped(gate, np.clip(points, gate.lower, gate.upper))
        outputs = gate.measure(points)
        here, there = (gate.key(row)[1] for row in outputs)
        if here < state.merit + _ARMIJO * length * slope:
            short, found = length, (points[0], outputs[0])
            if there - here >= _CURVATURE * slope * beyond:
                break
        else:
            long = length
        length = min(2 * length, (short + long) / 2)
    return found

"""The one quasi-Newton method, composed of three independent choices. Bounds are kept by projection.

    derivatives   `Given`, `Forward`, or `Adapted` to the model's error
    curvature     `LimitedMemory`, `Dense` or `ProbedHessian`
    line search   `Parabolic`, `Wolfe` or `InOneBatch`; and round any of them `OrFitted`

On an inexact model it keeps only the pairs that stand clear of the gradients' error, after Shi, Xie, Byrd and Nocedal,
"A Noise-Tolerant Quasi-Newton Algorithm for Unconstrained Optimization".
"""

from dataclasses import dataclass

import numpy as np

from ccray._evaluation import sampling
from ccray._evaluation.derivatives import finite, is_held, snapped
from ccray._evaluation.job import Capabilities, Forecast, Gate, Report
from ccray._model.accuracy import Accuracy, Error
from ccray._numerics.types import Array
from ccray.subsolvers._protocol import Cost, Traits
from ccray.subsolvers.local.curvature import Curvature, LimitedMemory
from ccray.subsolvers.local.descent import GRADIENTS_A_TURN, Descent
from ccray.subsolvers.local.gradients import SHORT_STEP, Adapted, Derivatives, Forward, Given
from ccray.subsolvers.local.intervals import Gradient
from ccray.subsolvers.local.iterate import QuasiNewtonState, Trial, measured
from ccray.subsolvers.local.line_fit import OrFitted
from ccray.subsolvers.local.line_searches import InOneBatch, Lines, LineSearch, Parabolic, Wolfe
from ccray.subsolvers.local.probed_hessian import ProbedHessian

_GIVEN_MEMORY = 12  # more pairs gain little, and each costs as much time as a cheap gradient
_CLEAR_PAIR = 2  # errors by which a pair's curvature must be positive
_PATIENCE = 3  # steps in a row whose gain does not show
_SEARCH_EVALS = 40  # that a line search may need
_UNEVEN_GRADIENTS = 6  # that a descent needs to pay where the curvature is uneven; on a polynomial one does


def suited_descent(memory: int, accuracy: Accuracy, traits: Traits) -> "QuasiNewton":
    if traits.gradients and accuracy.repeats:
        limited = LimitedMemory(min(memory, _GIVEN_MEMORY), also_short=traits.wide)
        return QuasiNewton(Given(), limited, InOneBatch() if traits.wide else Wolfe())
    search = InOneBatch() if traits.wide else Parabolic()
    if accuracy.inexact or traits.unscaled:
        return QuasiNewton(Adapted(), LimitedMemory(memory), OrFitted(search))
    return QuasiNewton(Forward(), ProbedHessian(memory) if traits.wide else LimitedMemory(memory), search)


def descent_cost(dim: int, traits: Traits) -> Cost:
    gradients = 0 if traits.gradients else 1 if traits.smooth or traits.ruggedness is None else _UNEVEN_GRADIENTS
    return Cost(gradients * dim, GRADIENTS_A_TURN * dim)


@dataclass(frozen=True)
class QuasiNewton(Descent):
    derivatives: Derivatives
    curvature: Curvature
    line_search: LineSearch

    @property
    def capabilities(self) -> Capabilities:
        given = isinstance(self.derivatives, Given)
        serial = given and isinstance(self.line_search, Wolfe)
        return Capabilities(integers=False, rescales=True, uses_jac=True, needs_finite_start=given, serial=serial)

    def turn_evals(self, dim: int, wanted: int, state: QuasiNewtonState | None) -> int:
        return max(wanted, self.derivatives.evals(dim) + _SEARCH_EVALS)

    def start(self, gate: Gate, rng: np.random.Generator) -> QuasiNewtonState:
        state = self.begin(gate, gate.x.copy(), gate.outputs.copy(), None)
        state.seed = int(rng.integers(2**63))
        return state

    def begin(self, gate: Gate, x: Array, outputs: Array, previous: QuasiNewtonState | None) -> QuasiNewtonState:
        state = QuasiNewtonState(x, outputs, gate.scale.copy(), False, gate.key(outputs)[1], gate.error)
        if previous:
            state.steps, state.changes = previous.steps, previous.changes
        return state

    def turn_report(self, state: QuasiNewtonState, gate: Gate) -> Report:
        averaging = state.fits and not gate.accuracy.repeats
        forecast = Forecast(
            gate.error.at(state.merit) * averaging, 1 + gate.progress * gate.budget * state.x.size / gate.free
        )
        return Report(converged=state.ended, forecast=forecast, averaging=averaging)

    def should_follow(self, state: QuasiNewtonState, gate: Gate) -> bool:
        return False

    def evolve(self, state: QuasiNewtonState, gate: Gate) -> None:
        self.resume(state, gate)
        # Only a lucky error can put the context a little ahead of an inexact descent.
        if not state.merit < gate.value + 3 * gate.error.at(gate.value) * gate.accuracy.inexact:
            _move(state, Trial(snapped(gate, gate.x.copy()), gate.outputs.copy(), gate.value))
        state.ended = False
        super().evolve(state, gate)

    def resume(self, state: QuasiNewtonState, gate: Gate) -> None:
        """Brings the iterate up to date with what others have done since its last turn."""
        if (gate.scale != state.scale).any():
            _rescale(state, gate.scale)
        if gate.moved:
            state.gradient = state.step = None
        state.error = gate.error._replace(absolute=max(gate.error.absolute, 1e-300))
        if np.array_equal(state.x, gate.x):
            state.outputs, state.merit = gate.outputs.copy(), gate.value
        elif gate.moved or not gate.accuracy.repeats:
            _measure_again(state, gate)

    def step(self, state: QuasiNewtonState, gate: Gate) -> None:
        if not gate.accuracy.repeats:
            _measure_again(state, gate)
        gradient = state.gradient or self.derivatives.at_iterate(state, gate, self.curvature.typical(state))
        if gradient is None:
            state.ended, state.step = gate.left > 0, None
            return
        gate.note_gradient(state.x, gradient.slopes)
        held = is_held(state.x, gradient.slopes, gate.lower, gate.upper)
        self._learn(state, gradient, held)
        self.curvature.probe(state, gate, held)
        trial = self.line_search.search(state, gate, self._lines(state, gate, gradient, held))
        if trial is None and not gate.left:
            return
        state.fruitless = (
            0 if trial and state.merit - trial.merit > state.error.at(state.merit) else state.fruitless + 1
        )
        if trial is None:  # it first doubts the gradient, and then the curvature
            state.ended = not (self.derivatives.refine(state) or self.curvature.doubt(state))
            state.gradient = gradient if isinstance(self.derivatives, Given) else None
            return
        state.central = max(state.central - 1, 0)
        if trial.length < SHORT_STEP and state.steps:
            self.derivatives.refine(state)
        if state.fruitless > 1:
            self.curvature.doubt(state)
        state.step = (trial.x - state.x) / gate.scale
        state.x, state.outputs, state.merit, _, state.gradient = trial
        state.ended = gate.accuracy.repeats and state.fruitless > 0 and state.fruitless % _PATIENCE == 0

    def _learn(self, state: QuasiNewtonState, gradient: Gradient, held: Array) -> None:
        if state.previous and (step := state.step) is not None:
            change = np.where(held & (step == 0), 0.0, gradient.slopes - state.previous.slopes)
            error = _CLEAR_PAIR * np.linalg.norm(step * np.hypot(state.previous.errors, gradient.errors))
            if step @ change > max(error, 1e-12 * np.linalg.norm(step) * np.linalg.norm(change), 1e-300):
                self.curvature.learn(state, step, change)
        state.gradient, state.previous, state.step = gradient, gradient, None

    def _lines(self, state: QuasiNewtonState, gate: Gate, gradient: Gradient, held: Array) -> Lines:
        diagonal, directions = self.derivatives.inverse_diagonal(state), []
        for direction in self.curvature.directions(state, np.where(held, 0.0, gradient.slopes), diagonal):
            direction = np.where(held | is_held(state.x, -direction, gate.lower, gate.upper), 0.0, finite(direction))
            directions.append(direction if diagonal is None else direction / max(1.0, abs(direction).max()))
        return Lines(directions, gradient.slopes, self.derivatives, self.curvature.typical(state))


def _move(state: QuasiNewtonState, to: Trial) -> None:
    """To a point that it has not stepped to, so that no pair spans the move."""
    if not np.array_equal(state.x, to.x):
        state.gradient, state.step, state.fruitless = None, None, 0
    state.x, state.outputs, state.merit = to.x, to.outputs, to.merit


def _measure_again(state: QuasiNewtonState, gate: Gate) -> None:
    """A random error is averaged, since this merit enters every difference. It may also fall within a turn."""
    count = 1 if gate.accuracy.repeats or gate.accuracy.glitches else int(np.clip(state.x.size // 10, 4, 30))
    outputs, merits = measured(gate, np.tile(state.x, (count, 1)))
    samples = merits[np.isfinite(merits), None]
    state.outputs, state.merit = outputs[0], sampling.centre(samples)[0] if len(samples) else np.inf
    if len(samples) > 3:
        spread, error = sampling.spread(samples)[0], gate.error
        fallen = 0 < 4 * spread < error.at(state.merit)
        state.error = Error(2 * spread, min(error.relative, 2 * spread / abs(state.merit))) if fallen else error


def _rescale(state: QuasiNewtonState, scale: Array) -> None:
    ratio, intervals, state.scale = scale / state.scale, state.intervals, scale.copy()
    state.steps, state.changes = [step / ratio for step in state.steps], [change * ratio for change in state.changes]
    state.gradient = state.previous = state.step = None
    if state.inverse is not None:
        state.inverse /= np.outer(ratio, ratio)
    for curvatures in (intervals.curvatures, intervals.least_curvatures, intervals.drift):
        if curvatures is not None:
            curvatures *= ratio**2

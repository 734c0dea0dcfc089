"""For kinks that no variable runs along, as in a sum of absolute residuals, a maximum or an exact penalty.

A careful line search lands on a kink and sticks there. Lewis and Overton, "Nonsmooth optimization via quasi-Newton
methods", found that BFGS converges all the same if it keeps its whole matrix, and if its line search asks only for the
weak Wolfe conditions: it then steps across the kinks, and learns them as directions of huge curvature.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ccray._evaluation.job import Capabilities, Forecast, Gate, Report
from ccray._model.accuracy import Accuracy
from ccray._model.state import versioned
from ccray._numerics.types import Array
from ccray.subsolvers._protocol import Cost, Subsolver, Traits
from ccray.subsolvers.local.curvature import Dense, root_mean_square
from ccray.subsolvers.local.descent import CRAWLING
from ccray.subsolvers.local.gradients import Forward, Given
from ccray.subsolvers.local.iterate import QuasiNewtonState
from ccray.subsolvers.local.line_searches import Wolfe
from ccray.subsolvers.local.quasi_newton import QuasiNewton

_MOST_KINKED = 1000  # variables: the matrix then takes 8 MB
_FIRST_TEST = (8, 200)  # gradients, and evaluations, before the first test for a kink: it must cost little beside them
_TEST_GROWTH = 3  # of the evaluations, until each next test
_SPANS = (1e-6, 3e-3)  # of that test's line, in step scales. Between these, it is about the last turn's move
_EVEN = 1.1  # second differences that are within this factor of one another are those of a smooth line
_ZOOMS, _ZOOM = 6, 4  # times that the test narrows the line, and by what factor
_TEST_EVALS = 2 + _ZOOMS * (2 * _ZOOM - 2)
_STEADY = 2.2  # a kink's jump in slope seems to vary by up to 2, with its place between the points
_CLEAR = 30  # errors in a second difference that is to be trusted
_WINDOW = 30  # iterations, at least, over which the pace of BFGS is measured: it gains in bursts
_CATCH_UP = 5  # windows at that pace, within which it must be able to reach the context
_LASTING = 10  # times its iterate's last fall, as its forecast: other solvers gain sooner, and then stick


@versioned("kink-aware", 2)
@dataclass
class KinkAwareState:
    smooth: Any  # the state of the method for smooth models; None until it starts afresh
    seed: int = 0
    spent: int = 0
    tested: int = 0  # what it had spent at the last test
    bfgs: QuasiNewtonState | None = None  # its iterate keeps off the kinks that the context lies on
    progress: float = 0.0  # of that iterate, in this turn
    stopped: bool = False  # whether its first descent is over
    falls: list[float] = field(default_factory=list)  # of its merit, in the last window's iterations


@dataclass(frozen=True)
class KinkAware(Subsolver):
    """A method for smooth models, which hands over to BFGS once it is seen to have reached a kink."""

    smooth: Subsolver
    persists: bool = False  # whether its first descent is one step to the policy
    gradients: bool = False  # whether the model gives them

    @property
    def capabilities(self) -> Capabilities:
        return self.smooth.capabilities

    @property
    def _bfgs(self) -> QuasiNewton:
        return QuasiNewton(Given() if self.gradients else Forward(may_centre=False), Dense(), Wolfe(among_kinks=True))

    def cost(self, dim: int, traits: Traits) -> Cost:
        return self.smooth.cost(dim, traits)

    def suited_to(self, accuracy: Accuracy, traits: Traits) -> Subsolver:
        suited = self.smooth.suited_to(accuracy, traits)
        return self if suited is self.smooth else KinkAware(suited, self.persists, traits.gradients)

    def turn_evals(self, dim: int, wanted: int, state: KinkAwareState | None) -> int:
        return self.smooth.turn_evals(dim, wanted, state.smooth if state else None)

    def start(self, gate: Gate, rng: np.random.Generator) -> KinkAwareState:
        return KinkAwareState(self.smooth.start(gate, rng), int(rng.integers(2**63)))

    def noise_free_estimate(self, state: KinkAwareState, gate: Gate) -> Array | None:
        return self.smooth.noise_free_estimate(state.smooth, gate) if state.smooth else None

    def turn_report(self, state: KinkAwareState, gate: Gate) -> Report:
        if state.bfgs:
            gain = _LASTING * state.progress - max(state.bfgs.merit - gate.value, 0.0)
            return Report(forecast=Forecast(gain, gate.spent, True, in_step=not state.falls))
        report = self.smooth.turn_report(state.smooth, gate) if state.smooth else Report(converged=True)
        in_step = self.persists and gate.accuracy.repeats and not state.stopped and state.spent < CRAWLING * gate.x.size
        return replace(report, forecast=report.forecast._replace(in_step=in_step))

    def evolve(self, state: KinkAwareState, gate: Gate) -> None:
        if state.bfgs:
            self._cross_kinks(state, state.bfgs, gate)
            state.stopped = True
            state.spent = state.tested = state.spent + gate.spent
            return
        state.smooth = state.smooth or self.smooth.start(gate, _next_rng(state))
        self.smooth.evolve(state.smooth, gate)
        state.spent, state.progress = state.spent + gate.spent, 0.0
        state.stopped |= gate.open or not gate.leader()[1] < gate.value - gate.error.at(gate.value)
        if _test_is_due(state, gate):
            state.tested, rng = state.spent, _next_rng(state)
            span = float(np.clip(3 * root_mean_square((gate.leader()[0] - gate.x) / gate.scale), *_SPANS))
            if _is_near_a_kink(gate, rng, span):
                x = np.clip(
                    gate.leader()[0] + span * gate.scale * rng.uniform(-1, 1, gate.x.size), gate.lower, gate.upper
                )
                state.bfgs, state.smooth, state.falls = self._bfgs.begin(gate, x, gate.measure(x)[0], None), None, []

    def _cross_kinks(self, state: KinkAwareState, bfgs: QuasiNewtonState, gate: Gate) -> None:
        method, window = self._bfgs, max(_WINDOW, gate.x.size // 2)
        method.resume(bfgs, gate)
        first, bfgs.ended = bfgs.merit, not bfgs.merit < np.inf
        with np.errstate(all="ignore"):
            while gate.open and not bfgs.ended:
                before = bfgs.merit
                method.step(bfgs, gate)
                state.falls = [*state.falls, before - bfgs.merit][-window:]
                behind = max(bfgs.merit - gate.value, gate.error.at(bfgs.merit))
                bfgs.ended |= len(state.falls) == window and _CATCH_UP * sum(state.falls) < behind
        if not gate.spent:  # a turn must show that it has looked
            gate.measure(bfgs.x)
        state.progress, state.bfgs = (0.0, None) if bfgs.ended else (first - bfgs.merit, bfgs)


def _next_rng(state: KinkAwareState) -> np.random.Generator:
    rng = np.random.default_rng(state.seed)
    state.seed = int(rng.integers(2**63))
    return rng


def _test_is_due(state: KinkAwareState, gate: Gate) -> bool:
    """Also sooner, if the smooth method has stopped."""
    dim, gradient_cost = gate.x.size, 1 if gate.given[0] else gate.x.size
    if not (gate.accuracy.repeats and 1 < dim <= _MOST_KINKED and gate.left > _TEST_EVALS):
        return False
    due = max(_TEST_GROWTH * state.tested, _FIRST_TEST[1], 0 if gate.open else _FIRST_TEST[0] * gradient_cost)
    return state.spent >= due


def _is_near_a_kink(gate: Gate, rng: np.random.Generator, span: float) -> bool:
    """Zooms in where a short line curves most. The slope's jump there shrinks with the line, unless at a kink."""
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
        curvatures = np.diff(merits, 2)
        if curvatures.max() <= max(_CLEAR * gate.error.at(abs(merits).max()), _EVEN * curvatures.min()):
            return False
        sharpest = slice(int(curvatures.argmax()), int(curvatures.argmax()) + 3)
        places, merits = places[sharpest], merits[sharpest]
        jumps.append(curvatures.max() / (places[1] - places[0]))
        if len(jumps) > 2 and max(jumps[-3:]) < _STEADY * min(jumps[-3:]):
            return True
    return False

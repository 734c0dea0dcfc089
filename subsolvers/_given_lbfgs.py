"""L-BFGS on the model's gradients, or on differences after a hop, with bounds kept by projection.

The line search is a Wolfe one that nearly always takes its first trial.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ccray._evaluation.jacobians import Sparsity, jacobian
from ccray._evaluation.job import Capabilities
from ccray._model.accuracy import ROUNDING
from ccray._model.state import versioned
from ccray._numerics.types import Array
from ccray.subsolvers._descent import Descent, Iterate
from ccray.subsolvers._quasi_newton import held, memory_for, two_loop

_CAPABILITIES = Capabilities(integers=False, rescales=True, uses_jac=True, serial=True, needs_finite_start=True)
_MEMORY = 12  # more pairs gain little, and each costs as much time as a cheap gradient
_ARMIJO, _CURVATURE = 1e-4, 0.9  # the usual Wolfe constants
_TRIALS = 25
_FIRST_STEP = 0.1  # in step scales
_PATIENCE = 5  # steps in a row that gain less than the merit's error


@versioned("given-l-bfgs", 1)
@dataclass
class GivenState(Iterate):
    steps: list[Array]
    changes: list[Array]
    slopes: Array | None = None
    fruitless: int = 0


class _Trial(NamedTuple):
    x: Array
    outputs: Array
    merit: float
    slopes: Array


@dataclass(frozen=True)
class GivenLBFGS(Descent):
    memory: int = _MEMORY

    @property
    def capabilities(self) -> Capabilities:
        return _CAPABILITIES

    def turn_evals(self, dim: int, wanted: int, state: GivenState | None) -> int:
        return min(max(wanted, 2 * _TRIALS), 1000)

    def begin(self, gate: Any, x: Array, outputs: Array, previous: GivenState | None) -> GivenState:
        if previous and not previous.ended:
            return GivenState(x, outputs, previous.scale, False, previous.steps, previous.changes)
        return GivenState(x, outputs, gate.scale.copy(), False, [], [])

    def should_follow(self, state: GivenState, gate: Any) -> bool:
        return gate.moved or super().should_follow(state, gate)

    def step(self, state: GivenState, gate: Any) -> None:
        if state.slopes is None:
            state.slopes = _slopes(gate, state.x, state.outputs, None, state.scale)
        if state.slopes is None:
            state.ended = gate.left > 0
            return
        merit, fixed = self.merit(gate, state.outputs), held(state.x, state.slopes, gate.lower, gate.upper)
        trial = self._search_line(state, gate, merit, _direction(state, gate, fixed))
        if trial is None:
            if gate.left:
                state.ended, state.steps, state.changes = not state.steps, [], []
            return
        step = (trial.x - state.x) / state.scale
        change = np.where(fixed & (step == 0), 0.0, trial.slopes - state.slopes)
        if step @ change > 1e-10 * np.linalg.norm(step) * np.linalg.norm(change):
            kept = memory_for(min(self.memory, _MEMORY), step.size)
            state.steps, state.changes = [*state.steps, step][-kept:], [*state.changes, change][-kept:]
        state.x, state.outputs, state.slopes = trial.x, trial.outputs, trial.slopes
        state.fruitless = 0 if merit - trial.merit > gate.error.at(merit) else state.fruitless + 1
        state.ended = state.fruitless >= _PATIENCE

    def _search_line(self, state: GivenState, gate: Any, merit: float, direction: Array) -> _Trial | None:
        assert state.slopes is not None
        short, long, length, best = 0.0, np.inf, 1.0, None
        for _ in range(_TRIALS):
            x = np.clip(state.x + length * direction * state.scale, gate.lower, gate.upper)
            move = (x - state.x) / state.scale
            if not (gate.left and move.any()) or (best and np.array_equal(x, best.x)):
                break
            given, outputs = gate.derivatives(x) if gate.gradient_comes_with_value else (None, gate.measure(x)[0])
            reached, expected, slopes = self.merit(gate, outputs), state.slopes @ move, None
            # Where values are rounded, only the slope can tell a good step (Hager and Zhang's approximate Wolfe test).
            if expected < 0 and reached <= merit + _ARMIJO * expected + 2 * gate.error.at(merit):
                failed = gate.gradient_comes_with_value and given is None
                slopes = None if failed else _slopes(gate, x, outputs, given, state.scale)
            if slopes is None:
                long, bend = length, reached - merit - expected
                share = np.clip(-expected / (2 * bend), 0.1, 0.5) if 0 < bend < np.inf and not short else 0.5
                length = float(short + share * (long - short))
                continue
            best = _Trial(x, outputs, reached, slopes)
            if slopes @ move >= _CURVATURE * expected:
                break
            short, length = length, min(4 * length, (length + long) / 2)
        return best


def _direction(state: GivenState, gate: Any, fixed: Array) -> Array:
    assert state.slopes is not None
    slopes = np.where(fixed, 0.0, state.slopes)
    first = 1.0 if state.steps else _FIRST_STEP / max(abs(slopes).max(), 1e-300)
    direction = two_loop(slopes, state.steps, state.changes, np.full(slopes.size, first))
    direction[fixed | held(state.x, -direction, gate.lower, gate.upper)] = 0.0
    return direction


def _slopes(gate: Any, x: Array, outputs: Array, given: Any, scale: Array) -> Array | None:
    width = np.sqrt(np.clip(gate.accuracy.shares(outputs)[0], ROUNDING, 1e-4))
    return merit_slopes(gate, x, outputs, scale, width * scale, given)


def merit_slopes(gate: Any, x: Array, outputs: Array, scale: Array, probes: Array, given: Any = None) -> Array | None:
    """Per `scale`, from the model's derivatives or from probes of these lengths. None for a failure."""
    if outputs.size == 1 and gate.given[0]:
        matrix = gate.derivatives(x)[0] if given is None else given
    else:
        matrix = jacobian(gate, x, outputs, probes, Sparsity(), given=given)
    if matrix is None:
        return None
    weights = np.append(1.0, np.zeros(outputs.size - 1))
    if gate.lagrangian is not None:
        floor, ceiling, weight = gate.lagrangian
        weights[1:] = 2 * weight * (outputs[1:] - np.clip(outputs[1:], floor, ceiling))
    return weights @ matrix * scale

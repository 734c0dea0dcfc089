"""L-BFGS (Liu and Nocedal) on finite differences, with bounds kept by projection.

Variables are measured in step scales. A gradient is one batch of probes and costs far more than a
line search, so each gradient gets two careful ones: along the direction from a long memory, which is best
where the curvature is steady, and along that from a short one, which is best where it is not.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ccray._evaluation.calls import LIMIT, SPENT, Box, error_at, evaluate, is_open
from ccray._evaluation.derivatives import Probes, difference_width, is_held, merit_gradient
from ccray._evaluation.job import Capabilities, Gate
from ccray._model.accuracy import ROUNDING, Accuracy, Error
from ccray._model.state import versioned
from ccray._numerics.jit import helper, inline, kernel
from ccray._numerics.types import Array
from ccray._numerics.vectors import add_scaled, clip, copy, dot
from ccray.subsolvers._protocol import Cost, Subsolver, Traits
from ccray.subsolvers._state import scalars
from ccray.subsolvers.local.curvature import SHORT_MARGIN, SHORT_MEMORY, LimitedMemory, memory_for
from ccray.subsolvers.local.gradients import CENTRAL_SPELL, SHORT_STEP, Forward
from ccray.subsolvers.local.line_searches import Parabolic
from ccray.subsolvers.local.quasi_newton import QuasiNewton, descent_cost, suited_descent

_WIDENINGS = (1.0, 100.0, 0.01, 1e4)  # tried in turn when even central differences give no descent
_CAPABILITIES = Capabilities(integers=False, uses_jac=True)


@versioned("l-bfgs", 1)
class LBFGSState(NamedTuple):
    x: Array
    gradient: Array
    steps: Array  # a ring of `count` pairs with `changes`; row `head` is the step that awaits its change
    changes: Array
    inverse_products: Array
    scalars: Array


@dataclass(frozen=True)
class LBFGS(Subsolver):
    """A local search for smooth functions. It keeps up to `memory` steps, and fewer in very large groups."""

    memory: int = 100

    def __post_init__(self) -> None:
        self._whole("memory")

    def cost(self, dim: int, traits: Traits) -> Cost:
        return descent_cost(dim, traits)

    def suited_to(self, accuracy: Accuracy, traits: Traits) -> Subsolver:
        """This file is the compiled form of the usual composition. A user's subclass stays as it is."""
        suited = suited_descent(self.memory, accuracy, traits)
        usual = QuasiNewton(Forward(), LimitedMemory(self.memory), Parabolic())
        return self if suited == usual or type(self) is not LBFGS else suited

    @property
    def capabilities(self) -> Capabilities:
        return _CAPABILITIES

    def turn_evals(self, dim: int, wanted: int, state: LBFGSState | None) -> int:
        return max(wanted, dim + 20)

    def start(self, gate: Gate, rng: np.random.Generator) -> LBFGSState:
        return self._state_at(gate.x)

    def _state_at(self, x: Array) -> LBFGSState:
        dim = x.size
        rows = 1 + memory_for(self.memory, dim)
        numbers = scalars(value=0.0, curvature=0.0, count=0, head=0, pending=0, central=0, widening=0)
        steps, changes = np.zeros((2, rows, dim))
        return LBFGSState(x.copy(), np.zeros(dim), steps, changes, np.zeros(rows), numbers)

    def evolve(self, state: LBFGSState, gate: Gate) -> None:
        if gate.moved or (state.x != gate.x).any():
            state.scalars[0].pending = 0
        self.descend(state, gate, gate.x, gate.value)

    def descend(self, state: LBFGSState, gate: Gate, x: Array, merit: float) -> bool:
        """Goes on from x until the turn ends or no descent is found; says whether it was the latter."""
        state.x[:], state.scalars[0].value = x, merit
        stopped, s = bool(_descend(gate.handle, gate.box, gate.error, state)), state.scalars[0]
        if gate.spent and gate.left:  # otherwise its last gradient was cut short
            gate.note_gradient(state.x - s.pending * state.steps[s.head] * gate.scale, state.gradient)
        return stopped


@kernel
def _descend(handle: Array, box: Box, error: Error, a: LBFGSState) -> bool:
    s, dim = a.scalars[0], a.x.size
    room = Probes(np.empty(2 * dim, np.int64), np.empty(2 * dim), np.empty(2 * dim))
    direction, trial, reached, factors = (np.empty(dim), np.empty(dim), np.empty(dim), np.empty(a.steps.shape[0]))
    while is_open(handle):
        copy(a.gradient, a.changes[s.head])
        merit_gradient(handle, box, a.x, s.value, _difference_width(a, error), s.central > 0, room, a.gradient)
        if handle[SPENT] >= handle[LIMIT]:
            s.pending = 0
            break
        if s.pending:
            _remember(a, box)
        length, best = 0.0, s.value
        for depth in (s.count, SHORT_MEMORY):
            slope = _choose_direction(a, box, depth, direction, factors)
            found, merit = _search_line(handle, box, a, direction, slope, trial, room.merits[:1])
            if s.value - merit > SHORT_MARGIN * (s.value - best):
                length, best = found, merit
                _project(a.x, direction, length, box, reached)
            if s.count <= SHORT_MEMORY:
                break
        for j in range(dim if length else 0):
            a.steps[s.head, j], a.x[j] = (reached[j] - a.x[j]) / box.scale[j], reached[j]
        s.value = best
        s.pending = length > 0
        if length > 0:
            s.central = CENTRAL_SPELL if length < SHORT_STEP and s.count else max(s.central - 1, 0)
        elif not s.central:
            s.central = CENTRAL_SPELL
        elif s.count:
            s.count = 0
        else:
            s.widening = (s.widening + 1) % len(_WIDENINGS)
            return True
    return False


@helper
def _difference_width(a: LBFGSState, error: Error) -> float:
    s = a.scalars[0]
    share, curvature = (error_at(error, s.value), s.curvature) if s.curvature else (error.relative, 4.0)
    return min(_width(share, curvature, s.central > 0) * _WIDENINGS[s.widening], 1e-3)


_is_held, _width = inline(is_held), inline(difference_width)


@helper
def _remember(a: LBFGSState, box: Box) -> None:
    s = a.scalars[0]
    step, change = a.steps[s.head], a.changes[s.head]
    for j in range(step.size):
        fixed = step[j] == 0 and _is_held(a.x[j], a.gradient[j], box.lower[j], box.upper[j])
        change[j] = 0.0 if fixed else a.gradient[j] - change[j]
    product, square = dot(step, change), dot(change, change)
    if product > 1e-10 * math.sqrt(square) * math.sqrt(dot(step, step)) and product > 1e-300:
        a.inverse_products[s.head], s.curvature = 1 / product, square / product
        s.head = (s.head + 1) % a.steps.shape[0]
        s.count = min(s.count + 1, a.steps.shape[0] - 1)


@helper
def _choose_direction(a: LBFGSState, box: Box, depth: int, direction: Array, factors: Array) -> float:
    """The two-loop recursion over the variables that no bound holds. Returns the slope along the result."""
    s, steepest = a.scalars[0], 0.0
    for j in range(direction.size):
        direction[j] = 0.0 if _is_held(a.x[j], a.gradient[j], box.lower[j], box.upper[j]) else -a.gradient[j]
        steepest = max(steepest, abs(direction[j]))
    for age in range(1, depth + 1):
        k = s.head - age
        factors[k] = a.inverse_products[k] * dot(a.steps[k], direction)
        add_scaled(-factors[k], a.changes[k], direction)
    scale = 1 / s.curvature if s.curvature else 0.1 / steepest
    for j in range(direction.size):
        direction[j] *= scale
    for age in range(depth, 0, -1):
        k = s.head - age
        add_scaled(factors[k] - a.inverse_products[k] * dot(a.changes[k], direction), a.steps[k], direction)
    for j in range(direction.size):
        x, low, high = a.x[j], box.lower[j], box.upper[j]
        if _is_held(x, a.gradient[j], low, high) or _is_held(x, -direction[j], low, high):
            direction[j] = 0.0
    return dot(a.gradient, direction)


@inline
def _project(x: Array, direction: Array, length: float, box: Box, out: Array) -> None:
    for j in range(x.size):
        out[j] = clip(x[j] + length * direction[j] * box.scale[j], box.lower[j], box.upper[j])


@helper
def _search_line(
    handle: Array, box: Box, a: LBFGSState, direction: Array, slope: float, trial: Array, merit: Array
) -> tuple[float, float]:
    """Steps to the minimum of a parabola through the start's value and slope, for as long as that gains."""
    s = a.scalars[0]
    length, best_length, best = 1.0, 0.0, s.value
    for _ in range(20 if slope < 0 else 0):
        _project(a.x, direction, length, box, trial)
        evaluate(handle, trial, merit)
        curvature = merit[0] - s.value - slope * length
        ratio = -slope * length / (2 * curvature) if curvature > 0 else 4.0
        if merit[0] < best:
            best_length, best = length, merit[0]
            if 0.85 < ratio < 1.15:
                break
            length *= min(ratio, 4.0)
        elif best_length or -slope * length < ROUNDING * abs(s.value):
            break
        else:
            length *= clip(ratio, 0.1, 0.5)
    return best_length, best


def specimen() -> tuple[Any, ...]:
    """The kernel, then arguments of the types that it is called with."""
    x = np.zeros(1)
    return _descend, np.zeros(1, np.int64), Box(x, x, x, x), Error(), LBFGS()._state_at(x)

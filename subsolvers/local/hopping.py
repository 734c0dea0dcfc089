"""Iterated local search: move some or all variables elsewhere, relax all, and keep the result if it is better.

A relaxation costs many gradients, so a move is the best of many, and a relaxation is given up once it cannot catch up.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ccray._evaluation.job import Capabilities, Forecast, Gate, Report, Solution
from ccray._model.state import versioned
from ccray._numerics.stream import new_stream
from ccray._numerics.types import Array
from ccray.subsolvers._protocol import Cost, Subsolver, Traits
from ccray.subsolvers._state import random_points
from ccray.subsolvers.local.curvature import LimitedMemory
from ccray.subsolvers.local.descent import CRAWLING, Descent
from ccray.subsolvers.local.gauss_newton import GaussNewton
from ccray.subsolvers.local.gradients import Forward, Given
from ccray.subsolvers.local.line_searches import Parabolic, Wolfe
from ccray.subsolvers.local.quasi_newton import QuasiNewton
from ccray.subsolvers.local.relocation import EVALS_PER_VARIABLE, relocate
from ccray.subsolvers.local.sqp import SQP

_CAPABILITIES = Capabilities(integers=False, needs_repeats=True, needs_finite_start=True, uses_jac=True, restarts=True)
_LEAST_EVALS = 150  # a variable, which leave room for a few relaxations
_MEMORY = 12  # pairs: a relaxation is short, and the curvature changes along it
_MOST_RELOCATIONS = 3  # in one hop
_SHAKES = (0.02, 0.15)  # in step scales: the range of a move of all variables
_WINDOW = 4  # steps, over which a relaxation's pace is measured
_CATCH_UP = 6  # windows at that pace, within which it must be able to reach the incumbent
_SETTLED = 1e-3  # of the usual gap between valleys: a window that changes less has found the bottom
_FIRST_SHARE = 0.02  # of the budget, after which its hope of a win has halved
_STREAK = 3  # it is still winning until it has spent this many times what it had at its last win
_TEMPERATURE = 0.2  # of that gap: Metropolis' rule lets it leave a funnel
_SAME_VALLEY = 1e-7  # relative: a smaller gain is only polish
_RELOCATE, _SHAKE, _RESTART = range(3)
_PRIOR = np.array([3.0, 1.0, 1.0])  # their shares of the evaluations, until one wins more


@versioned("hopping", 2, restart_before=2)
@dataclass
class HoppingState:
    x: Array  # the incumbent
    outputs: Array
    best: tuple[float, float]  # the key of the best point that it knows of
    stream: Array
    local: Any = None  # the relaxation in progress
    values: list[float] = field(default_factory=list)  # after each of its steps
    slack: float = 0.0  # by how much it may end above the incumbent, and still replace it
    kind: int = _RELOCATE
    wins: Array = field(default_factory=lambda: np.ones(_PRIOR.size))  # per kind of move, from 1
    costs: Array = field(default_factory=lambda: np.zeros(_PRIOR.size))  # per kind, in evaluations
    gap: float = 0.0  # by which relaxations usually end above the incumbent
    spent: int = 0
    gains: list[tuple[int, float]] = field(default_factory=list)  # of each win, after so many evaluations
    solution: Solution | None = None  # of this turn


@dataclass(frozen=True)
class Hopping(Subsolver):
    local: Descent

    @property
    def capabilities(self) -> Capabilities:
        return replace(_CAPABILITIES, by_feasibility=self.local.capabilities.by_feasibility)

    def cost(self, dim: int, traits: Traits) -> Cost:
        return Cost(_LEAST_EVALS * dim, self.local.cost(dim, traits).turn)

    def turn_evals(self, dim: int, wanted: int, state: HoppingState | None) -> int:
        return max(wanted, EVALS_PER_VARIABLE * _MOST_RELOCATIONS * dim // 2)

    def start(self, gate: Gate, rng: np.random.Generator) -> HoppingState:
        return HoppingState(gate.x.copy(), gate.outputs.copy(), gate.best_key(gate.outputs), new_stream(rng))

    def turn_report(self, state: HoppingState, gate: Gate) -> Report:
        """It forecasts what it has won in the later part of its life, or else a fading share of the usual gap."""
        recent = sum(gain for spent, gain in state.gains if _STREAK * spent > state.spent)
        gain = max(recent, state.gap / (1 + state.spent / (_FIRST_SHARE * gate.budget)))
        # Under constraints no other solver can finish a winning relaxation, since none has its multipliers.
        in_step = gate.rows.constrained and state.local is not None and state.values[-1] < state.best[1]
        in_step = in_step and len(state.values) < CRAWLING
        forecast = Forecast(gain, state.spent + 1, recent > 0 and state.gap > 0, in_step)
        return Report(forecast=forecast, solution=state.solution)

    def evolve(self, state: HoppingState, gate: Gate) -> None:
        rng = np.random.default_rng(state.stream)
        state.stream, state.solution = new_stream(rng), None
        x, outputs = (gate.best.part[gate.indices], gate.best.outputs) if gate.best else (gate.x, gate.outputs)
        key = gate.best_key(outputs)
        its_own_find = state.local is not None and state.values[-1] <= key[1]
        if key < state.best and not its_own_find:
            state.x, state.outputs, state.best = x.copy(), outputs.copy(), key
        with np.errstate(all="ignore"):
            while gate.open:
                before = gate.spent
                if state.local is None:
                    self._hop(state, gate, rng)
                else:
                    self._relax(state, gate)
                state.costs[state.kind] += gate.spent - before
        state.spent += gate.spent

    def _hop(self, state: HoppingState, gate: Gate, rng: np.random.Generator) -> None:
        state.kind = int(np.argmin(state.costs / state.wins**2 / _PRIOR))
        if state.kind == _RELOCATE:
            x, outputs = state.x, state.outputs
            for _ in range(min(rng.geometric(0.7), _MOST_RELOCATIONS)):
                x, outputs = relocate(gate, rng, x, outputs)
        elif state.kind == _RESTART:
            [x] = random_points(gate, rng, 1)
            [outputs] = gate.measure(x)
        else:
            size = np.exp(rng.uniform(*np.log(_SHAKES)))
            x = np.clip(state.x + size * gate.scale * rng.standard_normal(state.x.size), gate.lower, gate.upper)
            [outputs] = gate.measure(x)
        state.slack = _TEMPERATURE * state.gap * rng.exponential()
        if np.isfinite(outputs).all():
            state.local, state.values = self.local.begin(gate, x, outputs, None), [float(outputs[0])]

    def _relax(self, state: HoppingState, gate: Gate) -> None:
        local = state.local
        self.local.step(local, gate)
        state.values.append(float(local.outputs[0]))
        (violation, value), pace = gate.best_key(state.outputs), abs(np.diff(state.values[-_WINDOW - 1 :])).sum()
        behind, settled = state.values[-1] - value, _SETTLED * state.gap
        hopeless = behind - state.slack > _CATCH_UP * pace or (abs(behind) < settled and pace < settled)
        # Without constraints every iterate is a result, and others will polish it.
        enough = not gate.rows.constrained and pace < _SETTLED * max(-behind, state.gap)
        if not (local.ended or (len(state.values) > _WINDOW and not violation and (hopeless or enough))):
            return
        if behind > max(pace, gate.error.at(value)) and np.isfinite(behind):
            state.gap = float(np.sqrt(state.gap * behind)) if state.gap else behind
        key = gate.best_key(local.outputs)
        if key < (violation, value + state.slack):
            state.x, state.outputs = local.x, local.outputs
        if key < state.best:
            gain, state.best = state.best[1] - key[1], key
            state.solution = self.local.turn_report(local, gate).solution
            if gain > max(settled, _SAME_VALLEY * abs(value)):
                state.wins[state.kind] += 1
                state.gains.append((state.spent + gate.spent, gain))
        state.local = None


def relaxation_for(traits: Traits) -> Descent:
    """The descent that reaches the bottom of a valley soonest."""
    if traits.constrained or traits.residuals:
        return SQP() if traits.constrained else GaussNewton()
    derivatives, search = (Given(), Wolfe()) if traits.gradients else (Forward(may_centre=False), Parabolic())
    return QuasiNewton(derivatives, LimitedMemory(_MEMORY, also_short=False), search)

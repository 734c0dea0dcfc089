"""Turns a nearly feasible context into a feasible point.

The method of multipliers approaches a constraint from outside, so the context is rarely feasible to the last bit.
This projects it onto the linearised constraints, and repeats from there. Linear rows use their known matrix and
cost no evaluations; the others take a finite-difference Jacobian.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from ccray._engine.measurements.base import Measurement
from ccray._engine.record import Phase
from ccray._engine.tuning import TUNING
from ccray._evaluation.derivatives import blind_width
from ccray._evaluation.jacobians import Sparsity, jacobian
from ccray._evaluation.job import Gate, OneOff
from ccray._model.constraints import Rows
from ccray._model.gradients import scaled
from ccray._model.state import versioned
from ccray._numerics.jit import lean_kernel
from ccray._numerics.types import Array
from ccray._numerics.vectors import clip

if TYPE_CHECKING:
    from ccray._engine.rounds.run import Round, Run


_TUNING = TUNING.repair
_ROUNDING_MARGIN, _CURVATURE_MARGIN = 1e-13, 0.02  # a step aims inside by these shares of the value and of its length
_SHORTENING = 3  # of a step that did not help
_PROJECTION_WORK = 3e7  # matrix entries visited


@versioned("repair", 1)
@dataclass
class RepairState:
    due: bool = False  # the multipliers have changed since the last repair
    spent: int = 0
    last: int = 0  # the budget whose last repair has been made


class Repairs:
    """When to repair: after a change of multipliers, within a share of the budget; and once more at the end."""

    def __init__(self, rows: Rows, dim: int, budget: int, state: RepairState) -> None:
        self._rows, self._budget, self._state = rows, budget, state
        self.cost = _TUNING.jacobians * (_TUNING.steps + _jacobian_cost(rows, dim))
        self._reserve = 0 if state.last == budget else min(self.cost, int(_TUNING.most_reserved * budget))

    def leave(self, remaining: int) -> int:
        """The evaluations that others may use."""
        return remaining - self._reserve if remaining > self._reserve else remaining

    def due(self, outputs: Array, remaining: int) -> bool:
        if not self._reserve or not np.isfinite(outputs).all() or not self._rows.violations(outputs[1:]).any():
            return False
        affordable = self._state.spent <= _TUNING.share * (self._budget - remaining)
        return remaining <= self._reserve or (self._state.due and affordable)

    def note(self, spent: int, remaining_before: int) -> None:
        self._state.due = False
        self._state.spent += spent
        self._state.last = self._budget if remaining_before <= self._reserve else 0


@dataclass(frozen=True)
class Repair(OneOff):
    def start(self, gate: Gate, rng: np.random.Generator) -> None:
        rows, x, outputs = gate.rows, gate.x, gate.outputs
        for _ in range(_TUNING.jacobians):
            if not np.isfinite(outputs[1:]).all() or gate.left <= _jacobian_cost(rows, x.size):
                return
            if (slopes := _constraint_slopes(gate, x, outputs)) is None:
                return
            norms = np.sqrt(slopes.multiply(slopes).sum(axis=1))
            distance, length = _distance_to_feasible(rows, outputs[1:], norms), 1.0
            for _ in range(min(_TUNING.steps, gate.left)):
                step = _projection(gate, x, outputs[1:], slopes, norms, distance)
                trial = np.clip(x + length * step * gate.scale, gate.lower, gate.upper)
                [reached] = gate.measure(trial)
                if not rows.violations(reached[1:]).any():
                    return
                new_distance = _distance_to_feasible(rows, reached[1:], norms)
                if new_distance < distance and np.isfinite(reached[1:]).all():
                    x, outputs, distance = trial, reached, new_distance
                else:
                    length /= _SHORTENING


def _jacobian_cost(rows: Rows, dim: int) -> int:
    return dim if rows.nonlinear.any() else 0


def _distance_to_feasible(rows: Rows, values: Array, norms: Array) -> float:
    """About the length of the step that would remove the violations."""
    return float(np.sqrt(((rows.violations(values)[norms > 0] / norms[norms > 0]) ** 2).sum()))


def _constraint_slopes(gate: Gate, x: Array, outputs: Array) -> Any:
    """Of all rows, per step scale, as a CSR matrix."""
    steps = blind_width(gate.accuracy.shares(outputs)[1:].max()) * gate.scale
    matrix = jacobian(gate, x, outputs, steps, Sparsity(), constraints_only=True)
    return None if matrix is None else sparse.csr_array(scaled(matrix[1:], gate.scale))


def _projection(gate: Gate, x: Array, values: Array, slopes: Any, norms: Array, distance: float) -> Array:
    """The step onto the linearised constraints. It aims a little inside, or it would end just outside."""
    rows, step = gate.rows, np.zeros(x.size)
    margin = _ROUNDING_MARGIN * (norms + abs(values)) + _CURVATURE_MARGIN * distance * norms
    margin += TUNING.noise.constraint_margin * gate.accuracy.errors(np.append(0.0, values))[1:]
    slack = np.where(
        rows.equality | (rows.tolerance > 0), -rows.tolerance / 2, np.minimum(margin, (rows.high - rows.low) / 4)
    )
    room = np.array([(gate.lower - x) / gate.scale, (gate.upper - x) / gate.scale])
    limits = np.array([rows.low + slack - values, rows.high - slack - values, norms**2])
    sweeps = int(_PROJECTION_WORK / (slopes.nnz + rows.count)) + 1
    _project(slopes.indptr.astype(np.int64), slopes.indices.astype(np.int64), slopes.data, limits, room, sweeps, step)
    return step


@lean_kernel
def _project(
    starts: Array, variables: Array, slopes: Array, limits: Array, room: Array, sweeps: int, step: Array
) -> None:
    """Kaczmarz's method: projects onto one violated row after another, clipping to the box."""
    first_sweep = 0.0
    for sweep in range(sweeps):
        largest = 0.0
        for row in range(starts.size - 1):
            change = 0.0
            for entry in range(starts[row], starts[row + 1]):
                change += slopes[entry] * step[variables[entry]]
            error = change - clip(change, limits[0, row], limits[1, row])
            if error != 0 and limits[2, row] > 0:
                largest = max(largest, error * error / limits[2, row])
                for entry in range(starts[row], starts[row + 1]):
                    j = variables[entry]
                    step[j] = clip(step[j] - error / limits[2, row] * slopes[entry], room[0, j], room[1, j])
        if sweep == 0:
            first_sweep = largest
        if largest <= 1e-16 * first_sweep or sweep > 5000:
            return


def repairs_of(run: Run) -> Repairs | None:
    if not (run.rows and run.state.lagrangian and run.reals.size):
        return None
    return Repairs(run.rows, run.reals.size, run.budget, run.state.repair)


class FeasiblePoint(Measurement):
    phase = Phase.REPAIR

    def due(self, run: Run) -> bool:
        repairs = repairs_of(run)
        return bool(repairs and repairs.due(run.outputs(), run.available))

    def take(self, run: Run) -> Round[None]:
        repairs, remaining = repairs_of(run), run.available
        assert repairs
        outcome = yield from run.take_one(Repair(), repairs.cost, run.reals)
        run.ask_for_assessment([(run.reals, outcome)])
        repairs.note(outcome.spent, remaining)

"""Looks for constraints that do not mean what they say, at a few points well away from the start.

An equality may be so small that `eq_tol` swallows it. Two inequalities may oppose each other and leave no room between
them, which no rounded arithmetic can meet exactly. Either shows at the start, so other models pay nothing for this.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ccray._engine.measurements.base import Measurement
from ccray._engine.record import Phase
from ccray._evaluation.job import Gate, OneOff
from ccray._evaluation.ranking import result_key
from ccray._model.constraints import Rows
from ccray._model.state import versioned
from ccray._numerics.types import Array
from ccray.subsolvers._state import random_points

if TYPE_CHECKING:
    from ccray._engine.rounds.run import Round, Run


EVALS = 3  # two rows whose slacks are in proportion at four points are so by design
_LEAST_BUDGET = 4 * EVALS
_SAME = 1e-9  # between two rows' slacks, each scaled to length 1


@versioned("constraint-check", 1)
class ConstraintCheck(NamedTuple):
    opposed: Array | None = None  # rows
    swallowed: int | None = None  # the first equality that held at every point
    largest: float = 0.0  # its largest distance from its limit there


def _slacks(rows: Rows, values: Array) -> tuple[Array, Array]:
    """The row of each side of an inequality, and by how much that side holds: a column for each."""
    low, high = (
        np.flatnonzero(np.isfinite(limit) & ~rows.equality & ~rows.keep_feasible) for limit in (rows.low, rows.high)
    )
    slacks = [values[..., low] - rows.low[low], rows.high[high] - values[..., high]]
    return np.append(low, high), np.concatenate(slacks, axis=-1)


def is_suspect(rows: Rows, outputs: Array) -> bool:
    """Of two opposed inequalities one always has no slack."""
    slacks = _slacks(rows, outputs[1:])[1]
    holds = rows.equality & ~rows.violations(outputs[1:]).astype(bool)
    return bool(holds.any() or (slacks.size > 1 and slacks.min() <= _SAME * abs(outputs[1:]).max()))


@dataclass(frozen=True)
class CheckConstraints(OneOff):
    def start(self, gate: Gate, rng: np.random.Generator) -> ConstraintCheck:
        rows, points = gate.rows, random_points(gate, rng, EVALS)
        # Reals go only half way, since a model is likelier to fail far from its start.
        values = np.vstack([gate.outputs, gate.measure(np.where(gate.grain, points, (gate.x + points) / 2))])[:, 1:]
        values = values[np.isfinite(values).all(axis=1)]
        if len(values) < EVALS:
            return ConstraintCheck()
        distances = np.max([rows.distances(row) for row in values], axis=0)
        swallowed = np.flatnonzero(rows.equality & (distances <= rows.tolerance) & (np.ptp(values, axis=0) > 0))
        opposed = _opposed(*_slacks(rows, values), rng)
        return ConstraintCheck(
            opposed if opposed.size else None,
            int(swallowed[0]) if swallowed.size else None,
            float(distances[swallowed[0]]) if swallowed.size else 0.0,
        )


def _opposed(rows: Array, slacks: Array, rng: np.random.Generator) -> Array:
    """The rows whose slack is a negative multiple of another's. Sorting along a random direction finds the pairs."""
    varying = np.count_nonzero(np.diff(np.sort(slacks, axis=0), axis=0), axis=0) >= EVALS - 1
    rows, slacks = rows[varying], slacks[:, varying] / abs(slacks[:, varying]).max(axis=0)
    places = rng.standard_normal(len(slacks)) @ slacks
    order = np.argsort(places)
    nearest = order[np.minimum(np.searchsorted(places[order], -places - _SAME), rows.size - 1)]
    return np.unique(rows[abs(slacks + slacks[:, nearest]).max(axis=0, initial=0) < _SAME])


class ConstraintsAreSound(Measurement):
    phase = Phase.CONSTRAINT_CHECK

    def due(self, run: Run) -> bool:
        state, rows, outputs = run.state, run.rows, run.outputs()
        if state.constraint_check or not (rows and rows.constrained and run.method.searches) or state.has_searched:
            return False
        return run.available > _LEAST_BUDGET and bool(np.isfinite(outputs).all()) and is_suspect(rows, outputs)

    def take(self, run: Run) -> Round[None]:
        assert run.rows
        run.state.constraint_check = (yield from run.take_one(CheckConstraints(), EVALS)).state
        run.rows = run.rows.with_opposed(run.opposed)
        run.state.record.key = result_key(run.state.record.outputs, run.rows.limits())

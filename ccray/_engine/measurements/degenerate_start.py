"""Leaves a start at which all the parts of a layout lie in one place, and symmetry makes the slopes vanish.

Such a start is worse than any random point, or it lies on a ridge of the constraints: a variable eases one that binds
whichever way it moves. No derivative shows the way, so the search goes on from a random point.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ccray._engine.measurements.base import Measurement
from ccray._engine.record import Phase
from ccray._evaluation.job import Gate, OneOff
from ccray._evaluation.ranking import better
from ccray._evaluation.turn import Found
from ccray.subsolvers._state import random_points

if TYPE_CHECKING:
    from ccray._engine.rounds.run import Round, Run

_MOVE = 0.01  # in step scales
_RIDGES, _OTHERS = 3, 2  # variables that must be on a ridge, before so many are found not to be
_POINTS = 4  # random ones, of which the best is taken
_EVALS = 2 * (_RIDGES + _OTHERS) + _POINTS
_MOST_SHARE = 0.02  # of the budget


@dataclass(frozen=True)
class FindOtherStart(OneOff):
    def start(self, gate: Gate, rng: np.random.Generator) -> Found | None:
        on_ridge, found = gate.rows.nonlinear.any() and _is_on_ridge(gate, rng), list[Found]()
        for x in random_points(gate, rng, _POINTS):
            [outputs] = gate.measure(x)
            found.append(Found(gate.key(outputs), x, outputs))
            if not (on_ridge or better(*found[-1].key, *gate.key(gate.outputs))):
                return None
        best = min(found, key=lambda point: point.key)
        return best if np.isfinite(best.outputs).all() else None


def _is_on_ridge(gate: Gate, rng: np.random.Generator) -> bool:
    values, ridges, others = gate.outputs[1:], 0, 0
    for variable in rng.permutation(gate.x.size).tolist():
        positions = gate.x[variable] + _MOVE * gate.scale[variable] * np.array([1, -1])
        changes = gate.measure_probes(gate.x, np.full(2, variable), positions)[:, 1:] - values
        eased = ((values >= gate.rows.high) & (changes < 0)) | ((values <= gate.rows.low) & (changes > 0))
        is_ridge = bool((eased.all(axis=0) & ~gate.rows.equality).any())
        ridges, others = ridges + is_ridge, others + (not is_ridge)
        if ridges == _RIDGES or others == _OTHERS:
            break
    return ridges == _RIDGES


class DegenerateStart(Measurement):
    """Only a start at which most variables are close to one another is suspected."""

    phase = Phase.START

    def due(self, run: Run) -> bool:
        state, method = run.state, run.method
        if state.symmetry_checked or state.has_searched or not (method.adaptive and method.searches):
            return False
        if run.reals.size < _RIDGES or not (run.accuracy.repeats and _MOST_SHARE * run.budget >= _EVALS):
            return False
        if run.space.unbounded[run.reals].any():  # a random point then has no place to be drawn from
            return False
        values = np.round((state.x - state.x[0])[run.reals] / (_MOVE * np.median(run.space.scale[run.reals])))
        return bool(np.isfinite(run.outputs()).all() and 4 * np.unique(values).size <= values.size + 4)

    def take(self, run: Run) -> Round[None]:
        outcome = yield from run.take_one(FindOtherStart(), _EVALS, run.reals)
        run.state.symmetry_checked = True
        assert run.rows
        # Without constraints the context is always the best point.
        found = outcome.state if run.rows.constrained else outcome.leader
        if found and (found.part != run.state.x[run.reals]).any():
            run.move_context(run.reals, found.part, found.outputs)

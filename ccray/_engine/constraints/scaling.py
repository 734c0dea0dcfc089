"""The first penalties of the augmented Lagrangian, from the slopes of the objective and of each constraint."""

from dataclasses import dataclass

import numpy as np

from ccray._engine.constraints.lagrangian import first_lagrangian
from ccray._engine.measurements.base import Measurement
from ccray._engine.record import Phase
from ccray._engine.rounds.evolving import take_solution
from ccray._engine.rounds.run import Round, Run
from ccray._evaluation.derivatives import finite, typical_slopes
from ccray._evaluation.job import Gate, OneOff
from ccray._numerics.types import Array

_SAMPLES = 12  # only each slope's order of magnitude is needed
_STEP = 0.01  # in step scales: long enough to pass over ripples


@dataclass(frozen=True)
class Slopes(OneOff):
    """An output with no slope counts by its size."""

    def start(self, gate: Gate, rng: np.random.Generator) -> Array:
        slopes, sizes = typical_slopes(gate, rng, _SAMPLES, _STEP), abs(finite(gate.outputs))
        return np.where(slopes > 0, slopes, np.where(sizes > 0, sizes, 1.0))


class ConstraintScaling(Measurement):
    phase = Phase.CONSTRAINT_SCALING

    def due(self, run: Run) -> bool:
        wanted = run.rows and run.rows.constrained and run.method.needs_lagrangian and run.state.lagrangian is None
        return bool(wanted and run.opening() is None)

    def take(self, run: Run) -> Round[None]:
        slopes, state = (yield from run.take_one(Slopes(), _SAMPLES)).state, run.state
        assert run.rows
        state.lagrangian = first_lagrangian(run.rows, slopes, run.context(), run.free.size, state.record.nfev)
        if state.solution:
            take_solution(run, run.free, state.solution)
        state.solution = None

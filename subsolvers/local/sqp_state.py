"""What sequential quadratic programming keeps between its steps, and the linear model that one step is made on."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ccray._evaluation import jacobians
from ccray._evaluation.job import Gate, Linearisation
from ccray._model.state import versioned
from ccray._numerics.types import Array
from ccray.subsolvers.local import qp
from ccray.subsolvers.local.descent import Iterate
from ccray.subsolvers.local.hessians import BFGS
from ccray.subsolvers.local.term_curvature import TermCurvature

FIRST_STEP = 0.1  # in step scales
RADIUS = 30  # times the last step: the longest next one
PATIENCE = 8  # steps in a row that gain next to nothing, as at a kink


@versioned("sqp", 4)
@dataclass
class SQPState(Iterate):
    sparsity: jacobians.Sparsity
    multipliers: Array
    weights: Array
    bfgs: BFGS | None = None
    size: float = FIRST_STEP  # of the last step
    step: Array | None = None  # the last one, until the Hessian has learned from it
    old_gradient: Array | None = None  # of the Lagrangian, before that step
    widths: Array | None = None  # of the probes
    central: bool = False
    fruitless: int = 0
    probed: Linearisation | None = None  # of the residuals
    by_term: TermCurvature | None = None  # of the terms and constraints, where the model reports terms


class LinearModel(NamedTuple):
    """The problem as linearised at the iterate, in step scales. Constraints are divided by `norms`."""

    gradient: Array
    slopes: Any
    norms: Array
    low: Array  # the limits that steps aim at
    high: Array
    errors: Array  # of each output

    def region(self, state: SQPState, gate: Gate, values: Array, radius: float, x: Array) -> qp.Region:
        room = (np.clip((bound - x) / state.scale, -radius, radius) for bound in (gate.lower, gate.upper))
        return qp.Region(self.slopes, (self.low - values) / self.norms, (self.high - values) / self.norms, *room)

    def violations(self, values: Array) -> Array:
        return abs(values - np.clip(values, self.low, self.high))


def forget_curvature(state: SQPState) -> None:
    """Huge multipliers on the way may have left it so large that steps are tiny."""
    state.bfgs = state.by_term = state.step = None
    state.size = max(state.size, FIRST_STEP / RADIUS)

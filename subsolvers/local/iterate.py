"""The state of a quasi-Newton method, on which its derivatives, its curvature and its line search all work."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ccray._evaluation import sampling
from ccray._evaluation.derivatives import snapped
from ccray._evaluation.job import Gate
from ccray._model.accuracy import Error
from ccray._model.state import versioned
from ccray._numerics.types import Array
from ccray.subsolvers.local.descent import Iterate
from ccray.subsolvers.local.intervals import Gradient, Intervals


@versioned("hessian-wait", 1)
@dataclass
class HessianWait:
    """Until the next Hessian is probed."""

    evals: float = 0.0  # for which the workers have had time since the last one
    factor: float = 1.0  # on its cost, which they must reach
    merit: float = 0.0  # before the last step
    gain: float = 0.0  # of the step before that


@versioned("quasi-newton", 2)
@dataclass
class QuasiNewtonState(Iterate):
    """Steps and gradients are in step scales."""

    merit: float
    error: Error  # of the merit
    seed: int = 0
    gradient: Gradient | None = None  # at x
    previous: Gradient | None = None  # the one before
    step: Array | None = None  # from there to x, until the curvature has learned from it
    fruitless: int = 0  # steps in a row whose gain did not show
    # Of the derivatives.
    central: int = 0  # iterations that are left on central differences
    intervals: Intervals = field(default_factory=Intervals)
    # Of the curvature.
    steps: list[Array] = field(default_factory=list)  # oldest first
    changes: list[Array] = field(default_factory=list)  # of the gradient, over each of them
    inverse: Array | None = None  # of the Hessian
    reach: float = 0.0  # the usual step in a variable
    wait: HessianWait = field(default_factory=HessianWait)
    # Of the line search.
    stretch: float = 1.0  # the length that has lately been best
    fits: bool = False  # whether the last fitted line was clearly a parabola


class Trial(NamedTuple):
    """Where a line search has ended."""

    x: Array
    outputs: Array
    merit: float
    length: float = 1.0  # as a multiple of its direction
    gradient: Gradient | None = None  # if the search has come by it


def along(state: QuasiNewtonState, gate: Gate, moves: Array) -> Array:
    """The point at the end of a move, or of each row of moves, projected onto the bounds."""
    return snapped(gate, np.clip(state.x + moves * gate.scale, gate.lower, gate.upper))


def measured(gate: Gate, points: Array) -> tuple[Array, Array]:
    """The outputs and the merit of each row. Where the model has glitches, two evaluations must agree."""
    if gate.accuracy.glitches:
        outputs = sampling.agreed(lambda chosen: gate.measure(points[chosen]), len(points))
    else:
        outputs = gate.measure(points)
    return outputs, gate.merits(outputs)


def tried(state: QuasiNewtonState, gate: Gate, direction: Array, length: float) -> Trial:
    x = along(state, gate, length * direction)
    [outputs], [merit] = measured(gate, x[None])
    return Trial(x, outputs, merit, length)

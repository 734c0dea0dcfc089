"""A feasible start for integers under linear constraints. Those are known exactly, so HiGHS can compute one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import optimize, sparse

from ccray._engine.measurements.base import Measurement
from ccray._engine.record import Phase
from ccray._evaluation.algebra import interruptibly
from ccray._evaluation.derivatives import finite, inward
from ccray._evaluation.job import Gate, OneOff
from ccray._evaluation.ranking import better
from ccray._evaluation.turn import Found
from ccray._numerics.types import Array

if TYPE_CHECKING:
    from ccray._engine.rounds.run import Round, Run


_NODES = 20_000  # of branch and bound. A limit in seconds would make the result depend on the machine
_NODE_WORK = 2e6  # matrix entries times nodes: a large programme gets fewer
_ENTRY_COST = 1e7  # multiplications that each entry of the matrix may come to, over all the nodes
_FARTHEST = 1e9  # of a move: beyond it HiGHS cannot tell whole numbers
_GAP = 1e-4  # relative, at which a solution is good enough
_SLOPE_SHARE = 0.2  # of the budget: the most that the objective's slopes may cost


@dataclass(frozen=True)
class IntegerStart(OneOff):
    """Tries the point that the objective's slopes favour, and a near one. Its state is the better of them."""

    def start(self, gate: Gate, rng: np.random.Generator) -> Found:
        x, rows = gate.x, gate.rows
        assert rows.matrix is not None
        movable = gate.stretch(x) == gate.stretch(x + 1)  # a row is not linear in a logarithm
        margin, values = rows.tolerance[rows.linear] / 2, gate.outputs[1:][rows.linear]
        limits = rows.low[rows.linear] - margin - values, rows.high[rows.linear] + margin - values
        room = np.where(gate.grain, np.floor([gate.upper - x, x - gate.lower]), [gate.upper - x, x - gate.lower])
        room = np.minimum(room * movable, _FARTHEST)
        matrix = rows.matrix[:, gate.indices]
        costs = [np.tile(1 / gate.scale, 2)]
        if gate.left > x.size + 1:
            steps = inward(gate, x, np.where(gate.grain, 1, 1e-3 * gate.scale))
            slopes = finite((gate.measure_probes(x, np.arange(x.size), x + steps)[:, 0] - gate.outputs[0]) / steps)
            costs += [np.append(slopes, -slopes) / abs(slopes).max()] if slopes.any() else []
        best = Found(gate.best_key(gate.outputs), x, gate.outputs)
        for cost in costs:
            move = interruptibly(_ENTRY_COST * matrix.nnz, _solve, cost, matrix, limits, room.ravel(), gate.grain)
            if move is not None and gate.left:
                point = np.clip(x + move, gate.lower, gate.upper)
                [outputs] = gate.measure(point)
                if better(*gate.best_key(outputs), *best.key):
                    best = Found(gate.best_key(outputs), point, outputs)
        return best


def _solve(cost: Array, matrix: Any, limits: tuple[Array, Array], room: Array, grain: Array) -> Array | None:
    """The unknowns are each variable's move up, and then its move down."""
    found = optimize.milp(
        cost,
        constraints=(sparse.hstack([matrix, -matrix], format="csr"), *limits),
        integrality=np.tile(grain, 2),
        bounds=(0, room),
        options={"node_limit": int(min(_NODES, 1 + _NODE_WORK / max(matrix.nnz, 1))), "mip_rel_gap": _GAP},
    )
    if found.x is None:
        return None
    move = found.x[: grain.size] - found.x[grain.size :]
    return np.where(grain, np.round(move), move)


class FeasibleIntegers(Measurement):
    phase = Phase.REPAIR

    def due(self, run: Run) -> bool:
        if (
            run.state.integers_placed
            or run.reals.size == run.free.size
            or not (run.method.adaptive and run.method.searches)
        ):
            return False
        rows, outputs = run.rows, run.outputs()
        return bool(rows and np.isfinite(outputs).all() and rows.violations(outputs[1:])[rows.linear].any())

    def take(self, run: Run) -> Round[None]:
        dim = run.free.size
        found = (yield from run.take_one(IntegerStart(), 1 + (dim + 1) * (dim < _SLOPE_SHARE * run.budget))).state
        run.move_context(run.free, found.part, found.outputs)
        run.state.integers_placed = True

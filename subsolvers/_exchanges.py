"""Integers and choices under constraints, by sequential integer programming.

A sweep measures what every unit move does to the objective and to each constraint. If those effects add up, the best
set of moves is a small integer programme, which HiGHS solves: one up and another down, or many at once. The set is then
evaluated. Where the effects did not add up, the constraints are corrected by what was missed, and fewer moves allowed.

It ranks by feasibility and then objective, so it needs no multipliers, and it ends on feasible points.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse

from ccray._evaluation.job import Capabilities
from ccray._evaluation.ranking import better
from ccray._model.state import versioned
from ccray._numerics.types import Array
from ccray.subsolvers._moves import Moves, unit_moves
from ccray.subsolvers._protocol import Subsolver

_CAPABILITIES = Capabilities(reals=False, choices=True, needs_finite_start=True)
_TRIES = 6  # sets of moves from one sweep
_MOST_MOVES, _MOST_ROWS = 150, 60  # in a programme whose moves are whole: with more, HiGHS takes seconds
_NODES = 30  # of its search, which unlike a time limit gives the same answer every time
_INFEASIBILITY = (
    1e3  # the cost of breaking a constraint by as much as one move changes it, in the objective's such units
)
_INSET = 1e-6  # likewise, by which an inequality is tightened: HiGHS's own tolerance
_SWEEP_NUMBERS = 4_000_000  # a sweep of more takes only some of the variables


@versioned("exchanges", 1)
@dataclass
class ExchangeState:
    seed: int
    radius: float  # how many unit steps may be taken together
    x: Array | None = None  # where it is descending; None once that has ended
    polished: Array | None = None  # the run's best point when it last started from that


class _Effects(NamedTuple):
    moves: Moves
    changes: Array  # a row per move, and a column per output
    most: Array  # how often each move can be made


@dataclass(frozen=True)
class Exchanges(Subsolver):
    @property
    def capabilities(self) -> Capabilities:
        return _CAPABILITIES

    def turn_evals(self, dim: int, wanted: int, state: ExchangeState | None) -> int:
        return max(wanted, 4 * dim + 2 * _TRIES)

    def start(self, gate: Any, rng: np.random.Generator) -> ExchangeState:
        return ExchangeState(int(rng.integers(2**63)), gate.x.size)

    def evolve(self, state: ExchangeState, gate: Any) -> None:
        rng = np.random.default_rng(state.seed)
        state.seed = int(rng.integers(2**63))
        x = state.x
        if x is None:
            x, state.radius = _fresh_start(state, gate), max(state.radius, gate.x.size / 8, 2)
        [outputs] = gate.measure(x)
        while gate.open and np.isfinite(outputs).all():
            if (found := _step(state, gate, x, outputs, rng)) is None:
                state.x = None
                return
            state.x, outputs = found
            x = state.x


def _fresh_start(state: ExchangeState, gate: Any) -> Array:
    """The run's best point if it is new, and otherwise the context, which others have moved by merit."""
    best = gate.x if gate.best is None else gate.best.part[gate.indices]
    if state.polished is not None and np.array_equal(best, state.polished):
        return gate.x
    state.polished = best
    return best


def _step(
    state: ExchangeState, gate: Any, x: Array, outputs: Array, rng: np.random.Generator
) -> tuple[Array, Array] | None:
    """A better point and its outputs, if one sweep leads to any."""
    effects, missed = _sweep(gate, x, outputs, rng), np.zeros(outputs.size)
    best, found = gate.best_key(outputs), None
    for k, change in enumerate(effects.changes):
        if better(*(key := gate.best_key(outputs + change)), *best):
            best, found = key, (effects.moves.some(np.array([k])).applied(x), outputs + change)
    for attempt in range(_TRIES if len(effects.changes) else 0):
        counts = _best_counts(gate, effects, outputs + missed, state.radius)
        if not (counts.any() and gate.left):
            break
        point = x + np.bincount(
            effects.moves.variables, counts * (effects.moves.positions - x[effects.moves.variables]), x.size
        )
        [reached] = gate.measure(point)
        if better(*gate.best_key(reached), *best):
            state.radius = max(state.radius, (1 if attempt else 2) * counts.sum())
            return point, reached
        surprise = np.nan_to_num(reached - outputs - counts @ effects.changes, posinf=0, neginf=0)
        if attempt % 2 or reached[0] >= outputs[0]:
            state.radius, missed = max(2, counts.sum() // 3), surprise / 9
        else:
            missed = np.where(abs(surprise) > abs(missed), 1.2 * surprise, missed)
    return found and (found[0], gate.measure(found[0])[0])


def _sweep(gate: Any, x: Array, outputs: Array, rng: np.random.Generator) -> _Effects:
    variables = np.sort(rng.permutation(x.size)[: max(_SWEEP_NUMBERS // (2 * outputs.size), 2)])
    moves = unit_moves(gate, x, rng, variables)
    changes = gate.measure_probes(x, *moves) - outputs
    known = np.isfinite(changes).all(axis=1)
    moves, j = moves.some(known), moves.variables[known]
    room = np.floor(np.where(moves.positions > x[j], gate.upper[j] - x[j], x[j] - gate.lower[j]))
    return _Effects(moves, changes[known], np.where(gate.choice[j], 1, np.minimum(room, gate.scale[j])))


def _best_counts(gate: Any, effects: _Effects, outputs: Array, radius: float) -> Array:
    """How often to make each move. The relaxed programme settles most of them, and the whole one the rest."""
    low, high, tolerance = gate.limits
    units = abs(effects.changes).max(axis=0)
    slopes = effects.changes / np.where(units > 0, units, 1)
    most = np.minimum(effects.most, np.ceil(radius / gate.x.size))
    with np.errstate(all="ignore"):
        inset = _INSET * (low < high)
        floor, ceiling = (
            (low - 0.9 * tolerance - outputs[1:]) / units[1:] + inset,
            (high + 0.9 * tolerance - outputs[1:]) / units[1:] - inset,
        )
    whole = (effects.changes[:, 1:] == np.round(effects.changes[:, 1:])).all(axis=0)  # these may be met exactly
    floor, ceiling = floor - whole * inset, ceiling + whole * inset
    rows = np.flatnonzero(
        (units[1:] > 0) & (np.minimum(-floor, ceiling) < np.minimum(radius, abs(slopes[:, 1:]).T @ most))
    )
    programme = _Programme(
        effects.moves.variables, slopes[:, 0], slopes[:, 1 + rows].T, floor[rows], ceiling[rows], most, radius
    )
    counts, costs = programme.relaxed()
    # The moves that the relaxation is least sure of, and the constraints that they can break.
    fraction = abs(counts - np.round(counts))
    free = np.lexsort((abs(costs), fraction < 1e-6))[:_MOST_MOVES]
    return programme.whole(np.round(counts), free)


class _Programme(NamedTuple):
    """Minimises costs @ counts, with floor <= slopes @ counts <= ceiling broken as little as can be."""

    variables: Array
    costs: Array
    slopes: Array
    floor: Array
    ceiling: Array
    most: Array
    radius: float

    def _rows(self, moves: Array, used: Array, rows: Array) -> tuple[Any, Array]:
        """A @ (counts of these moves, breaches) <= b, given the counts `used` of the others."""
        reached, slopes = self.slopes[rows] @ used, self.slopes[rows][:, moves]
        slopes = sparse.csr_array(np.where(abs(slopes) > 1e-4, slopes, 0))
        breach = -sparse.eye_array(rows.size)
        # A variable makes one kind of move, and all together stay within the radius.
        _, owner = np.unique(self.variables, return_inverse=True)
        shares = sparse.csr_array((1 / self.most, (owner, np.arange(owner.size))))
        matrix = sparse.block_array(
            [[slopes, breach], [-slopes, breach], [shares[:, moves], None], [np.ones((1, moves.size)), None]],
            format="csr",
        )
        limits = np.concatenate(
            [self.ceiling[rows] - reached, reached - self.floor[rows], 1 - shares @ used, [self.radius - used.sum()]]
        )
        return matrix[np.isfinite(limits)], limits[np.isfinite(limits)]

    def _costs(self, moves: Array, rows: int) -> Array:
        return np.append(self.costs[moves] + _INSET, np.full(rows, _INFEASIBILITY))

    def relaxed(self) -> tuple[Array, Array]:
        """The counts, and each move's reduced cost."""
        moves, rows = np.arange(self.costs.size), np.arange(len(self.slopes))
        bounds = np.column_stack([np.zeros(moves.size + rows.size), np.append(self.most, np.full(rows.size, np.inf))])
        found = optimize.linprog(
            self._costs(moves, rows.size), *self._rows(moves, np.zeros(moves.size), rows), bounds=bounds
        )
        if found.x is None:
            return np.zeros(moves.size), self.costs
        return found.x[: moves.size], (found.lower.marginals + found.upper.marginals)[: moves.size]

    def whole(self, rounded: Array, free: Array) -> Array:
        """The moves outside `free` keep their `rounded` counts."""
        counts, reached = rounded.copy(), self.slopes @ rounded
        counts[free] = 0
        rows = np.argsort(np.minimum(reached - self.floor, self.ceiling - reached), kind="stable")[:_MOST_ROWS]
        matrix, limits = self._rows(free, counts, rows)
        found = optimize.milp(
            self._costs(free, rows.size),
            integrality=np.arange(free.size + rows.size) < free.size,
            bounds=optimize.Bounds(0, np.append(self.most[free], np.full(rows.size, np.inf))),
            constraints=optimize.LinearConstraint(
                matrix, ub=np.maximum(limits, np.where(matrix.min(axis=1).toarray().ravel() < 0, -np.inf, 0))
            ),
            options={"node_limit": _NODES, "mip_rel_gap": 0.02},
        )
        counts[free] = rounded[free] if found.x is None else np.round(found.x[: free.size])
        return counts

"""Integers and choices under constraints, by sequential integer programming.

A sweep measures what every unit move does to the objective and to each constraint. If those effects add up, the best
set of moves is an integer programme: one up and another down, or many at once. The set is then
evaluated. Where the effects did not add up, the constraints are corrected by what was missed, and fewer moves allowed.

It ranks by feasibility and then objective, so it needs no multipliers, and it ends on feasible points.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ccray._evaluation.job import Capabilities, Gate
from ccray._evaluation.ranking import better
from ccray._model.state import versioned
from ccray._numerics.types import Array
from ccray.subsolvers._protocol import Cost, Subsolver, Traits
from ccray.subsolvers.discrete.integer_programme import Programme, solve
from ccray.subsolvers.discrete.moves import Moves, unit_moves
from ccray.subsolvers.local.descent import GRADIENTS_A_TURN

_CAPABILITIES = Capabilities(reals=False, choices=True, needs_finite_start=True, by_feasibility=True)
_TRIES = 6  # sets of moves from one sweep
SWEEP_NUMBERS = 4_000_000  # a sweep of more takes only some of the variables


@versioned("exchanges", 1)
@dataclass
class ExchangeState:
    seed: int
    radius: float  # how many unit steps may be taken together
    x: Array | None = None  # where it is descending; None once that has ended
    polished: Array | None = None  # the run's best point when it last started from that


class Effects(NamedTuple):
    moves: Moves
    changes: Array  # a row per move, and a column per output
    most: Array  # how often each move can be made


@dataclass(frozen=True)
class Exchanges(Subsolver):
    @property
    def capabilities(self) -> Capabilities:
        return _CAPABILITIES

    def cost(self, dim: int, traits: Traits) -> Cost:
        return Cost(turn=GRADIENTS_A_TURN * dim)

    def turn_evals(self, dim: int, wanted: int, state: ExchangeState | None) -> int:
        return max(wanted, 4 * dim + 2 * _TRIES)

    def start(self, gate: Gate, rng: np.random.Generator) -> ExchangeState:
        return ExchangeState(int(rng.integers(2**63)), gate.x.size)

    def evolve(self, state: ExchangeState, gate: Gate) -> None:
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


def _fresh_start(state: ExchangeState, gate: Gate) -> Array:
    """The run's best point if it is new, and otherwise the context, which others have moved by merit."""
    best = gate.x if gate.best is None else gate.best.part[gate.indices]
    if state.polished is not None and np.array_equal(best, state.polished):
        return gate.x
    state.polished = best
    return best


def _step(
    state: ExchangeState, gate: Gate, x: Array, outputs: Array, rng: np.random.Generator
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


def _sweep(gate: Gate, x: Array, outputs: Array, rng: np.random.Generator) -> Effects:
    variables = np.sort(rng.permutation(x.size)[: max(SWEEP_NUMBERS // (2 * outputs.size), 2)])
    moves = unit_moves(gate, x, rng, variables)
    changes = gate.measure_probes(x, *moves) - outputs
    known = np.isfinite(changes).all(axis=1)
    moves, j = moves.some(known), moves.variables[known]
    room = np.floor(np.where(moves.positions > x[j], gate.upper[j] - x[j], x[j] - gate.lower[j]))
    return Effects(moves, changes[known], np.where(gate.choice[j], 1, np.minimum(room, gate.scale[j])))


def _best_counts(gate: Gate, effects: Effects, outputs: Array, radius: float) -> Array:
    """How often to make each move. Each output is measured in its largest change by one move."""
    low, high, tolerance = gate.limits
    units = abs(effects.changes).max(axis=0)
    slopes = effects.changes / np.where(units > 0, units, 1)
    most = np.minimum(effects.most, np.ceil(radius / gate.x.size))
    rows = np.flatnonzero(units[1:])
    floor = (low - tolerance - outputs[1:])[rows] / units[1 + rows]
    ceiling = (high + tolerance - outputs[1:])[rows] / units[1 + rows]
    reachable = np.minimum(-floor, ceiling) < np.minimum(radius, most @ abs(slopes[:, 1 + rows]))
    _, owners = np.unique(effects.moves.variables, return_inverse=True)
    columns = np.ascontiguousarray(slopes[:, 1 + rows[reachable]])
    return solve(Programme(slopes[:, 0].copy(), columns, floor[reachable], ceiling[reachable], owners, most), radius)

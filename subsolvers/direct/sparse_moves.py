"""For budgets too small for gradients: moves of a few variables at a time, as in Tolson and Shoemaker's
"Dynamically dimensioned search".

A move that fails is tried backwards, and then at the vertex of the parabola. The number of variables follows the
gains, and so does the chance of each variable, since a few often matter most.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ccray._evaluation.job import Capabilities, Forecast, Gate, Report
from ccray._model.state import versioned
from ccray._numerics.jit import kernel
from ccray._numerics.stream import new_stream
from ccray._numerics.types import Array
from ccray.subsolvers._protocol import Subsolver

_CAPABILITIES = Capabilities(integers=False, needs_repeats=True, needs_finite_start=True)
_FIRST_STEP, _LONGEST_STEP = 0.2, 0.3  # in step scales; the first is the paper's
_FIRST_SHARE, _NARROWING = 0.1, 0.7  # of the variables; and of that number's logarithm, by the end of the budget
_WANTED_VERTEX = 0.3  # of a move's length: a longer move tells more about the slope than one that is just right
_LEAST_CHANCE = 1e-200  # so that variables of no known worth are equally likely
_FIRST_EVALS = 0.6  # a variable
_MEMORY = 0.05  # the weight of the last move in the usual gain


@versioned("sparse-moves", 2)
@dataclass
class SparseState:
    steps: Array  # per variable, in step scales
    worth: Array  # per variable: what it is expected to add to a move's gain; 0 before the first
    stream: Array
    usual_gain: float = 0.0  # per evaluation
    spent: int = 0


class _Move(NamedTuple):
    variables: Array
    shifts: Array

    def made(self, x: Array, length: float) -> Array:
        x = x.copy()
        x[self.variables] += length * self.shifts
        return x


@dataclass(frozen=True)
class SparseMoves(Subsolver):
    persists: bool = False  # whether its first moves, in which it finds the variables that matter, are one step

    def turn_report(self, state: SparseState, gate: Gate) -> Report:
        return Report(forecast=Forecast(in_step=self.persists and state.spent < _FIRST_EVALS * gate.x.size))

    @property
    def capabilities(self) -> Capabilities:
        return _CAPABILITIES

    def turn_evals(self, dim: int, wanted: int, state: SparseState | None) -> int:
        return max(wanted, dim // 10)

    def start(self, gate: Gate, rng: np.random.Generator) -> SparseState:
        return SparseState(np.full(gate.x.size, _FIRST_STEP), np.zeros(gate.x.size), new_stream(rng))

    def evolve(self, state: SparseState, gate: Gate) -> None:
        rng = np.random.default_rng(state.stream)
        state.stream = new_stream(rng)
        with np.errstate(all="ignore"):
            while gate.open:
                (_move_side_by_side if gate.width > 3 else _move)(state, gate, rng)
        state.spent += gate.spent


def _draw(state: SparseState, gate: Gate, rng: np.random.Generator, count: int) -> list[_Move]:
    """Up to `count` moves, with no variable in two."""
    dim = state.steps.size
    count = min(count, dim)
    size = rng.uniform(0.5, 1.5) * (_FIRST_SHARE * dim) ** (1 - _NARROWING * gate.progress)
    size = int(min(max(size, 1), dim // count))
    chosen = np.empty(size * count, np.int64)
    _draw_by_worth(state.worth, rng.random(chosen.size), chosen)
    factors = rng.choice([-1, 1], chosen.size) * rng.uniform(0.5, 1.5, chosen.size)
    shifts = factors * state.steps[chosen] * gate.scale[chosen]
    return [_Move(chosen[k::count], shifts[k::count]) for k in range(count)]


@kernel
def _draw_by_worth(worth: Array, uniforms: Array, chosen: Array) -> None:
    """Without replacement, by chances in proportion to the root of the worth. They are the leaves of a heap of sums."""
    dim = worth.size
    heap = np.empty(2 * dim)
    leaves = heap[dim:]
    for j in range(dim):
        leaves[j] = math.sqrt(worth[j]) + _LEAST_CHANCE
    for node in range(dim - 1, 0, -1):
        heap[node] = heap[2 * node] + heap[2 * node + 1]
    for k in range(chosen.size):
        node, place = 1, uniforms[k] * heap[1]
        while node < dim:
            node *= 2
            if not heap[node] or (place >= heap[node] and heap[node + 1]):
                node, place = node + 1, place - heap[node]
        chosen[k], heap[node] = node - dim, 0.0
        while node > 1:
            node //= 2
            heap[node] = heap[2 * node] + heap[2 * node + 1]


def _move(state: SparseState, gate: Gate, rng: np.random.Generator) -> None:
    (x, merit), [move] = gate.leader(), _draw(state, gate, rng, 1)
    [ahead], vertex = gate.evaluate(move.made(x, 1)) - merit, 1.5
    reached = min(0.0, ahead)
    if not ahead < 0:
        [behind] = gate.evaluate(move.made(x, -1)) - merit
        (vertex, promised), reached = _vertex(ahead, behind), min(0.0, behind)
        if promised + reached > state.usual_gain:
            reached = min(reached, gate.evaluate(move.made(x, vertex))[0] - merit)
    _learn(state, move.variables, vertex, -reached, ahead)


def _move_side_by_side(state: SparseState, gate: Gate, rng: np.random.Generator) -> None:
    """Then tries the most promising vertices together, in growing numbers."""
    (x, merit), moves = gate.leader(), _draw(state, gate, rng, max(gate.width // 2, 1))
    points = np.array([move.made(x, length) for length in (1, -1) for move in moves])
    ahead, behind = (gate.evaluate(points) - merit).reshape(2, -1)
    vertices, gains = np.array([_vertex(*pair) for pair in zip(ahead, behind, strict=True)]).T
    together = []
    for k in np.argsort(-gains, kind="stable"):
        together.append(x := moves[k].made(x, vertices[k]))
    gate.evaluate(np.array([together[k - 1] for k in np.unique(np.geomspace(1, len(moves), 8).astype(int))]))
    for move, *found in zip(moves, vertices, gains, ahead, strict=True):
        _learn(state, move.variables, *found)


def _vertex(ahead: float, behind: float) -> tuple[float, float]:
    """Its place, in moves, and what it promises."""
    slope, curvature = (ahead - behind) / 2, (ahead + behind) / 2
    if not np.isfinite(curvature):
        return 0.0, 0.0
    if 2 * curvature <= abs(slope):
        return -np.sign(slope), max(abs(slope) - curvature, 0.0)
    return -slope / (2 * curvature), slope**2 / (4 * curvature)


def _learn(state: SparseState, moved: Array, vertex: float, gain: float, change: float) -> None:
    """Each variable takes the credit, or the blame, by its share of what was expected."""
    state.usual_gain += _MEMORY * (gain / 2 - state.usual_gain)
    if not state.worth[moved].any() and not state.worth.any() and np.isfinite(change):
        state.worth[:] = max(gain, abs(change) / 10) / moved.size
    if not (expected := state.worth[moved].sum()) > 0:
        return
    pace = np.sqrt(state.worth[moved] / expected) / 2
    growth = min(max(abs(vertex) / _WANTED_VERTEX, 0.2), 2) ** pace
    state.steps[moved] = np.minimum(state.steps[moved] * growth, _LONGEST_STEP)
    state.worth[moved] *= min(max(gain / expected, 0.1), 100) ** pace

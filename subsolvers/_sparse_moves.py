"""For budgets too small for gradients: moves of a few variables at a time, as in Tolson and Shoemaker's
"Dynamically dimensioned search".

A move that fails is tried backwards, and then at the vertex of the parabola. The number of variables follows the
gains, and so does the chance of each variable, since a few often matter most.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ccray._evaluation.job import Capabilities
from ccray._model.state import versioned
from ccray._numerics.stream import new_stream
from ccray._numerics.types import Array
from ccray.subsolvers._protocol import Subsolver

_CAPABILITIES = Capabilities(integers=False, needs_repeats=True, needs_finite_start=True)
_FIRST_STEP, _LONGEST_STEP = 0.2, 0.3  # in step scales; the first is the paper's
_FIRST_SHARE, _NARROWING = 0.1, 0.7  # of the variables; and of that number's logarithm, by the end of the budget
_WANTED_VERTEX = 0.3  # of a move's length: a longer move tells more about the slope than one that is just right
_MEMORY = 0.05  # the weight of the last move in the usual gain


@versioned("sparse-moves", 1)
@dataclass
class SparseState:
    steps: Array  # per variable, in step scales
    worth: Array  # per variable: what it is expected to add to a move's gain; 0 before the first
    stream: Array
    usual_gain: float = 0.0  # per evaluation


@dataclass(frozen=True)
class SparseMoves(Subsolver):
    @property
    def capabilities(self) -> Capabilities:
        return _CAPABILITIES

    def turn_evals(self, dim: int, wanted: int, state: SparseState | None) -> int:
        return max(wanted, dim // 10)

    def start(self, gate: Any, rng: np.random.Generator) -> SparseState:
        return SparseState(np.full(gate.x.size, _FIRST_STEP), np.zeros(gate.x.size), new_stream(rng))

    def evolve(self, state: SparseState, gate: Any) -> None:
        rng = np.random.default_rng(state.stream)
        state.stream = new_stream(rng)
        with np.errstate(all="ignore"):
            while gate.open:
                (_move_side_by_side if gate.width > 3 else _move)(state, gate, rng)


def _draw(state: SparseState, gate: Any, rng: np.random.Generator, count: int) -> Array:
    """Up to `count` moves, a row each, with no variable in two."""
    dim = state.steps.size
    count = min(count, dim)
    size = rng.uniform(0.5, 1.5) * (_FIRST_SHARE * dim) ** (1 - _NARROWING * gate.progress)
    size = int(np.clip(size, 1, dim // count))
    waits = rng.exponential(size=dim) / (np.sqrt(state.worth) if state.worth.max() else 1)
    chosen = np.argpartition(waits, count * size - 1)[: count * size].reshape(size, count).T
    moves = np.zeros((count, dim))
    factors = rng.choice([-1, 1], chosen.shape) * rng.uniform(0.5, 1.5, chosen.shape)
    np.put_along_axis(moves, chosen, factors * state.steps[chosen] * gate.scale[chosen], axis=1)
    return moves


def _move(state: SparseState, gate: Any, rng: np.random.Generator) -> None:
    (x, merit), [move] = gate.leader(), _draw(state, gate, rng, 1)
    [ahead], vertex = gate.evaluate(x + move) - merit, 1.5
    if not ahead < 0:
        [behind] = gate.evaluate(x - move) - merit
        vertex, promised = _vertex(ahead, behind)
        if promised + min(behind, 0) > state.usual_gain:
            gate.evaluate(x + vertex * move)
    _learn(state, move, vertex, merit - gate.leader()[1], ahead)


def _move_side_by_side(state: SparseState, gate: Any, rng: np.random.Generator) -> None:
    """Then tries the most promising vertices together, in growing numbers."""
    (x, merit), moves = gate.leader(), _draw(state, gate, rng, max(gate.width // 2, 1))
    ahead, behind = (gate.evaluate(np.vstack([x + moves, x - moves])) - merit).reshape(2, -1)
    vertices, gains = np.array([_vertex(*pair) for pair in zip(ahead, behind, strict=True)]).T
    order = np.argsort(-gains, kind="stable")
    together = np.cumsum(vertices[order, None] * moves[order], axis=0)
    gate.evaluate(x + together[np.unique(np.geomspace(1, len(moves), 8).astype(int)) - 1])
    for found in zip(moves, vertices, gains, ahead, strict=True):
        _learn(state, *found)


def _vertex(ahead: float, behind: float) -> tuple[float, float]:
    """Its place, in moves, and what it promises."""
    slope, bend = (ahead - behind) / 2, (ahead + behind) / 2
    if not np.isfinite(bend):
        return 0.0, 0.0
    if 2 * bend <= abs(slope):
        return -np.sign(slope), max(abs(slope) - bend, 0.0)
    return -slope / (2 * bend), slope**2 / (4 * bend)


def _learn(state: SparseState, move: Array, vertex: float, gain: float, change: float) -> None:
    """Each variable takes the credit, or the blame, by its share of what was expected."""
    moved = np.flatnonzero(move != 0)
    state.usual_gain += _MEMORY * (gain / 2 - state.usual_gain)
    if not state.worth.max() and np.isfinite(change):
        state.worth[:] = max(gain, abs(change) / 10) / max(moved.size, 1)
    if not (expected := state.worth[moved].sum()) > 0:
        return
    pace = np.sqrt(state.worth[moved] / expected) / 2
    growth = np.clip(abs(vertex) / _WANTED_VERTEX, 0.2, 2) ** pace
    state.steps[moved] = np.minimum(state.steps[moved] * growth, _LONGEST_STEP)
    state.worth[moved] *= np.clip(gain / expected, 0.1, 100) ** pace

"""Moves of integers and choices, each judged only after the reals have adapted to it.

Where reals are tightly coupled to an integer, a move looks bad until they follow. So each unit move is followed by a
few BFGS steps on the reals, whose Hessian is kept from move to move. How the reals answered is kept too: the next try
starts from that answer, and several moves can be tried together, with the sum of theirs, for one evaluation.
"""

from dataclasses import dataclass

import numpy as np

from ccray._evaluation.job import Capabilities, Gate
from ccray._model.state import versioned
from ccray._numerics.stream import new_stream
from ccray._numerics.types import Array
from ccray.subsolvers._protocol import Subsolver
from ccray.subsolvers.discrete.moves import unit_moves
from ccray.subsolvers.local.curvature import LimitedMemory
from ccray.subsolvers.local.gradients import Forward
from ccray.subsolvers.local.iterate import QuasiNewtonState
from ccray.subsolvers.local.line_searches import Parabolic
from ccray.subsolvers.local.quasi_newton import QuasiNewton

_CAPABILITIES = Capabilities(choices=True, needs_repeats=True, needs_finite_start=True)
_DESCENT = QuasiNewton(Forward(), LimitedMemory(30, also_short=False), Parabolic())
_STEPS = 12  # of a relaxation, at most
_CATCH_UP = 5  # times its last step's gain: a relaxation that is further behind is given up
_SETS_EACH = 2  # sets of moves that are tried for each unit move
_LARGEST_SET = 4  # moves: the sum of more answers is seldom right
_BIAS = 3  # the power that draws the sets towards the least harmful moves
_RELAXED_SETS = 4  # the best, which then cost about as much as trying all the sets did


@versioned("mixed-search", 2)
@dataclass
class MixedState:
    stream: Array
    answers: Array  # a row per variable: how far the reals move for a unit of it
    variables: Array  # of the sweep's moves
    steps: Array  # and their lengths
    harms: Array  # of those that have been tried, once the reals had adapted
    descent: QuasiNewtonState | None = None  # the last one, whose curvature the next takes over


@dataclass(frozen=True)
class MixedSearch(Subsolver):
    @property
    def capabilities(self) -> Capabilities:
        return _CAPABILITIES

    def start(self, gate: Gate, rng: np.random.Generator) -> MixedState:
        answers = np.zeros((gate.x.size, np.count_nonzero(gate.grain == 0)))
        return MixedState(new_stream(rng), answers, np.zeros(0, np.int64), np.zeros(0), np.zeros(0))

    def evolve(self, state: MixedState, gate: Gate) -> None:
        rng = np.random.default_rng(state.stream)
        state.stream = new_stream(rng)
        with np.errstate(all="ignore"):
            _relax(state, gate, gate.x, gate.value, np.inf)
            while gate.open:
                if state.harms.size < state.steps.size:
                    _try_next_move(state, gate)
                    continue
                if state.harms.size:
                    _try_sets(state, gate, rng)
                x, _ = gate.leader()
                moves = unit_moves(gate, x, rng, np.flatnonzero(gate.grain))
                moves = moves.some(rng.permutation(moves.variables.size))
                state.variables, state.steps = moves.variables, moves.positions - x[moves.variables]
                state.harms = np.zeros(0)


def _moved(state: MixedState, gate: Gate, x: Array, chosen: Array) -> Array:
    """After these of the sweep's moves, with the reals where their answers put them."""
    x = x.copy()
    np.add.at(x, state.variables[chosen], state.steps[chosen])
    x[gate.grain == 0] += state.steps[chosen] @ state.answers[state.variables[chosen]]
    return np.clip(x, gate.lower, gate.upper)


def _try_next_move(state: MixedState, gate: Gate) -> None:
    (x, least), k, harm = gate.leader(), state.harms.size, np.inf
    j, step = state.variables[k], state.steps[k]
    if gate.lower[j] < x[j] + step < gate.upper[j]:
        start = _moved(state, gate, x, np.array([k]))
        reached, merit = _relax(state, gate, start, gate.evaluate(start)[0], least)
        if not gate.choice[j]:
            state.answers[j] = (reached - x)[gate.grain == 0] / step
        harm = merit - least if merit >= least else np.inf  # a move that was taken is not one to try again
    state.harms = np.append(state.harms, harm)


def _try_sets(state: MixedState, gate: Gate, rng: np.random.Generator) -> None:
    (x, least), ranked = gate.leader(), np.argsort(state.harms, kind="stable")
    sizes = rng.integers(2, _LARGEST_SET + 1, _SETS_EACH * ranked.size)
    sets = [np.unique(ranked[(ranked.size * rng.random(size) ** _BIAS).astype(int)]) for size in sizes]
    points = np.array([_moved(state, gate, x, chosen) for chosen in sets])
    merits = gate.evaluate(points)
    several = np.count_nonzero((points != x) & (gate.grain > 0), axis=1) > 1  # moves may repeat or cancel
    _, distinct = np.unique(np.where(several, merits, np.inf), return_index=True)
    for k in distinct[:_RELAXED_SETS]:
        _relax(state, gate, points[k], merits[k], least)


def _relax(state: MixedState, gate: Gate, x: Array, merit: float, rival: float) -> tuple[Array, float]:
    """A descent in the reals, for as long as it may catch up with the merit `rival`."""
    descent = _DESCENT.begin(gate, x, gate.outputs, state.descent)
    descent.merit, state.descent = merit, descent
    for _ in range(_STEPS if merit < np.inf else 0):
        before = descent.merit
        _DESCENT.step(descent, gate)
        if before == descent.merit or descent.merit - rival > _CATCH_UP * (before - descent.merit):
            break
    return descent.x, descent.merit

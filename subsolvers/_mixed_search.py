"""Moves of integers and choices, each judged only after the reals have adapted to it.

Where reals are tightly coupled to an integer, a move looks bad until they follow. So each unit move is followed by a
few BFGS steps on the reals, whose Hessian is kept from move to move. How the reals answered is kept too: the next try
starts from that answer, and several moves can be tried together, with the sum of theirs, for one evaluation.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ccray._evaluation.derivatives import finite, inward, merit_changes, relative_error
from ccray._evaluation.job import Capabilities, Report
from ccray._model.state import versioned
from ccray._numerics.stream import new_stream
from ccray._numerics.types import Array
from ccray.subsolvers._moves import unit_moves
from ccray.subsolvers._protocol import Subsolver
from ccray.subsolvers._quasi_newton import held

_CAPABILITIES = Capabilities(choices=True, needs_repeats=True, needs_finite_start=True)
_WIDTH = 1e-7  # of a probe, in step scales, unless the model's error needs more
_FIRST_STEP = 0.1  # in step scales
_STEPS = 12  # of a relaxation, at most
_CATCH_UP = 5  # times its last step's gain: a relaxation that is further behind is given up
_TRIALS = 6  # in a line search
_SETS_EACH = 2  # sets of moves that are tried for each unit move
_LARGEST_SET = 4  # moves: the sum of more answers is seldom right
_BIAS = 3  # the power that draws the sets towards the least harmful moves
_RELAXED_SETS = 4  # the best, which then cost about as much as trying all the sets did


@versioned("mixed-search", 1)
@dataclass
class MixedState:
    stream: Array
    answers: Array  # a row per variable: how far the reals move for a unit of it
    variables: Array  # of the sweep's moves
    steps: Array  # and their lengths
    harms: Array  # of those that have been tried, once the reals had adapted
    inverse: Array | None = None  # of the reals' Hessian, in step scales
    sweeps: int = 0


@dataclass(frozen=True)
class MixedSearch(Subsolver):
    @property
    def capabilities(self) -> Capabilities:
        return _CAPABILITIES

    def start(self, gate: Any, rng: np.random.Generator) -> MixedState:
        answers = np.zeros((gate.x.size, np.count_nonzero(gate.grain == 0)))
        return MixedState(new_stream(rng), answers, np.zeros(0, np.int64), np.zeros(0), np.zeros(0))

    def turn_report(self, state: MixedState, gate: Any) -> Report:
        return Report(unfinished=not state.sweeps)

    def evolve(self, state: MixedState, gate: Any) -> None:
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
                    state.sweeps += 1
                x, _ = gate.leader()
                moves = unit_moves(gate, x, rng, np.flatnonzero(gate.grain))
                moves = moves.some(rng.permutation(moves.variables.size))
                state.variables, state.steps = moves.variables, moves.positions - x[moves.variables]
                state.harms = np.zeros(0)


def _moved(state: MixedState, gate: Any, x: Array, chosen: Array) -> Array:
    """After these of the sweep's moves, with the reals where their answers put them."""
    x = x.copy()
    np.add.at(x, state.variables[chosen], state.steps[chosen])
    x[gate.grain == 0] += state.steps[chosen] @ state.answers[state.variables[chosen]]
    return np.clip(x, gate.lower, gate.upper)


def _try_next_move(state: MixedState, gate: Any) -> None:
    (x, least), k, harm = gate.leader(), state.harms.size, np.inf
    j, step = state.variables[k], state.steps[k]
    if gate.lower[j] < x[j] + step < gate.upper[j]:
        start = _moved(state, gate, x, np.array([k]))
        reached, merit = _relax(state, gate, start, gate.evaluate(start)[0], least)
        if not gate.choice[j]:
            state.answers[j] = (reached - x)[gate.grain == 0] / step
        harm = merit - least if merit >= least else np.inf  # a move that was taken is not one to try again
    state.harms = np.append(state.harms, harm)


def _try_sets(state: MixedState, gate: Any, rng: np.random.Generator) -> None:
    (x, least), ranked = gate.leader(), np.argsort(state.harms, kind="stable")
    sizes = rng.integers(2, _LARGEST_SET + 1, _SETS_EACH * ranked.size)
    sets = [np.unique(ranked[(ranked.size * rng.random(size) ** _BIAS).astype(int)]) for size in sizes]
    points = np.array([_moved(state, gate, x, chosen) for chosen in sets])
    merits = gate.evaluate(points)
    several = np.count_nonzero((points != x) & (gate.grain > 0), axis=1) > 1  # moves may repeat or cancel
    _, distinct = np.unique(np.where(several, merits, np.inf), return_index=True)
    for k in distinct[:_RELAXED_SETS]:
        _relax(state, gate, points[k], merits[k], least)


def _relax(state: MixedState, gate: Any, x: Array, merit: float, rival: float) -> tuple[Array, float]:
    """BFGS on the reals, for as long as it may catch up with the merit `rival`."""
    reals, last = np.flatnonzero(gate.grain == 0), None
    for _ in range(_STEPS if merit < np.inf else 0):
        width = max(_WIDTH, np.sqrt(relative_error(gate, merit, gate.error.at(merit))) / 10)
        offsets, changes = merit_changes(gate, x, merit, reals, inward(gate, x, np.full(x.size, width))[reals])
        slopes = finite(changes / offsets)
        slopes[held(x[reals], slopes, gate.lower[reals], gate.upper[reals])] = 0.0
        if not (gate.left and slopes.any()):
            break
        if last:
            _update(state, last[0], slopes - last[1])
        direction = -_FIRST_STEP * slopes / abs(slopes).max() if state.inverse is None else -state.inverse @ slopes
        reached, lower = _search_line(gate, x, merit, reals, direction, slopes @ direction)
        last, gain = ((reached - x)[reals] / gate.scale[reals], slopes), merit - lower
        x, merit = reached, lower
        if gain <= gate.error.at(merit) or merit - rival > _CATCH_UP * gain:
            break
    return x, merit


def _search_line(
    gate: Any, x: Array, merit: float, reals: Array, direction: Array, slope: float
) -> tuple[Array, float]:
    """Steps to the minimum of a parabola through the start's merit and slope, for as long as that gains."""
    length, best, least = 1.0, x, merit
    for _ in range(_TRIALS):
        trial = x.copy()
        trial[reals] = np.clip(x[reals] + length * direction * gate.scale[reals], gate.lower[reals], gate.upper[reals])
        [reached] = gate.evaluate(trial)
        bend = reached - merit - slope * length
        ratio = np.clip(-slope * length / (2 * bend), 0.05, 5) if bend > 0 else 5
        if reached >= least and least < merit:
            break
        if reached < least:
            best, least = trial, reached
            if 0.8 < ratio < 1.25:
                break
        length *= ratio
    return best, least


def _update(state: MixedState, step: Array, change: Array) -> None:
    product = step @ change
    if not product > 1e-10 * np.linalg.norm(step) * np.linalg.norm(change):
        return
    inverse = np.eye(step.size) * product / (change @ change) if state.inverse is None else state.inverse
    projection = np.eye(step.size) - np.outer(step, change) / product
    state.inverse = projection @ inverse @ projection.T + np.outer(step, step) / product

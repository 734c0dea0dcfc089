"""An iterated local search over integers and choices, by merit.

A sweep tries every unit move, and combines those that gain. Where none does, the least harmful are tried in pairs,
which follows a valley or a constraint: one up and another down. If the budget allows, a measured Hessian picks the
pairs, and adds the Newton step, rounded one variable after another (Babai's nearest plane). Where that fails too,
a few variables are moved elsewhere and the others settle round them; the result is kept if it is no worse.
"""

import contextlib
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ccray._evaluation.derivatives import unit_hessian
from ccray._evaluation.job import Capabilities, Gate
from ccray._model.state import versioned
from ccray._numerics.types import Array
from ccray.subsolvers._protocol import Subsolver
from ccray.subsolvers.discrete.moves import Moves, kicked, unit_moves

_CAPABILITIES = Capabilities(reals=False, choices=True)
_LONGEST_KICK = 5  # variables: after more, settling is as good as a restart
_PAIRS_EACH = 2  # pairs tried for each unit move, so that they cost about as much as sweeps do
_MOST_MODELLED = 200  # variables in a Hessian
_MODEL_SHARE = 0.05  # of the budget: the most that a Hessian may take
_MODEL_WAIT = 4  # it is renewed when the run is this many times as old
_DAMPINGS = (0.0, 1e-4, 1e-3, 1e-2, 1e-1)  # of the diagonal, for where the merit is not quite quadratic
_PAIR_BIAS = 3  # the power that draws the pairs towards the least harmful moves


@versioned("integer-search", 1)
@dataclass
class IntegerState:
    seed: int
    x: Array  # where it is settling
    home: Array  # the group's part of the context when that began
    settled: bool = False  # whether x is a local minimum
    mixed: Array | None = None  # the Hessian, less its diagonal
    measured_at: float = 0.0  # the run's progress then
    stuck: bool = False  # the last turn gained nothing, and the Hessian is to be measured


@dataclass(frozen=True)
class IntegerSearch(Subsolver):
    @property
    def capabilities(self) -> Capabilities:
        return _CAPABILITIES

    def turn_evals(self, dim: int, wanted: int, state: IntegerState | None) -> int:
        return max(wanted, 4 * dim) + (_hessian_cost(dim) if state and state.stuck else 0)

    def start(self, gate: Gate, rng: np.random.Generator) -> IntegerState:
        return IntegerState(int(rng.integers(2**63)), gate.x.copy(), gate.x.copy())

    def evolve(self, state: IntegerState, gate: Gate) -> None:
        rng = np.random.default_rng(state.seed)
        state.seed = int(rng.integers(2**63))
        if not np.array_equal(state.home, gate.x) or (gate.moved and state.settled):
            state.x, state.settled = gate.x.copy(), False
        if state.stuck and gate.left > _hessian_cost(gate.x.size):
            state.mixed, state.measured_at = unit_hessian(gate, gate.x), gate.progress
            state.x, state.settled = gate.leader()[0], False  # one of the probes may be the best point now
        x, merit, held = state.x, gate.evaluate(state.x)[0], np.zeros(gate.x.size, bool)
        while gate.open:
            if state.settled:
                best, least = gate.leader()
                start = x if merit <= least else best
                x = kicked(gate, start, int(rng.integers(2, _LONGEST_KICK + 1)), rng)
                [merit], held = gate.evaluate(x), x != start
            # Those that were moved are held at first, or they would simply move back.
            reached, value = _descend(gate, x, merit, np.flatnonzero(~held), state.mixed, rng)
            state.settled = not (value < merit or held.any())
            if value < merit:
                x, merit = reached, value
            else:
                held[:] = False
        state.x, (state.home, least) = x, gate.leader()
        affordable = gate.x.size <= _MOST_MODELLED and _hessian_cost(gate.x.size) < _MODEL_SHARE * gate.budget
        due = gate.progress >= _MODEL_WAIT * state.measured_at
        state.stuck = bool(affordable and due and not gate.choice.any() and not least < gate.value)


def _hessian_cost(dim: int) -> int:
    return dim * (dim + 1) // 2 + 1


def _descend(
    gate: Gate, x: Array, merit: float, variables: Array, mixed: Array | None, rng: np.random.Generator
) -> tuple[Array, float]:
    """The best point that one sweep finds, or, at the best point so far, pairs of its moves."""
    moves = unit_moves(gate, x, rng, variables)
    if not moves.variables.size:
        return x, merit
    merits = gate.evaluate_probes(x, *moves)
    order = np.lexsort((rng.random(merits.size), merits))
    moves, merits = moves.some(order), merits[order]
    if merits[0] < merit:
        points = _combined(gate, x, moves.some(merits < merit))
    elif merit <= gate.leader()[1]:
        points = _paired(x, moves, rng)
        if mixed is not None and np.isfinite(merits).all():
            points = np.vstack([_modelled(gate, x, moves, merits - merit, mixed), points[: 1 + len(points) // 4]])
    else:
        return x, merit
    values = gate.evaluate(points)
    return points[values.argmin()], values.min()


def _combined(gate: Gate, x: Array, gaining: Moves) -> Array:
    """The best move, the best two, four, ... together; and each of those twice and four times as far."""
    _, first = np.unique(gaining.variables, return_index=True)
    gaining = gaining.some(np.sort(first))
    counts = np.unique([*(2 ** np.arange(first.size.bit_length())), first.size])
    points = np.array([gaining.some(np.arange(count)).applied(x) for count in counts])
    lengths = 2.0 ** np.arange(0, np.log2(max(gate.scale[gaining.variables].max() / 4, 1)) + 1, 2)
    longer = [np.where(gate.choice, points, x + length * (points - x)) for length in lengths]
    return np.clip(np.concatenate(longer), np.ceil(gate.lower), np.floor(gate.upper))


def _paired(x: Array, ranked: Moves, rng: np.random.Generator) -> Array:
    count = ranked.variables.size
    pairs = (count * rng.random((min(_PAIRS_EACH * count, 2_000_000 // x.size), 2)) ** _PAIR_BIAS).astype(int)
    points = np.tile(x, (len(pairs), 1))
    np.put_along_axis(points, ranked.variables[pairs], ranked.positions[pairs], axis=1)
    return points


def _modelled(gate: Gate, x: Array, moves: Moves, changes: Array, mixed: Array) -> Array:
    """The pairs that the Hessian favours, and Newton steps under several dampings."""
    j, signs = moves.variables, moves.positions - x[moves.variables]
    predicted = changes[:, None] + changes + np.outer(signs, signs) * mixed[np.ix_(j, j)]
    first, second = np.nonzero(j[:, None] < j)
    best = np.argsort(predicted[first, second], kind="stable")[: x.size]
    points = [moves.some(np.array(pair)).applied(x) for pair in zip(first[best], second[best], strict=True)]

    # Only a variable that can move both ways shows its slope and its curvature.
    free = np.flatnonzero(np.bincount(j, minlength=x.size) == 2)
    slopes, curvatures = np.bincount(j, signs * changes, x.size)[free] / 2, np.bincount(j, changes, x.size)[free]
    for damping in _DAMPINGS if free.size else ():
        with contextlib.suppress(np.linalg.LinAlgError):
            factor = np.linalg.cholesky(mixed[np.ix_(free, free)] + np.diag(curvatures * (1 + damping))).T
            point = x.copy()
            point[free] += _nearest_plane(factor, -linalg.cho_solve((factor, False), slopes))
            points.append(np.clip(point, np.ceil(gate.lower), np.floor(gate.upper)))
    return np.reshape(points, (-1, x.size))


def _nearest_plane(factor: Array, step: Array) -> Array:
    """Rounds the last variable, lets the others answer that as the Hessian `factor.T @ factor` says, and so on."""
    whole = np.zeros(step.size)
    for i in reversed(range(step.size)):
        whole[i] = np.round(step[i] - factor[i, i + 1 :] @ (whole - step)[i + 1 :] / factor[i, i])
    return whole

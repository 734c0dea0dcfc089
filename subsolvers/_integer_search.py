"""An iterated local search over integers and choices, by merit.

A sweep tries every unit move, and combines those that gain. Where none does, the least harmful are tried in pairs,
which follows a valley or a constraint: one up and another down. Where that fails too, a few variables are thrown
elsewhere and the others settle round them; the result is kept if it is no worse.
"""

from dataclasses import dataclass

import numpy as np

from ccray._evaluation.job import Capabilities, Gate
from ccray._model.state import versioned
from ccray._numerics.types import Array
from ccray.subsolvers._moves import Moves, kicked, unit_moves
from ccray.subsolvers._protocol import Subsolver

_CAPABILITIES = Capabilities(reals=False, choices=True)
_LONGEST_KICK = 5  # variables: after more, settling is as good as a restart
_PAIRS_EACH = 2  # pairs tried for each unit move, so that they cost about as much as sweeps do
_PAIR_BIAS = 3  # the power that draws the pairs towards the least harmful moves


@versioned("integer-search", 1)
@dataclass
class IntegerState:
    seed: int
    x: Array  # where it is settling
    home: Array  # the group's part of the context when that began
    settled: bool = False  # whether x is a local minimum


@dataclass(frozen=True)
class IntegerSearch(Subsolver):
    @property
    def capabilities(self) -> Capabilities:
        return _CAPABILITIES

    def turn_evals(self, dim: int, wanted: int, state: IntegerState | None) -> int:
        return max(wanted, 4 * dim)

    def start(self, gate: Gate, rng: np.random.Generator) -> IntegerState:
        return IntegerState(int(rng.integers(2**63)), gate.x.copy(), gate.x.copy())

    def evolve(self, state: IntegerState, gate: Gate) -> None:
        rng = np.random.default_rng(state.seed)
        state.seed = int(rng.integers(2**63))
        if not np.array_equal(state.home, gate.x) or (gate.moved and state.settled):
            state.x, state.settled = gate.x.copy(), False
        x, merit, held = state.x, gate.evaluate(state.x)[0], np.zeros(gate.x.size, bool)
        while gate.open:
            if state.settled:
                best, least = gate.leader()
                start = x if merit <= least else best
                x = kicked(gate, start, int(rng.integers(2, _LONGEST_KICK + 1)), rng)
                [merit], held = gate.evaluate(x), x != start
            # Those that were thrown are held at first, or they would simply move back.
            reached, value = _descend(gate, x, merit, np.flatnonzero(~held), rng)
            state.settled = not (value < merit or held.any())
            if value < merit:
                x, merit = reached, value
            else:
                held[:] = False
        state.x, state.home = x, gate.leader()[0]


def _descend(gate: Gate, x: Array, merit: float, variables: Array, rng: np.random.Generator) -> tuple[Array, float]:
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

"""A good, quick answer to the integer programme of a sweep: its linear relaxation, rounded, mended and polished.

The programme is only a model, and one is solved at every step. An exact solver takes a second on a few hundred moves.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from ccray._evaluation.algebra import factoring_cost, interruptibly
from ccray._numerics.jit import helper, kernel
from ccray._numerics.limits import distance
from ccray._numerics.types import Array
from ccray._numerics.vectors import add_scaled, copy, rank

_BREACH_COST = 1e3  # of breaking a constraint by one unit, where no move costs more than one
_MOVE_COST = 1e-9  # so that a move with no effect is not made
_SLIGHT = 1e-3  # slopes that the relaxation leaves out, to stay sparse
_ROUNDING = 1e-12  # a breach this small is none: whole weights may meet a limit exactly
_EXCHANGES = 100  # moves that gain, tried each with whatever mends their breach
SIMPLEX_COST = 10  # factorisations that a linear programme is worth
_MENDING_MOVES = 4  # for one of those


class Programme(NamedTuple):
    """Minimise costs @ counts, with floor <= counts @ slopes <= ceiling broken as little as can be."""

    costs: Array
    slopes: Array  # a row per move
    floor: Array
    ceiling: Array
    owners: Array  # the variable of each move, which can make only one kind
    most: Array


def solve(programme: Programme, radius: float) -> Array:
    """The count of each move. Together they stay within `radius`, apart from those that mend a breach."""
    relaxed = interruptibly(SIMPLEX_COST * factoring_cost(programme.slopes), _relaxed, programme, radius)
    counts = np.floor(relaxed + 0.49)
    _polish(programme, counts, float(radius))
    return counts


def _relaxed(p: Programme, radius: float) -> Array:
    moves, rows = p.slopes.shape
    slopes, breaches = sparse.csr_array(np.where(abs(p.slopes) > _SLIGHT, p.slopes, 0).T), -sparse.eye_array(rows)
    shares = sparse.csr_array((1 / p.most, (p.owners, np.arange(moves))))
    blocks = [[slopes, breaches], [-slopes, breaches], [shares, None], [np.ones((1, moves)), None]]
    limits = np.concatenate([p.ceiling, -p.floor, np.ones(shares.shape[0]), [radius]])
    matrix, finite = sparse.block_array(blocks, format="csr"), np.isfinite(limits)
    found = optimize.linprog(
        np.append(p.costs + _MOVE_COST, np.full(rows, _BREACH_COST)), matrix[finite], limits[finite]
    )
    return np.zeros(moves) if found.x is None else found.x[:moves]


@helper
def _breach(p: Programme, reached: Array, move: int, sign: float) -> float:
    """After one more, or one less, of a move."""
    total = 0.0
    for row in range(reached.size):
        total += distance(reached[row] + sign * p.slopes[move, row], p.floor[row], p.ceiling[row])
    return total if total > _ROUNDING else 0.0


@helper
def _is_possible(p: Programme, counts: Array, used: Array, move: int, sign: float) -> bool:
    return counts[move] > 0 if sign < 0 else counts[move] < p.most[move] and used[p.owners[move]] == counts[move]


@helper
def _make(p: Programme, counts: Array, used: Array, reached: Array, move: int, sign: float) -> None:
    counts[move] += sign
    used[p.owners[move]] += sign
    add_scaled(sign, p.slopes[move], reached)


@helper
def _mend(p: Programme, counts: Array, used: Array, reached: Array, moves: int, spared: int) -> tuple[float, float]:
    """Makes the moves that remove most breach for their cost, other than the variable `spared`'s.

    Returns the cost, and the breach that is left.
    """
    cost, breach = 0.0, _breach(p, reached, 0, 0.0)
    for _ in range(moves):
        best, best_sign, least, left = -1, 0.0, np.inf, breach
        for move in range(counts.size if breach else 0):
            for sign in (1.0, -1.0):
                if p.owners[move] != spared and _is_possible(p, counts, used, move, sign):
                    after = _breach(p, reached, move, sign)
                    price = (sign * p.costs[move] + _MOVE_COST) / (breach - after)
                    if after < 0.999 * breach and price < least:
                        best, best_sign, least, left = move, sign, price, after
        if best < 0:
            break
        _make(p, counts, used, reached, best, best_sign)
        cost, breach = cost + best_sign * p.costs[best], left
    return cost, breach


@kernel
def _polish(p: Programme, counts: Array, radius: float) -> None:
    """Mends the rounded counts; then tries the moves that gain, those that break least for it first."""
    used, reached, given = np.zeros(counts.size), np.zeros(p.floor.size), counts.copy()
    counts[:] = 0
    for move in range(counts.size):
        for _ in range(int(given[move])):
            if _is_possible(p, counts, used, move, 1.0):
                _make(p, counts, used, reached, move, 1.0)
    _, breach = _mend(p, counts, used, reached, counts.size, -1)
    ratios, order = np.full(counts.size, np.inf), np.empty(counts.size, np.int64)
    for move in range(counts.size):
        sign = 1.0 if p.costs[move] < 0 else -1.0
        if p.costs[move] and _is_possible(p, counts, used, move, sign):
            ratios[move] = (_breach(p, reached, move, sign) - breach + _MOVE_COST) / abs(p.costs[move])
    rank(ratios, order)
    trial_counts, trial_used, trial_reached = counts.copy(), used.copy(), reached.copy()
    for move in order[:_EXCHANGES]:
        sign = 1.0 if p.costs[move] < 0 else -1.0
        if ratios[move] < np.inf and _is_possible(p, counts, used, move, sign) and (sign < 0 or used.sum() < radius):
            copy(counts, trial_counts)
            copy(used, trial_used)
            copy(reached, trial_reached)
            _make(p, trial_counts, trial_used, trial_reached, move, sign)
            cost, left = _mend(p, trial_counts, trial_used, trial_reached, _MENDING_MOVES, p.owners[move])
            if left <= breach and cost + sign * p.costs[move] < 0:
                breach = left
                copy(trial_counts, counts)
                copy(trial_used, used)
                copy(trial_reached, reached)

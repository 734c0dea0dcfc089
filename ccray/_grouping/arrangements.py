"""VIIC's compiled searches over arrangements. Equation numbers are those of the paper that `viic` names."""

import math
from typing import NamedTuple

import numpy as np

from ccray._evaluation.calls import LIMIT, SPENT, measure
from ccray._numerics.jit import helper, kernel
from ccray._numerics.limits import violation
from ccray._numerics.stream import shuffle_front, uniform
from ccray._numerics.types import Array
from ccray._numerics.vectors import copy, fill

NEIGHBOURS = ("random", "strategy1", "strategy2")
_RANDOM, _STRATEGY1, _STRATEGY2 = range(3)
_FIRST_CHANCE, _LAST_CHANCE = 0.3, 1e-3  # that annealing accepts a typical worsening


class Bench(NamedTuple):
    """What scores an arrangement. A function is an output, or, alone, the objective plus the violation."""

    handle: Array
    starts: Array  # of each group's places in an arrangement, and their end
    constants: Array  # the points C1 and C2
    limits: Array  # low, high and tolerance, per constraint
    whole: Array  # per function: fit_all of Eq. 1, and the size of its terms
    rounding: float
    points: Array  # room for the points of a batch of arrangements
    merits: Array
    outputs: Array
    stream: Array


@helper
def _function(b: Bench, row: int, k: int) -> float:
    value = b.outputs[row, k]
    if b.whole.shape[1] == 1:
        for j in range(b.limits.shape[1]):
            value += violation(b.outputs[row, 1 + j], b.limits[0, j], b.limits[1, j], b.limits[2, j])  # Eq. 12
    return value


@helper
def _measure(b: Bench, points: Array) -> None:
    for row in range(len(points)):
        fill(b.outputs[row], np.nan)
    measure(b.handle, points, b.merits[: len(points)], b.outputs)


@kernel
def measure_whole(b: Bench) -> None:
    _measure(b, b.constants)
    for k in range(b.whole.shape[1]):
        first, second = _function(b, 0, k), _function(b, 1, k)
        b.whole[0, k] = (b.starts.size - 1) * (first + second)
        b.whole[1, k] = (b.starts.size - 1) * (abs(first) + abs(second))


def points_per_arrangement(groups: int) -> int:
    """With two groups, the second's two points are the first's."""
    return 2 if groups == 2 else 2 * groups


_points_per_arrangement = helper(points_per_arrangement)


@helper
def _points_each(b: Bench) -> int:
    return _points_per_arrangement(b.starts.size - 1)


@helper
def _affordable(b: Bench) -> int:
    """A turn that is halted may have spent more than its limit now says."""
    return max(b.handle[LIMIT] - b.handle[SPENT], 0) // _points_each(b)


@helper
def _score(b: Bench, orders: Array, scores: Array) -> None:
    """grpsdiff (Eq. 4; Eqs. 13 to 16) of each arrangement, for each function."""
    each, half = _points_each(b), _points_each(b) // 2
    for i in range(len(orders)):
        for row in range(each):  # Eqs. 8 and 10
            point, inside, group = b.points[each * i + row], b.constants[row // half], row % half
            copy(b.constants[1 - row // half], point)
            for variable in orders[i, b.starts[group] : b.starts[group + 1]]:
                point[variable] = inside[variable]
    _measure(b, b.points[: each * len(orders)])
    weight = (b.starts.size - 1) / half
    for i in range(len(orders)):
        for k in range(b.whole.shape[1]):
            total = size = 0.0
            for row in range(each * i, each * (i + 1)):
                value = weight * _function(b, row, k)
                total, size = total + value, size + abs(value)
            score = abs(b.whole[0, k] - total)
            is_rounding = score <= b.rounding * (b.whole[1, k] + size)
            scores[i, k] = (0.0 if is_rounding else score) if score < np.inf else np.inf


@kernel
def best_random_orders(b: Bench, best: Array) -> None:
    """Per function, the best of random arrangements. An evaluation yields every function, so they share them."""
    (functions, dim), batch = best.shape, len(b.points) // _points_each(b)
    orders, scores, least = np.empty((batch, dim), np.int64), np.empty((batch, functions)), np.full(functions, np.inf)
    for i in range(batch):
        copy(best[0], orders[i])
    while _affordable(b) and least.max() > 0:
        count = min(batch, _affordable(b))
        for i in range(count):
            shuffle_front(b.stream, orders[i], b.starts[-2])
        _score(b, orders[:count], scores)
        for i in range(count):
            for k in range(functions):
                if scores[i, k] < least[k]:
                    least[k] = scores[i, k]
                    copy(orders[i], best[k])


@helper
def _change(b: Bench, order: Array, neighbour: int, exchange: float, places: Array, held: Array) -> None:
    """Makes `order` a neighbour of itself. `places` is a permutation of the places; `held` is scratch."""
    if neighbour == _RANDOM:
        shuffle_front(b.stream, order, b.starts[-2])
    elif neighbour == _STRATEGY1:
        count = max(2, round(exchange * order.size))
        shuffle_front(b.stream, places, count)
        for i in range(count):
            held[i] = order[places[i]]
        shuffle_front(b.stream, held[:count], count)
        for i in range(count):
            order[places[i]] = held[i]
    else:
        count = max(1, round(exchange * (order.size - b.starts[-2])))
        for group in range(b.starts.size - 1):
            shuffle_front(b.stream, order[b.starts[group] : b.starts[group + 1]], count)
        for start in b.starts[1:-1]:  # swapping each with the first passes them all on by one group
            for i in range(count):
                order[i], order[start + i] = order[start + i], order[i]


@kernel
def walk(b: Bench, best: Array, neighbour: int, exchange: float, annealing: bool) -> None:
    """Algorithm 2, from the arrangement `best`."""
    order, candidates, scores = best.copy(), np.empty((1, best.size), np.int64), np.empty((1, 1))
    candidate, places, held = candidates[0], np.arange(best.size), best.copy()
    copy(order, candidate)
    _score(b, candidates, scores)
    least = score = scores[0, 0]
    steps, worsening, worse = _affordable(b), 0.0, 0
    while least > 0 and _affordable(b):
        copy(order, candidate)
        _change(b, candidate, neighbour, exchange, places, held)
        progress = 1 - _affordable(b) / steps
        _score(b, candidates, scores)
        new = scores[0, 0]
        accept = new < score
        if annealing and score < new < np.inf:
            worse += 1
            worsening += (new - score - worsening) / worse
            coldness = math.log(_FIRST_CHANCE) * (math.log(_LAST_CHANCE) / math.log(_FIRST_CHANCE)) ** progress
            accept = uniform(b.stream) < math.exp(coldness * (new - score) / worsening)
        if accept:
            score = new
            copy(candidate, order)
        if new < least:
            least = new
            copy(candidate, best)

"""Steps that the differential evolution family shares."""

from dataclasses import dataclass

import numpy as np

from ccray._evaluation.job import Gate
from ccray._model.accuracy import ROUNDING
from ccray._model.state import versioned
from ccray._numerics.jit import helper, inline, lean_kernel
from ccray._numerics.stream import below, reserve, shuffle_front, uniform, uniform_at
from ccray._numerics.types import Array

GENERATIONS_PER_TURN = 20  # enough to repay evaluating the population again at the turn's start
USUAL_POPULATION = 50  # the papers'; it turns the evaluations that the schedule wants into generations
_CONTESTED_GENERATIONS = 5
_NEGLIGIBLE = 1e-6  # of the spread of the merits


@versioned("de", 1)
@dataclass(kw_only=True)
class DEState:
    population: Array
    merits: Array
    stream: Array
    contested: bool = True  # others' moves change this group's landscape, not only its level


def turn_evals(population: int, wanted: int, state: DEState | None) -> int:
    """Short while others' moves change this group's landscape: long parallel turns on interacting groups all make the
    same gain, and the merge can keep only one of them."""
    most = _CONTESTED_GENERATIONS if state is None or state.contested else GENERATIONS_PER_TURN
    return population * min(most, max(2, wanted // USUAL_POPULATION))


def refresh(state: DEState, gate: Gate) -> None:
    """Evaluates the population again if its merits are stale, and lets a better context point join it."""
    population, merits = state.population, state.merits
    state.contested = False
    if gate.moved:
        fresh = gate.evaluate(population)
        state.contested = not _is_shifted(merits, fresh)
        merits[:] = fresh
    if gate.value < merits.min():
        worst = merits.argmax()
        population[worst], merits[worst] = gate.x, gate.value


@lean_kernel
def _is_shifted(old: Array, new: Array) -> bool:
    """Whether all merits changed by one amount, as they do when the variables that moved are separable from these."""
    spread = error = 0.0
    for i in range(old.size):
        if not (abs(old[i]) < np.inf and abs(new[i]) < np.inf):
            return False
        spread = max(spread, abs(new[i] - new[0]))
        error = max(error, abs(new[i] - new[0] - (old[i] - old[0])))
    return error <= _NEGLIGIBLE * spread + 64 * ROUNDING * max(abs(old[0]), abs(new[0]))


@inline
def pick_donors(stream: Array, others: Array, count: int, parent: int, donors: Array) -> None:
    """`count` distinct members other than `parent`. `others` is a permutation of 0 .. members - 2."""
    shuffle_front(stream, others, count)
    for k in range(count):
        donors[k] = others[k] + (others[k] >= parent)


@helper
def cross(stream: Array, rate: float, parent: Array, mutant: Array, always_force: bool) -> None:
    """Binomial crossover, in place in `mutant`. One variable is forced always, or only if none was picked."""
    forced = below(stream, parent.size)
    kept = mutant[forced]
    start, picked = reserve(stream, parent.size), 0
    for j in range(parent.size):
        take = uniform_at(start, j) < rate
        picked += take
        ours, theirs = mutant[j], parent[j]
        mutant[j] = ours if take else theirs
    if always_force or not picked:
        mutant[forced] = kept


@inline
def is_outside(point: Array, lower: Array, upper: Array) -> bool:
    count = 0
    for j in range(point.size):
        count += (point[j] < lower[j]) | (point[j] > upper[j])
    return count > 0


@helper
def redraw_outside(stream: Array, point: Array, lower: Array, upper: Array) -> None:
    if is_outside(point, lower, upper):
        for j in range(point.size):
            if not lower[j] <= point[j] <= upper[j]:
                point[j] = lower[j] + uniform(stream) * (upper[j] - lower[j])


@helper
def wrap_outside(point: Array, lower: Array, upper: Array) -> None:
    """An overshoot, modulo the range, is measured back from the bound that it crossed."""
    if is_outside(point, lower, upper):
        for j in range(point.size):
            low, high, value = lower[j], upper[j], point[j]
            over = max(value - high, low - value)
            over -= np.floor(over / (high - low)) * (high - low)
            point[j] = high - over if value > high else low + over if value < low else value

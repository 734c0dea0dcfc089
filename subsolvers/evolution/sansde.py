"""SaNSDE: Yang, Tang and Yao, "Self-adaptive Differential Evolution with Neighborhood Search".

It adapts three things from recent successes: the choice between two strategies, the choice between a
Gaussian and a Cauchy scale factor, and the mean crossover rate. All of that lasts from turn to turn.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ccray._evaluation.calls import evaluate, is_open
from ccray._evaluation.job import Gate
from ccray._model.state import versioned
from ccray._numerics.jit import helper, kernel
from ccray._numerics.stream import new_stream, normal, shuffle_front, uniform
from ccray._numerics.types import Array
from ccray._numerics.vectors import copy, lowest
from ccray.subsolvers._protocol import FIRST_ARRIVALS, Subsolver
from ccray.subsolvers._state import random_points, scalars
from ccray.subsolvers.evolution._differential import DEState, cross, refresh, turn_evals, wrap_outside

_STRATEGY, _SCALE = 0, 1  # the two adapted choices; option 0 is current-to-best, and Gaussian
_REDRAW_PERIOD, _RATE_PERIOD, _CHOICE_PERIOD = 5, 25, 50


class _Arrays(NamedTuple):
    """The state as the kernels take it."""

    population: Array
    merits: Array
    rates: Array
    chances: Array
    tallies: Array
    stream: Array
    scalars: Array


@versioned("sansde", 1)
@dataclass(kw_only=True)
class SaNSDEState(DEState):
    rates: Array
    chances: Array  # of option 0, per choice
    tallies: Array  # [choice, option, failure or success]
    scalars: Array

    def arrays(self) -> _Arrays:
        return _Arrays(*(getattr(self, name) for name in _Arrays._fields))


@dataclass(frozen=True)
class SaNSDE(Subsolver):
    """Self-adaptive differential evolution, the subsolver of DECC-RAG."""

    population: int = 50

    def __post_init__(self) -> None:
        self._whole("population", least=5)

    def turn_evals(self, dim: int, wanted: int, state: SaNSDEState | None) -> int:
        return turn_evals(self.population, wanted, state)

    def start(self, gate: Gate, rng: np.random.Generator) -> SaNSDEState:
        return SaNSDEState(
            population=random_points(gate, rng, self.population),
            merits=np.full(self.population, np.inf),
            rates=np.zeros(self.population),
            chances=np.full(2, 0.5),
            tallies=np.ones((2, 2, 2)),
            stream=new_stream(rng),
            scalars=scalars(generation=0, mean_rate=0.5, weighted_rates=0.0, gains=0.0),
        )

    def evolve(self, state: SaNSDEState, gate: Gate) -> None:
        refresh(state, gate)
        with gate.going_on_with(FIRST_ARRIVALS):
            _evolve(gate.handle, gate.lower, gate.upper, state.arrays())


@kernel
def _evolve(handle: Array, lower: Array, upper: Array, a: _Arrays) -> None:
    count, dim = a.population.shape
    trials, results, options = np.empty((count, dim)), np.empty(count), np.empty((count, 2), np.int64)
    order, shifts = np.arange(count), np.arange(count)
    while is_open(handle):
        _adapt_rates(a)
        shuffle_front(a.stream, order, count)
        shuffle_front(a.stream, shifts, 3)
        best = a.population[lowest(a.merits)]
        for i in range(count):
            for choice in range(2):
                options[i, choice] = uniform(a.stream) >= a.chances[choice]
            _mutate(a, i, best, order, shifts, options[i], trials[i])
            cross(a.stream, a.rates[i], a.population[i], trials[i], False)
            wrap_outside(trials[i], lower, upper)
        evaluate(handle, trials, results)
        _select(a, trials, results, options)


@helper
def _adapt_rates(a: _Arrays) -> None:
    s = a.scalars[0]
    if s.generation % _RATE_PERIOD == 0:
        if 0 < s.gains < np.inf:
            s.mean_rate = s.weighted_rates / s.gains
        s.weighted_rates = s.gains = 0.0
    if s.generation % _REDRAW_PERIOD == 0:
        for i in range(a.rates.size):
            a.rates[i] = 0.0
            while not 0 < a.rates[i] < 1:
                a.rates[i] = s.mean_rate + 0.1 * normal(a.stream)


@helper
def _mutate(a: _Arrays, i: int, best: Array, order: Array, shifts: Array, options: Array, mutant: Array) -> None:
    gaussian = options[_SCALE] == 0
    f = abs(0.5 + 0.3 * normal(a.stream)) if gaussian else math.tan(math.pi / 2 * uniform(a.stream))
    f = min(f, 1.0)  # a departure, like the single difference below: see docs/papers.md
    # Donors are distinct cyclic shifts of one permutation; a negative index wraps round.
    own, members = a.population[i], a.population
    p, q, r = members[order[i - shifts[0]]], members[order[i - shifts[1]]], members[order[i - shifts[2]]]
    if options[_STRATEGY] == 0:
        for j in range(mutant.size):
            mutant[j] = own[j] + f * (best[j] - own[j]) + f * (p[j] - q[j])
    else:
        for j in range(mutant.size):
            mutant[j] = r[j] + f * (p[j] - q[j])


@helper
def _select(a: _Arrays, trials: Array, results: Array, options: Array) -> None:
    s = a.scalars[0]
    for i in range(results.size):
        success = results[i] <= a.merits[i]
        for choice in range(2):
            a.tallies[choice, options[i, choice], 1 if success else 0] += 1
        if success:
            gain = a.merits[i] - results[i]
            if 0 < gain < np.inf:
                s.weighted_rates += gain * a.rates[i]
                s.gains += gain
            a.merits[i] = results[i]
            copy(trials[i], a.population[i])
    s.generation += 1
    if s.generation % _CHOICE_PERIOD == 0:
        for choice in range(2):
            tally = a.tallies[choice]
            first, second = (tally[0, 1] / (tally[0, 0] + tally[0, 1]), tally[1, 1] / (tally[1, 0] + tally[1, 1]))
            a.chances[choice] = first / (first + second)
            tally[0, 0] = tally[0, 1] = tally[1, 0] = tally[1, 1] = 1.0

"""DE/rand/1/bin: Storn and Price, "Differential Evolution - A Simple and Efficient Heuristic"."""

from dataclasses import dataclass

import numpy as np

from ccray._evaluation.calls import evaluate, is_open
from ccray._evaluation.job import Gate
from ccray._numerics.jit import kernel
from ccray._numerics.stream import new_stream
from ccray._numerics.types import Array
from ccray._numerics.vectors import copy
from ccray.subsolvers._protocol import FIRST_ARRIVALS, Subsolver
from ccray.subsolvers._state import random_points
from ccray.subsolvers.evolution._differential import DEState, cross, pick_donors, redraw_outside, refresh, turn_evals


@dataclass(frozen=True)
class DE(Subsolver):
    """Classic differential evolution with scale factor `f` and crossover rate `cr`."""

    population: int = 50
    f: float = 0.5
    cr: float = 0.9

    def __post_init__(self) -> None:
        self._whole("population", least=4)
        self._real("f", high=2, above=True)
        self._real("cr", high=1)

    def turn_evals(self, dim: int, wanted: int, state: DEState | None) -> int:
        return turn_evals(self.population, wanted, state)

    def start(self, gate: Gate, rng: np.random.Generator) -> DEState:
        population = random_points(gate, rng, self.population)
        return DEState(population=population, merits=np.full(self.population, np.inf), stream=new_stream(rng))

    def evolve(self, state: DEState, gate: Gate) -> None:
        refresh(state, gate)
        with gate.going_on_with(FIRST_ARRIVALS):
            _evolve(gate.handle, gate.lower, gate.upper, self.f, self.cr, state.population, state.merits, state.stream)


@kernel
def _evolve(
    handle: Array, lower: Array, upper: Array, f: float, cr: float, population: Array, merits: Array, stream: Array
) -> None:
    count, dim = population.shape
    trials, results = np.empty((count, dim)), np.empty(count)
    others, donors = np.arange(count - 1), np.empty(3, np.int64)
    while is_open(handle):
        for i in range(count):
            pick_donors(stream, others, 3, i, donors)
            a, b, c, trial = population[donors[0]], population[donors[1]], population[donors[2]], trials[i]
            for j in range(dim):
                trial[j] = a[j] + f * (b[j] - c[j])
            cross(stream, cr, population[i], trial, True)
            redraw_outside(stream, trial, lower, upper)
        evaluate(handle, trials, results)
        for i in range(count):
            if results[i] <= merits[i]:
                merits[i] = results[i]
                copy(trials[i], population[i])

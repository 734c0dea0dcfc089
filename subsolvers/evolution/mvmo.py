"""MVMO-SH: Rueda and Erlich, "Testing MVMO on Learning-based Real-Parameter Single Objective Benchmark
Optimization Problems". Equation numbers are the paper's. Variables are scaled to [0, 1]."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ccray._evaluation.calls import SPENT, evaluate, is_open
from ccray._evaluation.job import Gate
from ccray._model.state import versioned
from ccray._numerics.jit import helper, inline, kernel
from ccray._numerics.stream import below, new_stream, shuffle_front, uniform
from ccray._numerics.types import Array
from ccray._numerics.vectors import clip, copy, rank, square
from ccray.subsolvers._protocol import Subsolver
from ccray.subsolvers._state import scalars
from ccray.subsolvers.local.lbfgs import LBFGS, LBFGSState

_SELECTIONS = ("random", "block", "moving-block", "sequential", "roulette")
_RANDOM, _BLOCK, _MOVING_BLOCK, _SEQUENTIAL, _ROULETTE = range(5)
_INDEPENDENT_GENERATIONS = 2
_LOCAL_SEARCH = LBFGS()
_LOCAL_GRADIENTS = 300  # the most that one local search may spend, in gradients


@versioned("mvmo-swarm", 1)
class _Swarm(NamedTuple):
    archives: Array  # [particle, slot, variable]; slots are in no order
    merits: Array  # [particle, slot]
    ranking: Array  # [particle, place]: slots from best to worst
    means: Array
    shapes: Array  # s before scaling; 0 until the archive holds two values
    others: Array  # d, the alternative shape
    cursors: Array
    child: Array  # the offspring that was last chosen for local search
    stream: Array
    scalars: Array


@versioned("mvmo-sh", 1)
@dataclass
class MVMOState:
    swarm: _Swarm
    local: LBFGSState | None = None  # a local search in progress
    local_spent: int = 0


@dataclass(frozen=True)
class MVMOSH(Subsolver):
    """Mean-variance mapping optimisation with a swarm. Each `_start`/`_end` pair is a schedule over the run.

    `particles` defaults to 15 per variable up to 100, and to fewer in large groups or on small budgets.
    `mutated_start` defaults to half the variables, up to 15. `selection` is one of "random", "block",
    "moving-block", "sequential" and "roulette". An offspring starts a local search with chance
    `local_chance` / variables while the spent share of the budget is between `local_from` and `local_to`.
    """

    particles: int | None = None
    archive: int = 5
    scale_start: float = 1.0
    scale_end: float = 20.0
    good_start: float = 0.7
    good_end: float = 0.2
    mutated_start: int | None = None
    mutated_end: int = 1
    shape_increment: float = 0.05
    selection: str = "sequential"
    local_chance: float = 0.015
    local_from: float = 0.5
    local_to: float = 0.9

    def __post_init__(self) -> None:
        self._whole("particles", "mutated_start", "mutated_end")
        self._whole("archive", least=2)
        self._real("scale_start", "scale_end", high=1e6, above=True)
        self._real("good_start", "good_end", "local_chance", "local_from", "local_to", high=1)
        self._real("shape_increment", high=0.4, above=True)
        self._one_of("selection", *_SELECTIONS)

    def turn_evals(self, dim: int, wanted: int, state: MVMOState | None) -> int:
        if state and state.local:
            return _LOCAL_SEARCH.turn_evals(dim, wanted, None)
        return max(wanted, 4 * (len(state.swarm.merits) if state else self.particles or 1))

    def start(self, gate: Gate, rng: np.random.Generator) -> MVMOState:
        dim = gate.x.size
        count = self.particles or max(5, min(15 * dim, 100, 10_000 // dim, gate.budget // (100 * dim)))
        archives = np.repeat(rng.random((count, 1, dim)), self.archive, axis=1)
        archives[0] = (gate.x - gate.lower) / (gate.upper - gate.lower)
        settings = {name: value for name, value in vars(self).items() if isinstance(value, float)}
        numbers = scalars(
            mutated_start=min(dim, self.mutated_start or min(dim // 2 + 1, 15)),
            mutated_end=min(dim, self.mutated_end),
            selection=_SELECTIONS.index(self.selection),
            generation=0,
            searcher=-1,
            child_merit=0.0,
            **settings,
        )
        swarm = _Swarm(
            archives=archives,
            merits=np.full((count, self.archive), np.inf),
            ranking=np.tile(np.arange(self.archive), (count, 1)),
            means=archives[:, 0].copy(),
            shapes=np.zeros((count, dim)),
            others=np.ones((count, dim)),
            cursors=rng.integers(dim, size=count),
            child=np.zeros(dim),
            stream=new_stream(rng),
            scalars=numbers,
        )
        return MVMOState(swarm)

    def evolve(self, state: MVMOState, gate: Gate) -> None:
        swarm = state.swarm
        if gate.moved:
            _refresh(swarm, gate)
        if state.local:
            self._search_locally(state, swarm, gate)
        _evolve(gate.handle, gate.lower, gate.upper, swarm, gate.progress, gate.budget)
        if swarm.scalars[0].searcher >= 0 and not state.local:
            state.local, state.local_spent = _LOCAL_SEARCH.start(gate, np.random.default_rng(0)), 0

    def _search_locally(self, state: MVMOState, swarm: _Swarm, gate: Gate) -> None:
        assert state.local
        s, before = swarm.scalars[0], gate.spent
        merit = gate.evaluate(swarm.child)[0] if gate.moved else s.child_merit
        stalled = _LOCAL_SEARCH.descend(state.local, gate, swarm.child, merit)
        swarm.child[:], s.child_merit = state.local.x, state.local.scalars[0].value
        state.local_spent += gate.spent - before
        if stalled or state.local_spent >= min(_LOCAL_GRADIENTS * gate.x.size, gate.budget / 20):
            _admit_searched(swarm, (swarm.child - gate.lower) / (gate.upper - gate.lower))
            state.local = None


def _refresh(swarm: _Swarm, gate: Gate) -> None:
    """Evaluates each particle's best again; the rest of its archive keeps its distance from that one."""
    particles, slots = np.arange(len(swarm.merits)), swarm.ranking[:, 0]
    fresh = gate.evaluate(gate.lower + swarm.archives[particles, slots] * (gate.upper - gate.lower))
    with np.errstate(invalid="ignore"):
        shifted = swarm.merits + (fresh - swarm.merits[particles, slots])[:, None]
    swarm.merits[:] = np.where(np.isfinite(shifted), shifted, np.inf)
    swarm.merits[particles, slots] = fresh


@kernel
def _admit_searched(a: _Swarm, point: Array) -> None:
    s = a.scalars[0]
    _admit(a, s.searcher, point, s.child_merit)
    s.searcher = -1


@kernel
def _evolve(handle: Array, lower: Array, upper: Array, a: _Swarm, progress: float, budget: int) -> None:
    s, (count, dim) = a.scalars[0], a.means.shape
    children, points, results = np.empty((count, dim)), np.empty((count, dim)), np.empty(count)
    order, variables = np.empty(count, np.int64), np.arange(dim)
    while is_open(handle) and s.searcher < 0:
        alpha = min(1.0, progress + handle[SPENT] / budget)
        for i in range(count):
            results[i] = a.merits[i, a.ranking[i, 0]]
        rank(results, order)
        good = round(count * (s.good_start + square(alpha) * (s.good_end - s.good_start)))  # Eqs. 6 and 7
        good = count if s.generation < _INDEPENDENT_GENERATIONS else min(count, max(3, good))
        for place in range(count):
            child, point = children[order[place]], points[order[place]]
            _breed(a, order, place, good, alpha, variables, child)
            for j in range(dim):
                point[j] = lower[j] + child[j] * (upper[j] - lower[j])
        evaluate(handle, points, results)
        s.generation += 1
        for i in range(count):
            _admit(a, i, children[i], results[i])
            if s.local_from < alpha < s.local_to and uniform(a.stream) < s.local_chance / dim:  # Eqs. 1 and 2
                s.searcher, s.child_merit = i, results[i]
                copy(points[i], a.child)


@helper
def _breed(a: _Swarm, order: Array, place: int, good: int, alpha: float, variables: Array, child: Array) -> None:
    s, i = a.scalars[0], order[place]
    if place < good:
        copy(a.archives[i, a.ranking[i, 0]], child)
        means = a.means[order[below(a.stream, good)] if s.generation >= _INDEPENDENT_GENERATIONS else i]
    else:
        top, middle, bottom = order[0], order[1 + below(a.stream, good - 2)], order[good - 1]
        first, last = a.archives[top, a.ranking[top, 0]], a.archives[bottom, a.ranking[bottom, 0]]
        between = a.archives[middle, a.ranking[middle, 0]]
        shared = _beta(a.stream, alpha)
        for j in range(child.size):
            child[j] = between[j] + shared * (first[j] - last[j])  # Eq. 4
        for j in range(child.size):
            for _ in range(20):
                if 0 <= child[j] <= 1:
                    break
                child[j] = between[j] + _beta(a.stream, alpha) * (first[j] - last[j])
            child[j] = clip(child[j], 0.0, 1.0)
        means = child
    most = round(s.mutated_start - square(alpha) * (s.mutated_start - s.mutated_end))  # Eq. 9
    count = s.mutated_end + below(a.stream, max(most - s.mutated_end, 0) + 1)  # Eq. 8
    scale = s.scale_start + alpha * (s.scale_end - s.scale_start)  # Eq. 15
    _select_variables(a, i, count, variables)
    for j in variables[:count]:
        child[j] = _mutate(a, i, j, means[j], scale * (1 + square(alpha) * uniform(a.stream)))  # Eq. 14


@inline
def _beta(stream: Array, alpha: float) -> float:
    return 2.5 * (uniform(stream) + 0.25 * square(alpha) - 0.5)  # Eq. 5


@helper
def _select_variables(a: _Swarm, i: int, count: int, variables: Array) -> None:
    """Puts the choice at the front of `variables`, which stays a permutation under the strategies that need one."""
    selection, dim = a.scalars[0].selection, variables.size
    cursor = a.cursors[i] = (a.cursors[i] - 1) % dim
    if selection == _BLOCK or selection == _MOVING_BLOCK:
        first = cursor if selection == _MOVING_BLOCK else below(a.stream, dim)
        for k in range(count):
            variables[k] = (first - k) % dim
    elif selection == _ROULETTE:
        for k in range(count):
            chosen, mass = k, 0.0
            for place in range(k, dim):
                weight = 1 / a.others[i, variables[place]]
                mass += weight
                if uniform(a.stream) * mass < weight:
                    chosen = place
            variables[k], variables[chosen] = variables[chosen], variables[k]
    else:
        shuffle_front(a.stream, variables, count)
        for place in range(dim if selection == _SEQUENTIAL else 0):
            if variables[place] == cursor:
                variables[place], variables[0] = variables[0], cursor
                break


@inline
def mapping(u: float, mean: float, first: float, second: float) -> float:
    """Eqs. 10 to 12."""
    at_u = mean * (1 - math.exp(-u * first)) + (1 - mean) * math.exp(-(1 - u) * second)
    at_0 = (1 - mean) * math.exp(-second)
    at_1 = mean * (1 - math.exp(-first)) + 1 - mean
    return at_u + (1 - at_1 + at_0) * u - at_0


@helper
def _mutate(a: _Swarm, i: int, j: int, mean: float, scale: float) -> float:
    """Eqs. 13 and 16."""
    first = second = a.shapes[i, j] * scale
    if first > 0:
        change = 1 + a.scalars[0].shape_increment * (1 + 2.5 * (uniform(a.stream) - 0.5))
        a.others[i, j] *= change if first > a.others[i, j] else 1 / change
        second = a.others[i, j]
        if uniform(a.stream) < 0.5:
            first, second = second, first
    return clip(mapping(uniform(a.stream), mean, first, second), 0.0, 1.0)


@helper
def _admit(a: _Swarm, i: int, point: Array, merit: float) -> None:
    """Puts a point in place of the archive's worst, and updates the statistics of its distinct values."""
    ranking, merits, archive = a.ranking[i], a.merits[i], a.archives[i]
    slot, place = ranking[-1], ranking.size - 1
    if not merit < merits[slot]:
        return
    while place and merit < merits[ranking[place - 1]]:
        ranking[place] = ranking[place - 1]
        place -= 1
    ranking[place], merits[slot] = slot, merit
    copy(point, archive[slot])
    for j in range(point.size):
        count, first, second = 0, 0.0, 0.0
        for k in range(ranking.size):
            distinct = merits[k] < np.inf
            for earlier in range(k):
                distinct &= archive[earlier, j] != archive[k, j] or merits[earlier] == np.inf
            offset = archive[k, j] - point[j] if distinct else 0.0
            count, first, second = count + distinct, first + offset, second + offset * offset
        a.means[i, j] = 0.2 * (point[j] + first / count) + 0.8 * a.means[i, j]  # Eq. 3
        variance = second / count - square(first / count)
        if variance > 0:
            a.shapes[i, j] = -math.log(variance)

"""ECHT-DE: Mallipeddi and Suganthan, "Differential Evolution with Ensemble of Constraint Handling
Techniques for solving CEC 2010 Benchmark Problems". Equation numbers are the paper's.

Four populations each compare points in their own way, and each chooses among the offspring of all four.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ccray._evaluation.job import Gate
from ccray._model.state import versioned
from ccray._numerics.jit import helper, inline, kernel, reduction
from ccray._numerics.limits import violation
from ccray._numerics.stream import below, new_stream, uniform
from ccray._numerics.types import Array
from ccray._numerics.vectors import copy, fill, rank, square
from ccray.subsolvers._protocol import Ensemble, EnsembleState
from ccray.subsolvers._state import random_points, scalars
from ccray.subsolvers.evolution._differential import (
    GENERATIONS_PER_TURN,
    USUAL_POPULATION,
    cross,
    pick_donors,
    redraw_outside,
)

FEASIBILITY, PENALTY, EPSILON, STOCHASTIC = _HANDLERS = range(4)
_STRATEGIES, _SCALES, _RATES = 2, 6, 9  # the pools: rand/2 or current-to-rand/1; F 0.4 to 0.9; CR 0.1 to 0.9
_RECIPES = _STRATEGIES * _SCALES * _RATES
_TOGETHER = 4  # points that share a pass over the candidates for their nearest, which memory limits


@versioned("echt-member", 1)
class _Member(NamedTuple):
    population: Array
    outputs: Array
    recipes: Array  # each individual's strategy, F and CR, as one number
    successes: Array  # recipes that worked lately
    worst: Array  # the largest violation of each constraint so far
    stream: Array
    scalars: Array


@dataclass(frozen=True)
class ECHTDE(Ensemble):
    """`population` is per technique. Epsilon falls to zero with power `epsilon_power` at the share
    `epsilon_until` of the budget. The tolerance on equalities starts wide, and reaches `eq_tol` at the
    share `tolerance_until`."""

    population: int = 50
    epsilon_until: float = 0.8
    epsilon_power: float = 2.0
    tolerance_until: float = 0.8

    def __post_init__(self) -> None:
        self._whole("population", least=6)
        self._real("epsilon_until", "tolerance_until", high=1)
        self._real("epsilon_power", high=100, above=True)

    def member_count(self) -> int:
        return len(_HANDLERS)

    def offspring_count(self) -> int:
        return self.population

    def turn_evals(self, dim: int, wanted: int, state: EnsembleState | None) -> int:
        return len(_HANDLERS) * self.population * min(GENERATIONS_PER_TURN, max(4, wanted // USUAL_POPULATION))

    def start(self, gate: Gate, rng: np.random.Generator) -> EnsembleState:
        members = [
            _Member(
                population=random_points(gate, rng, self.population),
                outputs=np.full((self.population, gate.outputs.size), np.nan),
                recipes=rng.integers(_RECIPES, size=self.population),
                successes=rng.integers(_RECIPES, size=self.population),
                worst=np.zeros(gate.outputs.size - 1),
                stream=new_stream(rng),
                scalars=scalars(
                    handler=handler, stale=True, progress=0.0, first_epsilon=-1.0, first_tolerance=-1.0, **vars(self)
                ),
            )
            for handler in _HANDLERS
        ]
        return EnsembleState(members)

    def begin_turn(self, member: _Member, gate: Gate) -> None:
        """After the context has moved, the first generation evaluates the parents again, the context among them."""
        s = member.scalars[0]
        s.progress = gate.progress
        if gate.moved:
            s.stale = True
            if s.handler == FEASIBILITY and not (member.population == gate.x).all(axis=1).any():
                member.population[-1] = gate.x

    def breed(self, member: _Member, gate: Gate) -> Array:
        if member.scalars[0].stale:
            return member.population.copy()
        return _breed(member, gate.lower, gate.upper)

    def select(self, member: _Member, gate: Gate, points: Array, outputs: Array) -> None:
        s = member.scalars[0]
        if s.first_tolerance < 0:
            s.first_tolerance = _typical_equality_error(outputs, gate)
        _select(member, points, outputs, gate.scale, *gate.limits)
        s.progress += len(points) / gate.budget


def _typical_equality_error(outputs: Array, gate: Gate) -> float:
    low, high, _ = gate.limits
    errors = np.abs(outputs[:, 1:][:, low == high] - low[low == high])
    errors = errors[np.isfinite(errors).all(axis=1)]
    return float(np.median(np.median(errors, axis=0))) if errors.size else 0.0


@kernel
def _breed(m: _Member, lower: Array, upper: Array) -> Array:
    count, dim = m.population.shape
    offspring, others, donors = np.empty((count, dim)), np.arange(count - 1), np.empty(5, np.int64)
    for i in range(count):
        recipe, own, child = m.recipes[i], m.population[i], offspring[i]
        f, rate = (0.4 + 0.1 * (recipe // _STRATEGIES % _SCALES), 0.1 + 0.1 * (recipe // (_STRATEGIES * _SCALES)))
        pick_donors(m.stream, others, 5, i, donors)
        a, b, c = m.population[donors[0]], m.population[donors[1]], m.population[donors[2]]
        if recipe % _STRATEGIES == 0:
            d, e = m.population[donors[3]], m.population[donors[4]]
            for j in range(dim):
                child[j] = a[j] + f * (b[j] - c[j] + d[j] - e[j])
        else:
            pull = uniform(m.stream)
            for j in range(dim):
                child[j] = own[j] + pull * (a[j] - own[j]) + f * (b[j] - c[j])
        cross(m.stream, rate, own, child, True)
        redraw_outside(m.stream, child, lower, upper)
    return offspring


@kernel
def _select(m: _Member, points: Array, outputs: Array, scale: Array, low: Array, high: Array, final: Array) -> None:
    """The pool is all offspring, then the parents. Each foreign offspring challenges the nearest of the
    member's own; what then holds each place challenges that place's parent.

    Pairing by distance keeps niches apart, but with several equalities the populations then never converge.
    So, outside the epsilon population, random pairing takes over during the first half of the run.
    """
    s, count, total = m.scalars[0], len(m.population), len(points)
    first = s.handler * count
    if s.stale:
        for i in range(count):
            copy(outputs[first + i], m.outputs[i])
    f, v = np.empty(total + count), np.empty(total + count)
    _measure_pool(m, outputs, low, high, final, np.empty(low.size), f, v)
    if s.first_epsilon < 0:
        order = np.empty(total, np.int64)
        rank(v[:total], order)
        s.first_epsilon = min(v[order[math.ceil(0.05 * total) - 1]], 1e300)  # Eq. 7
    if s.stale:
        s.stale = False
        return
    if s.handler == PENALTY:
        _penalise(f, v)
    left = 1 - s.progress / s.epsilon_until if s.progress < s.epsilon_until else 0.0
    epsilon = s.first_epsilon * left**s.epsilon_power if s.handler == EPSILON else 0.0  # Eq. 8
    chance = 0.475 - 0.45 * min(s.progress, 1.0) if s.handler == STOCHASTIC else 0.0
    holders, nearest = np.arange(first, first + count), np.empty(_TOGETHER, np.int64)
    own, others, searched = np.empty((count, scale.size)), np.empty((_TOGETHER, scale.size)), 0
    weights = 1 / scale
    for k in range(total):
        if first <= k < first + count:
            continue
        if s.handler != EPSILON and uniform(m.stream) < 2 * s.progress:
            i = below(m.stream, count)
        else:
            if not searched:
                _scale(points[first:], points[first], weights, own)
            if k >= searched:
                _scale(points[k:], points[first], weights, others)
                _find_nearest(others, own, nearest)
                searched = k + _TOGETHER
            i = nearest[k - searched]
        if _wins(m.stream, f, v, k, holders[i], epsilon, chance):
            holders[i] = k
    for i in range(count):
        if _wins(m.stream, f, v, first + i, total + i, epsilon, chance):
            m.successes[below(m.stream, count)] = m.recipes[i]
        else:
            m.recipes[i] = m.successes[below(m.stream, count)] if uniform(m.stream) < 0.5 else below(m.stream, _RECIPES)
        if _wins(m.stream, f, v, holders[i], total + i, epsilon, chance):
            copy(points[holders[i]], m.population[i])
            copy(outputs[holders[i]], m.outputs[i])


@helper
def _measure_pool(
    m: _Member, outputs: Array, low: Array, high: Array, final: Array, tolerance: Array, f: Array, v: Array
) -> None:
    """Eqs. 2 and 3, with the tolerance on equalities falling geometrically to its final value."""
    s, total = m.scalars[0], len(outputs)
    left = 1 - s.progress / s.tolerance_until if s.progress < s.tolerance_until else 0.0
    for j in range(low.size):
        end = max(final[j], 1e-12)
        tolerance[j] = end * max(s.first_tolerance / end, 1.0) ** left if low[j] == high[j] and left else final[j]
    for k in range(total):
        for j in range(low.size):
            over = violation(outputs[k, 1 + j], low[j], high[j], tolerance[j])
            if m.worst[j] < over < np.inf:
                m.worst[j] = over
    mass = 0.0
    for j in range(low.size):
        mass += 1 / m.worst[j] if m.worst[j] else 0.0
    for k in range(f.size):
        row, violated = outputs[k] if k < total else m.outputs[k - total], 0.0
        for j in range(low.size):
            over = violation(row[1 + j], low[j], high[j], tolerance[j])
            if over != 0:
                violated += over / (m.worst[j] * mass)
        usable = row[0] < np.inf and violated < np.inf
        f[k], v[k] = (row[0], violated) if usable else (np.inf, np.inf)


@helper
def _penalise(f: Array, v: Array) -> None:
    """Eqs. 4 to 6: replaces f by the penalised fitness, and clears v."""
    least, most, worst, feasible = np.inf, -np.inf, 1e-300, 0
    for k in range(f.size):
        if f[k] < np.inf:
            least, most, worst = min(least, f[k]), max(most, f[k]), max(worst, v[k])
            feasible += v[k] == 0
    share = feasible / f.size
    for k in range(f.size):
        if f[k] < np.inf:
            value, violated = (f[k] - least) / (most - least) if most > least else 0.0, v[k] / worst
            penalty = (1 - share) * violated + share * value if violated else 0.0
            f[k] = math.hypot(value, violated) + penalty if feasible else violated
    fill(v, 0.0)


@inline
def _wins(stream: Array, f: Array, v: Array, challenger: int, holder: int, epsilon: float, chance: float) -> bool:
    """Superiority of feasible solutions, unless `epsilon` relaxes it or `chance` sets it aside."""
    if (v[challenger] <= epsilon and v[holder] <= epsilon) or (chance > 0 and uniform(stream) < chance):
        return f[challenger] <= f[holder]
    return v[challenger] < v[holder]


@helper
def _scale(points: Array, centre: Array, weights: Array, out: Array) -> None:
    """The first points, in step scales. If they run out, the last is repeated."""
    for k in range(len(out)):
        point, row = points[min(k, len(points) - 1)], out[k]
        for j in range(weights.size):
            row[j] = (point[j] - centre[j]) * weights[j]


@helper
def _find_nearest(points: Array, candidates: Array, nearest: Array) -> None:
    shortest = np.inf, np.inf, np.inf, np.inf
    for i in range(len(candidates)):
        d = _distances(points[0], points[1], points[2], points[3], candidates[i])
        for k in range(_TOGETHER):
            nearest[k] = i if i == 0 or d[k] < shortest[k] else nearest[k]
        shortest = min(d[0], shortest[0]), min(d[1], shortest[1]), min(d[2], shortest[2]), min(d[3], shortest[3])


@reduction
def _distances(p: Array, q: Array, r: Array, s: Array, to: Array) -> tuple[float, float, float, float]:
    a = b = c = d = 0.0
    for j in range(to.size):
        a += square(p[j] - to[j])
        b += square(q[j] - to[j])
        c += square(r[j] - to[j])
        d += square(s[j] - to[j])
    return a, b, c, d

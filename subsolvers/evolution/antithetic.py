"""For random simulators: all variables move at once, in antithetic pairs, and many small steps average the noise away.

A pair is the mean plus and minus `radius` times a vector z of signs. Its difference d gives the step
-rate * z * d / (the usual d), as in Spall, "Multivariate stochastic approximation using a simultaneous perturbation
gradient approximation", and a share of the last step is added to it. Where the model reports terms, each variable gets
the difference of its own terms.

The vectors z are the rows of a shuffled Hadamard matrix. Its columns are orthogonal, so over all the rows the effect of
one variable on the steps of the others cancels. With independent signs it would add up like noise.

A run starts at the rate of Nemirovski et al., "Robust stochastic approximation approach to stochastic programming", and
lowers it to 0 by its last pair. Now and then a *check* adapts both settings:

    rate    a pair along the mean's recent path shows whether going further would have paid
    radius  two evaluations of the mean show how much worse the pairs are than it, in units of the noise
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ccray._evaluation.derivatives import batches, finite
from ccray._evaluation.job import Capabilities, Forecast, Gate, Report
from ccray._model.state import versioned
from ccray._numerics.stream import new_stream
from ccray._numerics.types import Array
from ccray.subsolvers._protocol import Cost, Subsolver, Traits
from ccray.subsolvers._shared import merit_parts

_CAPABILITIES = Capabilities(needs_finite_start=True, needs_terms=True, rescales=True)
# The first run's least length: in evaluations a variable, in full batches, and in all. Each later one is twice as long.
_FIRST_RUN = (100, 40, 4000)
_TURN_EVALS = 20  # a variable: a shorter turn loses too much to its race
_LEAST_PAIRS = 4  # in a step; with many variables there are more, so that a step's own cost stays small
_PAIRS_A_CHECK = 32  # a check's four evaluations then take 6% of all
_FIRST_RADIUS = 0.07  # in step scales: wide enough to show through noise, and narrow enough to resolve a valley
_WIDEST, _WIDEST_GUESSED = 0.2, 1.0  # radii; the second where step scales are only guesses
_DRIFT = 3.0  # radii that a variable would wander in a run, without momentum, if all differences were noise
_MOMENTUM = 0.5  # of the last step. It damps the zigzag across a valley, which matters most when steps are few and wide
_CLIP = 2.0  # usual differences: one wild value must not throw the mean far
_RISES = (0.5, 10.0)  # in errors: the radius changes while the pairs are worse than the mean by less or more
_RATE_PACE, _RADIUS_PACE = 0.3, 0.3  # the changes in their logarithms that chance alone would make in a run
_PATH_SHARE = 0.2  # of the run so far. A shorter path would lower the rate for gains that do not last
_MEMORY = 0.1  # the least weight of the latest check in a running mean, and of the latest two pairs


@versioned("hadamard-rows", 1)
class HadamardRows(NamedTuple):
    """Of Sylvester's matrix, whose entry (i, j) is -1 if i & j has an odd number of bits."""

    rows: Array  # that are yet to be used
    columns: Array  # one for each variable
    signs: Array  # likewise


@versioned("antithetic", 1)
@dataclass
class AntitheticState:
    mean: Array
    unit: Array  # the first step scales. Later ones follow the mean's own drift, and would feed it
    stream: Array
    context: Array  # as its last turn found it
    length: int = 0  # of this run, in evaluations
    began: int = 0  # after so many of all evaluations
    spent: int = 0  # in this run
    runs: int = 0  # that have ended
    radius: float = _FIRST_RADIUS
    rate: float = 0.0  # in radii a pair
    path: Array = field(default_factory=lambda: np.zeros(0))
    velocity: Array = field(default_factory=lambda: np.zeros(0))  # the last step, without its rate and radius
    unused: HadamardRows | None = None
    usual: Array = field(default_factory=lambda: np.zeros(1))  # difference in the merit, and for each variable's terms
    pairs: int = 0  # in this run
    unchecked: list[float] = field(default_factory=list)  # the pairs' mean merit in each step since the last check
    noise: float = 0.0
    rise: float = 0.0
    levels: list[float] = field(default_factory=list)  # the mean's merit at each check of this run


@dataclass(frozen=True)
class Antithetic(Subsolver):
    persists: bool = False  # whether its first run is one step to the policy

    @property
    def capabilities(self) -> Capabilities:
        return _CAPABILITIES

    def cost(self, dim: int, traits: Traits) -> Cost:
        return Cost(turn=_TURN_EVALS * dim)

    def start(self, gate: Gate, rng: np.random.Generator) -> AntitheticState:
        state = AntitheticState(gate.x.copy(), gate.scale.copy(), new_stream(rng), gate.x.copy())
        _begin_run(state, gate, max(_FIRST_RUN[0] * gate.x.size, _FIRST_RUN[1] * gate.width, _FIRST_RUN[2]))
        return state

    def noise_free_estimate(self, state: AntitheticState, gate: Gate) -> Array:
        return state.mean

    def turn_report(self, state: AntitheticState, gate: Gate) -> Report:
        """No race can show a turn's gain, so it forecasts what its checks have shown in the later half of its run."""
        _, _, earlier, later = np.array_split(state.levels, 4)
        gain = 2 * float(earlier.mean() - later.mean()) if later.size else 0.0
        in_step = self.persists and not state.runs and state.spent < state.length
        if gain > 0:
            return Report(forecast=Forecast(gain, state.spent / 2, True, in_step), averaging=True)
        hoped = Forecast(gate.error.at(gate.value), 1 + gate.progress * gate.budget, in_step=in_step)
        return Report(forecast=hoped, averaging=self.persists)

    def evolve(self, state: AntitheticState, gate: Gate) -> None:
        rng = np.random.default_rng(state.stream)
        state.stream = new_stream(rng)
        is_own = abs(gate.x - state.mean) <= gate.grain / 2
        if not (is_own.all() or np.array_equal(gate.x, state.context)):  # another solver has won a race
            state.mean, state.path, state.velocity = gate.x.copy(), np.zeros(gate.x.size), np.zeros(gate.x.size)
        state.context = gate.x.copy()
        if self.persists and not state.runs:  # its races take from the same budget
            state.spent = round(gate.progress * gate.budget) - state.began
        if state.spent >= state.length:
            state.runs += 1
            _begin_run(state, gate, 2 * state.length)
        readers = _readers(gate)
        with np.errstate(all="ignore"):
            while gate.open and state.spent < state.length:
                before = gate.spent
                _step(state, gate, rng, readers)
                state.spent += gate.spent - before


def _pairs_a_step(gate: Gate) -> int:
    return max(_LEAST_PAIRS, math.isqrt(gate.x.size) // 16, gate.width // 2 - 2)


def _begin_run(state: AntitheticState, gate: Gate, length: int) -> None:
    state.began = round(gate.progress * gate.budget)
    state.length, state.spent, state.pairs = max(min(length, gate.budget - state.began), 2), 0, 0
    state.rate, state.path = _DRIFT / math.sqrt(state.length / 2), np.zeros(gate.x.size)
    state.levels, state.unchecked, state.velocity = [], [], np.zeros(gate.x.size)


def _readers(gate: Gate) -> Any:
    """A sparse matrix with a column for each variable, of the rows that are known to read it."""
    if not (gate.rows.terms and gate.pattern):
        return None
    return gate.pattern.matrix()[:, gate.indices].astype(float)


def _directions(state: AntitheticState, rng: np.random.Generator, count: int) -> Array:
    """The next rows of the Hadamard matrix, which is shuffled anew when they have all been used."""
    dim, found = state.mean.size, []
    order = 1 << (max(dim, count) - 1).bit_length()
    while count:
        rows, columns, signs = state.unused or HadamardRows(
            rng.permutation(order), rng.permutation(order)[:dim], rng.choice([-1.0, 1.0], dim)
        )
        found.append(np.where(np.bitwise_count(rows[:count, None] & columns) & 1, -signs, signs))
        state.unused = HadamardRows(rows[count:], columns, signs) if rows.size > count else None
        count -= len(found[-1])
    return np.vstack(found)


def _pairs(state: AntitheticState, gate: Gate, rng: np.random.Generator, directions: Array) -> Array:
    """Integers are rounded at random, and alike on both sides, so that a radius under 1 still shows their slope."""
    shifts = state.radius * state.unit * directions
    centres = state.mean + gate.grain * rng.uniform(-0.5, 0.5, shifts.shape) if gate.grain.any() else state.mean
    return np.stack([centres + shifts, centres - shifts], axis=1).reshape(-1, state.mean.size)


def _step(state: AntitheticState, gate: Gate, rng: np.random.Generator, readers: Any) -> None:
    count, dim = len(batches(gate, np.arange(max(min(_pairs_a_step(gate), gate.left // 2), 1)))[0]), gate.x.size
    directions = _directions(state, rng, count)
    checks = (len(state.unchecked) + 1) * count >= _PAIRS_A_CHECK and state.path.any()
    if checks:
        directions = np.vstack([directions, state.path / np.sqrt(np.mean(state.path**2))])
    points = _pairs(state, gate, rng, directions)
    with gate.in_pairs(len(directions)):
        outputs = gate.measure(np.vstack([points, state.mean, state.mean]) if checks else points)
    merits = gate.merits(outputs)
    differences = (merits[0::2] - merits[1::2])[:count, None]
    if readers is not None:
        assert gate.pattern
        parts = merit_parts(gate, outputs[: 2 * count], np.arange(gate.rows.count))
        changes = parts[0::2] - parts[1::2]
        own = finite(changes) @ readers + changes[:, gate.pattern.dense].sum(axis=1, keepdims=True)
        differences = np.hstack([differences, np.where(np.isfinite(differences), own, differences)])
    state.pairs += count
    weight = min(max(count / state.pairs, _MEMORY * count / 2), 1.0)
    state.usual = state.usual + weight * (abs(finite(differences)).mean(axis=0) - state.usual)
    signals = _in_usual(differences, state.usual)
    slopes = (directions[:count] * signals[:, -dim if readers is not None else 0 :]).sum(axis=0)

    state.rate = min(state.rate, 1 / math.sqrt(count))  # a step's new part stays within the probed radius
    state.velocity = _MOMENTUM * state.velocity - slopes
    move = state.rate * (1 - state.spent / state.length) * state.radius * state.velocity
    mean = np.clip(state.mean + move * state.unit, gate.lower, gate.upper)
    state.path = state.path * (1 - 1 / max(_PATH_SHARE * state.pairs / count, 2)) + (mean - state.mean) / state.unit
    state.mean = mean
    state.unchecked.append(float(merits[: 2 * count].mean()))
    if checks:
        _adapt(state, gate, merits[2 * count :], count)


def _in_usual(differences: Array, usual: Array) -> Array:
    """A pair with one failed side points away from that side."""
    scaled = differences / (math.sqrt(math.pi / 2) * usual)
    return np.clip(np.nan_to_num(scaled), -_CLIP, _CLIP)


def _adapt(state: AntitheticState, gate: Gate, merits: Array, count: int) -> None:
    (ahead, behind, first, second), around, state.unchecked = merits, float(np.mean(state.unchecked)), []
    chance = math.sqrt(2 * max(count, _PAIRS_A_CHECK) / state.length)
    state.rate *= math.exp(-_RATE_PACE * chance * float(_in_usual(ahead - behind, state.usual[0])))
    if not np.isfinite(first + second):
        return
    state.levels.append(float(first + second) / 2)
    weight = max(1 / len(state.levels), _MEMORY)
    state.noise += weight * (abs(first - second) * math.sqrt(math.pi) / 2 - state.noise)
    if np.isfinite(around):
        state.rise += weight * (around - state.levels[-1] - state.rise)
    too_near, too_far = state.rise < _RISES[0] * state.noise, state.rise > _RISES[1] * state.noise
    chance *= min(_PAIRS_A_CHECK / count, 1.0)  # two evaluations cannot speak for a wide step
    widest = _WIDEST_GUESSED if gate.guessed.any() else _WIDEST
    state.radius = min(state.radius * math.exp(_RADIUS_PACE * chance * (int(too_near) - int(too_far))), widest)

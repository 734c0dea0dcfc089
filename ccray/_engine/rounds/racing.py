"""Choosing between points of a model that does not repeat its values.

The lowest sample is then mostly the luckiest. So a turn's find replaces the context only by winning a *race* of fresh
evaluations, and the result's value is the mean of yet others, made after its point was chosen.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ccray._engine.tuning import TUNING
from ccray._evaluation import sampling
from ccray._evaluation.job import Capabilities, EngineGate, Gate, Job, OneOff, Report
from ccray._evaluation.ranking import Key, better, on_target
from ccray._evaluation.turn import Found
from ccray._model.state import versioned
from ccray._numerics.types import Array
from ccray.subsolvers._protocol import Subsolver
from ccray.subsolvers._state import rounded

_TUNING = TUNING.noise


class Verdict(NamedTuple):
    holder: Found
    challenger: Found
    clear: bool  # whether they differ by more than chance would give

    @property
    def ahead(self) -> bool:
        """Whether the challenger is."""
        return better(*self.challenger.key, *self.holder.key)


def race(gate: Gate, holder: Array, challenger: Array, key: Callable[[Array], Key], evals: int) -> Verdict:
    """Evaluates both in doubling batches, until one is clearly ahead or `evals` are spent."""
    pairs, left = np.zeros((0, 2, gate.outputs.size)), min(evals, gate.left) // 2
    count = 3 if gate.accuracy.glitches else 1
    if gate.width > 1:  # one batch tells as much as it can hold, for the time of one evaluation
        count = left = min(left, max(gate.width, _TUNING.wide_race) // 2)
    while True:
        count = min(count, left)
        with gate.in_pairs(count):
            outputs = gate.measure(np.tile([holder, challenger], (count, 1)))
        pairs, left = np.concatenate([pairs, outputs.reshape(count, 2, gate.outputs.size)]), left - count
        succeeded: Array = np.asarray(np.isfinite(pairs).all(axis=2))
        samples = [pairs[succeeded[:, side], side] for side in (0, 1)]
        centres = [np.median(s, axis=0) if gate.accuracy.glitches and len(s) else sampling.centre(s) for s in samples]
        first, second = (Found(key(c), x, c) for c, x in zip(centres, (holder, challenger), strict=True))
        count = max(min(map(len, samples)), 1)
        errors = _distance_in_errors(gate, first, second, pairs[succeeded.all(axis=1)])
        if errors > _TUNING.decided or not left:
            return Verdict(first, second, errors > _TUNING.significant)


def _distance_in_errors(gate: Gate, first: Found, second: Found, pairs: Array) -> float:
    (first_violation, first_value), (second_violation, second_value) = first.key, second.key
    if first.key == second.key:
        return 0.0
    if first_violation != second_violation:
        gap, error = abs(first_violation - second_violation), np.linalg.norm(gate.accuracy.margins(first.outputs))
    elif gate.seeded and len(pairs) >= _TUNING.least_fresh:  # much of the error cancels within a pair
        differences = gate.merits(pairs[:, 0]) - gate.merits(pairs[:, 1])
        gap, error = abs(differences.mean()), differences.std(ddof=1) * (1 + 2 / len(pairs))
    else:
        gap, error = abs(first_value - second_value), np.hypot(gate.error.at(first_value), gate.error.at(second_value))
    return gap * np.sqrt(max(len(pairs), 1)) / error if error else np.inf


def race_evals(turn_evals: int) -> int:
    return max(_TUNING.shortest_race, int(_TUNING.race_share * turn_evals))


@dataclass(frozen=True)
class Raced(Job):
    """A subsolver whose turn ends with a race between its find and the context."""

    subsolver: Subsolver
    evals: int
    outranked: bool = False  # another population's estimates are better than races can tell

    @property
    def capabilities(self) -> Capabilities:
        return dataclasses.replace(self.subsolver.capabilities, members=0)

    def start(self, gate: Gate, rng: np.random.Generator) -> Any:
        return self.subsolver.start(gate, rng)

    def import_population(self, state: Any, population: Array) -> None:
        self.subsolver.import_population(state, population)

    def turn_report(self, state: Any, gate: Gate) -> Report:
        return self.subsolver.turn_report(state, gate)

    def evolve(self, state: Any, gate: EngineGate) -> None:
        with gate.reserving(min(self.evals, gate.left // 2)):
            self.subsolver.evolve(state, gate)
        estimate = self.subsolver.noise_free_estimate(state, gate)
        find = gate.leader()[0] if estimate is None else rounded(gate, estimate)
        context = Found(gate.key(gate.outputs), gate.x, gate.outputs)
        if gate.left < 2 or np.array_equal(find, gate.x):
            gate.appoint(context.key, context)
            return
        verdict = race(gate, gate.x, find, gate.key, self.evals)
        if verdict.ahead and verdict.clear:
            gate.appoint(verdict.holder.key, verdict.challenger)
        elif estimate is not None and not verdict.clear and self._favours(verdict, state, gate):
            # An estimate rests on many evaluations, so it gets the benefit of the doubt, but no credit for a gain.
            violation, merit = verdict.challenger.key
            gate.appoint((violation, np.nextafter(merit, np.inf)), verdict.challenger)
        else:
            gate.appoint(context.key, context)

    def _favours(self, verdict: Verdict, state: Any, gate: Gate) -> bool:
        if self.subsolver.turn_report(state, gate).averaging:
            return verdict.challenger.key[0] <= verdict.holder.key[0]
        return verdict.ahead and not self.outranked


@versioned("unassessed", 1)
class Unassessed(NamedTuple):
    """A round after which the result has yet to be chosen and evaluated."""

    spent: int
    find: Array  # its best sample


@versioned("average", 1)
class Average(NamedTuple):
    """Of the contexts since the last clear gain, the later ones weighing more. No race can tell them apart, but round
    one optimum their errors cancel (Polyak and Juditsky)."""

    x: Array
    evals: int

    def including(self, x: Array, evals: int) -> "Average":
        share = min(1.0, _TUNING.recency * evals / (self.evals + evals))
        return Average(self.x + share * (x - self.x), self.evals + evals)


def assessment_evals(round_evals: int) -> tuple[int, int]:
    """The fresh evaluations at each point, and the most in all."""
    fresh = max(_TUNING.least_fresh, int(_TUNING.fresh_share * round_evals))
    return fresh, max(_TUNING.least_assessment, int(_TUNING.assessment_share * round_evals))


class Assessment(NamedTuple):
    best: Array  # the part that is to be the result
    samples: Array  # its outputs, evaluated after it was chosen
    context_samples: Array


@dataclass(frozen=True, eq=False)
class Assess(OneOff):
    """Chooses the result among `candidates`, the present one first, and evaluates it and the context afresh."""

    candidates: list[Array]
    target: float
    last: bool  # whether to spend all that is left on the result
    average: Array | None = None  # a last challenger, which gets the benefit of the doubt

    def start(self, gate: Gate, rng: np.random.Generator) -> Assessment:
        best, *challengers = self.candidates
        evals = gate.left // (2 * len(challengers) + 1)
        for challenger in challengers:
            if evals > 1 and not np.array_equal(challenger, best):
                verdict = race(gate, best, challenger, lambda outputs: _cautious_key(gate, outputs), evals)
                best = challenger if verdict.ahead else best
        if self.average is not None and gate.left >= 2 * _TUNING.shortest_race:
            verdict = race(gate, best, self.average, lambda outputs: _cautious_key(gate, outputs), gate.left // 2)
            feasible = verdict.challenger.key[0] == 0
            best = self.average if verdict.ahead or (feasible and not verdict.clear) else best
        separate = not (self.last or np.array_equal(best, gate.x))
        count = gate.left if self.last else max(1, min(gate.left // (1 + separate), gate.allowance))
        samples = sampling.sample(gate, best, count)
        context_samples = sampling.sample(gate, gate.x, min(count, gate.left)) if separate else samples
        if len(samples) and gate.left and self._on_target(gate.best_key(sampling.mean(samples))):
            # The run is about to end on these samples, which may be why they are low.
            samples = sampling.sample(gate, best, gate.left)
        return Assessment(best, samples, context_samples if separate or np.array_equal(best, gate.x) else samples[:0])

    def _on_target(self, key: Key) -> bool:
        return on_target(*key, self.target)


def _cautious_key(gate: Gate, outputs: Array) -> Key:
    """As a result, where an inequality with a random error must hold by that error."""
    margins = np.append(0, gate.accuracy.margins(outputs) * ~gate.rows.equality)
    return max(gate.best_key(outputs + margins), gate.best_key(outputs - margins))

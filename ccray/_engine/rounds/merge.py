"""Combines the improvements of turns that were taken side by side. Unverified, that diverges where groups interact."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ccray._engine.tuning import TUNING
from ccray._evaluation.job import Capabilities, Gate, OneOff
from ccray._evaluation.ranking import Key, better
from ccray._evaluation.turn import Outcome, Turn
from ccray._numerics.types import Array

_MERGED_SINGLY = 8  # fewer improvements than this are not worth verifying in blocks
_EVALS_EACH = 3  # at most: a share of the blocks, a try, and a try at half the length


class Move(NamedTuple):
    """Of the context."""

    indices: Array
    part: Array
    outputs: Array
    merit: float


class Improvement(NamedTuple):
    places: slice  # within the merge's variables
    part: Array


@dataclass
class Merged:
    part: Array
    outputs: Array
    lowest: Key  # of all that were kept


def reserve(turns: int) -> int:
    """The evaluations that merging so many turns may take."""
    return _EVALS_EACH * max(turns - 1, 0)


def verifying_turn(improved: list[tuple[Turn, Outcome]], known: Move | None, available: int, *, wide: bool) -> Turn:
    """`known` is the first improvement, if its outputs hold for the present context."""
    improvements, end = [], 0
    for turn, outcome in improved:
        start, end = end, end + turn.indices.size
        improvements.append(Improvement(slice(start, end), outcome.leader.part))
    evals = min(available, reserve(len(improved) + (known is None)))
    indices = np.concatenate([turn.indices for turn, _ in improved])
    job = (MergeInBatches if wide else Merge)(improvements, known.outputs if known else None)
    return Turn(job, None, indices, evals, evals)


@dataclass(frozen=True, eq=False)
class Merge(OneOff):
    """Adds improvements, best first, to the first of them; each stays only if the result is no worse, as far as the
    model's error can tell.

    Many are verified in blocks, and a block that fails is halved. A single one that fails gets one more try
    at half its length.
    """

    improvements: list[Improvement]
    first_outputs: Array | None

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(serial=True)

    def start(self, gate: Gate, rng: np.random.Generator) -> Merged:
        merged, others = self._first(gate)
        size = 1 if len(others) < _MERGED_SINGLY else math.isqrt(4 * len(others))
        for start in range(0, len(others), size):
            self._add(others[start : start + size], merged, gate)
        return merged

    def _first(self, gate: Gate) -> tuple[Merged, list[Improvement]]:
        """What needs no verifying, and the improvements that do."""
        if self.first_outputs is None:
            return Merged(gate.x.copy(), gate.outputs, gate.key(gate.outputs)), self.improvements
        first, *others = self.improvements
        merged = Merged(gate.x.copy(), self.first_outputs, gate.key(self.first_outputs))
        merged.part[first.places] = first.part
        return merged, others

    def _add(self, block: list[Improvement], merged: Merged, gate: Gate) -> None:
        if self._keep_if_no_worse(block, merged, gate):
            return
        if len(block) > 1:
            self._add(block[: len(block) // 2], merged, gate)
            self._add(block[len(block) // 2 :], merged, gate)
        else:
            [(places, part)] = block
            self._keep_if_no_worse([Improvement(places, gate.x[places] + (part - gate.x[places]) / 2)], merged, gate)

    def _keep_if_no_worse(self, block: list[Improvement], merged: Merged, gate: Gate) -> bool:
        if not gate.left:
            return False
        x = _with(merged.part, block, gate)
        [outputs] = gate.measure(x)
        return _keep(merged, x, outputs, gate)


class MergeInBatches(Merge):
    """One batch holds the nested combinations: the first improvement, the first two, and so on. If some have made
    theirs worse, a second batch does the same without them, and then with them at half their length."""

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities()

    def start(self, gate: Gate, rng: np.random.Generator) -> Merged:
        merged, others = self._first(gate)
        base, before = merged.part, merged.lowest
        keys = _try_nested(base, others, merged, gate)
        harmful = [_is_worse(key, last, gate) for key, last in zip(keys, [before, *keys], strict=False)]
        if any(harmful):
            first, pairs = harmful.index(True), list(zip(others, harmful, strict=False))
            base = _with(base, others[:first], gate)
            halves = [Improvement(places, (gate.x[places] + part) / 2) for (places, part), bad in pairs if bad]
            _try_nested(base, [other for other, bad in pairs[first:] if not bad] + halves, merged, gate)
        return merged


def _try_nested(base: Array, improvements: list[Improvement], merged: Merged, gate: Gate) -> list[Key]:
    points = []
    for improvement in improvements[: gate.left]:
        points.append(base := _with(base, [improvement], gate))
    results = gate.measure(np.array(points)) if points else np.zeros((0, 0))
    for x, outputs in zip(points, results, strict=True):
        _keep(merged, x, outputs, gate)
    return [gate.key(outputs) for outputs in results]


def _with(x: Array, improvements: list[Improvement], gate: Gate) -> Array:
    x = x.copy()
    for places, part in improvements:
        x[places] = np.clip(part, gate.lower[places], gate.upper[places])
    return x


def _is_worse(key: Key, than: Key, gate: Gate) -> bool:
    violation, merit = than
    if gate.accuracy.inexact:
        merit += TUNING.accuracy.gain_margin * gate.error.at(merit)
    return better(violation, merit, *key)


def _keep(merged: Merged, x: Array, outputs: Array, gate: Gate) -> bool:
    if _is_worse(key := gate.key(outputs), merged.lowest, gate):
        return False
    merged.part, merged.outputs, merged.lowest = x, outputs, min(key, merged.lowest)
    return True

"""Combines the improvements of turns that were taken side by side. Unverified, that diverges where groups interact."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ccray._engine.tuning import TUNING
from ccray._evaluation.job import Capabilities, OneOff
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


def verifying_turn(improved: list[tuple[Turn, Outcome]], available: int) -> Turn:
    improvements, end = [], 0
    for turn, outcome in improved:
        start, end = end, end + turn.indices.size
        improvements.append(Improvement(slice(start, end), outcome.leader.part))
    evals, (_, first) = min(available, reserve(len(improved))), improved[0]
    indices = np.concatenate([turn.indices for turn, _ in improved])
    return Turn(Merge(improvements, first.leader.outputs), None, indices, evals, evals)


@dataclass(frozen=True, eq=False)
class Merge(OneOff):
    """Adds improvements, best first, to the first of them; each stays only if the result is no worse, as far as the
    model's error can tell.

    Many are verified in blocks, and a block that fails is halved. A single one that fails gets one more try
    at half its length.
    """

    improvements: list[Improvement]
    first_outputs: Array

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(serial=True)

    def start(self, gate: Any, rng: np.random.Generator) -> Merged:
        first, *others = self.improvements
        merged = Merged(gate.x.copy(), self.first_outputs, gate.key(self.first_outputs))
        merged.part[first.places] = first.part
        size = 1 if len(others) < _MERGED_SINGLY else math.isqrt(4 * len(others))
        for start in range(0, len(others), size):
            self._add(others[start : start + size], merged, gate)
        return merged

    def _add(self, block: list[Improvement], merged: Merged, gate: Any) -> None:
        if self._keep_if_no_worse(block, merged, gate):
            return
        if len(block) > 1:
            self._add(block[: len(block) // 2], merged, gate)
            self._add(block[len(block) // 2 :], merged, gate)
        else:
            [(places, part)] = block
            self._keep_if_no_worse([Improvement(places, gate.x[places] + (part - gate.x[places]) / 2)], merged, gate)

    def _keep_if_no_worse(self, block: list[Improvement], merged: Merged, gate: Any) -> bool:
        if not gate.left:
            return False
        x = merged.part.copy()
        for places, part in block:
            x[places] = np.clip(part, gate.lower[places], gate.upper[places])
        [outputs] = gate.measure(x)
        key, (violation, merit) = gate.key(outputs), merged.lowest
        if gate.accuracy.inexact:
            merit += TUNING.accuracy.gain_margin * gate.error.at(merit)
        if better(violation, merit, *key):
            return False
        merged.part, merged.outputs, merged.lowest = x, outputs, min(key, merged.lowest)
        return True

"""Jobs other than subsolvers that the coordinator hands out as turns."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ccray._evaluation.kernel import better
from ccray._evaluation.turn import OneOff
from ccray._types import Array, State
from ccray.subsolvers._state import random_points

_MERGED_SINGLY = 8


@dataclass(frozen=True)
class Begin(OneOff):
    """Evaluates the start point, and random points while nothing finite has been seen."""

    known: bool  # whether the start point has been evaluated already

    def start(self, gate: Any, rng: np.random.Generator) -> State:
        if not self.known:
            gate.evaluate(gate.x)
        while gate.open and gate.leader()[1] == np.inf:
            gate.evaluate(random_points(gate, rng, min(gate.left, 10)))
        return {}


class Improvement(NamedTuple):
    places: slice  # within the merge's variables
    part: Array


@dataclass(frozen=True, eq=False)
class Merge(OneOff):
    """Adds improvements, best first, to the first of them; each stays only if the result is no worse.

    Many are verified in blocks, and a block that fails is halved. A single one that fails gets one more try
    at half its length.
    """

    improvements: list[Improvement]
    first_outputs: Array
    serial = True

    @staticmethod
    def reserve(turns: int) -> int:
        return 3 * max(turns - 1, 0)

    def start(self, gate: Any, rng: np.random.Generator) -> State:
        first, *others = self.improvements
        state = {"x": gate.x.copy(), "outputs": self.first_outputs}
        state["x"][first.places] = first.part
        size = 1 if len(others) < _MERGED_SINGLY else math.isqrt(4 * len(others))
        for start in range(0, len(others), size):
            self._add(others[start : start + size], state, gate)
        return state

    def _add(self, block: list[Improvement], state: State, gate: Any) -> None:
        if self._keep_if_no_worse(block, state, gate):
            return
        if len(block) > 1:
            self._add(block[: len(block) // 2], state, gate)
            self._add(block[len(block) // 2 :], state, gate)
        else:
            [(places, part)] = block
            self._keep_if_no_worse([Improvement(places, gate.x[places] + (part - gate.x[places]) / 2)], state, gate)

    def _keep_if_no_worse(self, block: list[Improvement], state: State, gate: Any) -> bool:
        if not gate.left:
            return False
        x = state["x"].copy()
        for places, part in block:
            x[places] = np.clip(part, gate.lower[places], gate.upper[places])
        [outputs] = gate.measure(x)
        if better(*gate.key(state["outputs"]), *gate.key(outputs)):
            return False
        state.update(x=x, outputs=outputs)
        return True

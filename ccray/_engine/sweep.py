"""Finds unseen points, when the search keeps proposing known ones. A small space is exhausted that way."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ccray._evaluation.job import OneOff
from ccray._evaluation.memo import SMALL_SPACE
from ccray.subsolvers._state import random_points

_CHANGED = 3  # variables of the context that a point in a large space has drawn afresh, at first


@dataclass(frozen=True)
class Sweep(OneOff):
    def start(self, gate: Any, rng: np.random.Generator) -> None:
        low, high = np.ceil(gate.lower), np.floor(gate.upper)
        if gate.grain.all() and np.log(high - low + 1).sum() <= np.log(SMALL_SPACE + 0.5):
            points = low + np.indices((high - low + 1).astype(int)).reshape(low.size, -1).T
            changed = (points != gate.x).sum(axis=1) + rng.random(len(points))
            gate.evaluate(points[np.argsort(changed)])  # the gate passes over those that it knows
            return
        for doubling in range(2 * gate.x.size.bit_length()):
            if gate.left:
                drawn = rng.random((gate.left, gate.x.size)) < _CHANGED * 2**doubling / gate.x.size
                gate.evaluate(np.where(drawn, random_points(gate, rng, gate.left), gate.x))

"""Finds unseen points, when the search keeps proposing known ones. A small space is exhausted that way."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ccray._engine.measurements.base import Measurement
from ccray._engine.record import Phase
from ccray._evaluation.job import Gate, OneOff
from ccray._evaluation.memo import SMALL_SPACE
from ccray.subsolvers._state import random_points

if TYPE_CHECKING:
    from ccray._engine.rounds.run import Round, Run


_EVALS = 100  # after a round that met mostly known points
_CHANGED = 3  # variables of the context that a point in a large space has drawn afresh, at first


@dataclass(frozen=True)
class Sweep(OneOff):
    def start(self, gate: Gate, rng: np.random.Generator) -> None:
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


class UnseenPoints(Measurement):
    phase = Phase.SWEEP

    def due(self, run: Run) -> bool:
        return run.state.starved

    def take(self, run: Run) -> Round[None]:
        run.follow(outcome := (yield from run.take_one(Sweep(), _EVALS)))
        run.state.starved = False
        if not outcome.spent:  # a real variable has only a few values left between its bounds
            run.state.memo = run.state.memo if run.exhausted else None

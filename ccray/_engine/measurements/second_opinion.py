"""Before a run ends early, descents from random points must agree that there is no other valley."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ccray._engine.measurements.base import Measurement
from ccray._engine.record import Phase
from ccray._engine.tuning import TUNING
from ccray._evaluation.job import Gate, OneOff
from ccray._evaluation.ranking import better
from ccray.subsolvers._state import random_points
from ccray.subsolvers.local.descent import Descent
from ccray.subsolvers.local.hopping import relaxation_for

if TYPE_CHECKING:
    from ccray._engine.rounds.run import Round, Run


_DESCENTS = 6  # a valley that draws half of all starts is then missed once in 64 runs
_SAME_VALLEY = 1e-6  # of a descent's fall: one that ends closer to the best value has found the same valley


@dataclass(frozen=True)
class SecondOpinion(OneOff):
    local: Descent

    def start(self, gate: Gate, rng: np.random.Generator) -> bool:
        """Whether a descent has ended in another valley. One that is cut short says nothing, unless it is ahead."""
        best = gate.best_key(gate.best.outputs if gate.best else gate.outputs)
        for x in random_points(gate, rng, _DESCENTS):
            [outputs] = gate.measure(x)
            if not np.isfinite(outputs).all():
                continue
            descent = self.local.begin(gate, x, outputs, None)
            self.local.descend(descent, gate)
            violation, value = key = gate.best_key(descent.outputs)
            margin = _SAME_VALLEY * abs(outputs[0] - best[1]) + 100 * gate.error.at(value)
            if not violation and abs(value - best[1]) > margin and (descent.ended or better(*key, *best)):
                return True
        return False


class OtherValleys(Measurement):
    phase = Phase.LANDSCAPE

    def due(self, run: Run) -> bool:
        return run.state.other_valleys is None and run.has_waited_in_vain

    def take(self, run: Run) -> Round[None]:
        job = SecondOpinion(relaxation_for(run.traits()))
        run.follow(outcome := (yield from run.take_one(job, int(TUNING.ending.share * run.budget))))
        run.state.other_valleys = outcome.state

"""Two questions about a random model: does it repeat under one seed, and does its noise hide single variables?"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ccray._engine.measurements.base import Measurement
from ccray._engine.record import Phase
from ccray._evaluation.job import Capabilities, Gate, OneOff
from ccray._model.errors import InputError
from ccray._numerics.types import Array

if TYPE_CHECKING:
    from ccray._engine.rounds.run import Round, Run

_LAST_BITS = 1e-6  # of an output: sums in float32 may differ so much between calls, or between the rows of one
_SAMPLE = 6  # variables
_MOVE = 0.1  # in step scales, to each side: about the widest difference that still shows a slope
_VISIBLE = 3.0  # errors, by which such a move must typically change the objective
_LEAST_BUDGET = 100  # under which the sample would be a large share


@dataclass(frozen=True)
class Twice(OneOff):
    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(repeats_points=True)

    def start(self, gate: Gate, rng: np.random.Generator) -> Array:
        with gate.in_pairs(1):
            return gate.measure(np.array([gate.x, gate.x]))


class SeedDecides(Measurement):
    phase = Phase.ACCURACY

    def due(self, run: Run) -> bool:
        return run.setup.problem.seeded and not run.state.seed_checked and run.available > 2

    def take(self, run: Run) -> Round[None]:
        first, second = (yield from run.take_one(Twice(), 2)).state
        with np.errstate(invalid="ignore"):
            differs = abs(first - second) > _LAST_BITS * np.maximum(abs(first), abs(first[0]))
        if differs.any():
            raise InputError(
                f"With seeded=True the model must repeat its values given the seed, but one point and one seed gave "
                f"{float(first[differs][0])!r} and then {float(second[differs][0])!r}. Draw all its random numbers "
                "from the seed, or leave seeded=True out."
            )
        run.state.seed_checked = True


@dataclass(frozen=True)
class SingleMoves(OneOff):
    def start(self, gate: Gate, rng: np.random.Generator) -> bool:
        """Whether the noise hides them."""
        variables = np.repeat(rng.choice(gate.x.size, _SAMPLE, replace=gate.x.size < _SAMPLE), 2)
        steps = np.maximum(_MOVE * gate.scale, gate.grain)[variables] * np.resize([1, -1], variables.size)
        values = gate.measure_probes(gate.x, variables, gate.x[variables] + steps)[:, 0]
        with np.errstate(invalid="ignore"):
            changes = np.nan_to_num(abs(values[0::2] - values[1::2]), nan=np.inf)
        return bool(np.median(changes) < _VISIBLE * gate.accuracy.errors(gate.outputs)[0])


class SingleEffects(Measurement):
    phase = Phase.ACCURACY

    def due(self, run: Run) -> bool:
        if run.state.single_effects_hidden is not None or run.accuracy.repeats or run.accuracy.glitches:
            return False
        return run.method.subsolver is None and run.method.searches and run.available >= _LEAST_BUDGET

    def take(self, run: Run) -> Round[None]:
        run.state.single_effects_hidden = (yield from run.take_one(SingleMoves(), 2 * _SAMPLE)).state

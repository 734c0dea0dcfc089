"""The jobs that evaluate start points."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ccray._evaluation.job import OneOff
from ccray._numerics.types import Array
from ccray.subsolvers._state import random_points

# Shares of each range. A model that needs all of many variables to be positive, or small, fails at nearly every
# random point, but not all along the box's diagonal.
_DIAGONAL = (0.75, 0.25, 0.55, 0.45, 0.95, 0.05)
_RANDOM_BATCH = 10
START_TRIES = 1 + len(_DIAGONAL) + 2 * _RANDOM_BATCH


@dataclass(frozen=True)
class Begin(OneOff):
    """Evaluates the start point, and others while nothing finite has been seen."""

    known: bool  # whether the start point has been evaluated already

    def start(self, gate: Any, rng: np.random.Generator) -> None:
        def searching() -> bool:
            return bool(gate.open and gate.leader()[1] == np.inf)

        if not self.known:
            gate.evaluate(gate.x)
        for share in _DIAGONAL:
            if searching():
                # Off the diagonal itself, where models of distances or differences are singular.
                shares = share + 0.04 * rng.uniform(-1, 1, gate.x.size)
                gate.evaluate(gate.lower + shares * (gate.upper - gate.lower))
        while searching():
            gate.evaluate(random_points(gate, rng, min(gate.left, _RANDOM_BATCH)))


@dataclass(frozen=True, eq=False)
class Visit(OneOff):
    """Evaluates one given point."""

    part: Array

    def start(self, gate: Any, rng: np.random.Generator) -> None:
        gate.evaluate(self.part)

"""The jobs that evaluate start points."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ccray._evaluation import markers
from ccray._evaluation.derivatives import inward
from ccray._evaluation.job import OneOff
from ccray._numerics.types import Array
from ccray.subsolvers._state import random_points, window

# Shares of each range. A model that needs all of many variables to be positive, or small, fails at nearly every
# random point, but not all along the box's diagonal.
_DIAGONAL = (0.75, 0.25, 0.55, 0.45, 0.95, 0.05)
_RANDOM_BATCH = 10
_NEARBY = 1e-3  # step scales: far enough to change even a rounded value
START_TRIES = 2 + len(_DIAGONAL) + 2 * _RANDOM_BATCH


@dataclass(frozen=True)
class Begin(OneOff):
    """Evaluates the start point, and others while nothing finite has been seen."""

    known: bool  # whether the start point has been evaluated already

    def start(self, gate: Any, rng: np.random.Generator) -> float | None:
        """Returns the value by which the model marks a failure, if it fails all round the start point."""

        def searching() -> bool:
            return bool(gate.open and gate.leader()[1] == np.inf)

        outputs, marker = gate.outputs if self.known else gate.measure(gate.x)[0], None
        constraints_vary = False
        if markers.looks_chosen(outputs) and gate.open:
            step = np.maximum(_NEARBY * gate.scale * rng.uniform(0.1, 1, gate.x.size), gate.grain)
            [other] = gate.measure(gate.x + inward(gate, gate.x, step))
            constraints_vary = bool((other != outputs)[1:].any())
            if markers.size_of(other) == markers.size_of(outputs):
                gate.mark(marker := markers.size_of(outputs))
        lower, upper = window(gate)
        for share in _DIAGONAL:
            if searching():
                # Off the diagonal itself, where models of distances or differences are singular.
                shares = share + 0.04 * rng.uniform(-1, 1, gate.x.size)
                gate.evaluate(lower + shares * (upper - lower))
        while searching():
            gate.evaluate(random_points(gate, rng, min(gate.left, _RANDOM_BATCH)))
        if marker and constraints_vary and gate.leader()[1] == np.inf:  # a search for any feasible point
            gate.unmark(outputs)
            return None
        return marker


@dataclass(frozen=True, eq=False)
class Visit(OneOff):
    """Evaluates one given point."""

    part: Array

    def start(self, gate: Any, rng: np.random.Generator) -> None:
        gate.evaluate(self.part)

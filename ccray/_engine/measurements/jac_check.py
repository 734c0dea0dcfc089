"""Checks the model's own derivatives against differences, along one line. A wrong `jac` is common, and silent."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ccray._engine.measurements.base import Measurement
from ccray._engine.record import Phase
from ccray._evaluation.job import Gate, OneOff
from ccray._model.accuracy import ROUNDING
from ccray._model.gradients import scaled
from ccray._model.state import versioned
from ccray._numerics.types import Array

if TYPE_CHECKING:
    from ccray._engine.rounds.run import Round, Run


_ASIDE = 1e-3  # step scales from the start, which is often a special point: a kink, or one where every slope is 0
_WIDTHS = (1e-7, 1e-5, 1e-3)  # in step scales: an inexact model shows its slope only at the wider
_AGREEMENT = 1e-3  # of the typical slope along such a line
_CLEAR = 10  # a slope is wrong if it is this many times as far from the differences as they are from one another
MOST_EVALS = 4 + 3 * len(_WIDTHS)


@versioned("jac-check", 1)
@dataclass
class JacCheck:
    """If `output` is not None, that output's slope was wrong, and no `jac` is used."""

    output: int | None = None
    claimed: float = 0.0
    measured: float = 0.0


@dataclass(frozen=True)
class CheckJac(OneOff):
    def start(self, gate: Gate, rng: np.random.Generator) -> JacCheck:
        inward = np.where(gate.upper - gate.x >= gate.x - gate.lower, 1, -1) * gate.scale
        x = gate.x + _ASIDE * inward * rng.uniform(0.5, 1, inward.size)
        direction = inward * rng.uniform(0.3, 1, x.size) * rng.choice([-0.1, 0.1], x.size)
        outputs = None if gate.gradient_comes_with_value else gate.measure(x)[0]
        if outputs is not None and not np.isfinite(outputs).all():
            return JacCheck()
        matrix, along = gate.derivatives(x)
        if matrix is None:
            return JacCheck()
        outputs = np.asarray(along if outputs is None else outputs)[gate.given]
        claimed, typical = matrix @ direction, np.sqrt((scaled(matrix, direction) ** 2).sum(axis=1))

        def slopes(width: float) -> Array:
            return (gate.measure(x + width * direction)[0, gate.given] - outputs) / width

        doubtful, verdict = np.ones(claimed.size, bool), JacCheck()
        for width in _WIDTHS:
            with np.errstate(invalid="ignore"):
                forward = slopes(width)
                doubtful &= ~(abs(forward - claimed) <= _AGREEMENT * typical)
                if not doubtful.any():
                    return JacCheck()
                backward, further = slopes(-width), slopes(2 * width)
                measured = (forward + backward) / 2
                spread = abs(forward - backward) + abs(further - forward) + ROUNDING * abs(outputs) / width
                doubtful &= ~(abs(measured - claimed) <= _AGREEMENT * typical)
                wrong = (
                    doubtful & (abs(measured - claimed) > _CLEAR * spread) & ((measured != 0) | (width == _WIDTHS[-1]))
                )
            if wrong.any():
                k = int(wrong.argmax())
                verdict = JacCheck(int(np.flatnonzero(gate.given)[k]), float(claimed[k]), float(measured[k]))
        still = verdict.output is not None and doubtful[np.count_nonzero(gate.given[: verdict.output])]
        return verdict if still else JacCheck()


class JacIsRight(Measurement):
    phase = Phase.JAC_CHECK

    def due(self, run: Run) -> bool:
        if run.state.jac_check or not (run.rows and run.reals.size and run.method.uses_jac):
            return False
        return bool(run.setup.problem.jac or run.rows.has_jac.any())

    def take(self, run: Run) -> Round[None]:
        run.state.jac_check = (yield from run.take_one(CheckJac(), MOST_EVALS, run.reals)).state

"""Fits a field to data in its smoothest modes, stage by stage."""

from dataclasses import dataclass

import numpy as np

from ccray._evaluation.derivatives import batches, finite
from ccray._evaluation.job import Capabilities, Gate, Linearisation
from ccray._numerics.types import Array
from ccray.subsolvers._protocol import Cost, Traits
from ccray.subsolvers.local.modes import (
    FIRST_MODES,
    ModesState,
    Stages,
    along,
    left_in_run,
    modes_at,
    next_count,
    sizes_of,
)

_PROBE = 3e-4  # in step scales, as a root mean square: long enough for a model that prints few digits
_WIDENINGS = 2  # tenfold, of the probes, when a stage has gained nothing
_DAMPINGS = (1.0, 0.3, 0.01)  # times the sum of squares: at first, in later stages, and at least
_STEPS = (6, 16)  # of a stage: at least, and at most
_FIT_ADVANTAGE = 2  # over the share of the gain that as many arbitrary directions would give


@dataclass(frozen=True)
class ModalFit(Stages):
    """Levenberg-Marquardt, whose damping keeps each mode near its own amplitude. Broyden updates make a further step
    cost one evaluation."""

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(integers=False, rescales=True, needs_finite_start=True)

    def cost(self, dim: int, traits: Traits) -> Cost:
        return Cost(2 * (FIRST_MODES + _STEPS[0]))

    def turn_evals(self, dim: int, wanted: int, state: ModesState | None) -> int:
        return next_count(state) + _STEPS[1]

    def _stage(self, state: ModesState, gate: Gate) -> None:
        count, left, dim = next_count(state), left_in_run(gate), gate.x.size
        if left < 2 * count + 2 * _STEPS[1]:  # no later stage could have as many modes
            count = max(gate.left - _STEPS[1], gate.left // 2, 1)
        modes, factors = modes_at(gate, gate.x, min(count, dim))
        widths = _PROBE * 10**state.widenings / sizes_of(gate, modes)
        slopes = np.zeros((len(modes), gate.outputs.size - 1))
        for chosen in batches(gate, np.arange(len(modes))):
            points = along(gate, gate.x, widths[chosen, None] * modes[chosen])
            slopes[chosen] = finite(gate.measure(points)[:, 1:] - gate.outputs[1:]) / widths[chosen, None]
        if gate.left:
            per_unit = slopes.T / np.where(factors > 0, factors, 1.0)
            state.probed = Linearisation(np.array(gate.indices), gate.x, gate.outputs, [per_unit], in_modes=True)
        value = _fit(gate, modes, slopes, _DAMPINGS[len(modes) > FIRST_MODES])
        fall = np.log(max(gate.value, 1e-300) / max(value, 1e-300))
        if not fall and state.widenings < _WIDENINGS and len(modes) == FIRST_MODES:
            state.widenings += 1
            return
        # Where no full Jacobian can be paid for, modes that have paid once are as good as any other directions.
        enough = _FIT_ADVANTAGE * len(modes) / dim * (state.count < 2 * FIRST_MODES or left > 2 * dim)
        state.count, state.pays = len(modes), bool(fall > enough and (4 * len(modes) <= dim or left < 2 * dim))


def _fit(gate: Gate, modes: Array, slopes: Array, damping: float) -> float:
    """Returns the sum of squares that it has reached."""
    x, outputs, gram = gate.x, gate.outputs, slopes @ slopes.T
    for _ in range(min(int(np.clip(len(modes) // 2, *_STEPS)), gate.left)):
        value, residuals = outputs[0], outputs[1:]
        step = np.linalg.lstsq(gram + damping * value * np.eye(len(modes)), -slopes @ residuals)[0]
        if not -(step @ slopes) @ residuals > gate.error.at(value):
            break
        trial = along(gate, x, step @ modes)
        [reached] = gate.measure(trial)
        if reached[0] < 100 * value:
            missed, direction = reached[1:] - residuals - step @ slopes, step / (step @ step)
            cross = np.outer(direction, slopes @ missed)
            gram += cross + cross.T + (missed @ missed) * np.outer(direction, direction)
            slopes += np.outer(direction, missed)
        if reached[0] < value:
            x, outputs, damping = trial, reached, max(damping / 2, _DAMPINGS[2])
        else:
            damping *= 3
    return float(outputs[0])

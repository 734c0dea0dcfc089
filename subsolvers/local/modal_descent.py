"""Runs a descent on the coefficients of the smoothest modes of a field or a schedule, stage by stage."""

from dataclasses import dataclass, replace

import numpy as np

from ccray._evaluation.derivatives import batches, finite
from ccray._evaluation.job import Capabilities, Gate
from ccray._evaluation.turn import Context, StepScale, Turn
from ccray._numerics.stream import new_stream
from ccray._numerics.types import Array
from ccray.subsolvers._inner import inner_gate, take_inner
from ccray.subsolvers._protocol import Cost, Subsolver, Traits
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

_ITERATIONS = 4  # of a descent, in each stage
_SPARE = 40  # evaluations, for its line searches and for a feasible last point
_RESERVE = 3 * _SPARE  # beside a full Jacobian: for this stage's overrun, the next measurements, and that step's trials
_CURVATURE_PROBE = 0.01  # in step scales
_RANDOM_PROBES = 6
_ADVANTAGE = (4, 2)  # of the new modes' mean square slope over that of random directions: at first, and later
_LEAST_SCALE = 0.02  # of a mode, beside the one with the least curvature


@dataclass(frozen=True)
class InModes(Stages):
    """Any descent, on the modes' coefficients. Each is scaled by its curvature, since cosines nearly diagonalise
    a model that is alike from one place or time to the next."""

    descent: Subsolver

    @property
    def capabilities(self) -> Capabilities:
        return replace(self.descent.capabilities, uses_jac=False, needs_finite_start=True, needs_repeats=True)

    def cost(self, dim: int, traits: Traits) -> Cost:
        return Cost(2 * self.turn_evals(dim, 0, None))

    def turn_evals(self, dim: int, wanted: int, state: ModesState | None) -> int:
        return (_ITERATIONS + 1) * next_count(state) + _SPARE

    def _stage(self, state: ModesState, gate: Gate) -> None:
        x, outputs = (gate.best.part[gate.indices], gate.best.outputs) if gate.best else (gate.x, gate.outputs)
        left, dim = left_in_run(gate), x.size
        # Under constraints one full step is nearly a linear programme's, and so worth keeping the budget for.
        left -= (dim + _RESERVE) * (gate.rows.constrained and left > dim)
        modes = modes_at(gate, x, max(min(next_count(state), left // (_ITERATIONS + 1)), 1))[0]
        modes /= sizes_of(gate, modes)[:, None]
        before = gate.best_key(outputs)
        state.pays = _new_modes_pay(state, gate, x, outputs, modes)
        if state.pays and gate.left:
            reached = self._descend(state, gate, x, outputs, modes)
            room = left - gate.spent > _SPARE + 2 * FIRST_MODES and 4 * len(modes) <= dim
            state.pays = room and reached < before
        state.count = len(modes)

    def _descend(self, state: ModesState, gate: Gate, x: Array, outputs: Array, modes: Array) -> tuple[float, float]:
        """Returns the key of its best point."""
        assert state.curvatures is not None
        count, kept = len(modes), np.append(True, np.arange(gate.rows.count) >= gate.rows.parts)
        curvatures = np.maximum(abs(state.curvatures[:count]), 1e-300)
        scale, origin = np.maximum(np.sqrt(curvatures.min() / curvatures), _LEAST_SCALE), np.zeros(count)

        def outputs_of(points: Array) -> Array:
            return np.vstack(
                [
                    gate.measure(along(gate, x, points[rows] @ modes))[:, kept]
                    for rows in batches(gate, np.arange(len(points)))
                ]
            )

        inner = inner_gate(origin - 1, origin + 1, outputs_of, gate.rows.constraints_only())
        accuracy = gate.accuracy.of_outputs(kept)
        accuracy = accuracy._replace(grid=None) if accuracy.grid else accuracy
        context = Context(origin, outputs[kept], inner.rows.sizes, budget=gate.left, accuracy=accuracy)
        descent = self.descent.suited_to(accuracy, Traits(gate.rows.constrained, wide=gate.width > 1))
        turn = Turn(
            descent,
            None,
            np.arange(count),
            min(_ITERATIONS * (count + 1), max(gate.left - count - _SPARE // 2, 1)),
            gate.left,
            width=gate.width,
        )
        return take_inner(inner, turn, context._replace(step_scale=StepScale(scale, origin))).best.key


def _new_modes_pay(state: ModesState, gate: Gate, x: Array, outputs: Array, modes: Array) -> bool:
    """Probes the modes that the last stage lacked, both ways, beside some random directions."""
    known = state.curvatures if state.pays and state.curvatures is not None else np.zeros(0)
    if known.size >= len(modes):
        return True
    rng = np.random.default_rng(state.stream)
    state.stream, new = new_stream(rng), modes[known.size :]
    directions = np.vstack([new, gate.scale * rng.choice([-1.0, 1.0], (_RANDOM_PROBES, x.size))])
    ahead, behind = (
        np.concatenate(
            [
                gate.measure(along(gate, x, width * directions[rows]))[:, 0]
                for rows in batches(gate, np.arange(len(directions)))
            ]
        )
        for width in (_CURVATURE_PROBE, -_CURVATURE_PROBE)
    )
    lengths = np.square(directions / gate.scale).sum(axis=1)
    with np.errstate(all="ignore"):
        squares = finite((ahead - behind) ** 2 / lengths)
        state.curvatures = np.append(known, finite(ahead + behind - 2 * outputs[0])[: len(new)])
    return bool(squares[: len(new)].mean() > _ADVANTAGE[known.size > 0] * squares[len(new) :].mean())

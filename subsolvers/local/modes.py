"""Searches of fields and schedules in their smoothest modes, from coarse to fine.

A turn is one *stage*: it descends in the first so many modes. The next has twice as many. A stage's cost
follows its modes, whatever the number of variables. Stages go on while modes do clearly better than as many arbitrary
directions would, and a full Jacobian is still much dearer.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from ccray._evaluation.derivatives import batches, finite, snapped
from ccray._evaluation.job import Capabilities, Forecast, Gate, Linearisation, Report
from ccray._evaluation.turn import Context, StepScale, Turn
from ccray._model.fields import first_modes
from ccray._model.state import versioned
from ccray._numerics.stream import new_stream
from ccray._numerics.types import Array
from ccray.subsolvers._inner import inner_gate, take_inner
from ccray.subsolvers._protocol import Cost, Subsolver, Traits

_FIRST_MODES = 8
_UNIT = 0.1  # in step scales: the size of the first mode of a field that has no prior
_MOST_NUMBERS = 60_000_000  # in the modes, or in their slopes: 480 MB
_RETRY = 10  # times the evaluations at which they stopped paying, after which modes are tried again
# Of a fit.
_PROBE = 3e-4  # in step scales, as a root mean square: long enough for a model that prints few digits
_WIDENINGS = 2  # tenfold, of the probes, when a stage has gained nothing
_DAMPINGS = (1.0, 0.3, 0.01)  # times the sum of squares: at first, in later stages, and at least
_STEPS = (6, 16)  # of a stage: at least, and at most
_FIT_ADVANTAGE = 2  # over the share of the gain that as many arbitrary directions would give
# Of any other model.
_ITERATIONS = 4  # of a descent, in each stage
_SPARE = 40  # evaluations, for its line searches and for a feasible last point
_RESERVE = 3 * _SPARE  # beside a full Jacobian: for this stage's overrun, the next measurements, and that step's trials
_CURVATURE_PROBE = 0.01  # in step scales
_RANDOM_PROBES = 6
_ADVANTAGE = (4, 2)  # of the new modes' mean square slope over that of random directions: at first, and later
_LEAST_SCALE = 0.02  # of a mode, beside the one with the least curvature


@versioned("modes", 1)
@dataclass
class ModesState:
    stream: Array
    count: int = 0  # of the modes in the last stage
    pays: bool = True
    ended_at: float = 0.0  # the run's progress when they last stopped paying
    widenings: int = 0
    curvatures: Array | None = None  # along each mode so far
    probed: Linearisation | None = None


@dataclass(frozen=True)
class _Stages(Subsolver):
    def start(self, gate: Gate, rng: np.random.Generator) -> ModesState:
        return ModesState(new_stream(rng))

    @abstractmethod
    def _stage(self, state: ModesState, gate: Gate) -> None: ...

    def evolve(self, state: ModesState, gate: Gate) -> None:
        if state.pays or gate.progress > _RETRY * state.ended_at:
            self._stage(state, gate)
            state.ended_at = gate.progress + gate.spent / gate.budget
        if not gate.spent:  # a turn must show that it has looked
            gate.measure(gate.x)

    def turn_report(self, state: ModesState, gate: Gate) -> Report:
        return Report(not state.pays, Forecast(in_step=state.pays), linearisation=state.probed)


def _next_count(state: ModesState | None) -> int:
    return max(2 * state.count, _FIRST_MODES) if state and state.pays else _FIRST_MODES


def _left_in_run(gate: Gate) -> int:
    return round(gate.budget * (1 - gate.progress))


def _modes(gate: Gate, x: Array, count: int) -> tuple[Array, Array]:
    """As moves of the search's variables; and for each, by how much the unit of a field with no prior has scaled it."""
    units, stretch = np.zeros(gate.dim), gate.stretch(x)
    units[gate.indices] = _UNIT * gate.scale * stretch
    count = max(min(count, _MOST_NUMBERS // max(gate.dim, gate.outputs.size)), 1)
    modes = first_modes(gate.fields, count, units)[:, gate.indices]
    largest = abs(first_modes(gate.fields, count, np.ones(gate.dim))[:, gate.indices]).max(axis=1)
    return modes / stretch, abs(modes).max(axis=1) / np.maximum(largest, 1e-300)


def _sizes(gate: Gate, modes: Array) -> Array:
    """Of each mode in step scales: the root mean square over the variables that it moves."""
    squares = np.square(modes / gate.scale)
    return np.asarray(np.sqrt(np.maximum(squares.sum(axis=1), 1e-300) / np.maximum((squares > 0).sum(axis=1), 1)))


def _along(gate: Gate, x: Array, moves: Array) -> Array:
    return snapped(gate, np.clip(x + moves, gate.lower, gate.upper))


@dataclass(frozen=True)
class ModalFit(_Stages):
    """Levenberg-Marquardt, whose damping keeps each mode near its own amplitude. Broyden updates make a further step
    cost one evaluation."""

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(integers=False, rescales=True, needs_finite_start=True)

    def cost(self, dim: int, traits: Traits) -> Cost:
        return Cost(2 * (_FIRST_MODES + _STEPS[0]))

    def turn_evals(self, dim: int, wanted: int, state: ModesState | None) -> int:
        return _next_count(state) + _STEPS[1]

    def _stage(self, state: ModesState, gate: Gate) -> None:
        count, left, dim = _next_count(state), _left_in_run(gate), gate.x.size
        if left < 2 * count + 2 * _STEPS[1]:  # no later stage could have as many modes
            count = max(gate.left - _STEPS[1], gate.left // 2, 1)
        modes, factors = _modes(gate, gate.x, min(count, dim))
        widths = _PROBE * 10**state.widenings / _sizes(gate, modes)
        slopes = np.zeros((len(modes), gate.outputs.size - 1))
        for chosen in batches(gate, np.arange(len(modes))):
            points = _along(gate, gate.x, widths[chosen, None] * modes[chosen])
            slopes[chosen] = finite(gate.measure(points)[:, 1:] - gate.outputs[1:]) / widths[chosen, None]
        if gate.left:
            per_unit = slopes.T / np.where(factors > 0, factors, 1.0)
            state.probed = Linearisation(np.array(gate.indices), gate.x, gate.outputs, [per_unit], in_modes=True)
        value = _fit(gate, modes, slopes, _DAMPINGS[len(modes) > _FIRST_MODES])
        fall = np.log(max(gate.value, 1e-300) / max(value, 1e-300))
        if not fall and state.widenings < _WIDENINGS and len(modes) == _FIRST_MODES:
            state.widenings += 1
            return
        # Where no full Jacobian can be paid for, modes that have paid once are as good as any other directions.
        enough = _FIT_ADVANTAGE * len(modes) / dim * (state.count < 2 * _FIRST_MODES or left > 2 * dim)
        state.count, state.pays = len(modes), bool(fall > enough and (4 * len(modes) <= dim or left < 2 * dim))


def _fit(gate: Gate, modes: Array, slopes: Array, damping: float) -> float:
    """Returns the sum of squares that it has reached."""
    x, outputs, gram = gate.x, gate.outputs, slopes @ slopes.T
    for _ in range(min(int(np.clip(len(modes) // 2, *_STEPS)), gate.left)):
        value, residuals = outputs[0], outputs[1:]
        step = np.linalg.lstsq(gram + damping * value * np.eye(len(modes)), -slopes @ residuals)[0]
        if not -(step @ slopes) @ residuals > gate.error.at(value):
            break
        trial = _along(gate, x, step @ modes)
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


@dataclass(frozen=True)
class InModes(_Stages):
    """Any descent, on the modes' coefficients. Each is scaled by its curvature, since cosines nearly diagonalise
    a model that is alike from one place or time to the next."""

    descent: Subsolver

    @property
    def capabilities(self) -> Capabilities:
        return replace(self.descent.capabilities, uses_jac=False, needs_finite_start=True, needs_repeats=True)

    def cost(self, dim: int, traits: Traits) -> Cost:
        return Cost(2 * self.turn_evals(dim, 0, None))

    def turn_evals(self, dim: int, wanted: int, state: ModesState | None) -> int:
        return (_ITERATIONS + 1) * _next_count(state) + _SPARE

    def _stage(self, state: ModesState, gate: Gate) -> None:
        x, outputs = (gate.best.part[gate.indices], gate.best.outputs) if gate.best else (gate.x, gate.outputs)
        left, dim = _left_in_run(gate), x.size
        # Under constraints one full step is nearly a linear programme's, and so worth keeping the budget for.
        left -= (dim + _RESERVE) * (gate.rows.constrained and left > dim)
        modes = _modes(gate, x, max(min(_next_count(state), left // (_ITERATIONS + 1)), 1))[0]
        modes /= _sizes(gate, modes)[:, None]
        before = gate.best_key(outputs)
        state.pays = _new_modes_pay(state, gate, x, outputs, modes)
        if state.pays and gate.left:
            reached = self._descend(state, gate, x, outputs, modes)
            room = left - gate.spent > _SPARE + 2 * _FIRST_MODES and 4 * len(modes) <= dim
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
                    gate.measure(_along(gate, x, points[rows] @ modes))[:, kept]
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
                gate.measure(_along(gate, x, width * directions[rows]))[:, 0]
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

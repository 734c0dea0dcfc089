"""What the searches of fields and schedules share: they work in the smoothest modes, from coarse to fine.

A turn is one *stage*: it descends in the first so many modes. The next has twice as many. A stage's cost
follows its modes, whatever the number of variables. Stages go on while modes do clearly better than as many arbitrary
directions would, and a full Jacobian is still much dearer.
"""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from ccray._evaluation.derivatives import snapped
from ccray._evaluation.job import Forecast, Gate, Linearisation, Report
from ccray._model.fields import first_modes
from ccray._model.state import versioned
from ccray._numerics.stream import new_stream
from ccray._numerics.types import Array
from ccray.subsolvers._protocol import Subsolver

FIRST_MODES = 8
_UNIT = 0.1  # in step scales: the size of the first mode of a field that has no prior
_MOST_NUMBERS = 60_000_000  # in the modes, or in their slopes: 480 MB
_RETRY = 10  # times the evaluations at which they stopped paying, after which modes are tried again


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
class Stages(Subsolver):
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


def next_count(state: ModesState | None) -> int:
    return max(2 * state.count, FIRST_MODES) if state and state.pays else FIRST_MODES


def left_in_run(gate: Gate) -> int:
    return round(gate.budget * (1 - gate.progress))


def modes_at(gate: Gate, x: Array, count: int) -> tuple[Array, Array]:
    """As moves of the search's variables; and for each, by how much the unit of a field with no prior has scaled it."""
    units, stretch = np.zeros(gate.dim), gate.stretch(x)
    units[gate.indices] = _UNIT * gate.scale * stretch
    count = max(min(count, _MOST_NUMBERS // max(gate.dim, gate.outputs.size)), 1)
    modes = first_modes(gate.fields, count, units)[:, gate.indices]
    largest = abs(first_modes(gate.fields, count, np.ones(gate.dim))[:, gate.indices]).max(axis=1)
    return modes / stretch, abs(modes).max(axis=1) / np.maximum(largest, 1e-300)


def sizes_of(gate: Gate, modes: Array) -> Array:
    """Of each mode in step scales: the root mean square over the variables that it moves."""
    squares = np.square(modes / gate.scale)
    return np.asarray(np.sqrt(np.maximum(squares.sum(axis=1), 1e-300) / np.maximum((squares > 0).sum(axis=1), 1)))


def along(gate: Gate, x: Array, moves: Array) -> Array:
    return snapped(gate, np.clip(x + moves, gate.lower, gate.upper))

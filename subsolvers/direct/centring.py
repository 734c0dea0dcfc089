"""For plateaus, as in a maximum of many terms, where moving one variable changes nothing until it has gone far.

Each variable is moved to the middle of the interval in which the merit stays level. No such move gains anything, but
all together may. The interval's ends are found by bisection, for all variables at once.
"""

from dataclasses import dataclass

import numpy as np

from ccray._evaluation.derivatives import inward
from ccray._evaluation.job import Capabilities, Forecast, Gate, Report
from ccray._model.state import versioned
from ccray._numerics.stream import new_stream
from ccray._numerics.types import Array
from ccray.subsolvers._protocol import Cost, Subsolver, Traits

_CAPABILITIES = Capabilities(integers=False, needs_repeats=True, needs_finite_start=True)
_SAMPLE = 8  # variables that are tested for a plateau, before all are
_FLAT = 1e-2  # of the reach: so long a move must leave the merit as it is
_RETESTS = 3  # of a plateau that was seen before, each nearer in: so small a sample may miss it by chance
_ENDLESS = 1.9  # reaches: in so wide an interval neither end has been found
_BISECTIONS = 6
_LEAST_MOVES = 4  # to the middles, for which the budget must have room
_SHARES = np.array([1.0, 0.5, 0.25])  # of the move to the middles


@versioned("centring", 1)
@dataclass
class CentringState:
    stream: Array
    reach: float = 1.0  # in step scales: how far off the ends are looked for
    level: bool = False  # the last sample lay on a plateau, so the next turn is a long one


@dataclass(frozen=True)
class Centring(Subsolver):
    @property
    def capabilities(self) -> Capabilities:
        return _CAPABILITIES

    def cost(self, dim: int, traits: Traits) -> Cost:
        return Cost(_LEAST_MOVES * 2 * _BISECTIONS * dim)

    def turn_evals(self, dim: int, wanted: int, state: CentringState | None) -> int:
        return _SAMPLE + (2 * _BISECTIONS * dim + _SHARES.size if state and state.level else 0)

    def turn_report(self, state: CentringState, gate: Gate) -> Report:
        return Report(converged=not state.level, forecast=Forecast(in_step=state.level and gate.spent <= _SAMPLE))

    def start(self, gate: Gate, rng: np.random.Generator) -> CentringState:
        return CentringState(new_stream(rng))

    def evolve(self, state: CentringState, gate: Gate) -> None:
        rng = np.random.default_rng(state.stream)
        was_level, state.stream = state.level, new_stream(rng)
        for _ in range(_RETESTS if was_level else 1):
            state.level = _is_level(gate, rng, state.reach)
            if state.level:
                break
            state.reach = max(state.reach / 10, 1e-12) if was_level else 10 ** rng.uniform(-6, 0)
        if state.level and was_level:
            low, high = _ends(gate, state.reach)
            move = np.where(high - low < _ENDLESS * state.reach * gate.scale, (low + high) / 2, 0.0)
            state.level = bool(gate.evaluate(gate.x + np.outer(_SHARES, move)).min() < gate.value)
            width = float(np.median((high - low) / gate.scale))
            too_short = not state.level or width >= _ENDLESS * state.reach
            state.reach = min(30 * state.reach, 1.0) if too_short else width / 4


def _is_level(gate: Gate, rng: np.random.Generator, reach: float) -> bool:
    sample = rng.integers(gate.x.size, size=_SAMPLE)
    positions = (gate.x + inward(gate, gate.x, _FLAT * reach * gate.scale))[sample]
    return bool((gate.evaluate_probes(gate.x, sample, positions) == gate.value).mean() >= 0.5)


def _ends(gate: Gate, reach: float) -> tuple[Array, Array]:
    """As offsets from the context."""
    variables = np.tile(np.arange(gate.x.size), 2)
    x, level = gate.x[variables], gate.value + gate.error.at(gate.value)
    inside = np.zeros(x.size)
    outside = np.clip(gate.x + np.outer([-reach, reach], gate.scale), gate.lower, gate.upper).ravel() - x
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        flat = gate.evaluate_probes(gate.x, variables, x + middle) <= level
        inside, outside = np.where(flat, middle, inside), np.where(flat, outside, middle)
    low, high = ((inside + outside) / 2).reshape(2, -1)
    return low, high

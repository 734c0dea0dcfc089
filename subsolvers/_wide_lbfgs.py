"""L-BFGS for many workers, after Byrd, Schnabel and Shultz, "Parallel quasi-Newton methods for unconstrained
optimization".

A line search is one batch: a ladder of lengths along the directions of a long and a short memory. Where there is room,
that batch also holds the gradients at the likeliest of its points. If one of those is nearly the best, the iteration
has taken a single batch.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ccray._evaluation.derivatives import finite, inward
from ccray._evaluation.job import Capabilities
from ccray._model.accuracy import ROUNDING
from ccray._model.state import versioned
from ccray._numerics.types import Array
from ccray.subsolvers._descent import Descent, Iterate
from ccray.subsolvers._quasi_newton import SHORT_MARGIN, SHORT_MEMORY, held, ladder, memory_for, two_loop

_CAPABILITIES = Capabilities(integers=False, rescales=True)
_GUESSES = ((0, 1.0), (0, 2.5))  # direction and length. More than two save next to no batches
_FAR_LADDER = 2.0 ** np.array([*range(-40, -6, 2), *range(-6, 4)])  # where the direction's length means little
_MOST_GUESSED = 1000  # variables
_NEARLY = 0.6  # of the best gain on the ladder
_FIRST_STEP = 0.1  # in step scales
_CENTRAL_SPELL = 30  # iterations on central differences after forward ones have failed


@versioned("wide-l-bfgs", 1)
@dataclass
class WideState(Iterate):
    steps: list[Array] = field(default_factory=list)
    changes: list[Array] = field(default_factory=list)
    slopes: Array | None = None  # at x
    last: list[Array] = field(default_factory=list)  # the point and slopes before, until x has its own
    central: int = 0
    stretch: float = 1.0  # the length that has lately been best


@dataclass(frozen=True)
class WideLBFGS(Descent):
    memory: int

    @property
    def capabilities(self) -> Capabilities:
        return _CAPABILITIES

    def turn_evals(self, dim: int, wanted: int, state: WideState | None) -> int:
        return max(wanted, 2 * dim + 60)

    def begin(self, gate: Any, x: Array, outputs: Array, previous: WideState | None) -> WideState:
        if previous and not previous.ended:
            return WideState(
                x, outputs, previous.scale, False, previous.steps, previous.changes, central=previous.central
            )
        return WideState(x, outputs, gate.scale.copy(), False)

    def should_follow(self, state: WideState, gate: Any) -> bool:
        return gate.moved or super().should_follow(state, gate)

    def step(self, state: WideState, gate: Any) -> None:
        merit, dim = self.merit(gate, state.outputs), state.x.size
        if state.slopes is None:
            offsets = _offsets(state, gate, state.x, merit)
            merits = gate.evaluate_probes(state.x, np.tile(np.arange(dim), len(offsets)), (state.x + offsets).ravel())
            if not gate.left:
                return
            state.slopes = _slopes(state, merit, offsets, merits)
            if state.last:
                self._remember(state, gate, state.last[0], state.last[1], state.x, state.slopes)
        directions = [_direction(state, gate, depth) for depth in (len(state.steps), SHORT_MEMORY)]
        directions = directions[: 1 + (len(state.steps) > SHORT_MEMORY)]
        room = (
            round(1.5 * gate.width / (dim * (2 if state.central else 1))) if state.steps and dim <= _MOST_GUESSED else 0
        )
        guesses = [guess for guess in _GUESSES if guess[0] < len(directions)][: min(room, gate.left // (4 * dim))]
        lengths = ladder(gate.width) if state.steps and not state.central else _FAR_LADDER
        tried = [*guesses, *((k, length) for k in range(len(directions)) for length in lengths)]
        moves = np.array([state.stretch ** (1 - k) * length * directions[k] for k, length in tried])
        points = np.clip(state.x + moves * state.scale, gate.lower, gate.upper)
        probes = [_offsets(state, gate, x, merit) for x in points[: len(guesses)]]
        around = [x + np.diag(side) for x, offsets in zip(points, probes, strict=False) for side in offsets]
        outputs = gate.measure(np.vstack([points, *around]))
        merits = outputs[:, 0] if outputs.shape[1] == 1 else np.array([self.merit(gate, row) for row in outputs])
        gains = np.nan_to_num(merit - merits[: len(tried)], nan=-np.inf) / [SHORT_MARGIN**k for k, _ in tried]
        if not gains.max() > 0:
            _recover(state, gate)
            return
        best, slopes = int(gains.argmax()), None
        if tried[best][0] == 0 and state.steps:
            state.stretch = float(np.clip(state.stretch * tried[best][1] ** 0.3, 0.3, 3))
        if guesses and gate.left and gains[: len(guesses)].max() >= _NEARLY * gains[best]:
            best = int(gains[: len(guesses)].argmax())
            slopes = _slopes(state, merits[best], probes[best], merits[len(tried) :].reshape(len(guesses), -1)[best])
            self._remember(state, gate, state.x, state.slopes, points[best], slopes)
        state.central = _CENTRAL_SPELL if tried[best][1] < 0.02 and state.steps else max(state.central - 1, 0)
        state.last = [state.x, state.slopes] if slopes is None else []
        state.x, state.outputs, state.slopes = points[best], outputs[best], slopes

    def _remember(self, state: WideState, gate: Any, old_x: Array, old: Array, x: Array, slopes: Array) -> None:
        step = (x - old_x) / state.scale
        change = np.where(held(x, slopes, gate.lower, gate.upper) & (step == 0), 0.0, slopes - old)
        if step @ change > max(1e-10 * np.linalg.norm(step) * np.linalg.norm(change), 1e-300):
            kept = memory_for(self.memory, step.size)
            state.steps, state.changes = [*state.steps, step][-kept:], [*state.changes, change][-kept:]


def _recover(state: WideState, gate: Any) -> None:
    """First doubts the gradient, and then the memory."""
    if not gate.left:
        return
    state.last, state.stretch = [], 1.0
    if not state.central:
        state.central, state.slopes = _CENTRAL_SPELL, None
    elif len(state.steps) > 1:
        state.steps, state.changes = state.steps[-1:], state.changes[-1:]
    else:
        state.ended = True


def _offsets(state: WideState, gate: Any, x: Array, merit: float) -> Array:
    """Of the probes: a row, or two for central differences. They balance the error against the curvature."""
    width = max(1e-8, gate.error.relative)
    if state.steps:
        width = 2 * np.sqrt(
            gate.error.at(merit) * (state.steps[-1] @ state.changes[-1]) / (state.changes[-1] @ state.changes[-1])
        )
    widths = np.maximum(np.clip(width * (30 if state.central else 1), 1e-19, 1e-3) * state.scale, 4 * ROUNDING * abs(x))
    first = inward(gate, x, widths)
    return np.clip(x + np.array([first, -first] if state.central else [first]), gate.lower, gate.upper) - x


def _slopes(state: WideState, merit: float, offsets: Array, merits: Array) -> Array:
    changes = merits.reshape(offsets.shape) - merit
    known = np.isfinite(changes)
    signs = np.sign(offsets) * known
    return finite((signs * finite(changes)).sum(axis=0) / (signs * offsets).sum(axis=0)) * state.scale


def _direction(state: WideState, gate: Any, depth: int) -> Array:
    assert state.slopes is not None
    fixed = held(state.x, state.slopes, gate.lower, gate.upper)
    slopes = np.where(fixed, 0.0, state.slopes)
    first = 1.0 if state.steps else _FIRST_STEP / max(abs(slopes).max(), 1e-300)
    direction = two_loop(slopes, state.steps[-depth:], state.changes[-depth:], np.full(slopes.size, first))
    direction[fixed | held(state.x, -direction, gate.lower, gate.upper)] = 0.0
    return finite(direction)

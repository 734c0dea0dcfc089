"""A coordinate search that works in batches, for variables that interact little or not at all.

A block of variables is probed from one base point: a step to each side, the vertex of the parabola through
those, and some random hops that can cross to another valley. The best move of each variable is then
combined with the others, best first, and the best of the nested combinations is kept.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ccray._evaluation.calls import Box, error_at, evaluate, is_open, probe
from ccray._evaluation.derivatives import Probes
from ccray._evaluation.job import Capabilities, Forecast, Gate, Report
from ccray._model.accuracy import ROUNDING, Error
from ccray._model.state import versioned
from ccray._numerics.jit import helper, inline, kernel
from ccray._numerics.stream import new_stream, shuffle_front, uniform
from ccray._numerics.types import Array
from ccray._numerics.vectors import clip, copy, lowest, rank
from ccray.subsolvers._protocol import Subsolver
from ccray.subsolvers._state import scalars

_SMALLEST_BLOCK, _LARGEST_BLOCK = 8, 128  # variables; blocks grow while all their moves can be combined
_MOST_HOPS = 12  # a variable, reached while hops gain more than steps do
_COMBINATIONS = 8  # enough halvings for the largest block
_SHORTEST_STEP, _LONGEST_STEP = 1e-30, 0.4  # in step scales: a step must be able to grow again, and stay in the box
_ADDITIVE = 0.7  # the share of their single gains that moves must keep together, for subsets not to be tried
_EXACTLY, _FIRST_SWEEPS = 1e-3, 2  # the share to which those gains add up for separable variables; and their sweeps
_SWEEP_EVALS = 3  # a variable, at least
_CAPABILITIES = Capabilities()


@versioned("coordinate", 2, restart_before=2)
class CoordinateState(NamedTuple):
    steps: Array
    order: Array
    stream: Array
    scalars: Array


@dataclass(frozen=True)
class CoordinateSearch(Subsolver):
    """`step` is the first step and `shortest_hop` the shortest random hop, as shares of each range."""

    step: float = 0.2
    shortest_hop: float = 0.003

    def __post_init__(self) -> None:
        self._real("step", "shortest_hop", high=1, above=True)

    @property
    def capabilities(self) -> Capabilities:
        return _CAPABILITIES

    def turn_evals(self, dim: int, wanted: int, state: CoordinateState | None) -> int:
        block = int(state.scalars[0].block) if state else _SMALLEST_BLOCK
        return max(wanted, _SWEEP_EVALS * min(block, dim))

    def start(self, gate: Gate, rng: np.random.Generator) -> CoordinateState:
        return self._state_for(gate.scale, rng)

    def _state_for(self, scale: Array, rng: np.random.Generator) -> CoordinateState:
        counts = dict.fromkeys(("cursor", "probed", "coupled"), 0)
        numbers = scalars(**counts, block=_SMALLEST_BLOCK, hops=1.0, value=0.0, shortest_hop=self.shortest_hop)
        return CoordinateState(self.step * scale, np.arange(scale.size), new_stream(rng), numbers)

    def turn_report(self, state: CoordinateState, gate: Gate) -> Report:
        """While the gains of its moves add up, the variables look separable, and a few sweeps may solve them."""
        s = state.scalars[0]
        affordable = gate.budget > _SWEEP_EVALS * _FIRST_SWEEPS * gate.free
        in_step = affordable and not s.coupled and s.probed < _FIRST_SWEEPS * gate.x.size
        return Report(gate.open, Forecast(in_step=bool(in_step)))

    def evolve(self, state: CoordinateState, gate: Gate) -> None:
        state.scalars[0].value = gate.value
        _evolve(gate.handle, gate.box, gate.error, gate.x.copy(), state)


@kernel
def _evolve(handle: Array, box: Box, error: Error, x: Array, a: CoordinateState) -> None:
    s, room = a.scalars[0], _LARGEST_BLOCK * (3 + _MOST_HOPS)
    p = Probes(np.empty(room, np.int64), np.empty(room), np.empty(room))
    moves, merits, order = (np.empty(_LARGEST_BLOCK), np.empty(_LARGEST_BLOCK), np.empty(_LARGEST_BLOCK, np.int64))
    combinations = np.empty((_COMBINATIONS, x.size))
    while is_open(handle):
        if s.cursor == 0 and x.size > _LARGEST_BLOCK * 2:
            shuffle_front(a.stream, a.order, x.size)
        block = a.order[s.cursor : s.cursor + s.block]
        s.cursor = (s.cursor + block.size) % x.size
        s.probed += block.size
        extra = _probe_block(handle, box, x, a, block, p)
        improving = _choose_moves(box, 4 * error_at(error, s.value), x, a, block, p, extra, moves, merits)
        if improving:
            rank(merits[: block.size], order)
            kept = _combine(handle, x, a, block, moves, merits, order[:improving], combinations, p.merits)
            s.block = min(2 * s.block, _LARGEST_BLOCK) if kept == improving else max(s.block // 2, _SMALLEST_BLOCK)


@inline
def _allowed(box: Box, j: int, position: float) -> float:
    position = clip(position, box.lower[j], box.upper[j])
    return np.floor(position + 0.5) if box.grain[j] else position


@inline
def _hop(a: CoordinateState, x: float, low: float, high: float, scale: float, grain: float) -> float:
    """Log-uniform in length, since the spacing of valleys is unknown; reflected at the bounds."""
    u = 2 * uniform(a.stream) - 1
    position = x + math.copysign(scale * max(a.scalars[0].shortest_hop, grain / scale) ** abs(u), u)
    return clip(
        2 * low - position if position < low else 2 * high - position if position > high else position, low, high
    )


@helper
def _probe_block(handle: Array, box: Box, x: Array, a: CoordinateState, block: Array, p: Probes) -> int:
    """Lays out each variable's two sides, then each one's vertex and hops. Returns the number of the latter."""
    s, first, lower, upper = a.scalars[0], 2 * block.size, box.lower, box.upper
    for i in range(block.size):
        j = block[i]
        step = max(a.steps[j], box.grain[j])
        left, right = _allowed(box, j, x[j] - step), _allowed(box, j, x[j] + step)
        p.coordinates[2 * i] = p.coordinates[2 * i + 1] = j
        p.positions[2 * i] = left if left < x[j] else _allowed(box, j, x[j] + (right - x[j]) / 2)
        p.positions[2 * i + 1] = right if right > x[j] else _allowed(box, j, x[j] - (x[j] - left) / 2)
    probe(handle, x, p.coordinates, p.positions, p.merits[:first])
    extra = 1 + int(s.hops)
    for i in range(block.size):
        j = block[i]
        for k in range(extra):
            p.coordinates[first + extra * i + k] = j
            p.positions[first + extra * i + k] = _allowed(
                box, j, _hop(a, x[j], lower[j], upper[j], box.scale[j], box.grain[j])
            )
        left, right = p.positions[2 * i] - x[j], p.positions[2 * i + 1] - x[j]
        left_slope, right_slope = (p.merits[2 * i] - s.value) / left, (p.merits[2 * i + 1] - s.value) / right
        curvature = (right_slope - left_slope) / (right - left)
        if 0 < curvature < np.inf:
            move = clip((left - left_slope / curvature) / 2, -10 * a.steps[j], 10 * a.steps[j])
        elif min(p.merits[2 * i], p.merits[2 * i + 1]) < s.value:
            move = 3 * (left if p.merits[2 * i] < p.merits[2 * i + 1] else right)
        else:
            continue
        p.positions[first + extra * i] = _allowed(box, j, x[j] + move)
    probe(handle, x, p.coordinates[first:], p.positions[first:], p.merits[first : first + extra * block.size])
    return extra


@helper
def _choose_moves(
    box: Box,
    noise: float,
    x: Array,
    a: CoordinateState,
    block: Array,
    p: Probes,
    extra: int,
    moves: Array,
    merits: Array,
) -> int:
    """Takes each variable's best probe and adapts its step. Returns how many variables can improve."""
    s, improving, by_steps, by_hops = a.scalars[0], 0, 0.0, 0.0
    for i in range(block.size):
        j, vertex = block[i], 2 * block.size + extra * i
        side = 2 * i + (p.merits[2 * i + 1] < p.merits[2 * i])
        best = vertex + lowest(p.merits[vertex : vertex + extra])
        best = side if p.merits[side] < p.merits[best] else best
        moves[i], merits[i] = p.positions[best], p.merits[best]
        gain, distance, step = s.value - merits[i], abs(moves[i] - x[j]), a.steps[j]
        improving += gain > 0
        if gain > noise and best > vertex:
            by_hops += gain
            step = distance / 10
        elif gain > noise:
            by_steps += gain
            step = clip(distance, step / 10, 4 * step)
        else:
            step *= 3.0 if max(p.merits[2 * i], p.merits[2 * i + 1]) <= s.value + noise else 0.25
        a.steps[j] = clip(
            step,
            max(2 * ROUNDING * abs(x[j]), box.grain[j] / 4, _SHORTEST_STEP * box.scale[j]),
            _LONGEST_STEP * box.scale[j],
        )
    s.hops = clip(s.hops * (1.5 if by_hops >= by_steps else 0.8), 0.7, _MOST_HOPS)
    if s.hops < 1 and uniform(a.stream) < 0.3:
        s.hops = 1.0
    return improving


@helper
def _combine(
    handle: Array,
    x: Array,
    a: CoordinateState,
    block: Array,
    moves: Array,
    merits: Array,
    order: Array,
    points: Array,
    results: Array,
) -> int:
    """Tries all the moves together, and if that falls short the best half, quarter, ... Returns how many stay."""
    s, count, expected = a.scalars[0], 0, 0.0
    for i in order:
        expected += s.value - merits[i]
    while order.size >> count > 1:
        copy(x, points[count])
        for i in order[: order.size >> count]:
            points[count, block[i]] = moves[i]
        count += 1
        if count == 1:
            evaluate(handle, points, results[:1])
            s.coupled |= not abs(s.value - results[0] - expected) < _EXACTLY * expected
            if s.value - results[0] > _ADDITIVE * expected:
                break
    if count > 1:
        evaluate(handle, points[1:], results[1:count])
    results[count] = merits[order[0]]
    best = lowest(results[: count + 1])
    kept = order.size >> best if best < count else 1
    for i in order[:kept]:
        x[block[i]] = moves[i]
    s.value = results[best]
    return kept


def specimen() -> tuple[Any, ...]:
    """The kernel, then arguments of the types that it is called with."""
    x = np.zeros(1)
    state = CoordinateSearch()._state_for(x, np.random.default_rng(0))
    return _evolve, np.zeros(1, np.int64), Box(x, x, x, x), Error(), x, state

"""The step scale of variables that have no bound, or a range far wider than their start suggests.

Steps that are shares of such a range would never look near the start. So these variables begin on the scale of x0,
which grows as they move, and whenever the search has stalled.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ccray._engine.measurements.base import Measurement
from ccray._engine.record import Phase
from ccray._engine.tuning import TUNING
from ccray._evaluation.job import Gate, OneOff
from ccray._evaluation.ranking import Key, better
from ccray._evaluation.turn import Found, StepScale
from ccray._model.inputs import first_true
from ccray._model.space import FAR, Space
from ccray._numerics.types import Array

if TYPE_CHECKING:
    from ccray._engine.rounds.run import Round, Run


_TUNING = TUNING.step_scale


def first_step_scale(space: Space, x: Array, *, trusted: bool) -> StepScale | None:
    """None if every range is a fair scale. Only a `trusted` start, the user's, shows that a finite one is not."""
    sizes = np.where(space.log, 1.0, abs(x))
    alike = sizes[(sizes > 0) & (space.scale > _TUNING.wide * sizes) & ~space.log]
    # One that is small by chance must not get a tiny scale, so the typical size is taken from all that are like it.
    typical = max(np.median(alike), np.median(sizes[sizes > 0])) if alike.size else 1.0
    sizes = np.where(space.log, 1.0, np.maximum(sizes, np.maximum(typical, space.grain)))
    wide = (space.unbounded & (space.scale > _TUNING.first * sizes)) | (trusted & (space.scale > _TUNING.wide * sizes))
    return (
        StepScale(np.where(wide, np.minimum(_TUNING.first * sizes, space.scale), space.scale), x)
        if wide.any()
        else None
    )


def vast_ranges(space: Space) -> Array:
    """A mask of the finite ranges whose centre, and any share of which, may be many decades from the answer."""
    return ~space.unbounded & ~space.log & (space.scale > _TUNING.vast * np.maximum(abs(space.nearest_zero()), 1))


def magnitude_evals(space: Space) -> int:
    return 2 * int(np.log(space.scale[vast_ranges(space)].max()) / np.log(_TUNING.magnitude_step) + 2)


class Magnitude(NamedTuple):
    best: Found
    size: float


@dataclass(frozen=True)
class FindMagnitude(OneOff):
    """Walks out from the values nearest 0 in growing steps, until the objective has clearly risen on both sides."""

    def start(self, gate: Gate, rng: np.random.Generator) -> Magnitude:
        shares = rng.uniform(0.5, 1, gate.x.size)
        first = best = Found(gate.best_key(gate.outputs), gate.x, gate.outputs)
        size = found = 1.0
        while gate.left and size < 2 * _TUNING.magnitude_step * gate.scale.max():
            points = np.clip(
                gate.x + np.outer([size, -size], np.minimum(shares, gate.scale / size / 2)), gate.lower, gate.upper
            )
            points = points[(points != gate.x).any(axis=1)]
            tried = [Found(gate.best_key(row), x, row) for x, row in zip(points, gate.measure(points), strict=True)]
            here = min(tried, key=lambda point: point.key, default=best)
            if better(*here.key, *best.key):
                best, found = here, size
            elif best.key[1] < np.inf and _has_risen(here.key, best.key):
                break
            elif best is first:
                found = size
            size *= _TUNING.magnitude_step
        return Magnitude(best, found)


def _has_risen(key: Key, best: Key) -> bool:
    """By more than rounding, which is all that a step far too short can show."""
    return any(now - least > _TUNING.rise * abs(least) for now, least in zip(key, best, strict=True) if least < np.inf)


def far_variables(old: StepScale, space: Space, x: Array) -> Array:
    return np.flatnonzero((abs(x - old.origin) > _TUNING.far * old.scale) & (old.scale < space.scale))


def grown(old: StepScale, space: Space, x: Array, nfev: int) -> StepScale | None:
    """None if no variable is far. Those that are on their way grow too, which saves changing again."""
    if not far_variables(old, space, x).size:
        return None
    scale, wide = np.maximum(_TUNING.ahead * abs(x - old.origin), old.scale), old.scale < space.scale
    if (larger := scale[wide & (scale > old.scale[wide].min())]).size >= _TUNING.quorum:
        scale = np.maximum(scale, larger.min())
    return StepScale(np.minimum(scale, space.scale), x, nfev)


def widened(old: StepScale, space: Space, x: Array, nfev: int) -> StepScale | None:
    """After a stall. None if it is too soon, or there is nothing left to widen."""
    scale = np.minimum(_TUNING.growth * old.scale, space.scale)
    return StepScale(scale, x, nfev) if nfev >= 2 * old.nfev and (scale != old.scale).any() else None


def runaway(space: Space, x: Array) -> int | None:
    """An unbounded variable that has come to where its range ends."""
    ends = np.where(space.log, np.log(FAR), np.where(space.integer, 2.0**50, FAR))
    at_end = (x > 0.99 * space.upper) & (space.upper >= 0.99 * ends) | (x < 0.99 * space.lower) & (space.lower <= -ends)
    return first_true(space.unbounded & at_end)


@dataclass(frozen=True, eq=False)
class Reach(OneOff):
    """Finds by what factor the step scales fall short of the way to the optimum.

    Over a random step of a share t of that way in each of n variables, the curvature overtakes the slope at about
    t = 2 / sqrt(n).
    """

    def start(self, gate: Gate, rng: np.random.Generator) -> float:
        room = np.where(gate.upper - gate.x > gate.x - gate.lower, 1, -1)
        free = np.minimum(gate.upper - gate.x, gate.x - gate.lower) > gate.scale
        factor = 1.0
        while gate.left >= 2 * _TUNING.reach_lines and gate.value < np.inf:
            signs = np.where(free, rng.choice([-1, 1], (_TUNING.reach_lines, gate.x.size)), room)
            steps = factor * gate.scale / (4 * np.sqrt(gate.x.size)) * signs
            near, far = gate.evaluate(gate.x + steps / 2) - gate.value, gate.evaluate(gate.x + steps) - gate.value
            if not np.isfinite([near, far]).all():
                break
            curvature, slope = abs(2 * (far - 2 * near)).sum(), abs(4 * near - far).sum()
            if not slope > max(3 * curvature, 100 * gate.error.at(gate.value)):
                return factor
            factor *= min(slope / curvature, _TUNING.reach_growth) if curvature else _TUNING.reach_growth
        return 1.0  # no curvature showed: the objective is linear here, and only moves can tell


@dataclass(frozen=True, eq=False)
class CallBack(OneOff):
    """Puts back, at their origin, the variables that are no worse there. A variable with no effect would otherwise
    drift ever faster, as its step scale grew."""

    origin: Array

    def start(self, gate: Gate, rng: np.random.Generator) -> Found:
        here = Found(gate.key(gate.outputs), gate.x, gate.outputs)
        tested = np.arange(gate.x.size)
        if tested.size > _TUNING.called_back:
            tested = rng.choice(tested, _TUNING.called_back, replace=False)
        rows = gate.measure_probes(gate.x, tested, self.origin[tested])
        idle = tested[[not better(*here.key, *gate.key(row)) for row in rows]]
        if not (idle.size and gate.left):
            return here
        x = gate.x.copy()
        x[idle] = self.origin[idle]
        [outputs] = gate.measure(x)
        return here if better(*here.key, *gate.key(outputs)) else Found(gate.key(outputs), x, outputs)


class MagnitudeOfVastRanges(Measurement):
    phase = Phase.STEP_SCALE

    def due(self, run: Run) -> bool:
        return run.state.seeks_magnitude and run.available > 0

    def take(self, run: Run) -> Round[None]:
        state, space = run.state, run.space
        vast = np.flatnonzero(vast_ranges(space))
        best, size = (yield from run.take_one(FindMagnitude(), magnitude_evals(space), vast)).state
        run.move_context(vast, best.part, best.outputs)
        scale = np.array(state.step_scale.scale if state.step_scale else space.scale)
        scale[vast] = np.minimum(_TUNING.magnitude_step * size, space.scale[vast])
        state.step_scale, state.seeks_magnitude = StepScale(scale, state.x), False


class FirstReach(Measurement):
    phase = Phase.STEP_SCALE

    def due(self, run: Run) -> bool:
        old = run.state.step_scale
        return bool(old and not old.nfev and (old.scale < run.space.scale).any() and not run.opens_with_a_fit())

    def take(self, run: Run) -> Round[None]:
        old, ranges = run.state.step_scale, run.space.scale
        assert old
        evals, narrowed = 2 * _TUNING.reach_lines * _TUNING.reach_tries, np.flatnonzero(old.scale < ranges)
        factor = (yield from run.take_one(Reach(), evals, narrowed)).state
        run.state.step_scale = StepScale(np.minimum(factor * old.scale, ranges), old.origin, run.state.record.nfev)


class FarVariables(Measurement):
    """Those that have only drifted are called back. The others get a larger step scale."""

    phase = Phase.STEP_SCALE

    def due(self, run: Run) -> bool:
        old = run.state.step_scale
        return bool(old and far_variables(old, run.space, run.state.x).size and not run.opens_with_a_fit())

    def take(self, run: Run) -> Round[None]:
        state, old = run.state, run.state.step_scale
        assert old
        far = far_variables(old, run.space, state.x)
        found = (yield from run.take_one(CallBack(old.origin[far]), far.size + 1, far)).state
        if not np.array_equal(found.part, state.x[far]):
            run.move_context(far, found.part, found.outputs)
        _set_step_scale(run, grown(old, run.space, state.x, state.record.nfev))


def adapt_step_scale(run: Run, old: StepScale) -> None:
    """After a round of turns."""
    state = run.state
    if run.schedule.stalled and run.accuracy.repeats:
        _set_step_scale(run, widened(old, run.space, state.x, state.record.nfev))
    if state.record.feasible:
        state.runaway = runaway(run.space, state.record.x)


def _set_step_scale(run: Run, new: StepScale | None) -> None:
    """Subsolvers keep their state in step scales, so most start afresh."""
    if new and run.state.step_scale:
        changed, run.state.step_scale = new.scale != run.state.step_scale.scale, new
        run.schedule.note_change(
            changed, lambda slot: not run.schedule.suited(slot, run.accuracy).capabilities.rescales
        )

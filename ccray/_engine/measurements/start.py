"""The jobs that evaluate start points."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ccray._engine.measurements.base import Measurement
from ccray._engine.record import Phase
from ccray._engine.seeds import Stream, generator
from ccray._evaluation import markers
from ccray._evaluation.derivatives import inward
from ccray._evaluation.job import EngineGate, Gate, OneOff
from ccray._evaluation.journal import Best
from ccray._evaluation.ranking import better
from ccray._evaluation.turn import sizing
from ccray._model.state import versioned
from ccray._numerics.types import Array
from ccray.subsolvers._state import random_points, window

if TYPE_CHECKING:
    from ccray._engine.rounds.run import Round, Run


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

    def start(self, gate: EngineGate, rng: np.random.Generator) -> float | None:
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

    def start(self, gate: Gate, rng: np.random.Generator) -> None:
        gate.evaluate(self.part)


class Sizes(Measurement):
    """One evaluation shows how many values each constraint returns. Where it fails, another point is tried."""

    phase = Phase.START

    def due(self, run: Run) -> bool:
        return run.rows is None

    def take(self, run: Run) -> Round[None]:
        state, space = run.state, run.space
        turn, context = sizing(state.x if state.waiting_start is None else state.waiting_start, state.starts or [])
        [outcome] = yield from run.take([turn], context)
        state.record.add(context.x, turn.indices, outcome)
        state.waiting_start = None
        if outcome.state is None:
            rng = generator(run.seed, Stream.ONE_OFF, len(state.history))
            x = space.point_at(rng.random(space.dim))
            if state.step_scale:
                nearby = state.step_scale.origin + state.step_scale.scale * rng.uniform(-0.5, 0.5, x.size)
                x = np.where(state.step_scale.scale < space.scale, nearby, x)
            state.x = space.snap(np.clip(x, space.lower, space.upper))
        else:
            state.x, state.sizes, state.outputs = context.x, outcome.state, outcome.best.outputs
            state.begun = outcome.best.key[1] < np.inf and not markers.looks_chosen(outcome.best.outputs)
            state.names = list(outcome.names)
            run.rows = run.setup.rows(outcome.state).named(state.names)


class NewStart(Measurement):
    """An x0 that came with a resume."""

    phase = Phase.START

    def due(self, run: Run) -> bool:
        return run.state.waiting_start is not None

    def take(self, run: Run) -> Round[None]:
        assert run.state.waiting_start is not None
        run.follow((yield from run.take_one(Visit(run.state.waiting_start[run.free]), 1)))
        run.state.waiting_start = None


class FirstPoint(Measurement):
    phase = Phase.START

    def due(self, run: Run) -> bool:
        return not run.state.begun

    def take(self, run: Run) -> Round[None]:
        outcome = yield from run.take_one(Begin(known=run.state.outputs is not None), START_TRIES)
        run.move_context(run.free, outcome.leader.part, outcome.leader.outputs)
        run.state.begun, run.state.marker = True, outcome.state or run.state.marker


@versioned("added", 1)
class Added(NamedTuple):
    """A point that the user has evaluated unasked."""

    best: Best
    rounds: int  # after so many it takes effect: the round that was in progress must go on as it had begun


class AddedPoint(Measurement):
    phase = Phase.START

    def due(self, run: Run) -> bool:
        state = run.state
        return state.begun and bool(state.added) and state.added[0].rounds <= len(state.history)

    def take(self, run: Run) -> Round[None]:
        yield from run.take([], context := run.context())
        best = run.state.added.pop(0).best
        run.state.record.consider(best, run.space)
        if better(*run.merit_key(best.outputs, context), *run.merit_key(context.outputs, context)):
            run.move_context(run.free, run.space.encode(best.point)[run.free], best.outputs)
            run.schedule.note_change()

"""The coordinator: it holds the context vector, the grouping and the budget, and says what each round does."""

import numpy as np

from ccray._engine.constraints.check import ConstraintsAreSound
from ccray._engine.constraints.integer_start import FeasibleIntegers
from ccray._engine.constraints.repair import FeasiblePoint, repairs_of
from ccray._engine.constraints.scaling import ConstraintScaling
from ccray._engine.measurements.assessment import ModelError, NoisyResult
from ccray._engine.measurements.degenerate_start import DegenerateStart
from ccray._engine.measurements.jac_check import JacIsRight
from ccray._engine.measurements.landscape import Ruggedness
from ccray._engine.measurements.output_pattern import OutputPattern
from ccray._engine.measurements.randomness import SeedDecides, SingleEffects
from ccray._engine.measurements.second_opinion import OtherValleys
from ccray._engine.measurements.start import AddedPoint, FirstPoint, NewStart, Sizes
from ccray._engine.measurements.step_scale import FarVariables, FirstReach, MagnitudeOfVastRanges, adapt_step_scale
from ccray._engine.measurements.structure import Interactions
from ccray._engine.measurements.sweep import UnseenPoints
from ccray._engine.record import HistoryRow, Phase, Turns
from ccray._engine.rounds.evolving import evolve, land
from ccray._engine.rounds.run import Round, Run
from ccray._engine.tuning import TUNING
from ccray._evaluation.ranking import on_target
from ccray._numerics.types import Array

# The first that is due takes the next round. If none is, populations take their turns.
MEASUREMENTS = (
    Sizes(),
    NewStart(),
    FirstPoint(),
    AddedPoint(),
    MagnitudeOfVastRanges(),
    SeedDecides(),
    NoisyResult(),
    ConstraintsAreSound(),
    FeasibleIntegers(),
    FirstReach(),
    FarVariables(),
    JacIsRight(),
    ModelError(),
    SingleEffects(),
    DegenerateStart(),
    OutputPattern(),
    Ruggedness(),
    Interactions(),
    ConstraintScaling(),
    OtherValleys(),
    UnseenPoints(),
    FeasiblePoint(),
)


class Coordinator(Run):
    phase = Phase.START  # of the round in progress

    @property
    def finished(self) -> bool:
        if not self.method.searches:
            return not (OutputPattern().due(self) or Interactions().due(self))
        stuck = self.state.idle_rounds >= TUNING.ending.idle_rounds
        return (
            self.remaining <= 0 or stuck or self.exhausted or self.state.runaway is not None or self.has_stopped_paying
        )

    @property
    def has_stopped_paying(self) -> bool:
        return self.state.other_valleys is False and self.has_waited_in_vain

    @property
    def on_target(self) -> bool:
        return on_target(*self.state.record.key, self.target)

    def groups(self) -> list[Array]:
        schedule, learned = self.state.schedule, self.state.learned
        return (
            schedule.groups if schedule.groups and not (learned and learned.unheard) else self.structure().partition()
        )

    def next_round(self) -> Round[None]:
        state, spent = self.state, self.state.record.nfev
        phase, steps = self._choose_round()
        if state.schedule.flights and (phase != Phase.EVOLVE or self.finished or self.on_target):
            phase, steps = Phase.EVOLVE, land(self)  # all else waits for them
        self.phase = phase
        turns = (yield from steps) or Turns()
        record = state.record
        state.idle_rounds = state.idle_rounds + 1 if record.nfev == spent else 0
        if not state.measured.first_level and np.isfinite(self.outputs()[0]):
            state.measured.first_level = abs(float(self.outputs()[0]))
        if state.first_outputs is None and np.isfinite(self.outputs()).all():
            state.first_outputs = self.outputs()
        if record.feasible and record.fun + TUNING.ending.gain * abs(record.fun) < state.last_gain[1]:
            state.last_gain = record.nfev, record.fun
        number, nfev, maxcv = len(state.history) + 1, record.nfev - record.njev, record.maxcv(self.rows)
        state.history.append(HistoryRow(number, phase.value, nfev, record.fun, maxcv, record.feasible, *turns))
        if state.step_scale and phase == Phase.EVOLVE:
            adapt_step_scale(self, state.step_scale)

    def _choose_round(self) -> tuple[Phase, Round[Turns | None]]:
        if self.rows and self.state.begun and self.method.adaptive and self.method.searches and self.free.size:
            self.offer_anew()  # some measurements wait for an offer
        for measurement in MEASUREMENTS:
            if measurement.due(self):
                return measurement.phase, measurement.take(self)
        repairs = repairs_of(self)
        return Phase.EVOLVE, evolve(self, repairs.leave(self.available) if repairs else self.available)

"""The coordinator: it holds the context vector, the grouping and the budget, and says what each round does."""

import numpy as np

from ccray._engine import constraint_check, integer_start, jac_check, landscape, portfolio
from ccray._engine.assessing import ask_for_assessment, assess, measure_error
from ccray._engine.course import Course, Play, Step
from ccray._engine.evolving import evolve, land, take_solution
from ccray._engine.lagrangian import ConstraintScaling, first_lagrangian
from ccray._engine.learning import Look
from ccray._engine.measuring import Measure, due_measurement
from ccray._engine.record import HistoryRow, Phase, Turns
from ccray._engine.repair import Repair, Repairs
from ccray._engine.second_opinion import SecondOpinion
from ccray._engine.seeds import Stream, generator
from ccray._engine.start import START_TRIES, Begin, Visit
from ccray._engine.step_scale import (
    CallBack,
    FindMagnitude,
    Reach,
    far_variables,
    grown,
    magnitude_evals,
    runaway,
    vast_ranges,
    widened,
)
from ccray._engine.sweep import Sweep
from ccray._engine.tuning import TUNING
from ccray._evaluation import markers
from ccray._evaluation.ranking import better, on_target, result_key
from ccray._evaluation.turn import StepScale, sizing
from ccray._model.constraints import Rows
from ccray._numerics.types import Array
from ccray.subsolvers._gauss_newton import GaussNewton
from ccray.subsolvers._given_lbfgs import GivenLBFGS
from ccray.subsolvers._sqp import SQP


class Coordinator(Course):
    @property
    def finished(self) -> bool:
        if not self.method.searches:
            return self._due_look() is None
        stuck = self.state.idle_rounds >= TUNING.ending.idle_rounds
        return (
            self.remaining <= 0 or stuck or self.exhausted or self.state.runaway is not None or self.has_stopped_paying
        )

    @property
    def has_stopped_paying(self) -> bool:
        return self.state.other_valleys is False and self._has_waited_in_vain()

    def _has_waited_in_vain(self) -> bool:
        """Where there are signs of other valleys, or integers, a long wait says little."""
        state, tuning, (before, _) = self.state, TUNING.ending, self.state.last_gain
        if not (self.method.ends_early and self.method.adaptive and state.record.feasible and self.accuracy.repeats):
            return False
        patience = max(tuning.share * self.budget, tuning.multiple * before, tuning.least)
        if not before or state.record.nfev - before < patience:
            return False
        return self.reals.size == self.free.size and not (self.schedule.has_seen_valleys or self.traits().rugged)

    @property
    def on_target(self) -> bool:
        return on_target(*self.state.record.key, self.target)

    def groups(self) -> list[Array]:
        return self.state.schedule.groups or self.structure().partition()

    def play_round(self) -> Play[None]:
        phase, play = self._choose_round()
        spent = self.state.record.nfev
        if self.state.schedule.flights and (phase != Phase.EVOLVE or self.finished or self.on_target):
            phase, play = Phase.EVOLVE, land(self)  # all else waits for them
        turns = (yield from play) or Turns()
        record, history = self.state.record, self.state.history
        self.state.idle_rounds = self.state.idle_rounds + 1 if record.nfev == spent else 0
        summary = record.nfev - record.njev, record.fun, record.maxcv(self.rows), record.feasible
        if record.feasible and record.fun + TUNING.ending.gain * abs(record.fun) < self.state.last_gain[1]:
            self.state.last_gain = record.nfev, record.fun
        details = list(turns.groups), list(turns.evals), dict(turns.columns)
        history.append(HistoryRow(len(history) + 1, phase.value, *summary, *details))
        if self.state.step_scale and phase == Phase.EVOLVE:
            self._adapt_step_scale(self.state.step_scale)

    def _choose_round(self) -> tuple[Phase, Play[Turns | None]]:
        state, rows = self.state, self.rows
        if rows is None:
            return Phase.START, self._find_sizes()
        if state.waiting_start is not None:
            return Phase.START, self._visit(state.waiting_start)
        if not state.begun:
            return Phase.START, self._begin()
        if state.seeks_magnitude and self.available > 0:
            return Phase.STEP_SCALE, self._find_magnitude()
        if self.available <= 0 or state.unassessed:
            return Phase.ASSESSMENT, assess(self, rows, last=self.available <= 0)
        if self._constraints_are_suspect(rows):
            return Phase.CONSTRAINT_CHECK, self._check_constraints(rows)
        if self._integers_need_a_start(rows):
            return Phase.REPAIR, self._place_integers()
        if not state.measured.first_level and np.isfinite(self.outputs()[0]):
            state.measured.first_level = abs(float(self.outputs()[0]))
        opening = self._is_opening()
        # A fit often ends in less than measuring would cost. It finds its own scale, and begins with long probes.
        measures = not (opening and rows.residuals and not rows.constrained)
        if measures and state.step_scale and not state.step_scale.nfev:
            return Phase.STEP_SCALE, self._find_reach(state.step_scale)
        if measures and state.step_scale and (far := far_variables(state.step_scale, self.space, state.x)).size:
            return Phase.STEP_SCALE, self._follow_far_variables(state.step_scale, far)
        if self._jac_is_unchecked(rows):
            return Phase.JAC_CHECK, self._check_jac()
        if measures and (measurement := self._due_measurement()):
            return Phase.ACCURACY, measure_error(self, measurement, rows)
        if self._landscape_is_wanted(opening=opening):
            return Phase.LANDSCAPE, self._look_at_landscape()
        if (not opening or self._needs_structure_to_open()) and (look := self._due_look()):
            return Phase.GROUPING, self._learn_structure(look)
        if opening:
            return Phase.EVOLVE, evolve(self, self.available)
        if rows.constrained and self.method.needs_lagrangian and state.lagrangian is None:
            return Phase.CONSTRAINT_SCALING, self._scale_constraints(rows)
        if state.other_valleys is None and self._has_waited_in_vain():
            return Phase.LANDSCAPE, self._get_second_opinion(rows)
        if state.starved:
            return Phase.SWEEP, self._sweep()
        repairs = (
            Repairs(rows, self.reals.size, self.budget, state.repair) if state.lagrangian and self.reals.size else None
        )
        if repairs and repairs.due(self.outputs(), self.available):
            return Phase.REPAIR, self._repair(repairs)
        return Phase.EVOLVE, evolve(self, repairs.leave(self.available) if repairs else self.available)

    def _is_opening(self) -> bool:
        """Where the model suits one method far better than the rest, that one has the budget until it has converged."""
        schedule = self.state.schedule
        if schedule.opening:  # a function of the state, so it may come before the round's end
            suited = self.budget_is_modest or portfolio.opener(self.traits())
            able = self.reals.size == self.free.size > 0 and self.accuracy.repeats
            schedule.opening = bool(suited and able and np.isfinite(self.outputs()[1:]).all())
        return schedule.opening

    def _needs_structure_to_open(self) -> bool:
        """A large problem's Hessian can be measured only if it is known to be sparse."""
        traits = self.traits()
        if not portfolio.opener(traits):
            return not self.state.schedule.populations
        return traits.constrained and not traits.residuals and self.free.size > TUNING.opening.dense_variables

    def _landscape_is_wanted(self, *, opening: bool) -> bool:
        if self.state.ripple is not None or TUNING.landscape.most_share * self.budget < landscape.EVALS:
            return False
        if not opening:  # a rugged model must not end early
            return self.method.ends_early and self.method.adaptive and self.reals.size == self.free.size > 0
        return not portfolio.opener(self.traits())

    def _look_at_landscape(self) -> Play[None]:
        self.state.ripple = (yield from self.take_one(landscape.Ripple(), landscape.EVALS)).state

    def _constraints_are_suspect(self, rows: Rows) -> bool:
        state = self.state
        if state.constraint_check or state.schedule.populations or not (rows.constrained and self.method.searches):
            return False
        affordable = self.available > TUNING.accuracy.least_budget + constraint_check.EVALS
        return (
            affordable and bool(np.isfinite(self.outputs()).all()) and constraint_check.is_suspect(rows, self.outputs())
        )

    def _check_constraints(self, rows: Rows) -> Play[None]:
        outcome = yield from self.take_one(constraint_check.CheckConstraints(), constraint_check.EVALS)
        state, record = self.state, self.state.record
        state.constraint_check = outcome.state
        self.rows = rows = rows.with_opposed(self.opposed)
        record.key = result_key(record.outputs, rows.limits())

    def _integers_need_a_start(self, rows: Rows) -> bool:
        if self.state.integers_placed or self.reals.size == self.free.size or not self.method.adaptive:
            return False
        outputs = self.outputs()
        return bool(
            self.method.searches and np.isfinite(outputs).all() and rows.violations(outputs[1:])[rows.linear].any()
        )

    def _place_integers(self) -> Play[None]:
        evals = integer_start.evals_for(self.free.size, self.budget)
        found = (yield from self.take_one(integer_start.IntegerStart(), evals)).state
        self.move_context(self.free, found.part, found.outputs)
        self.state.integers_placed = True

    def _find_magnitude(self) -> Play[None]:
        state, space = self.state, self.space
        vast = np.flatnonzero(vast_ranges(space))
        best, size = (yield from self.take_one(FindMagnitude(), magnitude_evals(space), vast)).state
        self.move_context(vast, best.part, best.outputs)
        scale = np.array(state.step_scale.scale if state.step_scale else space.scale)
        scale[vast] = np.minimum(TUNING.step_scale.magnitude_step * size, space.scale[vast])
        state.step_scale, state.seeks_magnitude = StepScale(scale, state.x), False

    def _get_second_opinion(self, rows: Rows) -> Play[None]:
        local = SQP() if rows.constrained else GaussNewton() if rows.residuals else GivenLBFGS()
        outcome = yield from self.take_one(SecondOpinion(local), int(TUNING.ending.share * self.budget))
        if better(*outcome.leader.key, *outcome.start):
            self.move_context(self.free, outcome.leader.part, outcome.leader.outputs)
            self.schedule.wake()
        self.state.other_valleys = outcome.state

    def _jac_is_unchecked(self, rows: Rows) -> bool:
        given = self.setup.problem.jac or rows.has_jac.any()
        return bool(given and self.reals.size and self.state.jac_check is None and self.method.uses_jac)

    def _check_jac(self) -> Play[None]:
        outcome = yield from self.take_one(jac_check.CheckJac(), jac_check.MOST_EVALS, self.reals)
        self.state.jac_check = outcome.state

    def _due_look(self) -> Look | None:
        value = self.outputs()[0]
        return self.learner.due(self.state.learned, self.available, self.budget, value, self.accuracy.inexact)

    def _due_measurement(self) -> Measure | None:
        state, value = self.state, self.outputs()[0]
        if state.measured.count and not self.reals.size and self.accuracy.repeats:
            return None  # there is no line to measure along, and a point is not to be asked for again
        return due_measurement(state.measured, self.setup.noise, value, state.revision, state.record.nfev, self.budget)

    def _find_sizes(self) -> Play[None]:
        state = self.state
        turn, context = sizing(state.x if state.waiting_start is None else state.waiting_start, state.starts or [])
        [outcome] = yield Step([turn], context)
        state.record.add(context.x, turn.indices, outcome)
        state.waiting_start = None
        if outcome.state is None:
            rng = generator(self.seed, Stream.ONE_OFF, len(state.history))
            x = self.space.point_at(rng.random(self.space.dim))
            if state.step_scale:
                nearby = state.step_scale.origin + state.step_scale.scale * rng.uniform(-0.5, 0.5, x.size)
                x = np.where(state.step_scale.scale < self.space.scale, nearby, x)
            state.x = self.space.snap(np.clip(x, self.space.lower, self.space.upper))
        else:
            state.x, state.sizes, state.outputs = context.x, outcome.state, outcome.best.outputs
            state.begun = outcome.best.key[1] < np.inf and not markers.looks_chosen(outcome.best.outputs)
            self.rows = self.setup.rows(outcome.state)

    def _begin(self) -> Play[None]:
        outcome = yield from self.take_one(Begin(known=self.state.outputs is not None), START_TRIES)
        self.move_context(self.free, outcome.leader.part, outcome.leader.outputs)
        self.state.begun, self.state.marker = True, outcome.state or self.state.marker

    def _visit(self, x0: Array) -> Play[None]:
        outcome = yield from self.take_one(Visit(x0[self.free]), 1)
        if better(*outcome.leader.key, *outcome.start):
            self.move_context(self.free, outcome.leader.part, outcome.leader.outputs)
            self.schedule.wake()
        self.state.waiting_start = None

    def _sweep(self) -> Play[None]:
        outcome = yield from self.take_one(Sweep(), TUNING.integers.sweep_evals)
        if better(*outcome.leader.key, *outcome.start):
            self.move_context(self.free, outcome.leader.part, outcome.leader.outputs)
        self.state.starved = False
        if not outcome.spent:  # a real variable has only a few values left between its bounds
            self.state.memo = self.state.memo if self.exhausted else None

    def _learn_structure(self, look: Look) -> Play[None]:
        outcome = yield from self.take_one(look.job, look.evals, look.variables)
        self.state.learned = self.learner.updated(self.state.learned, look, outcome)
        if self.method.searches:
            self.schedule.adopt(self.structure(), self.traits(), self.budget)

    def _scale_constraints(self, rows: Rows) -> Play[None]:
        outcome = yield from self.take_one(ConstraintScaling(), TUNING.multipliers.scaling_samples)
        state = self.state
        state.lagrangian = first_lagrangian(rows, outcome.state, self.context(), self.free.size, state.record.nfev)
        if state.solution and self.budget_is_modest:
            take_solution(self, self.free, state.solution)
        elif state.record.feasible and not self.budget_is_modest and (lagrangian := self.lagrangian()):
            lagrangian.search_again(state.record)
        state.solution = None

    def _repair(self, repairs: Repairs) -> Play[None]:
        remaining = self.available
        outcome = yield from self.take_one(Repair(), repairs.cost, self.reals)
        ask_for_assessment(self, [(self.reals, outcome)])
        repairs.note(outcome.spent, remaining)

    def _find_reach(self, old: StepScale) -> Play[None]:
        wide, tuning = np.flatnonzero(old.scale < self.space.scale), TUNING.step_scale
        outcome = yield from self.take_one(Reach(), 2 * tuning.reach_lines * tuning.reach_tries, wide)
        scale = np.minimum(outcome.state * old.scale, self.space.scale)
        self.state.step_scale = StepScale(scale, old.origin, self.state.record.nfev)

    def _follow_far_variables(self, old: StepScale, far: Array) -> Play[None]:
        """Those that have only drifted are called back. The others get a larger step scale."""
        outcome = yield from self.take_one(CallBack(old.origin[far]), far.size + 1, far)
        state = self.state
        if not np.array_equal(outcome.state.part, state.x[far]):
            self.move_context(far, outcome.state.part, outcome.state.outputs)
        self._set_step_scale(grown(old, self.space, state.x, state.record.nfev))

    def _adapt_step_scale(self, old: StepScale) -> None:
        state = self.state
        if not state.schedule.opening and self.schedule.stalled and self.accuracy.repeats:
            self._set_step_scale(widened(old, self.space, state.x, state.record.nfev))
        if state.record.feasible:
            state.runaway = runaway(self.space, state.record.x)

    def _set_step_scale(self, new: StepScale | None) -> None:
        """Subsolvers keep their state in step scales, so most start afresh."""
        if new and self.state.step_scale:
            changed, self.state.step_scale = new.scale != self.state.step_scale.scale, new
            self.schedule.restart(
                lambda solver: not self.schedule.suited(solver, self.accuracy).capabilities.rescales, changed
            )

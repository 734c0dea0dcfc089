"""The coordinator: it holds the context vector, the grouping and the budget, and says what each round does.

A round is a generator. It yields the turns that it needs, and is sent their outcomes. It plans from the state
alone, never from the clock or the workers, and changes the state only after its last `yield`.
"""

from collections.abc import Generator
from typing import NamedTuple, TypeVar

import numpy as np

from ccray._engine import merge
from ccray._engine.contribution import ByContribution
from ccray._engine.equal_turns import EqualTurns
from ccray._engine.lagrangian import AugmentedLagrangian, ConstraintScaling, first_lagrangian
from ccray._engine.learning import Look, StructureLearner, in_doubt
from ccray._engine.measuring import Findings, Measure, due_measurement, note_findings, note_samples
from ccray._engine.method import Method
from ccray._engine.racing import Assess, Assessment, Average, Unassessed, assessment_evals
from ccray._engine.record import HistoryRow, Phase, Turns
from ccray._engine.repair import Repair, Repairs
from ccray._engine.schedule import gain, least_gain
from ccray._engine.seeds import Stream, generator
from ccray._engine.start import START_TRIES, Begin, Visit
from ccray._engine.state import RunState
from ccray._engine.step_scale import next_step_scale
from ccray._engine.tuning import TUNING
from ccray._evaluation import markers, sampling
from ccray._evaluation.error_estimate import MOST_EVALS
from ccray._evaluation.job import Job
from ccray._evaluation.ranking import better, on_target
from ccray._evaluation.setup import Setup
from ccray._evaluation.turn import Context, Outcome, Turn, sizing
from ccray._grouping.structure import Structure
from ccray._model.accuracy import Accuracy
from ccray._model.constraints import Rows
from ccray._model.errors import InputError
from ccray._numerics.types import Array

T = TypeVar("T")


class Step(NamedTuple):
    """Turns that can be taken side by side."""

    turns: list[Turn]
    context: Context


Play = Generator[Step, list[Outcome], T]


class Coordinator:
    def __init__(self, setup: Setup, method: Method, seed: int, budget: int, target: float, state: RunState) -> None:
        self._setup, self._method, self._seed = setup, method, seed
        self.budget, self.target, self.state = budget, target, state
        self._space = setup.problem.space
        self._free = self._space.free()
        self.rows: Rows | None = None if state.sizes is None else setup.rows(state.sizes)
        self._learner = StructureLearner(method, seed, self._free)
        schedule = ByContribution if method.adaptive else EqualTurns
        self._schedule = schedule(method, seed, self._space.dim, state.schedule)

    @property
    def remaining(self) -> int:
        budget = self.budget if self._free.size else 1  # with nothing free there is only one point
        return budget - self.state.record.nfev

    @property
    def _available(self) -> int:
        """What is left for the search. A model that does not repeat needs the last evaluations for the result."""
        if self.accuracy.repeats or not self._method.searches:
            return self.remaining
        return self.remaining - int(np.clip(TUNING.noise.last_share * self.budget, *TUNING.noise.last_evals))

    @property
    def accuracy(self) -> Accuracy:
        return self.state.measured.accuracy

    @property
    def finished(self) -> bool:
        if self._method.searches:
            return self.remaining <= 0
        return self._due_look() is None

    def structure(self) -> Structure:
        return self._learner.structure(self.state.learned)

    def groups(self) -> list[Array]:
        return self.state.schedule.groups or self.structure().partition()

    def play_round(self) -> Play[None]:
        phase, play = self._choose_round()
        turns = (yield from play) or Turns()
        record, history = self.state.record, self.state.history
        summary = record.nfev, record.fun, record.maxcv(self.rows), record.feasible
        details = list(turns.groups), list(turns.evals), dict(turns.columns)
        history.append(HistoryRow(len(history) + 1, phase.value, *summary, *details))

    def _choose_round(self) -> tuple[Phase, Play[Turns | None]]:
        state, rows = self.state, self.rows
        if rows is None:
            return Phase.START, self._find_sizes()
        if state.waiting_start is not None:
            return Phase.START, self._visit(state.waiting_start)
        if not state.begun:
            return Phase.START, self._begin()
        if self._available <= 0:
            return Phase.ASSESSMENT, self._assess(last=True)
        if state.unassessed:
            return Phase.ASSESSMENT, self._assess(last=False)
        if measurement := self._due_measurement():
            return Phase.ACCURACY, self._measure_error(measurement, rows)
        if look := self._due_look():
            return Phase.GROUPING, self._learn_structure(look, rows)
        if rows.count and self._method.needs_lagrangian and state.lagrangian is None:
            return Phase.CONSTRAINT_SCALING, self._scale_constraints(rows)
        repairs = Repairs(rows, self._free.size, self.budget, state.repair) if state.lagrangian else None
        if repairs and repairs.due(self._outputs(), self._available):
            return Phase.REPAIR, self._repair(repairs)
        return Phase.EVOLVE, self._evolve(rows, repairs.leave(self._available) if repairs else self._available)

    def _due_look(self) -> Look | None:
        value = self._outputs()[0]
        return self._learner.due(self.state.learned, self._available, self.budget, value, self.accuracy.inexact)

    def _due_measurement(self) -> Measure | None:
        state, value = self.state, self._outputs()[0]
        return due_measurement(state.measured, self._setup.noise, value, state.revision, state.record.nfev, self.budget)

    def _outputs(self) -> Array:
        """At the context vector."""
        if self.state.outputs is None:
            return np.full(1 + sum(self.state.sizes or []), np.nan)
        return self.state.outputs

    def _lagrangian(self) -> AugmentedLagrangian | None:
        if not (self.rows and self.state.lagrangian):
            return None
        margins = 0.0 if self.accuracy.repeats else self.accuracy.margins(self._outputs())
        return AugmentedLagrangian(self.rows, self.state.lagrangian, TUNING.noise.constraint_margin * margins)

    def _context(self) -> Context:
        state, lagrangian = self.state, self._lagrangian()
        table = lagrangian.table() if lagrangian else None
        progress, scale = state.record.nfev / self.budget, state.step_scale.scale if state.step_scale else None
        return Context(
            state.x, self._outputs(), state.sizes, table, progress, self.budget, self.accuracy, state.marker, scale
        )

    def _move_context(self, indices: Array, part: Array, outputs: Array) -> None:
        state = self.state
        state.x = state.x.copy()
        state.x[indices] = part
        state.outputs = outputs
        state.revision += 1

    def _take(self, turns: list[Turn], context: Context) -> Play[list[Outcome]]:
        # An ensemble's members cannot see one another reach the target, so it ends only their round.
        target = self.target if self.accuracy.repeats else -np.inf  # a single sample may reach it by luck
        aimed = [turn if turn.job.capabilities.members else turn._replace(target=target) for turn in turns]
        return (yield Step(aimed, context))

    def _take_one(self, job: Job, evals: int, indices: Array | None = None) -> Play[Outcome]:
        """A round of a single job, counted at once."""
        indices = self._free if indices is None else indices
        evals, seed = min(evals, max(self._available, 1)), (self._seed, int(Stream.ONE_OFF), len(self.state.history))
        turn = Turn(job, None, indices, evals, evals, seed)
        [outcome] = yield from self._take([turn], self._context())
        self._count([(turn, outcome)], self.state.x)
        return outcome

    def _count(self, taken: list[tuple[Turn, Outcome]], context_x: Array) -> None:
        state = self.state
        for turn, outcome in taken:
            state.record.add(context_x, turn.indices, outcome)
            # An ensemble's members may have had a gate each, and then none saw all the values.
            if outcome.marker and not turn.job.capabilities.members:
                state.measured.suspect = state.marker == np.inf and self.accuracy.inexact
                state.marker = outcome.marker

    def _find_sizes(self) -> Play[None]:
        state = self.state
        turn, context = sizing(state.x if state.waiting_start is None else state.waiting_start)
        [outcome] = yield Step([turn], context)
        state.record.add(context.x, turn.indices, outcome)
        state.waiting_start = None
        if outcome.state is None:
            rng = generator(self._seed, Stream.ONE_OFF, len(state.history))
            state.x = self._space.point_at(rng.random(self._space.dim))
        else:
            state.x, state.sizes, state.outputs = context.x, outcome.state, outcome.best.outputs
            state.begun = outcome.best.key[1] < np.inf and not markers.looks_chosen(outcome.best.outputs)
            self.rows = self._setup.rows(outcome.state)

    def _begin(self) -> Play[None]:
        outcome = yield from self._take_one(Begin(known=self.state.outputs is not None), START_TRIES)
        self._move_context(self._free, outcome.leader.part, outcome.leader.outputs)
        self.state.begun, self.state.marker = True, outcome.state or self.state.marker

    def _visit(self, x0: Array) -> Play[None]:
        outcome = yield from self._take_one(Visit(x0[self._free]), 1)
        if better(*outcome.leader.key, *outcome.start):
            self._move_context(self._free, outcome.leader.part, outcome.leader.outputs)
            self._schedule.wake()
        self.state.waiting_start = None

    def _measure_error(self, job: Measure, rows: Rows) -> Play[None]:
        state, before = self.state, self.accuracy
        outcome = yield from self._take_one(job, min(MOST_EVALS, max(self.remaining // 2, 2)))
        findings: Findings = outcome.state
        if not findings.accuracy.repeats and len(findings.repeats):
            state.outputs = sampling.centre(findings.repeats)
            if not (state.record.averaged and state.lagrangian):
                state.record.settle(state.x, findings.repeats, rows)
        note_findings(state.measured, findings, self._outputs()[0], state.revision, state.record.nfev, outcome.spent)
        if (before.inexact, before.repeats) != (self.accuracy.inexact, self.accuracy.repeats):
            self._schedule.restart(lambda solver: solver.suited_to(before) != solver.suited_to(self.accuracy))
            self._schedule.wake()

    def _ask_for_assessment(self, taken: list[tuple[Turn, Outcome]], context_x: Array) -> None:
        if not self.accuracy.repeats:
            turn, outcome = min(taken, key=lambda pair: pair[1].best.key)
            find = context_x.copy()
            find[turn.indices] = outcome.best.part
            self.state.unassessed = Unassessed(sum(outcome.spent for _, outcome in taken), find)

    def _assess(self, *, last: bool) -> Play[None]:
        """Without multipliers the context is the result. With them, it and the last round's find challenge that."""
        state, free = self.state, self._free
        spent, find = state.unassessed or (0, state.x)
        candidates = [state.record.x, state.x, find] if state.lagrangian else [state.x]
        fresh, evals = assessment_evals(spent)
        average = (
            np.clip(state.average.x, self._space.lower, self._space.upper)[free] if last and state.average else None
        )
        job = Assess([x[free] for x in candidates], self.target, last, average)
        turn = Turn(job, None, free, fresh, self.remaining if last else min(evals, self._available))
        [outcome] = yield from self._take([turn], self._context())
        self._count([(turn, outcome)], state.x)
        assessment: Assessment = outcome.state
        state.unassessed = None
        if len(assessment.samples) and self.rows:
            x = state.x.copy()
            x[free] = assessment.best
            state.record.settle(x, assessment.samples, self.rows)
        if len(samples := assessment.context_samples):
            state.outputs = sampling.centre(samples)
            note_samples(state.measured, samples, self._setup.noise)

    def _learn_structure(self, look: Look, rows: Rows) -> Play[None]:
        outcome = yield from self._take_one(look.job, look.evals, look.variables)
        self.state.learned = self._learner.updated(self.state.learned, look, outcome)
        if self._method.searches:
            self._schedule.adopt(self.structure(), rows.count > 0, self.budget)

    def _scale_constraints(self, rows: Rows) -> Play[None]:
        outcome = yield from self._take_one(ConstraintScaling(), TUNING.multipliers.scaling_samples)
        state = self.state
        state.lagrangian = first_lagrangian(rows, outcome.state, self._context(), self._free.size, state.record.nfev)

    def _repair(self, repairs: Repairs) -> Play[None]:
        remaining = self._available
        outcome = yield from self._take_one(Repair(), repairs.cost)
        self._ask_for_assessment([(Turn(None, None, self._free, 0, 0), outcome)], self.state.x)
        repairs.note(outcome.spent, remaining)

    def _evolve(self, rows: Rows, available: int) -> Play[Turns]:
        state, schedule, context = self.state, self._schedule, self._context()
        if not schedule.populations:  # a function of the state, so it may come before the round's end
            schedule.adopt(self.structure(), rows.count > 0, self.budget)
        plan = schedule.plan(available, context, state.revision)
        turns = list(plan.values())
        outcomes = yield from self._take(turns, context)
        _check_that_all_evaluated(turns, outcomes)
        taken = list(zip(turns, outcomes, strict=True))
        improved = [k for k, outcome in enumerate(outcomes) if better(*outcome.leader.key, *outcome.start)]
        improved.sort(key=lambda k: outcomes[k].leader.key)
        move = yield from self._merge(taken, improved, context)

        self._count(taken, context.x)
        self._ask_for_assessment(taken, context.x)
        before = merit = outcomes[0].start[1]
        if move:
            self._move_context(move.indices, move.part, move.outputs)
            merit = move.merit
        populations = [schedule.populations[k] for k in plan]
        for k, (population, outcome) in enumerate(zip(populations, outcomes, strict=True)):
            population.state, population.inherited = outcome.state, None
            undisturbed = improved in ([], [k])
            population.seen = state.revision if undisturbed else -1
        rng = generator(self._seed, Stream.REGROUPING, len(state.history))
        schedule.learn(list(plan), outcomes, merit, context, rng)
        gained = max(map(gain, outcomes)) > least_gain(context, merit)
        state.measured.stalled |= not gained
        if not self.accuracy.repeats:
            spent = sum(outcome.spent for outcome in outcomes)
            state.average = (
                state.average.including(state.x, spent) if state.average and not gained else Average(state.x, spent)
            )
        if state.learned and schedule.doubts_groups(list(plan)):
            state.learned = in_doubt(state.learned)
        self._adapt_multipliers(before - merit)
        self._adapt_step_scale()
        return Turns([p.group for p in populations], [outcome.spent for outcome in outcomes], _mean_columns(outcomes))

    def _merge(
        self, taken: list[tuple[Turn, Outcome]], improved: list[int], context: Context
    ) -> Play[merge.Move | None]:
        """The `Move` of the context, if any. `improved` is best first. A turn that verifies them joins `taken`."""
        if not improved:
            return None
        left = self._available - sum(outcome.spent for _, outcome in taken)
        reached = self.accuracy.repeats and any(on_target(*outcome.best.key, self.target) for _, outcome in taken)
        first_turn, first = taken[improved[0]]
        if len(improved) == 1 or not left or reached:
            return merge.Move(first_turn.indices, first.leader.part, first.leader.outputs, first.leader.key[1])
        turn = merge.verifying_turn([taken[k] for k in improved], left)
        [outcome] = yield from self._take([turn], context)
        taken.append((turn, outcome))
        _, merit = min(outcome.leader.key, first.leader.key)
        return merge.Move(turn.indices, outcome.state.part, outcome.state.outputs, merit)

    def _adapt_step_scale(self) -> None:
        """Subsolvers keep their state in step scales, so they start afresh."""
        state = self.state
        if state.step_scale:
            stalled = self._schedule.stalled and self.accuracy.repeats
            if new := next_step_scale(state.step_scale, self._space, state.x, state.record.nfev, stalled=stalled):
                state.step_scale = new
                self._schedule.restart(lambda solver: True)

    def _adapt_multipliers(self, gained: float) -> None:
        state = self.state
        if lagrangian := self._lagrangian():
            lagrangian.note(state.record.nfev, gained)
            if lagrangian.due(state.record.nfev, self.budget, self._free.size):
                state.x, state.outputs = lagrangian.update(state.x, self._outputs(), state.record)
                state.revision += 1
                state.repair.due = True
                self._schedule.wake()


def _check_that_all_evaluated(turns: list[Turn], outcomes: list[Outcome]) -> None:
    for turn, outcome in zip(turns, outcomes, strict=True):
        if not outcome.spent:
            raise InputError(f"{turn.job!r} evaluated nothing in its turn. It must take steps while gate.open.")


def _mean_columns(outcomes: list[Outcome]) -> dict[str, float]:
    reported: dict[str, list[float]] = {}
    for outcome in outcomes:
        for name, value in outcome.report.columns.items():
            reported.setdefault(name, []).append(value)
    return {name: float(np.mean(values)) for name, values in reported.items()}

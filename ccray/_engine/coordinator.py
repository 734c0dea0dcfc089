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
from ccray._engine.learning import Look, StructureLearner
from ccray._engine.method import Method
from ccray._engine.record import HistoryRow, Phase, Turns
from ccray._engine.repair import Repair, Repairs
from ccray._engine.seeds import Stream, generator
from ccray._engine.start import START_TRIES, Begin, Visit
from ccray._engine.state import RunState
from ccray._engine.tuning import TUNING
from ccray._evaluation.job import Job
from ccray._evaluation.ranking import better, on_target
from ccray._evaluation.setup import Setup
from ccray._evaluation.turn import Context, Outcome, Turn, sizing
from ccray._grouping.structure import Structure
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
        if look := self._due_look():
            return Phase.GROUPING, self._learn_structure(look, rows)
        if rows.count and self._method.needs_lagrangian and state.lagrangian is None:
            return Phase.CONSTRAINT_SCALING, self._scale_constraints(rows)
        repairs = Repairs(rows, self._free.size, self.budget, state.repair) if state.lagrangian else None
        if repairs and repairs.due(self._outputs(), self.remaining):
            return Phase.REPAIR, self._repair(repairs)
        return Phase.EVOLVE, self._evolve(rows, repairs.leave(self.remaining) if repairs else self.remaining)

    def _due_look(self) -> Look | None:
        return self._learner.due(self.state.learned, self.remaining, self.budget, self._outputs()[0])

    def _outputs(self) -> Array:
        """At the context vector."""
        if self.state.outputs is None:
            return np.full(1 + sum(self.state.sizes or []), np.nan)
        return self.state.outputs

    def _lagrangian(self) -> AugmentedLagrangian | None:
        return AugmentedLagrangian(self.rows, self.state.lagrangian) if self.rows and self.state.lagrangian else None

    def _context(self) -> Context:
        state, lagrangian = self.state, self._lagrangian()
        table = lagrangian.table() if lagrangian else None
        return Context(state.x, self._outputs(), state.sizes, table, state.record.nfev / self.budget, self.budget)

    def _move_context(self, indices: Array, part: Array, outputs: Array) -> None:
        state = self.state
        state.x = state.x.copy()
        state.x[indices] = part
        state.outputs = outputs
        state.revision += 1

    def _take(self, turns: list[Turn], context: Context) -> Play[list[Outcome]]:
        # An ensemble's members cannot see one another reach the target, so it ends only their round.
        aimed = [turn if turn.job.capabilities.members else turn._replace(target=self.target) for turn in turns]
        return (yield Step(aimed, context))

    def _take_one(self, job: Job, evals: int, indices: Array | None = None) -> Play[Outcome]:
        """A round of a single job, counted at once."""
        indices = self._free if indices is None else indices
        evals, seed = min(evals, self.remaining), (self._seed, int(Stream.ONE_OFF), len(self.state.history))
        [outcome] = yield from self._take([Turn(job, None, indices, evals, evals, seed)], self._context())
        self.state.record.add(self.state.x, indices, outcome)
        return outcome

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
            state.begun = outcome.best.key[1] < np.inf
            self.rows = self._setup.rows(outcome.state)

    def _begin(self) -> Play[None]:
        outcome = yield from self._take_one(Begin(known=self.state.outputs is not None), START_TRIES)
        self._move_context(self._free, outcome.leader.part, outcome.leader.outputs)
        self.state.begun = True

    def _visit(self, x0: Array) -> Play[None]:
        outcome = yield from self._take_one(Visit(x0[self._free]), 1)
        if better(*outcome.leader.key, *outcome.start):
            self._move_context(self._free, outcome.leader.part, outcome.leader.outputs)
            self._schedule.wake()
        self.state.waiting_start = None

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
        remaining = self.remaining
        outcome = yield from self._take_one(Repair(), repairs.cost)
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

        for turn, outcome in taken:
            state.record.add(context.x, turn.indices, outcome)
        before = merit = outcomes[0].start[1]
        if move:
            self._move_context(move.indices, move.part, move.outputs)
            merit = move.merit
        populations = [schedule.populations[k] for k in plan]
        for k, (population, outcome) in enumerate(zip(populations, outcomes, strict=True)):
            population.state, population.inherited = outcome.state, None
            undisturbed = improved in ([], [k])
            population.seen = state.revision if undisturbed else -1
        schedule.learn(list(plan), outcomes, merit, generator(self._seed, Stream.REGROUPING, len(state.history)))
        self._adapt_multipliers(before - merit)
        return Turns([p.group for p in populations], [outcome.spent for outcome in outcomes], _mean_columns(outcomes))

    def _merge(
        self, taken: list[tuple[Turn, Outcome]], improved: list[int], context: Context
    ) -> Play[merge.Move | None]:
        """The `Move` of the context, if any. `improved` is best first. A turn that verifies them joins `taken`."""
        if not improved:
            return None
        left = self.remaining - sum(outcome.spent for _, outcome in taken)
        reached = any(on_target(*outcome.best.key, self.target) for _, outcome in taken)
        first_turn, first = taken[improved[0]]
        if len(improved) == 1 or not left or reached:
            return merge.Move(first_turn.indices, first.leader.part, first.leader.outputs, first.leader.key[1])
        turn = merge.verifying_turn([taken[k] for k in improved], left)
        [outcome] = yield from self._take([turn], context)
        taken.append((turn, outcome))
        _, merit = min(outcome.leader.key, first.leader.key)
        return merge.Move(turn.indices, outcome.state.part, outcome.state.outputs, merit)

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

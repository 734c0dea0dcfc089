"""What every kind of round works with: the run's settings and state, its budget, and the taking of turns.

A round is a generator. It yields the turns that it needs, or a flight, and is sent their outcomes. It plans from the
state alone, never from the clock or the workers. It may first launch flights, and otherwise changes the state only
after its last `yield`.
"""

from collections.abc import Generator
from typing import NamedTuple, TypeVar

import numpy as np

from ccray._engine.contribution import ByContribution
from ccray._engine.equal_turns import EqualTurns
from ccray._engine.lagrangian import AugmentedLagrangian
from ccray._engine.learning import StructureLearner
from ccray._engine.method import Method
from ccray._engine.schedule import Flight
from ccray._engine.seeds import Stream
from ccray._engine.state import RunState
from ccray._engine.traits import Traits
from ccray._engine.tuning import TUNING
from ccray._evaluation import memo
from ccray._evaluation.job import Job
from ccray._evaluation.ranking import Key, merit_key
from ccray._evaluation.setup import Setup
from ccray._evaluation.turn import Context, Found, Outcome, Turn
from ccray._grouping.structure import Structure
from ccray._model.accuracy import Accuracy
from ccray._model.constraints import Rows
from ccray._numerics.types import Array

T = TypeVar("T")


class Step(NamedTuple):
    """Turns that can be taken side by side."""

    turns: list[Turn]
    context: Context


Play = Generator[Step | Flight, list[Outcome], T]
Taken = list[tuple[Turn, Outcome]]


class Course:
    def __init__(self, setup: Setup, method: Method, seed: int, budget: int, target: float, state: RunState) -> None:
        self.setup, self.method, self.seed = setup, method, seed
        self.budget, self.target, self.state = budget, target, state
        self.space = space = setup.problem.space
        self.free, self._points, self._has_integers = space.free(), space.count(), bool(space.integer.any())
        self.reals = self.free[~space.integer[self.free]]
        self.rows: Rows | None = None if state.sizes is None else setup.rows(state.sizes)
        self.rows = self.rows and self.rows.with_opposed(self.opposed)
        self.learner = StructureLearner(method, seed, self.free)
        schedule = ByContribution if method.adaptive else EqualTurns
        self.schedule = schedule(method, seed, space, state.schedule, unscaled=state.step_scale is not None)

    @property
    def remaining(self) -> int:
        budget = self.budget if self.free.size else 1  # with nothing free there is only one point
        return budget - self.state.record.nfev

    @property
    def available(self) -> int:
        """What is left for the search. A model that does not repeat needs the last evaluations for the result."""
        if self.accuracy.repeats or not self.method.searches:
            return self.remaining
        return self.remaining - int(np.clip(TUNING.noise.last_share * self.budget, *TUNING.noise.last_evals))

    @property
    def budget_is_modest(self) -> bool:
        return self.budget <= TUNING.landscape.modest * self.free.size

    @property
    def keeps_start(self) -> bool:
        """SQP ends in the nearest valley. With budget to spare, the augmented Lagrangian, whose soft penalties cross
        valleys, is not left in that one: it makes a second search from the same start."""
        return bool(self.state.schedule.opening and self.rows and self.rows.constrained and not self.budget_is_modest)

    @property
    def round(self) -> int:
        """The number that seeds this round. Measurements of the error do not count."""
        return len(self.state.history) - self.state.measured.count

    @property
    def exhausted(self) -> bool:
        """Whether every point has been evaluated."""
        return self.accuracy.repeats and self.state.memo is not None and len(self.state.memo.hashes) >= self._points

    @property
    def accuracy(self) -> Accuracy:
        return self.state.measured.accuracy

    @property
    def trusts_jac(self) -> bool:
        return self.state.jac_check is None or self.state.jac_check.output is None

    @property
    def opposed(self) -> Array | None:
        return self.state.constraint_check.opposed if self.state.constraint_check else None

    def traits(self) -> Traits:
        rows = self.rows
        assert rows
        known = bool(self.setup.problem.jac or rows.residuals) and (rows.has_jac | rows.linear).all()
        return Traits(rows.constrained, rows.residuals > 0, bool(known and self.trusts_jac), self.state.ripple)

    def structure(self) -> Structure:
        return self.learner.structure(self.state.learned)

    def outputs(self) -> Array:
        """At the context vector."""
        if self.state.outputs is None:
            return np.full(1 + sum(self.state.sizes or []), np.nan)
        return self.state.outputs

    def lagrangian(self) -> AugmentedLagrangian | None:
        if not (self.rows and self.state.lagrangian):
            return None
        margins = 0.0 if self.accuracy.repeats else self.accuracy.margins(self.outputs())
        return AugmentedLagrangian(self.rows, self.state.lagrangian, TUNING.noise.constraint_margin * margins)

    def context(self) -> Context:
        state, lagrangian, outputs = self.state, self.lagrangian(), self.outputs()
        recalls = self._has_integers and self.accuracy.repeats
        return Context(
            x=state.x,
            outputs=outputs,
            sizes=state.sizes,
            lagrangian=lagrangian.table() if lagrangian else None,
            progress=state.record.nfev / self.budget,
            budget=self.budget,
            accuracy=self.accuracy,
            marker=state.marker,
            step_scale=state.step_scale,
            starts=() if self.space.plain and not state.step_scale else state.starts or (),
            memo=(state.memo or memo.empty_memo(outputs.size)) if recalls else None,
            best=Found(state.record.key, state.record.x, state.record.outputs) if lagrangian else None,
            trusts_jac=self.trusts_jac,
            opposed=self.opposed,
        )

    def merit_key(self, outputs: Array, context: Context) -> Key:
        assert self.rows
        return merit_key(np.array(outputs), self.rows.limits(context.lagrangian), context.lagrangian is not None)

    def move_context(self, indices: Array, part: Array, outputs: Array) -> None:
        state = self.state
        state.x, state.outputs = self.whole(indices, part), outputs
        state.revision += 1

    def whole(self, indices: Array, part: Array) -> Array:
        """The context, with these variables replaced."""
        x = self.state.x.copy()
        x[indices] = part
        return self.space.snap(x)

    def take(self, turns: list[Turn], context: Context) -> Play[list[Outcome]]:
        return (yield Step([self._aimed(turn._replace(width=self.method.width), turn.job) for turn in turns], context))

    def step_of(self, flight: Flight) -> Step:
        turns = [self._aimed(turn, self.schedule.job(turn, flight.context.accuracy)) for turn in flight.turns]
        return Step(turns, flight.context)

    def _aimed(self, turn: Turn, job: Job) -> Turn:
        """A single noisy sample may reach the target by luck, and an ensemble's members cannot see one another reach
        it. It then ends only their round."""
        ends_turn = self.target > -np.inf and self.accuracy.repeats and not job.capabilities.members
        return turn._replace(job=job, target=self.target if ends_turn else -np.inf)

    def take_one(
        self, job: Job, evals: int, indices: Array | None = None, stream: Stream | None = None
    ) -> Play[Outcome]:
        """A round of a single job, counted at once."""
        indices = self.free if indices is None else indices
        evals, number = min(evals, max(self.available, 1)), len(self.state.history) if stream else self.round
        turn = Turn(job, None, indices, evals, evals, (self.seed, int(stream or Stream.ONE_OFF), number))
        [outcome] = yield from self.take([turn], self.context())
        self.count([(turn, outcome)])
        return outcome

    def count(self, taken: Taken, x: Array | None = None) -> None:
        """`x` is the context that they were taken against, if not the present one."""
        state = self.state
        for turn, outcome in taken:
            state.record.add(state.x if x is None else x, turn.indices, outcome)
            # An ensemble's members may have had a gate each, and then none saw all the values.
            if outcome.marker and not turn.job.capabilities.members:
                state.measured.suspect = state.marker == np.inf and self.accuracy.inexact
                state.marker = outcome.marker
        if memos := [outcome.memo for _, outcome in taken if outcome.memo]:
            width = self.outputs().size
            state.memo = (state.memo or memo.empty_memo(width)).including(memos, memo.capacity(self._points, width))

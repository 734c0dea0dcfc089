"""What every kind of round works with: the run's settings and state, its budget, and the taking of turns.

A round is a generator. It yields the turns that it needs, or a flight, and is sent their outcomes. It plans from the
state alone, never from the clock or the workers. It may first launch flights, and otherwise changes the state only
after its last `yield`.
"""

import functools
from collections.abc import Generator
from typing import NamedTuple, TypeVar, cast

import numpy as np

from ccray._engine.constraints.lagrangian import AugmentedLagrangian
from ccray._engine.measurements.output_pattern import given_pattern
from ccray._engine.measurements.structure import StructureLearner
from ccray._engine.method import Method
from ccray._engine.policy.by_gain import ByGain
from ccray._engine.policy.equal_turns import EqualTurns
from ccray._engine.policy.offers import Start
from ccray._engine.policy.schedule import Flight
from ccray._engine.policy.sharing import Sharing
from ccray._engine.rounds.racing import Unassessed
from ccray._engine.seeds import Stream
from ccray._engine.state import RunState
from ccray._engine.tuning import TUNING
from ccray._evaluation import memo
from ccray._evaluation.job import Job
from ccray._evaluation.ranking import Key, better, merit_key
from ccray._evaluation.setup import Setup
from ccray._evaluation.turn import Context, Found, Outcome, Turn
from ccray._grouping.structure import Structure
from ccray._model.accuracy import Accuracy
from ccray._model.constraints import Rows
from ccray._model.pattern import Pattern
from ccray._numerics.types import Array
from ccray.subsolvers._protocol import Traits
from ccray.subsolvers.local.declared_terms import declared_pattern

T = TypeVar("T")
_LEAST_FIELD, _LEAST_UNDECLARED_FIELD = 64, 200  # variables, from which a few stages of modes cost less than a Jacobian


class Step(NamedTuple):
    """Turns that can be taken side by side."""

    turns: list[Turn]
    context: Context


Round = Generator[Step | Flight, list[Outcome], T]
Taken = list[tuple[Turn, Outcome]]


class Run:
    def __init__(self, setup: Setup, method: Method, seed: int, budget: int, target: float, state: RunState) -> None:
        self.setup, self.method, self.seed = setup, method, seed
        self.budget, self.target, self.state = budget, target, state
        self.space = space = setup.problem.space
        self.free, self._points, self._has_integers = space.free(), space.count(), bool(space.integer.any())
        self.reals = self.free[~space.integer[self.free]]
        self.rows: Rows | None = None if state.sizes is None else setup.rows(state.sizes)
        self.rows = self.rows and self.rows.with_opposed(self.opposed).named(state.names)
        self._sharing: Sharing | None = None
        self.learner = StructureLearner(method, seed, self.free)
        schedule = ByGain if method.adaptive else EqualTurns
        self.schedule = schedule(method, seed, space, state.schedule)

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
    def has_waited_in_vain(self) -> bool:
        """Whether a run with no budget of the user's has gained nothing for long enough to end.

        Where there are signs of other valleys, or integers, a long wait says little.
        """
        state, tuning, (before, _) = self.state, TUNING.ending, self.state.last_gain
        if not (self.method.ends_early and self.method.adaptive and state.record.feasible and self.accuracy.repeats):
            return False
        patience = max(tuning.share * self.budget, tuning.multiple * before, tuning.least)
        if not before or state.record.nfev - before < patience:
            return False
        return self.reals.size == self.free.size and not (self.schedule.has_seen_valleys or self.traits().rugged)

    @property
    def is_solved(self) -> bool:
        """Whether a descent under constraints has ended at the best point, with its first-order conditions met."""
        lagrangian = self.state.lagrangian
        return bool(lagrangian and lagrangian.adopted <= self.state.record.fun)

    def opening(self) -> Start | None:
        """If a solver of all the variables has the next turn whatever is measured, its place in the order."""
        return self.schedule.opens(self.context(), self.available) if self.state.lagrangian is None else None

    def opens_with_a_fit(self) -> bool:
        """A fit often ends in less than measuring would cost. It finds its own scale, and begins with long probes."""
        return bool(self.rows and self.rows.residuals and not self.rows.constrained and self.opening() is Start.AT_ONCE)

    def offer_anew(self) -> None:
        """Makes the populations, if what is known of the model has changed since they were made."""
        if self.offers_are_outdated and not self.state.schedule.flights:
            self.state.learned = self.state.learned and self.state.learned._replace(unheard=False)
            self.schedule.adopt(self.structure(), self.traits())

    @property
    def offers_are_outdated(self) -> bool:
        schedule, learned = self.state.schedule, self.state.learned
        return schedule.structure is None or bool(learned and learned.unheard) or schedule.traits != self.traits()

    def follow(self, outcome: Outcome) -> None:
        """Moves the context to the leader of a turn on all the variables, if that is better."""
        if better(*outcome.leader.key, *outcome.start):
            self.move_context(self.free, outcome.leader.part, outcome.leader.outputs)
            self.schedule.note_change()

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
        ripple, gradients = self.state.ripple, bool(known and self.trusts_jac)
        ruggedness, unscaled = ripple if ripple == ripple else None, self.state.step_scale is not None
        traits = Traits(rows.constrained, rows.residuals > 0, gradients, ruggedness, unscaled, self.method.width > 1)
        return traits._replace(
            fields=self._has_fields and self.pattern is None,
            terms=bool(rows.terms and self.pattern),
            declared_terms=self._declared_pattern is not None,
            random=self.state.single_effects_hidden is not None,
            hidden_effects=bool(self.state.single_effects_hidden),
            width=self.method.width,
        )

    @property
    def pattern(self) -> Pattern | None:
        """Of the rows, if it is known and of use."""
        pattern, rows = self.state.pattern or (self.rows and self._given_pattern), self.rows
        return pattern if pattern and rows and pattern.is_sparse(slice(rows.parts or None)) else None

    @functools.cached_property
    def _has_fields(self) -> bool:
        """Bounds with no names may or may not be in an order that means anything, so it takes more to try them."""
        problem = self.setup.problem
        declared = bool(problem.variables.slots or problem.priors)
        largest = max((field.size for field in problem.fields), default=0)
        return min(largest, self.reals.size) >= (_LEAST_FIELD if declared else _LEAST_UNDECLARED_FIELD)

    @functools.cached_property
    def _given_pattern(self) -> Pattern | None:
        assert self.rows
        return given_pattern(self.setup.problem, self.rows)

    @functools.cached_property
    def _declared_pattern(self) -> Pattern | None:
        return declared_pattern(self.setup.problem) if self.method.subsolver is None else None

    def sharing(self) -> Sharing | None:
        """None unless turns can be judged by their own terms, at the present context."""
        rows, pattern = self.rows, self.pattern
        if not (rows and rows.terms and pattern) or pattern.dense.any() or not np.isfinite(self.outputs()).all():
            return None
        if not (self._sharing and self._sharing.pattern is pattern):
            self._sharing = Sharing(pattern)
        return None if rows.constrained and self.state.lagrangian is None else self._sharing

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
            pattern=self.pattern or self._declared_pattern,
            skips=self.method.skips,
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

    def take(self, turns: list[Turn], context: Context) -> Round[list[Outcome]]:
        return (
            yield Step(
                [self._aimed(turn._replace(width=self.method.width), turn.job) if turn.job else turn for turn in turns],
                context,
            )
        )

    def step_of(self, flight: Flight) -> Step:
        context, turns = flight.context, []
        for task in flight.tasks:
            own = [turn._replace(job=self.schedule.job(turn, context.accuracy)) for turn in task]
            names = {self.schedule.populations[turn.slot].offer or self.method.name for turn in task}
            turn = own[0] if len(own) == 1 else cast(Sharing, self.sharing()).as_one(own, context)
            turns.append(self._aimed(turn._replace(solver="+".join(sorted(names))), turn.job))
        return Step(turns, context)

    def _aimed(self, turn: Turn, job: Job) -> Turn:
        """A single noisy sample may reach the target by luck. It then ends only its round."""
        ends_turn = self.target > -np.inf and self.accuracy.repeats
        return turn._replace(job=job, target=self.target if ends_turn else -np.inf)

    def take_one(
        self, job: Job, evals: int, indices: Array | None = None, stream: Stream | None = None
    ) -> Round[Outcome]:
        """A round of a single job, counted at once."""
        indices = self.free if indices is None else indices
        evals, number = min(evals, max(self.available, 1)), len(self.state.history) if stream else self.round
        turn = Turn(job, None, indices, evals, evals, (self.seed, int(stream or Stream.ONE_OFF), number))
        [outcome] = yield from self.take([turn], self.context())
        self.count([(turn, outcome)])
        return outcome

    def ask_for_assessment(self, taken: list[tuple[Array, Outcome]]) -> None:
        """Given each turn's variables and outcome, before the context moves."""
        if not self.accuracy.repeats:
            indices, outcome = min(taken, key=lambda pair: pair[1].best.key)
            spent = sum(outcome.spent for _, outcome in taken)
            self.state.unassessed = Unassessed(spent, self.whole(indices, outcome.best.part))

    def count(self, taken: Taken, x: Array | None = None) -> None:
        """`x` is the context that they were taken against, if not the present one."""
        state = self.state
        for turn, outcome in taken:
            state.record.add(state.x if x is None else x, turn.indices, outcome)
            if outcome.marker:
                state.measured.suspect = state.marker == np.inf and self.accuracy.inexact
                state.marker = outcome.marker
        if memos := [outcome.memo for _, outcome in taken if outcome.memo]:
            width = self.outputs().size
            state.memo = (state.memo or memo.empty_memo(width)).including(memos, memo.capacity(self._points, width))

"""Groups that have no term in common take their turns in the same evaluations, each judged by its own terms.

Each turn runs as it would alone, on an inner gate, and pauses when it asks for points. One evaluation then holds the
next point of every group. Under constraints, a row's penalty counts as a term. The outer gate ranks every evaluation by
the true merit, so a pattern that is wrong costs evaluations and nothing else.
"""

import contextlib
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ccray._evaluation.calls import LIMIT, SPENT
from ccray._evaluation.coroutine import Coroutine
from ccray._evaluation.derivatives import batches
from ccray._evaluation.interpreted import Halted
from ccray._evaluation.job import Capabilities, Gate, Report
from ccray._evaluation.turn import Context, Outcome, StepScale, Turn
from ccray._model.accuracy import EXACT, Accuracy
from ccray._numerics.types import Array
from ccray.subsolvers._inner import gate_over
from ccray.subsolvers._protocol import Subsolver

CHECKS = 4  # evaluations after the turns, which verify that their gains add up
_ADDS_UP = 0.5  # of the sum of their gains


class Member(NamedTuple):
    turn: Turn
    rows: Array  # the terms and constraints that read its variables


@dataclass
class SharedState:
    """It lasts only until the round has landed."""

    outcomes: list[Outcome] = field(default_factory=list)  # with keys as if each turn had been taken alone
    combined: Array | None = None  # every turn's leader


@dataclass(frozen=True, eq=False)
class Shared(Subsolver):
    """Its variables are those of its members, end to end."""

    members: list[Member]
    step_scale: StepScale | None

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(serial=all(member.turn.job.capabilities.serial for member in self.members))

    def start(self, gate: Gate, rng: np.random.Generator) -> SharedState:
        return SharedState()

    def noise_free_estimate(self, state: SharedState, gate: Gate) -> Array | None:
        return state.combined

    def turn_report(self, state: SharedState, gate: Gate) -> Report:
        """Under noise each member has run its own race, on terms whose error is far less than the sum's."""
        return Report(averaging=True)

    def evolve(self, state: SharedState, gate: Gate) -> None:
        ends = np.cumsum([member.turn.indices.size for member in self.members]).tolist()
        with contextlib.ExitStack() as stack:
            groups = [
                stack.enter_context(contextlib.closing(_Group(gate, member, slice(start, end), self.step_scale)))
                for member, start, end in zip(self.members, [0, *ends], ends, strict=False)
            ]
            for group in groups:
                group.begin()
            while waiting := [group for group in groups if group.outcome is None]:
                _serve(gate, waiting, reserve=CHECKS * gate.accuracy.repeats)
        state.outcomes = [group.outcome_in_whole(gate.value) for group in groups]
        state.combined = np.concatenate([outcome.leader.part for outcome in state.outcomes])
        if gate.accuracy.repeats:
            _verify(gate, groups, state.outcomes, state.combined)


class _Group:
    def __init__(self, outer: Gate, member: Member, places: slice, step_scale: StepScale | None) -> None:
        self.places, self.rows, indices = places, member.rows, member.turn.indices
        self.outcome: Outcome | None = None
        self.points, self._merits, self._halted = np.zeros((0, 0)), list[Array](), False
        self._gate = gate_over(outer, places, self._ask)
        self._turn = member.turn._replace(indices=np.arange(indices.size), moved=True, target=-np.inf)
        self._own = float(merit_parts(outer, outer.outputs[None], self.rows).sum())
        self._context = Context(
            x=outer.x[places],
            outputs=np.array([self._own]),
            sizes=[],
            progress=outer.progress,
            budget=outer.budget,
            accuracy=_accuracy_of(outer, self.rows),
            step_scale=step_scale and StepScale(step_scale.scale[indices], step_scale.origin[indices]),
        )
        self._coroutine, self._begun = Coroutine(), False

    def begin(self) -> None:
        self._begun = True
        self._coroutine.run(self._take)

    def _take(self) -> None:
        self.outcome = self._gate.take(self._turn, self._context)

    def _ask(self, points: Array) -> Array:
        self.points, self._merits = points, []
        if not self._halted:
            self._coroutine.pause()
        if self._halted:
            raise Halted
        return np.concatenate(self._merits)[:, None]

    def tell(self, merits: Array) -> None:
        """Of its first points that are waiting."""
        self._merits.append(merits)
        self.points = self.points[len(merits) :]
        if not len(self.points):
            self._coroutine.resume()

    def run_out(self) -> None:
        """The outer turn has no more evaluations, so this one has none either."""
        handle = self._gate.handle
        handle[LIMIT] = handle[SPENT] + sum(map(len, self._merits)) + len(self.points)
        self.tell(np.full(len(self.points), np.nan))

    def outcome_in_whole(self, merit: float) -> Outcome:
        outcome = self.outcome
        assert outcome
        if outcome.error:
            raise outcome.error
        (violation, start), (_, end) = outcome.start, outcome.leader.key
        outcome.start = violation, merit
        outcome.leader = outcome.best = outcome.leader._replace(key=(violation, merit - (start - end)))
        return outcome

    def close(self) -> None:
        self._halted = True
        if self._begun and self.outcome is None:
            self._coroutine.resume()
        self._coroutine.close()


def merit_parts(gate: Gate, outputs: Array, rows: Array) -> Array:
    """What these rows add to the merit of each point."""
    values = outputs[:, 1 + rows]
    if gate.lagrangian is None:
        return values
    floor, ceiling, weight = gate.lagrangian[:, rows]
    return np.where(rows < gate.rows.terms, values, weight * (values - np.clip(values, floor, ceiling)) ** 2)


def _accuracy_of(gate: Gate, rows: Array) -> Accuracy:
    accuracy, terms = gate.accuracy, 1 + rows[rows < gate.rows.terms]
    if accuracy is EXACT:
        return EXACT
    error = np.array([np.linalg.norm(accuracy.errors(gate.outputs)[terms])])
    size = np.broadcast_to(accuracy.sizes, gate.outputs.shape)[terms].sum(keepdims=True)
    random = False if accuracy.repeats else np.ones(1, bool)
    return accuracy._replace(absolute=error, relative=0.0, resolution=0.0, random=random, sizes=size)


def _serve(gate: Gate, groups: list[_Group], reserve: int) -> None:
    """Evaluates as many points as every group has waiting."""
    count = min(gate.left - reserve, *(len(group.points) for group in groups))
    if count <= 0:
        for group in groups:
            group.run_out()
        return
    numbers = batches(gate, np.arange(count))[0]
    for group, merits in zip(groups, _merits(gate, groups, numbers, reserve), strict=True):
        group.tell(merits)


def _merits(gate: Gate, groups: list[_Group], numbers: Array, reserve: int) -> Array:
    """A row for each group. Where the whole model fails, the groups are halved to find those at fault."""
    points = np.tile(gate.x, (numbers.size, 1))
    for group in groups:
        points[:, group.places] = group.points[numbers]
    with gate.in_pairs(len(points)):  # as a race has them, and so that a group's samples get seeds of their own
        outputs = gate.measure(points)
    with np.errstate(all="ignore"):
        merits = np.array([merit_parts(gate, outputs, group.rows).sum(axis=1) for group in groups])
    failed, half = ~np.isfinite(merits).any(axis=0), len(groups) // 2
    for some in (slice(half), slice(half, None)) if half and failed.any() else ():
        if gate.left - reserve >= failed.sum():
            merits[some, failed] = _merits(gate, groups[some], numbers[failed], reserve)
    return merits


def _verify(gate: Gate, groups: list[_Group], outcomes: list[Outcome], combined: Array) -> None:
    """If the gains do not add up, the groups interact. Half the move, or the best group's alone, may still gain."""
    gains = [outcome.start[1] - outcome.leader.key[1] for outcome in outcomes]
    if np.array_equal(combined, gate.x) or gate.value - gate.evaluate(combined)[0] >= _ADDS_UP * sum(gains):
        return
    alone, best = gate.x.copy(), groups[int(np.argmax(gains))].places
    alone[best] = combined[best]
    gate.evaluate(np.array([np.where(gate.choice, gate.x, (gate.x + combined) / 2), alone]))

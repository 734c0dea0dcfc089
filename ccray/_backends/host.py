"""Takes many turns at once, and evaluates nothing: each turn pauses with a request, and goes on with its answer.

The driver has a host, and so has each actor that holds populations.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ccray._evaluation.algebra import watched_by
from ccray._evaluation.coroutine import Coroutine
from ccray._evaluation.gate import Gate
from ccray._evaluation.interpreted import Failures, Halted
from ccray._evaluation.points import Changes, Points
from ccray._evaluation.setup import Setup
from ccray._evaluation.turn import Context, Outcome, Turn
from ccray._evaluation.watch import Watch
from ccray._model.gradients import Derivatives
from ccray._numerics.types import Array
from ccray.subsolvers._protocol import Member


class Request(NamedTuple):
    points: Points
    needed: int  # the turn may go on once so many are known
    wants_derivatives: bool = False  # at its one point


class Brood(NamedTuple):
    """An ensemble's member offers its offspring, and is answered with those of all members."""

    points: Array


class Answer(NamedTuple):
    outputs: Array
    first_failure: str | None = None
    derivatives: Derivatives | None = None


Reply = Request | Brood | Outcome


class Host:
    """Its turns are known by any key."""

    def __init__(self, setup: Setup, watch: Watch) -> None:
        self._setup, self._watch = setup, watch
        self._busy: dict[object, _Runner] = {}
        self._free: list[_Runner] = []

    def begin(self, key: object, turn: Turn, context: Context, points_at_once: int) -> Reply:
        assert context.sizes is not None
        runner = self._free.pop() if self._free else _Runner(self._setup, context.sizes, points_at_once, self._watch)
        self._busy[key] = runner
        return self._noting_the_end(key, runner.begin(turn, context))

    def answer(self, key: object, answer: Answer) -> Reply:
        return self._noting_the_end(key, self._busy[key].go_on(answer))

    def _noting_the_end(self, key: object, reply: Reply) -> Reply:
        if isinstance(reply, Outcome):
            self._free.append(self._busy.pop(key))
        return reply

    def drop(self, key: object) -> None:
        if runner := self._busy.get(key):
            self._noting_the_end(key, runner.go_on(None))

    def close(self) -> None:
        for key in list(self._busy):
            self.drop(key)
        while self._free:
            self._free.pop().coroutine.close()


class _Runner:
    """Takes one turn at a time, and is its gate's source."""

    def __init__(self, setup: Setup, sizes: list[int], points_at_once: int, watch: Watch) -> None:
        given = {"skip_errors": setup.skip_errors, "watch": Watch(), "parallelism": points_at_once}
        self._gate = Gate(setup.problem, setup.rows(sizes), source=self, **given)  # type: ignore[arg-type]
        self._watch, self.coroutine = watch, Coroutine()
        self._reply: Reply
        self._answer: Answer | None

    def begin(self, turn: Turn, context: Context) -> Reply:
        if isinstance(turn.job, Member):
            turn = turn._replace(job=turn.job.trading_by(lambda points: self._ask(Brood(points)).outputs))
        self._held: list[Changes] = []
        self._share, self._dropped = 1.0, False

        def take() -> None:
            with watched_by(self._watch):
                self._reply = self._gate.take(turn, context)

        self.coroutine.run(take)
        return self._reply

    def go_on(self, answer: Answer | None) -> Reply:
        """With None it gives up."""
        self._answer, self._dropped = answer, answer is None
        self.coroutine.resume()
        return self._reply

    def _ask(self, request: Request | Brood) -> Answer:
        if not self._dropped:
            self._reply = request
            self.coroutine.pause()
        if self._answer is None:
            raise Halted
        return self._answer

    def needs(self, share: float) -> None:
        self._share = share

    def hold(self, points: Array) -> None:
        if not self._held:
            self._base = points[0].copy()
        self._held.append(Changes.of(points, self._base))

    def fill(self, points: Array, outputs: Array, failures: Failures) -> Iterator[int]:
        self.hold(points)
        batch, self._held = Points(self._base, Changes.joined(self._held)), []
        answer = self._ask(Request(batch, math.ceil(self._share * len(batch) - 1e-9)))
        outputs[:] = answer.outputs
        failures.note(answer.first_failure)
        yield len(batch)

    def differentiate(self, point: Array, failures: Failures) -> Derivatives:
        answer = self._ask(Request(Points.of(np.array([point])), 1, wants_derivatives=True))
        failures.note(answer.first_failure)
        assert answer.derivatives
        return answer.derivatives

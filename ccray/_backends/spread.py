"""Takes turns here, but has their batches of points evaluated elsewhere: by Ray's workers, or by the caller."""

import collections
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from ccray._backends.protocol import Done
from ccray._evaluation.algebra import watched_by
from ccray._evaluation.coroutine import Coroutine
from ccray._evaluation.gate import Gate
from ccray._evaluation.interpreted import Failures, Halted
from ccray._evaluation.ranking import better
from ccray._evaluation.setup import Setup
from ccray._evaluation.turn import Found, Outcome, Piece, Task
from ccray._evaluation.watch import Watch
from ccray._model.gradients import Derivatives
from ccray._numerics.types import Array

_LEAST_AT_ONCE = 64  # turns. Each has a thread and a gate, so only a larger parallelism gets more


@dataclass(eq=False)
class Batch:
    """Whoever computes rows of `outputs` marks them as `known`. The turn goes on when it is woken with all known."""

    task: Task
    first: int  # the number of its first point
    points: Array
    outputs: Array
    wake: Callable[[], None]
    wants_derivatives: bool = False  # at its one point
    derivatives: Derivatives | None = None
    failures: dict[int, str] = field(default_factory=dict)  # by row
    error: BaseException | None = None
    sent: int = 0  # the rows before this have been handed out

    def __post_init__(self) -> None:
        self.known, self.missing = np.zeros(len(self.points), bool), len(self.points)

    def urgency(self) -> tuple[bool, int]:
        """Least first. A small batch holds up its turn as much as a large one."""
        return self.task.background, len(self.points)

    def deliver(self, start: int, piece: Piece) -> None:
        self.error, self.derivatives = self.error or piece.error, piece.derivatives
        if piece.first_failure:
            self.failures[start] = piece.first_failure
        if piece.spent:
            self.outputs[start : start + piece.spent], self.known[start : start + piece.spent] = piece.outputs, True
            self.missing -= piece.spent


class Spreader:
    def __init__(self, setup: Setup, parallelism: int, watch: Watch) -> None:
        self.setup, self.parallelism, self.watch = setup, parallelism, watch
        self.opened: list[Batch] = []  # for the backend to take
        self.done: Done = []
        self.busy: set[_Runner] = set()
        self._free: list[_Runner] = []
        self._waiting: collections.deque[Task] = collections.deque()

    def begin(self, task: Task) -> None:
        (self._waiting.append if task.turn.slot >= 0 else self._waiting.appendleft)(task)
        self.fill_up()

    def fill_up(self) -> None:
        """Begins the turns for which there is room."""
        while self._waiting and len(self.busy) < max(_LEAST_AT_ONCE, self.parallelism):
            task = self._waiting.popleft()
            assert task.context.sizes is not None
            self.busy.add(runner := self._free.pop() if self._free else _Runner(self, task.context.sizes))
            runner.begin(task)

    def finish(self, runner: "_Runner", number: int, outcome: Outcome) -> None:
        self.busy.remove(runner)
        self._free.append(runner)
        self.done.append((number, outcome))

    def take_done(self) -> Done:
        done, self.done = self.done, []
        return done

    def halt(self) -> Done:
        self._waiting.clear()
        for runner in list(self.busy):
            runner.halt()
        self.opened.clear()
        return self.take_done()

    def close(self) -> None:
        self.halt()
        while self._free:
            self._free.pop().coroutine.close()


class _Runner:
    """Takes one turn at a time. It is its gate's source, and pauses the turn until a batch is known."""

    def __init__(self, spreader: Spreader, sizes: list[int]) -> None:
        self._spreader, setup = spreader, spreader.setup
        given = {"skip_errors": setup.skip_errors, "watch": Watch(), "parallelism": spreader.parallelism}
        self._gate = Gate(setup.problem, setup.rows(sizes), source=self, **given)  # type: ignore[arg-type]
        self.coroutine = Coroutine()

    def begin(self, task: Task) -> None:
        self._task, self._count, self._halted = task, 0, False
        self._uncounted: list[tuple[Array, Array]] = []  # points and outputs that were out of order at a halt
        self.coroutine.run(self._take)

    def halt(self) -> None:
        self._halted = True
        self.coroutine.resume()

    def _take(self) -> None:
        with watched_by(self._spreader.watch):
            outcome = self._gate.take(self._task.turn, self._task.context, self._task.journal)
        self._count_the_rest(outcome)
        self._spreader.finish(self, self._task.number, outcome)

    def _open(self, points: Array, outputs: Array) -> Batch:
        if self._halted:
            raise Halted
        batch = Batch(self._task, self._task.number + self._count, points, outputs, self.coroutine.resume)
        self._count += len(points)
        self._spreader.opened.append(batch)
        return batch

    def fill(self, points: Array, outputs: Array, failures: Failures) -> Iterator[int]:
        batch, done = self._open(points, outputs), 0
        while done < len(points) and not self._halted:
            self.coroutine.pause()
            done = int(batch.known.argmin()) if batch.missing else len(points)
            for row in sorted(row for row in batch.failures if row < done):
                failures.note(batch.failures[row])
            yield done
        if done < len(points):
            self._uncounted = [(points[k], outputs[k].copy()) for k in done + np.flatnonzero(batch.known[done:])]
            raise batch.error or Halted

    def differentiate(self, point: Array, failures: Failures) -> Derivatives:
        batch = self._open(point[None], np.zeros((1, 0)))
        batch.wants_derivatives = True
        while batch.derivatives is None and not self._halted:
            self.coroutine.pause()
        if batch.derivatives is None:
            raise batch.error or Halted
        failures.note(batch.failures.get(0))
        return batch.derivatives

    def _count_the_rest(self, outcome: Outcome) -> None:
        """They may be its best point only if the search has them exactly as the model had."""
        gate, exact = self._gate, not self._spreader.setup.problem.space.log.any()
        for point, outputs in self._uncounted:
            outcome.spent += 1
            outcome.nans += int(np.isnan(outputs).any())
            if exact and better(*(key := gate.best_key(outputs)), *outcome.best.key):
                outcome.best = Found(key, point[gate.indices], outputs)

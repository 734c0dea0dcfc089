"""The backend whose one worker is the caller: it offers points by number, and is told their outputs."""

import math
from collections.abc import Iterator

import numpy as np

from ccray._backends.batch import Batch
from ccray._backends.host import Request
from ccray._backends.local import sizing_outcome, sizing_point
from ccray._backends.protocol import Done
from ccray._backends.spread import Spreader
from ccray._evaluation.journal import Entries
from ccray._evaluation.points import Points
from ccray._evaluation.setup import Setup
from ccray._evaluation.turn import Task
from ccray._evaluation.watch import Watch
from ccray._numerics.types import Array


class CallerBackend:
    lost = None

    def __init__(self, setup: Setup, sizes: list[int], parallelism: int) -> None:
        """Where the number of terms is not yet known, `sizes` has 0 for it."""
        self._setup, self._spreader = setup, Spreader(setup, parallelism, Watch())
        self._spreader.on_open = self._answer_guarded
        self.rows = setup.rows(sizes)
        self.open: dict[int, tuple[Batch, int]] = {}  # by number: the points that are out, with their rows
        self.can_go_on = False

    def submit(self, tasks: list[Task]) -> None:
        for task in tasks:
            if task.context.sizes is None:
                self._ask_for_sizes(task)
            else:
                self._spreader.begin(task)

    def collect(self) -> Done:
        self._spreader.advance()
        self.can_go_on = False
        return self._spreader.take_done()

    def wait_for_late_points(self) -> bool:
        self.can_go_on = False
        return False

    def halt(self) -> Done:
        self.open = {}
        return self._spreader.halt()

    def close(self) -> None:
        self._spreader.close()

    def offers(self) -> Iterator[tuple[int, Array]]:
        """New points with their numbers, the most urgent first. Each is out once it has been yielded."""
        while parts := self._spreader.queue.take(1):
            [(batch, rows)] = parts
            self.open[batch.first + rows.start] = batch, rows.start
            yield batch.first + rows.start, batch.points.row(rows.start)

    def waiting(self) -> dict[int, tuple[Batch, int]]:
        """The points that have yet to be offered."""
        batches = self._spreader.queue.batches()
        return {batch.first + row: (batch, row) for batch in batches for row in np.flatnonzero(~batch.out).tolist()}

    def reopen(self, number: int, batch: Batch, row: int) -> None:
        """Takes a waiting point to be out."""
        batch.hand_out(row)
        self.open[number] = batch, row

    def entries(self, number: int, told: Array) -> Entries:
        """What telling this would add to the log."""
        batch, row = self.open[number]
        return batch.entries(row, self.completed(batch.points.row(row), told)[None], [math.nan], {})

    def tell(self, entries: Entries) -> None:
        batch, row = self.open.pop(entries.number)
        self._fit_to(batch, entries.outputs[0])
        batch.accept(row, entries.outputs, {})
        self.can_go_on |= bool(self._spreader.ready or self._spreader.done or batch.answered)

    def completed(self, point: Array, told: Array) -> Array:
        """With the linear constraints, which ccray computes itself."""
        matrix = self.rows.matrix
        return told if matrix is None else np.append(told, (matrix @ point[: self._setup.problem.dim, None]).T)

    def expect_outputs(self, count: int) -> None:
        """The first point shows how many terms there are."""
        if (terms := count - 1 - self.rows.count) > 0:
            self.rows = self._setup.rows([terms, *self.rows.sizes[1:]])

    def _fit_to(self, batch: Batch, outputs: Array) -> None:
        if outputs.size > batch.outputs.shape[1]:
            self.expect_outputs(outputs.size)
            batch.outputs, batch.limits = np.zeros((1, outputs.size)), self.rows.limits()

    def _answer_guarded(self, batch: Batch) -> None:
        """A point that breaks a `keep_feasible` constraint is not offered."""
        problem, rows = self._setup.problem, self.rows
        unknown = np.append(np.inf, np.full(sum(rows.sizes[: problem.joint_count]), np.nan))
        for row in np.flatnonzero(~batch.out).tolist() if problem.guards else ():
            outputs = self.completed(batch.points.row(row), unknown)[None]
            if not all(problem.constraints[k].admits(outputs[:, rows.columns(k)])[0] for k in problem.guards):
                batch.hand_out(row)
                batch.task.journal.write(batch.entries(row, outputs, [0.0], {}))
                batch.accept(row, outputs, {})

    def _ask_for_sizes(self, task: Task) -> None:
        """The sizes are known here, but `minimize` must spend its first round on them, and the two are to agree."""

        def finish(batch: Batch) -> None:
            blocks = np.split(batch.outputs, np.cumsum([1, *self.rows.sizes[:-1]]), axis=1)
            known = self.rows.terms or not self._setup.problem.reports_terms
            outcome = sizing_outcome(self._setup, task.context.x, blocks if known else None)
            self._spreader.done.append((task.number, outcome))

        points = Points.of(sizing_point(self._setup, task.turn, task.context)[None])
        batch = Batch(task, task.number, Request(points, 1), self.rows.limits(), finish)
        if paid := task.journal.book.by_number.get(task.number):
            self._fit_to(batch, paid.outputs)
        batch.recall()
        self._answer_guarded(batch)
        self._spreader.queue.push(batch)

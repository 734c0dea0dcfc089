"""The backend whose one worker is the caller: it offers points by number, and is told their outputs."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ccray._backends.local import sizing_outcome, sizing_point
from ccray._backends.protocol import Done
from ccray._backends.spread import Batch, Spreader
from ccray._evaluation.ranking import WORST, Key, better, result_key
from ccray._evaluation.setup import Setup
from ccray._evaluation.turn import Task
from ccray._evaluation.watch import Watch
from ccray._numerics.types import Array

Recall = Callable[[int, Array], Array | None]  # what was told of this point, by this number, before a resume


class Told(NamedTuple):
    key: Key
    x: Array
    outputs: Array


class CallerBackend:
    lost = None

    def __init__(self, setup: Setup, sizes: list[int], parallelism: int, recall: Recall | None) -> None:
        """Where the number of terms is not yet known, `sizes` has 0 for it."""
        self._setup, self._recall, self._spreader = setup, recall, Spreader(setup, parallelism, Watch())
        self._set_sizes(sizes)
        self._unsent: list[Batch] = []
        self._complete: list[Batch] = []
        self.open: dict[int, tuple[Batch, int]] = {}  # by number: the points that are out, with their rows
        self.counts: dict[int, list[int]] = {}  # by task: the points that are known, and the failures among them
        self.best = Told(WORST, np.zeros(0), np.zeros(0))

    def _set_sizes(self, sizes: list[int]) -> None:
        self.rows = self._setup.rows(sizes)
        self._limits, self._told_width = self.rows.limits(), 1 + sum(sizes[: self._setup.problem.joint_count])

    @property
    def can_go_on(self) -> bool:
        return bool(self._complete)

    def submit(self, tasks: list[Task]) -> None:
        for task in tasks:
            self.counts[task.number] = [0, 0]
            if task.context.opposed is not None:
                self._limits = self.rows.with_opposed(task.context.opposed).limits()
            if task.context.sizes is None:
                self._spreader.opened.append(self._sizing_batch(task))
            else:  # with a replay, its points would be numbered otherwise
                self._spreader.begin(task._replace(turn=task.turn._replace(replay=None), journal=[]))

    def collect(self) -> Done:
        spreader = self._spreader
        while not spreader.done and (spreader.opened or self._complete):
            while spreader.opened:
                self._open(spreader.opened.pop(0))
            if self._complete:
                self._complete.pop(0).wake()
                spreader.fill_up()
        return spreader.take_done()

    def halt(self) -> Done:
        self._unsent, self._complete, self.open = [], [], {}
        return self._spreader.halt()

    def close(self) -> None:
        self._spreader.close()

    def offers(self) -> Iterator[tuple[int, Array]]:
        """New points with their numbers, the most urgent first. Each is out once it has been yielded."""
        self._unsent.sort(key=Batch.urgency)
        while self._unsent:
            batch = self._unsent[0]
            row, batch.sent = batch.sent, batch.sent + 1
            if batch.sent == len(batch.points):
                del self._unsent[0]
            if not batch.known[row] and batch.first + row not in self.open:
                self.open[batch.first + row] = batch, row
                yield batch.first + row, batch.points[row]

    def reopen(self, numbers: set[int]) -> None:
        """Takes those of the waiting points that were out before a resume to be out again."""
        for batch in self._unsent:
            rows = [row for row in np.flatnonzero(~batch.known).tolist() if batch.first + row in numbers]
            self.open.update({batch.first + row: (batch, row) for row in rows})

    def tell(self, number: int, outputs: Array | float) -> None:
        self._accept(*self.open.pop(number), outputs)

    def _accept(self, batch: Batch, row: int, told: Array | float) -> None:
        if (terms := np.size(told) - self._told_width) > 0:  # the first point has shown how many there are
            self._set_sizes([terms, *self.rows.sizes[1:]])
            batch.outputs = np.insert(batch.outputs, [1] * terms, 0.0, axis=1)
        outputs, counts = batch.outputs[row], self.counts[batch.task.number]
        outputs[: self._told_width] = told
        key = result_key(outputs, self._limits)
        if better(*key, *self.best.key):
            self.best = Told(key, batch.points[row, : self._setup.problem.dim].copy(), outputs.copy())
        counts[0] += 1
        counts[1] += key[0] == np.inf and bool(np.isnan(outputs).any())
        batch.known[row], batch.missing = True, batch.missing - 1
        if not batch.missing:
            self._complete.append(batch)

    def _open(self, batch: Batch) -> None:
        """Fills in the linear constraints, and all that needs no asking."""
        problem, rows = self._setup.problem, self.rows
        if rows.matrix is not None:
            batch.outputs[:, self._told_width :] = (rows.matrix @ batch.points[:, : problem.dim].T).T
        admitted = np.ones(len(batch.points), bool)
        for k in problem.guards:
            admitted &= problem.constraints[k].admits(batch.outputs[:, rows.columns(k)])
        for row in np.flatnonzero(~admitted).tolist():
            self._accept(batch, row, np.append(np.inf, np.full(self._told_width - 1, np.nan)))
        for row in np.flatnonzero(admitted).tolist() if self._recall else ():
            if self._recall and (told := self._recall(batch.first + row, batch.points[row])) is not None:
                self._accept(batch, row, told)
        if batch.missing:
            self._unsent.append(batch)

    def _sizing_batch(self, task: Task) -> Batch:
        """The sizes are known here, but `minimize` must spend its first round on them, and the two are to agree."""
        context, outputs = task.context, np.zeros((1, 1 + self.rows.count))

        def finish() -> None:
            blocks = np.split(batch.outputs, np.cumsum([1, *self.rows.sizes[:-1]]), axis=1)
            known = self.rows.terms or not self._setup.problem.reports_terms
            self._spreader.done.append((task.number, sizing_outcome(self._setup, context.x, blocks if known else None)))

        batch = Batch(task, task.number, sizing_point(self._setup, task.turn, context)[None], outputs, finish)
        return batch

"""A turn's request while its points are out, and the queue in which such batches wait for workers."""

import heapq
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from ccray._backends.host import Answer, Request
from ccray._evaluation.journal import Entries, Kind
from ccray._evaluation.logged import derivative_entries, derivatives_in
from ccray._evaluation.ranking import best_row, better
from ccray._evaluation.turn import Piece, Task
from ccray._model.gradients import Derivatives
from ccray._numerics.types import Array


class Batch:
    """It keeps its task's journal up to date, and calls `on_ready` once, when enough of it is known."""

    def __init__(
        self, task: Task, first: int, request: Request, limits: Array, on_ready: Callable[["Batch"], None]
    ) -> None:
        self.task, self.first = task, first
        self.points, self.wants_derivatives = request.points, request.wants_derivatives
        self.limits, self._on_ready, self._missing = limits, on_ready, request.needed
        self.outputs = np.full((len(self.points), 1 + limits.shape[1]), np.inf)
        self.known, self.out = np.zeros((2, len(self.points)), bool)  # the second includes the first
        self.unsent, self._next = len(self.points), 0
        self.answered = False  # what comes after that is late
        self.reference: Any = None  # to the request, if it is in Ray's object store
        self._failures: dict[int, str] = {}
        self._derivatives: Derivatives | None = None

    def recall(self) -> None:
        """Takes from the log what was evaluated before a resume."""
        journal = self.task.journal
        for row in range(len(self.points)) if journal.book.has_entries else ():
            if not (paid := journal.recall(self.first + row, self.points.row(row), derivatives=self.wants_derivatives)):
                continue
            self.hand_out(row)
            if paid.kind == Kind.LATE:  # so the search goes on without it, as it did before
                self.known[row] = True
                self._count(row, paid.outputs[None], paid.failure)
            else:
                found = derivatives_in(paid) if self.wants_derivatives else None
                self.accept(row, paid.outputs[None], {0: paid.failure} if paid.failure else {}, found)

    def hand_out(self, row: int) -> None:
        self.unsent, self.out[row] = self.unsent - (not self.out[row]), True

    def next_rows(self, most: int) -> slice:
        """Hands out the next that are adjacent."""
        while self.out[self._next]:
            self._next += 1
        free = ~self.out[self._next : self._next + most]
        rows = slice(self._next, self._next + (free.size if free.all() else int(free.argmin())))
        self.out[rows], self.unsent, self._next = True, self.unsent - (rows.stop - rows.start), rows.stop
        return rows

    def deliver(self, start: int, piece: Piece) -> None:
        """Logs and accepts the outputs from this row on."""
        journal = self.task.journal
        if found := piece.derivatives:
            point, failure = self.points.row(0), piece.failures.get(0)
            journal.write(derivative_entries(self.first, journal.solver, point, found, piece.seconds, failure))
            self.accept(0, np.zeros((1, 0)) if found.outputs is None else found.outputs[None], piece.failures, found)
        elif piece.spent:
            if journal.book.writer is not None:
                journal.write(self.entries(start, piece.outputs, piece.each, piece.failures))
            self.accept(start, piece.outputs, piece.failures)

    def entries(self, start: int, outputs: Array, seconds: list[float], failures: dict[int, str]) -> Entries:
        points, kind = self.points[start : start + len(outputs)], Kind.LATE if self.answered else Kind.POINT
        return Entries(self.first + start, self.task.journal.solver, points, outputs, seconds, failures, kind)

    def accept(self, start: int, outputs: Array, failures: dict[int, str], found: Derivatives | None = None) -> None:
        self.known[start : start + len(outputs)] = True
        self._count(start, outputs, next(iter(failures.values()), None))
        if self.answered:
            self.task.journal.late -= len(outputs)
            self.task.journal.late_nans += int(np.isnan(outputs).any(axis=1).sum())
            return
        if found is None:
            self.outputs[start : start + len(outputs)] = outputs
        self._derivatives = found
        self._failures.update({start + row: text for row, text in failures.items()})
        before, self._missing = self._missing, self._missing - len(outputs)
        if before > 0 >= self._missing:
            self._on_ready(self)

    def _count(self, start: int, outputs: Array, failure: str | None) -> None:
        journal = self.task.journal
        journal.spent += len(outputs)
        journal.first_failure = journal.first_failure or failure
        if not outputs.size:
            journal.njev += 1
            return
        journal.nans += int(np.isnan(outputs).any(axis=1).sum())
        row, key = best_row(outputs, self.limits)
        if better(*key, *journal.best.key):
            journal.note_best(key, self.points.row(start + row)[: self.task.context.x.size], outputs[row])

    def answer(self) -> Answer:
        """Points that have not been handed out are dropped."""
        journal, self.answered = self.task.journal, True
        if not self.known.all():
            journal.dropped += self.unsent
            journal.late += int((self.out & ~self.known).sum())
            journal.skipped = True
        return Answer(self.outputs, self._failures[min(self._failures)] if self._failures else None, self._derivatives)


class BatchQueue:
    """The most urgent first. A small batch holds up its turn as much as a large one."""

    def __init__(self) -> None:
        self._heap: list[tuple[bool, int, int, Batch]] = []
        self._order = itertools.count()
        self._unsent: dict[Batch, int] = {}  # as last seen
        self.waiting = 0  # points, or a few more where some have been dropped

    def push(self, batch: Batch) -> None:
        heapq.heappush(self._heap, (batch.task.background, len(batch.points), next(self._order), batch))
        self._unsent[batch] = batch.unsent
        self.waiting += batch.unsent

    def first(self) -> Batch | None:
        while self._heap and ((batch := self._heap[0][-1]).answered or not batch.unsent):
            self.waiting -= self._unsent.pop(heapq.heappop(self._heap)[-1])
        return batch if self._heap else None

    def take(self, most: int, *, joined: bool = False) -> list[tuple[Batch, slice]]:
        """Up to so many points: of one batch, or if `joined` of several."""
        parts: list[tuple[Batch, slice]] = []
        while most and (batch := self.first()) and not (parts and batch.wants_derivatives):
            parts.append((batch, rows := batch.next_rows(most)))
            count = rows.stop - rows.start
            self._unsent[batch], self.waiting, most = self._unsent[batch] - count, self.waiting - count, most - count
            if batch.wants_derivatives or not joined:
                break
        return parts

    def batches(self) -> list[Batch]:
        return [batch for batch in self._unsent if not batch.answered]

    def clear(self) -> None:
        self._heap, self._unsent, self.waiting = [], {}, 0


def deliver(parts: list[tuple[Batch, slice]], piece: Piece) -> None:
    """The piece has the outputs of these rows, end to end; fewer if it was cut short."""
    start = 0
    for batch, rows in parts:
        stop = start + rows.stop - rows.start
        failures = {row - start: text for row, text in piece.failures.items() if start <= row < stop}
        own = piece._replace(outputs=piece.outputs[start:stop], each=piece.each[start:stop], failures=failures)
        batch.deliver(rows.start, own)
        start = stop

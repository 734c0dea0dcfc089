"""A source whose evaluations go into a journal as they finish, unless the journal has them already."""

import time
from collections.abc import Iterator

import numpy as np

from ccray._evaluation.interpreted import Failures, Source
from ccray._evaluation.journal import Entries, Journal, Kind, Paid
from ccray._evaluation.watch import Watch
from ccray._model.gradients import Derivatives, packed, unpacked
from ccray._numerics.types import Array

WORTH_WRITING = 0.005  # seconds of the model's time: a model that is slower has each evaluation written at once


class Logged:
    def __init__(self, source: Source, journal: Journal, watch: Watch) -> None:
        self._source, self._journal, self._watch, self._number = source, journal, watch, journal.first

    def fill(self, points: Array, outputs: Array, failures: Failures) -> Iterator[int]:
        first, self._number = self._number, self._number + len(points)
        start = 0  # of the points that have yet to be computed
        for row in range(len(points)) if self._journal.book.has_entries else ():
            if paid := self._recall(first + row, points[row]):
                yield from self._compute(first, points, outputs, failures, slice(start, row))
                outputs[row], start = paid.outputs, row + 1
                failures.note(paid.failure)
                yield start
        yield from self._compute(first, points, outputs, failures, slice(start, len(points)))

    def _recall(self, number: int, point: Array, *, derivatives: bool = False) -> Paid | None:
        self._watch.in_user_code = False  # a signal must not interrupt a write
        paid = self._journal.recall(number, point, derivatives=derivatives)
        self._watch.in_user_code = True
        return paid

    def _compute(self, first: int, points: Array, outputs: Array, failures: Failures, rows: slice) -> Iterator[int]:
        first, points, outputs = first + rows.start, points[rows], outputs[rows]
        seconds: list[float] = []
        texts: dict[int, str] = {}
        clock, written, unwritten_seconds = time.perf_counter, 0, 0.0

        def write() -> None:
            nonlocal written, unwritten_seconds
            was_in_user_code, self._watch.in_user_code = self._watch.in_user_code, False
            new, failed = slice(written, len(seconds)), {row - written: texts.pop(row) for row in list(texts)}
            solver = self._journal.solver
            self._journal.write(
                Entries(first + written, solver, points[new].copy(), outputs[new].copy(), seconds[new], failed)
            )
            written, unwritten_seconds, self._watch.in_user_code = len(seconds), 0.0, was_in_user_code

        try:
            failures.latest, began = None, clock()
            for done in self._source.fill(points, outputs, failures) if len(points) else ():
                took, before = clock() - began, len(seconds)
                if failures.latest:
                    failed = before + np.flatnonzero(np.isnan(outputs[before:done]).any(axis=1))
                    texts.update(dict.fromkeys(failed.tolist(), failures.latest))
                    failures.latest = None
                seconds += [took] if done == before + 1 else [took / (done - before)] * (done - before)
                unwritten_seconds += took
                if unwritten_seconds >= WORTH_WRITING:
                    write()
                yield rows.start + done
                began = clock()
        finally:
            if written < len(seconds):
                write()

    def differentiate(self, point: Array, failures: Failures) -> Derivatives:
        number, self._number = self._number, self._number + 1
        if paid := self._recall(number, point, derivatives=True):
            failures.note(paid.failure)
            return derivatives_in(paid)
        failures.latest, began = None, time.perf_counter()
        found = self._source.differentiate(point, failures)
        self._watch.in_user_code = False
        seconds = time.perf_counter() - began
        self._journal.write(derivative_entries(number, self._journal.solver, point, found, seconds, failures.latest))
        return found


def derivative_entries(
    number: int, solver: str, point: Array, found: Derivatives, seconds: float, failure: str | None
) -> Entries:
    outputs, kind = (np.zeros(0), Kind.JAC) if found.outputs is None else (found.outputs, Kind.POINT)
    failures = {0: failure} if failure else {}
    return Entries(number, solver, point[None].copy(), outputs[None], [seconds], failures, kind, packed(found.matrix))


def derivatives_in(paid: Paid) -> Derivatives:
    assert paid.derivatives is not None
    return Derivatives(unpacked(paid.derivatives), paid.outputs.copy() if paid.outputs.size else None)

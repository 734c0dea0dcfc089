"""Where the kernel calls back into Python: for a Python model, to explain a failure, and to look for a stop."""

import ctypes
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from ccray._evaluation import kernel
from ccray._evaluation.calls import DATA, ENTRY, LIMIT, SPENT
from ccray._evaluation.interpreted import Elsewhere, Failures, Halted, Source, differentiate
from ccray._evaluation.journal import Journal
from ccray._evaluation.kernel import BEST, FAILED, FULL, POLL
from ccray._evaluation.layout import Layout
from ccray._evaluation.logged import Logged
from ccray._evaluation.ranking import Key, best_row, better
from ccray._evaluation.seeding import Seeding
from ccray._evaluation.watch import Watch
from ccray._model.constraints import Rows
from ccray._model.definition import Definition
from ccray._model.errors import InputError
from ccray._model.gradients import Derivatives
from ccray._model.inputs import as_number
from ccray._model.terms import read_only
from ccray._numerics.native import Pinned, fields_view
from ccray._numerics.types import Array

_POLL_SECONDS = 0.05  # how soon a stop is noticed
_LONGEST_POLL = 20_000  # evaluations, in case they suddenly slow down
_WORD = ctypes.c_int64


class Callbacks(ABC):
    """Owns the kernel's memory and answers its requests. `Gate` adds turns, and what subsolvers may use."""

    def __init__(
        self,
        problem: Definition,
        rows: Rows,
        skip_errors: bool,
        watch: Watch,
        source: Source | None,
        parallelism: int,
        logs: bool,
    ) -> None:
        self.rows = rows
        self._problem, self._watch, self._skip_errors = problem, watch, skip_errors
        self._layout = Layout(problem, rows, source, parallelism, logs)
        self._memory = memory = self._layout.allocate()
        self._pinned = Pinned(memory, cache=True)
        self._status = fields_view(memory.status)
        self._callback = ctypes.CFUNCTYPE(_WORD, _WORD)(self._serve)
        self._status.callback = _address(self._callback)
        if self._status.terms and not self._layout.term:
            self._term_callback = ctypes.CFUNCTYPE(*[_WORD] * 5)(self._serve_term)
            self._status.term_adapter = _address(self._term_callback)
        self._shared_x = read_only(memory.x)
        self._poll_every, self._polled, self._pulsed = 1, time.monotonic(), 0.0
        self.handle = memory.handle
        self.handle[[ENTRY, DATA]] = kernel.entry_point().address, self._pinned.address
        self._ready: Array | None = None  # the outputs of the next point, which came with its gradient
        self.seeded, self._seeding = problem.seeded, Seeding(())
        self._given_seeds: Array | None = None  # of points that a gate elsewhere has chosen

    @property
    def spent(self) -> int:
        return int(self.handle[SPENT])

    def _open(self, allowance: int, limit: int, journal: Journal) -> None:
        self.handle[SPENT:] = 0, allowance, limit, 0, 0
        self._status.explain = True
        self._failures, self._halted = Failures(self._skip_errors), False
        self._error: BaseException | None = None
        self._journal, self._njev, self._source = journal, 0, self._layout.source
        if self._source and (journal.book.writer is not None or journal.book.has_entries):
            self._source = Logged(self._source, journal, self._watch)

    def _differentiate(self, point: Array) -> Derivatives:
        self._check_watch(time.monotonic())
        try:
            self._watch.in_user_code = True
            if self._halted:
                raise Halted
            if self._source:
                return self._source.differentiate(point, self._failures)
            return differentiate(self._problem, point, self.rows.sizes, self._failures)
        except BaseException as error:
            self._watch.in_user_code = False
            self._halt(error)
            raise Halted from None
        finally:
            self._watch.in_user_code = False

    def _halt(self, error: BaseException | None = None) -> None:
        self._halted = True
        self.handle[LIMIT] = self.handle[SPENT]
        if isinstance(error, KeyboardInterrupt):
            self._watch.stopped = True
        elif self._error is None and not isinstance(error, Halted):
            self._error = error

    def _serve(self, request: int) -> int:
        """Called by the kernel. No exception can cross compiled code, so each one halts the turn instead."""
        try:
            if request == POLL:
                self._poll()
            elif request == FAILED:
                self._explain_failure()
            elif request == FULL:
                cast(Elsewhere, self._source).hold(self._with_seeds(self._memory.staging))
            else:
                return self._serve_staged(request)
        except BaseException as error:
            self._halt(error)
            return 0
        return not self._halted

    def _poll(self) -> None:
        now = time.monotonic()
        scaled = self._poll_every * _POLL_SECONDS / max(now - self._polled, 1e-9)
        self._poll_every = self._status.poll_in = math.ceil(min(scaled, 2 * self._poll_every, _LONGEST_POLL))
        self._polled = now
        self._check_watch(now)

    def _check_watch(self, now: float, unranked: int = 0) -> None:
        if now - self._pulsed >= _POLL_SECONDS:
            self._pulsed = now
            self._tell_journal(unranked)
            self._watch.pulse()
        if self._watch.due():
            self._halt()

    def _tell_journal(self, unranked: int) -> None:
        """Of the turn so far, with the first rows of a chunk that the kernel has yet to count and rank."""
        journal, memory = self._journal, self._memory
        journal.spent, journal.njev = self.spent + unranked, self._njev
        journal.nans, journal.first_failure = int(self._status.nans), self._failures.first
        key: Key = tuple(memory.keys[BEST].tolist())
        if better(*key, *journal.best.key):
            journal.note_best(key, self._decoded_whole(memory.parts[BEST, : self._status.size]), memory.kept[BEST])
        if unranked and self._layout.local:
            row, key = best_row(memory.outputs[:unranked], memory.limits)
            journal.note_best(key, memory.staging[row], memory.outputs[row])
            journal.nans += int(np.isnan(memory.outputs[:unranked]).any(axis=1).sum())

    @abstractmethod
    def _decoded_whole(self, x: Array) -> Array:
        """The point that the model gets for the group's part of it."""

    def _explain_failure(self) -> None:
        """Compiled code reports only that it raised, so Python repeats the call to get the exception."""
        if self._halted or self._failures.first:
            return
        try:
            self._problem.blocks(self._shared_x[None])
            raise InputError(f"{self._problem.name} or a constraint changed the number of values it returns.")
        except Exception as error:
            self._failures.handle(error, self._shared_x)
        self._status.explain = False

    def _serve_term(self, k: int, _x: int, _data: int, _out: int) -> int:
        tree = self._memory.tree
        try:
            self._watch.in_user_code = True
            try:
                value = self._problem.fun(k, self._shared_x, *self._layout.term_args)
                tree[tree.size // 2 + k] = value if isinstance(value, float) else as_number(f"term {k}", value)
                return 0
            except Exception as error:
                self._failures.handle(error, self._shared_x)
            finally:
                self._watch.in_user_code = False
        except BaseException as error:
            self._halt(error)
        return 1

    def _serve_staged(self, count: int) -> int:
        if self._ready is not None:
            self._memory.outputs[0], self._ready = self._ready, None
            return 1
        filled, watch, clock = 0, self._watch, time.monotonic
        next_check = min(self._pulsed + _POLL_SECONDS, watch.deadline)
        try:
            for filled in self._fill(count):
                if watch.stopped or clock() >= next_check:
                    watch.in_user_code = False
                    self._check_watch(clock(), filled)
                    if self._halted:
                        break
                    next_check = min(self._pulsed + _POLL_SECONDS, watch.deadline)
                    watch.in_user_code = True
            watch.in_user_code = False
        except BaseException as error:
            watch.in_user_code = False
            self._halt(error)
        return filled

    def _fill(self, count: int) -> Iterator[int]:
        assert self._source
        if self._watch.due():
            self._halt()
        if self._halted:
            return iter(())
        memory = self._memory
        points = self._with_seeds(memory.staging[: (count - 1) % len(memory.staging) + 1])
        self._watch.in_user_code = True
        return self._source.fill(points, memory.outputs[:count], self._failures)

    def _with_seeds(self, points: Array) -> Array:
        """Beyond the gate, a seeded model's point has its seed as a last entry."""
        if not self.seeded:
            return points
        if self._given_seeds is None:
            return np.column_stack([points, self._seeding.seeds(int(self._status.batches), points)])
        return np.column_stack([points, self._given_seeds[self.spent :][: len(points)]])


def _address(callback: Any) -> int:
    return ctypes.cast(callback, ctypes.c_void_p).value or 0

"""A run whose evaluations are the caller's. It is apart from `Optimizer`, so that dropping that can close it."""

import contextlib
import itertools
import math
import secrets
import weakref
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ccray._api.driver import Driver, Plan
from ccray._api.result import Result
from ccray._api.signals import uninterrupted
from ccray._backends.caller import CallerBackend
from ccray._engine.measurements.start import Added
from ccray._engine.stopping import Status
from ccray._evaluation.algebra import end_idle_children
from ccray._evaluation.journal import Best, Entries, Kind, Paid, checksum_of
from ccray._evaluation.ranking import better, result_key
from ccray._evaluation.threads import limited_threads
from ccray._evaluation.watch import Watch
from ccray._model.errors import InputError
from ccray._numerics.types import Array
from ccray._storage.folder import RunFolder
from ccray._storage.uncounted import OLD_TRIALS, book_for, read_told, told_lines

_by_folder: weakref.WeakValueDictionary[Path, "Exchange"] = weakref.WeakValueDictionary()


class Exchange:
    def __init__(self, plan: Plan, sizes: list[int], path: Path | None, *, resume: bool) -> None:
        if path and resume and (earlier := _by_folder.get(path.resolve())):
            earlier.close()  # as when a notebook's cell is run again
        self.status: Status | None = None
        self.closed, self._problem, self._path = False, plan.setup.problem, path
        with contextlib.ExitStack() as stack:
            folder = stack.enter_context(contextlib.closing(RunFolder(path))) if path else None
            self._driver = driver = Driver(plan, Watch(), folder, resume=resume)
            stack.callback(driver.close)
            stored, state = driver.stored, driver.coordinator.state
            told, asked = read_told(stored.trials, path) if stored and path else ({}, set())
            driver.book.by_number = book_for(told, state).by_number | driver.book.by_number
            self._told = dict(driver.book.by_number)  # with a folder: the trials of unfinished turns
            # Trials outlive the process if the run does, so its identity must then come from what is stored.
            self.identity = driver.coordinator.seed if path else secrets.randbits(64)
            self._backend = CallerBackend(plan.setup, state.sizes or sizes, driver.coordinator.method.parallelism)
            stack.callback(self._backend.close)
            stack.callback(end_idle_children)
            self._run_on()
            waiting = self._backend.waiting() if stored else {}
            for number in asked & waiting.keys():
                self._backend.reopen(number, *waiting.pop(number))
            self.again = dict.fromkeys(sorted(self._backend.open))  # out before a resume, and not yet offered since
            self._maybe_out = {} if not stored or stored.all_asked else waiting  # a kill has lost which were asked for
            self._save()
            self._stack = stack.pop_all()
        if path:
            _by_folder[path.resolve()] = self
        self._end_if_done()

    @property
    def term_count(self) -> int:
        """0 while it is unknown."""
        return self._backend.rows.terms

    def advance(self) -> None:
        if self.closed or not self._backend.can_go_on:
            return
        try:
            self._run_on()
        except Exception:
            self.status = Status.ERROR
            self.close()
            raise
        if self.status is None and self._driver.save_is_due:
            self._save()
        self._end_if_done()

    def _run_on(self) -> None:
        with uninterrupted(), limited_threads(1):
            self.status = self._driver.advance(self._backend)

    def _end_if_done(self) -> None:
        if self.status is not None:
            self.close()

    def ask(self, most: int) -> list[tuple[int, Array]]:
        self.advance()
        if self.status is not None:
            return []
        self._check_open()
        numbers = list(itertools.islice(self.again, most))
        asked = [(number, self.point(number)) for number in numbers]
        for number in numbers:
            del self.again[number]
        return asked + list(itertools.islice(self._backend.offers(), most - len(numbers)))

    def tellable(self) -> list[int]:
        """The trials that are out, or that may have been before a kill."""
        return [*self._backend.open, *(n for n, (batch, row) in self._maybe_out.items() if not batch.out[row])]

    def point(self, number: int) -> Array:
        """Of a trial that is out."""
        found = self._backend.open.get(number)
        if not found and (found := self._maybe_out.get(number)) and (found[0].out[found[1]] or found[0].answered):
            found = None
        if found is None:
            if self.status is None:
                self._check_open()
            what = "has been told already" if number in self._told else "was never asked for, or has been told already"
            raise InputError(f"Trial {number} {what}. Tell each trial from ask() once.")
        self._check_open()
        return found[0].points.row(found[1])

    def tell(self, told: Sequence[tuple[int, Array]]) -> None:
        """Trials' numbers, each with its outputs."""
        for number, _ in told:
            if number not in self._backend.open or self.closed:
                self.point(number)  # refuses any that cannot be told
                self._backend.reopen(number, *self._maybe_out[number])
        entries = [self._backend.entries(number, outputs) for number, outputs in told]
        self._log(entries)
        for some in entries:
            self._backend.tell(some)
            self.again.pop(some.number, None)
            if self._path:
                self._told[some.number] = Paid(checksum_of(some.points[:1]), some.outputs[0], some.kind)

    def add(self, x: Array, told: Array) -> None:
        """The search hears only of a point that is the best so far."""
        self.advance()
        if self.status is not None:
            raise InputError("This run has ended. To add a point, resume it with a larger max_evals.")
        self._check_open()
        state, outputs = self._driver.coordinator.state, self._backend.completed(x, told)
        self._backend.expect_outputs(outputs.size)
        best = Best(result_key(outputs, self._backend.rows.limits()), x, outputs)
        point = np.append(x, -1) if self._problem.seeded else x
        self._log([Entries(-1, "", point[None], outputs[None], [math.nan], kind=Kind.ADDED)])
        if better(*best.key, *self._driver.engine.so_far().key):
            rounds = len(state.history) + 1
            state.added = [*(added for added in state.added if added.rounds < rounds), Added(best, rounds)]
            self._save()

    def _log(self, entries: list[Entries]) -> None:
        if log := self._driver.saver and self._driver.saver.log:
            try:
                log.flush()
                log.write(entries)
            except OSError as error:
                raise InputError(f"Cannot write to {log.path}: {error.strerror}. Nothing has changed.") from None

    def _check_open(self) -> None:
        if self.closed:
            raise InputError("This optimizer is closed. To go on from its folder, make another with resume=True.")

    def result(self) -> Result:
        self.advance()
        return self._driver.result(Status.RUNNING if self.status is None else self.status)

    def _save(self) -> None:
        if not self._path:
            return
        counted = self._driver.coordinator.state.counts(np.array(list(self._told), np.int64))
        self._told = dict(itertools.compress(self._told.items(), ~counted))
        status, lines = (
            Status.RUNNING if self.status is None else self.status,
            told_lines(self._told, self._backend.open),
        )
        result = self._driver.save(status, trials=lines, all_asked=self.closed and not self._maybe_out)
        if result and "unsaved" not in result:
            (self._path / OLD_TRIALS).unlink(missing_ok=True)  # the checkpoint now has its lines

    def close(self) -> None:
        if not self.closed:
            self.closed = True
            with self._stack:
                self._save()

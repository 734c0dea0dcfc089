"""A run whose evaluations are the caller's. It is apart from `Optimizer`, so that dropping that can close it."""

import bisect
import contextlib
import dataclasses
import itertools
import logging
import secrets
import weakref
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ccray._api.driver import Driver, Plan
from ccray._api.result import Result
from ccray._api.signals import uninterrupted
from ccray._backends.caller import CallerBackend
from ccray._engine.stopping import Status
from ccray._evaluation.algebra import end_idle_children
from ccray._evaluation.ranking import better
from ccray._evaluation.threads import limited_threads
from ccray._evaluation.watch import Watch
from ccray._model.errors import InputError
from ccray._numerics.types import Array
from ccray._storage.folder import RunFolder
from ccray._storage.trials import TrialLog

_MOST_COUNTS = 10_000  # of tasks, before those that are on record are dropped
_by_folder: weakref.WeakValueDictionary[Path, "Exchange"] = weakref.WeakValueDictionary()


class Exchange:
    def __init__(self, plan: Plan, sizes: list[int], path: Path | None, *, resume: bool) -> None:
        if path and resume and (earlier := _by_folder.get(path.resolve())):
            earlier.close()  # as when a notebook's cell is run again
        self.status: Status | None = None
        self.closed, self._problem = False, plan.setup.problem
        with contextlib.ExitStack() as stack:
            folder = stack.enter_context(contextlib.closing(RunFolder(path))) if path else None
            self._driver = Driver(plan, Watch(), folder, resume=resume)
            self._log = log = TrialLog(path, self._driver.trials) if path else None
            # Trials outlive the process if the run does, so its identity must then come from what is stored.
            self.identity = self._driver.coordinator.seed if path else secrets.randbits(64)
            parallelism = self._driver.coordinator.method.parallelism
            sizes = self._driver.coordinator.state.sizes or sizes
            self._backend = CallerBackend(plan.setup, sizes, parallelism, log.recall if log and log.told else None)
            stack.callback(self._backend.close)
            stack.callback(end_idle_children)
            self._run_on()
            self._backend.reopen(log.asked if log else set())
            self.again = dict.fromkeys(sorted(self._backend.open))  # out before a resume, and not yet offered since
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
        if self.status is None and (
            self._driver.save_is_due or (not self._log and len(self._backend.counts) > _MOST_COUNTS)
        ):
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
        new = list(itertools.islice(self._backend.offers(), most - len(numbers))) if most > len(numbers) else []
        self.again.update(dict.fromkeys(number for number, _ in new) if self._log else {})  # in case the log fails
        if self._log and new:
            self._log.note_asked([number for number, _ in new])
        asked = [(number, self.point(number)) for number in numbers] + new
        for number, _ in asked if self.again else ():
            del self.again[number]
        return asked

    def point(self, number: int) -> Array:
        """Of a trial that is out."""
        if (found := self._backend.open.get(number)) is None:
            if self.status is None:
                self._check_open()
            what = (
                "has been told already"
                if self._log and number in self._log.told
                else "was never asked for, or has been told already"
            )
            raise InputError(f"Trial {number} {what}. Tell each trial from ask() once.")
        self._check_open()
        return found[0].points[found[1]]

    def tell(self, told: Sequence[tuple[int, Array]]) -> None:
        """Trials' numbers, each with its outputs."""
        entries = [(number, self.point(number), outputs) for number, outputs in told]
        if self._log:
            self._log.note_told(entries)
        for number, outputs in told:
            self._backend.tell(number, outputs)
            self.again.pop(number, None)

    def _check_open(self) -> None:
        if self.closed:
            raise InputError("This optimizer is closed. To go on from its folder, make another with resume=True.")

    def result(self) -> Result:
        self.advance()
        newer = self._count_all_told()
        result = self._driver.result(Status.RUNNING if self.status is None else self.status)
        if newer:  # on a log scale, the search's form of it may be a rounding off
            result.x = self._backend.best.x.copy()
            result.params = self._problem.variables.params(result.x)
        return result

    def _count_all_told(self) -> bool:
        """Also those of unfinished tasks. Says whether the best point is among them."""
        driver, backend = self._driver, self._backend
        state, best = driver.coordinator.state, backend.best
        backend.counts = {number: backend.counts[number] for number in driver.engine.tasks if number in backend.counts}
        if not backend.counts:
            return False
        told, failed = np.sum(list(backend.counts.values()), axis=0).tolist()
        state.partial = record = dataclasses.replace(
            state.record, nfev=state.record.nfev + told, nans=state.record.nans + failed
        )
        if record.averaged or not better(*best.key, *record.key):
            return False
        record.x, record.outputs, record.key = self._problem.space.encode(best.x), best.outputs, best.key
        return True

    def _save(self) -> None:
        self._count_all_told()
        if not self._log:
            return
        tasks = sorted((number, number + task.turn.limit) for number, task in self._driver.engine.tasks.items())

        def unfinished(number: int) -> bool:
            k = bisect.bisect_right(tasks, number, key=lambda span: span[0])
            return k > 0 and number < tasks[k - 1][1]

        self._driver.trials = self._log.lines(unfinished if self.status != Status.ERROR else lambda number: True)
        self._driver.save(Status.RUNNING if self.status is None else self.status)
        if self._driver.saved and self.status != Status.ERROR:
            try:
                self._log.keep_only(unfinished)
            except OSError as error:  # the longer log is as good
                logging.getLogger("ccray").warning("ccray: cannot shorten the log of trials: %s.", error.strerror)

    def close(self) -> None:
        if not self.closed:
            self.closed = True
            with self._stack:
                self._save()

"""The one loop: it passes tasks from the engine to a backend until the one stop check says otherwise.

The clock, signals, progress and saving are all here, so that the engine has none of them.
"""

import contextlib
import logging
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import ccray
from ccray._api.advice import budget_advice
from ccray._api.progress import Progress
from ccray._api.request import make_seed, taking_result
from ccray._api.result import Result, details_of
from ccray._api.saving import Saver
from ccray._api.signals import orderly_stops
from ccray._api.summary import WARNINGS, final_result, intermediate_result
from ccray._api.warm_start import WarmStart, read_warm_start
from ccray._backends.protocol import Backend
from ccray._engine.coordinator import Coordinator
from ccray._engine.engine import Engine
from ccray._engine.method import Method
from ccray._engine.state import first_state
from ccray._engine.stopping import Status, reason_to_stop
from ccray._evaluation.algebra import end_idle_children
from ccray._evaluation.journal import Paid
from ccray._evaluation.setup import Setup
from ccray._evaluation.threads import limited_children, limited_threads
from ccray._evaluation.watch import Watch
from ccray._evaluation.workdir import same_folder_after
from ccray._model.errors import InputError, flag, number_in, whole_number
from ccray._numerics.types import Array
from ccray._storage import identity, resuming
from ccray._storage.checkpoint import Checkpoint
from ccray._storage.folder import RunFolder
from ccray._storage.log import LOG, Log, Reader
from ccray._storage.settings import RunSettings, describe
from ccray._storage.uncounted import book_for

_EVALS_PER_VARIABLE = 3000  # the budget of the large-scale competitions
_log = logging.getLogger("ccray")


class Plan(NamedTuple):
    """What to run. None leaves a choice to the default, or to the stored run."""

    setup: Setup
    method: Method
    x0: Array | None = None
    budget: int | None = None
    target: float | None = None
    seed: int | None = None
    milestones: tuple[int, ...] = ()
    parallelism: int | None = None
    present: Callable[[], int] | None = None  # counts the workers, if those are to be the parallelism
    told: list[int] | None = None  # as in `RunSettings`
    log: bool | str = "auto"  # as the user gave it
    warm_start: WarmStart | None = None

    @classmethod
    def checked(cls, setup: Setup, method: Method, x0: Any, max_evals: Any, target: Any, seed: Any) -> "Plan":
        return cls(
            setup,
            method,
            x0=None if x0 is None else setup.problem.variables.start(x0),
            budget=None if max_evals is None else whole_number("max_evals", max_evals),
            target=None if target is None else number_in("target", target, -1e308, 1e308),
            seed=None if seed is None else make_seed(seed),
        )

    def warmed(self, warm_start: Any) -> "Plan":
        if warm_start is None:
            return self
        if self.x0 is not None:
            raise InputError("x0 and warm_start both say where to start. Leave one of them out.")
        found = read_warm_start(warm_start, self.setup.problem)
        return self._replace(x0=found.x0, warm_start=found)

    def logging_to(self, path: Path | None, log: Any) -> "Plan":
        log = "auto" if isinstance(log, str) and log == "auto" else flag("log, unless it is 'auto',", log)
        if log is True and path is None:
            raise InputError("log=True keeps every evaluation in the run folder, so it needs output=.")
        wanted = self.setup.problem.is_users_python if log == "auto" else bool(log)
        return self._replace(setup=self.setup._replace(logs=wanted and path is not None), log=log)

    def settings(self) -> RunSettings:
        problem = self.setup.problem
        return RunSettings(
            ccray=ccray.__version__,
            problem=problem.name,
            origin=problem.origin._asdict() if problem.origin else None,
            dim=problem.dim,
            shape=identity.shape_of(problem),
            method=self.method.name,
            grouping=describe(self.method.grouping),
            subsolver=describe(self.method.subsolver),
            eq_tol=self.setup.eq_tol,
            ineq_tol=self.setup.ineq_tol,
            on_error="skip" if self.setup.skip_errors else "raise",
            eval_timeout=describe(self.setup.eval_timeout),
            seed=self.seed,
            max_evals=self.budget,
            target=self.target,
            noise="auto" if self.setup.noise is None else self.setup.noise,
            parallelism=self.parallelism,
            default_budget=self.budget is None,
            told=self.told,
            terms=problem.reports_terms,
            seeded=problem.seeded,
            batch_size=problem.batch_size,
            maximize=problem.maximize,
            stragglers="skip" if self.method.skips else "wait",
            log=self.log,
            workdir=self.setup.workdir.source if self.setup.workdir else None,
        )


class Driver:
    def __init__(self, plan: Plan, watch: Watch, folder: RunFolder | None = None, *, resume: bool = False) -> None:
        self._problem, self._watch = plan.setup.problem, watch
        self._noise, self._threads = plan.setup.noise, plan.setup.threads
        self._settings = settings = plan.settings()
        self.saver: Saver | None = None
        self.stored, uncounted = self._open(folder, plan, resume=resume) if folder else (None, {})
        stored = self.stored
        self._model_changed = bool(stored and self.saver and not resuming.same_code(self.saver.fingerprints, stored))
        settings.seed = seed = make_seed(settings.seed)
        settings.max_evals = budget = settings.max_evals or _EVALS_PER_VARIABLE * self._problem.dim
        if settings.parallelism is None:
            settings.parallelism = plan.present() if plan.present else plan.method.parallelism
        method = plan.method._replace(parallelism=settings.parallelism, ends_early=settings.default_budget)
        target = -math.inf if settings.target is None else self._problem.sign * settings.target
        state = stored.state if stored else first_state(plan.setup, method, seed, plan.x0, plan.milestones)
        if stored:
            state.resumed_at = state.revision
        if stored and plan.x0 is not None and not plan.warm_start:
            resuming.take_start(state, self._problem.space, plan.x0, budget)
        if plan.warm_start and not stored:
            plan.warm_start.guess_structure(state, method, self._problem.space)
        self.book = book_for(uncounted, state)
        self.book.writer = self.saver.log if self.saver else None
        self.coordinator = Coordinator(plan.setup, method, seed, budget, target, state)
        if self.coordinator.rows is None and not settings.told:  # the log cannot show the constraints' sizes
            self.book.by_number = {}
        self.engine = Engine(self.coordinator, self.book)
        self._began = time.monotonic() - (stored.seconds if stored else 0.0)
        self._loss: Exception | None = None  # of the workers
        self._progress: Progress | None = None
        if not stored and (advice := budget_advice(self.coordinator)):
            _log.warning("ccray: %s", advice)

    def _open(self, folder: RunFolder, plan: Plan, *, resume: bool) -> tuple[Checkpoint | None, dict[int, Paid]]:
        reader = Reader(folder.path / LOG, self._problem.dim)
        stored = resuming.stored_run(folder, self._settings, plan.setup, plan.method, reader, resume=resume)
        log = Log(folder.path / LOG, reader) if plan.setup.logs else None
        self.saver = Saver(folder, self._settings, plan.setup, log)
        return stored or (None, {})

    def run(self, backend: Backend, callback: Callable[..., Any] | None = None, progress: bool = False) -> Result:
        """To the end."""
        state = self.coordinator.state
        with contextlib.ExitStack() as stack:
            stack.enter_context(orderly_stops(self._watch))
            stack.enter_context(same_folder_after())
            stack.callback(self.close)
            stack.callback(backend.close)
            stack.callback(end_idle_children)
            stack.enter_context(limited_children(self._threads))
            stack.enter_context(limited_threads(self._threads))
            if self._model_changed:
                resuming.verify_best_point(backend, state, self._problem.name)
            if progress:
                self._progress = Progress(self.coordinator.budget, state.evaluated.nfev, self._watch.deadline)
                stack.callback(self._progress.close)
            self._watch.pulse = self._pulse
            self.save(Status.RUNNING)
            status = Status.ERROR
            try:
                reason = self.advance(backend, callback and taking_result(callback))
                assert reason is not None
                if reason == Status.CALLBACK:
                    self._halt(backend)
                status, self._loss = reason, backend.lost
            finally:
                self.engine.cut_short()
                self._show(last=True)
                if self.saver:  # a model may change its own data as it runs
                    self.saver.fingerprints.append(identity.fingerprint(self.coordinator.setup))
                result = self.save(status) or self.result(status)
        return result

    def close(self) -> None:
        if self.saver and self.saver.log:
            self.saver.log.close()

    def advance(self, backend: Backend, callback: Callable[..., Any] | None = None) -> Status | None:
        """None if the backend must wait for the caller."""
        engine, history = self.engine, self.coordinator.state.history
        while (status := reason_to_stop(self.coordinator, self._outside_reason(backend))) is None:
            backend.submit(engine.issue())
            if not engine.round_ended:
                if not (done := backend.collect()) and self._outside_reason(backend) is None:
                    return None
                engine.commit(done)
                if any(outcome.halted for _, outcome in done):
                    self._halt(backend)
                    self._watch.stopped |= self._outside_reason(backend) is None  # the model raised KeyboardInterrupt
            if engine.round_ended:
                if (warning := WARNINGS.get(history[-1].phase)) and (text := warning(self.coordinator)):
                    _log.warning("ccray: %s", text)
                if len(history) == 1 and self.coordinator.rows and self.saver and not self._settings.told:
                    self.save(Status.RUNNING)  # the log cannot replay the evaluation that showed the sizes
                if callback and (asked := self._call_back(callback)):
                    return asked
            self._watch.pulse()
        while status == Status.BUDGET and engine.awaits_late_points and not self._outside_reason(backend):
            if not backend.wait_for_late_points():
                return None
            self._watch.pulse()
        self._halt(backend)
        return status

    def _halt(self, backend: Backend) -> None:
        """An error in user code is raised once all that was evaluated is on record."""
        if self.engine.tasks:
            self.engine.commit(backend.halt())
        if error := self.engine.cut_short():
            raise error from error.__cause__

    def _outside_reason(self, backend: Backend) -> Status | None:
        if backend.lost:
            return Status.WORKERS_LOST
        if self._watch.stopped:
            return Status.INTERRUPTED
        return Status.TIME if self._watch.due() else None

    def _call_back(self, callback: Callable[..., Any]) -> Status | None:
        """As in scipy's differential evolution, True or `StopIteration` stops the run."""
        result = intermediate_result(self.coordinator)
        try:
            self._watch.in_user_code = True
            if isinstance(answer := callback(result), bool | np.bool_) and answer:
                return Status.CALLBACK
        except StopIteration:
            return Status.CALLBACK
        except KeyboardInterrupt:
            return Status.INTERRUPTED
        finally:
            self._watch.in_user_code = False
        return None

    def _pulse(self) -> None:
        self._show()
        if self.save_is_due:
            self.save(Status.RUNNING)

    @property
    def save_is_due(self) -> bool:
        return self.saver is not None and self.saver.is_due

    def _show(self, *, last: bool = False) -> None:
        if self._progress and (last or self._progress.is_due):
            record = self.engine.so_far()
            violation = record.maxcv(self.coordinator.rows) if 0 < record.key[0] < math.inf else 0.0
            self._progress.show(record.nfev, self._problem.sign * record.fun, violation, last=last)

    def result(self, status: Status) -> Result:
        settings, seconds = self._settings, time.monotonic() - self._began
        named = {"seed": settings.seed, "problem": settings.problem, "method": settings.method}
        named["parallelism"] = settings.parallelism
        if log := self.saver and self.saver.log:
            log.flush()
        with self.engine.counting_unfinished():
            result = final_result(self.coordinator, status, self._noise, seconds=seconds, **named)
        if log:
            details_of(result).log = log.path, log.length
            result.message += f" {log.stopped}" if log.stopped else ""
        if status == Status.WORKERS_LOST and self._loss:
            result.message += f" {self._loss}"
        return result

    def save(self, status: Status, **more: Any) -> Result | None:
        """Returns the result that it saved. `more` are fields of the checkpoint."""
        if not self.saver:
            return None
        began, result = time.monotonic(), self.result(status)
        with self.engine.counting_unfinished():
            self.saver.save(self.coordinator.state, result, began, **more)
        return result

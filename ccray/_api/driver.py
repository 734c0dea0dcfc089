"""The one loop: it passes tasks from the engine to a backend until the one stop check says otherwise.

The clock, signals, progress and saving are all here, so that the engine has none of them.
"""

import contextlib
import logging
import math
import os
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import ccray
from ccray._api.progress import Progress
from ccray._api.request import make_seed, taking_result
from ccray._api.result import Result
from ccray._api.signals import orderly_stops
from ccray._api.summary import WARNINGS, final_result, intermediate_result
from ccray._backends.protocol import Backend
from ccray._engine.coordinator import Coordinator
from ccray._engine.engine import Engine
from ccray._engine.method import Method
from ccray._engine.state import first_state
from ccray._engine.stopping import Status, reason_to_stop
from ccray._evaluation.algebra import end_idle_children
from ccray._evaluation.setup import Setup
from ccray._evaluation.threads import limited_children, limited_threads
from ccray._evaluation.watch import Watch
from ccray._evaluation.workdir import same_folder_after
from ccray._model.errors import InputError, number_in, whole_number
from ccray._numerics.types import Array
from ccray._storage import checkpoint, identity, resuming
from ccray._storage.folder import RunFolder
from ccray._storage.settings import RunSettings, describe

_EVALS_PER_VARIABLE = 3000  # the budget of the large-scale competitions
_SAVING_SECONDS = 30  # the most work that a killed run loses, unless CCRAY_CHECKPOINT_SECONDS says otherwise
_SAVING_SHARE = 0.05  # of the run's time, at most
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
            workdir=self.setup.workdir.source if self.setup.workdir else None,
        )


class Driver:
    def __init__(self, plan: Plan, watch: Watch, folder: RunFolder | None = None, *, resume: bool = False) -> None:
        self._problem, self._watch, self._folder = plan.setup.problem, watch, folder
        self._noise, self._threads = plan.setup.noise, plan.setup.threads
        self._settings = settings = plan.settings()
        self._fingerprints = [identity.fingerprint(plan.setup)] if folder else []
        stored = resuming.stored_run(folder, settings, plan.method, resume) if folder else None
        self._model_changed = bool(stored and not resuming.same_code(self._fingerprints, stored))
        settings.seed = seed = make_seed(settings.seed)
        settings.max_evals = budget = settings.max_evals or _EVALS_PER_VARIABLE * self._problem.dim
        if settings.parallelism is None:
            settings.parallelism = plan.present() if plan.present else plan.method.parallelism
        method = plan.method._replace(parallelism=settings.parallelism, ends_early=settings.default_budget)
        target = -math.inf if settings.target is None else settings.target
        state = stored.state if stored else first_state(plan.setup, method, seed, plan.x0, plan.milestones)
        if stored:
            state.resumed_at = state.revision
        if stored and plan.x0 is not None:
            resuming.take_start(state, self._problem.space, plan.x0, budget)
        self.coordinator = Coordinator(plan.setup, method, seed, budget, target, state)
        self.engine = Engine(self.coordinator)
        self._began = time.monotonic() - (stored.seconds if stored else 0.0)
        self._save_every = float(os.environ.get("CCRAY_CHECKPOINT_SECONDS", _SAVING_SECONDS))
        self._next_save = 0.0
        self._loss: Exception | None = None  # of the workers
        self._progress: Progress | None = None
        self.trials = stored.trials if stored else None  # for ask and tell, which keeps them up to date
        self.saved = False  # whether the last attempt to save succeeded

    def run(self, backend: Backend, callback: Callable[..., Any] | None = None, progress: bool = False) -> Result:
        """To the end."""
        state = self.coordinator.state
        with contextlib.ExitStack() as stack:
            stack.enter_context(orderly_stops(self._watch))
            stack.enter_context(same_folder_after())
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
                if self._folder:  # a model may change its own data as it runs
                    self._fingerprints.append(identity.fingerprint(self.coordinator.setup))
                result = self.save(status) or self.result(status)
        return result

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
                if callback and (asked := self._call_back(callback)):
                    return asked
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
        return self._folder is not None and time.monotonic() >= self._next_save

    def _show(self, *, last: bool = False) -> None:
        if self._progress:
            record = self.coordinator.state.evaluated
            violation = record.maxcv(self.coordinator.rows) if 0 < record.key[0] < math.inf else 0.0
            self._progress.show(self.engine.evaluations(), record.fun, violation, last=last)

    def result(self, status: Status) -> Result:
        settings, seconds = self._settings, time.monotonic() - self._began
        named = {"seed": settings.seed, "problem": settings.problem, "method": settings.method}
        named["parallelism"] = settings.parallelism
        result = final_result(self.coordinator, status, self._noise, seconds=seconds, **named)
        if status == Status.WORKERS_LOST and self._loss:
            result.message += f" {self._loss}"
        return result

    def save(self, status: Status) -> Result | None:
        """Returns the result that it saved. A failure to save must not end the run or lose its result."""
        if not self._folder:
            return None
        began, result, variables = time.monotonic(), self.result(status), self._problem.variables
        bounds, state = np.column_stack([variables.lower, variables.upper]), self.engine.snapshot()
        saved = checkpoint.Checkpoint(state, bounds, self._fingerprints, result.seconds, identity.search_code())
        saved.integer, saved.log, saved.by_name = variables.integer, variables.log, variables.by_name
        for c in self._problem.constraints if self._settings.told else ():
            if (matrix := c.matrix) is not None:
                kept = np.zeros(1, bool) if c.keep_feasible is None else c.keep_feasible
                saved.linear.append([matrix.data, matrix.indices, matrix.indptr, c.low, c.high, kept])
        if self._problem.reports_terms and self._problem.sparsity is not None:
            pattern = self._problem.sparsity.tocsr()
            saved.term_pattern = [pattern.indices, pattern.indptr]
        saved.trials = self.trials or []
        saved.names, self.saved = None if variables.by_name else variables.labels(), False
        try:
            self._folder.save(
                self._settings.as_json(), lambda file: checkpoint.write(file, self._settings, saved), result, variables
            )
            self.saved = True
        except (OSError, InputError) as error:
            cause = getattr(error, "strerror", None) or error
            warning = f"Cannot save to {self._folder.path}: {cause}. What it held is unchanged."
            if not self._next_save:
                raise InputError(warning) from None
            _log.warning("ccray: %s", warning)
            result.message += f" {warning}"
            result.unsaved = True
        now = time.monotonic()
        pause = max(self._save_every, (now - began) / _SAVING_SHARE) if self._save_every else 0.0
        self._next_save = now + pause
        return result

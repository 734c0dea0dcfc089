"""Chooses between this process and Ray. Results do not depend on the choice, so it may change mid-run."""

import collections
import contextlib
import logging
import math
import statistics
import time
from typing import Any

from ccray._backends.batching import BatchingBackend
from ccray._backends.local import LocalBackend
from ccray._backends.protocol import Done
from ccray._backends.staffing import Staffing, available_cpus
from ccray._engine.method import Method
from ccray._evaluation.pickling import dumps
from ccray._evaluation.setup import Setup
from ccray._evaluation.turn import Context, Task
from ccray._evaluation.watch import Watch
from ccray._model.errors import InputError

_WORTH_STARTING = 40.0  # seconds of work left; an embedded Ray takes about a quarter of that to start
_WORTH_SENDING = 100e-6  # seconds per evaluation, below which messages cost more than they save
_TIMINGS = 5  # tasks whose median counts, so that a slow first call does not
_FED = 2  # times the parallelism: more workers are mostly idle
_log = logging.getLogger("ccray")


class Workers:
    """A backend that starts what it needs at its first use.

    With no count it starts in this process. Once Ray would repay its start, a compiled model moves there. A Python
    model may write files or keep state, so it only says what workers would save.
    """

    def __init__(
        self, setup: Setup, staffing: Staffing, watch: Watch, subsolver: object = None, likely_evals: float = math.inf
    ) -> None:
        self._setup, self._staffing, self._watch = setup, staffing, watch
        self._subsolver, self._likely_evals = subsolver, likely_evals
        self._undecided = staffing.workers is None and available_cpus() >= 2 * staffing.threads
        self._undecided &= not setup.problem.batch_size  # such a model has the machine to itself
        self._payload = self._pack() if staffing.on_ray or setup.eval_timeout else b""
        self._backend: Any = None
        self._costs: collections.deque[float] = collections.deque(maxlen=_TIMINGS)  # seconds per evaluation, lately
        self._advised = False
        self.method: Method | None = None  # None if the user has no say in its parallelism

    @property
    def lost(self) -> Exception | None:
        return self._backend.lost if self._backend else None

    def _pack(self) -> bytes:
        dumps(self._subsolver, "The subsolver")
        return dumps(self._setup)

    def _started(self) -> Any:
        if not self._backend and self._staffing.on_ray:
            from ccray._backends.actors.backend import RayBackend

            cost = min(self._costs, default=0.0)
            self._backend = RayBackend(self._setup, self._payload, self._staffing, self._watch, cost)
        if not self._backend and self.method and self.method.batch_size:
            self._backend = BatchingBackend(self._setup, self._watch, self.method.points_at_once)
        self._backend = self._backend or LocalBackend(self._setup, self._watch)
        return self._backend

    def present(self) -> int:
        """How many workers there are, or are starting."""
        return self._started().present() if self._staffing.on_ray else 1

    def submit(self, tasks: list[Task]) -> None:
        if not tasks:
            return
        if self._undecided and (seconds := self._seconds_worth_sharing(tasks[0].context)):
            self._decide(seconds)
        backend = self._started()
        if self._staffing.on_ray and self.method:
            backend.plan_for(self.method.points_at_once)
            self._advise(backend.working, self.method.parallelism)
        backend.submit(tasks)

    def collect(self) -> Done:
        done: Done = self._backend.collect()
        if self._undecided:
            self._costs.extend(outcome.seconds / outcome.spent for _, outcome in done if outcome.spent)
        return done

    def wait_for_late_points(self) -> bool:
        return bool(self._backend.wait_for_late_points())

    def halt(self) -> Done:
        return self._backend.halt() if self._backend else []

    def _advise(self, workers: int, parallelism: int) -> None:
        if workers > _FED * parallelism and not self._advised:
            self._advised = True
            text = (
                "ccray: this search is planned for %d workers, and cannot keep %d busy. Start it with parallelism=%d."
            )
            _log.warning(text, parallelism, workers, workers)

    def _seconds_worth_sharing(self, context: Context) -> float:
        if len(self._costs) < _TIMINGS or (cost := statistics.median_low(self._costs)) < _WORTH_SENDING:
            return 0.0
        evals = min(context.budget * (1 - context.progress), self._likely_evals)
        seconds = min(cost * evals, self._watch.deadline - time.monotonic())
        return seconds if seconds >= _WORTH_STARTING else 0.0

    def _decide(self, seconds: float) -> None:
        self._undecided, workers = False, available_cpus() // self._staffing.threads
        if not all(hasattr(function, "py_func") for function, _ in self._setup.problem.functions()):
            _log.warning(
                "ccray: workers=-1 could save up to %s of the %s left, with %d workers. The model must then be safe to "
                "run side by side; workdir= gives each worker its own files.",
                *map(_duration, (seconds * (1 - 1 / workers), seconds)),
                workers,
            )
            return
        if self._staffing.resources and self._staffing.resources.keys() != {"CPU"}:
            return  # an embedded Ray may not have them
        with contextlib.suppress(InputError):  # what cannot be pickled stays here
            self._payload, waiting = self._pack(), list(self._backend.waiting)
            self.close()
            self._staffing, self._advised = self._staffing._replace(workers=-1), False
            self.submit(waiting)

    def close(self) -> None:
        backend, self._backend = self._backend, None
        if backend:
            backend.close()


def _duration(seconds: float) -> str:
    size, unit = next(pair for pair in ((3600, "hours"), (60, "minutes"), (1, "s")) if seconds >= 2 * pair[0])
    return f"{seconds / size:.0f} {unit}"

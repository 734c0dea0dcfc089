"""Chooses between this process and Ray. Results do not depend on the choice, so it may change mid-run."""

import collections
import contextlib
import math
import os
import statistics
import time
from typing import Any

from ccray._backends.actors.session import callers_ray_is_running
from ccray._backends.local import LocalBackend
from ccray._backends.protocol import Backend
from ccray._evaluation.pickling import dumps
from ccray._evaluation.setup import Setup
from ccray._evaluation.turn import Context, Outcome, Task
from ccray._evaluation.watch import Watch
from ccray._model.errors import InputError, brief, whole_number

_WORTH_STARTING = 40.0  # seconds of work left; an embedded Ray takes about a quarter of that to start
_WORTH_SENDING = 25e-6  # seconds per evaluation, below which messages cost more than they save


def parse_workers(workers: Any, address: Any) -> int | None:
    """None for "auto"."""
    if address is not None and not isinstance(address, str):
        raise InputError(f"address must be text such as 'auto' or '10.0.0.1:6379', but got {brief(address)}.")
    if isinstance(workers, str) and workers == "auto":
        return -1 if address or callers_ray_is_running() else None
    with contextlib.suppress(InputError):
        if (count := whole_number("workers", workers, least=-1)) and count <= 10_000:
            return count
    raise InputError(f"workers must be 'auto', -1 for every CPU, or a count up to 10,000, but got {brief(workers)}.")


def available_cpus() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """A backend that starts what it needs at its first use. With no count it starts in this process, and
    moves to an embedded Ray once the evaluations have shown that Ray will repay its start."""

    def __init__(
        self,
        setup: Setup,
        count: int | None,
        address: str | None,
        watch: Watch,
        subsolver: object = None,
        likely_evals: float = math.inf,
    ) -> None:
        self._setup, self._address, self._watch = setup, address, watch
        self._subsolver, self._likely_evals = subsolver, likely_evals
        self._undecided = count is None and available_cpus() > 1
        self._count = 1 if count is None else count
        self._on_ray = self._count != 1 or address is not None
        self._payload = self._pack() if self._on_ray or setup.eval_timeout else b""
        self._backend: Backend | None = None
        self._costs: collections.deque[float] = collections.deque(maxlen=5)  # seconds per evaluation, lately
        self.lost: Exception | None = None

    def _pack(self) -> bytes:
        dumps(self._subsolver, "The subsolver")
        return dumps(self._setup)

    def _start(self) -> Backend:
        if not self._on_ray:
            return LocalBackend(self._setup, self._watch)
        from ccray._backends.actors.backend import RayBackend

        backend = RayBackend(self._setup, self._payload, self._count, self._address, self._watch)
        backend.expect(min(self._costs, default=0.0))
        return backend

    def run(self, tasks: list[Task]) -> list[Outcome | None]:
        if self._undecided and self._ray_would_pay(tasks[0].context):
            self._move_to_ray()
        self._backend = self._backend or self._start()
        outcomes = self._backend.run(tasks)
        self.lost = self._backend.lost
        if self._undecided:
            self._costs.extend(o.seconds / o.spent for o in outcomes if o and o.spent)
        return outcomes

    def _ray_would_pay(self, context: Context) -> bool:
        # A single evaluation mostly measures warming up, unless it is very slow.
        if not self._costs or (len(self._costs) < 3 and min(self._costs) < 0.05):
            return False
        cost, evals = statistics.median_low(self._costs), context.budget * (1 - context.progress)
        seconds = min(cost * min(evals, self._likely_evals), self._watch.deadline - time.monotonic())
        return cost >= _WORTH_SENDING and seconds >= _WORTH_STARTING

    def _move_to_ray(self) -> None:
        self._undecided = False
        with contextlib.suppress(InputError):  # what cannot be pickled stays here
            self._payload = self._pack()
            self.close()
            self._on_ray, self._count = True, -1

    def close(self) -> None:
        backend, self._backend = self._backend, None
        if backend:
            backend.close()

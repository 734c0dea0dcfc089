"""The actor. It keeps the problem, its compiled code, and the populations that have taken their last turn here.

It has no threads of its own, so the model runs on the main one, as it does in the user's process.
"""

import dataclasses
import os
import pickle
import signal
import socket
import time
from typing import Any

import ray

from ccray._backends.actors.packing import pack_piece, unpack_points
from ccray._backends.actors.shipping import Code
from ccray._evaluation.pickling import CarriedError
from ccray._evaluation.threads import environment_for
from ccray._evaluation.watch import Watch
from ccray._model.errors import InputError

HELD = "held by the actor"  # in place of a state


class Worker:
    def __init__(self) -> None:
        self._watch = Watch(pulse=self._notice_cancellation)
        self._held: dict[Any, Any] = {}  # states by slot; for an ensemble, by slot and member
        self._cancelled: dict[int, bytes] = {}  # replies that Ray has dropped

    def load(
        self, code: Code, payload: bytes, environment: dict[str, str], threads: int, sizes: Any, isolated: bool
    ) -> Any:
        """Returns its node and host, or an exception if the problem cannot be set up here."""
        os.environ.update(environment | environment_for(threads))
        code.install()
        # Ray's handler raises SystemExit inside the model, which would pass for the model's own error.
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        import numba
        from threadpoolctl import threadpool_limits

        numba.config.reload_config()  # takes up the thread count
        from ccray._backends.local import LocalBackend
        from ccray._numerics import jit

        jit.announce_compiling = False
        try:
            self._local: Any = LocalBackend(pickle.loads(payload), self._watch)
        except Exception as error:
            return InputError(
                f"A worker cannot load the problem: {error!r}. Install what it needs on every node, or pass "
                "it with ray.init(runtime_env={'working_dir': ..., 'py_modules': ...}) before calling ccray."
            )
        if isolated:
            self.isolate()
        self.prepare(sizes)
        threadpool_limits(threads)
        return ray.get_runtime_context().get_node_id(), socket.gethostname()

    def prepare(self, sizes: list[int] | None) -> None:
        if sizes is not None:
            self._local.prepare(sizes)

    def isolate(self) -> None:
        self._local.isolate()

    def keep_only(self, keys: list[Any]) -> None:
        self._held = {key: self._held[key] for key in keys if key in self._held}

    def turns(self, number: int, seconds: float, jobs: bytes, turns: bytes, context: Any) -> bytes:
        """One after another. After one that is cut short, the rest are not begun."""
        outcomes = []
        self._allow(seconds)
        for job, turn in zip(pickle.loads(jobs), pickle.loads(turns), strict=True):
            state = self._held[turn.slot] if isinstance(turn.state, str) and turn.state == HELD else turn.state
            outcomes.append(outcome := self._take(turn._replace(job=job, state=state), context))
            if outcome.halted:
                break
            if turn.slot >= 0:
                self._held[turn.slot] = outcome.state
        return self._reply(number, outcomes)

    def measure(self, number: int, seconds: float, sizes: list[int], packed: Any, derivatives: bool) -> bytes:
        self._allow(seconds)
        piece = self._local.compute(sizes, unpack_points(packed), derivatives=derivatives)
        return self._reply(number, pack_piece(piece._replace(error=piece.error and CarriedError(piece.error))))

    def generation(self, turn: Any, context: Any, end: float, key: Any, *offspring: Any) -> Any:
        """One generation of an ensemble's member. `offspring` come straight from the other members' actors."""
        self._allow(end - time.time())
        member = self._held[key] if isinstance(turn.state, str) else turn.state
        job = dataclasses.replace(turn.job, offspring=offspring)
        outcome = self._take(turn._replace(job=job, state=[member, None]), context)
        self._held[key], brood = outcome.state
        outcome.state = self._held[key] if job.last else None
        return brood, outcome

    def cancelled_reply(self, number: int) -> bytes | None:
        """What a cancelled call had evaluated still counts."""
        return self._cancelled.pop(number, None)

    def _allow(self, seconds: float) -> None:
        self._watch.deadline, self._watch.stopped = time.monotonic() + seconds, False

    def _notice_cancellation(self) -> None:
        self._watch.stopped |= ray.get_runtime_context().is_canceled()

    def _take(self, turn: Any, context: Any) -> Any:
        outcome = self._local.take(turn, context)
        outcome.error = outcome.error and CarriedError(outcome.error)
        return outcome

    def _reply(self, number: int, value: Any) -> bytes:
        """The plain pickler is far quicker than Ray's, and its arrays can be written to."""
        reply = pickle.dumps(value, 4)
        self._cancelled = {**dict(list(self._cancelled.items())[-1:]), number: reply}  # it may yet be cancelled
        return reply

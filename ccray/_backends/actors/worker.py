"""The actors. A worker evaluates the model. A breeder holds populations, and leaves their offspring to the workers.

A worker has no threads of its own, so the model runs on the main one, as it does in the user's process. For a quick
model it takes whole turns, and keeps their populations too.
"""

import os
import pickle
import signal
import socket
import time
from typing import Any

import ray

from ccray._backends.actors.shipping import Code
from ccray._evaluation.pickling import CarriedError
from ccray._evaluation.threads import environment_for
from ccray._evaluation.watch import Watch
from ccray._model.errors import InputError
from ccray._numerics.garbage import collector_paused

HELD = "held by the actor"  # in place of a state


@collector_paused()
def _load_setup(code: Code, payload: bytes, environment: dict[str, str], threads: int) -> Any:
    """Numba must not be imported before its number of threads is set, so this file imports it only here."""
    os.environ.update(environment | environment_for(threads))
    code.install()
    # Ray's handler raises SystemExit inside the model, which would pass for the model's own error.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    import numba

    numba.config.reload_config()  # takes up the thread count
    from ccray._numerics import jit

    jit.announce_compiling = False
    return pickle.loads(payload)


def _cannot_load(error: Exception) -> InputError:
    return InputError(
        f"A worker cannot load the problem: {error!r}. Install what it needs on every node, or pass "
        "it with ray.init(runtime_env={'working_dir': ..., 'py_modules': ...}) before calling ccray."
    )


def _carried(error: BaseException | None) -> Any:
    """It arrives as the error itself."""
    return error and CarriedError(error)


class _Actor:
    def __init__(self) -> None:
        self._watch = Watch(pulse=self._notice_cancellation)
        self._held: dict[Any, Any] = {}  # states by slot; for an ensemble, by slot and member

    def _allow(self, seconds: float) -> None:
        self._watch.deadline, self._watch.stopped = time.monotonic() + seconds, False

    def _notice_cancellation(self) -> None:
        self._watch.stopped |= ray.get_runtime_context().is_canceled()

    def _with_state(self, turn: Any, key: Any) -> Any:
        return turn._replace(state=self._held[key]) if isinstance(turn.state, str) and turn.state == HELD else turn


class Worker(_Actor):
    def __init__(self) -> None:
        super().__init__()
        self._cancelled: dict[int, bytes] = {}  # replies that Ray has dropped

    def load(
        self, code: Code, payload: bytes, environment: dict[str, str], threads: int, sizes: Any, isolated: bool
    ) -> Any:
        """Returns its node and host, or an exception if the problem cannot be set up here."""
        from threadpoolctl import threadpool_limits

        try:
            setup = _load_setup(code, payload, environment, threads)
            from ccray._backends.local import LocalBackend

            self._local, self._logs = LocalBackend(setup, self._watch), setup.logs
        except Exception as error:
            return _cannot_load(error)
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
        from ccray._evaluation.journal import Book, Collected, Journal

        outcomes = []
        self._allow(seconds)
        for job, (first, turn) in zip(pickle.loads(jobs), pickle.loads(turns), strict=True):
            entries, turn = Collected(), self._with_state(turn._replace(job=job), turn.slot)
            journal = Journal(first, turn.solver, Book(entries if self._logs else None))
            outcomes.append(outcome := self._local.take(turn, context, journal))
            outcome.error, outcome.entries = _carried(outcome.error), entries.compact()
            if outcome.halted:
                break
            if turn.slot >= 0:
                self._held[turn.slot] = outcome.state
        return self._reply(number, outcomes)

    def measure(
        self, number: int, seconds: float, sizes: list[int], source: Any, place: Any, derivatives: bool
    ) -> bytes:
        from ccray._backends.actors.packing import pack_piece, unpack_points

        self._allow(seconds)
        piece = self._local.compute(sizes, unpack_points(source, place), derivatives=derivatives)
        return self._reply(number, pack_piece(piece._replace(error=_carried(piece.error))))

    def cancelled_reply(self, number: int) -> bytes | None:
        """What a cancelled call had evaluated still counts."""
        return self._cancelled.pop(number, None)

    def _reply(self, number: int, value: Any) -> bytes:
        """The plain pickler is far quicker than Ray's, and its arrays can be written to."""
        reply = pickle.dumps(value, 4)
        self._cancelled = {**dict(list(self._cancelled.items())[-1:]), number: reply}  # it may yet be cancelled
        return reply


class Breeder(_Actor):
    """Each call returns a turn's next request, or at its end the pickled outcome. A turn is known by its population."""

    def load(self, code: Code, payload: bytes, environment: dict[str, str], threads: int) -> Any:
        from threadpoolctl import threadpool_limits

        try:
            setup = _load_setup(code, payload, environment, threads)
        except Exception as error:
            return _cannot_load(error)
        from ccray._backends.host import Host

        self._host = Host(setup, self._watch)
        threadpool_limits(threads)
        return None

    def begin(self, key: Any, seconds: float, job: bytes, turn: bytes, context: Any, points_at_once: int) -> Any:
        self._allow(seconds)
        self._host.drop(key)  # an attempt that has lost another member
        own = self._with_state(pickle.loads(turn)._replace(job=pickle.loads(job)), key)
        return self._passed_on(key, self._host.begin(key, own, context, points_at_once))

    def answer(self, key: Any, answer: bytes) -> Any:
        return self._passed_on(key, self._host.answer(key, pickle.loads(answer)))

    def trade(self, key: Any, *broods: Any) -> Any:
        """The broods come from the members' actors through the object store."""
        import numpy as np

        from ccray._backends.host import Answer

        return self._passed_on(key, self._host.answer(key, Answer(np.concatenate([brood.points for brood in broods]))))

    def _passed_on(self, key: Any, reply: Any) -> Any:
        from ccray._evaluation.turn import Outcome

        if not isinstance(reply, Outcome):
            return reply
        reply.error = _carried(reply.error)
        if not reply.halted:
            self._held[key] = reply.state
        return pickle.dumps(reply, 4)

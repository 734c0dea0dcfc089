"""The actor. It keeps the problem and its compiled code; populations travel with their turns."""

import dataclasses
import os
import pickle
import threading
import time
from concurrent.futures import Future
from typing import Any

import numba
import ray

from ccray._backends.actors import line
from ccray._backends.actors.batches import pack_piece, unpack_points
from ccray._backends.actors.shipping import Code
from ccray._evaluation.pickling import CarriedError
from ccray._evaluation.threads import ONE_THREAD
from ccray._evaluation.watch import Watch
from ccray._model.errors import InputError


def request(name: str, *arguments: Any) -> bytes:
    """Asks `Worker.answer` for its method `_name`."""
    return pickle.dumps((name, arguments), pickle.HIGHEST_PROTOCOL)


@ray.remote(num_cpus=0, concurrency_groups={"control": 1})
class Worker:
    """It claims no CPU from Ray, so it never waits for one; the pool spreads actors by each node's CPUs."""

    def __init__(self) -> None:
        self._watch = Watch()
        self._line: Future[line.Line | None] = Future()

    def load(
        self, code: Code, payload: bytes, environment: dict[str, str], direct: bool, sizes: list[int] | None
    ) -> Any:
        """Returns an exception if the problem cannot be set up here; otherwise any invitation to its line."""
        os.environ.update(environment | ONE_THREAD)
        self._code_folder = code.install()
        numba.config.reload_config()  # takes up the thread count
        from threadpoolctl import threadpool_limits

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
        if sizes is not None:
            self._local.prepare(sizes)
        threadpool_limits(1)
        return self._listen() if direct else None

    def _listen(self) -> line.Invitation | None:
        try:
            invitation, accept = line.listen(ray.util.get_node_ip_address())
        except OSError:  # the node's address is not one of its own interfaces
            return None
        threading.Thread(target=lambda: self._line.set_result(accept()), daemon=True).start()
        return invitation

    def serve(self) -> bool:
        """Answers the line until an empty message comes. False if the line broke first."""
        connection = self._line.result()
        try:
            while connection and (message := connection.receive()):
                connection.send(self.answer(None, message))
        except line.Broken:
            return False
        return connection is not None

    def answer(self, stored: Any, *parcels: bytes | bytearray) -> bytes:
        name, arguments = pickle.loads(b"".join(parcels))
        return getattr(self, f"_{name}")(*arguments, *([] if stored is None else [stored]))

    @ray.method(concurrency_group="control")
    def halt(self) -> None:
        self._watch.stopped = True

    def _prepare(self, sizes: list[int]) -> bytes:
        self._local.prepare(sizes)
        return b""

    def _ping(self) -> bytes:
        return b""

    def _turns(self, seconds: float, jobs: bytes, turns: list[Any], context: Any) -> bytes:
        """One after another. After one that is cut short, the rest are not begun."""
        end, outcomes = time.monotonic() + seconds, []
        for job, turn in zip(pickle.loads(jobs), turns, strict=True):
            outcomes.append(self._take(turn._replace(job=job), context, end - time.monotonic()))
            if outcomes[-1].halted:
                break
        return pickle.dumps(outcomes, pickle.HIGHEST_PROTOCOL)

    def _measure(self, seconds: float, sizes: list[int], packed: Any) -> bytes:
        self._watch.deadline = time.monotonic() + seconds
        piece = self._local.prepare(sizes).compute(unpack_points(packed))
        return pickle.dumps(pack_piece(piece._replace(error=piece.error and CarriedError(piece.error))))

    def _take(self, turn: Any, context: Any, seconds: float) -> Any:
        self._watch.deadline = time.monotonic() + seconds
        outcome = self._local.take(turn, context)
        outcome.error = outcome.error and CarriedError(outcome.error)
        return outcome

    @ray.method(num_returns=3)
    def generation(self, turn: Any, context: Any, end: float, member: Any, *offspring: Any) -> Any:
        """One generation of an ensemble's member. `offspring` come straight from the other members' actors."""
        turn = turn._replace(job=dataclasses.replace(turn.job, offspring=offspring), state=[member, None])
        outcome = self._take(turn, context, end - time.time())
        (member, brood), outcome.state = outcome.state, None
        self._watch.stopped |= outcome.halted
        return member, brood, outcome

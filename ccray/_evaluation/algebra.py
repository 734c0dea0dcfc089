"""Runs long linear algebra in a child process, so that a time limit or Ctrl-C can end it.

A thread would not do: it cannot be ended, and PIQP holds the interpreter's lock. Where work runs depends only on its
size, so it cannot change a result.
"""

import contextlib
import os
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from ccray._evaluation.interpreted import Halted
from ccray._evaluation.threads import environment_for
from ccray._evaluation.watch import Watch

T = TypeVar("T")
_LONG = 1e9  # multiplications: about half a second
_SPARSE_COST = 2000  # multiplications per entry of a sparse matrix, as a guess at its factors' fill
_POLL_SECONDS = 0.05

_current = threading.local()
_idle: list["_Child"] = []


def factoring_cost(matrix: Any) -> float:
    dense = float(matrix.shape[0] * matrix.shape[1] * min(matrix.shape))
    return min(dense, _SPARSE_COST * matrix.nnz) if sparse.issparse(matrix) else dense


@contextlib.contextmanager
def watched_by(watch: Watch) -> Iterator[None]:
    """Around a turn."""
    before, _current.watch = getattr(_current, "watch", None), watch
    try:
        yield
    finally:
        _current.watch = before


def interruptibly(cost: float, function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, which takes about `cost` multiplications. It must be importable."""
    watch = getattr(_current, "watch", None)
    if cost < _LONG or watch is None or os.name != "posix":
        return function(*arguments)
    try:
        child = _idle.pop()
    except IndexError:
        child = _Child()
    try:
        reply = child.call(function, arguments, watch)
    except BaseException:
        child.close()
        raise
    _idle.append(child)
    if isinstance(reply, Exception):
        raise reply
    return reply


def end_idle_children() -> None:
    with contextlib.suppress(IndexError):
        while True:
            _idle.pop().close()


class _Child:
    def __init__(self) -> None:
        ours, theirs = socket.socketpair()
        paths = os.pathsep.join(map(os.path.abspath, sys.path))
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-c", f"from {__name__} import serve; serve({theirs.fileno()})"],
                env={**os.environ, "PYTHONPATH": paths, **environment_for(1)},
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                start_new_session=True,
            )
        self._connection, self._started = Connection(ours.detach()), False

    def call(self, function: Callable[..., Any], arguments: tuple[Any, ...], watch: Watch) -> Any:
        try:
            self._started = self._started or self._receive(watch)
            self._connection.send((function, arguments))
            return self._receive(watch)
        except (EOFError, ConnectionError):
            raise MemoryError("ccray's process for linear algebra has died, most likely for lack of memory.") from None

    def _receive(self, watch: Watch) -> Any:
        while not self._connection.poll(_POLL_SECONDS):
            watch.pulse()
            if watch.due():
                raise Halted
        return self._connection.recv()

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        self._connection.close()


def serve(descriptor: int) -> None:
    with Connection(descriptor) as owner, np.errstate(all="ignore"), contextlib.suppress(EOFError, ConnectionError):
        owner.send(True)
        while True:
            function, arguments = owner.recv()
            try:
                reply = function(*arguments)
            except Exception as error:
                reply = error
            owner.send(reply)

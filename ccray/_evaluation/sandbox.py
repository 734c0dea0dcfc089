"""Evaluates in a child process, so that a hung evaluation can be killed.

A small server loads the problem once and forks an evaluator for each connection that it is handed. A
timeout kills the evaluator's whole process group, with any program that the model started, and the next
evaluation gets a new fork within milliseconds. The server ends, and kills its evaluator, when its owner does.
"""

import contextlib
import os
import pickle
import signal
import socket
import subprocess
import sys
import time
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from ccray._evaluation.adapters import compile_for
from ccray._evaluation.interpreted import EvaluationTimeout, Halted
from ccray._evaluation.pickling import CarriedError, dumps
from ccray._evaluation.setup import Setup
from ccray._evaluation.threads import environment_for
from ccray._evaluation.watch import Watch
from ccray._model.definition import Definition
from ccray._model.errors import InputError
from ccray._model.gradients import Derivatives
from ccray._numerics.types import Array

_FORK_SAFE = {"NUMBA_THREADING_LAYER": "workqueue"}  # OpenMP's threads do not survive a fork


def check_platform() -> None:
    if not all((hasattr(os, "fork"), hasattr(os, "killpg"), hasattr(os, "setpgid"), hasattr(socket, "send_fds"))):
        raise InputError(
            "eval_timeout needs fork, which this system lacks. Leave it out, and end a hung evaluation inside the "
            "model, as with subprocess.run(..., timeout=...), with on_error='skip'."
        )


class Sandbox:
    def __init__(self, setup: Setup, watch: Watch, folder: Path | None) -> None:
        assert setup.eval_timeout
        self._timeout, self._watch = setup.eval_timeout, watch
        payload, paths = dumps(setup.problem), os.pathsep.join(map(os.path.abspath, sys.path))
        self._control, theirs = socket.socketpair()
        with theirs:
            self._server = subprocess.Popen(
                [sys.executable, "-c", f"from {__name__} import serve; serve({theirs.fileno()})"],
                env={**os.environ, "PYTHONPATH": paths, **environment_for(setup.threads), **_FORK_SAFE},
                cwd=folder,
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                start_new_session=True,
            )
        with Connection(os.dup(self._control.fileno())) as connection:
            connection.send_bytes(payload)
        self._evaluator: Connection | None = None

    def blocks(self, points: Array) -> list[Any]:
        return self._call("blocks", (points,), self._timeout * len(points))

    def differentiate(self, x: Array, sizes: list[int]) -> Derivatives:
        return self._call("differentiate", (x, sizes), self._timeout)

    def _call(self, method: str, arguments: tuple[Any, ...], timeout: float) -> Any:
        try:
            evaluator = self._evaluator or self._connect()
            evaluator.send((method, arguments))
            reply = self._receive(evaluator, timeout)
        except BaseException as error:
            self._control.send(b"k")
            self._evaluator = None
            if isinstance(error, EOFError | ConnectionError):
                raise RuntimeError("The process that evaluates the model died during an evaluation.") from None
            raise
        if isinstance(reply, BaseException):
            raise reply
        return reply

    def _connect(self) -> Connection:
        ours, theirs = socket.socketpair()
        with theirs:
            socket.send_fds(self._control, [b"n"], [theirs.fileno()])
        self._evaluator = Connection(ours.detach())
        self._receive(self._evaluator, float("inf"))  # loading and compiling do not count against the timeout
        return self._evaluator

    def _receive(self, evaluator: Connection, timeout: float) -> Any:
        end = time.monotonic() + timeout
        while not evaluator.poll(min(0.05, max(end - time.monotonic(), 0))):
            if self._watch.due():
                raise Halted
            if time.monotonic() >= end:
                raise EvaluationTimeout(f"An evaluation passed eval_timeout={self._timeout:g} s and was ended.")
        return evaluator.recv()

    def close(self) -> None:
        self._control.close()
        try:
            self._server.wait(0.5)
        except subprocess.TimeoutExpired:
            self._server.kill()
            self._server.wait()


def serve(descriptor: int) -> None:
    with Connection(os.dup(descriptor)) as connection:
        problem = pickle.loads(connection.recv_bytes())
    _compile_ahead(problem)
    control, child, (lifeline, held) = socket.socket(fileno=descriptor), 0, os.pipe()
    while True:
        message, descriptors, _, _ = socket.recv_fds(control, 1, 1)
        if child:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child, signal.SIGKILL)
            os.waitpid(child, 0)
            child = 0
        if not message:
            return
        for given in descriptors:
            if not (child := os.fork()):
                control.close()
                os.close(held)
                _start_watchdog(lifeline, given)
                _evaluate_for_ever(problem, Connection(given))
            os.setpgid(child, child)
            os.close(given)


def _start_watchdog(lifeline: int, connection: int) -> None:
    """Ends the evaluator's group if the server is killed. A thread could not: a hung model may hold the GIL."""
    os.setpgid(0, 0)
    if not os.fork():
        os.close(connection)
        os.read(lifeline, 1)
        os.killpg(0, signal.SIGKILL)


def _compile_ahead(problem: Definition) -> None:
    if terms := problem.terms:
        compile_for(terms.term, "term", terms.fresh_args())
        compile_for(terms.outer, "outer", terms.fresh_args())
    for function, args in problem.functions():
        if not (terms and function is terms.term):
            compile_for(function, "batch" if problem.batch else "point", args)


def _evaluate_for_ever(problem: Definition, owner: Connection) -> None:
    try:
        owner.send(None)
        while True:
            method, arguments = owner.recv()
            try:
                reply: Any = getattr(problem, method)(*arguments)
            except Exception as error:
                reply = CarriedError(error)
            sys.stdout.flush()
            owner.send(reply)
    finally:
        os._exit(0)

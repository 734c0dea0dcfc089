"""Evaluates in a child process, so that a hung evaluation can be killed.

A small server loads the problem once and forks an evaluator for each connection that it is handed. A timeout kills
the evaluator with every program that the model started, and the next evaluation gets a new fork within milliseconds.
Threads do not survive a fork, so if loading the problem starts any, as JAX does, each evaluator loads it for itself.
The server ends, and kills its evaluator, when its owner does.
"""

import contextlib
import ctypes
import math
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
from ccray._model.constraints import Names
from ccray._model.definition import Definition
from ccray._model.errors import InputError
from ccray._model.gradients import Derivatives
from ccray._numerics.types import Array

_FORK_SAFE = {"NUMBA_THREADING_LAYER": "workqueue"}  # OpenMP's threads do not survive a fork
_SET_CHILD_SUBREAPER = 36  # Linux's prctl option
_THREADED, _READY = b"t", b"r"  # the server's answers to the problem


class ModelCrash(RuntimeError):
    """The model ended its process, as by a segmentation fault."""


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
        self._payload, paths = dumps(setup.problem), os.pathsep.join(map(os.path.abspath, sys.path))
        self._environment = {**os.environ, "PYTHONPATH": paths, **environment_for(setup.threads), **_FORK_SAFE}
        self._folder = folder or os.getcwd()
        self._evaluator: Connection | None = None
        self._start_server(preload=True)

    def _start_server(self, *, preload: bool) -> None:
        self._control, theirs = socket.socketpair()
        with theirs:
            self._server = subprocess.Popen(
                [sys.executable, "-c", f"from {__name__} import serve; serve({theirs.fileno()}, {preload})"],
                env=self._environment,
                cwd=self._folder,
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                start_new_session=True,
            )
        self._loading: Connection | None = Connection(os.dup(self._control.fileno()))
        self._loading.send_bytes(self._payload)

    def blocks(self, points: Array) -> list[Any]:
        return self._call("blocks", (points,), self._timeout * len(points))

    def named_blocks(self, points: Array) -> tuple[list[Any], list[Names]]:
        return self._call("named_blocks", (points,), self._timeout)

    def differentiate(self, x: Array, sizes: list[int]) -> Derivatives:
        return self._call("differentiate", (x, sizes), self._timeout)

    def _call(self, method: str, arguments: tuple[Any, ...], timeout: float) -> Any:
        """With no time limit, the model is here only because workers have died. A kill from outside will not recur."""
        if math.isinf(timeout):
            with contextlib.suppress(ModelCrash):
                return self._call_once(method, arguments, timeout)
        return self._call_once(method, arguments, timeout)

    def _call_once(self, method: str, arguments: tuple[Any, ...], timeout: float) -> Any:
        try:
            evaluator = self._evaluator or self._connect()
            evaluator.send((method, arguments))
            reply = self._receive(evaluator, timeout)
        except BaseException as error:
            with contextlib.suppress(OSError):
                self._control.send(b"k")
            self._evaluator = None
            if isinstance(error, EOFError | ConnectionError):
                raise ModelCrash("The process that evaluates the model died during an evaluation.") from None
            raise
        if isinstance(reply, BaseException):
            raise reply
        return reply

    def _connect(self) -> Connection:
        while self._loading:
            answer = self._receive(self._loading, float("inf"))
            self._loading.close()
            self._loading = None
            if answer == _THREADED:
                self.close()
                self._start_server(preload=False)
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
        if self._loading:
            self._loading.close()
        self._control.close()
        try:
            self._server.wait(0.5)
        except subprocess.TimeoutExpired:
            self._server.kill()
            self._server.wait()


def serve(descriptor: int, preload: bool) -> None:
    import psutil

    with Connection(os.dup(descriptor)) as connection:
        payload, threads = connection.recv_bytes(), psutil.Process().num_threads()
        problem = _load(payload) if preload else None
        connection.send(answer := _THREADED if psutil.Process().num_threads() > threads else _READY)
    if answer == _THREADED:
        os._exit(0)
    with contextlib.suppress(AttributeError, OSError):  # programs that the model detaches then stay our descendants
        ctypes.CDLL(None).prctl(_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    spared = set(psutil.Process().children(recursive=True))  # started as the model loaded, for all evaluators
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that those which end leave no zombie
    control, (lifeline, held) = socket.socket(fileno=descriptor), os.pipe()
    while True:
        try:
            message, descriptors, _, _ = socket.recv_fds(control, 1, 1)
        except ConnectionError:
            message, descriptors = b"", []
        _kill_descendants(psutil.Process(), spared)
        if not message:
            return
        for given in descriptors:
            if not os.fork():
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                control.close()
                os.close(held)
                _start_watchdog(lifeline, given)
                _evaluate_for_ever(problem or _load(payload), Connection(given))
            os.close(given)


def _kill_descendants(parent: Any, spared: set[Any]) -> None:
    """Not by process group, which `timeout` and `mpirun` leave. One may start another meanwhile, so it looks again."""
    import psutil

    killed = set(spared)
    with contextlib.suppress(psutil.NoSuchProcess):
        while found := set(parent.children(recursive=True)) - killed:
            for process in found:
                with contextlib.suppress(psutil.Error):
                    process.kill()
            killed |= found


def _start_watchdog(lifeline: int, connection: int) -> None:
    """Ends the evaluator and its programs if the server is killed. A thread could not: a model may hold the GIL."""
    import psutil

    os.setpgid(0, 0)
    evaluator = psutil.Process()
    if not os.fork():
        os.close(connection)
        os.read(lifeline, 1)
        _kill_descendants(evaluator, {psutil.Process()})
        os.killpg(0, signal.SIGKILL)


def _load(payload: bytes) -> Definition:
    _compile_ahead(problem := pickle.loads(payload))
    return problem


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

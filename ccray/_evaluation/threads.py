"""Holds BLAS, OpenMP and Numba to a worker's number of CPUs, wherever user code runs.

Workers would otherwise oversubscribe their machine, and a threaded sum's last bits depend on the number of
threads, so the driver must match them for one seed to give one result.
"""

import contextlib
import os
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

_NUMBAS = "NUMBA_NUM_THREADS"
_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", _NUMBAS)


def environment_for(threads: int) -> dict[str, str]:
    return dict.fromkeys(_VARIABLES, str(threads))


class _ProcessWide:
    """A setting that belongs to the whole process, so that of overlapping runs the last to end restores it."""

    def __init__(self, limit: Callable[[int], Callable[[], None]]) -> None:
        """`limit` returns what undoes it."""
        self._limit, self._lock, self._users = limit, threading.RLock(), 0
        self._undo: list[Callable[[], None]] = []

    @contextlib.contextmanager
    def limited(self, threads: int) -> Iterator[None]:
        with self._lock:
            self._undo.append(self._limit(threads))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                while self._undo and not self._users:
                    self._undo.pop()()


class _Libraries:
    modules = 0
    controller: Any = None

    @classmethod
    def limit(cls, threads: int) -> Callable[[], None]:
        if cls.modules != len(sys.modules):  # finding the libraries is slow, and only an import adds one
            from threadpoolctl import ThreadpoolController

            cls.controller, cls.modules = ThreadpoolController(), len(sys.modules)
        return cls.controller.limit(limits=threads).restore_original_limits


def _limit_environment(threads: int) -> Callable[[], None]:
    before = {name: os.environ.get(name) for name in _VARIABLES}
    os.environ.update({name: value for name, value in environment_for(threads).items() if name != _NUMBAS})
    os.putenv(_NUMBAS, str(threads))  # for children only: this process's Numba would refuse the change

    def undo() -> None:
        os.unsetenv(_NUMBAS)
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value

    return undo


_pools = _ProcessWide(_Libraries.limit)
limited_children = _ProcessWide(_limit_environment).limited  # the programs that a model starts


@contextlib.contextmanager
def _limited_numba(threads: int) -> Iterator[None]:
    """Asking for a number of threads starts them, after which a fork is unsafe. So this waits until the model's own
    code starts them, which Numba does while it holds the compiler's lock."""
    import numba
    from numba.core import event

    owner, before = threading.get_ident(), list[int]()

    def limit() -> None:
        started = getattr(sys.modules.get("numba.np.ufunc.parallel"), "_is_initialized", False)
        if started and not before and threading.get_ident() == owner:
            before.append(0)  # the next line may compile, and so come back here
            before[0] = numba.get_num_threads()
            numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))

    class Listener(event.Listener):
        def on_start(self, _: Any) -> None:
            return

        def on_end(self, _: Any) -> None:
            limit()

    limit()
    try:
        with contextlib.nullcontext() if before else event.install_listener("numba:compiler_lock", Listener()):
            yield
    finally:
        if before:
            numba.set_num_threads(before[0])


@contextlib.contextmanager
def limited_threads(threads: int) -> Iterator[None]:
    """For a process whose libraries are loaded already."""
    with _limited_numba(threads), _pools.limited(threads):
        yield

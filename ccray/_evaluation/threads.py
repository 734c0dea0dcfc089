"""Holds BLAS, OpenMP and Numba to a worker's number of CPUs, wherever user code runs.

Workers would otherwise oversubscribe their machine, and a threaded sum's last bits depend on the number of
threads, so the driver must match them for one seed to give one result.
"""

import contextlib
import sys
import threading
from collections.abc import Iterable, Iterator
from typing import Any

_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


def environment_for(threads: int) -> dict[str, str]:
    return dict.fromkeys(_VARIABLES, str(threads))


class _Pools:
    """They belong to the whole process, so of overlapping runs the last to end gives them back."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._users, self._modules = 0, 0
        self._controller: Any = None
        self._limiters: list[Any] = []

    @contextlib.contextmanager
    def limited(self, threads: int) -> Iterator[None]:
        with self._lock:
            if self._modules != len(sys.modules):  # finding the libraries is slow, and only an import adds one
                from threadpoolctl import ThreadpoolController

                self._controller, self._modules = ThreadpoolController(), len(sys.modules)
            self._limiters.append(self._controller.limit(limits=threads))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                while self._limiters and not self._users:
                    self._limiters.pop().restore_original_limits()


_pools = _Pools()


@contextlib.contextmanager
def limited_threads(threads: int, functions: Iterable[Any] = ()) -> Iterator[None]:
    """For a process whose libraries are loaded already."""
    import numba

    with contextlib.ExitStack() as stack:
        started = getattr(sys.modules.get("numba.np.ufunc.parallel"), "_is_initialized", False)
        if started or any(getattr(function, "targetoptions", {}).get("parallel") for function in functions):
            stack.callback(numba.set_num_threads, numba.get_num_threads())
            numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
        stack.enter_context(_pools.limited(threads))
        yield

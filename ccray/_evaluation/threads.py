"""Keeps BLAS, OpenMP and Numba to one thread wherever user code runs.

Workers would otherwise oversubscribe their machine, and a threaded sum's last bits depend on the number of
threads, so the driver must match them for one seed to give one result.
"""

import contextlib
import sys
from collections.abc import Iterable, Iterator
from typing import Any

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")


@contextlib.contextmanager
def one_thread(functions: Iterable[Any]) -> Iterator[None]:
    """For a process whose libraries are loaded already."""
    import numba
    from threadpoolctl import threadpool_limits

    with contextlib.ExitStack() as stack:
        started = getattr(sys.modules.get("numba.np.ufunc.parallel"), "_is_initialized", False)
        if started or any(getattr(function, "targetoptions", {}).get("parallel") for function in functions):
            stack.callback(numba.set_num_threads, numba.get_num_threads())
            numba.set_num_threads(1)
        stack.enter_context(threadpool_limits(1))
        yield

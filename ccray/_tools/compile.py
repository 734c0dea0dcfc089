"""`ccray compile`: fills the cache of kernels by tiny runs that between them reach every solver, one on each core."""

import compileall
import logging
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

import ccray
from ccray._api.compiling import SPECIMENS, compile_specimen
from ccray._backends.staffing import available_cpus
from ccray._evaluation import kernel as gate_kernel
from ccray._model.errors import InputError
from ccray._numerics import jit
from ccray._numerics.types import Array

_DIM, _EVALS = 40, 2000
_LIMIT = {"type": "ineq", "fun": lambda x: x.mean() - 5}


def _valley(x: Array) -> float:
    return float(np.square(x[1:] - np.sqrt(x[:-1])).sum())


# The arguments of each run, the slowest to compile first.
_RUNS: dict[str, dict[str, Any]] = {
    **{name: {"method": name} for name in ("cma-es", "mvmo-sh", "decc-rag", "mos", "de")},
    "viic": {"method": "decc-viic", "constraints": _LIMIT, "max_evals": 10 * _EVALS},
    "original viic": {"method": "decc", "grouping": ccray.VIIC(search="original")},
    "local search of mvmo": {"method": "mvmo-sh", "bounds": [(1, 9)] * 2, "max_evals": 10 * _EVALS},
    "noisy": {"method": "cma-es", "fun": lambda x, seed: _valley(x) + seed % 7, "seeded": True},
    "plain": {"log_scale": True, "max_evals": 10 * _DIM},
    "constrained": {"constraints": _LIMIT, "max_evals": 10 * _EVALS},
    "integers": {"constraints": _LIMIT, "integrality": True},
    "terms": {"fun": lambda x: np.square(x[1:] - np.sqrt(x[:-1])), "terms": True},
}


def _rehearse(name: str) -> None:
    jit.announce_compiling = False
    logging.getLogger("ccray").setLevel(logging.ERROR)
    usual: dict[str, Any] = {"fun": _valley, "bounds": [(1, 9)] * _DIM, "max_evals": _EVALS}
    ccray.minimize(**usual | _RUNS[name], seed=1, workers=1, progress=False)


def compile_kernels() -> None:
    if not jit.can_be_cached(gate_kernel.aim):
        raise InputError(
            "Compiled kernels cannot be kept here. Set NUMBA_CACHE_DIR to a folder that you can write to, and unset "
            "NUMBA_DISABLE_JIT."
        )
    for package in (ccray, ccray.subsolvers, ccray.problems):  # an editable or read-only install has no bytecode
        compileall.compile_dir(package.__path__[0], quiet=2)
    jobs: list[tuple[Callable[[str], None], str]] = [(compile_specimen, name) for name in SPECIMENS]
    jobs += [(_rehearse, name) for name in _RUNS]
    jobs.insert(1, jobs.pop(len(SPECIMENS)))  # the first run compiles the gate, for which all the others wait
    with ProcessPoolExecutor(min(available_cpus(), len(jobs)), multiprocessing.get_context("spawn")) as pool:
        for done in [pool.submit(*job) for job in jobs]:
            done.result()

"""Compiles a first run's kernels in other processes, side by side with this one.

A process that needs a kernel which another is compiling waits for it (`_numerics/jit.py`), so no work is done twice.
"""

import contextlib
import subprocess
import sys
from collections.abc import Iterator

import numpy as np

from ccray._backends.staffing import available_cpus
from ccray._engine.method import Method
from ccray._evaluation import kernel as gate_kernel
from ccray._evaluation.setup import Setup
from ccray._model.terms import read_only
from ccray._numerics import jit
from ccray.subsolvers.direct import coordinate
from ccray.subsolvers.local import lbfgs

# Each gives a kernel and specimens of its arguments, so it can be compiled before the gate's own kernel is ready.
SPECIMENS = {
    "aim": lambda: (gate_kernel.aim, 0, read_only(np.zeros(1)), read_only(np.zeros(1, np.int64)), np.zeros(1), False),
    "coordinate": coordinate.specimen,
    "l-bfgs": lbfgs.specimen,
}


def _needed_first(setup: Setup, method: Method) -> list[str]:
    """Only the solvers with which `auto` begins on a plain model. Any other is compiled when its turn comes."""
    problem = setup.problem
    offers_more = problem.jac or problem.residuals or problem.terms or problem.reports_terms or problem.seeded
    if method.subsolver or not method.searches or offers_more or problem.space.integer.all():
        return ["aim"]
    return ["aim", "coordinate"] if problem.constraints else ["aim", "l-bfgs", "coordinate"]


def _start_helper(names: list[str]) -> subprocess.Popen[bytes]:
    """Unlike a process of `multiprocessing`, it does not run the user's script."""
    program = f"import sys; sys.path[:] = {list(map(str, sys.path))!r}; import {__name__} as module\n"
    program += f"for name in {names!r}: module.compile_specimen(name)"
    null = subprocess.DEVNULL
    return subprocess.Popen([sys.executable, "-c", program], stdin=null, stdout=null, stderr=null)


def compile_specimen(name: str) -> None:
    jit.announce_compiling = False
    jit.compile_for(*SPECIMENS[name]())


@contextlib.contextmanager
def compiling_ahead(setup: Setup, method: Method) -> Iterator[None]:
    """While a first run compiles the gate, the spare cores compile its solvers. They stop when the run does."""
    cold = jit.awaits_compiling(gate_kernel.aim)
    names = _needed_first(setup, method) if cold else []
    count = min(available_cpus() - 1, len(names))
    with contextlib.ExitStack() as stack:
        for i in range(count):
            with contextlib.suppress(OSError):  # the run then compiles for itself
                helper = stack.enter_context(_start_helper(names[i::count]))
                stack.callback(helper.kill)
        yield

"""The main entry point.

minimize -> Driver.run (the loop, the clock, saving) -> Engine.issue -> Backend.run -> Gate.take -> Engine.commit
"""

import contextlib
import logging
import math
import os
import time
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ccray._api.driver import Driver, Plan
from ccray._api.progress import wanted_by_default
from ccray._api.request import make_problem, make_seed, make_setup, seconds
from ccray._api.result import Result
from ccray._backends.choice import Workers, parse_workers
from ccray._engine.method import resolve_method
from ccray._evaluation.watch import Watch
from ccray._grouping.protocol import Grouping
from ccray._model.constraints import Constraints
from ccray._model.errors import InputError, brief, number_in, whole_number
from ccray._model.inputs import Bounds, IndexLists
from ccray._model.problem import Problem, with_jac
from ccray._storage.folder import RunFolder, as_path
from ccray.subsolvers import Subsolver


def minimize(
    fun: Callable[..., Any] | Problem,
    bounds: Bounds | None = None,
    args: object = (),
    x0: ArrayLike | Mapping[str, Any] | None = None,
    constraints: Constraints = (),
    eq_tol: float = 1e-4,
    batch: bool = False,
    method: str = "auto",
    grouping: str | Grouping | IndexLists | None = None,
    subsolver: str | Subsolver | None = None,
    max_evals: float | None = None,
    max_time: float | None = None,
    target: float | None = None,
    seed: int | np.random.Generator | None = None,
    workers: int | str = "auto",
    address: str | None = None,
    output: str | os.PathLike[str] | None = None,
    resume: bool = False,
    on_error: str = "raise",
    eval_timeout: float | None = None,
    callback: Callable[..., Any] | None = None,
    progress: bool | None = None,
    *,
    integrality: ArrayLike | None = None,
    log_scale: ArrayLike | None = None,
    noise: float | Literal["auto"] = "auto",
    jac: Callable[..., Any] | bool | None = None,
) -> Result:
    """Minimises a black-box function, and returns a scipy `OptimizeResult`.

    Args:
        fun: `fun(x, *args)`, plain or `@njit`, or a `ccray.Problem`, which brings its own bounds.
        bounds: (low, high) pairs, an (n, 2) array, or a scipy `Bounds`; None or infinity is no bound. Or a dict of
            pairs, `Real`s, `Integer`s and `Choice`s by name: user code then gets a dict, and `x0` is one.
        x0: A start point. The result is never worse.
        constraints: One or several of scipy's `NonlinearConstraint`, `LinearConstraint` or dicts.
        eq_tol: How closely an equality must hold.
        batch: If true, `fun` and the constraints take one row per point.
        method: A preset: "auto", "decc", "decc-rag", "decc-viic", or the name of a subsolver.
        grouping: Replaces the preset's: a name, a settings object, or lists of indices.
        subsolver: Replaces the preset's: a name or a settings object.
        max_evals: The budget; by default 3000 per variable.
        max_time: A limit in seconds.
        target: Stop at a feasible point whose value is at most this.
        seed: One seed gives one result, whatever `workers` is.
        workers: 1 for this process, N for N Ray actors, -1 for every CPU that Ray has. "auto" stays in
            this process until Ray would pay, and uses a cluster at once if there is one.
        address: A Ray cluster. Otherwise the caller's Ray is used, or an embedded one.
        output: A folder for the result, the history and checkpoints.
        resume: Go on from `output`.
        on_error: "raise", or "skip" to rank a point last when user code raises there.
        eval_timeout: Seconds after which an evaluation is killed and its point ranks last.
        callback: Called once a round with the best result so far. `StopIteration` stops the run.
        progress: By default on in a terminal or a notebook.
        integrality: True for each variable that is an integer.
        log_scale: True for each variable that is searched by decades. Its bounds must be positive.
        noise: The standard deviation of the objective's error in one evaluation. "auto" measures it, and 0
            promises exact values.
        jac: `jac(x, *args)` gives the gradient; or True, if `fun` returns (value, gradient).
    """
    deadline = time.monotonic() + (seconds("max_time", max_time) or math.inf)
    problem = with_jac(make_problem(fun, bounds, args, constraints, batch, x0, integrality, log_scale), jac)
    plan = Plan(
        setup=make_setup(problem, eq_tol, on_error, eval_timeout, noise),
        method=resolve_method(method, grouping, subsolver, problem),
        x0=None if x0 is None else problem.variables.start(x0),
        budget=None if max_evals is None else whole_number("max_evals", max_evals),
        target=None if target is None else number_in("target", target, -1e308, 1e308),
        seed=None if seed is None else make_seed(seed),
    )
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function, but got {brief(callback)}.")
    if resume and output is None:
        raise InputError("resume=True needs output=, the folder of the run to go on from.")
    if problem.space.free().size and (hint := problem.variables.hint()):
        logging.getLogger("ccray").warning("ccray: %s", hint)
    watch = Watch(deadline)
    with contextlib.ExitStack() as stack:
        backend = Workers(plan.setup, parse_workers(workers, address), address, watch, plan.method.subsolver)
        folder = None
        if output is not None:
            folder = stack.enter_context(contextlib.closing(RunFolder(as_path("output", output))))
        driver = Driver(plan, watch, folder, resume=resume)
        return driver.run(backend, callback, wanted_by_default() if progress is None else progress)

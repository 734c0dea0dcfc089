"""The main entry point.

minimize -> Driver.run (the loop, the clock, saving) -> Engine.issue -> Backend.submit -> Gate.take -> Engine.commit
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

from ccray._api.compiling import compiling_ahead
from ccray._api.driver import Driver, Plan
from ccray._api.progress import wanted_by_default
from ccray._api.request import knowing_scipys_words, make_problem, make_setup, parse_parallelism, seconds
from ccray._api.result import Result, Run
from ccray._backends.choice import Workers
from ccray._backends.staffing import parse_staffing
from ccray._engine.method import resolve_method
from ccray._evaluation.watch import Watch
from ccray._evaluation.workdir import read_workdir
from ccray._grouping.protocol import Grouping
from ccray._model.constraints import Constraints
from ccray._model.errors import InputError, brief
from ccray._model.inputs import Bounds, IndexLists
from ccray._model.problem import Problem, TermsArgument, with_batch_size, with_jac, with_seeds, with_sign, with_terms
from ccray._storage.folder import RunFolder, as_path
from ccray.subsolvers import Subsolver


@knowing_scipys_words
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
    parallelism: int | Literal["auto"] | None = None,
    resources_per_worker: Mapping[str, float] | None = None,
    workdir: str | os.PathLike[str] | None = None,
    terms: TermsArgument = None,
    ineq_tol: float = 0.0,
    seeded: bool = False,
    batch_size: int | None = None,
    maximize: bool = False,
    stragglers: Literal["wait", "skip"] = "wait",
    log: bool | Literal["auto"] = "auto",
    warm_start: Run | None = None,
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
        max_evals: The budget. By default at most 3000 per variable, and less once search has stopped paying.
        max_time: A limit in seconds.
        target: Stop at a feasible point whose value is at most this.
        seed: One seed and one `parallelism` give one result, whatever `workers` is.
        workers: 1 for this process, N for N Ray actors, -1 for every CPU that Ray has. "auto" uses a
            cluster if there is one. Otherwise a Python model stays in this process, and a compiled one moves to
            Ray when that would pay.
        address: A Ray cluster. Otherwise the caller's Ray is used, or an embedded one.
        output: A folder for the result, the history and checkpoints.
        resume: Go on from `output`.
        on_error: "raise", or "skip" to rank a point last when user code raises there.
        eval_timeout: Seconds after which an evaluation is killed and its point ranks last.
        callback: Called once a round with the best result so far. True or `StopIteration` stops the run.
        progress: By default on in a terminal or a notebook.
        integrality: True for each variable that is an integer.
        log_scale: True for each variable that is searched by decades. Its bounds must be positive.
        noise: The standard deviation of the objective's error in one evaluation. "auto" measures it, and 0
            promises exact values.
        jac: `jac(x, *args)` gives the gradient; or True, if `fun` returns (value, gradient).
        parallelism: How many workers the search is planned for, by default 4; "auto" for those present at the start.
        resources_per_worker: What each worker reserves, by Ray's names, such as {"CPU": 4, "GPU": 1}.
        workdir: A folder. The model runs inside a private copy of it, one for each worker.
        terms: True if `fun` returns a vector, whose sum is minimised. Or, for each term, the variables on which it
            mainly depends: lists of indices, or a matrix with a row for each term.
        ineq_tol: By how much an inequality may be broken.
        seeded: If true, the model is called with `seed=<int>`, and repeats its values given that seed. With `batch`
            it gets an array with a seed for each row. Constraints and `jac` get it if they have such a parameter.
        batch_size: With `batch`, the most rows in a call. The search then saves calls, not rows.
        maximize: If true, the objective is maximised. `fun`, `target` and the history stay in your sign.
        stragglers: "skip" goes on without the slowest points of a batch. The result then depends on timing.
        log: Whether `output` keeps every evaluation. "auto" does so for a model that is written in Python.
        warm_start: The folder or result of a similar run, whose best point and groups the search starts from.
    """
    deadline = time.monotonic() + (seconds("max_time", max_time) or math.inf)
    problem = make_problem(fun, bounds, args, constraints, batch, x0, integrality, log_scale)
    problem = with_batch_size(with_seeds(with_jac(with_terms(problem, terms), jac), seeded), batch_size)
    problem = with_sign(problem, maximize)
    staffing = parse_staffing(workers, address, resources_per_worker)
    setup = make_setup(problem, eq_tol, on_error, eval_timeout, noise, ineq_tol)._replace(threads=staffing.threads)
    plan = Plan.checked(
        setup, resolve_method(method, grouping, subsolver, problem, stragglers), x0, max_evals, target, seed
    )
    counts_workers = isinstance(parallelism, str) and parallelism == "auto"
    plan = plan._replace(parallelism=None if counts_workers else parse_parallelism(parallelism))
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function, but got {brief(callback)}.")
    if resume and output is None:
        raise InputError("resume=True needs output=, the folder of the run to go on from.")
    if problem.space.free().size and (hint := problem.variables.hint()):
        logging.getLogger("ccray").warning("ccray: %s", hint)
    path = None if output is None else as_path("output", output)
    if workdir is not None:
        plan = plan._replace(setup=setup._replace(workdir=read_workdir(as_path("workdir", workdir), path)))
    plan = plan.warmed(warm_start).logging_to(path, log)
    watch = Watch(deadline)
    with contextlib.ExitStack() as stack:
        stack.enter_context(compiling_ahead(plan.setup, plan.method))
        backend = stack.enter_context(contextlib.closing(Workers(plan.setup, staffing, watch, plan.method.subsolver)))
        folder = stack.enter_context(contextlib.closing(RunFolder(path))) if path else None
        driver = Driver(
            plan._replace(present=backend.present if counts_workers else None), watch, folder, resume=resume
        )
        backend.method = driver.coordinator.method
        return driver.run(backend, callback, wanted_by_default() if progress is None else progress)

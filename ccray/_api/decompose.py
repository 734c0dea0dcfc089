"""Finds a problem's groups without minimising it."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ccray._api.driver import Driver, Plan
from ccray._api.request import make_problem, make_seed, make_setup
from ccray._api.result import Decomposition
from ccray._backends.choice import Workers
from ccray._backends.staffing import parse_staffing
from ccray._engine.method import decomposition
from ccray._engine.stopping import Status
from ccray._evaluation.watch import Watch
from ccray._grouping.protocol import Grouping
from ccray._model.constraints import Constraints
from ccray._model.errors import whole_number
from ccray._model.inputs import Bounds, IndexLists
from ccray._model.problem import Problem, TermsArgument, with_terms

_NO_LIMIT = 10**12  # each grouping has its own
_USUAL_EVALS = 12  # per variable, for judging whether Ray would repay its start


def decompose(
    fun: Callable[..., Any] | Problem,
    bounds: Bounds | None = None,
    grouping: str | Grouping | IndexLists = "rdg",
    constraints: Constraints = (),
    max_evals: float | None = None,
    seed: int | np.random.Generator | None = None,
    workers: int | str = "auto",
    *,
    integrality: ArrayLike | None = None,
    log_scale: ArrayLike | None = None,
    noise: float | Literal["auto"] = "auto",
    terms: TermsArgument = None,
) -> Decomposition:
    """Finds which variables interact, in the objective or in a constraint.

    The result has `groups` (disjoint index arrays), `separable` (the variables that interact with none),
    `nfev` and `seed`. Overlapping structure of over 200 variables is cut into several groups; `components`
    holds it uncut. `verified` is false where nothing was learned: with a grouping that does not test for
    independence, a declared one, an error that hides the variables' effects, or too few evaluations.

    With `terms`, the variables of one term are taken to interact, and far fewer evaluations are needed.
    """
    problem = with_terms(make_problem(fun, bounds, (), constraints, False, None, integrality, log_scale), terms)
    budget = _NO_LIMIT if max_evals is None else whole_number("max_evals", max_evals)
    plan = Plan(make_setup(problem, noise=noise), decomposition(grouping, problem), budget=budget, seed=make_seed(seed))
    watch = Watch()
    backend = Workers(plan.setup, parse_staffing(workers, None), watch, likely_evals=_USUAL_EVALS * problem.dim)
    driver = Driver(plan, watch)
    result = driver.run(backend)
    if result.status in (Status.INTERRUPTED, Status.WORKERS_LOST):
        raise KeyboardInterrupt if result.status == Status.INTERRUPTED else RuntimeError(result.message)
    structure = driver.coordinator.structure()
    return Decomposition(
        groups=structure.groups(),
        separable=structure.separable,
        components=structure.components,
        verified=structure.verified,
        nfev=result.nfev,
        seed=result.seed,
    )

"""Checks the loose arguments of `minimize` and `decompose`, once, before any work."""

import contextlib
import functools
import inspect
import math
import secrets
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import numpy as np

from ccray._engine.tuning import TUNING
from ccray._evaluation import sandbox
from ccray._evaluation.setup import Setup
from ccray._model.ambiguity import refuse_two_readings, refuse_units
from ccray._model.definition import Definition
from ccray._model.errors import InputError, brief, look_up, number_in, unknown, whole_number
from ccray._model.problem import Problem, definition_of
from ccray._model.variables import parse_variables
from ccray._numerics.jit import compiler_is_off

P = ParamSpec("P")
T = TypeVar("T")
# What ccray has in place of scipy's keywords.
SCIPY_WORDS = {
    **dict.fromkeys(("maxiter", "maxfev", "maxfun", "max_nfev"), "max_evals, the most evaluations to spend"),
    **dict.fromkeys(("tol", "atol", "ftol", "xtol", "gtol"), "target, a value that is good enough"),
    **dict.fromkeys(("disp", "verbose"), "progress"),
    "rng": "seed",
    "vectorized": "batch=True, with a row for each point, where scipy has a column",
    "popsize": "subsolver=ccray.DE(population=...)",
    "options": "keywords, such as max_evals",
}


def knowing_scipys_words(function: Callable[P, T]) -> Callable[P, T]:
    """A keyword that `function` lacks gets an error that names ours."""
    known = inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*args: P.args, **keywords: P.kwargs) -> T:
        if (name := next((name for name in keywords if name not in known), None)) in SCIPY_WORDS:
            raise InputError(f"ccray has no {name}=. Use {SCIPY_WORDS[str(name)]}.")
        if name:
            raise unknown("keyword", name, known)
        return function(*args, **keywords)

    return checked


def taking_result(callback: Callable[..., Any]) -> Callable[..., Any]:
    """As in scipy, `intermediate_result` may be a keyword-only parameter."""
    if parameters_of(callback)[:1] == ["intermediate_result"]:
        return lambda result: callback(intermediate_result=result)
    return callback


def parameters_of(function: Callable[..., Any]) -> list[str]:
    """Those that can be given by name."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # a built-in with no signature
        return []
    return [parameter.name if parameter.kind != parameter.POSITIONAL_ONLY else "" for parameter in parameters]


def parse_parallelism(parallelism: Any) -> int | None:
    if parallelism is None:
        return None
    with contextlib.suppress(InputError):
        if (count := whole_number("parallelism", parallelism)) <= TUNING.width.most:
            return count
    raise InputError(
        f"parallelism must be a number of workers from 1 to {TUNING.width.most:,}, or for minimize 'auto', "
        f"but got {brief(parallelism)}."
    )


def make_problem(
    fun: Any, bounds: Any, args: Any, constraints: Any, batch: Any, x0: Any, integrality: Any, log_scale: Any
) -> Definition:
    refuse_units("x0", x0)
    refuse_two_readings(bounds, x0)
    if isinstance(fun, Problem):
        definition, has_args = definition_of(fun), not isinstance(args, tuple) or len(args) > 0
        if has_args or (batch and not definition.batch):
            raise InputError("A ccray.Problem brings its own `args` and `batch`. Give them where it is built.")
        return definition.with_variables(bounds, integrality, log_scale).with_more_constraints(constraints)
    dim = None if x0 is None or isinstance(x0, Mapping) else np.size(np.array(x0, object))
    variables: Any = parse_variables(bounds, integrality, log_scale, dim) if callable(fun) else bounds
    return definition_of(Problem(fun, variables, args=args, constraints=constraints, batch=batch))


def make_setup(
    problem: Definition,
    eq_tol: Any = 1e-4,
    on_error: Any = "raise",
    eval_timeout: Any = None,
    noise: Any = "auto",
    ineq_tol: Any = 0.0,
) -> Setup:
    if compiler_is_off():
        raise InputError(
            "NUMBA_DISABLE_JIT is set, and ccray's own kernels cannot run without Numba's compiler. Unset it. "
            "To debug an @njit model in Python, pass its `py_func`."
        )
    if eval_timeout is not None:
        sandbox.check_platform()
    setup = Setup(
        problem,
        number_in("eq_tol", eq_tol, 0, 1e300),
        look_up("on_error", on_error, {"raise": False, "skip": True}),
        seconds("eval_timeout", eval_timeout),
        _parse_noise(noise),
        ineq_tol=number_in("ineq_tol", ineq_tol, 0, 1e300),
    )
    if problem.seeded and setup.noise == 0:
        raise InputError("noise=0 promises exact values, but seeded=True is for a random model. Leave one of them out.")
    if (sizes := setup.known_sizes()) is not None:
        setup.rows(sizes)  # refuses limits of the wrong length
    return setup


def _parse_noise(noise: Any) -> float | None:
    if isinstance(noise, str) and noise == "auto":
        return None
    try:
        return number_in("noise", noise, 0, 1e300)
    except InputError:
        raise InputError(
            f"noise must be 'auto', the standard deviation of one evaluation's error, or 0 for exact values, "
            f"but got {brief(noise)}."
        ) from None


def seconds(name: str, value: Any) -> float | None:
    return None if value is None else number_in(f"{name}, in seconds,", value, 0, math.inf, above=True)


def make_seed(seed: Any) -> int:
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**32))
    return secrets.randbits(32) if seed is None else whole_number("seed", seed, least=0)

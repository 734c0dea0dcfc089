"""Checks the loose arguments of `minimize` and `decompose`, once, before any work."""

import math
import secrets
from collections.abc import Mapping
from typing import Any

import numpy as np

from ccray._evaluation.setup import Setup
from ccray._model.definition import Definition
from ccray._model.errors import InputError, brief, look_up, number_in, whole_number
from ccray._model.problem import Problem, definition_of
from ccray._model.variables import parse_variables


def make_problem(
    fun: Any, bounds: Any, args: Any, constraints: Any, batch: Any, x0: Any, integrality: Any, log_scale: Any
) -> Definition:
    if isinstance(fun, Problem):
        definition, has_args = definition_of(fun), not isinstance(args, tuple) or len(args) > 0
        if has_args or (batch and not definition.batch):
            raise InputError("A ccray.Problem brings its own `args` and `batch`. Give them where it is built.")
        return definition.with_variables(bounds, integrality, log_scale).with_more_constraints(constraints)
    dim = None if x0 is None or isinstance(x0, Mapping) else np.size(np.array(x0, object))
    variables: Any = parse_variables(bounds, integrality, log_scale, dim) if callable(fun) else bounds
    return definition_of(Problem(fun, variables, args=args, constraints=constraints, batch=batch))


def make_setup(
    problem: Definition, eq_tol: Any = 1e-4, on_error: Any = "raise", eval_timeout: Any = None, noise: Any = "auto"
) -> Setup:
    setup = Setup(
        problem,
        number_in("eq_tol", eq_tol, 0, 1e300),
        look_up("on_error", on_error, {"raise": False, "skip": True}),
        seconds("eval_timeout", eval_timeout),
        _parse_noise(noise),
    )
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

"""`minimize` for a model that returns residuals."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, cast

from numpy.typing import ArrayLike

from ccray._api.minimize import minimize
from ccray._api.request import make_problem
from ccray._api.result import Fit
from ccray._model.ambiguity import refuse_two_readings
from ccray._model.definition import Definition
from ccray._model.errors import InputError
from ccray._model.inputs import Bounds
from ccray._model.prior import Prior, parse_priors
from ccray._model.problem import Problem, of_residuals, problem_from

_MOST_DENSE = 3000  # cells, whose square then takes 72 MB


def least_squares(
    residuals: Callable[..., Any] | Problem,
    bounds: Bounds | None = None,
    x0: ArrayLike | Mapping[str, Any] | None = None,
    jac: Callable[..., Any] | None = None,
    jac_sparsity: Any = None,
    *,
    args: object = (),
    batch: bool = False,
    prior: Prior | Mapping[str, Prior] | None = None,
    **options: Any,
) -> Fit:
    """Minimises the plain sum of squares of `residuals(x, *args)`, which is the result's `fun`.

    Args:
        residuals: Returns a vector, of the same length at every point.
        jac: `jac(x, *args)` gives its Jacobian, dense or sparse, with a row for each residual.
        jac_sparsity: A matrix of that shape, with 0 where a residual never depends on a variable. Without it,
            that is learned from probes.
        prior: A `Prior` for each name, or a single one for unnamed bounds. Its squared Mahalanobis distance is
            added to `fun`, so divide each residual by its measurement's standard error.
        options: Any other keyword of `minimize`.
    """
    refuse_two_readings(bounds, x0, fit=True)
    problem = of_residuals(make_problem(residuals, bounds, args, (), batch, x0, None, None), jac, jac_sparsity)
    if prior is not None:
        problem = _with_priors(problem, prior, x0)
    return cast(Fit, minimize(problem_from(problem), x0=x0, **options))


def _with_priors(problem: Definition, prior: Any, x0: Any) -> Definition:
    space = problem.space
    centre = space.decode(space.point_at(0.5), []) if x0 is None else problem.variables.start(x0)
    priors = parse_priors(prior, problem.variables, centre)
    largest = max((field.size for field in priors if field.components is not None), default=0)
    if largest > _MOST_DENSE and (problem.constraints[0].jac or problem.sparsity is not None):
        raise InputError(
            f"A prior from samples of {largest:,} cells has a dense Jacobian, and with jac or jac_sparsity ccray takes "
            f"at most {_MOST_DENSE:,}. Leave those out, or use ccray.Prior(sd, length)."
        )
    return dataclasses.replace(problem, priors=priors)

"""`minimize` for a model that returns residuals."""

from collections.abc import Callable, Mapping
from typing import Any, cast

from numpy.typing import ArrayLike

from ccray._api.minimize import minimize
from ccray._api.request import make_problem
from ccray._api.result import Fit
from ccray._model.ambiguity import refuse_two_readings
from ccray._model.inputs import Bounds
from ccray._model.problem import Problem, of_residuals, problem_from


def least_squares(
    residuals: Callable[..., Any] | Problem,
    bounds: Bounds | None = None,
    x0: ArrayLike | Mapping[str, Any] | None = None,
    jac: Callable[..., Any] | None = None,
    jac_sparsity: Any = None,
    *,
    args: object = (),
    batch: bool = False,
    **options: Any,
) -> Fit:
    """Minimises the plain sum of squares of `residuals(x, *args)`, which is the result's `fun`.

    Args:
        residuals: Returns a vector, of the same length at every point.
        jac: `jac(x, *args)` gives its Jacobian, dense or sparse, with a row for each residual.
        jac_sparsity: A matrix of that shape, with 0 where a residual never depends on a variable. Without it,
            that is learned from probes.
        options: Any other keyword of `minimize`.
    """
    refuse_two_readings(bounds, x0, fit=True)
    problem = of_residuals(make_problem(residuals, bounds, args, (), batch, x0, None, None), jac, jac_sparsity)
    return cast(Fit, minimize(problem_from(problem), x0=x0, **options))

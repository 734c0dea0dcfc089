"""ccray as a `method=` of `scipy.optimize.minimize`."""

import inspect
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from ccray._api.minimize import minimize
from ccray._api.result import Result
from ccray._model.constraints import Constraints
from ccray._model.errors import unknown
from ccray._model.inputs import Bounds

_SCIPY_NAMES = {"maxfev": "max_evals", "maxfun": "max_evals", "disp": "progress"}
_UNUSED = ("hess", "hessp", "tol")


def scipy_method(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    bounds: Bounds | None = None,
    constraints: Constraints = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> Result:
    """`scipy.optimize.minimize(fun, x0, method=ccray.scipy_method, bounds=..., options={...})`.

    `options` are keywords of `ccray.minimize`, or scipy's `maxfev` and `disp`. Hessians and `tol` are not
    used. The callback takes either `intermediate_result` or the best point.
    """
    options = {_SCIPY_NAMES.get(name, name): value for name, value in options.items() if name not in _UNUSED}
    if type(fun).__name__ == "MemoizeJac":  # scipy's wrapper for jac=True, which would count each call twice
        fun, options["jac"] = vars(fun)["fun"], True
    known = [*inspect.signature(minimize).parameters][4:]
    if strangers := options.keys() - known:
        raise unknown("option", strangers.pop(), [*known, *_SCIPY_NAMES])
    return minimize(fun, bounds, args, x0, constraints=constraints, callback=_adapted(callback), **options)


def _adapted(callback: Callable[..., Any] | None) -> Callable[..., Any] | None:
    if not callable(callback):
        return callback
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a built-in with no signature
        wants_result = False
    return lambda result: callback(intermediate_result=result) if wants_result else callback(result.x)

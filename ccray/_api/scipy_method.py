"""ccray as a `method=` of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeWarning

from ccray._api.minimize import minimize
from ccray._api.request import SCIPY_WORDS, parameters_of
from ccray._api.result import Result
from ccray._model.constraints import Constraints
from ccray._model.errors import unknown
from ccray._model.inputs import Bounds, parse_bounds

_SCIPY_NAMES = {"maxfev": "max_evals", "maxfun": "max_evals", "disp": "progress", "rng": "seed"}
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

    `options` are keywords of `ccray.minimize`, or scipy's `maxfev`, `rng` and `disp`; others get a warning.
    Hessians and `tol` are not used, and `x0` is moved into the bounds.
    The callback takes either `intermediate_result` or the best point. Unlike in scipy, returning True stops the run.
    """
    options = {_SCIPY_NAMES.get(name, name): value for name, value in options.items() if name not in _UNUSED}
    if type(fun).__name__ == "MemoizeJac":  # scipy's wrapper for jac=True, which would count each call twice
        fun, options["jac"] = vars(fun)["fun"], True
    known = [*inspect.signature(minimize).parameters][4:]
    for name in sorted(options.keys() - known):  # scipy asks a method to tolerate them
        advice = f"Use {SCIPY_WORDS[name]}." if name in SCIPY_WORDS else unknown("option", name, known)
        warnings.warn(f"ccray ignores the option {name!r}. {advice}", OptimizeWarning, stacklevel=3)
        del options[name]
    if bounds is not None:
        lower, upper = parse_bounds(bounds, np.size(x0))
        if lower.size == 1:  # as in scipy, one pair serves every variable
            lower, upper = np.repeat(lower, np.size(x0)), np.repeat(upper, np.size(x0))
        x0 = np.clip(x0, lower, upper) if np.shape(x0) == lower.shape else x0
        bounds = np.column_stack([lower, upper])  # to scipy's `minimize` they are always pairs
    return minimize(fun, bounds, args, x0, constraints=constraints, callback=_adapted(callback), **options)


def _adapted(callback: Callable[..., Any] | None) -> Callable[..., Any] | None:
    if not callable(callback) or parameters_of(callback) == ["intermediate_result"]:
        return callback
    return lambda result: callback(result.x)

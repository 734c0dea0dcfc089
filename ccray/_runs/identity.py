"""Tells whether a stored run is the run that is being asked for."""

import dataclasses
import hashlib
import pickle
import sys
import types
from typing import Any

import numpy as np

from ccray._coordinator.method import Method
from ccray._grouping.static import Given
from ccray._model.problem import Problem
from ccray._types import State


def describe(settings: Any) -> Any:
    """A grouping or a subsolver as JSON."""
    if isinstance(settings, Given):
        return "declared" if settings.declared else [group.tolist() for group in settings.structure.components]
    if isinstance(settings, tuple | list):
        return [describe(item) for item in settings]
    if isinstance(settings, np.generic | np.ndarray):
        return settings.tolist()
    if settings is None or isinstance(settings, str | int | float):
        return settings if not isinstance(settings, float) or np.isfinite(settings) else str(settings)
    fields = dataclasses.fields(settings) if dataclasses.is_dataclass(settings) else ()
    return {"class": type(settings).__name__, **{f.name: describe(getattr(settings, f.name)) for f in fields}}


def describe_method(method: Method) -> State:
    return {"method": method.name, "grouping": describe(method.grouping), "subsolver": describe(method.subsolver)}


def shape_of(problem: Problem) -> str:
    """A digest of what can be compared exactly: the bounds and the constraints' limits and matrices."""
    digest = hashlib.sha256(problem.lower.tobytes() + problem.upper.tobytes())
    for constraint in problem._constraints:
        digest.update(b"|" + constraint.low.tobytes() + constraint.high.tobytes())
        if (matrix := constraint.matrix) is not None:
            digest.update(np.concatenate([matrix.data, matrix.indices, matrix.indptr]).tobytes())
    return digest.hexdigest()


def fingerprint(problem: Problem) -> str | None:
    """A digest of the functions' code and of the data that they can reach; None if some of it is opaque.

    Equal fingerprints spare a resumed run from evaluating its best point again to check the problem.
    """
    digest = hashlib.sha256()
    parts = problem._fun, problem._args, problem._terms, [(c.function, c.args) for c in problem._constraints]
    try:
        _CodePickler(types.SimpleNamespace(write=digest.update), protocol=5).dump(parts)
    except Exception:
        return None
    return digest.hexdigest()


class _CodePickler(pickle.Pickler):
    """Writes the user's functions and classes by content, and installed ones by name. Never read back."""

    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, types.CodeType):
            return tuple, ((item.co_code, item.co_consts, item.co_names),)
        if item is tuple or item is dict:
            return NotImplemented
        function = getattr(item, "py_func", None) if type(item).__module__.startswith("numba.") else item
        if not isinstance(function, types.FunctionType | types.ModuleType | type):
            return NotImplemented
        module = function if isinstance(function, types.ModuleType) else sys.modules.get(function.__module__)
        name = getattr(function, "__qualname__", function.__name__)
        if _is_installed(module) and "<" not in name:
            return NotImplemented if item is function and function is not module else (tuple, ((name,),))
        if isinstance(function, types.FunctionType):
            reached = {
                name: function.__globals__[name] for name in _names(function.__code__) if name in function.__globals__
            }
            cells = [cell.cell_contents for cell in function.__closure__ or ()]
            return (dict, (), (function.__code__, function.__defaults__, function.__kwdefaults__, cells, reached))
        return (dict, (), {key: value for key, value in vars(function).items() if key == "__call__" or key[:2] != "__"})


def _is_installed(module: Any) -> bool:
    name, path = getattr(module, "__name__", ""), getattr(module, "__file__", None) or ""
    return "site-packages" in path or name.partition(".")[0] in {"ccray", *sys.stdlib_module_names}


def _names(code: types.CodeType) -> list[str]:
    inner = (name for constant in code.co_consts if isinstance(constant, types.CodeType) for name in _names(constant))
    return [*code.co_names, *inner]

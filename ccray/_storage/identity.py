"""Digests that tell whether a stored run is of the same problem, and was written by the same code."""

import functools
import hashlib
import pickle
import sys
import types
from pathlib import Path
from typing import Any

import numpy as np

from ccray._evaluation.setup import Setup
from ccray._model.definition import Definition

_SEARCH_FOLDERS = ("_engine", "_grouping", "subsolvers", "_evaluation", "_model", "_numerics")


def shape_of(problem: Definition) -> str:
    """A digest of what can be compared exactly: the variables and the constraints' limits and matrices."""
    variables = problem.variables
    digest = hashlib.sha256(variables.lower.tobytes() + variables.upper.tobytes())
    if variables.integer.any() or variables.log.any():
        digest.update(variables.integer.tobytes() + variables.log.tobytes() + variables.choice.tobytes())
    if variables.by_name:
        digest.update(repr([(slot.name, slot.shape) for slot in variables.slots]).encode())
    if problem.reports_terms:
        digest.update(b"terms")
        if problem.sparsity is not None:
            digest.update(np.concatenate(problem.sparsity.nonzero(), dtype=np.int64).tobytes())
    for prior in problem.priors:
        digest.update(np.concatenate([[prior.start], prior.mean, prior.sd, prior.correlations]).tobytes())
    for constraint in problem.constraints:
        digest.update(b"|" + constraint.low.tobytes() + constraint.high.tobytes())
        if (matrix := constraint.matrix) is not None:
            digest.update(np.concatenate([matrix.data, matrix.indices, matrix.indptr]).tobytes())
    return digest.hexdigest()


@functools.cache
def search_code() -> str:
    """A digest of the code that decides which points are evaluated."""
    import ccray

    files = [file for root in ccray.__path__ for folder in _SEARCH_FOLDERS for file in Path(root, folder).rglob("*.py")]
    return hashlib.sha256(b"".join(sorted(map(Path.read_bytes, files)))).hexdigest()


def fingerprint(setup: Setup) -> str | None:
    """A digest of the functions' code and of the data that they can reach; None if some of it is opaque.

    Equal fingerprints spare a resumed run from evaluating its best point again to check the problem.
    """
    digest, problem = hashlib.sha256(), setup.problem
    parts: tuple[Any, ...] = (
        problem.fun,
        problem.args,
        problem.terms,
        [(c.function, c.args) for c in problem.constraints],
    )
    if options := [slot.options for slot in problem.variables.slots if slot.options]:
        parts = (*parts, options)
    if jacs := [jac for jac in (problem.jac, *(c.jac for c in problem.constraints)) if jac]:
        parts = (*parts, jacs)
    if setup.workdir:
        parts = (
            *parts,
            sorted((entry.name, entry.content or b"", entry.link or "") for entry in setup.workdir.entries),
        )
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

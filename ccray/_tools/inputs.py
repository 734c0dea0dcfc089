"""Turns what is typed, and the files that it names, into arguments."""

import dataclasses
import functools
import importlib.util
import inspect
import json
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np

import ccray
from ccray._model.definition import Origin
from ccray._model.errors import InputError, brief, unknown
from ccray._model.problem import Problem, definition_of, of_residuals, problem_from, redefined, with_jac
from ccray._numerics.types import Array, Json
from ccray._storage import checkpoint
from ccray._storage.folder import CHECKPOINT, SETTINGS, read_json
from ccray._tools.variable_files import BoundsFile, read_bounds, read_pattern, read_point

_KINDS = ("integrality", "log_scale")


class _NoBounds(InputError):
    pass


def workers(text: str) -> int | str:
    return int(text) if text.removeprefix("-").isdecimal() else text


def parallelism(text: str | None) -> Any:
    return text and workers(text)


def resources(text: str | None) -> Any:
    """From CPU=4,GPU=1, or from JSON as Ray's commands take it."""
    if text is None:
        return None
    try:
        if text.lstrip().startswith("{"):
            return json.loads(text)
        return {name.strip(): float(amount) for name, amount in (part.split("=") for part in text.split(","))}
    except ValueError:
        raise InputError(f"--resources-per-worker is {brief(text)}. Write it as CPU=4,GPU=1.") from None


def noise(text: str | None) -> Any:
    """What is no number is left for `minimize` to judge."""
    try:
        return float(text or "auto")
    except ValueError:
        return text or "auto"


def mask(flag: str, text: str | None, dim: int) -> Array | None:
    """From "all", or variables' numbers such as "0,3,10-19"."""
    if text is None:
        return None
    chosen = np.full(dim, text.strip().lower() == "all")
    for part in [] if chosen.all() else text.split(","):
        found = re.fullmatch(r"\s*(\d+)(?:-(\d+))?\s*", part)
        if not found or not int(found[1]) <= int(found[2] or found[1]) < dim:
            raise InputError(
                f"{flag} holds {brief(part)}. Give 'all', or numbers from 0 to {dim - 1} such as 0,3,10-19."
            )
        chosen[int(found[1]) : int(found[2] or found[1]) + 1] = True
    return chosen


def find_problem(name: str, dim: Any, data: Path | None, instance: int, bounds: Path | BoundsFile | None) -> Problem:
    box = read_bounds(bounds) if isinstance(bounds, Path) else bounds
    if ".py:" not in name and not name.endswith(".py"):
        return _within(ccray.problems.get(name, dim, data, instance), box)
    if dim is not None or data is not None or instance != 1:
        raise InputError(f"--dim, --data and --instance are for built-in problems, but the problem is {name}.")
    file, _, attribute = name.rpartition(":") if ".py:" in name else (name, "", "")
    problem = _as_problem(name, load_attribute(Path(file), attribute), box)
    return redefined(problem, origin=Origin(f"{Path(file).resolve()}:{attribute}"))


def terms(flag: bool, pattern: Path | None) -> Any:
    """As `minimize` takes it."""
    return read_pattern(pattern) if pattern else flag or None


def with_derivatives(problem: Problem, residuals: bool, jac: str | None, jac_sparsity: str | None) -> Problem:
    """`jac` is file.py:name, or "true" if the objective returns its gradient too."""
    definition, given = definition_of(problem), None
    if jac and jac.lower() == "true":
        given = True
    elif jac:
        file, _, attribute = jac.rpartition(":")
        if not file.endswith(".py"):
            raise InputError(f"--jac is {brief(jac)}. Give file.py:name, or true if the objective returns it too.")
        given, jac = load_attribute(Path(file), attribute), f"{Path(file).resolve()}:{attribute}"
    if residuals or (definition.residuals and (jac or jac_sparsity)):
        definition = of_residuals(definition, given, read_pattern(Path(jac_sparsity)) if jac_sparsity else None)
    elif jac_sparsity:
        raise InputError("--jac-sparsity is for a function that returns residuals. Pass --residuals too.")
    else:
        definition = with_jac(definition, given)
    assert definition.origin
    pattern = jac_sparsity and str(Path(jac_sparsity).resolve())
    origin = definition.origin._replace(residuals=residuals, jac=jac, jac_sparsity=pattern)
    return problem_from(dataclasses.replace(definition, origin=origin))


def _within(problem: Problem, box: BoundsFile | None) -> Problem:
    if box is None:
        return problem
    definition = definition_of(problem)
    if len(box.bounds) == definition.dim:  # named first, so that a refusal can name the variable
        box = box.ordered(definition.variables)
        definition = dataclasses.replace(definition, variables=box.named(definition.variables))
    return problem_from(definition.with_variables(box.bounds, box.integer, box.log))


def start_point(path: Path | None, problem: Problem) -> Array | None:
    variables = definition_of(problem).variables
    return read_point(path, problem.dim, variables.labels() or variables.row_labels) if path else None


def noting_replaced(problem: Problem, bounds: Path | None, integrality: str | None, log_scale: str | None) -> Problem:
    """With an origin that says which flags have replaced its own, so that `ccray resume` replaces no more."""
    origin, given = (
        definition_of(problem).origin,
        {"bounds": bounds, "integrality": integrality, "log_scale": log_scale},
    )
    assert origin
    return redefined(problem, origin=origin._replace(replaced=[name for name, flag in given.items() if flag]))


def load_attribute(path: Path, attribute: str) -> Any:
    """The file's folder joins the import path, so that its siblings are found, here and by workers."""
    if not path.is_file():
        raise InputError(f"There is no file {path}. Give file.py:name, or a name from `ccray list`.")
    if not attribute:
        raise InputError(f"Say what in {path} is meant: {path}:name.")
    module = _import(path.resolve())
    if not hasattr(module, attribute):
        own = [name for name, value in vars(module).items() if callable(value) and not name.startswith("_")]
        raise unknown(f"name in {path.name}", attribute, own)
    return getattr(module, attribute)


@functools.cache
def _import(path: Path) -> Any:
    sys.path.insert(0, str(path.parent))
    importable = path.stem.isidentifier() and path.stem not in sys.modules
    spec = importlib.util.spec_from_file_location(path.stem if importable else "ccray_problem_file", path)
    assert spec and spec.loader
    module = importlib.util.module_from_spec(spec)
    if importable:  # otherwise its functions travel to workers by value
        sys.modules[spec.name] = module
    spec.loader.exec_module(module)
    return module


def _as_problem(name: str, found: Any, box: BoundsFile | None) -> Problem:
    if callable(found) and not isinstance(found, Problem):
        parameters = inspect.signature(getattr(found, "py_func", found)).parameters.values()
        if not any(p.default is p.empty and p.kind != p.VAR_KEYWORD for p in parameters):
            found = found()
        elif box is not None:
            found = Problem(found, [(None, None)] * len(box.bounds))
        else:
            raise _NoBounds(f"{name} is an objective with no bounds. Pass --bounds, or wrap it in a ccray.Problem.")
    if not isinstance(found, Problem):
        raise InputError(f"{name} gives {brief(found)}. It must be a ccray.Problem, or a function that returns one.")
    return _within(found, box)


def stored_arguments(folder: Path, problem: str | None, data: Path | None, bounds: Path | None) -> Json:
    """The arguments of `minimize` that a stored run had."""
    read_json(folder, SETTINGS)  # says what is wrong if this is no run folder
    settings, stored = checkpoint.read(folder / CHECKPOINT)
    if settings.told is not None:
        raise InputError(f"The run in {folder} is evaluated by you. Go on with `ccray ask` and `ccray tell`.")
    if problem and ".py" in problem:
        origin = Origin(**settings.origin or {"name": problem})._replace(dim=None, data=None, instance=1)
    elif settings.origin:
        origin = Origin(**settings.origin)
    else:
        raise InputError(
            f"The run in {folder} began in Python, with a function. Call minimize(..., output=..., resume=True) "
            "again, or name the problem with --problem file.py:name."
        )
    data = data or (Path(origin.data) if origin.data else None)
    found = _as_it_was(problem or origin.name, origin._replace(data=str(data) if data else None), stored, bounds)
    return {
        "fun": with_derivatives(found, origin.residuals, origin.jac, origin.jac_sparsity),
        "method": settings.method,
        "grouping": rebuild(settings.grouping),
        "subsolver": rebuild(settings.subsolver),
        "eq_tol": settings.eq_tol,
        "ineq_tol": settings.ineq_tol,
        "noise": settings.noise,
        "workdir": settings.workdir,
        "seeded": settings.seeded,
        "maximize": settings.maximize,
        "stragglers": settings.stragglers,
        "log": settings.log,
        "batch_size": settings.batch_size,
        "terms": settings.terms and stored.terms_argument(),
        "on_error": settings.on_error,
        "eval_timeout": settings.eval_timeout and float(settings.eval_timeout),
    }


def _as_it_was(name: str, origin: Origin, stored: checkpoint.Checkpoint, bounds: Path | None) -> Problem:
    """The problem, with what the run's flags had replaced in it. Any other change is left for `minimize` to refuse."""
    kinds = (None, None, None) if stored.by_name else (stored.integer, stored.log, stored.names)
    arguments = name, origin.dim, Path(origin.data) if origin.data else None, origin.instance
    if bounds or "bounds" in (origin.replaced or ()):
        found = find_problem(*arguments, BoundsFile(read_bounds(bounds).bounds if bounds else stored.bounds, *kinds))
        return noting_replaced(found, Path(), None, None)
    try:
        own = find_problem(*arguments, None)
    except _NoBounds:
        return find_problem(*arguments, BoundsFile(stored.bounds, *kinds))
    if origin.replaced is not None:
        masks = [mask if flag in origin.replaced else None for flag, mask in zip(_KINDS, kinds, strict=False)]
        return redefined(
            problem_from(definition_of(own).with_variables(None, *masks)),
            origin=origin._replace(name=_origin_name(own)),
        )
    low, high = stored.bounds.T
    if own.dim == low.size and ((low < own.lower) | (high > own.upper)).any():
        raise InputError(
            f"The stored run reaches outside the bounds that {name} has now, so it is of a different problem. "
            "Restore those bounds, or if the run was started with --bounds, pass that file again."
        )
    return _within(own, BoundsFile(stored.bounds, *kinds))


def _origin_name(problem: Problem) -> str:
    origin = definition_of(problem).origin
    assert origin
    return origin.name


def rebuild(described: Any) -> Any:
    if isinstance(described, list):
        return [rebuild(item) for item in described]
    if not isinstance(described, dict):
        return described
    fields = {name: rebuild(value) for name, value in described.items() if name != "class"}
    if described["class"] not in dir(ccray):
        raise InputError(f"The run uses {described['class']}, which is not part of ccray. Resume it from Python.")
    return getattr(ccray, described["class"])(**fields)

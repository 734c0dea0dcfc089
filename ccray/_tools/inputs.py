"""Turns what is typed, and the files that it names, into arguments."""

import importlib.util
import inspect
import sys
from pathlib import Path
from typing import Any

import numpy as np

import ccray
from ccray._model.definition import Origin
from ccray._model.errors import InputError, brief, unknown
from ccray._model.problem import Problem, definition_of, problem_from, redefined
from ccray._numerics.types import Array, Json
from ccray._storage import checkpoint
from ccray._storage.folder import CHECKPOINT, SETTINGS, read_json
from ccray._tools.tables import Table

_LOW_WORDS, _HIGH_WORDS = ("low", "lb", "min"), ("high", "up", "ub", "max")


def workers(text: str) -> int | str:
    return int(text) if text.removeprefix("-").isdecimal() else text


def noise(text: str | None) -> Any:
    """What is no number is left for `minimize` to judge."""
    try:
        return float(text or "auto")
    except ValueError:
        return text or "auto"


def find_problem(name: str, dim: Any, data: Path | None, instance: int, bounds: Path | Array | None) -> Problem:
    box = read_bounds(bounds) if isinstance(bounds, Path) else bounds
    if ".py:" not in name and not name.endswith(".py"):
        return _within(ccray.problems.get(name, dim, data, instance), box)
    if dim is not None or data is not None or instance != 1:
        raise InputError(f"--dim, --data and --instance are for built-in problems, but the problem is {name}.")
    file, _, attribute = name.rpartition(":") if ".py:" in name else (name, "", "")
    problem = _as_problem(name, _load_attribute(Path(file), attribute), box)
    return redefined(problem, origin=Origin(f"{Path(file).resolve()}:{attribute}"))


def _within(problem: Problem, box: Array | None) -> Problem:
    return problem_from(definition_of(problem).with_bounds(box))


def _load_attribute(path: Path, attribute: str) -> Any:
    """The file's folder joins the import path, so that its siblings are found, here and by workers."""
    if not path.is_file():
        raise InputError(f"There is no file {path}. Give PROBLEM as file.py:name, or a name from `ccray list`.")
    if not attribute:
        raise InputError(f"Say which problem in {path} is meant: {path}:name.")
    path = path.resolve()
    sys.path.insert(0, str(path.parent))
    importable = path.stem.isidentifier() and path.stem not in sys.modules
    spec = importlib.util.spec_from_file_location(path.stem if importable else "ccray_problem_file", path)
    assert spec and spec.loader
    module = importlib.util.module_from_spec(spec)
    if importable:  # otherwise its functions travel to workers by value
        sys.modules[spec.name] = module
    spec.loader.exec_module(module)
    if not hasattr(module, attribute):
        own = [name for name, value in vars(module).items() if callable(value) and not name.startswith("_")]
        raise unknown(f"name in {path.name}", attribute, own)
    return getattr(module, attribute)


def _as_problem(name: str, found: Any, box: Array | None) -> Problem:
    if callable(found) and not isinstance(found, Problem):
        parameters = inspect.signature(getattr(found, "py_func", found)).parameters.values()
        if not any(p.default is p.empty and p.kind != p.VAR_KEYWORD for p in parameters):
            found = found()
        elif box is not None:
            return Problem(found, box)
        else:
            raise InputError(f"{name} is an objective with no bounds. Pass --bounds, or wrap it in a ccray.Problem.")
    if not isinstance(found, Problem):
        raise InputError(f"{name} gives {brief(found)}. It must be a ccray.Problem, or a function that returns one.")
    return _within(found, box)


def _read_numbers(path: Path, *, one_per_line: bool) -> tuple[Array, list[str]]:
    if path.suffix.lower() != ".npy":
        table = Table(path, one_per_line=one_per_line)
        return table.matrix(), table.header
    try:
        return np.array(np.load(path, allow_pickle=False).astype(float, casting="same_kind"), ndmin=2), []
    except (OSError, ValueError, TypeError, EOFError, AttributeError) as error:
        raise InputError(f"Cannot read {path} as an array of numbers: {error}") from None


def _without_row_numbers(numbers: Array, columns: int) -> Array:
    """Drops a first column that counts the rows, as pandas writes."""
    counting = any(np.array_equal(numbers[:, 0], np.arange(len(numbers)) + first) for first in (0, 1))
    return numbers[:, 1:] if numbers.shape[1] == columns + 1 and counting and len(numbers) > 2 else numbers


def read_point(path: Path, dim: int) -> Array:
    if path.is_dir():
        return ccray.load(path).x
    numbers, header = _read_numbers(path, one_per_line=True)
    numbers = _without_row_numbers(numbers, 1)
    if numbers.size == 1 and dim == 2:  # "1,5" on one line
        numbers = _read_numbers(path, one_per_line=False)[0]
    if numbers.shape == (dim + 1, 1) and numbers[0, 0] == 0:
        raise InputError(
            f"{path} holds {dim + 1} numbers for {dim} variables. If the first 0 is a column's name, remove it."
        )
    if numbers.shape not in ((dim, 1), (1, dim)):
        below = f" below the heading {brief(header[0])}" if header else ""
        raise InputError(
            f"{path} holds numbers in shape {numbers.shape}{below}. --x0 needs one row or column of {dim}."
        )
    return numbers.ravel()


def read_bounds(path: Path) -> Array:
    """A row per variable; or, for other than two variables, a row of lows and a row of highs."""
    numbers, header = _read_numbers(path, one_per_line=False)
    named = [
        [j for j, name in enumerate(header) if name.lower().startswith(words)] for words in (_LOW_WORDS, _HIGH_WORDS)
    ]
    if [len(columns) for columns in named] == [1, 1]:
        return numbers[:, np.ravel(named)]
    numbers = _without_row_numbers(numbers, 2)
    if numbers.ndim != 2 or 2 not in numbers.shape:
        raise InputError(
            f"{path} holds numbers in shape {numbers.shape}. --bounds needs two columns, low and high. "
            "With decimal commas, separate them by semicolons."
        )
    return numbers if numbers.shape[1] == 2 else numbers.T


def stored_arguments(folder: Path, problem: str | None, data: Path | None) -> Json:
    """The arguments of `minimize` that a stored run had."""
    read_json(folder, SETTINGS)  # says what is wrong if this is no run folder
    settings, stored = checkpoint.read(folder / CHECKPOINT)
    if problem and ".py" in problem:
        origin = Origin(problem)
    elif settings.origin:
        origin = Origin(**settings.origin)
    else:
        raise InputError(
            f"The run in {folder} began in Python, with a function. Call minimize(..., output=..., resume=True) "
            "again, or name the problem with --problem file.py:name."
        )
    data = data or (Path(origin.data) if origin.data else None)
    return {
        "fun": find_problem(problem or origin.name, origin.dim, data, origin.instance, stored.bounds),
        "method": settings.method,
        "grouping": _rebuild(settings.grouping),
        "subsolver": _rebuild(settings.subsolver),
        "eq_tol": settings.eq_tol,
        "noise": settings.noise,
        "on_error": settings.on_error,
        "eval_timeout": settings.eval_timeout and float(settings.eval_timeout),
    }


def _rebuild(described: Any) -> Any:
    if isinstance(described, list):
        return [_rebuild(item) for item in described]
    if not isinstance(described, dict):
        return described
    fields = {name: _rebuild(value) for name, value in described.items() if name != "class"}
    if described["class"] not in dir(ccray):
        raise InputError(f"The run uses {described['class']}, which is not part of ccray. Resume it from Python.")
    return getattr(ccray, described["class"])(**fields)

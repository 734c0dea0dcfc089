"""Reads a stored result."""

import contextlib
import os
from pathlib import Path
from typing import Any

import numpy as np

from ccray._api.result import Fit, Result, details_of
from ccray._api.sensitivities import constraint_schema
from ccray._api.summary import convergence_table, learned_structure
from ccray._engine.tuning import TUNING
from ccray._model.errors import InputError
from ccray._model.named import Slot
from ccray._storage import archive, checkpoint, codec
from ccray._storage.folder import (
    BEST,
    CHECKPOINT,
    CONSTRAINTS,
    CONVERGENCE,
    GROUPS,
    HISTORY,
    PARAMS,
    POSTERIOR,
    RESULT,
    SETTINGS,
    VECTORS,
    as_path,
    read_json,
    read_table,
)
from ccray._storage.log import LOG
from ccray._storage.params import slots_from


def load(folder: str | os.PathLike[str]) -> Result:
    """The result stored in a run folder, as `minimize` returned it; for a run in progress, as last saved."""
    path = as_path("folder", folder)
    result = Result(read_json(path, RESULT))
    del result.format
    result.noise = float(result.get("noise", "nan"))  # the first release did not measure it
    result.update(fun=float(result.fun), maxcv=float(result.maxcv), history=read_table(path / HISTORY))
    result.setdefault("njev", 0)
    result.setdefault("parallelism", TUNING.width.default)
    result.terms = None
    for name, file in VECTORS.items():
        if (path / file).exists():
            result[name] = read_table(path / file)[name].to_numpy().copy()
    best = read_table(path / BEST)
    result.update(x=best["x"].to_numpy().copy(), separable=np.flatnonzero(best["separable"].to_numpy()))
    result.groups = [np.array(group) for group in read_table(path / GROUPS)["variables"].to_pylist()]
    slots = named_variables(path)
    result.params = {slot.name: slot.value(result.x) for slot in slots} if slots else None
    result.setdefault("verdict", "unfinished")  # earlier releases could not tell
    result.jac = best["jac"].to_numpy().copy() if "jac" in best.column_names else None
    _add_tables(result, path)
    details_of(result).slots = slots
    return Fit.of(result, _posterior(path, result)) if "residuals" in result else result


def _add_tables(result: Result, path: Path) -> None:
    details, history = details_of(result), result.history
    details.folder, details.log = path, (path / LOG, None) if (path / LOG).exists() else None
    with contextlib.suppress(InputError):  # the result's own files are enough to open it
        details.maximize = bool(read_json(path, SETTINGS).get("maximize"))
    result.constraints = constraint_schema().empty_table()
    if (path / CONSTRAINTS).exists():
        stored = read_table(path / CONSTRAINTS)
        result.constraints, details.columns = stored.drop_columns("column"), stored["column"].to_numpy()
    if (path / CONVERGENCE).exists():
        result.convergence = read_table(path / CONVERGENCE)
    else:  # an earlier release kept only the rounds
        evals, maxcv, fun, feasible = (history[name].to_numpy() for name in ("nfev", "maxcv", "fun", "feasible"))
        result.convergence = convergence_table(np.column_stack([evals, np.where(feasible, 0.0, maxcv), fun]), 1.0)


def with_run_details(result: Result) -> Result:
    """For one that was loaded, with the bounds and the structure from its checkpoint, if that can be read."""
    details = details_of(result)
    if details.bounds is None and details.folder:
        with contextlib.suppress(InputError):
            _, stored = checkpoint.read(details.folder / CHECKPOINT)
            details.bounds, details.structure = stored.bounds, learned_structure(stored.state)
    return result


def _posterior(path: Path, result: Result) -> Any:
    """An earlier release kept no slopes."""
    from ccray._engine.posterior import Posterior

    if not (path / POSTERIOR).exists():
        return Posterior(result.x, result.residuals, (), np.zeros(result.x.size, bool), None)
    try:
        return codec.decode(archive.read(path / POSTERIOR))
    except Exception as error:  # damage shows as any of many errors
        raise InputError(f"Cannot read {path / POSTERIOR} ({error}). Delete it, or resume the run.") from None


def named_variables(path: Path) -> list[Slot]:
    return slots_from(read_json(path, PARAMS)["variables"]) if (path / PARAMS).exists() else []

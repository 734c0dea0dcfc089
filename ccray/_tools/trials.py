"""`ccray ask` and `ccray tell`: an `Optimizer` that lives in a run folder between commands."""

import csv
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import ccray
from ccray._api.load import named_variables
from ccray._api.optimizer import Optimizer, Trial, count_out, known_trials, tell_all
from ccray._model.errors import InputError
from ccray._model.named import Slot
from ccray._numerics.types import Array, Json
from ccray._storage import checkpoint, params
from ccray._storage.folder import CHECKPOINT, SETTINGS, read_json
from ccray._tools import inputs, variable_files
from ccray._tools.streams import print_json
from ccray._tools.tables import as_text
from ccray._tools.told_files import Asked, read_told


def first_arguments(bounds: Path, x0: Path | None) -> Json:
    box = variable_files.read_bounds(bounds)
    start = variable_files.read_point(x0, len(box.bounds), box.names or box.labels or ()) if x0 else None
    if not box.names:
        return {"bounds": box.bounds, "x0": start, "integrality": box.integer, "log_scale": box.log}
    integer, log = (np.zeros(len(box.names), bool) if mask is None else mask for mask in (box.integer, box.log))
    if (integer & log).any():
        raise InputError(f"{bounds} has an integer on a log scale, which a named variable cannot be. Drop the names.")
    slots = [Slot(name, i, integer=bool(integer[i])) for i, name in enumerate(box.names)]
    return {"bounds": _declared(slots, box.bounds, log), "x0": start}


def stored_arguments(folder: Path) -> Json:
    if not (folder / SETTINGS).exists():
        raise InputError(f"{folder} holds no run. Start one with `ccray ask {folder} --bounds FILE`.")
    read_json(folder, SETTINGS)
    settings, stored = checkpoint.read(folder / CHECKPOINT)
    if settings.told is None:
        raise InputError(f"The run in {folder} calls its model itself. Go on with `ccray resume`.")
    arguments = {
        "method": settings.method,
        "eq_tol": settings.eq_tol,
        "ineq_tol": settings.ineq_tol,
        "noise": settings.noise,
        "seeded": settings.seeded,
        "maximize": settings.maximize,
        "stragglers": settings.stragglers,
        "log": settings.log,
    }
    arguments |= {name: inputs.rebuild(getattr(settings, name)) for name in ("grouping", "subsolver")}
    arguments |= {"n_ineq": settings.told[0], "n_eq": settings.told[1], "constraints": _linear(stored)}
    if settings.terms:
        arguments["terms"] = stored.terms_argument()
    if stored.by_name and stored.log is not None:
        return arguments | {"bounds": _declared(named_variables(folder), stored.bounds, stored.log)}
    return arguments | {"bounds": stored.bounds, "integrality": stored.integer, "log_scale": stored.log}


def _linear(stored: checkpoint.Checkpoint) -> list[Any]:
    from scipy import optimize, sparse

    constraints = []
    for *matrix, low, high, kept in stored.linear:
        rows = sparse.csr_array(tuple(matrix), (len(matrix[2]) - 1, len(stored.bounds)))
        constraints.append(optimize.LinearConstraint(rows, low, high, kept))
    return constraints


def _declared(slots: list[Slot], bounds: Array, log: Array) -> dict[str, Any]:
    declared: dict[str, Any] = {}
    for slot in slots:
        low, high = bounds[slot.start : slot.start + slot.size].T.reshape(2, *slot.shape)
        if slot.options is not None:
            declared[slot.name] = ccray.Choice(slot.options, slot.shape)
        elif slot.integer:
            declared[slot.name] = ccray.Integer(low, high, slot.shape)
        else:
            declared[slot.name] = ccray.Real(low, high, bool(log[slot.start]), slot.shape)
    return declared


def ask(folder: Path, arguments: Json, count: int, *, new: bool, as_json: bool) -> None:
    with Optimizer(**arguments, output=folder, resume=(folder / SETTINGS).exists()) as optimizer:
        if new:
            optimizer.ask(count_out(optimizer))
        trials, done = optimizer.ask(count), optimizer.done
    if as_json:
        listed = [{"id": trial.id, "x": params.as_json(trial.x)} | _seed_of(trial) for trial in trials]
        print_json({"done": done, "trials": listed})
        return
    writer = csv.writer(sys.stdout, lineterminator="\n")
    seeds = ["seed"] if arguments.get("seeded") else []
    writer.writerow(["id", *map(as_text, _headings(folder, optimizer.result.x.size)), *seeds])
    writer.writerows([trial.id, *_cells(trial), *_seed_of(trial).values()] for trial in trials)
    if count and not trials:
        reason = f"the run has ended; see `ccray show {folder}`" if done else "tell the trials that are out first"
        print(f"ccray: {reason}.", file=sys.stderr)


def _seed_of(trial: Trial) -> Json:
    return {} if trial.seed is None else {"seed": trial.seed}


def _cells(trial: Trial) -> list[Any]:
    parts = trial.x.values() if isinstance(trial.x, dict) else [trial.x]
    values = [item for part in parts for item in (part.ravel().tolist() if isinstance(part, np.ndarray) else [part])]
    return [value if isinstance(value, int | float) else as_text(str(value)) for value in values]


def _headings(folder: Path, dim: int) -> list[str]:
    return [label for slot in named_variables(folder) for label in slot.labels()] or [f"x{i}" for i in range(dim)]


def tell(folder: Path, file: Path) -> Any:
    """All of the file, or none of it."""
    arguments = stored_arguments(folder)
    with tempfile.TemporaryDirectory() as scratch:
        if str(file) == "-":
            (file := Path(scratch, "input")).write_bytes(sys.stdin.buffer.read())
        with Optimizer(**arguments, output=folder, resume=True) as optimizer:
            names, slots = _headings(folder, optimizer.result.x.size), named_variables(folder)
            choices = {label for slot in slots if slot.options is not None for label in slot.labels()}
            asked = Asked(
                known_trials(optimizer), names, choices, arguments["n_ineq"], arguments["n_eq"], "terms" in arguments
            )
            tell_all(optimizer, read_told(file, asked))
            return optimizer.result

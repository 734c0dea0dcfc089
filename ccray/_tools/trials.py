"""`ccray ask` and `ccray tell`: an `Optimizer` that lives in a run folder between commands."""

import csv
import json
import math
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import ccray
from ccray._api.load import named_variables
from ccray._api.optimizer import Optimizer, Trial, known_trials
from ccray._model.errors import InputError, brief
from ccray._model.named import Slot
from ccray._numerics.types import Array, Json
from ccray._storage import checkpoint, params
from ccray._storage.folder import CHECKPOINT, SETTINGS, read_json
from ccray._tools import inputs, variable_files
from ccray._tools.tables import Cells, as_text, decode

_FAILED = ("", "nan", "na", "n/a", "#n/a", "null", "none", "failed")
Told = list[tuple[int, list[float]]]  # each trial's id, and its f, g and h end to end


def first_arguments(bounds: Path, x0: Path | None) -> Json:
    box = variable_files.read_bounds(bounds)
    start = variable_files.read_point(x0, len(box.bounds)) if x0 else None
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
    arguments = {"method": settings.method, "eq_tol": settings.eq_tol, "noise": settings.noise}
    arguments |= {name: inputs.rebuild(getattr(settings, name)) for name in ("grouping", "subsolver")}
    arguments |= {"n_ineq": settings.told[0], "n_eq": settings.told[1], "constraints": _linear(stored)}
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
            optimizer.ask(len(known_trials(optimizer)))
        trials, done = optimizer.ask(count), optimizer.done
    if as_json:
        listed = [{"id": trial.id, "x": params.as_json(trial.x)} for trial in trials]
        print(json.dumps({"done": done, "trials": listed}), file=sys.__stdout__)
        return
    slots = named_variables(folder)
    names = [slot.label(slot.start + i) for slot in slots for i in range(slot.size)]
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(["id", *map(as_text, names or (f"x{i}" for i in range(optimizer.result.x.size)))])
    writer.writerows([trial.id, *_cells(trial)] for trial in trials)
    if count and not trials:
        reason = f"the run has ended; see `ccray show {folder}`" if done else "tell the trials that are out first"
        print(f"ccray: {reason}.", file=sys.stderr)


def _cells(trial: Trial) -> list[Any]:
    parts = trial.x.values() if isinstance(trial.x, dict) else [trial.x]
    values = [item for part in parts for item in (part.ravel().tolist() if isinstance(part, np.ndarray) else [part])]
    return [value if isinstance(value, int | float) else as_text(str(value)) for value in values]


def tell(folder: Path, file: Path) -> Any:
    """All of the file, or none of it."""
    arguments = stored_arguments(folder)
    n_ineq, width = arguments["n_ineq"], 1 + arguments["n_ineq"] + arguments["n_eq"]
    with tempfile.TemporaryDirectory() as scratch:
        if str(file) == "-":
            (file := Path(scratch, "input")).write_bytes(sys.stdin.buffer.read())
        told = _read(file, arguments["n_ineq"], arguments["n_eq"])
    with Optimizer(**arguments, output=folder, resume=True) as optimizer:
        out = set(known_trials(optimizer))
        for number, values in told:
            if number not in out:
                raise InputError(f"Trial {number} was never asked for, or is told twice. Nothing was taken.")
            if len(values) != width and not (len(values) == 1 and math.isnan(values[0])):
                raise InputError(f"Trial {number} has {len(values)} values, but f, g and h are {width}.")
            out.remove(number)
        for number, values in told:
            optimizer.tell(
                number, (values[0], values[1 : 1 + n_ineq], values[1 + n_ineq :]) if len(values) > 1 else values[0]
            )
        return optimizer.result


def _read(file: Path, n_ineq: int, n_eq: int) -> Told:
    text = decode(file).strip()
    told = _from_json(file, text, n_ineq) if text.startswith(("[", "{")) else _from_table(Cells(file), n_ineq, n_eq)
    if not told:
        raise InputError(f"{file.name} holds no trials. Give a row for each: id, f, and then any g and h.")
    return told


def _from_json(file: Path, text: str, n_ineq: int) -> Told:
    """A list of objects with id, f and perhaps g and h; `ask`'s own output with those added; or one object a line."""
    try:
        try:
            entries = json.loads(text)
        except ValueError:
            entries = [json.loads(line) for line in text.splitlines() if line.strip()]
        entries = entries.get("trials", [entries]) if isinstance(entries, dict) else entries
        told = []
        for entry in entries:
            f = entry["f" if "f" in entry else "value" if "value" in entry else "fun"]
            f, g, h = (np.array(part, float).ravel().tolist() for part in (f, entry.get("g", []), entry.get("h", [])))
            if type(entry["id"]) is not int or len(f) != 1 or (len(g) != n_ineq and (g or h)):
                raise ValueError(f"it has {brief(entry)}")
            told.append((entry["id"], f + g + h))
        return told
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f'{file.name} is not like [{{"id": 7, "f": 1.5, "g": [..], "h": [..]}}]: {error}.') from None


def _from_table(table: Cells, n_ineq: int, n_eq: int) -> Told:
    """With headings, the columns are id, f, g0, g1, ..., h0, ..., in any order and among others."""
    rows, columns = table.cells, None
    first = next((k for k, (_, row) in enumerate(rows) if "id" in map(str.lower, row)), None)
    if first is not None:
        (line, row), rows = rows[first], rows[first + 1 :]
        columns = _columns(table, line, [cell.lower() for cell in row], n_ineq, n_eq)
    told = []
    for line, row in rows:
        if columns and any(row[len(table.cells[first or 0][1]) :]):
            table.refuse(line, "has more cells than there are headings (a decimal comma?)")
        if columns and len(row) <= columns[1]:
            table.refuse(line, "has no value. Write nan for a failure")
        cells = [row[j] if j < len(row) else "" for j in columns] if columns else row
        number, *values = (math.nan if cell.lower() in _FAILED else table.number(line, cell) for cell in cells)
        if number is None or not float(number).is_integer() or None in values or not values:
            table.refuse(
                line, f"holds {brief(cells)}, where an id and its numbers are expected. Write nan for a failure"
            )
        told.append((int(number), [value for value in values if value is not None]))
    return told


def _columns(table: Cells, line: int, headings: list[str], n_ineq: int, n_eq: int) -> list[int]:
    """Where two have one heading, the last counts: a variable may be called f."""
    places = {name: j for j, name in enumerate(headings)}
    value = next((places[name] for name in ("f", "value", "fun") if name in places), None)
    columns = [headings.index("id"), 1 if value is None and len(headings) == 2 else value]
    for letter, count in (("g", n_ineq), ("h", n_eq)):
        start = int(f"{letter}0" not in places)
        columns += [
            places.get(f"{letter}{start + k}", places.get(letter) if count == 1 else None) for k in range(count)
        ]
    if None in columns:
        wanted = ["id", "f", *(f"g{k}" for k in range(min(n_ineq, 3))), *(f"h{k}" for k in range(min(n_eq, 3)))]
        table.refuse(line, f"has the headings {brief(headings)}, but needs {', '.join(wanted)}")
    return [j for j in columns if j is not None]

"""A benchmark's folder. docs/run-folder.md gives the format."""

import collections
import hashlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ccray._model.errors import InputError
from ccray._numerics.types import Array, Json
from ccray._storage import folder as files

SETTINGS, RESULTS, METHODS, CURVES = "bench.json", "runs.parquet", "methods.json", "curves"
_ADDED_SETTINGS = {"start": "own"}  # with what earlier releases did
_RUN = {"problem": pa.string(), "method": pa.string(), "seed": pa.int64(), "evals": pa.int64()}
_SCHEMA = pa.schema(_RUN | dict.fromkeys(("fun", "error", "violation", "seconds"), pa.float64()))


class Milestone(NamedTuple):
    """A row of the results."""

    problem: str
    method: str
    seed: int
    evals: int
    fun: float
    error: float  # fun less the known optimum, or fun itself
    violation: float
    seconds: float


class Finished(NamedTuple):
    milestones: list[Milestone]
    curve: Array  # rows of (evaluations, violation, error), one for each improvement and one for the end


def as_table(rows: list[Milestone]) -> Any:
    return pa.Table.from_pylist([row._asdict() for row in rows], _SCHEMA)


def open_store(output: Path, settings: Json, fingerprints: dict[str, str]) -> list[Milestone]:
    """Returns the stored rows. It refuses a folder whose runs could not be compared with the new ones."""
    if not (output / SETTINGS).exists():
        if (output / RESULTS).exists() or (output / files.SETTINGS).exists():
            raise InputError(f"{output} already holds something else. Choose another folder.")
        files.write_atomically(output, {SETTINGS: files.json_writer({"format": files.FORMAT, **settings})})
    for name, stored in (_ADDED_SETTINGS | files.read_json(output, SETTINGS)).items():
        if name != "format" and (given := (_ADDED_SETTINGS | settings).get(name)) != stored:
            raise InputError(
                f"{output} holds a benchmark whose {name} is {stored!r}, but {given!r} was given. "
                "Use the same settings, or another folder."
            )
    rows = [Milestone(**row) for row in load_results(output)[1].to_pylist()] if (output / RESULTS).exists() else []
    known = files.read_json(output, METHODS)["methods"] if (output / METHODS).exists() else {}
    for label in {row.method for row in rows} & fingerprints.keys() & known.keys():
        if known[label] != fingerprints[label]:
            raise InputError(f"{label} has changed since its runs in {output}. Rename it, or use another folder.")
    methods = files.json_writer({"format": files.FORMAT, "methods": known | fingerprints})
    files.write_atomically(output, {METHODS: methods})
    return rows


def store_run(output: Path, run: Finished, rows: list[Milestone]) -> None:
    """`rows` are all milestones so far. The curve goes first, so that every run on record has one."""
    last, (evals, violation, error) = run.milestones[-1], run.curve.T.copy()
    columns = {name: [getattr(last, name)] * evals.size for name in ("problem", "method", "seed")}
    curve = pa.table(columns | {"evals": evals.astype(np.int64), "error": error, "violation": violation})
    (output / CURVES).mkdir(exist_ok=True)
    files.write_atomically(output / CURVES, {_curve_file(*last[:3]): files.table_writer(curve)})
    files.write_atomically(output, {RESULTS: files.table_writer(as_table(rows))})


def _curve_file(problem: str, method: str, seed: int) -> str:
    """A method's label may hold any character."""
    return f"{hashlib.sha256(repr((problem, method)).encode()).hexdigest()[:16]}-{seed}.parquet"


def load_results(folder: Path) -> tuple[str, Any]:
    """The note on the instance, and the runs."""
    return files.read_json(folder, SETTINGS)["note"], files.read_table(folder / RESULTS)


def load_curves(folder: Path) -> dict[str, dict[str, list[Array]]]:
    """By problem and method, as in `Finished`. A run of an earlier release has only its milestones."""
    runs = collections.defaultdict(list)
    for row in load_results(folder)[1].to_pylist():
        stored = Milestone(**row)
        runs[stored[:3]].append((stored.evals, stored.violation, stored.error))
    curves: Any = collections.defaultdict(lambda: collections.defaultdict(list))
    for (problem, method, seed), milestones in runs.items():
        curve = np.array(sorted(milestones))
        if (path := folder / CURVES / _curve_file(problem, method, seed)).exists():
            table = files.read_table(path)
            curve = np.column_stack([table[name].to_numpy() for name in ("evals", "violation", "error")])
        curves[problem][method].append(curve)
    return curves

"""The files of a run. docs/run-folder.md gives the format."""

import inspect
import json
import logging
import math
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np

from ccray._model.errors import InputError, brief
from ccray._model.variables import Variables
from ccray._numerics.types import Json
from ccray._storage import archive, codec, params

FORMAT = 1  # of the result files and of a benchmark's; the checkpoint has its own
SETTINGS, RESULT, CHECKPOINT = "settings.json", "result.json", "checkpoint.npz"
PARAMS, POSTERIOR = "params.json", "posterior.npz"
VECTORS = {"residuals": "residuals.parquet", "terms": "terms.parquet"}  # fields that only some results have
BEST, HISTORY, GROUPS = "best.parquet", "history.parquet", "groups.parquet"
CONVERGENCE, CONSTRAINTS = "convergence.parquet", "constraints.parquet"
_LOCK = ".lock"
_BULKY = (
    "x",
    "groups",
    "separable",
    "history",
    "params",
    "stderr",
    "jac",
    "convergence",
    "constraints",
    "evaluations",
    *VECTORS,
)
Writer = Callable[[IO[bytes]], Any]


def as_path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike) or not str(value):
        raise InputError(f"{name} must be the path of a folder, but got {brief(value)}.")
    return Path(value).expanduser().absolute()  # a model may change the working folder


def write_atomically(folder: Path, writers: dict[str, Writer]) -> None:
    """Nothing is replaced until everything is on disk, so a full disk leaves the old files whole."""
    drafts = {name: folder / f".{name}.tmp" for name in writers}
    try:
        for name, write in writers.items():
            with drafts[name].open("wb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
        for name, draft in drafts.items():
            draft.replace(folder / name)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


def json_writer(value: Json) -> Writer:
    return lambda file: file.write(json.dumps(value, indent=1, allow_nan=False).encode() + b"\n")


def table_writer(table: Any) -> Writer:
    import pyarrow.parquet as pq

    return lambda file: pq.write_table(table, file)


def summary(result: Any) -> Json:
    """A result's scalars as strict JSON, in which a number that is not finite is text."""
    scalars = {name: value for name, value in result.items() if name not in _BULKY}
    return {name: str(v) if isinstance(v, float) and not math.isfinite(v) else v for name, v in scalars.items()}


class LockedFolder:
    """A folder that one process at a time may write. The lock dies with the process."""

    def __init__(self, path: Path) -> None:
        import filelock

        # A marker file in place of a lock would outlive a job that is killed on another node, and bar its resume.
        name = _LOCK + ("-marker" if filelock.FileLock is filelock.SoftFileLock else "")
        options: Json = {"blocking": False, "thread_local": False}
        if "fallback_to_soft" in inspect.signature(filelock.FileLock.__init__).parameters:  # older ones never fall back
            options["fallback_to_soft"] = False
        self._lock = filelock.FileLock(path / name, **options)
        self.path = path
        try:
            path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path).close()
        except OSError as error:
            raise InputError(f"Cannot write to the folder {path}: {error.strerror}. Choose another.") from None
        try:
            self._lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"Another process is using {path}. Wait for it to end, or choose another folder."
            ) from None
        except (OSError, NotImplementedError) as error:
            text = "ccray: %s cannot be locked (%s). Take care that no other run uses it meanwhile."
            logging.getLogger("ccray").warning(text, path, error)

    def close(self) -> None:
        self._lock.release()


class RunFolder(LockedFolder):
    def holds_a_run(self) -> bool:
        return any((self.path / name).exists() for name in (SETTINGS, RESULT, CHECKPOINT, BEST, HISTORY, GROUPS))

    def refuse_newer_files(self) -> None:
        """Damaged ones are no obstacle: they are written again from the checkpoint."""
        for name in (SETTINGS, RESULT):
            try:
                stored = json.loads((self.path / name).read_bytes())
            except (OSError, ValueError):
                continue
            _check_format(self.path, stored)

    def save(self, settings: Json, write_checkpoint: Writer, result: Any, variables: Variables) -> None:
        import pyarrow as pa

        best = {"x": result.x, "separable": np.isin(np.arange(result.x.size), result.separable)}
        if result.jac is not None and "residuals" not in result:
            best["jac"] = result.jac
        groups = pa.table({"variables": pa.array(result.groups, pa.list_(pa.int64()))})
        writers = {
            CHECKPOINT: write_checkpoint,
            BEST: table_writer(pa.table(best)),
            CONVERGENCE: table_writer(result.convergence),
            HISTORY: table_writer(result.history),
            GROUPS: table_writer(groups),
            SETTINGS: json_writer({"format": FORMAT, **settings}),
            RESULT: json_writer({"format": FORMAT, **summary(result)}),
        }
        if len(result.constraints):
            writers[CONSTRAINTS] = table_writer(
                result.constraints.append_column("column", [vars(result)["_details"].columns])
            )
        if variables.slots:
            writers[PARAMS] = json_writer({"format": FORMAT, "variables": params.describe(variables)})
        if posterior := vars(result).get("_posterior"):
            writers[POSTERIOR] = lambda file: archive.write(file, codec.encode(posterior))
        for name, file in VECTORS.items():
            if result.get(name) is not None:
                writers[file] = table_writer(pa.table({name: result[name]}))
        write_atomically(self.path, writers)


def _check_format(folder: Path, stored: Any) -> None:
    found = stored.get("format") if isinstance(stored, dict) else None
    if found not in range(1, FORMAT + 1):
        raise InputError(
            f"{folder} has format {brief(found)}, and this ccray reads up to format {FORMAT}. Upgrade ccray."
        )


def read_json(folder: Path, name: str) -> Json:
    try:
        stored = json.loads((folder / name).read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{folder} is not a run folder: it has no {name}.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{folder / name} is damaged: {error}.") from None
    _check_format(folder, stored)
    return stored


def read_table(path: Path) -> Any:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        # Not through a Python file: an Arrow thread that releases one at exit aborts the process.
        with pa.OSFile(str(path)) as file:
            return pq.ParquetFile(file, pre_buffer=False).read(use_threads=False)
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"{path} is damaged or missing: {error}") from None

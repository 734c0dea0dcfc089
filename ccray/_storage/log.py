"""The log of evaluations: an Arrow IPC stream, to which the driver appends a record batch as evaluations finish.

A reader stops at a batch that a kill has torn, and the next writer cuts it off. A row stores its point as the entries
that differ from the row before it. docs/run-folder.md gives the columns.
"""

import itertools
import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ccray._evaluation.journal import Entries
from ccray._evaluation.logged import WORTH_WRITING
from ccray._evaluation.points import Changes
from ccray._model.errors import InputError
from ccray._numerics.types import Array

LOG = "evaluations.arrows"
_MOST_GIGABYTES = 5.0  # unless CCRAY_LOG_GB says otherwise
_MOST_WAITING = 100_000  # numbers, which then still lie in the processor's cache
_REALS, _WHOLE = pa.list_(pa.float64()), pa.list_(pa.int32())
SCHEMA = pa.schema(
    {
        "number": pa.int64(),
        "kind": pa.string(),
        "solver": pa.string(),
        "seed": pa.int64(),
        "seconds": pa.float64(),
        "failure": pa.string(),
        "changed": _WHOLE,
        "values": _REALS,
        "outputs": _REALS,
        "derivatives": _REALS,
    },
    metadata={"format": "1"},
)
_log = logging.getLogger("ccray")


class Stored(NamedTuple):
    """A record batch, with the point before it."""

    batch: Any
    before: Array

    def points(self) -> Iterator[Array]:
        """It yields one array again and again, changed to each row's point."""
        point, changed, values = self.before.copy(), self.batch["changed"], self.batch["values"].values.to_numpy()
        columns = changed.values.to_numpy()
        for start, stop in itertools.pairwise(changed.offsets.to_numpy().tolist()):
            point[columns[start:stop]] = values[start:stop]
            yield point


class Reader:
    """Of the whole batches in a file's first `most` bytes. After it has been read, `length` is where those end."""

    def __init__(self, path: Path, dim: int, most: int | None = None) -> None:
        self._path, self._most = path, most
        self.length, self.last = 0, np.zeros(dim)

    def __iter__(self) -> Iterator[Stored]:
        try:
            with pa.memory_map(str(self._path)) as file:
                source = pa.BufferReader(file.read_buffer(self._most))
                reader = pa.ipc.open_stream(source)
                if reader.schema.metadata != SCHEMA.metadata:
                    raise InputError(f"{self._path} is from a newer release. Upgrade ccray.")
                self.length = source.tell()
                for batch in reader:
                    batch.validate(full=True)
                    before = self.last.copy()
                    self.last[batch["changed"].values.to_numpy()] = batch["values"].values.to_numpy()
                    self.length = source.tell()
                    yield Stored(batch, before)
        except (OSError, pa.ArrowException, IndexError):  # missing, torn or damaged from here on
            return


class Log:
    def __init__(self, path: Path, read: Reader) -> None:
        self.path, self.length, self._last = path, read.length, read.last
        self._most = float(os.environ.get("CCRAY_LOG_GB", _MOST_GIGABYTES)) * 1e9
        self._file: int | None = None
        self._waiting: list[Entries] = []
        self._seconds, self._numbers = 0.0, 0
        self.stopped: str | None = None  # why nothing more is logged

    def append(self, entries: Entries) -> None:
        if self.stopped:
            return
        self._waiting.append(entries)
        self._seconds += sum(entries.seconds)
        self._numbers += len(entries.outputs) * self._last.size + entries.outputs.size
        if self._seconds >= WORTH_WRITING or self._numbers >= _MOST_WAITING:
            self.flush()

    def flush(self) -> None:
        """A log that cannot be written must not end the run."""
        waiting, self._waiting, self._seconds, self._numbers = self._waiting, [], 0.0, 0
        try:
            self.write(waiting)
        except OSError as error:
            self._stop(f"Cannot write to {self.path}: {error.strerror}.")

    def write(self, entries: list[Entries]) -> None:
        """All of them, at once; or with an OSError, none."""
        if not entries or self.stopped:
            return
        batch, last = self._batch(entries)
        data = batch.serialize() if self.length else SCHEMA.serialize().to_pybytes() + batch.serialize().to_pybytes()
        if self.length + len(data) > self._most:
            self._stop(f"{self.path} has reached its limit of {self._most / 1e9:g} GB; CCRAY_LOG_GB sets another.")
            return
        if self._file is None:
            self._file = os.open(self.path, os.O_WRONLY | os.O_CREAT, 0o666)
            os.ftruncate(self._file, self.length)
        try:
            view, written = memoryview(data).cast("B"), 0
            while written < len(data):
                written += os.pwrite(self._file, view[written:], self.length + written)
        except OSError:
            os.ftruncate(self._file, self.length)
            raise
        self.length, self._last = self.length + len(data), last

    def _stop(self, reason: str) -> None:
        self.stopped = f"{reason} Later evaluations are not logged, so a resume may repeat some."
        _log.warning("ccray: %s", self.stopped)

    def sync(self) -> None:
        self.flush()
        if self._file is not None:
            os.fsync(self._file)

    def close(self) -> None:
        self.flush()
        if self._file is not None:
            os.close(self._file)
        self._file = None

    def _batch(self, entries: list[Entries]) -> tuple[Any, Array]:
        """With its last point."""
        counts, dim, last = [len(some.outputs) for some in entries], self._last.size, self._last
        changes, seeds = list[Changes](), list[Array]()
        for points in _in_blocks(entries, max(_MOST_WAITING // dim, 1)):
            rows = np.concatenate([last[None], points[:, :dim]])
            changes.append(Changes.of(rows[1:], rows[:-1]))
            seeds.append(points[:, dim:].ravel())
            last = rows[-1]
        changed, seed, total = Changes.joined(changes), np.concatenate(seeds), sum(counts)
        outputs = [some.outputs for some in entries]
        starts = _starts(changed.counts)
        columns = [
            [some.number + row for some, count in zip(entries, counts, strict=True) for row in range(count)],
            _repeated([some.kind.value for some in entries], counts),
            _repeated([some.solver for some in entries], counts),
            seed.astype(np.int64) if seed.size else pa.nulls(total, pa.int64()),
            list(itertools.chain.from_iterable(some.seconds for some in entries)),
            _failures(entries, total),
            _lists(_WHOLE, starts, changed.columns),
            _lists(_REALS, starts, changed.values),
            _lists(
                _REALS, _starts(np.repeat([o.shape[1] for o in outputs], counts)), np.concatenate(outputs, axis=None)
            ),
            _derivatives(entries, total),
        ]
        arrays = [
            c if isinstance(c, pa.Array) else pa.array(c, field.type) for c, field in zip(columns, SCHEMA, strict=True)
        ]
        return pa.RecordBatch.from_arrays(arrays, schema=SCHEMA), last


def _in_blocks(entries: list[Entries], most: int) -> Iterator[Array]:
    if all(isinstance(some.points, np.ndarray) for some in entries):
        yield entries[0].points[:] if len(entries) == 1 else np.concatenate([some.points[:] for some in entries])
        return
    for some in entries:
        yield from (some.points[start : start + most] for start in range(0, len(some.points), most))


def _starts(counts: Array) -> Any:
    starts = np.zeros(counts.size + 1, np.int32)
    starts[1:] = counts.cumsum()
    return pa.py_buffer(starts)


def _lists(kind: Any, starts: Any, values: Array) -> Any:
    """From buffers, which is several times quicker than `pa.array`."""
    entries = pa.Array.from_buffers(kind.value_type, values.size, [None, pa.py_buffer(values)])
    return pa.Array.from_buffers(kind, starts.size // 4 - 1, [None, starts], children=[entries])


def _repeated(texts: list[str], counts: list[int]) -> Any:
    if len(set(texts)) == 1:
        return pa.repeat(pa.scalar(texts[0], pa.string()), sum(counts))
    return pa.array(list(itertools.chain.from_iterable(map(itertools.repeat, texts, counts))), pa.string())


def _failures(entries: list[Entries], total: int) -> Any:
    if not any(some.failures for some in entries):
        return pa.nulls(total, pa.string())
    texts = [some.failures.get(row) for some in entries for row in range(len(some.outputs))]
    return pa.array([text and text.encode(errors="backslashreplace").decode() for text in texts], pa.string())


def _derivatives(entries: list[Entries], total: int) -> Any:
    if all(some.derivatives is None for some in entries):
        return pa.nulls(total, _REALS)
    return pa.array([some.derivatives for some in entries for _ in some.outputs], _REALS)

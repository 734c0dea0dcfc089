"""The trials of unfinished turns that have been asked for and told, one JSON object a line.

A line is written before `ask` or `tell` returns, so ending the process loses none, and a line that was cut short counts
as never written. Each checkpoint holds a copy of the lines. A told value comes with a checksum of its point, since
another release may give that number to another point.
"""

import json
import logging
import os
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from ccray._model.errors import InputError
from ccray._numerics.types import Array, Json
from ccray._storage.folder import TRIALS, write_atomically


class TrialLog:
    def __init__(self, folder: Path, saved: list[str] | None) -> None:
        """`saved` are the checkpoint's lines; None for a new run."""
        self._path = folder / TRIALS
        self.asked: set[int] = set()
        self.told: dict[int, Json] = {}
        self._length = 0  # of the file's whole lines, in bytes
        if saved is not None:
            self._read(saved)

    def _read(self, saved: list[str]) -> None:
        text = self._path.read_bytes() if self._path.exists() else b""
        self._length = text.rfind(b"\n") + 1
        for number, line in enumerate(text[: self._length].splitlines(), 1):
            try:
                self._note(json.loads(line))
            except (ValueError, KeyError, TypeError):
                raise InputError(f"{self._path} is damaged in line {number}. Correct or remove that line.") from None
        logged = len(self.told)
        for entry in map(json.loads, saved):
            self._note(entry)
        if not self._length or self._length < len(text) or logged < len(self.told):
            logging.getLogger("ccray").warning(
                "ccray: %s is missing or cut short. What the checkpoint holds is kept. Any value that was told after "
                "the last save and is not in the file will be asked for again.",
                self._path,
            )

    def _note(self, entry: Json) -> None:
        self.asked.update(entry.get("asked", ()))
        for told in [] if "asked" in entry else entry.get("told", [entry]):
            self.told[told["id"]] = told

    def note_asked(self, numbers: list[int]) -> None:
        self._append({"asked": numbers})

    def note_told(self, told: Sequence[tuple[int, Array, Array]]) -> None:
        """Each trial's number, point and outputs. They share a line, so that all are kept or none."""
        entries = []
        for number, x, outputs in told:
            values = [value if np.isfinite(value) else str(value) for value in outputs.tolist()]
            entries.append({"id": number, "point": zlib.crc32(x.tobytes()), "outputs": values})
        self._append(entries[0] if len(entries) == 1 else {"told": entries})

    def recall(self, number: int, x: Array) -> Array | None:
        entry = self.told.get(number)
        return np.array(entry["outputs"], float) if entry and entry["point"] == zlib.crc32(x.tobytes()) else None

    def lines(self, wanted: Callable[[int], bool]) -> list[str]:
        asked = sorted(filter(wanted, self.asked - self.told.keys()))
        return [json.dumps({"asked": asked}), *(json.dumps(self.told[number]) for number in filter(wanted, self.told))]

    def keep_only(self, wanted: Callable[[int], bool]) -> None:
        text = "".join(line + "\n" for line in self.lines(wanted)).encode()
        write_atomically(self._path.parent, {TRIALS: lambda file: file.write(text)})
        self.told = {number: entry for number, entry in self.told.items() if wanted(number)}
        self.asked, self._length = set(filter(wanted, self.asked)) - self.told.keys(), len(text)

    def _append(self, entry: Json) -> None:
        line = json.dumps(entry).encode() + b"\n"
        try:
            with open(self._path, "ab") as file:
                if os.fstat(file.fileno()).st_size > self._length:
                    file.truncate(self._length)  # what is left of a line that was cut short
                file.write(line)
        except OSError as error:
            raise InputError(f"Cannot write to {self._path}: {error.strerror}. Nothing has changed.") from None
        self._length += len(line)
        self._note(entry)

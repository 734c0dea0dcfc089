"""The trials that have been asked for and told since the last checkpoint, one JSON object a line.

A line is written before `ask` or `tell` returns, so ending the process loses none. It holds a checksum of the point,
since another release may give that number to another.
"""

import json
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ccray._model.errors import InputError
from ccray._numerics.types import Array, Json
from ccray._storage.folder import TRIALS, write_atomically


class TrialLog:
    def __init__(self, folder: Path, *, resume: bool) -> None:
        self._path = folder / TRIALS
        self.asked: set[int] = set()
        self.told: dict[int, Json] = {}
        text = self._path.read_text() if resume and self._path.exists() else ""
        self._torn = bool(text) and not text.endswith("\n")
        for number, line in enumerate(text.split("\n")[:-1], 1):  # the last has no end if a write was cut short
            try:
                self._note(json.loads(line))
            except (ValueError, KeyError, TypeError):
                raise InputError(f"{self._path} is damaged in line {number}. Correct or remove that line.") from None

    def _note(self, entry: Json) -> None:
        if "asked" in entry:
            self.asked.update(entry["asked"])
        else:
            self.told[entry["id"]] = entry

    def note_asked(self, numbers: list[int]) -> None:
        self._append({"asked": numbers})

    def note_told(self, number: int, x: Array, outputs: Array) -> None:
        values = [value if np.isfinite(value) else str(value) for value in outputs.tolist()]
        self._append({"id": number, "point": zlib.crc32(x.tobytes()), "outputs": values})

    def recall(self, number: int, x: Array) -> Array | None:
        entry = self.told.get(number)
        return np.array(entry["outputs"], float) if entry and entry["point"] == zlib.crc32(x.tobytes()) else None

    def keep_only(self, wanted: Callable[[int], bool]) -> None:
        self.told = {number: entry for number, entry in self.told.items() if wanted(number)}
        self.asked = set(filter(wanted, self.asked)) - self.told.keys()
        text = "".join(json.dumps(entry) + "\n" for entry in ({"asked": sorted(self.asked)}, *self.told.values()))
        write_atomically(self._path.parent, {TRIALS: lambda file: file.write(text.encode())})
        self._torn = False

    def _append(self, entry: Json) -> None:
        try:
            if self._torn:
                self.keep_only(lambda number: True)
            with open(self._path, "a") as file:
                file.write(json.dumps(entry) + "\n")
        except OSError as error:
            self._torn = True
            raise InputError(f"Cannot write to {self._path}: {error.strerror}. Nothing has changed.") from None
        self._note(entry)

"""All that a run needs to go on. Its format is numbered apart from that of the result files."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

import numpy as np

from ccray._engine.state import RunState
from ccray._model.errors import InputError
from ccray._model.state import versioned
from ccray._numerics.types import Array
from ccray._storage import archive, codec, format1
from ccray._storage.settings import RunSettings

FORMAT = 2


@versioned("checkpoint", 6)
@dataclass
class Checkpoint:
    state: RunState
    bounds: Array  # a row per variable
    fingerprints: list[str | None]  # of the model
    seconds: float
    search_code: str | None = None  # a digest of the code that planned the run, since no other may replay its log
    # For the command line, where they came with its arguments.
    integer: Array | None = None
    log: Array | None = None
    names: list[str] | None = None
    by_name: bool = False
    linear: list[list[Array]] = field(default_factory=list)  # for ask and tell: a CSR matrix, limits, keep_feasible
    trials: list[str] = field(default_factory=list)  # for ask and tell: see `told_lines`
    all_asked: bool = True  # no trial has been asked for since
    log_length: int = 0  # in bytes
    term_pattern: list[Array] | None = None  # if it was given: the variables of all terms, and where each term's begin

    def terms_argument(self) -> list[Array] | bool:
        return np.split(self.term_pattern[0], self.term_pattern[1][1:-1]) if self.term_pattern else True


def write(file: IO[bytes], settings: RunSettings, checkpoint: Checkpoint) -> None:
    # The number stands where every release looks for it.
    archive.write(file, {"settings": {"format": FORMAT, **settings.as_json()}, "run": codec.encode(checkpoint)})


def read(path: Path) -> tuple[RunSettings, Checkpoint]:
    try:
        content = archive.read(path)
        settings = content["settings"]
        if (number := settings["format"]) > FORMAT:
            raise codec.NewerState(f"format {number}, and this ccray reads up to format {FORMAT}")
        checkpoint = format1.read(content) if number == 1 else codec.decode(content["run"])
        if not isinstance(checkpoint, Checkpoint):
            raise TypeError("it holds no run")
        return RunSettings.from_json(settings), checkpoint
    except codec.NewerState as newer:
        raise InputError(f"The checkpoint {path} is from a newer release: it has {newer}. Upgrade ccray.") from None
    except Exception as error:  # damage shows as any of many errors
        raise InputError(
            f"The checkpoint {path} is damaged or missing ({error}). Restore it from a copy, or start a new "
            "run from the saved best point, with x0=ccray.load(folder).x."
        ) from None

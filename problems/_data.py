"""Finds, reads and checks the organisers' data files."""

from pathlib import Path

import numpy as np

from ccray._model.errors import InputError
from ccray._numerics.types import Array
from ccray._tools.tables import Table


def find(folder: Path, *names: str) -> Path:
    """The first of `names` in the folder, or up to two levels below it, as the archives unpack."""
    if not folder.is_dir():
        raise InputError(f"data={str(folder)!r} is not a folder. Give the folder of the organisers' files.")
    for depth in ("", "*/", "*/*/"):
        for name in names:
            for path in sorted(folder.glob(depth + name)):
                return path
    raise InputError(f"{folder} holds no {' or '.join(names)}. Give the folder of the organisers' files.")


def checked(path: Path, values: Array, *counts: int) -> Array:
    values = np.asarray(values, dtype=float).ravel()
    if values.size not in counts:
        wanted = " or ".join(map(str, counts))
        raise InputError(f"{path} holds {values.size} numbers where {wanted} are expected. Fetch it again.")
    if not np.isfinite(values).all():
        raise InputError(f"{path} holds NaN or infinity. Fetch it again.")
    return values


def read(path: Path, *counts: int, one_per_line: bool = False) -> Array:
    """A text file's numbers, in reading order; there must be one of `counts` of them."""
    return checked(path, Table(path, one_per_line=one_per_line).flat(), *counts)


def read_mat(path: Path, name: str, *counts: int) -> Array:
    from scipy.io import loadmat

    try:
        values = loadmat(path)[name]
    except Exception as error:  # scipy raises many kinds for a damaged file
        with path.open("rb") as file:
            octave = file.read(19) == b"# Created by Octave"
        cause = "it is in Octave's text format; save it with -v7" if octave else f"{error!r}; fetch it again"
        raise InputError(f"Cannot read {name!r} from {path}: {cause}.") from None
    return checked(path, values, *counts)


def permutation(path: Path, values: Array) -> Array:
    """From the files' 1-based numbering."""
    if not np.array_equal(np.sort(values), np.arange(1, values.size + 1)):
        raise InputError(f"{path} must hold a permutation of 1 to {values.size}, and does not. Fetch it again.")
    return values.astype(np.int64) - 1

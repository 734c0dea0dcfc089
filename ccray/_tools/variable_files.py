"""The files that `--x0` and `--bounds` name."""

import dataclasses
import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import ccray
from ccray._api.load import named_variables
from ccray._model.ambiguity import are_sides, meaning_of, order_by_labels, refuse_contrary_headings
from ccray._model.errors import InputError, brief
from ccray._model.named import Slot
from ccray._model.variables import Variables
from ccray._numerics.types import Array
from ccray._tools.tables import Cells, Table

_LOW_WORDS, _HIGH_WORDS = ("low", "lb", "min"), ("high", "up", "ub", "max")
_NAME_WORDS, _TYPE_WORDS = ("name", "variable", "parameter", "param"), ("type", "kind")
_LOG_WORDS = ("log", "log_scale", "log scale", "logscale", "logarithmic")
_IS_INTEGER = dict.fromkeys(("integer", "int"), True) | dict.fromkeys(("real", "float", "continuous", ""), False)
_IS_LOG = dict.fromkeys(("true", "yes", "y", "1", "1.0", "x", "log"), True)
_IS_LOG |= dict.fromkeys(("false", "no", "n", "0", "0.0", "linear", ""), False)
_NO_LIMIT = ("", "none")


class BoundsFile(NamedTuple):
    """None for a column that the file lacks."""

    bounds: Array
    integer: Array | None = None
    log: Array | None = None
    names: list[str] | None = None
    labels: list[str] | None = None  # text beside the rows that no heading calls their names

    def ordered(self, variables: Variables) -> "BoundsFile":
        """With its rows in the order of variables that have names of their own."""
        order = variables.order("--bounds", self.names or self.labels)
        bounds, integer, log = (None if part is None else part[order] for part in self[:3])
        assert bounds is not None
        return self if isinstance(order, slice) else BoundsFile(bounds, integer, log)

    def named(self, variables: Variables) -> Variables:
        """The names are labels: the model still gets an array."""
        if variables.by_name:
            return variables
        if not self.names:
            return dataclasses.replace(variables, row_labels=variables.row_labels or tuple(self.labels or ()))
        slots = (Slot(name, i, integer=bool(variables.integer[i])) for i, name in enumerate(self.names))
        return dataclasses.replace(variables, slots=tuple(slots))


class _Numbers(NamedTuple):
    values: Array
    header: Sequence[str] = ()
    labels: Sequence[Sequence[str]] = ()  # the columns of text


def _read_numbers(path: Path, *, one_per_line: bool) -> _Numbers:
    if path.suffix.lower() != ".npy":
        table = Table(path, one_per_line=one_per_line)
        return _Numbers(table.matrix(), table.header, table.labels)
    try:
        return _Numbers(np.array(np.load(path, allow_pickle=False).astype(float, casting="same_kind"), ndmin=2))
    except (OSError, ValueError, TypeError, EOFError, AttributeError) as error:
        raise InputError(f"Cannot read {path} as an array of numbers: {error}") from None


def _without_row_numbers(numbers: Array, columns: int) -> Array:
    """Drops a first column that counts the rows, as pandas writes."""
    counting = any(np.array_equal(numbers[:, 0], np.arange(len(numbers)) + first) for first in (0, 1))
    return numbers[:, 1:] if numbers.shape[1] == columns + 1 and counting and len(numbers) > 2 else numbers


def read_point(path: Path, dim: int, names: Sequence[str] = ()) -> Array:
    """Where the file or the run folder has the variables' `names` too, those decide the order."""
    if path.is_dir():
        x, slots = ccray.load(path).x, named_variables(path)
        return x[order_by_labels(path, [label for slot in slots for label in slot.labels()], names)]
    numbers, header, labels = _read_numbers(path, one_per_line=True)
    numbers = _without_row_numbers(numbers, 1)
    if numbers.size == 1 and dim == 2:  # "1,5" on one line
        numbers, header, labels = _read_numbers(path, one_per_line=False)
    if numbers.shape == (dim + 1, 1) and numbers[0, 0] == 0:
        raise InputError(
            f"{path} holds {dim + 1} numbers for {dim} variables. If the first 0 is a column's name, remove it."
        )
    if numbers.shape not in ((dim, 1), (1, dim)):
        below = f" below the heading {brief(header[0])}" if header else ""
        raise InputError(
            f"{path} holds numbers in shape {numbers.shape}{below}. --x0 needs one row or column of {dim}."
        )
    if len(numbers) == dim and header and meaning_of(header[-1]) in ("low", "high") and header[-1] not in names:
        raise InputError(f"{path} has the heading {brief(header[-1])}, so it holds bounds. --x0 needs start values.")
    # Of several columns of text, the one that holds most names counts.
    texts, names_set = [header] if len(numbers) < dim else labels, set(names)
    known = {name.lower(): name for name in names}
    found = [[text if text in names_set else known.get(text.lower(), text) for text in column] for column in texts]
    best = max(found, key=lambda column: len(names_set.intersection(column)), default=None)
    return numbers.ravel()[order_by_labels(path, best, names)]


def read_pattern(path: Path) -> Any:
    """A table of numbers, or a sparse matrix from `scipy.sparse.save_npz`."""
    if path.suffix.lower() != ".npz":
        return _read_numbers(path, one_per_line=False)[0]
    from scipy import sparse

    try:
        return sparse.load_npz(path)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"Cannot read {path}: {error}. Write it with scipy.sparse.save_npz.") from None


def read_bounds(path: Path) -> BoundsFile:
    """A row per variable; or, for other than two variables, a row of lows and a row of highs."""
    if path.suffix.lower() != ".npy" and (found := _read_columns(Cells(path))):
        return found
    numbers, header, labels = _read_numbers(path, one_per_line=False)
    if any(map(are_sides, labels)):
        return BoundsFile(numbers.T, labels=_usable_names(header, numbers.shape[1]))
    numbers = _without_row_numbers(numbers, 2)
    if numbers.ndim != 2 or 2 not in numbers.shape:
        raise InputError(
            f"{path} holds numbers in shape {numbers.shape}. --bounds needs two columns, low and high. "
            "With decimal commas, separate them by semicolons."
        )
    for headings in [header[-2:]] if numbers.shape[1] == 2 else labels:
        refuse_contrary_headings(path, headings)
    if numbers.shape[1] != 2:
        return BoundsFile(numbers.T, labels=_usable_names(header, numbers.shape[1]))
    return BoundsFile(numbers, labels=_usable_names(labels[0], len(numbers)) if labels else None)


def _usable_names(names: Sequence[str], count: int) -> list[str] | None:
    return list(names) if all(names) and len(set(names)) == len(names) == count else None


def _read_columns(table: Cells) -> BoundsFile | None:
    """For a file whose low and high columns have headings, or that is two columns with some limits empty."""
    for first, (line, row) in enumerate(table.cells):
        headings = [cell.lower() for cell in row]
        low, high = ([j for j, name in enumerate(headings) if name.startswith(w)] for w in (_LOW_WORDS, _HIGH_WORDS))
        if any(table.number(line, cell) is not None for cell in row):
            break
        if len(low) == len(high) == 1:
            return _read_headed(table, headings, low[0], high[0], table.cells[first + 1 :])
    rows = [row for _, row in table.cells]
    if all(len(row) == 2 for row in rows) and any("" in row for row in rows) and all(map(any, zip(*rows, strict=True))):
        return _read_headed(table, [], 0, 1, table.cells)
    return None


def _read_headed(
    table: Cells, headings: list[str], low: int, high: int, rows: list[tuple[int, list[str]]]
) -> BoundsFile:
    def column(words: tuple[str, ...]) -> list[tuple[int, str]] | None:
        j = next((j for j, name in enumerate(headings) if name in words), None)
        return None if j is None else [(line, row[j] if j < len(row) else "") for line, row in rows]

    if not rows:
        raise InputError(f"{table.path} holds no numbers.")
    for line, row in rows:
        if any(cell.lower() in ("total", "sum") for cell in row):
            table.refuse(line, "is a total, not a value. Remove it")
        if len(row) <= max(low, high) or any(row[max(len(headings), 2) :]):
            hint = " (a decimal comma?)" if table.comma_separated and len(row) > len(headings) else ""
            table.refuse(line, f"has {len(row)} cells{hint}, but there are {len(headings)} headings")
    bounds = [
        [_limit(table, line, row[low], -math.inf), _limit(table, line, row[high], math.inf)] for line, row in rows
    ]
    types, logs = column(_TYPE_WORDS), column(_LOG_WORDS)
    if types and not any(_IS_INTEGER.get(cell.lower()) is not None for _, cell in types if cell):
        types = None  # some other sense of the word, such as "length" or "angle"
    names = [cell for _, cell in column(_NAME_WORDS) or []]
    if garbled := [name for name in names if "\N{REPLACEMENT CHARACTER}" in name]:
        hint = "ccray: %s has a name, %s, in an unknown encoding. Save the file as UTF-8 to keep its letters."
        logging.getLogger("ccray").warning(hint, table.path, brief(garbled[0]))
    return BoundsFile(
        np.array(bounds),
        _flags(table, types, _IS_INTEGER, "real or integer") if types else None,
        _flags(table, logs, _IS_LOG, "yes or no") if logs else None,
        _usable_names(names, len(rows)),
    )


def _limit(table: Cells, line: int, cell: str, missing: float) -> float:
    value = missing if cell.lower() in _NO_LIMIT else table.number(line, cell.replace("\N{INFINITY}", "inf"))
    if value is None or math.isnan(value):
        table.refuse(
            line, f"holds {brief(cell)} where a number is expected. Correct it, or leave it empty for no limit"
        )
    return value


def _flags(table: Cells, cells: list[tuple[int, str]], meanings: dict[str, bool], wanted: str) -> Array:
    for line, cell in cells:
        if cell.lower() not in meanings:
            table.refuse(line, f"holds {brief(cell)} where {wanted} is expected")
    return np.array([meanings[cell.lower()] for _, cell in cells])

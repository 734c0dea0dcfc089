"""Many points in little memory. Those of one batch mostly differ from its first in a few variables."""

from typing import NamedTuple

import numpy as np

from ccray._numerics.types import Array


class Changes(NamedTuple):
    """The entries in which each of some rows differs from another row."""

    counts: Array
    columns: Array
    values: Array

    @classmethod
    def of(cls, rows: Array, others: Array) -> "Changes":
        """Bits are compared, so that -0.0 survives."""
        places = np.flatnonzero(rows.view(np.int64) != others.view(np.int64))
        counts = np.diff(np.searchsorted(places, rows.shape[1] * np.arange(len(rows) + 1)))
        columns = places - np.repeat(rows.shape[1] * np.arange(len(rows)), counts)
        return cls(counts, columns.astype(np.int32), rows.ravel()[places])

    @classmethod
    def joined(cls, parts: "list[Changes]") -> "Changes":
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))


class Points:
    """It is sliced as an array of rows is."""

    def __init__(self, base: Array, changes: Changes) -> None:
        self._base, self._changes = base, changes
        self._starts = np.append(0, np.cumsum(changes.counts))

    @classmethod
    def of(cls, rows: Array) -> "Points":
        return cls(rows[0].copy(), Changes.of(rows, rows[0]))

    def __len__(self) -> int:
        return len(self._changes.counts)

    def __getitem__(self, rows: slice) -> Array:
        counts, columns, values = self._changes_of(rows)
        points = np.tile(self._base, (len(counts), 1))
        points[np.repeat(np.arange(len(counts)), counts), columns] = values
        return points

    def row(self, row: int) -> Array:
        point, entries = self._base.copy(), slice(self._starts[row], self._starts[row + 1])
        point[self._changes.columns[entries]] = self._changes.values[entries]
        return point

    def part(self, rows: slice) -> "Points":
        return Points(self._base, self._changes_of(rows))

    def _changes_of(self, rows: slice) -> Changes:
        start, stop, _ = rows.indices(len(self))
        entries = slice(self._starts[start], self._starts[stop])
        return Changes(self._changes.counts[rows], self._changes.columns[entries], self._changes.values[entries])

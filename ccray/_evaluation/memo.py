"""The points that a run with integer variables has lately evaluated, so that the model is not asked for them again.

A point is known by a 64-bit sum over its variables, which a move updates at no cost. The gate's table holds the
run's memo and the turn's own points, so that what it recalls never depends on where turns are taken.
"""

from typing import NamedTuple

import numpy as np

from ccray._model.state import versioned
from ccray._numerics.jit import inline, lean_kernel
from ccray._numerics.stream import scramble
from ccray._numerics.types import Array
from ccray._numerics.vectors import copy
from ccray._numerics.vmath import bits_of

_NUMBERS = 100_000  # that a memo holds, unless it can hold the whole space
_RECENT = 2000  # points: loading them costs a tenth of a turn on the quickest model
SMALL_SPACE = 20_000  # points, all of which are kept
_SMALL_SPACE_NUMBERS = 2_000_000


@versioned("memo", 1)
class Memo(NamedTuple):
    hashes: Array  # oldest first
    outputs: Array

    def including(self, others: "list[Memo]", kept: int) -> "Memo":
        hashes = np.concatenate([self.hashes, *(other.hashes for other in others)])
        _, first = np.unique(hashes, return_index=True)
        places = np.sort(first)[-kept:]
        return Memo(hashes[places], np.concatenate([self.outputs, *(other.outputs for other in others)])[places])


def empty_memo(width: int) -> Memo:
    return Memo(np.zeros(0, np.int64), np.zeros((0, width)))


def capacity(points: float, width: int) -> int:
    """Of the run's memo, in a space of so many points."""
    if points <= SMALL_SPACE and points * width <= _SMALL_SPACE_NUMBERS:
        return int(points)
    return max(1, min(_RECENT, _NUMBERS // width))


class Table(NamedTuple):
    """Open addressing. Rows are in the order of arrival, and are never replaced within a turn."""

    buckets: Array  # 1 + a row, or 0
    hashes: Array
    outputs: Array
    used: Array  # one number: the rows in use


def new_table(rows: int, width: int) -> Table:
    buckets = np.zeros(1 << (2 * rows).bit_length(), np.int64)
    return Table(buckets, np.zeros(rows, np.int64), np.zeros((rows, width)), np.zeros(1, np.int64))


@inline
def share(variable: int, value: float) -> int:
    """A variable's part of the hash. Adding 0 makes -0 the same as 0."""
    return np.int64(scramble(scramble(np.uint64(bits_of(value + 0.0))) + np.uint64(variable)))  # type: ignore[return-value]


@inline
def find(table: Table, key: int) -> tuple[int, bool]:
    """Its row, and whether it was there. A new key gets a row, or -1 if the table is full."""
    bucket = key & (table.buckets.size - 1)
    while table.buckets[bucket]:
        if table.hashes[table.buckets[bucket] - 1] == key:
            return table.buckets[bucket] - 1, True
        bucket = (bucket + 1) & (table.buckets.size - 1)
    row = table.used[0]
    if row == table.hashes.size:
        return -1, False
    table.hashes[row], table.buckets[bucket], table.used[0] = key, row + 1, row + 1
    return row, False


@lean_kernel
def hash_of(x: Array) -> int:
    total = 0
    for variable in range(x.size):
        total += share(variable, x[variable])
    return total


@lean_kernel
def load(table: Table, hashes: Array, outputs: Array) -> None:
    for i in range(hashes.size):
        row, _ = find(table, hashes[i])
        copy(outputs[i], table.outputs[row])

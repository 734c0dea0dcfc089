"""A batch of points that waits for workers, and the form in which its pieces travel."""

import queue
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ccray._evaluation.turn import Piece
from ccray._types import Array

_WORTH_PACKING = 60_000  # bytes


class _Differences(NamedTuple):
    """Rows as their differences from the first, which for probes or a group's points is very little."""

    first: Array
    rows: int
    changed: Array  # a mask, as bits
    values: Array

    def points(self) -> Array:
        points = np.tile(self.first, (self.rows, 1))
        points[np.unpackbits(self.changed, count=points.size).reshape(points.shape).view(bool)] = self.values
        return points


def pack(points: Array) -> Array | _Differences:
    bits = points.view(np.int64)
    if points.nbytes < _WORTH_PACKING or 4 * np.count_nonzero(bits[-1] != bits[0]) > bits[0].size:
        return points
    differs = bits != bits[0]
    return _Differences(points[0], len(points), np.packbits(differs), points[differs])


def unpack(packed: Array | _Differences) -> Array:
    return packed.points() if isinstance(packed, _Differences) else packed


@dataclass(eq=False)
class Batch:
    """Points that wait for workers. Rows before `sent` have been handed out."""

    points: Array
    sent: int = 0
    pieces: "queue.SimpleQueue[tuple[int, Piece] | None]" = field(default_factory=queue.SimpleQueue)

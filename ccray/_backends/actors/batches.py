"""A batch of points that waits for workers, and the form in which its pieces travel.

Pieces are sent so often that they go as plain tuples of bytes, which pickle many times faster than arrays.
"""

import collections
import threading
import time
from typing import Any

import numpy as np

from ccray._evaluation.turn import Piece
from ccray._numerics.types import Array

_WORTH_PACKING = 20_000  # bytes
_NEWS_SECONDS = 0.2  # how stale a turn's count and journal may grow

PackedPoints = tuple[tuple[int, ...], bytes, bytes, bytes]  # shape, values, first row, mask of changes as bits


def pack_points(points: Array) -> PackedPoints:
    """Rows go as their differences from the first where those are few, as for probes or a group's points."""
    bits = points.view(np.int64)
    if points.nbytes < _WORTH_PACKING or 4 * np.count_nonzero(bits[-1] != bits[0]) > bits[0].size:
        return points.shape, points.tobytes(), b"", b""
    differs = bits != bits[0]
    return points.shape, points[differs].tobytes(), points[0].tobytes(), np.packbits(differs).tobytes()


def unpack_points(packed: PackedPoints) -> Array:
    shape, values, first, changed = packed
    points = np.empty(shape)
    points[:] = np.frombuffer(first or values).reshape(-1, shape[1])
    if first:
        mask = np.unpackbits(np.frombuffer(changed, np.uint8), count=points.size)
        points.ravel()[mask.view(bool)] = np.frombuffer(values)
    return points


def pack_piece(piece: Piece) -> tuple[Any, ...]:
    return piece.outputs.shape, piece.outputs.tobytes(), *piece[1:]


def unpack_piece(packed: tuple[Any, ...]) -> Piece:
    shape, outputs, *rest = packed
    return Piece(np.frombuffer(outputs).reshape(shape), *rest)


class Batch:
    """Shared by the driver's thread, which has handed out the rows before `sent`, and the turn's, which waits."""

    def __init__(self, points: Array) -> None:
        self.points, self.sent = points, 0
        self._arrived: collections.deque[tuple[int, Piece] | None] = collections.deque()
        self._news, self._told, self._missing = threading.Event(), time.monotonic(), len(points)

    def add(self, start: int, piece: Piece) -> None:
        """Waking a thread costs as much as a message, so quick pieces wait for the last."""
        self._arrived.append((start, piece))
        self._missing -= piece.spent
        if not self._missing or time.monotonic() - self._told > _NEWS_SECONDS:
            self._told = time.monotonic()
            self._news.set()

    def abandon(self) -> None:
        self._arrived.append(None)
        self._news.set()

    def next_piece(self) -> tuple[int, Piece] | None:
        """With its first row. None once the batch is abandoned."""
        while not self._arrived:
            self._news.wait()
            self._news.clear()
        return self._arrived.popleft()

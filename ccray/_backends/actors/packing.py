"""Pieces of a batch go as plain tuples of bytes, which pickle many times faster than arrays."""

from typing import Any

import numpy as np

from ccray._evaluation.turn import Piece
from ccray._numerics.types import Array

_WORTH_PACKING = 20_000  # bytes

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

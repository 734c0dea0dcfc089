"""Pieces of a batch go as plain tuples of bytes, which pickle many times faster than arrays."""

from typing import Any

import numpy as np

from ccray._backends.batch import Batch
from ccray._backends.host import Request
from ccray._evaluation.points import Points
from ccray._evaluation.turn import Piece
from ccray._numerics.types import Array

_WORTH_PACKING = 20_000  # bytes


def pack_points(parts: list[tuple[Batch, slice]], *, by_reference: bool) -> tuple[Any, Any]:
    """A breeder's points go from the object store to the worker, and the driver only says which rows."""
    [(batch, rows), *others] = parts
    if by_reference and batch.reference is not None and not others:
        return batch.reference, (rows.start, rows.stop)
    if not others and 8 * (rows.stop - rows.start) * batch.task.context.x.size > _WORTH_PACKING:
        return batch.points.part(rows), None
    points = np.concatenate([batch.points[rows] for batch, rows in parts])
    return points.tobytes(), points.shape


def unpack_points(source: Request | Points | bytes, place: Any) -> Array:
    if isinstance(source, Request):
        return source.points[slice(*place)]
    return source[:] if isinstance(source, Points) else np.frombuffer(source).reshape(place).copy()


def pack_piece(piece: Piece) -> tuple[Any, ...]:
    return piece.outputs.shape, piece.outputs.tobytes(), *piece[1:]


def unpack_piece(packed: tuple[Any, ...]) -> Piece:
    shape, outputs, *rest = packed
    return Piece(np.frombuffer(outputs).reshape(shape), *rest)

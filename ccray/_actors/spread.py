"""Spreads a population's batches over idle workers, for objectives that are slow.

The turn itself then runs in a thread of the driver, behind a gate whose source is the workers.
"""

import queue
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ccray._evaluation.gate import Gate
from ccray._evaluation.interpreted import Failures, Halted
from ccray._evaluation.kernel import better
from ccray._evaluation.turn import Found, Outcome, Piece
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


class RemoteSource:
    """A gate's source that blocks its thread until workers have evaluated the staged points."""

    def __init__(self, submit: Callable[[Batch], None]) -> None:
        self._submit = submit
        self._uncounted: list[tuple[Array, Array]] = []  # points and outputs that were out of order at a halt

    def fill(self, points: Array, outputs: Array, failures: Failures) -> Iterator[int]:
        self._submit(batch := Batch(points))
        arrived: dict[int, Piece] = {}
        done = 0
        while done < len(points) and (message := batch.pieces.get()):
            arrived[message[0]] = message[1]
            while done in arrived and not arrived[done].halted:
                piece = arrived.pop(done)
                outputs[done : done + piece.spent] = piece.outputs
                failures.note(piece.first_failure)
                done += piece.spent
                yield done
        if done < len(points):
            left = sorted(arrived.items())
            self._uncounted = [pair for k, piece in left for pair in zip(points[k:], piece.outputs, strict=False)]
            raise next((piece.error for _, piece in left if piece.error), Halted())

    def settle(self, outcome: Outcome, gate: Gate) -> None:
        """Adds the uncounted points to a halted turn's count and best point."""
        for point, outputs in self._uncounted:
            outcome.spent += 1
            outcome.nans += int(np.isnan(outputs).any())
            if better(*(key := gate.best_key(outputs)), *outcome.best.key):
                outcome.best = Found(key, point[gate.indices], outputs)
        self._uncounted = []

"""What has been paid for: the entries of the run's log, each task's count of them, and their reuse after a resume.

The search is deterministic. So a resumed run goes on from its checkpoint, and takes from the log the outputs of every
evaluation that the log holds, found by the evaluation's number. If the plan has changed, numbers mean nothing. Those
evaluations are then counted at once, and an equal point is answered from them for nothing.
"""

import enum
import hashlib
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from ccray._evaluation.points import Points
from ccray._evaluation.ranking import WORST, Key, better
from ccray._model.state import versioned
from ccray._numerics.types import Array


class Kind(enum.StrEnum):
    POINT = "point"
    LATE = "late"  # the search had gone on without it
    ADDED = "added"  # by the user, and not asked for
    REUSED = "reused"  # the outputs of an earlier entry, under a new number
    JAC = "jac"  # a call for derivatives alone


class Entries(NamedTuple):
    """Evaluations with consecutive numbers."""

    number: int
    solver: str
    points: Array | Points  # as the model had them, each with any seed
    outputs: Array
    seconds: Sequence[float]
    failures: Mapping[int, str] = {}  # by row
    kind: Kind = Kind.POINT
    derivatives: Array | None = None  # packed, at the one point


class Paid(NamedTuple):
    """One entry, as a resumed run needs it."""

    checksum: int
    outputs: Array
    kind: Kind = Kind.POINT
    failure: str | None = None
    derivatives: Array | None = None
    digest: bytes = b""


def checksum_of(point: Array) -> int:
    """Enough to confirm a point that its number has found."""
    return zlib.crc32(point.tobytes())


def digest_of(point: Array) -> bytes:
    """Enough to find one."""
    return hashlib.blake2b(point.tobytes(), digest_size=16).digest()


class Writer(Protocol):
    def append(self, entries: Entries) -> None:
        """It may keep the arrays."""


@dataclass
class Book:
    """A run's log, with the entries that its checkpoint does not yet count."""

    writer: Writer | None = None
    by_number: dict[int, Paid] = field(default_factory=dict)  # each is taken out as it is used
    by_point: dict[bytes, Paid] = field(default_factory=dict)  # these have been counted

    @property
    def has_entries(self) -> bool:
        return bool(self.by_number or self.by_point)


@versioned("best", 1)
class Best(NamedTuple):
    key: Key
    point: Array  # whole, and as the model had it
    outputs: Array


NO_BEST = Best(WORST, np.zeros(0), np.zeros(0))


@dataclass(eq=False)
class Journal:
    """One task's page of the book. Its counts are current while the task runs."""

    first: int = 0  # the number of its first evaluation
    solver: str = ""
    book: Book = field(default_factory=Book)
    spent: int = 0
    njev: int = 0
    nans: int = 0
    best: Best = NO_BEST
    first_failure: str | None = None
    reused: int = 0  # points that the gate has counted, but that the run had counted already
    dropped: int = 0  # likewise, points that the search went on without before they began
    skipped: bool = False  # the search has gone on without some points
    late: int = 0  # of those, the ones that are still out
    late_nans: int = 0  # and the ones that have failed, as far as the record does not count them

    def write(self, entries: Entries) -> None:
        if self.book.writer is not None:
            self.book.writer.append(entries)

    def note_best(self, key: Key, point: Array, outputs: Array) -> None:
        if better(*key, *self.best.key):
            self.best = Best(key, point.copy(), outputs.copy())

    def recall(self, number: int, point: Array, *, derivatives: bool = False) -> Paid | None:
        book = self.book
        paid = book.by_number.get(number)
        if paid and paid.checksum == checksum_of(point) and derivatives == (paid.derivatives is not None):
            del book.by_number[number]
        elif book.by_point and (paid := book.by_point.get(digest_of(point) + bytes(derivatives))):
            paid = paid._replace(kind=Kind.REUSED)
            outputs = paid.outputs[None]
            self.write(Entries(number, self.solver, point[None], outputs, [0.0], {}, paid.kind, paid.derivatives))
        else:
            return None
        self.reused += paid.kind == Kind.REUSED
        return paid


class Collected(list[Entries]):
    """Stands for the log in a worker, since only the driver writes."""

    def compact(self) -> list[Entries]:
        return [e._replace(points=Points.of(e.points)) if isinstance(e.points, np.ndarray) else e for e in self]

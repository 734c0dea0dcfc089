"""Hands work to idle actors, and hands it out again when an actor dies."""

import collections
import math
import pickle
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ccray._backends.actors.batches import Batch, pack_points, unpack_piece
from ccray._backends.actors.link import Link
from ccray._backends.actors.pool import MOST_ATTEMPTS, Pool, WorkersLost
from ccray._backends.actors.worker import request
from ccray._evaluation.turn import Outcome, Piece
from ccray._evaluation.watch import Watch

_LONGEST_PIECE = 0.15  # seconds, so that a slow point holds up few others
_SHORTEST_PIECE = 0.001  # seconds, below which a message costs more than it saves
_SHORT_PIECE = 0.015  # seconds, of which a message costs a small part
_REMEMBERED_SECONDS = 0.2  # of work, in the estimate of an evaluation's cost


@dataclass(eq=False)
class Call:
    name: str  # of the worker's method, which gets the seconds left and then the arguments
    arguments: tuple[Any, ...]
    deliver: Callable[[Any], None]
    stored: Any = None  # a last argument, from the object store
    home: int = 0  # the actor that it prefers
    points: int = 0
    attempts: int = 0
    began: float = 0.0


class Dispatcher:
    def __init__(self, pool: Pool, watch: Watch, step: int) -> None:
        """Pieces of a batch are multiples of `step` points."""
        self._pool, self._watch, self._step = pool, watch, step
        self.calls: collections.deque[Call] = collections.deque()
        self.batches: list[Batch] = []
        self.running: set[Call] = set()
        self.feeding = 0  # turns whose batches are being spread
        self.cost = 0.0  # seconds per evaluation, lately
        self._seconds = self._evaluations = 0.0
        self.halted = False  # some work was cut short, so the rest is pointless

    def seconds_left(self) -> float:
        return self._watch.deadline - time.monotonic()

    def note(self, work: Outcome | Piece) -> None:
        self.halted |= work.halted
        if work.spent:
            self._seconds, self._evaluations = self._seconds + work.seconds, self._evaluations + work.spent
            self.cost = self._seconds / self._evaluations
            kept = min(1.0, max(_REMEMBERED_SECONDS / max(self._seconds, 1e-9), 1 / self._evaluations))
            self._seconds, self._evaluations = kept * self._seconds, kept * self._evaluations

    def hand_out(self) -> None:
        idle = self._pool.idle()
        while idle and (call := self.calls.popleft() if self.calls else self._next_piece(len(idle))):
            home = self._pool.actors[call.home % len(self._pool.actors)]
            idle.remove(actor := home if home in idle else idle[0])
            self._start(call, actor)

    def _start(self, call: Call, actor: Link) -> None:
        def deliver(reply: bytes) -> None:
            self.running.discard(call)
            call.deliver(pickle.loads(reply))

        def retry() -> None:
            self.running.discard(call)
            self.calls.appendleft(call)
            count_attempt(call.attempts)

        call.attempts, call.began = call.attempts + 1, time.monotonic()
        self.running.add(call)
        actor.ask(request(call.name, self.seconds_left(), *call.arguments), call.stored, deliver, retry)

    def _next_piece(self, idle: int) -> Call | None:
        self.batches = [batch for batch in self.batches if batch.sent < len(batch.points)]
        if not self.batches:
            return None
        batch = min(self.batches, key=lambda batch: len(batch.points))  # a small one holds up a whole turn
        size = math.ceil(self._piece_size(idle) / self._step) * self._step
        start, points = batch.sent, batch.points[batch.sent : batch.sent + size]
        batch.sent += len(points)

        def deliver(packed: tuple[Any, ...]) -> None:
            self.note(piece := unpack_piece(packed))
            batch.add(start, piece)

        return Call("measure", (self._pool.sizes, pack_points(points)), deliver, points=len(points))

    def _piece_size(self, idle: int) -> float:
        """So that the workers would finish together. While several turns feed them, pieces are shorter: a turn
        can then go on while others' points are still waiting, and no worker has to wait for the driver."""
        cost, now = max(self.cost, 1e-9), time.monotonic()
        waiting = sum(len(batch.points) - batch.sent for batch in self.batches)
        unfinished = sum(max(call.points - (now - call.began) / cost, 0) for call in self.running)
        level = (waiting + unfinished) / max(len(self._pool.ready()), 1)
        if self.feeding > 1:
            level = max(level / 2, _SHORT_PIECE / cost)
        return min(max(min(waiting / idle, level), _SHORTEST_PIECE / cost), _LONGEST_PIECE / cost)


def count_attempt(attempts: int) -> None:
    if attempts >= MOST_ATTEMPTS:
        raise WorkersLost(f"The same work killed or lost its worker {attempts} times.")

"""Hands whole turns and pieces of batches to actors, and hands them out again when an actor dies."""

import collections
import itertools
import math
import pickle
import time
from dataclasses import dataclass, field
from typing import Any

import ray
from ray import cloudpickle

from ccray._backends.actors.packing import pack_points, unpack_piece
from ccray._backends.actors.pool import Actor, Pool
from ccray._backends.actors.worker import HELD
from ccray._backends.protocol import Done
from ccray._backends.spread import Batch
from ccray._evaluation.turn import Outcome, Piece, Task
from ccray._evaluation.watch import Watch

# In seconds.
_LONGEST_PIECE = 0.15  # so that a slow point holds up few others
_USUAL_PIECE = 0.03  # at least, so that Ray's 1 to 2 ms a call are a small part
_SHORTEST_PIECE = 0.004  # for a worker that would otherwise be idle
_WORTH_QUEUING = 0.05  # an evaluation that takes longer gains little from it, and may be stuck behind a slow one
_REMEMBERED = 0.2  # of work, in the estimate of an evaluation's cost
_NEWS = 0.2  # how stale a spread turn's count and journal may grow


@dataclass(eq=False)
class Call:
    """Whole turns against one context, or some rows of a batch."""

    tasks: list[Task] = field(default_factory=list)
    context: Any = None  # a reference into the object store
    batch: Batch | None = None
    rows: slice = field(default_factory=lambda: slice(0))
    home: Actor | None = None
    attempts: int = 0
    reference: Any = None


class Dispatcher:
    def __init__(self, pool: Pool, watch: Watch, step: int, cost: float) -> None:
        """Pieces of a batch are multiples of `step` points."""
        self._pool, self._watch, self._step = pool, watch, step
        self.calls: collections.deque[Call] = collections.deque()
        self.batches: list[Batch] = []
        self.done: Done = []
        self.cost = cost  # seconds per evaluation, lately
        self.halted = False  # some work was cut short, so the rest is pointless
        self._seconds = self._evaluations = self._woken = 0.0
        self._numbers = itertools.count()
        pool.on_loss = self._retry

    @property
    def running(self) -> bool:
        return any(actor.calls for actor in self._pool.actors)

    def seconds_left(self) -> float:
        return self._watch.deadline - time.monotonic()

    def note(self, work: Outcome | Piece) -> None:
        self.halted |= work.halted
        if work.spent:
            self._seconds, self._evaluations = self._seconds + work.seconds, self._evaluations + work.spent
            self.cost = self._seconds / self._evaluations
            kept = min(1.0, max(_REMEMBERED / max(self._seconds, 1e-9), 1 / self._evaluations))
            self._seconds, self._evaluations = kept * self._seconds, kept * self._evaluations

    def hand_out(self) -> None:
        """To idle actors; and then a quick model's next piece, to be queued behind the running one."""
        if not (self.calls or self.batches):
            return
        idle = self._pool.idle()
        evenly = len(idle) == len(self._pool.actors) and self.cost < _SHORTEST_PIECE  # quick points take about alike
        while idle and (call := self.calls.popleft() if self.calls else self._next_piece(len(idle), evenly=evenly)):
            idle.remove(actor := call.home if call.home in idle else idle[0])
            self._start(call, actor)
        if self.batches and 0 < self.cost < _WORTH_QUEUING:
            busy = [actor for actor in self._pool.ready() if len(actor.calls) == 1 and actor.calls[0].batch]
            for actor in busy:
                if self._waiting() * self.cost < _USUAL_PIECE * len(busy) or not (call := self._next_piece(0)):
                    break
                self._start(call, actor)

    def cancel(self) -> None:
        """Calls that have begun hand in what they have."""
        self.calls.clear()
        self.batches.clear()
        for actor in self._pool.actors:
            actor.held.clear()
            for call in actor.calls:
                ray.cancel(call.reference)

    def _waiting(self) -> int:
        return sum(len(batch.points) - batch.sent for batch in self.batches)

    def _next_piece(self, idle: int, *, evenly: bool = False) -> Call | None:
        """Pieces shrink as the waiting points run out, so that the workers finish together; or the idle workers
        share them all `evenly`."""
        if not self.batches:
            return None
        batch, cost, waiting = min(self.batches, key=Batch.urgency), max(self.cost, 1e-9), self._waiting()
        size = max(waiting / (2 * len(self._pool.actors)), _USUAL_PIECE / cost)
        size = min(size, max(waiting / idle, _SHORTEST_PIECE / cost)) if idle else size
        if evenly:
            size = max(size, waiting / idle)
        start = batch.sent
        batch.sent = min(
            start + math.ceil(min(size, _LONGEST_PIECE / cost) / self._step) * self._step, len(batch.points)
        )
        if cost > _WORTH_QUEUING:
            batch.sent = min(start + self._step, len(batch.points))
        if batch.sent == len(batch.points):
            self.batches.remove(batch)
        return Call(batch=batch, rows=slice(start, batch.sent))

    def _start(self, call: Call, actor: Actor) -> None:
        number, pool = next(self._numbers), self._pool
        if batch := call.batch:
            arguments = pool.sizes, pack_points(batch.points[call.rows]), batch.wants_derivatives
            call.reference = actor.handle.measure.remote(number, self.seconds_left(), *arguments)
        else:
            # Only a job can be the user's own code. States are plain, and the plain pickler is far quicker.
            jobs = cloudpickle.dumps([task.turn.job for task in call.tasks])
            turns = [task.turn._replace(job=None, state=_state_for(actor, task)) for task in call.tasks]
            call.reference = actor.handle.turns.remote(
                number, self.seconds_left(), jobs, pickle.dumps(turns, 4), call.context
            )

        def deliver(reply: bytes | None) -> None:
            actor.calls.remove(call)
            pool.actors.remove(actor)  # to the back of the line, so that all get their share
            pool.actors.append(actor)
            if reply and batch:
                self._deliver_piece(batch, call.rows.start, unpack_piece(pickle.loads(reply)))
            elif reply:
                self._deliver_turns(actor, call.tasks, pickle.loads(reply))

        def fetch() -> None:
            pool.expect(actor, actor.handle.cancelled_reply.remote(number), deliver)

        actor.calls.append(call)
        pool.expect(actor, call.reference, deliver, fetch)

    def _deliver_turns(self, actor: Actor, tasks: list[Task], outcomes: list[Outcome]) -> None:
        for task, outcome in zip(tasks, outcomes, strict=False):
            self.note(outcome)
            self.done.append((task.number, outcome))
            task.journal[:] = [] if outcome.journal is None else [outcome.journal]
            if not outcome.halted and task.turn.slot >= 0:
                self._pool.note_state(task.turn.slot, outcome.state, actor)

    def _deliver_piece(self, batch: Batch, start: int, piece: Piece) -> None:
        self.note(piece)
        batch.deliver(start, piece)
        if not self.halted and (not batch.missing or piece.derivatives or time.monotonic() - self._woken > _NEWS):
            self._woken = time.monotonic()
            batch.wake()

    def _retry(self, actor: Actor, blamed: bool) -> None:
        self.calls.extendleft(actor.calls)
        if blamed and actor.calls:
            actor.calls[0].attempts += 1
            self._pool.count_attempt(actor.calls[0].attempts)


def _state_for(actor: Actor, task: Task) -> Any:
    state = task.turn.state
    return HELD if state is not None and actor.held.get(task.turn.slot) is state else state

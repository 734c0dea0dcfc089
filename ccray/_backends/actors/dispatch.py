"""Hands whole turns and pieces of batches to workers, and again when a worker dies or is overdue.

Nothing that is done for each reply grows with the number of workers.
"""

import collections
import itertools
import math
import pickle
import time
from dataclasses import dataclass, field
from typing import Any

import ray
from ray import cloudpickle

from ccray._backends.actors.pace import Pace
from ccray._backends.actors.packing import pack_points, unpack_piece
from ccray._backends.actors.pool import Actor, Pool
from ccray._backends.actors.worker import HELD
from ccray._backends.batch import Batch, BatchQueue, deliver
from ccray._backends.protocol import Done
from ccray._evaluation.logged import WORTH_WRITING
from ccray._evaluation.setup import Setup
from ccray._evaluation.turn import Outcome, Piece, Task
from ccray._evaluation.watch import Watch

# In seconds.
_LONGEST_PIECE = 0.15  # so that a slow point holds up few others
_USUAL_PIECE = 0.03  # at least, so that Ray's 1 to 2 ms a call are a small part
_SHORTEST_PIECE = 0.004  # for a worker that would otherwise be idle
_WORTH_QUEUING = 0.05  # an evaluation that takes longer gains little from it, and may be stuck behind a slow one
_OVERDUE_CHECK = 0.1


@dataclass(eq=False)
class Call:
    """Whole turns against one context, or some rows of batches."""

    tasks: list[Task] = field(default_factory=list)
    context: Any = None  # a reference into the object store
    parts: list[tuple[Batch, slice]] = field(default_factory=list)
    home: Actor | None = None
    attempts: int = 0
    copies: int = 0  # that are out
    took: dict[Actor, float] = field(default_factory=dict)  # the seconds of each copy that is back
    finished: bool = False

    @property
    def evals(self) -> int:
        return sum(rows.stop - rows.start for _, rows in self.parts) + sum(task.turn.limit for task in self.tasks)


@dataclass(eq=False)
class Copy:
    """A call, as one worker has it."""

    call: Call
    reference: Any
    began: float


class Dispatcher:
    def __init__(self, pool: Pool, queue: BatchQueue, setup: Setup, watch: Watch, cost: float) -> None:
        self._pool, self._queue, self._watch, self._logs = pool, queue, watch, setup.logs
        self._step, self._joins = setup.problem.call_rows, bool(setup.problem.batch_size)
        self.calls: collections.deque[Call] = collections.deque()
        self.done: Done = []
        self.pace = Pace(cost)
        self.halted = False  # some work was cut short, so the rest is pointless
        self._numbers, self._checked = itertools.count(), 0.0
        pool.on_loss = self._retry

    @property
    def running(self) -> bool:
        return any(not copy.call.finished for actor in self._pool.actors for copy in actor.calls)

    def seconds_left(self) -> float:
        return self._watch.deadline - time.monotonic()

    def hand_out(self) -> None:
        """To idle workers; and then a quick model's next piece, to be queued behind the running one."""
        pool, cost = self._pool, self.pace.cost
        evenly = len(pool.idle) == len(pool.actors) and cost < _SHORTEST_PIECE  # quick points take about alike
        while pool.idle and (call := self._next_call(len(pool.idle), evenly=evenly)):
            self._start(call, call.home if call.home in pool.idle else next(iter(pool.idle)))
        while 0 < cost < _WORTH_QUEUING and pool.on_one_piece and not self._joins:
            if self._queue.waiting * cost < _USUAL_PIECE * len(pool.actors) or not (call := self._next_piece(0)):
                break
            self._start(call, next(iter(pool.on_one_piece)))
        if time.monotonic() - self._checked > _OVERDUE_CHECK:
            self._checked = time.monotonic()
            self._copy_overdue_calls()

    def cancel(self) -> None:
        """Calls that have begun hand in what they have."""
        self.calls.clear()
        self._queue.clear()
        for actor in self._pool.actors:
            actor.held.clear()
            for copy in actor.calls:
                ray.cancel(copy.reference)

    def _copy_overdue_calls(self) -> None:
        """The first copy that is back counts. With one that is overdue goes whatever is queued behind it."""
        now, pool = time.monotonic(), self._pool
        for actor in list(pool.actors):
            if not actor.calls:
                pool.update(actor)  # its rest may be over
                continue
            first = actor.calls[0]
            allowed = self.pace.overdue_after(first.call.evals, whole_turns=bool(first.call.tasks))
            if not self.pace.is_known or now - first.began < allowed:
                continue
            for call in [copy.call for copy in actor.calls if not copy.call.finished]:
                if pool.idle and call.copies <= math.log2((now - first.began) / allowed) + 1:
                    self._start(call, next(iter(pool.idle)))

    def _next_call(self, idle: int, *, evenly: bool) -> Call | None:
        while self.calls:
            if not (call := self.calls.popleft()).finished:
                return call
        return self._next_piece(idle, evenly=evenly)

    def _next_piece(self, idle: int, *, evenly: bool = False) -> Call | None:
        """Pieces shrink as the waiting points run out, so that the workers finish together; or the idle workers
        share them all `evenly`."""
        if not (batch := self._queue.first()):
            return None
        cost, waiting = max(self.pace.cost, 1e-9), self._queue.waiting
        size = max(waiting / (2 * len(self._pool.actors)), _USUAL_PIECE / cost)
        size = min(size, max(waiting / idle, _SHORTEST_PIECE / cost)) if idle else size
        size = min(max(size, waiting / idle) if evenly else size, _LONGEST_PIECE / cost)
        if members := batch.task.turn.job.capabilities.members:
            size = min(size, len(batch.points) / members)
        # A kill loses all that a piece has evaluated, so with a log a costly point goes alone.
        singly = self._joins or not self.pace.is_known or cost > (WORTH_WRITING if self._logs else _WORTH_QUEUING)
        rows = self._step * (1 if singly else math.ceil(size / self._step))
        return Call(parts=self._queue.take(rows, joined=self._joins))

    def _start(self, call: Call, actor: Actor) -> None:
        number, pool = next(self._numbers), self._pool
        if call.parts:
            points = pack_points(call.parts, by_reference=not call.copies)
            arguments = pool.sizes, *points, call.parts[0][0].wants_derivatives
            reference = actor.handle.measure.remote(number, self.seconds_left(), *arguments)
        else:
            # Only a job can be the user's own code. States are plain, and the plain pickler is far quicker.
            jobs = cloudpickle.dumps([task.turn.job for task in call.tasks])
            turns = [(task.number, task.turn._replace(job=None, state=_state_for(actor, task))) for task in call.tasks]
            reference = actor.handle.turns.remote(
                number, self.seconds_left(), jobs, pickle.dumps(turns, 4), call.context
            )
        copy = Copy(call, reference, time.monotonic())

        def on_reply(reply: bytes | None) -> None:
            call.copies -= 1
            actor.calls.remove(copy)
            for queued in actor.calls:
                queued.began = time.monotonic()
            if reply and call.parts:
                self._deliver_piece(actor, call, unpack_piece(pickle.loads(reply)))
            elif reply:
                self._deliver_turns(actor, call, pickle.loads(reply))
            pool.update(actor)

        def fetch() -> None:
            pool.expect(actor, actor.handle.cancelled_reply.remote(number), on_reply)

        call.copies += 1
        actor.calls.append(copy)
        pool.update(actor, on_piece=bool(call.parts))
        pool.expect(actor, reference, on_reply, fetch)

    def _note_pace(self, actor: Actor, call: Call, seconds: float, evals: int) -> None:
        call.took[actor] = seconds
        if len(call.took) == 1:
            self.pace.note(seconds, evals)
            return
        for worker, took in call.took.items():
            worker.rests_until = time.monotonic() + self.pace.rest_after(took, min(call.took.values()))
            self._pool.update(worker)

    def _deliver_turns(self, actor: Actor, call: Call, outcomes: list[Outcome]) -> None:
        self._note_pace(actor, call, sum(o.seconds for o in outcomes), sum(o.spent for o in outcomes))
        for task, outcome in zip(call.tasks, outcomes, strict=False):
            if call.finished:  # the state that it now holds is not the one on record
                actor.held.pop(task.turn.slot, None)
                continue
            self.halted |= outcome.halted
            self.done.append((task.number, outcome))
            for entries in outcome.entries:
                task.journal.write(entries)
            outcome.entries = ()
            if not outcome.halted and task.turn.slot >= 0:
                self._pool.note_state(task.turn.slot, outcome.state, actor)
        call.finished = True

    def _deliver_piece(self, actor: Actor, call: Call, piece: Piece) -> None:
        self._note_pace(actor, call, piece.seconds, piece.spent)
        if call.finished:
            return
        call.finished = True
        deliver(call.parts, piece)
        if piece.halted:
            self.halted = True
            self.done.append((call.parts[0][0].task.number, Outcome.given_up(piece.error)))

    def _retry(self, actor: Actor, blamed: bool) -> None:
        for place, copy in enumerate(actor.calls):
            call = copy.call
            call.copies -= 1
            if not (call.finished or call.copies):
                self.calls.appendleft(call)
            if blamed and not place and not call.finished:
                call.attempts += 1
                self._pool.count_attempt(call.attempts)
            for batch, _ in call.parts:  # the object may have been lost too, and the driver has the points
                batch.reference = None


def _state_for(actor: Actor, task: Task) -> Any:
    state = task.turn.state
    return HELD if state is not None and actor.held.get(task.turn.slot) is state else state

"""Turns whose batches are evaluated elsewhere: by Ray's workers, in shared calls, or by the caller."""

import collections
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from ccray._backends.batch import Batch, BatchQueue
from ccray._backends.host import Answer, Host, Request
from ccray._backends.protocol import Done
from ccray._evaluation.setup import Setup
from ccray._evaluation.turn import Outcome, Task
from ccray._evaluation.watch import Watch
from ccray._numerics.types import Array

_LEAST_AT_ONCE = 64  # turns. Each has a thread and a gate, so only a larger parallelism gets more


class Hosts(Protocol):
    """Where turns are taken. Each call leads to one call of `Spreader.receive`, at once or later."""

    def begin(self, task: Task) -> None: ...

    def answer(self, task: Task, answer: Answer) -> None: ...

    def drop(self, task: Task) -> None: ...


@dataclass
class _Taken:
    task: Task
    hosts: Hosts
    limits: Array
    number: int  # of its next evaluation


class Spreader:
    def __init__(self, setup: Setup, points_at_once: int, watch: Watch) -> None:
        self.setup, self.points_at_once = setup, points_at_once
        self.queue = BatchQueue()
        self.done: Done = []
        self.on_open: Callable[[Batch], None] = lambda batch: None  # it may know some rows without a worker
        self.ready: collections.deque[Batch] = collections.deque()  # for `advance` to answer
        self._here = _Here(Host(setup, watch), self)
        self._taken: dict[int, _Taken] = {}
        self._waiting: collections.deque[tuple[Task, Hosts]] = collections.deque()
        self._limits: tuple[Any, Array] | None = None

    def begin(self, task: Task, hosts: Hosts | None = None) -> None:
        """By default in this process. What is no population's turn holds up its round, and goes first."""
        (self._waiting.append if task.turn.slot >= 0 else self._waiting.appendleft)((task, hosts or self._here))

    def advance(self) -> None:
        """Answers the batches that are ready, and begins the turns for which there is room."""
        while True:
            if self.ready:
                batch = self.ready.popleft()
                self._taken[batch.task.number].hosts.answer(batch.task, batch.answer())
            elif self._waiting and len(self._taken) < max(_LEAST_AT_ONCE, self.points_at_once):
                task, hosts = self._waiting.popleft()
                self._taken[task.number] = _Taken(task, hosts, self._limits_for(task), task.number)
                hosts.begin(task)
            else:
                return

    def _limits_for(self, task: Task) -> Array:
        context = task.context
        if self._limits is None or self._limits[0] is not context.opposed:
            assert context.sizes is not None
            self._limits = context.opposed, self.setup.rows(context.sizes).with_opposed(context.opposed).limits()
        return self._limits[1]

    def receive(self, task: Task, reply: Request | Outcome, reference: Any = None) -> None:
        if isinstance(reply, Outcome):
            del self._taken[task.number]
            self.done.append((task.number, reply))
            return
        taken = self._taken[task.number]
        batch = Batch(task, taken.number, reply, taken.limits, self.ready.append)
        taken.number, batch.reference = taken.number + len(reply.points), reference
        batch.recall()
        self.on_open(batch)
        self.queue.push(batch)

    def take_done(self) -> Done:
        done, self.done = self.done, []
        return done

    def halt(self) -> Done:
        """Their journals have counted what the unfinished turns have evaluated."""
        for taken in self._taken.values():
            taken.hosts.drop(taken.task)
        self._taken.clear()
        self._waiting.clear()
        self.ready.clear()
        self.queue.clear()
        return self.take_done()

    def close(self) -> None:
        self.halt()
        self._here.host.close()


@dataclass
class _Here:
    host: Host
    spreader: Spreader

    def begin(self, task: Task) -> None:
        reply: Any = self.host.begin(task.number, task.turn, task.context, self.spreader.points_at_once)
        self.spreader.receive(task, reply)

    def answer(self, task: Task, answer: Answer) -> None:
        reply: Any = self.host.answer(task.number, answer)
        self.spreader.receive(task, reply)

    def drop(self, task: Task) -> None:
        self.host.drop(task.number)

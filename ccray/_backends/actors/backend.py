"""Takes turns on Ray, each in the way that keeps the workers busiest.

A turn runs whole in one actor; or, for an ensemble, with each member in its own (`relay`); or, when
evaluations are slow, with its batches spread over all actors (`spread`). The outcome is the same to the bit.
"""

import contextlib
import itertools
import time
from collections.abc import Callable
from typing import Any

import ray

from ccray._backends.actors import relay
from ccray._backends.actors.dispatch import Call, Dispatcher
from ccray._backends.actors.placement import Placement
from ccray._backends.actors.pool import Pool, WorkersLost
from ccray._backends.actors.session import ray_session
from ccray._backends.protocol import Done
from ccray._backends.spread import Spreader
from ccray._backends.staffing import Staffing
from ccray._evaluation.sandbox import ModelCrash
from ccray._evaluation.setup import Setup
from ccray._evaluation.turn import Context, Task
from ccray._evaluation.watch import Watch

_GRACE = 0.5  # seconds that busy actors get to hand in their work after a stop


class RayBackend:
    def __init__(self, setup: Setup, payload: bytes, staffing: Staffing, watch: Watch, cost: float) -> None:
        """`cost` is a first guess at an evaluation's seconds."""
        self._watch, self._has_timeout = watch, bool(setup.eval_timeout)
        with contextlib.ExitStack() as stack:
            self._pool = Pool(setup, payload, staffing, stack.enter_context(ray_session(staffing.address)), watch)
            self._stack = stack.pop_all()
        self._dispatcher = Dispatcher(self._pool, watch, setup.problem.call_rows, cost)
        self._spreader = Spreader(setup, 1, watch)
        self._stack.callback(self._pool.close)
        self._stack.callback(self._spreader.close)
        self._placement = Placement(counted=staffing.workers != -1)
        self._submitted: list[Task] = []
        self._tasks: dict[int, Task] = {}  # that have been placed
        self._stored: tuple[Context | None, Any] = None, None  # the last context, and its reference
        self.lost: WorkersLost | None = None

    @property
    def working(self) -> int:
        return self._pool.capacity.fitting

    def present(self) -> int:
        if not self.working:
            self._pool.wait_until_started()
        return max(self.working, 1)

    def plan_for(self, parallelism: int) -> None:
        self._spreader.parallelism = parallelism

    def close(self) -> None:
        self._stack.close()

    def submit(self, tasks: list[Task]) -> None:
        self._submitted += tasks

    def collect(self) -> Done:
        try:
            submitted, self._submitted = self._submitted, []
            for _, tasks in itertools.groupby(submitted, lambda task: (id(task.context), task.background)):
                self._place(list(tasks))
            self._work_until(lambda: bool(self._dispatcher.done or self._spreader.done))
        except WorkersLost as lost:
            self.lost = lost
        return self._take_done() + (self.halt() if self._dispatcher.halted else [])

    def halt(self) -> Done:
        """At a time limit, evaluations that have begun may finish; they count."""
        dispatcher, began = self._dispatcher, time.monotonic()
        dispatcher.halted = True
        dispatcher.cancel()
        with contextlib.suppress(WorkersLost):
            while dispatcher.running and time.monotonic() - began < _GRACE + (
                0 if self._watch.stopped else 2 * dispatcher.cost
            ):
                self._pool.pump()
        for actor in [actor for actor in self._pool.actors if actor.calls]:
            self._pool.remove(actor)
        dispatcher.cancel()
        done = self._take_done() + self._spreader.halt()
        self._submitted, self._tasks, dispatcher.halted = [], {}, False
        return done

    def _take_done(self) -> Done:
        spread = self._spreader.take_done()
        for number, _ in spread:
            if task := self._tasks.get(number):
                self._pool.note_state(task.turn.slot, None, None)
        done, self._dispatcher.done = self._dispatcher.done + spread, []
        # A negative number is that of an ensemble's start, which is no turn.
        done = [(max(number, ~number), outcome) for number, outcome in done if number >= 0 or outcome.halted]
        for number, outcome in done:
            if task := self._tasks.pop(number, None):
                self._placement.note(task.turn, outcome)
            if isinstance(outcome.error, ModelCrash) and not self._has_timeout:  # the child process was our idea
                self.lost, outcome.error = _lost_by(outcome.error), None
        return done

    def _place(self, tasks: list[Task]) -> None:
        """Tasks that share a context."""
        pool, placement, context, alone = self._pool, self._placement, tasks[0].context, not self._tasks
        if pool.sizes is None and context.sizes is not None:
            pool.prepare(context.sizes)
        elif pool.sizes is None:
            pool.wait_until_started()
        self._tasks.update({task.number: task for task in tasks})
        workers, cost, whole = len(pool.ready()), self._dispatcher.cost, []
        for place, task in enumerate(tasks):
            # Until the sizes are known there is no gate, to spread from or to relay between.
            if context.sizes is not None and placement.spreads(task.turn, place, len(tasks), workers, cost):
                self._spreader.begin(task)
            else:
                whole.append(task)
        if not whole:
            return
        if self._stored[0] is not context:
            self._stored = context, ray.put(context)
        # Members with a gate each would not share what they recall.
        relayable = alone and context.sizes is not None and context.memo is None and len(whole) == len(tasks)
        if relayable and placement.relays([task.turn for task in tasks], len(pool.idle())):
            self._relay(tasks)
        else:
            self._queue(whole)

    def _queue(self, tasks: list[Task]) -> None:
        for home, bundle in self._placement.bundles(tasks, self._pool.ready(), self._dispatcher.cost):
            self._dispatcher.calls.append(Call(bundle, self._stored[1], home=home))

    def _relay(self, tasks: list[Task]) -> None:
        dispatcher, pool = self._dispatcher, self._pool
        new = [
            Task(~t.number, t.turn._replace(job=relay.Start(t.turn.job)), t.context, [])
            for t in tasks
            if not t.turn.state
        ]
        self._queue(new)
        if not self._work_until(lambda: len(dispatcher.done) == len(new)) or dispatcher.halted:
            return
        states, dispatcher.done = {~number: outcome.state for number, outcome in dispatcher.done}, []
        turns = {task.number: task.turn._replace(state=task.turn.state or states.get(task.number)) for task in tasks}
        for attempt in itertools.count():
            pool.count_attempt(attempt)
            if not (turns and self._work_until(lambda: bool(pool.idle()))):
                return
            idle, end = pool.idle(), time.time() + dispatcher.seconds_left()
            graphs = {number: relay.Graph(turn, self._stored[1], idle, end) for number, turn in turns.items()}
            if not self._wait_for([step for graph in graphs.values() for step in graph.last_steps], tasks):
                return
            for number, graph in graphs.items():
                if outcome := graph.outcome(pool):
                    dispatcher.note(outcome)
                    dispatcher.done.append((number, outcome))
                    self._tasks[number].journal[:] = [] if outcome.journal is None else [outcome.journal]
                    del turns[number]
            if turns:
                pool.check_idle_actors()

    def _wait_for(self, references: list[Any], tasks: list[Task]) -> bool:
        """A relayed turn is short, so after a stop it gets the time to end."""
        futures: list[Any] = []
        for reference in references:
            self._pool.when_done(reference, futures.append)
        if self._work_until(lambda: len(futures) == len(references)):
            return True
        seconds = _GRACE + self._dispatcher.cost * max(task.turn.allowance for task in tasks)
        return not ray.wait(references, num_returns=len(references), timeout=seconds)[1]

    def _work_until(self, finished: Callable[[], bool]) -> bool:
        """False after a stop or an error."""
        dispatcher, spreader = self._dispatcher, self._spreader
        while not (self._watch.due() or dispatcher.halted):
            spreader.fill_up()
            dispatcher.batches += spreader.opened
            spreader.opened.clear()
            dispatcher.hand_out()
            if finished():
                return True
            self._pool.pump()
            self._watch.pulse()
        return finished()


def _lost_by(crash: ModelCrash) -> WorkersLost:
    where = " ".join(getattr(crash, "__notes__", ())).removeprefix("Raised").partition(" (whole")[0]
    return WorkersLost(f"The model crashed its process{where}. With on_error='skip' such points rank last.")

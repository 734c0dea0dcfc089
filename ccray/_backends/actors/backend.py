"""Takes turns on Ray, in one of two ways, with the same outcome to the bit.

A turn of a quick model runs whole in one worker. Otherwise it is spread: its population lives in a breeder, and its
batches go to whichever workers are free. A measurement or a merge has no population, and is spread from the driver.
"""

import contextlib
import itertools
import time
from typing import Any

import ray

from ccray._backends.actors.breeders import Breeders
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
        self._spreader = Spreader(setup, 1, watch)
        self._dispatcher = Dispatcher(self._pool, self._spreader.queue, setup, watch, cost)
        self._breeders = Breeders(self._pool, self._spreader, self._reference, self._dispatcher.seconds_left)
        for part in (self._pool, self._breeders, self._spreader):
            self._stack.callback(part.close)
        self._placement = Placement(counted=staffing.workers != -1, shares_calls=bool(setup.problem.batch_size))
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

    def plan_for(self, points_at_once: int) -> None:
        self._spreader.points_at_once = points_at_once

    def close(self) -> None:
        self._stack.close()

    def submit(self, tasks: list[Task]) -> None:
        self._submitted += tasks

    def collect(self) -> Done:
        try:
            submitted, self._submitted = self._submitted, []
            for _, tasks in itertools.groupby(submitted, lambda task: (id(task.context), task.background)):
                self._place(list(tasks))
            self._work_until_done()
        except WorkersLost as lost:
            self.lost = lost
        return self._take_done() + (self.halt() if self._dispatcher.halted else [])

    def wait_for_late_points(self) -> bool:
        try:
            self._dispatcher.hand_out()
            self._pool.pump()
        except WorkersLost as lost:
            self.lost = lost
        return True

    def halt(self) -> Done:
        """At a time limit, evaluations that have begun may finish; they count."""
        dispatcher, began = self._dispatcher, time.monotonic()
        dispatcher.halted = True
        dispatcher.cancel()
        with contextlib.suppress(WorkersLost):
            while dispatcher.running and time.monotonic() - began < _GRACE + (
                0 if self._watch.stopped else 2 * dispatcher.pace.cost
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
        for number, outcome in done:
            if task := self._tasks.pop(number, None):
                self._placement.note(task.turn, outcome)
            if isinstance(outcome.error, ModelCrash) and not self._has_timeout:  # the child process was our idea
                self.lost, outcome.error = _lost_by(outcome.error), None
        return done

    def _place(self, tasks: list[Task]) -> None:
        """Tasks that share a context."""
        pool, placement, context = self._pool, self._placement, tasks[0].context
        if pool.sizes is None and context.sizes is not None:
            pool.prepare(context.sizes)
        elif pool.sizes is None:
            pool.wait_until_started()
        self._tasks.update({task.number: task for task in tasks})
        workers, pace, whole = pool.ready(), self._dispatcher.pace, []
        for place, task in enumerate(tasks):
            # Until the sizes are known there is no gate to spread from.
            if context.sizes is None or not placement.spreads(task, place, len(tasks), len(workers), pace):
                whole.append(task)
            else:
                self._spreader.begin(task, self._breeders if task.turn.slot >= 0 else None)
        if len(whole) < len(tasks) and pace.is_known:
            self._breeders.warm_up()
        for home, bundle in placement.bundles(whole, workers, pace.cost):
            self._dispatcher.calls.append(Call(bundle, self._reference(context), home=home))

    def _reference(self, context: Context) -> Any:
        if self._stored[0] is not context:
            self._stored = context, ray.put(context)
        return self._stored[1]

    def _work_until_done(self) -> None:
        """Or until a stop or an error."""
        dispatcher, spreader = self._dispatcher, self._spreader
        while not (self._watch.due() or dispatcher.halted):
            spreader.advance()
            dispatcher.hand_out()
            if dispatcher.done or spreader.done:
                return
            self._pool.pump()
            self._watch.pulse()


def _lost_by(crash: ModelCrash) -> WorkersLost:
    where = " ".join(getattr(crash, "__notes__", ())).removeprefix("Raised").partition(" (whole")[0]
    return WorkersLost(f"The model crashed its process{where}. With on_error='skip' such points rank last.")

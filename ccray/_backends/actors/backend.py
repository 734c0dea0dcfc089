"""Takes a round's turns on Ray, each in the way that keeps the workers busiest.

A turn runs whole in one actor; or, for an ensemble, with each member in its own (`relay`); or, when
evaluations are slow, with its batches spread over all actors (`spread`). The outcome is the same to the bit.
"""

import contextlib
import itertools
import time
from collections.abc import Callable
from typing import Any

import ray
from ray import cloudpickle

from ccray._backends.actors import relay
from ccray._backends.actors.dispatch import Call, Dispatcher, count_attempt
from ccray._backends.actors.link import INLINE_BYTES
from ccray._backends.actors.placement import Placement
from ccray._backends.actors.pool import Pool, WorkersLost
from ccray._backends.actors.session import ray_session
from ccray._backends.actors.spread import Spreader
from ccray._evaluation.interpreted import BATCH_ROWS
from ccray._evaluation.setup import Setup
from ccray._evaluation.turn import Context, Outcome, Task, Turn
from ccray._evaluation.watch import Watch

_GRACE = 0.5  # seconds that busy actors get to hand in their work after a stop


class RayBackend:
    def __init__(self, setup: Setup, payload: bytes, count: int, address: str | None, watch: Watch) -> None:
        self._watch = watch
        with contextlib.ExitStack() as stack:
            self._pool = Pool(payload, count, stack.enter_context(ray_session(address)), watch)
            self._stack = stack.pop_all()
        self._stack.callback(self._pool.close)
        self._dispatcher = Dispatcher(self._pool, watch, BATCH_ROWS if setup.problem.batch else 1)
        self._spreader = Spreader(setup, self._dispatcher, self._pool.events)
        self._placement = Placement(counted=count > 0)
        self._abandoned = False
        self.lost: WorkersLost | None = None

    def expect(self, seconds_per_evaluation: float) -> None:
        self._dispatcher.cost = seconds_per_evaluation

    def close(self) -> None:
        self._abandon()
        self._stack.close()

    def run(self, tasks: list[Task]) -> list[Outcome | None]:
        turns, context, journals = [task.turn for task in tasks], tasks[0].context, [task.journal for task in tasks]
        self._work_until(lambda: True, sizes=context.sizes)
        outcomes: list[Outcome | None] = [None] * len(turns)
        if self._abandoned:
            return outcomes
        placement, workers, cost = self._placement, len(self._pool.ready()), self._dispatcher.cost
        sized = context.sizes is not None  # until then there is no gate, to spread from or to relay between
        whole = {k: t for k, t in enumerate(turns) if not (sized and placement.spreads(t, len(turns), workers, cost))}
        shared = ray.put(context) if whole and context.x.nbytes > INLINE_BYTES else context
        relayable = sized and context.memo is None  # members with a gate each would not share what they recall
        if relayable and len(whole) == len(turns) and placement.relays(turns, len(self._pool.idle())):
            outcomes = self._relay(turns, shared)
        else:
            spread = {k: self._spreader.begin(t, context, journals[k]) for k, t in enumerate(turns) if k not in whole}
            for bundle in placement.bundles(whole, workers, cost):
                self._queue(bundle, shared, outcomes.__setitem__)
            self._work_until(lambda: not self._dispatcher.feeding and all(outcomes[k] for k in whole))
            for k, future in spread.items():
                outcomes[k] = future.result()
        for turn, outcome, journal in zip(turns, outcomes, journals, strict=True):
            if outcome:
                journal[:] = [] if outcome.journal is None else [outcome.journal]
                placement.note(turn, outcome)
        return outcomes

    def _queue(self, turns: dict[int, Turn], context: Any, store: Callable[[int, Outcome], None]) -> None:
        # Only a job can be the user's own code. States are plain, and the plain pickler is far quicker.
        dispatcher, jobs = self._dispatcher, cloudpickle.dumps([turn.job for turn in turns.values()])
        packed = jobs, [turn._replace(job=None) for turn in turns.values()]

        def deliver(outcomes: list[Outcome]) -> None:
            for k, outcome in zip(turns, outcomes, strict=False):
                dispatcher.note(outcome)
                store(k, outcome)

        arguments, stored = ((*packed, context), None) if isinstance(context, Context) else (packed, context)
        home = next(iter(turns.values())).seed[-1] - 1
        dispatcher.calls.append(Call("turns", arguments, deliver, stored, home))
        dispatcher.hand_out()

    def _relay(self, turns: list[Turn], shared: Any) -> list[Outcome | None]:
        turns = list(turns)

        def begin(k: int, start: Outcome) -> None:
            turns[k] = turns[k]._replace(state=start.state)

        for k, turn in enumerate(turns):
            if turn.state is None:
                self._queue({k: turn._replace(job=relay.Start(turn.job))}, shared, begin)
        self._work_until(lambda: all(turn.state for turn in turns))
        attempts = 0
        while not self._abandoned:
            outcomes = self._attempt_relay(turns, shared)
            if all(outcomes) or self._abandoned:
                return outcomes
            attempts += 1
            self._pool.check_idle_actors()
            self._work_until(lambda: bool(self._pool.idle()), attempts)
        return [None] * len(turns)

    def _attempt_relay(self, turns: list[Turn], shared: Any) -> list[Outcome | None]:
        handles = itertools.cycle([actor.released() for actor in self._pool.idle()])
        graphs = [relay.Graph(turn, shared, handles, time.time() + self._dispatcher.seconds_left()) for turn in turns]
        futures = [future for graph in graphs for future in graph.futures]
        for future in futures:
            future.add_done_callback(self._wake)
        self._work_until(lambda: all(future.done() for future in futures), relaying=True)
        outcomes = [graph.outcome() if all(future.done() for future in graph.futures) else None for graph in graphs]
        for outcome in filter(None, outcomes):
            self._dispatcher.note(outcome)
        return outcomes

    def _wake(self, _: Any) -> None:
        self._pool.events.post(lambda: None)

    def _work_until(
        self, finished: Callable[[], bool], attempts: int = 0, *, relaying: bool = False, sizes: list[int] | None = None
    ) -> None:
        """Returns early, with the work abandoned, on a stop, an error, or when workers keep dying."""
        pool, dispatcher, watch = self._pool, self._dispatcher, self._watch
        try:
            count_attempt(attempts)
            if sizes is not None:
                pool.prepare(sizes)
            elif pool.sizes is None:
                pool.wait_until_started()
            pool.pump(0)
            while not finished() and not (watch.due() or dispatcher.halted):
                dispatcher.hand_out()
                pool.pump()
                watch.pulse()
            if finished():
                return
            pool.halt()
            # At a time limit, evaluations that have begun may finish; they count.
            began = time.monotonic()
            while (dispatcher.running or relaying) and not finished():
                if time.monotonic() - began > _GRACE + (0 if watch.stopped else 2 * dispatcher.cost):
                    break
                pool.pump()
        except WorkersLost as lost:
            self.lost = lost
        self._abandon()

    def _abandon(self) -> None:
        self._abandoned = True
        self._spreader.close()

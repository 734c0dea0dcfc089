"""Takes a round's turns on Ray, each in the way that keeps the workers busiest.

A turn runs whole in one actor; or, for an ensemble, with each member in its own (`relay`); or, when
evaluations are slow, with its batches spread over all actors (`spread`). The outcome is the same to the bit.
"""

import contextlib
import itertools
import threading
import time
import weakref
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import ray
from ray import cloudpickle

from ccray._actors import relay
from ccray._actors.dispatch import Dispatcher, Errand, count_attempt
from ccray._actors.link import INLINE_BYTES
from ccray._actors.pool import Pool, WorkersLost
from ccray._actors.session import ray_session
from ccray._actors.spread import Batch, RemoteSource
from ccray._evaluation.evaluator import Survey, Task
from ccray._evaluation.gate import Gate
from ccray._evaluation.interpreted import BATCH_ROWS
from ccray._evaluation.turn import Context, Outcome, Turn
from ccray._evaluation.watch import Watch
from ccray._types import Array
from ccray.subsolvers._protocol import Ensemble

_SLOW_EVALUATION = 2e-3  # seconds; from here on every turn is spread
_WORTH_WATCHING = 0.1  # seconds; from here on even a serial job is, so that checkpoints see each evaluation
_SLOW_BATCH = 4e-3  # seconds; from here on a turn is spread if workers would otherwise be idle
_LONG_TURN = 0.05  # seconds
_GRACE = 0.5  # seconds that busy actors get to hand in their work after a stop
_THREADS = 64
_MEMBERS = 4  # of an ensemble


class RayExecutor:
    def __init__(self, task: Task, payload: bytes, count: int, address: str | None, watch: Watch) -> None:
        self._task, self._watch = task, watch
        with contextlib.ExitStack() as stack:
            self._pool = Pool(payload, count, stack.enter_context(ray_session(address)), watch)
            self._stack = stack.pop_all()
        self._stack.callback(self._pool.close)
        self._threads = ThreadPoolExecutor(_THREADS, "ccray-turn")
        self._dispatcher = Dispatcher(self._pool, watch, BATCH_ROWS if task.problem._batch else 1)
        self._gates: list[tuple[Gate, RemoteSource]] = []
        self._waiting: weakref.WeakSet[Batch] = weakref.WeakSet()
        self._lock = threading.Lock()
        self._batch_sizes: dict[tuple[int, ...], float] = {}
        self._abandoned = False
        self.lost: WorkersLost | None = None

    def expect(self, seconds_per_evaluation: float) -> None:
        self._dispatcher.cost = seconds_per_evaluation

    def close(self) -> None:
        self._abandon()
        self._threads.shutdown(wait=False, cancel_futures=True)
        self._stack.close()

    def survey(self, x: Array) -> Survey | None:
        results: list[Any] = []
        self._dispatcher.errands.append(Errand("survey", (x,), results.append))
        self._work_until(lambda: bool(results))
        if results and isinstance(results[0], BaseException):
            raise results[0]
        if results and results[0]:
            self.expect(results[0].seconds)
        return results[0] if results else None

    def take(self, turns: list[Turn], context: Context, journals: list[list[Array]]) -> list[Outcome | None]:
        self._work_until(lambda: True, sizes=context.sizes)
        outcomes: list[Outcome | None] = [None] * len(turns)
        if self._abandoned:
            return outcomes
        spread = [self._should_spread(turn, len(turns)) for turn in turns]
        shared = ray.put(context) if context.x.nbytes > INLINE_BYTES and not all(spread) else context
        if not any(spread) and self._should_relay(turns):
            outcomes = self._relay(turns, shared)
        else:
            futures: dict[int, Future[Outcome]] = {}
            for k, turn in enumerate(turns):
                if spread[k]:
                    futures[k] = self._threads.submit(self._take_spread, turn, context, journals[k])
                    self._dispatcher.feeding += 1
                    futures[k].add_done_callback(lambda _: self._pool.events.post(self._one_fewer_feeding))
            for bundle in self._bundles({k: turn for k, turn in enumerate(turns) if not spread[k]}):
                self._queue(bundle, shared, outcomes.__setitem__)
            self._work_until(lambda: all(futures[k].done() if spread[k] else outcomes[k] for k in range(len(turns))))
            for k, future in futures.items():
                outcomes[k] = future.result()
        for turn, outcome, journal in zip(turns, outcomes, journals, strict=True):
            if outcome:
                journal[:] = [] if outcome.journal is None else [outcome.journal]
                self._batch_sizes[turn.seed] = outcome.spent / max(outcome.batches, 1)
        return outcomes

    def _should_spread(self, turn: Turn, turns: int) -> bool:
        workers, cost = len(self._pool.ready()), self._dispatcher.cost
        if getattr(turn.job, "serial", False):
            return cost >= _WORTH_WATCHING
        if cost >= _SLOW_EVALUATION:
            return True
        batch = min(turn.limit, 50)
        if isinstance(turn.job, Ensemble):
            if workers // (_MEMBERS * turns) == 1:
                return False
            batch = _MEMBERS * turn.job.offspring_count()
        return workers > turns and cost * self._batch_sizes.get(turn.seed, batch) >= _SLOW_BATCH

    def _should_relay(self, turns: list[Turn]) -> bool:
        ensembles = all(isinstance(turn.job, Ensemble) and turn.replay is None for turn in turns)
        return ensembles and len(self._pool.idle()) > len(turns)

    def _bundles(self, turns: dict[int, Turn]) -> list[dict[int, Turn]]:
        """Short turns share a message, in even loads. Long ones go singly, to whichever actor is free."""
        workers = len(self._pool.ready())
        longest = max((turn.allowance for turn in turns.values()), default=0) * self._dispatcher.cost
        if not 0 < workers < len(turns) or longest > _LONG_TURN:
            return [{k: turn} for k, turn in turns.items()]
        bundles: list[dict[int, Turn]] = [{} for _ in range(workers)]
        loads = [0] * workers
        for k in sorted(turns, key=lambda k: -turns[k].allowance):
            lightest = loads.index(min(loads))
            bundles[lightest][k] = turns[k]
            loads[lightest] += turns[k].allowance
        return bundles

    def _queue(self, turns: dict[int, Turn], context: Any, store: Callable[[int, Outcome], None]) -> None:
        dispatcher, packed = self._dispatcher, cloudpickle.dumps(list(turns.values()))

        def deliver(outcomes: list[Outcome]) -> None:
            for k, outcome in zip(turns, outcomes, strict=False):
                dispatcher.note(outcome)
                store(k, outcome)

        arguments, stored = ((packed, context), None) if isinstance(context, Context) else ((packed,), context)
        home = next(iter(turns.values())).seed[-1] - 1
        dispatcher.errands.append(Errand("turns", arguments, deliver, stored, home))
        dispatcher.hand_out()

    def _take_spread(self, turn: Turn, context: Context, journal: list[Array]) -> Outcome:
        """In a thread. Its gate has no clock: it hears of a stop from its source, once the last pieces are in."""
        try:
            gate, source = self._gates.pop()
        except IndexError:
            source = RemoteSource(self._submit)
            rows, problem = self._task.rows(context.sizes), self._task.problem
            gate = Gate(problem, rows, skip_errors=self._task.skip_errors, watch=Watch(), source=source)
        outcome = gate.take(turn, context, journal)
        source.settle(outcome, gate)
        self._gates.append((gate, source))
        self._dispatcher.halted |= outcome.halted
        return outcome

    def _submit(self, batch: Batch) -> None:
        with self._lock:
            self._waiting.add(batch)
            if self._abandoned:
                batch.pieces.put(None)
        self._pool.events.post(lambda: self._dispatcher.batches.append(batch))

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

    def _one_fewer_feeding(self) -> None:
        self._dispatcher.feeding -= 1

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
        with self._lock:
            self._abandoned = True
            for batch in self._waiting:
                batch.pieces.put(None)

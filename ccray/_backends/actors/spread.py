"""Spreads a population's batches over idle workers, for objectives that are slow.

The turn itself then runs in a thread of the driver, behind a gate whose source is the workers.
"""

import threading
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from ccray._backends.actors.batches import Batch
from ccray._backends.actors.dispatch import Dispatcher
from ccray._backends.actors.events import Events
from ccray._evaluation.gate import Gate
from ccray._evaluation.interpreted import Failures, Halted
from ccray._evaluation.ranking import better
from ccray._evaluation.setup import Setup
from ccray._evaluation.turn import Context, Found, Outcome, Piece, Turn
from ccray._evaluation.watch import Watch
from ccray._numerics.types import Array

_THREADS = 64


class Spreader:
    def __init__(self, setup: Setup, dispatcher: Dispatcher, events: Events) -> None:
        self._setup, self._dispatcher, self._events = setup, dispatcher, events
        self._threads = ThreadPoolExecutor(_THREADS, "ccray-turn")
        self._gates: list[tuple[Gate, _RemoteSource]] = []
        self._waiting: weakref.WeakSet[Batch] = weakref.WeakSet()
        self._lock = threading.Lock()
        self._closed = False

    def begin(self, turn: Turn, context: Context, journal: list[Array]) -> Future[Outcome]:
        def ended() -> None:
            self._dispatcher.feeding -= 1

        self._dispatcher.feeding += 1
        future = self._threads.submit(self._take, turn, context, journal)
        future.add_done_callback(lambda _: self._events.post(ended))
        return future

    def close(self) -> None:
        """Halts every turn once it has taken the pieces that have arrived."""
        with self._lock:
            self._closed = True
            for batch in self._waiting:
                batch.abandon()
        self._threads.shutdown(wait=False)

    def _take(self, turn: Turn, context: Context, journal: list[Array]) -> Outcome:
        """In a thread. Its gate has no clock: it hears of a stop from its source, once the last pieces are in."""
        try:
            gate, source = self._gates.pop()
        except IndexError:
            assert context.sizes is not None
            source = _RemoteSource(self._submit)
            rows, problem = self._setup.rows(context.sizes), self._setup.problem
            gate = Gate(problem, rows, skip_errors=self._setup.skip_errors, watch=Watch(), source=source)
        outcome = gate.take(turn, context, journal)
        source.settle(outcome, gate, exact=not self._setup.problem.space.log.any())
        self._gates.append((gate, source))
        if outcome.halted:
            self._dispatcher.halted = True
        return outcome

    def _submit(self, batch: Batch) -> None:
        with self._lock:
            self._waiting.add(batch)
            if self._closed:
                batch.abandon()
        self._events.post(lambda: self._dispatcher.batches.append(batch))


class _RemoteSource:
    """A gate's source that blocks its thread until workers have evaluated the staged points."""

    def __init__(self, submit: Callable[[Batch], None]) -> None:
        self._submit = submit
        self._uncounted: list[tuple[Array, Array]] = []  # points and outputs that were out of order at a halt

    def fill(self, points: Array, outputs: Array, failures: Failures) -> Iterator[int]:
        self._submit(batch := Batch(points))
        arrived: dict[int, Piece] = {}
        done = 0
        while done < len(points) and (message := batch.next_piece()):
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

    def settle(self, outcome: Outcome, gate: Gate, *, exact: bool) -> None:
        """Adds the uncounted points to a halted turn's count, and to its best point if the search has them `exact`ly as
        the workers had."""
        for point, outputs in self._uncounted:
            outcome.spent += 1
            outcome.nans += int(np.isnan(outputs).any())
            if exact and better(*(key := gate.best_key(outputs)), *outcome.best.key):
                outcome.best = Found(key, point[gate.indices], outputs)
        self._uncounted = []

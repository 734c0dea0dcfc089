"""For a model whose call costs the same for many rows as for one: the turns of a round share each call."""

import numpy as np

from ccray._backends.batch import deliver
from ccray._backends.local import LocalBackend
from ccray._backends.protocol import Done
from ccray._backends.spread import Spreader
from ccray._evaluation.setup import Setup
from ccray._evaluation.turn import Outcome, Task
from ccray._evaluation.watch import Watch


class BatchingBackend:
    lost = None  # there are no workers to lose

    def __init__(self, setup: Setup, watch: Watch, points_at_once: int) -> None:
        self._local, self._spreader = LocalBackend(setup, watch), Spreader(setup, points_at_once, watch)
        self._watch, self._call_rows = watch, setup.problem.call_rows

    def submit(self, tasks: list[Task]) -> None:
        for task in tasks:
            if task.context.sizes is None:
                self._local.submit([task])
            else:
                self._spreader.begin(task)

    def collect(self) -> Done:
        if self._local.waiting:
            return self._local.collect()
        spreader = self._spreader
        while not self._watch.due():
            spreader.advance()
            if spreader.done:
                break
            parts = spreader.queue.take(self._call_rows, joined=True)
            first, points = parts[0][0], np.concatenate([batch.points[rows] for batch, rows in parts])
            assert first.task.context.sizes is not None
            piece = self._local.compute(first.task.context.sizes, points, derivatives=first.wants_derivatives)
            deliver(parts, piece)
            if piece.halted:
                return [(first.task.number, Outcome.given_up(piece.error))]
            self._watch.pulse()
        return spreader.take_done()

    def wait_for_late_points(self) -> bool:
        return True  # a call leaves none out

    def halt(self) -> Done:
        return self._local.halt() + self._spreader.halt()

    def close(self) -> None:
        self._spreader.close()
        self._local.close()

"""For a model whose call costs the same for many rows as for one: the turns of a round share each call."""

import numpy as np

from ccray._backends.local import LocalBackend
from ccray._backends.protocol import Done
from ccray._backends.spread import Batch, Spreader
from ccray._evaluation.setup import Setup
from ccray._evaluation.turn import Task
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
        while spreader.opened and not spreader.done:
            if self._watch.due() or not self._call(spreader.opened):
                return self.halt()
            spreader.fill_up()
            self._watch.pulse()
        return spreader.take_done()

    def _call(self, waiting: list[Batch]) -> bool:
        """Fills one call with the most urgent rows. False if it was cut short."""
        waiting.sort(key=Batch.urgency)
        parts, room, first = list[tuple[Batch, slice]](), self._call_rows, waiting[0]
        while waiting and room and not (parts and (first.wants_derivatives or waiting[0].wants_derivatives)):
            batch = waiting[0]
            parts.append((batch, rows := slice(batch.sent, min(batch.sent + room, len(batch.points)))))
            batch.sent, room = rows.stop, room - (rows.stop - rows.start)
            if batch.sent == len(batch.points):
                del waiting[0]
        points, sizes = np.concatenate([batch.points[rows] for batch, rows in parts]), first.task.context.sizes
        assert sizes is not None
        piece, start = self._local.compute(sizes, points, derivatives=first.wants_derivatives), 0
        for batch, rows in parts:
            batch.deliver(rows.start, piece._replace(outputs=piece.outputs[start:][: rows.stop - rows.start]))
            start += rows.stop - rows.start
        for batch, _ in parts if not piece.halted else ():
            batch.wake()
        return not piece.halted

    def halt(self) -> Done:
        return self._local.halt() + self._spreader.halt()

    def close(self) -> None:
        self._spreader.close()
        self._local.close()

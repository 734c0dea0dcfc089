"""Takes turns in this process. The driver and every actor hold the same thing."""

import collections
import math
import shutil

import numpy as np

from ccray._backends.protocol import Done
from ccray._evaluation.algebra import watched_by
from ccray._evaluation.gate import Gate
from ccray._evaluation.interpreted import Failures, Halted, as_a_whole
from ccray._evaluation.journal import Entries, Journal
from ccray._evaluation.ranking import WORST, result_key
from ccray._evaluation.sandbox import Sandbox
from ccray._evaluation.seeding import seed_of
from ccray._evaluation.setup import Setup
from ccray._evaluation.turn import Context, Found, Outcome, Piece, Task, Turn
from ccray._evaluation.watch import Watch
from ccray._evaluation.workdir import inside
from ccray._model.constraints import Names
from ccray._numerics import jit
from ccray._numerics.types import Array


class LocalBackend:
    lost = None  # there are no workers to lose

    def __init__(self, setup: Setup, watch: Watch) -> None:
        self._setup, self._watch = setup, watch
        self._folder = setup.workdir.copy() if setup.workdir else None
        self._sandbox = Sandbox(setup, watch, self._folder) if setup.eval_timeout else None
        self._gate: Gate | None = None
        self.waiting: collections.deque[Task] = collections.deque()

    def submit(self, tasks: list[Task]) -> None:
        for task in tasks:  # what is no population's turn holds up its round
            (self.waiting.append if task.turn.slot >= 0 else self.waiting.appendleft)(task)

    def collect(self) -> Done:
        task = self.waiting.popleft()
        return [(task.number, self.take(task.turn, task.context, task.journal))]

    def wait_for_late_points(self) -> bool:
        return True  # none is ever left out here

    def halt(self) -> Done:
        self.waiting.clear()
        return []

    def take(self, turn: Turn, context: Context, journal: Journal) -> Outcome:
        with inside(self._folder), watched_by(self._watch):
            if context.sizes is None:
                return self._find_sizes(turn, context, journal)
            return self.prepare(context.sizes).take(turn, context, journal)

    def compute(self, sizes: list[int], points: Array, *, derivatives: bool) -> Piece:
        with inside(self._folder):
            return self.prepare(sizes).compute(points, derivatives=derivatives)

    def isolate(self) -> None:
        """From here on the model runs in a child process, so that its crash fails only one point."""
        if not self._sandbox:
            self._sandbox = Sandbox(self._setup._replace(eval_timeout=math.inf), self._watch, self._folder)
            self._gate = None

    def prepare(self, sizes: list[int]) -> Gate:
        if self._gate is None:
            problem, rows, source = self._setup.problem, self._setup.rows(sizes), None
            if self._sandbox:
                source = as_a_whole(problem, rows, self._sandbox)
            self._gate = Gate(
                problem,
                rows,
                skip_errors=self._setup.skip_errors,
                watch=self._watch,
                source=source,
                logs=self._setup.logs,
            )
        return self._gate

    def _find_sizes(self, turn: Turn, context: Context, journal: Journal) -> Outcome:
        """The outcome's state is the sizes, or None if the evaluation failed."""
        failures, began = Failures(self._setup.skip_errors), jit.working_clock()
        point = sizing_point(self._setup, turn, context)
        try:
            blocks, names = self._blocks_at(point, failures)
            outcome = sizing_outcome(self._setup, context.x, blocks)
        except (Halted, KeyboardInterrupt, Exception) as reason:
            self._watch.stopped |= isinstance(reason, KeyboardInterrupt)
            return Outcome.given_up(reason if isinstance(reason, Exception) else None)
        outcome.first_failure, outcome.seconds = failures.first, max(jit.working_clock() - began, 0.0)
        outcome.names, texts = names, {0: failures.first} if failures.first else {}
        outputs = outcome.best.outputs[None]
        journal.write(Entries(journal.first, journal.solver, point[None], outputs, [outcome.seconds], texts))
        return outcome

    def _blocks_at(self, point: Array, failures: Failures) -> tuple[list[Array] | None, list[Names]]:
        try:
            self._watch.in_user_code = True
            return (self._sandbox or self._setup.problem).named_blocks(point[None])
        except Exception as error:
            failures.handle(error, *self._setup.problem.apart(point))
            return None, []
        finally:
            self._watch.in_user_code = False

    def close(self) -> None:
        if self._sandbox:
            self._sandbox.close()
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)


def sizing_point(setup: Setup, turn: Turn, context: Context) -> Array:
    x = setup.problem.space.decode(context.x, context.starts)
    return np.append(x, seed_of(*turn.scenarios)) if setup.problem.seeded else x


def sizing_outcome(setup: Setup, x: Array, blocks: list[Array] | None) -> Outcome:
    sizes, found = None, Found(WORST, x, np.full(1, np.nan))
    if blocks and all(block is not None for block in blocks):
        sizes, outputs = [block.size for block in blocks[1:]], np.concatenate([block[0] for block in blocks])
        found = Found(result_key(outputs, setup.rows(sizes).limits()), x, outputs)
    nans, trace = int(np.isnan(found.outputs).any()), np.array([[1, *found.key]])
    return Outcome(sizes, WORST, found, found, spent=1, nans=nans, trace=trace)

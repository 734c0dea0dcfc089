"""Takes turns in this process. The driver and every actor hold the same thing."""

import numpy as np

from ccray._evaluation.gate import Gate
from ccray._evaluation.interpreted import Failures, Halted, as_a_whole
from ccray._evaluation.ranking import WORST, result_key
from ccray._evaluation.sandbox import Sandbox
from ccray._evaluation.setup import Setup
from ccray._evaluation.turn import Context, Found, Outcome, Task, Turn
from ccray._evaluation.watch import Watch
from ccray._numerics import jit
from ccray._numerics.types import Array


class LocalBackend:
    lost = None  # there are no workers to lose

    def __init__(self, setup: Setup, watch: Watch) -> None:
        self._setup, self._watch = setup, watch
        self._sandbox = Sandbox(setup.problem, setup.eval_timeout, watch) if setup.eval_timeout else None
        self._gate: Gate | None = None

    def run(self, tasks: list[Task]) -> list[Outcome | None]:
        outcomes: list[Outcome | None] = [None] * len(tasks)
        for k, task in enumerate(tasks):
            outcomes[k] = outcome = self.take(task.turn, task.context, task.journal)
            if outcome.halted:
                break
        return outcomes

    def take(self, turn: Turn, context: Context, journal: list[Array] | None = None) -> Outcome:
        if context.sizes is None:
            return self._find_sizes(context)
        return self.prepare(context.sizes).take(turn, context, journal)

    def prepare(self, sizes: list[int]) -> Gate:
        if self._gate is None:
            problem, rows, source = self._setup.problem, self._setup.rows(sizes), None
            if self._sandbox:
                source = as_a_whole(problem, rows, self._sandbox)
            self._gate = Gate(problem, rows, skip_errors=self._setup.skip_errors, watch=self._watch, source=source)
        return self._gate

    def _find_sizes(self, context: Context) -> Outcome:
        """The outcome's state is the sizes, or None if the evaluation failed."""
        x, failures, began = context.x, Failures(self._setup.skip_errors), jit.working_clock()
        sizes, found = None, Found(WORST, x, np.full(1, np.nan))
        try:
            blocks = self._blocks_at(self._setup.problem.space.decode(x, context.starts), failures)
            if blocks and all(block is not None for block in blocks):
                sizes, outputs = [block.size for block in blocks[1:]], np.concatenate([block[0] for block in blocks])
                found = Found(result_key(outputs, self._setup.rows(sizes).limits()), x, outputs)
        except (Halted, KeyboardInterrupt) as reason:
            self._watch.stopped |= isinstance(reason, KeyboardInterrupt)
            return Outcome(None, WORST, found, found, halted=True)
        except Exception as error:
            return Outcome(None, WORST, found, found, halted=True, error=error)
        return Outcome(
            state=sizes,
            start=WORST,
            leader=found,
            best=found,
            spent=1,
            nans=int(np.isnan(found.outputs).any()),
            trace=np.array([[1, *found.key]]),
            first_failure=failures.first,
            seconds=max(jit.working_clock() - began, 0.0),
        )

    def _blocks_at(self, x: Array, failures: Failures) -> list[Array] | None:
        try:
            self._watch.in_user_code = True
            return (self._sandbox or self._setup.problem).blocks(x[None])
        except Exception as error:
            failures.handle(error, x)
            return None
        finally:
            self._watch.in_user_code = False

    def close(self) -> None:
        if self._sandbox:
            self._sandbox.close()

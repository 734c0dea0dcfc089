"""Calls user code from Python, and applies the failure policy."""

import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ccray._model.constraints import Rows
from ccray._model.definition import Definition
from ccray._model.errors import InputError
from ccray._model.gradients import Derivatives
from ccray._model.inputs import as_number
from ccray._numerics.types import Array


class Source(Protocol):
    """Computes staged points: in this process, in a child process, or on the workers."""

    def fill(self, points: Array, outputs: Array, failures: "Failures") -> Iterator[int]:
        """Fills `outputs`, yielding how many leading rows are done whenever it can be interrupted."""

    def differentiate(self, point: Array, failures: "Failures") -> Derivatives: ...


@runtime_checkable
class Elsewhere(Source, Protocol):
    """A source that hands its points on, and may hold a batch of any size."""

    def hold(self, points: Array) -> None:
        """Takes the next rows of a batch. `fill` then gets only the last, and the outputs of all."""

    def needs(self, share: float) -> None:
        """From here on, a batch is answered once this share of it is known. The outputs of the rest are inf."""


class Model(Protocol):
    """A `Definition`, or one in a child process."""

    def blocks(self, points: Array) -> list[Any]: ...

    def differentiate(self, x: Array, sizes: list[int]) -> Derivatives: ...


class EvaluationTimeout(Exception):
    """The point ranks last whatever `on_error` says: asking for a timeout is asking to go on."""


class Halted(BaseException):
    """Unwinds Python code when the turn is given up."""


class Failures:
    """Under on_error="skip", keeps the first traceback; otherwise lets the exception pass, naming x."""

    def __init__(self, skip: bool) -> None:
        self.skip = skip
        self.first: str | None = None
        self.latest: str | None = None  # for the log, which clears it

    def handle(self, error: Exception, x: Array, seed: Any = None) -> None:
        if not (self.skip or isinstance(error, EvaluationTimeout)) or isinstance(error, InputError):
            if not hasattr(error, "ccray_x"):
                error.__dict__["ccray_x"] = x.copy()
                shown = np.array2string(x, separator=", ", threshold=20, floatmode="unique", max_line_width=10**6)
                error.add_note(f"Raised at x = {shown} (whole in the exception's `ccray_x`).")
                if seed is not None:
                    error.add_note(f"The seed was {seed}.")
            raise error
        self.note("".join(traceback.format_exception(error)))

    def note(self, text: str | None) -> None:
        self.first, self.latest = self.first or text, text


class Interpreted:
    """The part of a problem that the compiled gate leaves to Python."""

    def __init__(
        self,
        problem: Definition,
        rows: Rows,
        *,
        objective: bool,
        constraints: Sequence[int],
        whole: Model | None = None,
    ) -> None:
        """`whole`, if given, computes the objective and all constraints at once."""
        self._problem, self._rows, self._objective = problem, rows, objective
        self._constraints = [problem.constraints[k] for k in constraints]
        self._blocks = [*range(problem.joint_count if objective else 0), *constraints]
        self._whole = whole

    def fill(self, points: Array, outputs: Array, failures: Failures) -> Iterator[int]:
        problem = self._problem
        special = problem.batch or problem.variables.by_name or problem.maximize
        if self._objective and not (self._blocks or special or self._whole):
            return _fill_objective(problem.fun, problem.args, points, outputs[:, 0], failures)
        return self._fill_blocks(points, outputs, failures)

    def differentiate(self, point: Array, failures: Failures) -> Derivatives:
        return differentiate(self._whole or self._problem, point, self._rows.sizes, failures)

    def _fill_blocks(self, points: Array, outputs: Array, failures: Failures) -> Iterator[int]:
        step = self._problem.call_rows
        for start in range(0, len(points), step):
            self._fill_piece(points[start : start + step], outputs[start : start + step], failures)
            yield min(start + step, len(points))

    def _fill_piece(self, points: Array, outputs: Array, failures: Failures) -> None:
        try:
            if self._whole:
                blocks = self._whole.blocks(points)
            else:
                blocks = self._problem.objective_blocks(points) if self._objective else []
                blocks.extend(self._problem.constraint_blocks(points, self._constraints))
        except Exception as error:
            failures.handle(error, *self._problem.apart(points if self._problem.batch else points[0]))
            outputs[:] = np.nan
            for half in (slice(len(points) // 2), slice(len(points) // 2, None)) if len(points) > 1 else ():
                self._fill_piece(points[half], outputs[half], failures)  # so that only the rows at fault fail
            return
        if self._objective:
            outputs[:, :1] = blocks.pop(0)
        self._problem.check_sizes(blocks, self._blocks, self._rows.sizes)
        for k, block in zip(self._blocks, blocks, strict=True):
            outputs[:, self._rows.columns(k)] = np.nan if block is None else block


def as_a_whole(problem: Definition, rows: Rows, model: Model) -> Interpreted:
    others = range(problem.joint_count, len(rows.sizes))
    return Interpreted(problem, rows, objective=True, constraints=others, whole=model)


def differentiate(model: Model, point: Array, sizes: list[int], failures: Failures) -> Derivatives:
    try:
        return model.differentiate(point, sizes)
    except Exception as error:
        failures.handle(error, point)
        return Derivatives(None)


def _fill_objective(
    fun: Callable[..., Any], args: tuple[Any, ...], points: Array, values: Array, failures: Failures
) -> Iterator[int]:
    """The common case, kept free of everything it does not need."""
    for i, point in enumerate(points):
        try:
            value = fun(point.copy(), *args)
            values[i] = value if isinstance(value, float) else as_number("The objective", value)
        except Exception as error:
            failures.handle(error, point)
            values[i] = np.nan
        yield i + 1

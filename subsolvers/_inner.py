"""A turn within a turn. Its gate is a real one, whose model is a function that asks the outer gate."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from ccray._evaluation import gate as gates
from ccray._evaluation.interpreted import Failures, Halted
from ccray._evaluation.job import Gate
from ccray._evaluation.turn import Context, Outcome, Turn
from ccray._evaluation.watch import Watch
from ccray._model.constraints import Rows
from ccray._model.definition import Definition
from ccray._model.variables import Variables
from ccray._numerics.types import Array

OutputsOf = Callable[[Array], Array]  # a row for each point: the objective, and then the `Rows`
_NO_ROWS = Rows((), [], 0.0)


def _never(*_: object) -> NoReturn:
    raise AssertionError("only the outer gate calls the model")


@dataclass
class _Source:
    outputs_of: OutputsOf
    differentiate = _never

    def fill(self, points: Array, outputs: Array, failures: Failures) -> Iterator[int]:
        outputs[:] = self.outputs_of(points)
        yield len(points)


def inner_gate(
    lower: Array,
    upper: Array,
    outputs_of: OutputsOf,
    rows: Rows,
    integer: Array | None = None,
    choice: Array | None = None,
) -> gates.Gate:
    none = np.zeros(lower.size, bool)
    problem = Definition(_never, Variables(lower, upper, none if integer is None else integer, none), "")
    problem.space.choice = none if choice is None else choice
    return gates.Gate(problem, rows, skip_errors=False, watch=Watch(), source=_Source(outputs_of))


def gate_over(outer: Gate, places: slice, outputs_of: OutputsOf, rows: Rows = _NO_ROWS) -> gates.Gate:
    """Over some of the outer gate's variables, as the search has them."""
    lower, upper, integer = outer.lower[places], outer.upper[places], outer.grain[places] > 0
    ends = np.where(integer, np.ceil(lower), lower), np.where(integer, np.floor(upper), upper)
    return inner_gate(*ends, outputs_of, rows, integer, outer.choice[places])


def take_inner(inner: gates.Gate, turn: Turn, context: Context) -> Outcome:
    """Whatever halts it halts the outer turn too."""
    outcome = inner.take(turn, context)
    if outcome.halted:
        raise outcome.error or Halted
    return outcome

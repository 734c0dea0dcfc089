"""A turn within a turn. Its gate is a real one, over some of the outer gate's variables as the search has them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from ccray._evaluation import gate as gates
from ccray._evaluation.interpreted import Failures
from ccray._evaluation.job import Gate
from ccray._evaluation.watch import Watch
from ccray._model.constraints import Rows, term_rows
from ccray._model.definition import Definition
from ccray._model.variables import Variables
from ccray._numerics.types import Array


def _never(*_: object) -> NoReturn:
    raise AssertionError("only the outer gate calls the model")


@dataclass
class _Source:
    outputs_of: Callable[[Array], Array]
    differentiate = _never

    def fill(self, points: Array, outputs: Array, failures: Failures) -> Iterator[int]:
        outputs[:] = self.outputs_of(points)
        yield len(points)


def inner_gate(outer: Gate, places: slice, outputs_of: Callable[[Array], Array], terms: int = 0) -> gates.Gate:
    """`outputs_of` gives a row for each point: the objective, and then so many `terms`."""
    lower, upper, integer = outer.lower[places], outer.upper[places], outer.grain[places] > 0
    ends = np.where(integer, np.ceil(lower), lower), np.where(integer, np.floor(upper), upper)
    constraints = (term_rows(),) if terms else ()
    problem = Definition(_never, Variables(*ends, integer, np.zeros(lower.size, bool)), "", constraints=constraints)
    problem.space.choice = outer.choice[places]
    rows = Rows(constraints, [terms] * len(constraints), 0.0)
    return gates.Gate(problem, rows, skip_errors=False, watch=Watch(), source=_Source(outputs_of))

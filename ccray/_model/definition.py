"""The frozen problem that the rest of ccray works on. `Problem` is its public face."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ccray._model.constraints import Constraint, parse_constraints
from ccray._model.errors import InputError, brief
from ccray._model.inputs import as_number, as_reals
from ccray._model.space import Space
from ccray._model.terms import Terms
from ccray._model.variables import Variables
from ccray._numerics.types import Array


class Origin(NamedTuple):
    """How the command line can build a problem again."""

    name: str
    dim: int | None = None
    data: str | None = None
    instance: int = 1


@dataclass(frozen=True, eq=False)
class Definition:
    fun: Callable[..., Any]
    variables: Variables
    name: str
    args: tuple[Any, ...] = ()
    batch: bool = False
    constraints: tuple[Constraint, ...] = ()
    joint: bool = False  # the objective's call also yields g and h, the first two constraints
    terms: Terms | None = None
    optimum: float | None = None
    groups: tuple[Array, ...] | None = None
    origin: Origin | None = None
    black_box: bool = False  # a benchmark: its structure is used only when asked for

    def __post_init__(self) -> None:
        compiled = any(hasattr(function, "py_func") for function, _ in self.functions())
        if self.variables.by_name and (self.terms or compiled):
            raise InputError(
                "Named variables arrive as a dict, which an @njit function or a sum of terms cannot take. "
                "Give the bounds as pairs, with integrality and log_scale."
            )

    @property
    def dim(self) -> int:
        return self.variables.dim

    @functools.cached_property
    def space(self) -> Space:
        return Space(self.variables)

    @property
    def joint_count(self) -> int:
        """How many of the constraints come from the objective's call."""
        return 2 if self.joint else 0

    def functions(self) -> list[tuple[Callable[..., Any], tuple[Any, ...]]]:
        """All user code, with its arguments."""
        return [(self.fun, self.args), *((c.function, c.args) for c in self.constraints if c.function)]

    def with_variables(self, bounds: Any = None, integrality: Any = None, log_scale: Any = None) -> "Definition":
        """With whatever is given in place of its own."""
        old = self.variables
        if bounds is None and integrality is None and log_scale is None:
            return self
        if isinstance(bounds, Mapping):
            raise InputError(f"{self.name} has its own variables. Name them where the problem is built.")
        new = old.changed(bounds, integrality, log_scale)
        narrower = (new.lower > old.lower).any() or (new.upper < old.upper).any() or (new.integer > old.integer).any()
        return dataclasses.replace(self, variables=new, optimum=None if narrower else self.optimum)

    def with_more_constraints(self, constraints: Any) -> "Definition":
        more = parse_constraints(constraints, self.dim, first=len(self.constraints) - self.joint_count)
        return dataclasses.replace(self, constraints=self.constraints + more)

    def blocks(self, points: Array) -> list[Array]:
        """The objective and each constraint, one row per point. Without `batch`, give one point."""
        blocks = self.objective_blocks(points)
        return blocks + list(self.constraint_blocks(points, self.constraints[len(blocks) - 1 :]))

    def objective_blocks(self, points: Array) -> list[Array]:
        if self.terms:
            outputs = self.terms.outputs(points[0])[None]
            if not self.joint:
                return [outputs]
            return np.split(outputs, [1, 1 + self.constraints[0].low.size], axis=1)
        value = self._call(self.fun, self.args, points)
        if self.joint and not (isinstance(value, tuple | list) and len(value) == 3):
            raise InputError(f"The model returned {brief(value)}. It must return (f, g, h); g and h may be [].")
        value, *others = value if self.joint else [value]
        if self.batch:
            wanted = f"one number for each of the {len(points)} rows of its input, as batch=True"
            objective = as_reals("The objective", value, wanted, len(points)).reshape(-1, 1)
        else:
            objective = np.array([[as_number("The objective", value)]])
        return [objective, *(self._rows("The model's g or h", other, len(points)) for other in others)]

    def constraint_blocks(self, points: Array, constraints: Sequence[Constraint]) -> Iterator[Array]:
        for constraint in constraints:
            if constraint.function is None:
                yield (constraint.matrix @ points.T).T
            else:
                value = self._call(constraint.function, constraint.args, points)
                yield self._rows(constraint.name, value, len(points))

    def _call(self, function: Callable[..., Any], args: tuple[Any, ...], points: Array) -> Any:
        x = (points if self.batch else points[0]).copy()
        return function(self.variables.params(x) if self.variables.by_name else x, *args)

    def _rows(self, source: str, value: Any, count: int) -> Array:
        array = as_reals(source, value, "real numbers")
        if self.batch and array.size and array.shape[:1] != (count,) and (count > 1 or array.ndim):
            raise InputError(
                f"{source} returned shape {array.shape} for {count} point(s). With batch=True it must return "
                "one row per point: shape (points,) or (points, constraints)."
            )
        return array.reshape(count, array.size // count).copy()

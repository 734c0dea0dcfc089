"""The problem: bounds, an objective and constraints."""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ccray._errors import InputError, brief
from ccray._model.constraints import Constraint, Rows, as_args, parse_constraints
from ccray._model.inputs import as_number, as_reals, parse_bounds, parse_index_lists, parse_point
from ccray._model.terms import Terms
from ccray._types import Array

_ZERO, _MINUS_INFINITY = np.zeros(1), np.full(1, -np.inf)
JOINT_CONSTRAINTS = Constraint("g", _MINUS_INFINITY, _ZERO), Constraint("h", _ZERO, _ZERO)


class Problem:
    """A function to minimise over a box, with optional constraints.

    `problem(x)` is the objective, and `problem.constraints(x)` is `(g, h)` with `g <= 0` and `h == 0`
    wanted. `optimum` (the least value) and `groups` (sets of interacting variables) are None where unknown.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        bounds: Any,
        *,
        args: Any = (),
        constraints: Any = (),
        batch: bool = False,
        name: str | None = None,
        optimum: float | None = None,
        groups: Sequence[Sequence[int]] | Sequence[Array] | None = None,
    ) -> None:
        if not callable(fun):
            raise InputError(f"The objective must be a function or a ccray.Problem, but got {brief(fun)}.")
        self.lower, self.upper = parse_bounds(bounds)
        self.name = str(name or getattr(fun, "__name__", type(fun).__name__))
        self.optimum = optimum
        self.groups = groups if groups is None or not len(groups) else parse_index_lists("groups", groups, self.dim)
        self._fun = fun
        self._args = as_args(args)
        self._batch = bool(batch)
        self._constraints = parse_constraints(constraints, self.dim)
        self._joint = False  # the objective's call also yields g and h, the first two constraints
        self._terms: Terms | None = None
        self._origin: dict[str, Any] | None = None  # how the command line can build it again
        self._black_box = False  # a benchmark: its structure is used only when asked for

    @classmethod
    def from_terms(
        cls,
        term: Callable[..., Any],
        variables: Any,
        bounds: Any,
        *,
        args: Any = (),
        constraints: Any = (),
        name: str | None = None,
        optimum: float | None = None,
    ) -> "Problem":
        """The sum over k of `term(k, x, *args)`, where term k reads only `x[variables[k]]`.

        Only terms whose variables moved are computed again. `x` is read-only and is reused between calls.
        """
        problem = cls(term, bounds, constraints=constraints, name=name, optimum=optimum)
        problem._terms = Terms(term, parse_index_lists("variables", variables, problem.dim), as_args(args))
        problem._terms.check_declared_variables(problem.lower, problem.upper)
        return problem

    @classmethod
    def from_model(
        cls, model: Callable[..., Any], bounds: Any, *, args: Any = (), batch: bool = False, name: str | None = None
    ) -> "Problem":
        """For a model whose one call returns `(f, g, h)`, with `g <= 0` and `h == 0` wanted.

        It is called once a point. `g` and `h` are numbers or arrays, and may be empty.
        """
        problem = cls(model, bounds, args=args, batch=batch, name=name)
        problem._joint = True
        problem._constraints = JOINT_CONSTRAINTS
        return problem

    @property
    def dim(self) -> int:
        return self.lower.size

    def __call__(self, x: Any) -> float:
        point = parse_point("x", x, self.dim)
        return float(self._objective_blocks(point[None])[0][0, 0])

    def constraints(self, x: Any) -> tuple[Array, Array]:
        point = parse_point("x", x, self.dim)[None]
        blocks = self._objective_blocks(point)[1:] if self._joint else []
        blocks += self._constraint_blocks(point, self._constraints[len(blocks) :])
        rows = Rows(self._constraints, [block.size for block in blocks], 0.0)
        return rows.standard_form(np.concatenate([[], *(block[0] for block in blocks)]))

    def __repr__(self) -> str:
        return f"<Problem {self.name!r}: {self.dim} variables>"

    def _with(self, *, bounds: Any = None, constraints: Any = ()) -> "Problem":
        """A copy with other bounds or further constraints."""
        problem = copy.copy(self)
        if bounds is not None:
            problem.lower, problem.upper = parse_bounds(bounds, self.dim)
            if problem.dim != self.dim:
                raise InputError(f"bounds has {problem.dim} pairs, but {self.name} has {self.dim} variables.")
            if (problem.lower > self.lower).any() or (problem.upper < self.upper).any():
                problem.optimum = None
        first = len(self._constraints) - 2 * self._joint
        problem._constraints += parse_constraints(constraints, self.dim, first)
        return problem

    def _free(self) -> Array:
        return np.flatnonzero(self.lower < self.upper)

    def _blocks(self, points: Array) -> list[Array]:
        """The objective and each constraint, one row per point. Without `batch`, give one point."""
        blocks = self._objective_blocks(points)
        return blocks + list(self._constraint_blocks(points, self._constraints[len(blocks) - 1 :]))

    def _objective_blocks(self, points: Array) -> list[Array]:
        if self._terms:
            outputs = self._terms.outputs(points[0])[None]
            if not self._joint:
                return [outputs]
            return np.split(outputs, [1, 1 + self._constraints[0].low.size], axis=1)
        value = self._call(self._fun, self._args, points)
        if self._joint and not (isinstance(value, tuple | list) and len(value) == 3):
            raise InputError(f"The model returned {brief(value)}. It must return (f, g, h); g and h may be [].")
        value, *others = value if self._joint else [value]
        if self._batch:
            wanted = f"one number for each of the {len(points)} rows of its input, as batch=True"
            objective = as_reals("The objective", value, wanted, len(points)).reshape(-1, 1)
        else:
            objective = np.array([[as_number("The objective", value)]])
        return [objective, *(self._rows("The model's g or h", other, len(points)) for other in others)]

    def _constraint_blocks(self, points: Array, constraints: Sequence[Constraint]) -> Iterator[Array]:
        for constraint in constraints:
            if constraint.function is None:
                yield (constraint.matrix @ points.T).T
            else:
                value = self._call(constraint.function, constraint.args, points)
                yield self._rows(constraint.name, value, len(points))

    def _call(self, function: Callable[..., Any], args: tuple[Any, ...], points: Array) -> Any:
        return function((points if self._batch else points[0]).copy(), *args)

    def _rows(self, source: str, value: Any, count: int) -> Array:
        array = as_reals(source, value, "real numbers")
        if self._batch and array.size and array.shape[:1] != (count,) and (count > 1 or array.ndim):
            raise InputError(
                f"{source} returned shape {array.shape} for {count} point(s). With batch=True it must return "
                "one row per point: shape (points,) or (points, constraints)."
            )
        return array.reshape(count, array.size // count).copy()

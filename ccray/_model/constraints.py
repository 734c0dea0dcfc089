"""Every scipy form of constraint, as `low <= values(x) <= high`."""

import copy
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, ValuesView
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from ccray._model.ambiguity import refuse_units
from ccray._model.errors import InputError, brief, look_up, unknown
from ccray._model.inputs import HasLimits, first_true
from ccray._numerics.limits import fill_violations
from ccray._numerics.types import Array

ScipyConstraint: TypeAlias = HasLimits | Mapping[str, Any]
Constraints: TypeAlias = ScipyConstraint | Iterable[ScipyConstraint] | None
Names: TypeAlias = list[tuple[str, int]]  # the keys of a dict of constraints, each with its number of rows
MOST_CONSTRAINTS = 1_000_000  # rows in all


@dataclass(frozen=True, eq=False)
class Constraint:
    """One constraint as the user gave it; it may have many rows."""

    name: str
    low: Array
    high: Array
    function: Callable[..., Any] | None = None  # None with no matrix: the objective's own call yields it
    args: tuple[Any, ...] = ()
    matrix: Any = None  # a CSR matrix, for a linear constraint
    jac: Callable[..., Any] | None = None
    keep_feasible: Array | None = None  # a mask of the rows that must hold wherever the objective is called
    residual: bool = False  # these rows are no constraint, but the residuals whose squares make the objective
    summed: bool = False  # likewise, the terms whose sum does

    @property
    def makes_objective(self) -> bool:
        return self.residual or self.summed

    @property
    def takes_truth_values(self) -> bool:
        """Only limits that rule out 0 say plainly that a comparison is to be true."""
        return bool((self.low > 0).all())

    def admits(self, values: Array) -> Array:
        """Per row of `values`, whether the objective may be called there."""
        assert self.keep_feasible is not None
        _check_size(self, values.shape[1])
        return np.asarray(((self.low <= values) & (values <= self.high) | ~self.keep_feasible).all(axis=1))


def residual_rows(jac: Callable[..., Any] | None) -> Constraint:
    """Residuals travel as rows without limits, so they are counted, logged and differentiated like any other."""
    return Constraint("The residual function", np.full(1, -np.inf), np.full(1, np.inf), jac=jac, residual=True)


def term_rows() -> Constraint:
    """Terms travel as residuals do."""
    return Constraint("The objective, with terms=,", np.full(1, -np.inf), np.full(1, np.inf), summed=True)


def joint_constraints(inequalities: int, equalities: int) -> tuple[Constraint, Constraint]:
    """g <= 0 and h == 0, as the objective's own call yields them. One limit serves any number of rows."""
    g = Constraint("g", np.full(inequalities, -np.inf), np.zeros(inequalities))
    return g, Constraint("h", np.zeros(equalities), np.zeros(equalities))


def as_args(args: Any) -> tuple[Any, ...]:
    return args if isinstance(args, tuple) else (args,)


def parse_constraints(constraints: Any, dim: int, first: int = 0) -> tuple[Constraint, ...]:
    if constraints is None:
        return ()
    if isinstance(constraints, Mapping) and all(
        isinstance(c, Mapping) or hasattr(c, "lb") for c in constraints.values()
    ):
        return tuple(_parse(str(name), given, dim) for name, given in constraints.items())
    several = isinstance(constraints, list | tuple | Iterator | np.ndarray | ValuesView)
    return tuple(
        _parse(f"constraints[{first + k}]", given, dim)
        for k, given in enumerate(constraints if several else [constraints])
    )


def _parse(name: str, given: Any, dim: int) -> Constraint:
    if isinstance(given, dict):
        keys = ("type", "fun", "args", "jac")
        if strangers := given.keys() - keys:
            raise unknown(f"key in {name}", strangers.pop(), keys)
        most = look_up(f"'type' in {name}", given.get("type"), {"eq": 0.0, "ineq": np.inf})
        args = given.get("args", ())
        function = _callable(name, given.get("fun"))
        spread = isinstance(args, list) or (isinstance(args, np.ndarray) and _takes_each(function, args))
        args = tuple(args) if spread else as_args(args)
        return Constraint(name, *_limits(name, 0.0, most), function, args, jac=_jac(given.get("jac")))
    if not (hasattr(given, "lb") and hasattr(given, "ub")):
        raise InputError(
            f"{name} is {brief(given)}. Give a scipy NonlinearConstraint(fun, lb, ub), "
            "a LinearConstraint(A, lb, ub) or a dict with 'type' and 'fun'."
        )
    low, high = _limits(name, given.lb, given.ub)
    kept = np.ravel(getattr(given, "keep_feasible", False)).astype(bool)
    if kept.size not in (1, low.size):
        low, high = _limits(name, low, high + np.zeros(kept.size) if low.size == 1 else kept)
    kept = kept & (low < high)  # as in scipy, it means nothing for an equality
    keep_feasible = kept if kept.any() else None
    if hasattr(given, "fun"):
        jac = _jac(getattr(given, "jac", None))
        return Constraint(name, low, high, _callable(name, given.fun), jac=jac, keep_feasible=keep_feasible)
    refuse_units(f"The matrix of {name}", getattr(given, "A", None))
    matrix = sparse.csr_array(given.A if hasattr(given, "A") else sparse.eye_array(dim), dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if matrix.shape[1] != dim or not np.isfinite(matrix.data).all():
        raise InputError(
            f"{name} has a matrix of shape {matrix.shape}. It needs one row per constraint, "
            f"one column for each of the {dim} variables, and finite entries."
        )
    return Constraint(name, low, high, matrix=matrix, keep_feasible=keep_feasible)


def _jac(given: Any) -> Callable[..., Any] | None:
    """scipy's default is the name of a difference scheme."""
    return given if callable(given) else None


def _takes_each(function: Callable[..., Any], args: Array) -> bool:
    """scipy passes each entry of an array as an argument. A function with one parameter after x gets it whole."""
    try:
        inspect.signature(getattr(function, "py_func", function)).bind(None, *args)
    except (TypeError, ValueError):
        return False
    return True


def _check_size(constraint: Constraint, size: int) -> None:
    if constraint.low.size not in (1, size):
        raise InputError(
            f"{constraint.name} gives {size} values but has {constraint.low.size} limits. "
            "Give one lb and ub per value, or a single number for all."
        )


def _callable(name: str, function: Any) -> Callable[..., Any]:
    if not callable(function):
        raise InputError(f"{name} needs a function as 'fun', but got {brief(function)}.")
    return function


def _limits(name: str, lb: Any, ub: Any) -> tuple[Array, Array]:
    refuse_units(f"The range of {name}", (lb, ub))
    try:
        low, high = np.broadcast_arrays(np.asarray(lb, float).ravel(), np.asarray(ub, float).ravel())
    except (TypeError, ValueError):
        raise InputError(f"{name} has lb={brief(lb)} and ub={brief(ub)}: give numbers of one length.") from None
    if (i := first_true(~(low <= high) | (low == np.inf) | (high == -np.inf))) is not None:
        raise InputError(f"{name} has lb={low[i]} and ub={high[i]} in row {i}: no value can satisfy that.")
    return low.copy(), high.copy()


def order_of(names: Names) -> Array:
    """Where the rows of a dict, in the user's order, lie once it is sorted by name."""
    starts = dict(zip(sorted(names), np.cumsum([0, *(size for _, size in sorted(names))]), strict=False))
    return np.concatenate([starts[entry] + np.arange(entry[1]) for entry in names]).astype(np.int64)


class Rows:
    """The constraints' rows end to end. Their number is known only after the first evaluation.

    An evaluation's outputs are the objective followed by these rows.
    """

    def __init__(
        self, constraints: Sequence[Constraint], sizes: Sequence[int], eq_tol: float, ineq_tol: float = 0.0
    ) -> None:
        for constraint, size in zip(constraints, sizes, strict=True):
            _check_size(constraint, size)
        count = sum(size for c, size in zip(constraints, sizes, strict=True) if not c.makes_objective)
        if count > MOST_CONSTRAINTS:
            raise InputError(
                f"The constraints have {count:,} rows, and ccray takes at most {MOST_CONSTRAINTS:,}. "
                "Leave out those that cannot bind, or return the largest of each block of them."
            )
        self.sizes, self._eq_tol = list(sizes), eq_tol
        self.count = sum(sizes)
        self._names = [(constraint.name, size) for constraint, size in zip(constraints, sizes, strict=True)]
        self._first_limit = sum(constraint.makes_objective for constraint in constraints)
        self.order = np.arange(sum(sizes))  # in which to show them
        self._starts = np.cumsum([0, *sizes])
        pairs = list(zip(constraints, sizes, strict=True))
        self.low = np.concatenate([[], *(np.broadcast_to(c.low, size) for c, size in pairs)])
        self.high = np.concatenate([[], *(np.broadcast_to(c.high, size) for c, size in pairs)])
        self.linear = np.repeat([c.matrix is not None for c in constraints], sizes).astype(bool)
        self.residuals = sum(size for c, size in pairs if c.residual)
        self.terms = sum(size for c, size in pairs if c.summed)
        self.parts = self.residuals + self.terms  # so many of the first rows make the objective, and are no constraint
        self.constrained = self.count > self.parts
        self.nonlinear = ~self.linear & (np.arange(self.count) >= self.parts)  # constraints only
        self.has_jac = np.repeat([c.jac is not None for c in constraints], sizes).astype(bool)
        kept = (np.broadcast_to(False if c.keep_feasible is None else c.keep_feasible, size) for c, size in pairs)
        self.keep_feasible = np.concatenate([np.zeros(0, bool), *kept])
        self.equality = self.low == self.high
        self._usual_tolerance = np.where(self.equality, eq_tol, ineq_tol * ~self.keep_feasible)
        self.tolerance = self._usual_tolerance
        matrices = [c.matrix for c in constraints if c.matrix is not None]
        self.matrix = sparse.vstack(matrices, format="csr") if matrices else None

    def with_opposed(self, opposed: Array | None) -> "Rows":
        """Two inequalities that leave no room between them are an equality, so the rows `opposed` get its tolerance."""
        rows = copy.copy(self)
        rows.tolerance = self._usual_tolerance.copy()
        if opposed is not None:
            rows.tolerance[opposed] = np.maximum(rows.tolerance[opposed], self._eq_tol)
        return rows

    def constraints_only(self) -> "Rows":
        """Without the terms or residuals, and with nothing known of how the others are computed."""
        own = slice(self.parts, None)
        if not self.constrained:
            return Rows((), [], 0.0)
        joined = Constraint("", self.low[own], self.high[own], keep_feasible=self.keep_feasible[own])
        rows = Rows([joined], [self.count - self.parts], self._eq_tol)
        rows.tolerance = rows._usual_tolerance = self.tolerance[own]
        return rows

    def limits(self, lagrangian: Array | None = None) -> Array:
        """The gate's table of limits, followed by the augmented Lagrangian's."""
        terms = np.zeros((3, self.count)) if lagrangian is None else lagrangian
        return np.array([self.low, self.high, self.tolerance, *terms])

    def columns(self, k: int) -> slice:
        """Where constraint k lies among an evaluation's outputs."""
        return slice(1 + int(self._starts[k]), 1 + int(self._starts[k + 1]))

    def violations(self, values: Array) -> Array:
        """How far each value lies beyond its limits and their tolerance; NaN is infinitely far."""
        return self._beyond(values, self.tolerance)

    def distances(self, values: Array) -> Array:
        """Likewise, with no tolerance."""
        return self._beyond(values, np.zeros(self.count))

    def _beyond(self, values: Array, tolerance: Array) -> Array:
        amounts = np.empty(self.count)
        if self.count:
            fill_violations(np.array(values), self.low, self.high, tolerance, amounts)
        return amounts

    def named(self, names: list[Names]) -> "Rows":
        """With the names that the model has given the rows of g and of h."""
        rows = copy.copy(self)
        rows.order, rows._names = self.order.copy(), list(self._names)
        for k, own in reversed(list(enumerate(names, self._first_limit))):
            if own:
                rows.order[self._starts[k] : self._starts[k + 1]] = self._starts[k] + order_of(own)
                rows._names[k : k + 1] = sorted(own)
        return rows

    def name(self, row: int) -> str:
        for name, size in self._names:
            if row < size:
                return name + (f" row {row}" if size > 1 else "")
            row -= size
        raise IndexError(row)

    def names(self) -> list[str]:
        return [name + (f" row {row}" if size > 1 else "") for name, size in self._names for row in range(size)]

    def standard_form(self, values: Array) -> tuple[Array, Array]:
        """(g, h), with g <= 0 and h == 0 wanted."""
        with np.errstate(invalid="ignore"):
            sides = np.column_stack([self.low - values, values - self.high])
        present = np.isfinite(np.column_stack([self.low, self.high])) & ~self.equality[:, None]
        return sides[present], sides[self.equality, 1]

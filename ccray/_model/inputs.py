"""Checks on bounds, start points, index lists and the values that user code returns."""

import decimal
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ccray._model.ambiguity import refuse_contrary_headings, refuse_rows_of_sides, refuse_units
from ccray._model.errors import InputError, brief
from ccray._numerics.types import Array

MAX_DIMENSION = 1_000_000


class HasLimits(Protocol):
    """scipy's `Bounds`, `LinearConstraint` and `NonlinearConstraint`."""

    @property
    def lb(self) -> Any: ...

    @property
    def ub(self) -> Any: ...


Bounds: TypeAlias = ArrayLike | Iterable[Iterable[float | None]] | HasLimits | Mapping[str, Any]
IndexLists: TypeAlias = Iterable[Iterable[int]]


def first_true(mask: Array) -> int | None:
    return int(mask.argmax()) if mask.any() else None


def check_dimension(dim: int) -> None:
    if dim > MAX_DIMENSION:
        raise InputError(
            f"The problem has {dim:,} variables, and ccray supports at most {MAX_DIMENSION:,}. "
            "Split it, or leave some variables out."
        )


def frozen(values: Any) -> Array:
    array = np.array(values, dtype=float, order="C")
    array.flags.writeable = False
    return array


def parse_bounds(bounds: Any, dim: int | None = None) -> tuple[Array, Array]:
    """`dim`, where known from a start point, widens None or a scipy Bounds of scalars."""
    forms = "Give one (low, high) pair per variable, an (n, 2) array or a scipy Bounds."
    if bounds is None:
        if not dim:
            raise InputError(f"bounds is missing. {forms} For no bounds at all, give x0.")
        bounds = np.broadcast_to([-np.inf, np.inf], (dim, 2))
    elif hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        refuse_units("bounds", (bounds.lb, bounds.ub))
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
        if dim and len(bounds) == 1:
            bounds = np.broadcast_to(bounds, (dim, 2))
    elif hasattr(bounds, "__next__"):
        bounds = list(bounds)
    if isinstance(bounds, list | tuple) or np.ndim(bounds):
        check_dimension(len(bounds))
    refuse_units("bounds", bounds)
    if hasattr(bounds, "columns"):
        refuse_contrary_headings("bounds", list(bounds.columns))
        refuse_rows_of_sides("bounds", list(getattr(bounds, "index", ())))
    try:
        pairs = np.array(bounds, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"bounds cannot be read as numbers: got {brief(bounds)}. {forms}") from None
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs):
        sides = " For arrays of lower and upper bounds, write Bounds(lower, upper)." if pairs.shape[:1] == (2,) else ""
        raise InputError(f"bounds has shape {pairs.shape}: got {brief(bounds)}. {forms}{sides}")
    if np.isnan(pairs).any():
        pairs = np.where(np.array(bounds, object) == np.array(None), [-np.inf, np.inf], pairs)
    return frozen(pairs[:, 0]), frozen(pairs[:, 1])


def parse_point(name: str, x: Any, dim: int) -> Array:
    refuse_units(name, x)
    try:
        point = np.array(x, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"{name} cannot be read as numbers: got {brief(x)}.") from None
    if point.shape != (dim,):
        raise InputError(f"{name} has shape {point.shape}, but there are {dim} variables: give one number each.")
    return point


def parse_index_lists(name: str, lists: Any, dim: int) -> list[Array]:
    try:
        arrays = [np.array(sorted(item) if isinstance(item, set) else item) for item in lists]
    except (TypeError, ValueError):
        arrays = []
    if not arrays:
        raise InputError(f"{name} must be a list of lists of variable indices, but got {brief(lists)}.")
    for k, indices in enumerate(arrays):
        if indices.ndim != 1 or not indices.size or indices.dtype.kind not in "iu":
            raise InputError(f"{name}[{k}] must be a non-empty list of integers, but got {brief(indices)}.")
        if (i := first_true((indices < 0) | (indices >= dim))) is not None:
            raise InputError(f"{name}[{k}] holds index {indices[i]}, but variables are numbered 0 to {dim - 1}.")
    return [indices.astype(np.int64) for indices in arrays]


def as_reals(source: str, value: Any, wanted: str, size: int | None = None) -> Array:
    """What user code returned, as a float array of the same shape."""
    try:
        array = np.asarray(value if type(value) is np.ndarray and value.dtype != object else _plain(value))
    except (TypeError, ValueError):
        array = np.empty(len(value) if isinstance(value, list | tuple) else (), object)  # ragged: refused below
    if array.dtype.kind not in "fiub" or (size is not None and array.size != size):
        raise InputError(
            f"{source} returned {type(value).__name__} of shape {array.shape}: {brief(value)}. It must return {wanted}."
        )
    return array.astype(float, copy=False)


def _plain(value: Any) -> Any:
    """With NaN for whatever means "no value", such as a masked entry. A bare None is a forgotten return."""
    if isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, decimal.Decimal):
        return math.nan if value.is_nan() else float(value)
    if isinstance(value, list | tuple):
        return [item if type(item) is float else _plain(item) for item in value]
    if hasattr(value, "filled") and hasattr(value, "mask") and value.dtype.kind in "fiub":
        return np.where(value.mask, np.nan, np.asarray(value))
    if type(value).__name__ in ("NAType", "NaTType"):
        return math.nan
    if hasattr(value, "as_py"):
        return _plain(value.as_py()) if value.is_valid else math.nan
    if hasattr(value, "__array__") and (array := np.asarray(value)).dtype == object:
        items = [math.nan if item is None else _plain(item) for item in array.ravel()]
        return np.reshape(items, array.shape)
    return value


def as_number(source: str, value: Any) -> float:
    hint = "; or pass terms=True, to minimise the sum of a vector" if source == "The objective" else ""
    return as_reals(source, value, f"one real number{hint}", 1).item()

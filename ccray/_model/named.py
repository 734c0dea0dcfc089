"""Variables by name: what a user declares, and the dict that the model gets."""

import itertools
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ccray._model.ambiguity import refuse_units
from ccray._model.errors import InputError, brief, unknown
from ccray._model.inputs import check_dimension
from ccray._numerics.types import Array

Shape = int | tuple[int, ...]
_MOST_OPTIONS = 1_000_000


@dataclass(frozen=True)
class Real:
    """A real variable, or an array of them. A bound may be None or infinite. With `log` it is searched by decades."""

    low: Any
    high: Any
    log: bool = False
    shape: Shape = ()


@dataclass(frozen=True)
class Integer:
    """A whole number from `low` to `high`, both included, or an array of them."""

    low: Any
    high: Any
    shape: Shape = ()


@dataclass(frozen=True)
class Choice:
    """One of `options`, which may be any objects and have no order; or an array of such choices."""

    options: Sequence[Any]
    shape: Shape = ()


class Slot(NamedTuple):
    """Where a named variable lies in the flat vector, which holds a choice as the number of its option."""

    name: str
    start: int
    shape: tuple[int, ...] = ()
    integer: bool = False
    options: tuple[Any, ...] | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def label(self, place: int) -> str:
        if not self.shape:
            return self.name
        return f"{self.name}[{', '.join(map(str, np.unravel_index(place - self.start, self.shape)))}]"

    def labels(self) -> list[str]:
        return [self.label(place) for place in range(self.start, self.start + self.size)]

    def value(self, x: Array) -> Any:
        """From a point, or with a leading axis from rows of points."""
        values = x[..., self.start : self.start + self.size].reshape(x.shape[:-1] + self.shape)
        if self.options is not None:
            chosen = (self.options[int(number)] for number in values.flat)
            return np.fromiter(chosen, object, values.size).reshape(values.shape)[()]
        values = values.astype(np.int64 if self.integer else float)
        return values if values.ndim else values.item()

    def numbers(self, source: str, value: Any) -> Array:
        """The inverse of `value`."""
        where = f"{source}[{self.name!r}]"
        if self.options is not None:
            return np.array([self._number_of(where, item) for item in _items(where, value, self.shape)], float)
        refuse_units(where, value)
        try:
            return np.broadcast_to(np.asarray(value, float), self.shape).ravel()
        except (TypeError, ValueError):
            wanted = f"numbers in shape {self.shape}" if self.shape else "one number"
            raise InputError(f"{where} is {brief(value)}. Give {wanted}.") from None

    def _number_of(self, where: str, value: Any) -> int:
        assert self.options is not None
        for same in (lambda option: option is value, lambda option: np.array_equal(option, value)):
            if (found := next((k for k, option in enumerate(self.options) if same(option)), None)) is not None:
                return found
        raise InputError(f"{where} is {brief(value)}, which is not one of its options, {brief(list(self.options))}.")


def _items(where: str, value: Any, shape: tuple[int, ...]) -> list[Any]:
    if not shape:
        return [value]
    if not isinstance(value, list | tuple | np.ndarray) or len(value) != shape[0]:
        raise InputError(f"{where} is {brief(value)}. Give its options in shape {shape}.")
    return [item for part in value for item in _items(where, part, shape[1:])]


def flat_point(source: str, given: Mapping[str, Any], slots: Sequence[Slot]) -> Array:
    names = [slot.name for slot in slots]
    if strangers := given.keys() - names:
        raise unknown(f"variable in {source}", strangers.pop(), names)
    if missing := [name for name in names if name not in given]:
        raise InputError(f"{source} has no value for {missing[0]!r}. Give one for every variable.")
    return np.concatenate([slot.numbers(source, given[slot.name]) for slot in slots])


def parse_named(declared: Mapping[Any, Any]) -> tuple[list[Slot], Array, Array]:
    """The slots, a (low, high) row per flat variable, and the mask of those on a log scale."""
    slots: list[Slot] = []
    bounds, logs = [], []
    if not declared:
        raise InputError("bounds is an empty dict. Name at least one variable.")
    for name, given in declared.items():
        variable = _as_variable(name, given)
        start, shape = slots[-1].start + slots[-1].size if slots else 0, _shape(name, variable.shape)
        check_dimension(start + math.prod(shape))
        options = _options(name, variable.options) if isinstance(variable, Choice) else None
        slots.append(slot := Slot(name, start, shape, not isinstance(variable, Real), options))
        low, high = (0, len(options or ()) - 1) if isinstance(variable, Choice) else (variable.low, variable.high)
        sides = -math.inf if low is None else low, math.inf if high is None else high
        bounds.append(np.column_stack([slot._replace(options=None).numbers("bounds", side) for side in sides]))
        logs.append(np.full(slot.size, isinstance(variable, Real) and bool(variable.log)))
    return slots, np.concatenate(bounds), np.concatenate(logs)


def _as_variable(name: Any, given: Any) -> Real | Integer | Choice:
    if not isinstance(name, str):
        raise InputError(f"A variable's name must be text, but got {brief(name)}.")
    if isinstance(given, Real | Integer | Choice):
        return given
    refuse_units(f"bounds[{name!r}]", given)
    is_pair = isinstance(given, list | tuple | np.ndarray) and np.shape(np.array(given, object)) == (2,)
    if is_pair and all(side is None or isinstance(side, numbers.Real) for side in given):
        return Real(*given)
    raise InputError(
        f"bounds[{name!r}] is {brief(given)}. Give a (low, high) pair, or a ccray.Real, Integer or Choice."
    )


def _shape(name: str, shape: Any) -> tuple[int, ...]:
    sizes = tuple(shape) if isinstance(shape, list | tuple) else (shape,)
    if not all(isinstance(size, numbers.Integral) and int(size) > 0 for size in sizes):
        raise InputError(f"bounds[{name!r}] has shape {brief(shape)}. Give positive whole numbers.")
    return tuple(map(int, sizes))


def _options(name: str, options: Any) -> tuple[Any, ...]:
    """A set has no order from run to run, and text is one option, not its letters."""
    if isinstance(options, str | bytes | set | frozenset) or not isinstance(options, Iterable):
        raise InputError(f"bounds[{name!r}] has the options {brief(options)}. Give them as a list.")
    if not (listed := tuple(itertools.islice(options, _MOST_OPTIONS + 1))):
        raise InputError(f"bounds[{name!r}] has no options. Give at least one.")
    if len(listed) > _MOST_OPTIONS:
        raise InputError(
            f"bounds[{name!r}] has over {_MOST_OPTIONS:,} options, the most that ccray takes. "
            "If they have an order, use ccray.Integer."
        )
    return listed

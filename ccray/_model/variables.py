"""The variables as the user has them: bounds, kinds and names. `Space` is what the search makes of them."""

import bisect
import contextlib
import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ccray._model.ambiguity import labels_of, order_by_labels
from ccray._model.errors import InputError, brief
from ccray._model.inputs import first_true, frozen, parse_bounds, parse_point
from ccray._model.named import Slot, flat_point, parse_named
from ccray._numerics.types import Array

_LARGEST_INTEGER = 2.0**51  # beyond it a float cannot tell a whole number from its halves
_LARGEST_START = 1e28  # of an unbounded variable, which is taken to have run away at 1e30
_MANY_DECADES = 1e6  # from low to high: a linear scale then all but hides the lower half of them


@dataclass(frozen=True, eq=False)
class Variables:
    lower: Array
    upper: Array
    integer: Array  # masks; a choice is an integer too
    log: Array
    slots: tuple[Slot, ...] = ()
    by_name: bool = False  # whether user code gets a dict
    row_labels: tuple[str, ...] = ()  # of bounds that came as a DataFrame

    @property
    def dim(self) -> int:
        return self.lower.size

    @property
    def choice(self) -> Array:
        mask = np.zeros(self.dim, bool)
        for slot in self.slots:
            mask[slot.start : slot.start + slot.size] = slot.options is not None
        return mask

    def name(self, i: int, array: str) -> str:
        """For a message about variable i of the argument `array`."""
        if not self.slots:
            return f"{array}[{i}]"
        return f"{array}[{self.slots[bisect.bisect_right(self.slots, i, key=lambda s: s.start) - 1].label(i)!r}]"

    def labels(self) -> list[str]:
        return [label for slot in self.slots for label in slot.labels()]

    @functools.cached_property
    def _plain_scalars(self) -> tuple[list[str], Array, list[Slot]]:
        """Every name, the place of each, and the slots whose value is not simply the float at that place."""
        names, starts = [slot.name for slot in self.slots], np.array([slot.start for slot in self.slots])
        return names, starts, [slot for slot in self.slots if slot.shape or slot.integer]

    def params(self, x: Array) -> dict[str, Any] | None:
        """From a point, or with a leading axis from rows of points."""
        if not self.slots:
            return None
        names, starts, others = self._plain_scalars
        params = dict(zip(names, x[starts].tolist() if x.ndim == 1 else x.T[starts], strict=True))
        for slot in others:
            if x.ndim == 1 and not slot.shape:
                number = int(params[slot.name])
                params[slot.name] = number if slot.options is None else slot.options[number]
            else:
                params[slot.name] = slot.value(x)
        return params

    def point(self, source: str, x: Any) -> Array:
        """From a flat vector or, where the variables have names, a dict. Labels, as of a Series, decide the order."""
        if self.slots and isinstance(x, Mapping):
            return flat_point(source, x, self.slots)
        labels = labels_of(x)
        if labels and set(labels) == {slot.name for slot in self.slots} and len(labels) == len(self.slots):
            with contextlib.suppress(InputError):  # a choice may also be given by its option's number
                return flat_point(source, dict(zip(labels, x, strict=True)), self.slots)
        order = self.order(source, labels)
        return parse_point(source, x, self.dim)[order]

    def order(self, source: object, labels: list[str] | None) -> Array | slice:
        """What puts values with these labels into the variables' order."""
        return order_by_labels(source, labels, self.labels() or self.row_labels) if labels else slice(None)

    def start(self, x0: Any, source: str = "x0") -> Array:
        x = self.point(source, x0)
        if (i := first_true(~((self.lower <= x) & (x <= self.upper) & np.isfinite(x)))) is not None:
            raise InputError(
                f"{self.name(i, source)} is {x[i]}, outside its bounds ({self.lower[i]}, {self.upper[i]}). "
                "Move it or widen them."
            )
        unbounded = np.isinf(self.lower) | np.isinf(self.upper)
        if (
            i := first_true(unbounded & (abs(x) > np.where(self.integer, _LARGEST_INTEGER / 4, _LARGEST_START)))
        ) is not None:
            raise InputError(
                f"{self.name(i, source)} is {x[i]:g}, too large to start from without bounds. Give it some."
            )
        if (i := first_true(self.integer & (x != np.floor(x)))) is not None:
            raise InputError(f"{self.name(i, source)} is {x[i]}, but that variable is an integer. Round it.")
        return x

    def changed(self, bounds: Any = None, integrality: Any = None, log_scale: Any = None) -> "Variables":
        """With whatever is given in place of its own."""
        if self.by_name and not (integrality is None and log_scale is None):
            raise InputError("Named variables say their own kind. Use ccray.Integer and ccray.Real(log=True).")
        lower, upper = (self.lower, self.upper) if bounds is None else parse_bounds(bounds, self.dim)
        if lower.size != self.dim:
            raise InputError(f"bounds has {lower.size} pairs, but there are {self.dim} variables.")
        order = self.order("bounds", labels_of(bounds))
        lower, upper = lower[order], upper[order]
        if (choice := self.choice).any():
            lower, upper = (
                np.where(choice, np.maximum(lower, 0), lower),
                np.where(choice, np.minimum(upper, self.upper), upper),
            )
        integer = self.integer if integrality is None else self._mask("integrality", integrality)
        log = self.log if log_scale is None else self._mask("log_scale", log_scale)
        slots = tuple(slot._replace(integer=bool(integer[slot.start])) for slot in self.slots)
        return dataclasses.replace(self, lower=lower, upper=upper, integer=integer, log=log, slots=slots).checked()

    def _mask(self, name: str, given: Any) -> Array:
        return _mask(name, given, self.dim)[self.order(name, labels_of(given))]

    def checked(self) -> "Variables":
        """With each integer's bounds drawn in to whole numbers."""
        lower, upper = self.lower, self.upper
        whole = np.where(self.integer, np.ceil(lower), lower), np.where(self.integer, np.floor(upper), upper)
        for wrong, remedy in (
            (np.isnan(lower) | np.isnan(upper), "Give numbers, or None or infinity for no bound."),
            (lower > upper, "The low bound is above the high one: swap them."),
            ((lower == np.inf) | (upper == -np.inf), "No finite value lies there."),
            (whole[0] > whole[1], "It is an integer, but no integer lies in that range."),
            (
                self.integer & (abs(np.nan_to_num([lower, upper], posinf=0, neginf=0)) > _LARGEST_INTEGER).any(axis=0),
                "An integer's bounds must lie within 2**51, about 2.25e15. For no bound, write None.",
            ),
            (self.log & (whole[0] <= 0), "It is on a log scale, so its low bound must be above 0."),
        ):
            if (i := first_true(wrong)) is not None:
                raise InputError(f"{self.name(i, 'bounds')} is ({lower[i]:g}, {upper[i]:g}). {remedy}")
        return dataclasses.replace(self, lower=frozen(whole[0]), upper=frozen(whole[1]))

    def hint(self) -> str | None:
        """What the bounds suggest that the user meant."""
        if (self.lower == self.upper).all():
            pairs = "[(low, high), ...], or scipy's Bounds(lower, upper)"
            return f"No variable was free, since each low bound equals its high one. Bounds are written {pairs}."
        decades = (self.lower > 0) & (self.upper / _MANY_DECADES >= self.lower) & np.isfinite(self.upper)
        if (i := first_true(decades & ~self.log & ~self.integer)) is None:
            return None
        remedy = "ccray.Real(low, high, log=True)" if self.by_name else "log_scale"
        return (
            f"{self.name(i, 'bounds')} spans many decades, ({self.lower[i]:g}, {self.upper[i]:g}). "
            f"If its small values matter, use {remedy}."
        )


def parse_variables(bounds: Any, integrality: Any = None, log_scale: Any = None, dim: int | None = None) -> Variables:
    """`dim`, where known from a start point, stands in for bounds that are None, or scalars in a scipy Bounds."""
    if isinstance(bounds, Variables):
        return bounds.changed(None, integrality, log_scale)
    if isinstance(bounds, Mapping):
        slots, pairs, log = parse_named(bounds)
        integer = np.repeat([slot.integer for slot in slots], [slot.size for slot in slots])
        return (
            Variables(pairs[:, 0], pairs[:, 1], integer, log, tuple(slots), True)
            .checked()
            .changed(None, integrality, log_scale)
        )
    lower, upper = parse_bounds(bounds, dim)
    integer, log = np.zeros((2, lower.size), bool)
    unnamed = Variables(lower, upper, integer, log, row_labels=tuple(labels_of(bounds) or ()))
    return unnamed.changed(None, integrality, log_scale)


def _mask(name: str, given: Any, dim: int) -> Array:
    try:
        mask = np.asarray(given)
    except ValueError:
        mask = np.asarray(None)
    if mask.dtype.kind not in "biuf" or not np.isin(mask, (0, 1)).all():
        raise InputError(f"{name} must hold True or False for each variable, but got {brief(given)}.")
    if mask.shape not in ((), (dim,)):
        raise InputError(f"{name} has shape {mask.shape}, but there are {dim} variables: give True or False for each.")
    return np.broadcast_to(mask, dim).astype(bool)

"""Input that NumPy would turn into numbers without complaint, but not into the numbers that were meant."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ccray._model.errors import InputError, brief, unknown
from ccray._numerics.types import Array

_LOW_WORDS, _HIGH_WORDS = ("low", "lb", "min"), ("high", "up", "ub", "max")
_OTHER_WORDS = ("init", "start", "guess", "x0", "default", "nominal", "current", "mean", "step", "sd", "std", "sigma")
_SIDE = r"(low(er)?|min(imum)?|high(er)?|up(per)?|max(imum)?|lb|ub)([ _](bound|limit)s?)?"


def _has_units(value: Any) -> bool:
    if type(value) in (float, int) or value is None:
        return False
    if (
        isinstance(value, datetime.timedelta | datetime.date)
        or getattr(getattr(value, "dtype", 0), "kind", "f") in "mM"
    ):
        return True
    if isinstance(value, list | tuple):
        return any(map(_has_units, value))
    if type(value) is np.ndarray:
        return value.dtype == object and any(map(_has_units, value.flat))
    # pint and unyt say `units`, and astropy `unit`. A pandas object would answer with an entry of that name.
    unit = None if hasattr(value, "iloc") else getattr(value, "units", getattr(value, "unit", None))
    return unit is not None and str(unit) not in ("", "dimensionless")


def refuse_units(name: str, value: Any) -> None:
    if _has_units(value):
        raise InputError(
            f"{name} is {brief(value)}, which has units, and ccray would drop them. "
            "Give plain numbers, converted to the unit that the model works in."
        )


def holds_truth_values(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(type(item) is not float and holds_truth_values(item) for item in value)
    if isinstance(value, np.ndarray | np.generic):  # the usual case, which must be quick
        return value.dtype.kind == "b"
    return isinstance(value, bool) or str(getattr(value, "dtype", "")) in ("bool", "boolean", "torch.bool")


def truth_value_error(source: str, value: Any) -> InputError:
    return InputError(
        f"{source} returned {brief(value)}, which holds True or False where a number is needed. Subtract instead of "
        "comparing: for x[0] >= 1, return x[0] - 1 from scipy's 'ineq' dict, or 1 - x[0] in g, where g <= 0 is wanted."
    )


def refuse_two_readings(bounds: Any, x0: Any = None, *, fit: bool = False) -> None:
    """For two variables, `(lower, upper)` has the shape of two pairs, so only the way it is written tells them apart.

    scipy's fits take `(lower, upper)` in any container, so for a `fit` only a list of tuples is clearly pairs.
    """
    if not (isinstance(bounds, list | tuple) and len(bounds) == 2):
        return
    tuples, lists = (all(isinstance(part, kind) for part in bounds) for kind in (tuple, list))
    listed = isinstance(bounds, list)
    if (tuples and listed) or (not fit and (tuples or (lists and listed))):
        return
    try:
        table = np.array(bounds, float)
        start = None if x0 is None else np.array(x0, float).reshape(2)
    except (TypeError, ValueError):
        return  # the usual checks say what is wrong
    if table.shape != (2, 2) or table[0, 1] == table[1, 0] or not (table[0] < table[1]).all():
        return
    if start is None or ((table[0] <= start) & (start <= table[1])).all():
        (a, b), (c, d) = table.tolist()
        raise InputError(
            f"bounds is {brief(bounds)}, which may be (lower, upper) or a pair for each variable. For the first, write "
            f"scipy's Bounds([{a:g}, {b:g}], [{c:g}, {d:g}]). For the second, write a list of pairs: "
            f"[({a:g}, {b:g}), ({c:g}, {d:g})]."
        )


def meaning_of(heading: object) -> str | None:
    """Whether a heading names a "low" bound, a "high" one, or something "other". None if it does not say."""
    words = re.findall(r"[a-z]+\d*", str(heading).lower())
    for meaning, beginnings in (("low", _LOW_WORDS), ("high", _HIGH_WORDS), ("other", _OTHER_WORDS)):
        if any(word.startswith(beginnings) for word in words):
            return meaning
    return "other" if words == ["value"] else None


def refuse_contrary_headings(source: object, headings: Sequence[object]) -> None:
    """`headings` stand over what is about to be read as the low and the high bounds."""
    for heading, side in zip(headings, ("low", "high"), strict=False):
        if meaning_of(heading) not in (side, None):
            raise InputError(
                f"{source} has the heading {brief(heading)} where the {side} bounds are expected. "
                "Give two columns, headed low and high."
            )


def are_sides(labels: Sequence[object]) -> bool:
    """Whether two rows are labelled as the low bounds and the high bounds, not as two variables."""
    sides = [meaning_of(label) for label in labels[:3] if re.fullmatch(_SIDE, str(label).lower())]
    return len(labels) == 2 and sides == ["low", "high"]


def refuse_rows_of_sides(source: str, labels: Sequence[object]) -> None:
    if are_sides(labels):
        raise InputError(f"{source} has the rows {brief(labels)}, but needs a row for each variable. Transpose it.")


def labels_of(value: Any) -> list[str] | None:
    """Of a pandas Series, a named tuple or a DataFrame's rows, if they are text."""
    labels = value.index if hasattr(value, "iloc") else getattr(value, "_fields", ())
    return list(labels) if len(labels) and all(isinstance(label, str) for label in labels) else None


def order_by_labels(source: object, labels: Sequence[str] | None, names: Sequence[str]) -> Array | slice:
    """Where each of the variables' `names` stands among `labels`. Labels that name no variable leave the order."""
    places = {label: k for k, label in enumerate(labels or ())}
    if labels is None or places.keys().isdisjoint(names):
        return slice(None)
    if strangers := sorted(places.keys() - set(names)):
        raise unknown(f"variable in {source}", strangers[0], names[:20])
    if missing := [name for name in names if name not in places]:
        raise InputError(f"{source} has no value for {missing[0]!r}. Give one for every variable.")
    if len(places) < len(labels):
        twice = next(label for k, label in enumerate(labels) if places[label] != k)
        raise InputError(f"{source} has two values for {twice!r}. Give one for every variable.")
    return np.array([places[name] for name in names])

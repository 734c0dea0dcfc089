"""The error for a user's mistake, and the checks that many inputs share."""

import difflib
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

T = TypeVar("T")


class InputError(ValueError, TypeError):
    """Something given to ccray cannot be used. The message says what arrived and what to do."""


def brief(value: object) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."


def unknown(kind: str, name: object, choices: Iterable[str]) -> InputError:
    choices = list(choices)
    close = difflib.get_close_matches(str(name).lower(), choices, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    listing = f" Choose from: {', '.join(choices)}." if choices else " There are none."
    return InputError(f"Unknown {kind} {brief(name)}.{hint}{listing}")


def look_up(kind: str, name: object, table: Mapping[str, T]) -> T:
    if isinstance(name, str) and name.lower() in table:
        return table[name.lower()]
    raise unknown(kind, name, table)


def _is_plain_number(value: Any) -> bool:
    """NumPy counts a `timedelta64` among the integers, whatever its unit."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and type(value).__name__ != "timedelta64"


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """Accepts 3e6 as well as 3_000_000."""
    if not (_is_plain_number(value) and least <= value < math.inf and value == int(value)):
        raise InputError(f"{name} must be a whole number of at least {least}, but got {brief(value)}.")
    return int(value)


def number_in(name: str, value: Any, low: float, high: float, *, above: bool = False) -> float:
    """A real number in [low, high], or in (low, high] with `above`."""
    if not (_is_plain_number(value) and low <= value <= high) or (above and value == low):
        interval = f"{'(' if above else '['}{low:g}, {high:g}]"
        raise InputError(f"{name} must be a number in {interval}, but got {brief(value)}.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    if getattr(value, "shape", ()) or value not in (True, False):
        raise InputError(f"{name} must be True or False, but got {brief(value)}.")
    return bool(value)

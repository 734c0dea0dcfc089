"""Typed state: what a checkpoint may hold, and the registry by which it is read back."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")


class Stamp(NamedTuple):
    tag: str
    version: int
    restart_before: int


STAMPS: dict[type, Stamp] = {}
CLASSES: dict[str, type] = {}
_IMMUTABLE = {type(None), bool, int, float, str, np.float64}


def versioned(tag: str, version: int, *, restart_before: int = 0) -> Callable[[type[T]], type[T]]:
    """Registers a dataclass, or a named tuple that kernels take, as state. Any change to it needs a new version.

    A field that a stored version lacks takes its default, and one that the class has dropped is ignored. A subsolver
    may instead give up its states older than `restart_before`: those start afresh from the context.
    """

    def register(kind: type[T]) -> type[T]:
        STAMPS[kind], CLASSES[tag] = Stamp(tag, version, restart_before), kind
        return kind

    return register


def fields_of(state: Any) -> dict[str, Any]:
    return state._asdict() if isinstance(state, tuple) else vars(state)  # type: ignore[attr-defined]


def copied(state: Any) -> Any:
    """A copy that shares no array or container with `state`. It is several times quicker than `deepcopy`."""
    if type(state) in _IMMUTABLE:
        return state
    if isinstance(state, np.ndarray):
        return state.copy()
    if isinstance(state, tuple):
        items = map(copied, state)
        return type(state)(*items) if hasattr(state, "_fields") else tuple(items)
    if type(state) in STAMPS:
        return type(state)(**{name: copied(value) for name, value in vars(state).items()})
    if isinstance(state, dict):
        return {name: copied(value) for name, value in state.items()}
    if isinstance(state, list):
        return [copied(value) for value in state]
    return state

"""Typed state as JSON and arrays, and back.

A `versioned` class is written with its tag and version. Reading looks the tag up in the registry, and never imports
a name from the file.
"""

import dataclasses
import importlib
from typing import Any

import numpy as np

from ccray._model.errors import InputError, brief
from ccray._model.state import CLASSES, STAMPS, fields_of
from ccray.subsolvers import _registry as subsolvers

# What JSON has no form for is an object with one of these as its only key.
_STATE, _TUPLE, _PAIRS, _NUMBER, _RECORD = "__state__", "__tuple__", "__pairs__", "__number__", "__record__"
_PLAIN = {type(None), bool, int, float, str}
# What these held is measured again: a descent's curvature, and which populations have lately gained.
_RETIRED = {"given-l-bfgs", "inexact-l-bfgs", "wide-l-bfgs", "kink-bfgs", "ledger"}


class NewerState(Exception):
    """The state is from a later release."""


def encode(value: Any) -> Any:
    kind = type(value)
    if kind in _PLAIN:
        return value
    if stamp := STAMPS.get(kind):
        return {_STATE: [stamp.tag, stamp.version, {name: encode(item) for name, item in fields_of(value).items()}]}
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return {_RECORD: value} if value.dtype.type is np.record else value
    if isinstance(value, np.generic) and not value.dtype.hasobject:
        return {_NUMBER: np.asarray(value)}
    if isinstance(value, list):
        return [encode(item) for item in value]
    if isinstance(value, tuple):
        return {_TUPLE: [encode(item) for item in value]}
    if isinstance(value, dict):
        if all(isinstance(name, str) and not name.startswith("__") for name in value):
            return {name: encode(item) for name, item in value.items()}
        return {_PAIRS: [[encode(name), encode(item)] for name, item in value.items()]}
    if isinstance(value, int | float | str):
        return value
    raise InputError(
        f"A subsolver's state holds {brief(value)}, which cannot be checkpointed. "
        "Keep only arrays, numbers, text, and lists, tuples or dicts of them."
    )


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if _STATE in value:
        tag, version, fields = value[_STATE]
        return build(tag, version, **decode(fields))
    if _TUPLE in value:
        return tuple(decode(value[_TUPLE]))
    if _PAIRS in value:
        return dict(decode(value[_PAIRS]))
    if _NUMBER in value:
        return value[_NUMBER][()]
    if _RECORD in value:
        return as_record(value[_RECORD])
    return {name: decode(item) for name, item in value.items()}


def as_record(array: Any) -> Any:
    return array.view((np.record, array.dtype))


def _register_all() -> None:
    """Classes register as their modules load, and a run loads only those that it uses."""
    importlib.import_module("ccray._engine.coordinator")
    subsolvers.load_all()


def build(tag: str, version: int, /, **fields: Any) -> Any:
    """Today's state for a stored one, as `versioned` describes. None if it has been given up."""
    if tag in _RETIRED:
        return None
    if tag not in CLASSES:
        _register_all()
    kind: Any = CLASSES.get(tag)
    if kind is None or version > STAMPS[kind].version:
        raise NewerState(f"version {version} of the state {tag!r}")
    if version < STAMPS[kind].restart_before:
        return None
    if version < STAMPS[kind].version:
        known = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else kind._fields
        fields = {name: value for name, value in fields.items() if name in known}
    return kind(**fields)

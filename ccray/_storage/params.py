"""Named variables as JSON, so that a stored result has its `params` without the problem."""

import math
from typing import Any

import numpy as np

from ccray._model.named import Slot
from ccray._model.variables import Variables
from ccray._numerics.types import Json


def as_json(value: Any) -> Any:
    """What JSON cannot hold, such as a function, becomes its name or its `repr`."""
    if isinstance(value, np.ndarray | np.generic):
        return as_json(value.tolist())
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, dict):
        return {str(name): as_json(item) for name, item in value.items()}
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return getattr(value, "__name__", None) or repr(value)


def describe(variables: Variables) -> list[Json]:
    return [as_json(slot._asdict()) for slot in variables.slots]


def slots_from(described: list[Json]) -> list[Slot]:
    slots = [Slot(**entry) for entry in described]
    return [s._replace(shape=tuple(s.shape), options=None if s.options is None else tuple(s.options)) for s in slots]

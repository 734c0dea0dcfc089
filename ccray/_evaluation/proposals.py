"""Checks what a subsolver hands to the gate from Python. The compiled half trusts every size and index."""

from typing import Any

import numpy as np

from ccray._model.errors import InputError, brief
from ccray._model.inputs import first_true
from ccray._numerics.types import Array


def _as_reals(what: str, values: Any, ndmin: int) -> Array:
    """Kernels are compiled for writable arrays, so others are copied."""
    writable = isinstance(values, np.ndarray) and values.flags.writeable
    try:
        return np.array(values, dtype=float, order="C", ndmin=ndmin, copy=None if writable else True)
    except (TypeError, ValueError):
        raise InputError(f"A subsolver gave {brief(values)} as {what}. Give an array of numbers.") from None


def checked_points(points: Any, size: int) -> Array:
    points = _as_reals("points", points, 2)
    if points.ndim != 2 or points.shape[1] != size:
        raise InputError(
            f"A subsolver proposed points of shape {points.shape}. Give one row per point and "
            f"{size} columns, one for each of the group's variables."
        )
    return points


def checked_probes(base: Any, coordinates: Any, positions: Any, size: int) -> tuple[Array, Array, Array]:
    base, positions = checked_points(base, size), _as_reals("positions", positions, 1)
    coordinates = _as_reals("coordinates", coordinates, 1)
    if len(base) != 1 or coordinates.ndim != 1 or positions.shape != coordinates.shape:
        raise InputError(
            f"A subsolver gave measure_probes a base of shape {base.shape}, coordinates of shape {coordinates.shape} "
            f"and positions of shape {positions.shape}. Give one point, and one position for each coordinate."
        )
    known = (coordinates >= 0) & (coordinates < size) & (coordinates == np.floor(coordinates))
    if (i := first_true(~known)) is not None:
        raise InputError(
            f"A subsolver gave measure_probes the coordinate {coordinates[i]:g}, but its group's variables are "
            f"numbered 0 to {size - 1}."
        )
    return base, coordinates.astype(np.int64), positions


def checked_outputs(outputs: Any, width: int) -> Array:
    outputs = _as_reals("outputs", outputs, 1)
    if outputs.shape != (width,):
        raise InputError(f"A subsolver asked for the key of shape {outputs.shape}. Give one row of `measure`.")
    return outputs

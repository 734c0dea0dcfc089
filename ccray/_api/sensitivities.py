"""The slopes that a run has paid for near its best point: the gradient, and the constraints with their multipliers."""

from typing import Any

import numpy as np

from ccray._engine.coordinator import Coordinator
from ccray._numerics.types import Array

_NEAR = 1e-3  # step scales, in every variable
_ACTIVE = 1e-5  # of a constraint's size, or of its change in the run: less slack than this is none
_ERRORS = 5  # likewise, where the model is inexact


def _is_near(run: Coordinator, point: Array) -> bool:
    state, reals = run.state, run.reals
    scale = state.step_scale.scale if state.step_scale else run.space.scale
    return bool(reals.size and (abs(point - state.evaluated.x)[reals] <= _NEAR * scale[reals]).all())


def gradient_of(run: Coordinator) -> Array | None:
    """NaN for a variable that is fixed or an integer."""
    found = run.state.gradient
    if found is None or not run.accuracy.repeats or not _is_near(run, found.at):
        return None
    return run.setup.problem.sign * found.values


def _multipliers(run: Coordinator, *, converged: bool) -> Array | None:
    state = run.state
    if state.gradient and state.gradient.multipliers is not None and _is_near(run, state.gradient.at):
        return state.gradient.multipliers if state.gradient.multipliers.any() or converged else None
    if state.lagrangian and converged and (run.is_solved or _is_near(run, state.lagrangian.x)):
        return state.lagrangian.multipliers
    return None


def constraint_table(run: Coordinator, *, converged: bool) -> tuple[Any, Array]:
    """Also returns where each row lies among an evaluation's outputs."""
    import pyarrow as pa

    rows, outputs = run.rows, run.state.evaluated.outputs
    if rows is None or not rows.constrained or outputs.size <= rows.count:
        return constraint_schema().empty_table(), np.zeros(0, np.int64)
    values, first = outputs[1:], outputs if run.state.first_outputs is None else run.state.first_outputs
    with np.errstate(invalid="ignore"):
        slack = np.minimum(values - rows.low, rows.high - values)
        nearer = np.where(values - rows.low < rows.high - values, rows.low, rows.high)
        size = np.maximum(abs(nearer), abs(first[1:] - values))
        active = rows.equality | (slack <= _ACTIVE * size + _ERRORS * run.accuracy.errors(outputs)[1:])
    shown, found = rows.order[rows.parts :], _multipliers(run, converged=converged)
    multipliers = np.where(active, np.nan if found is None else found, 0.0)[shown]
    columns = [np.array(rows.names(), object), values, rows.low, rows.high, active]
    arrays = [*(column[shown] for column in columns), pa.array(multipliers, mask=np.isnan(multipliers))]
    return pa.table(arrays, schema=constraint_schema()), 1 + shown


def constraint_schema() -> Any:
    import pyarrow as pa

    real = pa.float64()
    return pa.schema(
        {"name": pa.string(), "value": real, "low": real, "high": real, "active": pa.bool_(), "multiplier": real}
    )

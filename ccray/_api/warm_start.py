"""What a new run takes from a similar one: a point to start from, and a guess at the groups. It takes no value."""

import os
from typing import Any, NamedTuple

import numpy as np

from ccray._api.load import load, with_run_details
from ccray._api.result import Result, details_of
from ccray._engine.measurements.structure import Learned
from ccray._engine.method import Method
from ccray._engine.state import RunState
from ccray._engine.tuning import TUNING
from ccray._grouping.structure import Structure
from ccray._model.definition import Definition
from ccray._model.errors import InputError, brief
from ccray._model.space import Space
from ccray._numerics.types import Array

_BROKEN = 1e-4  # by more than this, an old point ranks as infeasible


class WarmStart(NamedTuple):
    x0: Array
    structure: Structure | None

    def guess_structure(self, state: RunState, method: Method, space: Space) -> None:
        """The merges and the turns across all groups test it, and it is learned again if they doubt it."""
        old = self.structure
        if not (old and method.adaptive and method.grouping.follows_terms):
            return
        if np.array_equal(np.sort(np.concatenate([old.separable, *old.components])), space.free()):
            guess = old._replace(verified=False, level=old.level or 1.0, faint=old.faint[:0])
            state.learned = Learned(guess, TUNING.learning.looks, spent=space.dim, unheard=True)


def read_warm_start(given: Any, problem: Definition) -> WarmStart:
    if not isinstance(given, Result | str | os.PathLike):
        raise InputError(f"warm_start must be a result or a run folder, but got {brief(given)}. For a point, use x0.")
    old = with_run_details(given if isinstance(given, Result) else load(given))
    variables, details = problem.variables, details_of(old)
    labels, ours = [label for slot in details.slots for label in slot.labels()], variables.labels()
    if old.x.size != variables.dim or (labels and ours and set(labels) != set(ours)):
        strangers = sorted(set(labels) ^ set(ours)) if labels and ours else []
        raise InputError(
            f"warm_start is a run of {old.x.size:,} variables, and this problem has {variables.dim:,}"
            + (f"; only one of them has {strangers[0]!r}" if strangers else "")
            + ". It must have the same variables. Otherwise build x0 from its `params`."
        )
    order = np.arange(variables.dim)[variables.order("warm_start", labels if ours else None)]
    lower, upper = np.empty((2, variables.dim))
    lower[order], upper[order] = variables.lower, variables.upper
    x = _best_that_fits(old, lower, upper)[order]
    x = np.clip(np.where(variables.integer, np.round(x), x), variables.lower, variables.upper)
    is_reordered = (order != np.arange(order.size)).any()
    return WarmStart(variables.start(x, "warm_start"), None if is_reordered else details.structure)


def _best_that_fits(old: Result, lower: Array, upper: Array) -> Array:
    """The old values only rank the old points. Without a point that fits, it is the best one."""
    from ccray._api.evaluations import LogView

    if ((lower <= old.x) & (old.x <= upper)).all():
        return old.x
    view, columns = LogView(old), np.array(details_of(old).columns, np.int64)
    if not view.table.num_rows:
        return old.x
    values, limits = view.outputs(np.zeros(1, np.int64))[:, 0], view.outputs(columns)
    low, high = (old.constraints[name].to_numpy() for name in ("low", "high"))
    with np.errstate(invalid="ignore"):
        violations = np.maximum(abs(limits - np.clip(limits, low, high)) - _BROKEN * (low == high), 0).sum(axis=1)
    best, key = old.x, (np.inf, np.inf)
    for point, own in zip(view.points(), zip(violations.tolist(), values.tolist(), strict=True), strict=True):
        if own < key and own[1] < np.inf and ((lower <= point) & (point <= upper)).all():
            best, key = point.copy(), own
    return best

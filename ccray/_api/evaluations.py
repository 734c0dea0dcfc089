"""A run's log as the table that users get."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ccray._api.result import Result, details_of
from ccray._evaluation.journal import Kind
from ccray._model.errors import InputError
from ccray._numerics.types import Array
from ccray._storage.log import SCHEMA, Reader

_MOST_NUMBERS = 1_000_000_000  # in the column x, which then takes 8 GB
_SHOWN = [Kind.POINT.value, Kind.LATE.value, Kind.ADDED.value]


class LogView:
    """The evaluations of the model, with their points still stored as changes."""

    def __init__(self, result: Result) -> None:
        path, length = details_of(result).log or (None, 0)
        self.path, self._stored = path, list(Reader(path, result.x.size, length)) if path else []
        whole = pa.Table.from_batches([stored.batch for stored in self._stored], SCHEMA)
        self._shown = pc.is_in(whole["kind"], pa.array(_SHOWN)).to_numpy()
        self.table = whole.drop_columns(["changed", "values", "derivatives"]).filter(self._shown).combine_chunks()

    def points(self) -> Iterator[Array]:
        """It yields one array again and again."""
        points = (point for stored in self._stored for point in stored.points())
        return (point for point, shown in zip(points, self._shown, strict=True) if shown)

    def outputs(self, columns: Array) -> Array:
        """As the search had them. NaN where a failure has left fewer."""
        lists = self.table["outputs"].combine_chunks()
        starts, values = lists.offsets.to_numpy(), np.append(lists.values.to_numpy(), np.nan)
        places = starts[:-1, None] + columns
        return values[np.where(places < starts[1:, None], places, -1)]


def evaluations_of(result: Result) -> Any:
    details = details_of(result)
    if details.log is None:
        return None
    view, dim, sign = LogView(result), result.x.size, -1.0 if details.maximize else 1.0
    if (count := view.table.num_rows) * dim > _MOST_NUMBERS:
        raise InputError(
            f"The log has {count:,} points of {dim:,} variables, and `evaluations` holds at most {_MOST_NUMBERS:,} "
            f"numbers. Read {view.path} in batches, as the manual's page on the run folder shows."
        )
    x, fun = np.empty((count, dim)), sign * view.outputs(np.zeros(1, np.int64))[:, 0]
    for row, point in enumerate(view.points()):
        x[row] = point
    columns, failed = {"x": _rows(x), "fun": fun}, np.isnan(fun)
    for name in ("terms", "residuals"):
        if result.get(name) is not None and result[name].size:
            columns[name] = _rows(sign * view.outputs(1 + np.arange(result[name].size)))
    if len(details.columns):
        columns["constraints"] = _rows(values := view.outputs(np.array(details.columns)))
        failed |= np.isnan(values).any(axis=1) & (fun != sign * math.inf)
    if view.table["seed"].null_count < count:
        columns["seed"] = pc.if_else(pc.less(view.table["seed"], 0), None, view.table["seed"])
    seconds, added = view.table["seconds"], pc.equal(view.table["kind"], Kind.ADDED.value)
    columns["seconds"] = pc.if_else(pc.is_nan(seconds), None, seconds)
    columns["failure"] = pc.coalesce(view.table["failure"], pc.if_else(failed, "NaN", pa.scalar(None, pa.string())))
    return pa.table(columns | {"solver": pc.if_else(added, "added", view.table["solver"])})


def _rows(values: Array) -> Any:
    return pa.FixedSizeListArray.from_arrays(pa.array(values.ravel()), values.shape[1])

"""Turns the state of a run into its result, with a message that says why it stopped and what is wrong."""

from typing import Any

import numpy as np

from ccray._api.result import IntermediateResult, Result
from ccray._engine.coordinator import Coordinator
from ccray._engine.record import HistoryRow, Record
from ccray._engine.stopping import Status
from ccray._model.constraints import Rows

_MESSAGES = {
    Status.BUDGET: "The evaluation budget is spent.",
    Status.TARGET: "The target is reached.",
    Status.TIME: "The time limit is reached.",
    Status.CALLBACK: "The callback stopped the run.",
    Status.INTERRUPTED: "The run was interrupted.",
    Status.WORKERS_LOST: "The run stopped because its workers kept dying. Does the model crash its process?",
    Status.ERROR: "An exception stopped the run.",
    Status.RUNNING: "The run is in progress, or was killed.",
}
_ORDERLY_ENDS = (Status.BUDGET, Status.TARGET, Status.TIME)


def intermediate_result(coordinator: Coordinator) -> IntermediateResult:
    state, record = coordinator.state, coordinator.state.evaluated
    return IntermediateResult(
        x=record.x.copy(),
        fun=record.fun,
        nfev=record.nfev,
        nit=len(state.history),
        maxcv=record.maxcv(coordinator.rows),
    )


def final_result(coordinator: Coordinator, status: Status, **more: Any) -> Result:
    record = coordinator.state.evaluated
    flaw, message = _flaw(record, coordinator.rows, _MESSAGES[status])
    ended = status in _ORDERLY_ENDS
    return Result(
        intermediate_result(coordinator),
        success=ended and flaw is None,
        status=int(flaw if ended and flaw else status),
        message=message + _failures(record),
        nfail=record.nans,
        first_failure=record.first_failure,
        groups=[group.copy() for group in coordinator.groups()],
        separable=coordinator.structure().separable.copy(),
        history=_history_table(coordinator.state.history),
        **more,
    )


def _flaw(record: Record, rows: Rows | None, message: str) -> tuple[Status | None, str]:
    """What keeps the best point from being an answer, and the message with that added."""
    if record.fun == -np.inf:
        return Status.NO_FINITE_VALUE, "The objective returned -inf, so it has no finite minimum."
    if not np.isfinite(record.fun):
        message += f" No finite value was found in {record.nfev:,} evaluations: all were NaN, infinite or failed."
        return Status.NO_FINITE_VALUE, message
    if rows and not record.feasible:
        worst = int(rows.violations(record.outputs[1:]).argmax())
        distance = rows.distances(record.outputs[1:])[worst]
        message += " No feasible point was found."
        return Status.INFEASIBLE, f"{message} The worst constraint is {rows.name(worst)}, violated by {distance:.6g}."
    return None, message


def _failures(record: Record) -> str:
    text = ""
    if record.nans and np.isfinite(record.fun):
        text += f" {record.nans:,} evaluations failed or gave NaN, and ranked last."
    if record.first_failure:
        text += f" The first failure (whole in `first_failure`): {record.first_failure.strip().splitlines()[-1]}"
    return text


def _history_table(rows: list[HistoryRow]) -> Any:
    import pyarrow as pa

    whole, real, lists = pa.int64(), pa.float64(), pa.list_(pa.int64())
    kinds = {"round": whole, "phase": pa.string(), "nfev": whole, "fun": real, "maxcv": real, "feasible": pa.bool_()}
    kinds |= {"groups": lists, "group_evals": lists}
    kinds |= {name: real for row in rows for name in row.columns if name not in kinds}
    return pa.Table.from_pylist([row._asdict() | row.columns for row in rows], pa.schema(kinds))

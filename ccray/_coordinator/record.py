"""What a run has found so far: the best point, the counts and the history."""

from typing import Any

import numpy as np

from ccray._evaluation.kernel import better
from ccray._evaluation.turn import WORST, Outcome
from ccray._types import Array, State


def new_record(x: Array, milestones: tuple[int, ...]) -> State:
    return {
        "nfev": 0,
        "nans": 0,
        "first_failure": None,
        "x": x,
        "outputs": np.full(1, np.nan),
        "key": list(WORST),
        "milestones": [[evals, *WORST] for evals in milestones],  # the best key within that many evaluations
    }


def add_outcome(record: State, context_x: Array, indices: Array, outcome: Outcome) -> None:
    """Turns count as if taken one after another, in the order of the plan."""
    for milestone in record["milestones"]:
        for _, *key in outcome.trace[outcome.trace[:, 0] <= milestone[0] - record["nfev"]][-1:].tolist():
            if better(*key, *milestone[1:]):
                milestone[1:] = key
    if better(*outcome.best.key, *record["key"]):
        x = context_x.copy()
        x[indices] = outcome.best.part
        record.update(x=x, outputs=outcome.best.outputs, key=list(outcome.best.key))
    record["nfev"] += outcome.spent
    record["nans"] += outcome.nans
    record["first_failure"] = record["first_failure"] or outcome.first_failure


def history_table(rows: list[State]) -> Any:
    import pyarrow as pa

    kinds = {"round": pa.int64(), "phase": pa.string(), "nfev": pa.int64(), "fun": pa.float64(), "maxcv": pa.float64()}
    kinds["feasible"] = pa.bool_()
    kinds |= dict.fromkeys(("groups", "group_evals"), pa.list_(pa.int64()))
    kinds |= {name: pa.float64() for row in rows for name in row if name not in kinds}
    return pa.Table.from_pylist(rows, pa.schema(kinds))

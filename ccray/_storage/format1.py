"""Reads a checkpoint of format 1, whose state is nested dicts, as version 1 of each state class.

This file is frozen: when a class changes, the codec takes its version 1 the rest of the way.
"""

from typing import Any

import numpy as np

from ccray._numerics.types import Json
from ccray._storage.codec import as_record, build

# A subsolver's state is known by its keys, wherever it lies: in a relay, or inside the state of a user's own.
_TAGS = {
    frozenset(keys.split()): tag
    for tag, keys in {
        "cma-es": "run left level shaping fruitless runs won multimodal promise",
        "cma-run": "mean covariance factor step_path covariance_path weights stream scalars",
        "coordinate": "steps order stream scalars",
        "de": "population merits stream contested",
        "echt-member": "population outputs recipes successes worst stream scalars",
        "l-bfgs": "x gradient steps changes inverse_products scalars",
        "mos": "states stale shares gains spent current",
        "mvmo-sh": "swarm local local_spent",
        "mvmo-swarm": "archives merits ranking means shapes others cursors child stream scalars",
        "sansde": "population merits rates chances tallies stream scalars contested",
        "solis-wets": "bias stream numbers",
    }.items()
}
_ROW = ("round", "phase", "nfev", "fun", "maxcv", "feasible", "groups", "group_evals")


def read(content: Json) -> Any:
    old = content["state"]
    found, prices = old["structure"], old["prices"]
    state = build(
        "run",
        1,
        **_same(old, "x sizes outputs begun"),
        record=_record(old["record"]),
        partial=old["partial"] and _record(old["partial"]),
        revision=old["version"],
        starts=None,
        learned=_learned(found) if found else None,
        schedule=_schedule(old["schedule"]),
        lagrangian=_lagrangian(prices) if prices else None,
        repair=build("repair", 1, **old["repair"]),
        history=[_row(row) for row in old["history"]],
    )
    bounds = np.column_stack(content["bounds"])
    return build("checkpoint", 1, state=state, bounds=bounds, **_same(content, "fingerprints seconds"))


def _same(old: Json, names: str) -> Json:
    return {name: old[name] for name in names.split()}


def _record(old: Json) -> Any:
    return build("record", 1, **_same(old, "x outputs nfev nans first_failure"), key=tuple(old["key"]))


def _row(old: Json) -> Any:
    columns = {name: value for name, value in old.items() if name not in _ROW}
    return build("history-row", 1, **{name: old[name] for name in _ROW}, columns=columns)


def _learned(old: Json) -> Any:
    found = old["found"]
    structure = build("structure", 1, **found, verified=found["independent"])
    return build("learned", 1, structure=structure, **_same(old, "looks spent"))


def _lagrangian(old: Json) -> Any:
    x, outputs = old["anchor"]
    return build(
        "lagrangian",
        1,
        **_same(old, "multipliers penalties first_penalties first_best best stalls softened"),
        first_residual=old["leash"],
        violations=old["errors"],
        x=x,
        outputs=outputs,
        period_start=old["changed_at"],
        gains=list(map(tuple, old["gains"])),
    )


def _schedule(old: Json) -> Any:
    populations = [_population(population) for population in old["populations"]]
    if "ledger" in old:
        gains = np.zeros(len(old["groups"]))
        more = {**_same(old, "groups pairs"), "gains": gains}
    elif populations:
        more = {**_same(old, "gains spent next"), "groups": [p["indices"] for p in old["populations"]]}
    else:
        more = {}
    return build("schedule", 1, populations=populations, born=old["born"], **more)


def _population(old: Json) -> Any:
    role, state = old.get("role", "given"), _subsolver_state(old["state"])
    if state and role == "newton":
        state = build("newton", 1, **state)
    elif state and role == "gradient":
        state = build("kink-aware", 1, smooth=state)
    elif state and role == "scout":
        state = build("scout", 1, ensemble=build("ensemble", 1, members=state["members"]), spent=state["spent"])
    offer, same = None if role == "given" else role, _same(old, "indices group serial seen")
    return build("population", 1, **same, offer=offer, state=state, inherited=old.get("inherited"))


def _subsolver_state(old: Any) -> Any:
    if isinstance(old, list):
        return [_subsolver_state(item) for item in old]
    if isinstance(old, np.ndarray) and old.dtype.names:
        return as_record(old)
    if not isinstance(old, dict):
        return old
    fields = {name: _subsolver_state(value) for name, value in old.items()}
    tag = _tag_of(old)
    return build(tag, 1, **fields) if tag else fields


def _tag_of(old: Any) -> str | None:
    """A state with a single key could be anyone's, so its content must fit too."""
    keys = frozenset(old) if isinstance(old, dict) else frozenset()
    if keys == {"scalars"}:
        return "mts-ls1" if "shrink" in (np.asarray(old["scalars"]).dtype.names or ()) else None
    if keys == {"members"} and isinstance(old["members"], list):
        return "ensemble" if set(map(_tag_of, old["members"])) == {"echt-member"} else None
    return _TAGS.get(keys) or _TAGS.get(keys | {"contested"})  # a technique of a relay that has not yet had a turn

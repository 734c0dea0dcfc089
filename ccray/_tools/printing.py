"""What the commands print on standard output."""

import collections
import csv
import math
import sys
from pathlib import Path
from typing import Any

from ccray._storage.folder import as_path, summary
from ccray._storage.params import as_json as as_json_value
from ccray._tools.streams import print_json
from ccray._tools.tables import as_text


def print_result(result: Any, folder: Path | None, as_json: bool) -> None:
    if as_json:
        arrays = {"x": result.x.tolist(), "groups": [group.tolist() for group in result.groups]}
        arrays["params"] = as_json_value(result.params)
        arrays["constraints"] = as_json_value(result.constraints.to_pylist())
        print_json(summary(result) | arrays | {"output": folder and str(folder)})
        return
    _print_fields(
        {
            "problem": result.problem,
            "method": result.method,
            "fun": repr(result.fun),
            "noise": "not measured" if math.isnan(result.noise) else f"{result.noise:.2g} in one evaluation",
            "maxcv": f"{result.maxcv:.6g}",
            "success": result.success,
            "verdict": result.verdict,
            "message": result.message,
            "nfev": f"{result.nfev:,} in {result.nit:,} rounds and {result.seconds:.1f} s",
            **({"njev": f"{result.njev:,}"} if result.njev else {}),
            "groups": _sizes(result.groups),
            "seed": result.seed,
            **_whereabouts(result, folder),
        }
    )


def _whereabouts(result: Any, folder: Path | None) -> dict[str, Any]:
    if result.get("unsaved"):
        return {"output": f"NOT SAVED to {folder}; keep the point below", "x": ",".join(map(repr, result.x.tolist()))}
    return {"output": folder or "not saved; pass --output or --json to keep the best point"}


def print_point(result: Any, folder: Path) -> None:
    """As CSV that `--x0` reads. With names, a choice is its option's number, and then the option."""
    from ccray._api.load import named_variables

    slots, values = named_variables(as_path("folder", folder)), result.x.tolist()
    if not slots:
        print(*map(repr, values), sep="\n")
        return
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(["name", "value", *(["option"] if any(slot.options for slot in slots) else [])])
    for slot in slots:
        for i in range(slot.start, slot.start + slot.size):
            option = [as_text(f"({slot.options[int(values[i])]})")] if slot.options else []
            writer.writerow([as_text(slot.label(i)), int(values[i]) if slot.integer else values[i], *option])


def finish(result: Any, folder: Path | None, as_json: bool) -> None:
    from ccray._engine.stopping import Status

    print_result(result, folder, as_json)
    if not result.success or result.get("unsaved"):
        sys.exit(130 if result.status == Status.INTERRUPTED else 1)


def print_structure(name: str, result: Any, as_json: bool) -> None:
    if as_json:
        sets = {key: [group.tolist() for group in result[key]] for key in ("groups", "components")}
        print_json({"problem": name, **result, **sets, "separable": result.separable.tolist()})
        return
    verdict = "components do not interact" if result.verified else "no: the groups may interact"
    fields = {
        "groups": _sizes(result.groups),
        "components": _sizes(result.components),
        "separable": result.separable.size,
    }
    _print_fields({"problem": name, **fields, "verified": verdict, "nfev": f"{result.nfev:,}", "seed": result.seed})


def print_names(as_json: bool) -> None:
    from ccray._engine.method import PRESETS
    from ccray._grouping.registry import NAMES as GROUPINGS
    from ccray.problems._registry import NAMES, members, suite
    from ccray.subsolvers._registry import SUBSOLVERS

    names = {"methods": list(PRESETS), "groupings": list(GROUPINGS), "subsolvers": list(SUBSOLVERS)}
    if as_json:
        print_json(names | {"problems": [member for name in NAMES for member in members(name)]})
        return
    _print_fields({kind: ", ".join(values) for kind, values in names.items()})
    print("\nproblems")
    counts = {name: suite(name).functions for name in NAMES}
    _print_fields(
        {f"  {name}{f':f1..f{count}' if count else ''}": suite(name).summary for name, count in counts.items()}
    )


def _sizes(groups: list[Any]) -> str:
    counts = collections.Counter(map(len, groups))
    return ", ".join(f"{count} of size {size}" for size, count in sorted(counts.items(), reverse=True)) or "none"


def _print_fields(fields: dict[str, Any]) -> None:
    width = max(map(len, fields))
    for name, value in fields.items():
        print(f"{name:{width}}  {''.join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))}")

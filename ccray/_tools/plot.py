"""Pictures of runs and benchmarks."""

import collections
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from ccray._api.load import load
from ccray._api.result import Result, details_of
from ccray._model.errors import InputError, brief, look_up
from ccray._numerics.types import Array
from ccray._tools import bands
from ccray._tools.axes import panels, plain_style, scale_axes, shown_label
from ccray._tools.bench import store

_MOST_PANELS = 24
_MOST_BARS = 40
_PIXELS = 1000  # per side of the structure picture; more variables share a pixel
_OF_MANY_RUNS = ("convergence", "violation", "targets")


class _Run(NamedTuple):
    label: str
    result: Any


def plot(runs: Any, kind: str = "convergence", output: str | os.PathLike[str] | None = None) -> Figure:
    """Draws runs, and returns the matplotlib Figure.

    Args:
        runs: A result or a run folder, a list of them, or a dict of them by label. A dict of lists of runs, or a
            folder of `ccray bench`, is drawn as medians with a band between the quartiles.
        kind: "convergence", "violation", "targets" (the share of targets reached), "budget" (evaluations and gain by
            solver) or "structure" (the groups).
        output: A file to save the picture in.
    """
    kinds = {"convergence": _convergence, "violation": _violation, "budget": _budget, "structure": _structure}
    kind = look_up("kind", kind, {name: name for name in (*kinds, "targets")})
    given = _labelled(runs)
    with plain_style():
        figure = Figure(figsize=(8, 4.8), dpi=130, layout="constrained")
        if kind == "targets" or any(_is_bench(item) or isinstance(item, list | tuple) for _, item in given):
            _draw_many(figure, given, kind)
        else:
            kinds[kind](figure, [_as_run(label, item) for label, item in given])
        if output is not None:
            try:
                figure.savefig(output)
            except (OSError, ValueError) as error:
                raise InputError(f"Cannot write the picture to {output}: {error}") from None
    return figure


def _labelled(runs: Any) -> list[tuple[str | None, Any]]:
    if isinstance(runs, dict) and not _is_result(runs):
        given: list[tuple[str | None, Any]] = [(str(label), item) for label, item in runs.items()]
    else:
        given = [(None, item) for item in (runs if isinstance(runs, list | tuple) else [runs])]
    if not 0 < len(given) <= _MOST_PANELS:
        raise InputError(f"Give 1 to {_MOST_PANELS} runs to draw, not {len(given)}.")
    return given


def _is_result(item: Any) -> bool:
    return isinstance(item, dict) and "history" in item and "x" in item


def _is_bench(item: Any) -> bool:
    return isinstance(item, str | os.PathLike) and Path(item, store.SETTINGS).exists()


def curve_in(result: Result) -> Array:
    """Rows of (evaluations, violation, value), up to the run's last evaluation."""
    curve = np.column_stack([result.convergence[name].to_numpy() for name in ("nfev", "violation", "fun")])
    return np.vstack([curve, [result.nfev, *(curve[-1, 1:] if len(curve) else (np.inf, np.nan))]])


def _draw_many(figure: Figure, given: list[tuple[str | None, Any]], kind: str) -> None:
    benches = [Path(item) for _, item in given if _is_bench(item)]
    if kind not in _OF_MANY_RUNS or (benches and len(given) > 1):
        raise InputError(f"Draw a benchmark alone, and it or lists of runs as kind {' or '.join(_OF_MANY_RUNS)}.")
    curves: bands.Curves = store.load_curves(benches[0]) if benches else {}
    sign = 1.0
    for label, items in given if not benches else ():
        if not (listed := items if isinstance(items, list | tuple) else [items]):
            raise InputError(f"The list of runs for {label!r} is empty. Give at least one.")
        runs = [_as_run(label, item) for item in listed]
        for _, result in runs:
            sign = -1.0 if details_of(result).maximize else 1.0
            curves.setdefault(result.problem, {}).setdefault(runs[0].label, []).append(curve_in(result) * [1, 1, sign])
    if kind == "targets":
        bands.draw_targets(figure, curves)
    else:
        bands.draw_medians(figure, curves, "error" if benches else "value", violation=kind == "violation", sign=sign)
    if benches and (note := store.load_results(benches[0])[0]):
        figure.supxlabel(f"{figure.get_supxlabel()}  ({note})")


def _as_run(label: str | None, item: Any) -> _Run:
    if isinstance(item, str | os.PathLike):
        result = load(item)
        return _Run(label or f"{Path(item).resolve().name} ({result.method})", result)
    if not _is_result(item):
        raise InputError(f"Cannot draw {brief(item)}. Give results of ccray.minimize, or run folders.")
    return _Run(label or f"{item['method']}, seed {item['seed']}", item)


def _title(runs: list[_Run]) -> str:
    return "\n".join(list(dict.fromkeys(run.result.problem for run in runs))[:3])


def _curves(figure: Any, runs: list[_Run], curves: list[tuple[Array, Array, Array]], label: str) -> None:
    """Each curve has its evaluations, its values, and a mask of those to draw dotted."""
    axes, lines, any_infeasible = figure.add_subplot(), [], False
    for evals, values, infeasible in curves:
        lines += axes.step(evals, np.where(infeasible, np.nan, values), where="post", marker="." * (evals.size < 20))
        axes.step(evals, np.where(infeasible, values, np.nan), ":", where="post", color=lines[-1].get_color())
        any_infeasible |= bool(np.isfinite(values[infeasible]).any())
    scale_axes(axes, np.concatenate([values for _, values, _ in curves]))
    axes.set(xlabel="evaluations", ylabel=label + " (dotted: infeasible)" * any_infeasible, title=_title(runs))
    axes.legend(lines, [shown_label(run.label) for run in runs], frameon=False)


def _convergence(figure: Any, runs: list[_Run]) -> None:
    curves = [curve_in(run.result).T for run in runs]
    _curves(figure, runs, [(evals, values, violations > 0) for evals, violations, values in curves], "best value")


def _violation(figure: Any, runs: list[_Run]) -> None:
    columns = [[run.result.history[name].to_numpy() for name in ("nfev", "maxcv")] for run in runs]
    curves = [(evals, largest, np.zeros(evals.size, bool)) for evals, largest in columns]
    _curves(figure, runs, curves, "largest violation at the best point")


def _budget(figure: Any, runs: list[_Run]) -> None:
    """A bar for each solver's evaluations, and a mark for its share of the gain."""
    for axes, run in zip(panels(figure, len(runs), (7, 6)), runs, strict=True):
        spent, gained = work_done(run.result)
        names = [name for name, _ in spent.most_common()]
        if len(names) > _MOST_BARS:
            others = f"{len(names) - _MOST_BARS + 1} others"
            spent[others] = sum(spent.pop(name) for name in names[_MOST_BARS - 1 :])
            gained[others] = sum(gained.pop(name, 0.0) for name in names[_MOST_BARS - 1 :])
            names[_MOST_BARS - 1 :] = [others]
        axes.barh(names, [spent[name] for name in names], label="evaluations")
        if (total_gain := sum(gained.values())) > 0:
            unit = spent.total() / total_gain  # so that all the gain is as long as all the evaluations
            axes.plot([unit * gained[name] for name in names], names, "D", color="C1", label="gain", clip_on=False)
            axes.secondary_xaxis("top").xaxis.set_major_formatter(ticker.PercentFormatter(spent.total()))
            axes.legend(loc="lower right", frameon=False)
        axes.invert_yaxis()
        axes.margins(y=0.01)
        axes.tick_params(axis="y", labelsize=8)
        axes.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
        axes.set(xlabel="evaluations", title=f"{run.result.problem}\n{run.label}")


def work_done(result: Result) -> tuple[collections.Counter[str], dict[str, float]]:
    """Evaluations and gain, by solver. Turns that name none go by group."""
    spent: collections.Counter[str] = collections.Counter()
    gained: dict[str, float] = collections.defaultdict(float)
    before = 0
    for row in result.history.to_pylist():
        names = row.get("solvers") or [f"group {group}" if group >= 0 else "several groups" for group in row["groups"]]
        gains = row.get("gains") or [0.0] * len(names)
        for name, evals, gain in zip(names, row["group_evals"], gains, strict=True):
            spent[name] += evals
            gained[name] += gain if np.isfinite(gain) else 0.0
        spent["merging" if row["phase"] == "evolve" else row["phase"]] += row["nfev"] - before - sum(row["group_evals"])
        before = row["nfev"]
    return +spent, gained


def _structure(figure: Any, runs: list[_Run]) -> None:
    """Variables are sorted by group, so each group is a block; a separable variable is a dot on the diagonal."""
    for axes, run in zip(panels(figure, len(runs), (6.5, 6.5)), runs, strict=True):
        separable, start = np.zeros(run.result.x.size, bool), 0
        separable[run.result.separable] = True
        blocks = sorted((group for group in run.result.groups if not separable[group].all()), key=len, reverse=True)
        for k, group in enumerate(blocks[:_PIXELS]):
            edges = [start, start + group.size]
            axes.fill_between(edges, *edges, color=f"C{k % 10}", linewidth=0.5)
            if group.size > separable.size / 45:
                axes.text(*[np.mean(edges)] * 2, str(group.size), ha="center", va="center", color="white", size=6)
            start += group.size
        linked = sum(map(len, blocks))
        axes.plot([start, linked], [start, linked], color="C0")
        if count := int(separable.sum()):
            axes.plot(
                [linked, linked + count], [linked, linked + count], color="black", label=f"{count} separable variables"
            )
            axes.legend(frameon=False, loc="upper right")
        size = max(linked + count, 1)
        axes.set(xlim=(0, size), ylim=(size, 0), aspect="equal", xlabel="variables, sorted by group")
        axes.set_title(f"{run.result.problem}\n{run.label}: {len(blocks)} groups", size=10)

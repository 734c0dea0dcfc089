"""Pictures of runs and benchmarks."""

import collections
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ccray._api.load import load
from ccray._model.errors import InputError, brief, look_up
from ccray._numerics.types import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ccray._api.result import Result

_MOST_PANELS = 24
_MOST_BARS = 40
_PIXELS = 1000  # per side of the structure picture; more variables share a pixel


class _Run(NamedTuple):
    label: str
    result: Any

    def column(self, name: str) -> Array:
        return self.result.history[name].to_numpy()


def plot(runs: Any, kind: str = "convergence", output: str | os.PathLike[str] | None = None) -> "Figure":
    """Draws runs and returns the matplotlib Figure; with `output`, saves it too.

    `runs` is a result or a run folder, a list of them, a dict of them by label, or a folder of `ccray bench`.
    `kind` is "convergence", "violation", "budget" (evaluations by group) or "structure" (the groups).
    """
    draw = look_up(
        "kind", kind, {"convergence": _convergence, "violation": _violation, "budget": _budget, "structure": _structure}
    )
    try:
        import matplotlib
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError("Plots need matplotlib. Install it with `pip install matplotlib`.") from None
    given = _labelled(runs)
    with matplotlib.rc_context({"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False}):
        figure = Figure(figsize=(8, 4.8), dpi=130, layout="constrained")
        benches = [
            item for _, item in given if isinstance(item, str | os.PathLike) and Path(item, "bench.json").exists()
        ]
        if benches and (len(given) > 1 or draw not in (_convergence, _violation)):
            raise InputError(f"{benches[0]} is a benchmark. Draw it alone, as kind 'convergence' or 'violation'.")
        if benches:
            _medians(figure, Path(benches[0]), "violation" if draw is _violation else "error")
        else:
            draw(figure, [_as_run(label, item) for label, item in given])
        if output is not None:
            try:
                figure.savefig(output)
            except (OSError, ValueError) as error:
                raise InputError(f"Cannot write the picture to {output}: {error}") from None
    return figure


def _labelled(runs: Any) -> list[tuple[str | None, Any]]:
    if isinstance(runs, dict) and "history" not in runs:
        given: list[tuple[str | None, Any]] = [(str(label), item) for label, item in runs.items()]
    else:
        given = [(None, item) for item in (runs if isinstance(runs, list | tuple) else [runs])]
    if not 0 < len(given) <= _MOST_PANELS:
        raise InputError(f"Give 1 to {_MOST_PANELS} runs to draw, not {len(given)}.")
    return given


def _as_run(label: str | None, item: Any) -> _Run:
    if isinstance(item, str | os.PathLike):
        result = load(item)
        return _Run(label or f"{Path(item).resolve().name} ({result.method})", result)
    if not (isinstance(item, dict) and "history" in item):
        raise InputError(f"Cannot draw {brief(item)}. Give results of ccray.minimize, or run folders.")
    return _Run(label or f"{item['method']}, seed {item['seed']}", item)


def _panels(figure: Any, count: int, size: tuple[float, float]) -> list[Any]:
    columns = int(np.ceil(np.sqrt(count)))
    rows = -(-count // columns)
    figure.set_size_inches(size[0] * columns, size[1] * rows)
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _scale_axes(axes: Any, values: Array) -> None:
    """Logarithmic where the values span decades, also through zero and below it."""
    from matplotlib import ticker

    values = values[np.isfinite(values)]
    sizes = abs(values[values != 0])
    if sizes.size and sizes.max() > 50 * sizes.min():
        if values.min() > 0:
            axes.set_yscale("log")
        else:
            linear = 10 ** np.floor(np.log10(max(sizes.min(), 1e-40 * sizes.max())))
            axes.set_yscale("symlog", linthresh=linear, linscale=max(1, np.log10(sizes.max() / linear) / 10))
            axes.yaxis.get_major_locator().set_params(numticks=8)
            axes.set_ylim(2 * values.min() if values.min() else -linear / 5, max(3 * values.max(), values.max() / 3))
        axes.yaxis.set_minor_formatter(ticker.NullFormatter())
    axes.yaxis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:.7g}"))
    axes.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
    axes.grid(alpha=0.25)


def _title(runs: list[_Run]) -> str:
    return "\n".join(list(dict.fromkeys(run.result.problem for run in runs))[:3])


def _curves(figure: Any, runs: list[_Run], column: str, label: str) -> None:
    axes, lines, any_infeasible = figure.add_subplot(), [], False
    for run in runs:
        evals, values = run.column("nfev"), run.column(column)
        infeasible = ~run.column("feasible") & (column == "fun")
        lines += axes.step(evals, np.where(infeasible, np.nan, values), where="post", marker="." * (evals.size < 20))
        axes.step(evals, np.where(infeasible, values, np.nan), ":", where="post", color=lines[-1].get_color())
        any_infeasible |= bool(np.isfinite(values[infeasible]).any())
    _scale_axes(axes, np.concatenate([run.column(column) for run in runs]))
    axes.set(xlabel="evaluations", ylabel=label + " (dotted: infeasible)" * any_infeasible, title=_title(runs))
    # Matplotlib hides a label that starts with an underscore.
    axes.legend(lines, ["\u200b" * run.label.startswith("_") + run.label for run in runs], frameon=False)


def _convergence(figure: Any, runs: list[_Run]) -> None:
    _curves(figure, runs, "fun", "best value")


def _violation(figure: Any, runs: list[_Run]) -> None:
    _curves(figure, runs, "maxcv", "largest violation at the best point")


def _budget(figure: Any, runs: list[_Run]) -> None:
    """A bar for each solver's evaluations, and a mark for its share of the gain."""
    from matplotlib import ticker

    for axes, run in zip(_panels(figure, len(runs), (7, 6)), runs, strict=True):
        spent, gained = _work_done(run.result)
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


def _work_done(result: "Result") -> tuple[collections.Counter[str], dict[str, float]]:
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
    for axes, run in zip(_panels(figure, len(runs), (6.5, 6.5)), runs, strict=True):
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


def _medians(figure: Any, folder: Path, column: str) -> None:
    from ccray._tools.campaign import load_results

    note, table = load_results(folder)
    samples: Any = collections.defaultdict(lambda: collections.defaultdict(lambda: collections.defaultdict(list)))
    for run in table.to_pylist():
        samples[run["problem"]][run["method"]][run["evals"]].append(run[column])
    methods, lines = list(dict.fromkeys(table["method"].to_pylist())), {}
    problems = sorted(samples, key=lambda name: (len(name), name))
    for axes, problem in zip(
        _panels(figure, len(problems), (3.6, 2.7) if len(problems) > 2 else (7, 4.5)), problems, strict=True
    ):
        drawn = []
        for method, by_evals in samples[problem].items():
            medians = [np.median(by_evals[evals]) for evals in sorted(by_evals)]
            [lines[method]] = axes.plot(sorted(by_evals), medians, "o-", ms=4, color=f"C{methods.index(method)}")
            drawn += medians
        _scale_axes(axes, np.array(drawn))
        axes.set_title(problem, size=10)
    figure.legend(lines.values(), lines.keys(), loc="outside upper right", ncols=4, frameon=False)
    figure.supxlabel("evaluations" + (f"  ({note})" if note else ""))
    figure.supylabel(f"median {column}")

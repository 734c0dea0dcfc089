"""Pictures of many runs of each method: medians with bands, and the share of targets reached.

A curve has rows of (evaluations, violation, value), and holds each row until the next.
"""

from typing import Any

import numpy as np

from ccray._numerics.types import Array
from ccray._tools.axes import panels, scale_axes, shown_label
from ccray._tools.bench.statistics import SOLVED

Curves = dict[str, dict[str, list[Array]]]  # by problem and method
_POINTS = 300  # along the axis of evaluations
_TARGETS = 51  # for each problem, as in COCO


def _grid(curves: list[Array]) -> Array:
    first, last = min(curve[0, 0] for curve in curves), max(curve[-1, 0] for curve in curves)
    return np.unique(np.geomspace(max(first, 1), max(last, 1), _POINTS).round())


def _values_at(curve: Array, evals: Array, *, violation: bool = False) -> Array:
    """Infinite before the first row; and a value is infinite while its point is infeasible."""
    values = curve[:, 1] if violation else np.where(curve[:, 1] > 0, np.inf, curve[:, 2])
    return np.append(np.inf, values)[np.searchsorted(curve[:, 0], evals, side="right")]


def _quartiles(values: Array) -> Array:
    """The lower, the median and the upper, over runs; NaN where infinite. The median is that of the tables."""
    ordered, last = np.sort(values, axis=0), len(values) - 1
    median = (ordered[last // 2] + ordered[(last + 1) // 2]) / 2
    found = np.array([ordered[round(last / 4)], median, ordered[last - round(last / 4)]])
    return np.where(np.isfinite(found), found, np.nan)


def _methods(curves: Curves) -> list[str]:
    return list(dict.fromkeys(method for by_method in curves.values() for method in by_method))


def _log_evaluations(axes: Any) -> None:
    from matplotlib import ticker

    axes.set_xscale("log")
    axes.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())


def draw_medians(figure: Any, curves: Curves, label: str, *, violation: bool, sign: float = 1.0) -> None:
    methods, lines = _methods(curves), {}
    problems = sorted(curves, key=lambda name: (len(name), name))
    size = (3.6, 2.7) if len(problems) > 2 else (7, 4.5)
    for axes, problem in zip(panels(figure, len(problems), size), problems, strict=True):
        drawn = []
        for method, runs in curves[problem].items():
            evals, colour = _grid(runs), f"C{methods.index(method)}"
            values = np.array([_values_at(curve, evals, violation=violation) for curve in runs])
            low, median, high = (1.0 if violation else sign) * _quartiles(values)
            [lines[method]] = axes.step(evals, median, where="post", color=colour, marker="." * (evals.size == 1))
            axes.fill_between(evals, low, high, step="post", color=colour, alpha=0.2, linewidth=0)
            drawn += [low, median, high]
        scale_axes(axes, np.concatenate(drawn))
        _log_evaluations(axes)
        axes.set_title(problem, size=10)
    figure.legend(lines.values(), map(shown_label, lines), loc="outside upper right", ncols=4, frameon=False)
    figure.supxlabel("evaluations")
    figure.supylabel(f"{'violation' if violation else label}: median and quartiles")


def _targets(runs: list[Array]) -> Array:
    """Evenly on a log scale, from the median first feasible value down to the best that any run reached.

    Values are measured from 0, or from that best where it is negative, and no target is nearer to it than 1e-8.
    """
    feasible = [found for curve in runs if (found := curve[(curve[:, 1] == 0) & np.isfinite(curve[:, 2]), 2]).size]
    if not feasible:
        return np.full(_TARGETS, -np.inf)
    best, first = min(values.min() for values in feasible), np.median([values[0] for values in feasible])
    zero = min(best, 0.0)
    nearest = max(best - zero, SOLVED)
    return zero + np.geomspace(max(first - zero, nearest), nearest, _TARGETS + 1)[1:]


def draw_targets(figure: Any, curves: Curves) -> None:
    """Each problem weighs the same."""
    axes, lines = figure.add_subplot(), []
    pooled = {problem: [run for runs in by_method.values() for run in runs] for problem, by_method in curves.items()}
    evals = _grid([run for runs in pooled.values() for run in runs])
    targets = {problem: _targets(runs)[:, None] for problem, runs in pooled.items()}
    for method in _methods(curves):
        shares = [
            np.mean([(_values_at(run, evals) <= targets[problem]).mean(axis=0) for run in by_method[method]], axis=0)
            for problem, by_method in curves.items()
            if method in by_method
        ]
        lines += axes.step(evals, np.mean(shares, axis=0), where="post")
    _log_evaluations(axes)
    axes.set(xlabel="evaluations", ylabel="share of targets reached", ylim=(0, 1.01))
    axes.grid(alpha=0.25)
    axes.legend(lines, map(shown_label, _methods(curves)), frameon=False, loc="upper left")

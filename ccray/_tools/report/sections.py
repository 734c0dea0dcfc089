"""The sections of a report. Each returns its HTML, or nothing if the run has nothing to say there."""

import bisect
import collections
import html
import itertools
from collections.abc import Callable

import numpy as np

from ccray._api.evaluations import LogView
from ccray._api.notebook import table_html
from ccray._api.result import Result, details_of
from ccray._model.named import Slot
from ccray._numerics.types import Array
from ccray._tools.plot import curve_in, work_done
from ccray._tools.report import pictures
from ccray._tools.report.effects import effects_of

# These keep the page small, however large the run is.
_MOST_ROWS, _MOST_PICTURES, _MOST_CHARACTERS = 20, 12, 20_000
_MOST_NAMED = 200  # values of variables
_ON_BOUND = 1e-9  # of the range


def _paragraph(text: str) -> str:
    return f"<p>{html.escape(text)}</p>"


def _some_of(count: int, order: str) -> str:
    return f" The table has the {_MOST_ROWS} {order}." * (count > _MOST_ROWS)


def _namer(result: Result) -> Callable[[int], str]:
    slots = details_of(result).slots
    starts = [slot.start for slot in slots]
    return lambda i: slots[bisect.bisect_right(starts, i) - 1].label(i) if slots else f"x[{i}]"


def _stderr(result: Result) -> Array | None:
    return result.stderr if "residuals" in result else None


def convergence(result: Result, log: LogView) -> str:
    return pictures.convergence(curve_in(result)) if len(result.convergence) else ""


def gain_by_solver(result: Result, log: LogView) -> str:
    spent, gained = work_done(result)
    total, names = sum(gained.values()), sorted(spent, key=lambda name: (-gained.get(name, 0.0), -spent[name]))
    rows = [
        (name, f"{spent[name]:,}", f"{spent[name] / spent.total():.1%}", f"{gained[name] / total:.1%}" if total else "")
        for name in names[:_MOST_ROWS]
    ]
    return table_html(rows, ["Solver or measurement", "Evaluations", "Their share", "Share of the gain"]) * bool(rows)


def constraints(result: Result, log: LogView) -> str:
    if not (count := len(result.constraints)):
        return ""
    active = result.constraints.filter(result.constraints["active"])
    value, low, high, multiplier = (active[name].to_numpy() for name in ("value", "low", "high", "multiplier"))
    broken = abs(value - np.clip(value, low, high)) * (not result.success)
    shown = active.take(np.lexsort([-np.nan_to_num(abs(multiplier)), -broken])[:_MOST_ROWS])
    text = f"{len(active):,} of {count:,} constraints bind or are broken."
    if not len(active):  # as is usual with integers
        return _paragraph(f"{text} These are nearest to their limits.") + _nearest_to_limits(result)
    text += (
        " A multiplier is the change in the objective for each unit by which its limit moves; it is blank if unknown."
    )
    rows = [row.values() for row in shown.drop_columns("active").to_pylist()]
    text += _some_of(len(active), "that weigh most")
    return _paragraph(text) + table_html(map(list, rows), ["Name", "Value", "Low", "High", "Multiplier"])


def _nearest_to_limits(result: Result) -> str:
    table = result.constraints.select(["name", "value", "low", "high"])
    value, low, high = (table[name].to_numpy() for name in ("value", "low", "high"))
    shown = table.take(np.argsort(np.minimum(value - low, high - value))[: _MOST_ROWS // 2])
    return table_html([list(row.values()) for row in shown.to_pylist()], ["Name", "Value", "Low", "High"])


def _ranges(result: Result) -> Array:
    """A variable without bounds is measured in its own size."""
    bounds = details_of(result).bounds
    widths = np.full(result.x.size, np.inf) if bounds is None else bounds[:, 1] - bounds[:, 0]
    return np.where(np.isfinite(widths), widths, np.maximum(abs(result.x), 1.0))


def on_bounds(result: Result, log: LogView) -> str:
    details, name = details_of(result), _namer(result)
    if details.bounds is None:
        return _paragraph("The bounds are unknown, since the run's checkpoint cannot be read.")
    (low, high), near = details.bounds.T, _ON_BOUND * np.minimum(_ranges(result), abs(result.x) + 1)
    ordered = low < high
    for slot in (slot for slot in details.slots if slot.options):
        ordered[slot.start : slot.start + slot.size] = False
    at_low, at_high = ordered & (result.x - low <= near), ordered & (high - result.x <= near)
    places = np.flatnonzero(at_low | at_high)
    text = f"Of {low.size:,} variables, the low bound holds {at_low.sum():,} and the high bound {at_high.sum():,}."
    slopes = np.full(low.size, np.nan) if result.jac is None or "residuals" in result else result.jac
    shown = places[np.argsort(-np.nan_to_num(abs(slopes * _ranges(result))[places]), kind="stable")][:_MOST_ROWS]
    rows = [
        (name(i), "low" if at_low[i] else "high", result.x[i], None if np.isnan(slopes[i]) else slopes[i])
        for i in shown.tolist()
    ]
    table = table_html(rows, ["Variable", "Bound", "Value", "Slope of the objective"]) * bool(rows)
    return _paragraph(text + _some_of(places.size, "first, steepest first where slopes are known")) + table


def what_matters(result: Result, log: LogView) -> str:
    if not (effects := effects_of(result, log, _ranges(result))):
        return _paragraph("The run has no record of the effects of single variables.")
    sizes, name = np.nan_to_num(effects.sizes), _namer(result)
    shown = [i for i in np.argsort(-sizes, kind="stable")[:_MOST_ROWS].tolist() if sizes[i]]
    rows = [(name(i), result.x[i], f"{sizes[i]:.3g}", f"{sizes[i] / sizes.sum():.1%}") for i in shown]
    text = f"{effects.meaning} It was measured for {np.isfinite(effects.sizes).sum():,} of {sizes.size:,} variables."
    return _paragraph(text) + table_html(rows, ["Variable", "Value", "Effect", "Share"])


def variables(result: Result, log: LogView) -> str:
    errors, size = _stderr(result), result.x.size
    slots = details_of(result).slots or [Slot("x", 0, (size,))]
    drawn = [slot for slot in slots if slot.size > _MOST_ROWS and not slot.options][:_MOST_PICTURES]
    drawn_names = {slot.name for slot in drawn}
    listed = (
        (slot, i) for slot in slots if slot.name not in drawn_names for i in range(slot.start, slot.start + slot.size)
    )
    rows = [
        [slot.label(i), slot.options[int(result.x[i])] if slot.options else result.x[i]]
        + ([] if errors is None else [errors[i]])
        for slot, i in itertools.islice(listed, _MOST_NAMED)
    ]
    parts = [table_html(rows, ["Variable", "Value", *["Standard error"] * (errors is not None)])] * bool(rows)
    for slot in drawn:
        own = slice(slot.start, slot.start + slot.size)
        picture = pictures.values(result.x[own].reshape(slot.shape), None if errors is None else errors[own])
        parts.append(f"<h3>{html.escape(slot.name[:_MOST_NAMED])}</h3>{picture}")
    if missing := size - len(rows) - sum(slot.size for slot in drawn):
        parts.append(_paragraph(f"{missing:,} more variables are not shown. `ccray show --x` prints them all."))
    return "".join(parts)


def _vector(found: Array | None, kind: str) -> str:
    if found is None or found.size < 2:
        return ""
    largest = np.argsort(-abs(found), kind="stable")[: _MOST_ROWS // 2].tolist()
    return pictures.values(found) + table_html([(i, found[i]) for i in largest], [f"Largest {kind}s", "Value"])


def terms(result: Result, log: LogView) -> str:
    return _vector(result.terms, "term")


def residuals(result: Result, log: LogView) -> str:
    return _vector(result.get("residuals"), "residual")


def failures(result: Result, log: LogView) -> str:
    parts = [_paragraph(f"{result.nfail:,} of {result.nfev:,} evaluations failed or gave NaN.")]
    texts = log.table["failure"].drop_null().to_pylist()
    if causes := collections.Counter(text.strip().rpartition("\n")[2] for text in texts).most_common(_MOST_ROWS):
        parts.append(table_html([(f"{count:,}", cause) for cause, count in causes], ["Times", "Cause"]))
    if result.first_failure:
        parts.append(f"<h3>The first</h3><pre>{html.escape(result.first_failure[-_MOST_CHARACTERS:])}</pre>")
    return "".join(parts)


def times(result: Result, log: LogView) -> str:
    seconds = log.table["seconds"].to_numpy()
    if not (seconds := seconds[seconds > 0]).size:
        return ""
    median, slow = np.quantile(seconds, [0.5, 0.95])
    text = (
        f"The {seconds.size:,} logged evaluations took {seconds.sum():.3g} s in all. The median is {median:.3g} s, "
        f"one in twenty took over {slow:.3g} s, and the longest {seconds.max():.3g} s."
    )
    return _paragraph(text) + pictures.times(seconds)


SECTIONS = {
    "Convergence": convergence,
    "Gain by solver": gain_by_solver,
    "Binding constraints": constraints,
    "Variables on their bounds": on_bounds,
    "Variables that matter most": what_matters,
    "The best point": variables,
    "Terms": terms,
    "Residuals": residuals,
    "Failures": failures,
    "Evaluation times": times,
}

"""The report's pictures, as HTML. They are PNG, so their size does not grow with the run. Names stay outside them."""

import base64
import io
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from ccray._numerics.types import Array
from ccray._tools.axes import scale_axes

_WIDTH = 9.0  # inches
_MOST_STEMS = 100  # values; more are drawn as a line
_MOST_STRETCH = 4  # of a map's long side over its short one, up to which its cells are square


def _panels(count: int, height: float = 2.9) -> list[Any]:
    figure = Figure(figsize=(_WIDTH, height), dpi=100, layout="constrained")
    return list(figure.subplots(1, count, squeeze=False)[0])


def _image(axes: Any, description: str) -> str:
    axes.figure.savefig(file := io.BytesIO(), format="png", metadata={"Software": None})
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}">'


def convergence(curve: Array) -> str:
    """The distance to the last best value, on a log scale, shows late gains that the value itself hides."""
    evals, violations, values = curve.T
    feasible, (left, right) = (violations == 0) & np.isfinite(values), _panels(2)
    left.step(evals, np.where(feasible, values, np.nan), where="post")
    left.step(evals, np.where(feasible, np.nan, values), ":", where="post", color="C0")
    left.set(xlabel="evaluations", title="Best value" + " (dotted: infeasible)" * bool(violations.any()))
    scale_axes(left, values)
    gaps = np.where(feasible, abs(values - values[-1]), np.nan) if feasible[-1] else violations
    gaps = np.where((gaps > 0) & (gaps < np.inf), gaps, np.nan)
    right.step(evals, np.where(np.isnan(gaps), np.append(np.nan, gaps[:-1]), gaps), where="post")
    scale_axes(right, np.zeros(0))
    if np.isfinite(gaps).any():
        right.set_yscale("log")
        right.yaxis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:g}"))
        right.yaxis.set_minor_formatter(ticker.NullFormatter())
    right.set(xlabel="evaluations", title="Distance to the last best value" if feasible[-1] else "Violation")
    right.set_xlim(left.get_xlim())
    return _image(left, "Convergence")


def values(found: Array, errors: Array | None = None) -> str:
    """A curve with a band of two standard errors, or a map with those errors beside it."""
    errors = None if errors is None or not np.isfinite(errors).any() else np.where(np.isfinite(errors), errors, np.nan)
    found = np.where(np.isfinite(found), found, np.nan).squeeze()
    if found.ndim > 1:
        return _maps(found, errors)
    [axes], places = _panels(1, 2.4), np.arange(found.size)
    axes.plot(places, found, ".-" if found.size <= _MOST_STEMS else "-", linewidth=1)
    if errors is not None:
        band = found - 2 * errors.ravel(), found + 2 * errors.ravel()
        axes.fill_between(places, *band, alpha=0.25, linewidth=0, label="two standard errors")
        axes.legend(frameon=False)
    axes.set_xlabel("index")
    axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    axes.grid(alpha=0.25)
    return _image(axes, "Values by index")


def _maps(found: Array, errors: Array | None) -> str:
    """With more than two axes, the leading ones are stacked."""
    layers = {"Value": found} | ({} if errors is None else {"Standard error": errors})
    for axes, (title, layer) in zip(_panels(len(layers), 3.4), layers.items(), strict=True):
        cells = layer.reshape(-1, found.shape[-1])
        aspect = "equal" if max(cells.shape) <= _MOST_STRETCH * min(cells.shape) else "auto"
        axes.figure.colorbar(axes.imshow(cells, aspect=aspect, cmap="viridis" if title == "Value" else "magma"))
        axes.set_title(title)
    return _image(axes, "Map of the values")


def times(seconds: Array) -> str:
    [axes] = _panels(1, 2.2)
    axes.hist(seconds, np.geomspace(seconds.min() / 1.1, seconds.max() * 1.1, 60))
    axes.set(xscale="log", xlabel="time of one evaluation", ylabel="evaluations")
    axes.xaxis.set_major_formatter(ticker.EngFormatter(unit="s"))
    axes.xaxis.set_minor_formatter(
        ticker.EngFormatter(unit="s") if seconds.max() < 5 * seconds.min() else ticker.NullFormatter()
    )
    return _image(axes, "Histogram of evaluation times")

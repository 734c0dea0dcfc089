"""What all pictures share: their style, panels and scales."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib import ticker

from ccray._numerics.types import Array


def plain_style() -> Any:
    """A context in which a user's text is never read as a formula."""
    return matplotlib.rc_context({"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False})


def shown_label(label: str) -> str:
    """Matplotlib leaves out of a legend any label that starts with an underscore."""
    return "\u200b" * label.startswith("_") + label


def panels(figure: Any, count: int, size: tuple[float, float]) -> list[Any]:
    columns = int(np.ceil(np.sqrt(count)))
    rows = -(-count // columns)
    figure.set_size_inches(size[0] * columns, size[1] * rows)
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def scale_axes(axes: Any, values: Array) -> None:
    """Logarithmic where the values span decades, also through zero and below it."""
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

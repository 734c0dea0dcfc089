"""A result's short summary, as a notebook shows it and as a report begins."""

import html
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

_MOST_NAMED = 6
_LONGEST_CELL = 2000  # characters


def table_html(rows: Iterable[Sequence[Any]], header: Sequence[str] = ()) -> str:
    """Every cell stays text, for MathJax too."""

    def line(cells: Sequence[Any], tag: str) -> str:
        return "<tr>" + "".join(f'<{tag} style="text-align:left">{_text(cell)}</{tag}>' for cell in cells) + "</tr>"

    lines = [line(header, "th")] * bool(header) + [line(row, "td") for row in rows]
    return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(lines)}</table>'


def _text(cell: Any) -> str:
    text = "" if cell is None else f"{cell:.6g}" if isinstance(cell, float) else str(cell)
    return html.escape(text if len(text) <= _LONGEST_CELL else f"{text[:_LONGEST_CELL]}...")


def summary_html(result: Any) -> str:
    rows: list[tuple[str, Any]] = [
        ("Verdict", result.verdict),
        ("Best value", f"{result.fun:.10g}"),
        ("Message", result.message),
        (
            "Evaluations",
            f"{result.nfev:,} in {result.seconds:.3g} s" + f", {result.nfail:,} failed" * bool(result.nfail),
        ),
        ("Variables", f"{result.x.size:,}: {np.array2string(result.x, threshold=_MOST_NAMED, precision=6)}"),
    ]
    if count := len(result.constraints):
        names = result.constraints.filter(result.constraints["active"])["name"]
        listed = ", ".join(names[:_MOST_NAMED].to_pylist()) + ", ..." * (len(names) > _MOST_NAMED)
        rows.append(("Binding constraints", f"{len(names):,} of {count:,}" + f": {listed}" * bool(listed)))
    return table_html(rows)

"""A benchmark's statistics as text, Markdown, CSV or LaTeX. Names stay text in each."""

import csv
import io
import math
import re
from collections.abc import Callable, Sequence
from typing import Any

from ccray._tools.bench.statistics import (
    SIGNIFICANCE,
    SOLVED,
    Summary,
    friedman,
    last_milestones,
    standings,
    summaries,
)
from ccray._tools.tables import as_text

_COLUMNS = [*Summary._fields[:-2], "vs first", "p (Holm)"]
_STANDINGS = ["method", "mean rank", "better than first", "same", "worse", "p (Holm)"]
_VALUES = "Values are errors where the optimum is known."
_TEST = f"Wilcoxon rank-sum test against the first method, at {SIGNIFICANCE:g} after Holm's correction"
_MARKS = {"better": "$^{+}$", "same": r"$^{\approx}$", "worse": "$^{-}$", "": ""}
_LATEX_ESCAPES = {char: "\\" + char for char in "#$%&_{}"} | {"[": "{[}", "]": "{]}", "*": "{*}", "\n": " "}
_LATEX_ESCAPES |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX_ESCAPES |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
Rows = Sequence[Sequence[Any]]


def render(table: Any, style: str, notes: list[str]) -> str:
    return STYLES[style.lower()](summaries(table), notes)


def _friedman_sentence(rows: list[Summary]) -> str:
    if not (test := friedman(rows)):
        return "A Friedman test needs three methods and two problems."
    return f"Friedman test of the ranks at the last milestones: chi-square = {test[0]:.4g}, p = {test[1]:.3g}."


def _with_standings(write: Callable[[list[str], Rows], str]) -> Callable[[list[Summary], list[str]], str]:
    def style(rows: list[Summary], notes: list[str]) -> str:
        tables = write(_COLUMNS, rows), write(_STANDINGS, standings(rows))
        return "\n\n".join([*notes, *tables, _friedman_sentence(rows), f"{_VALUES} vs first: {_TEST}."])

    return style


def _cell(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else "" if value is None else str(value)


def _text(header: list[str], rows: Rows) -> str:
    cells = [header, *([_cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def _markdown(header: list[str], rows: Rows) -> str:
    escaped = ([re.sub(r"([|*_`<\[\\])", r"\\\1", _cell(value)) for value in row] for row in rows)
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *escaped])


def _csv(rows: list[Summary], notes: list[str]) -> str:
    """New columns go last, so that programs which count columns keep working."""
    means = {standing.method: standing.mean_rank for standing in standings(rows)}
    out, (_, friedman_p) = io.StringIO(), friedman(rows) or (None, None)
    lines = [[*row[:-1], means[row.method], " ".join(notes), row.corrected_p, friedman_p] for row in rows]
    header = [*_COLUMNS[:-1], "mean rank", "note", _COLUMNS[-1], "p (Friedman)"]
    safe = ([as_text(value) if isinstance(value, str) else value for value in line] for line in lines)
    csv.writer(out, lineterminator="\n").writerows([header, *safe])
    return out.getvalue().rstrip("\n")


def _latex_text(text: str) -> str:
    return text.translate(str.maketrans(_LATEX_ESCAPES))


def _latex_number(value: float) -> str:
    return "0" if abs(value) < SOLVED else f"{value:.2e}" if math.isfinite(value) else "--"


def _latex_cell(row: Summary, is_best: bool) -> str:
    median = _latex_number(row.median)
    median = rf"\textbf{{{median}}}" if is_best else median
    infeasible = f" [{row.feasible}/{row.runs}]" * (row.feasible < row.runs)
    return f"{median}{_MARKS[row.outcome]} ({_latex_number(row.std)}){infeasible}"


def _latex(rows: list[Summary], notes: list[str]) -> str:
    """A row for each problem at its last milestone. It needs the package booktabs."""
    final, totals = last_milestones(rows), standings(rows)

    def line(*cells: str) -> str:
        return " & ".join(cells) + r" \\"

    body = []
    for own in zip(*final.values(), strict=True):
        least = min(row.rank for row in own)
        body.append(line(_latex_text(own[0].problem), *(_latex_cell(row, row.rank == least) for row in own)))
    counts = [f"{total.better}/{total.same}/{total.worse}" for total in totals[1:]]
    footer = [line("Mean rank", *(f"{total.mean_rank:.2f}" for total in totals)), line(r"$+/\approx/-$", "", *counts)]
    if friedman(rows):
        footer.append(line("$p$ (Holm)", "", *(f"{total.corrected_p:.3g}" for total in totals[1:])))
    budgets = " or ".join(f"{evals:,}" for evals in sorted({row.evals for own in final.values() for row in own}))
    caption = (
        f"Median (standard deviation) of {rows[-1].runs} runs after {budgets} evaluations, with the feasible runs in "
        f"brackets where some are not. {_VALUES} Marks: {_TEST}. {_friedman_sentence(rows) * bool(friedman(rows))} "
    )
    head = [r"\begin{table}", rf"\caption{{{_latex_text(caption + ' '.join(notes)).strip()}}}", r"\centering"]
    head += [rf"\begin{{tabular}}{{l{'r' * len(final)}}}", r"\toprule", line("Problem", *map(_latex_text, final))]
    return "\n".join(
        [*head, r"\midrule", *body, r"\midrule", *footer, r"\bottomrule", r"\end{tabular}", r"\end{table}"]
    )


STYLES = {"text": _with_standings(_text), "markdown": _with_standings(_markdown), "csv": _csv, "latex": _latex}

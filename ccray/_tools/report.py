"""A benchmark's statistics, as text, Markdown or CSV."""

import collections
import csv
import io
import re
from typing import Any

import numpy as np
from scipy import stats

from ccray._tools.tables import as_text

_SIGNIFICANCE = 0.05
_SOLVED = 1e-8  # smaller errors count as equal, as in the competitions
_COLUMNS = [
    "problem",
    "method",
    "evals",
    "runs",
    "feasible",
    "best",
    "median",
    "worst",
    "mean",
    "std",
    "rank",
    "p",
    "vs first",
]
Row = list[Any]


def statistics(table: Any) -> list[Row]:
    """One row per milestone, problem and method. Infeasible runs rank after feasible ones, by violation."""
    samples: Any = collections.defaultdict(lambda: collections.defaultdict(list))
    for run in table.to_pylist():
        samples[run["evals"], run["problem"]][run["method"]].append((run["violation"], run["error"]))
    rows = []
    for (evals, problem), by_method in sorted(samples.items(), key=lambda item: item[0][0]):
        keys = {method: [(v, 0.0 if abs(e) < _SOLVED else e) for v, e in runs] for method, runs in by_method.items()}
        place = {key: i for i, key in enumerate(sorted({key for runs in keys.values() for key in runs}))}
        places = [[place[key] for key in runs] for runs in keys.values()]
        ranks = stats.rankdata([np.median(sample) for sample in places])
        for k, (method, runs) in enumerate(by_method.items()):
            errors = np.array([error for _, error in sorted(runs)])
            with np.errstate(invalid="ignore"):
                spread = errors.std(ddof=1) if errors.size > 1 else 0.0
            summary = [
                errors[0],
                errors[[(errors.size - 1) // 2, errors.size // 2]].mean(),
                errors[-1],
                errors.mean(),
                spread,
            ]
            comparison = _compare(places[k], places[0]) if k else ["", ""]
            feasible = sum(violation == 0 for violation, _ in runs)
            rows.append(
                [problem, method, evals, len(runs), feasible, *map(float, summary), float(ranks[k]), *comparison]
            )
    return rows


def _compare(sample: list[int], first: list[int]) -> Row:
    """Wilcoxon's rank-sum test, in the Mann-Whitney form, which corrects for ties."""
    if len({*sample, *first}) == 1:
        return [1.0, "same"]
    test = stats.mannwhitneyu(sample, first)
    direction = "better" if test.statistic < len(sample) * len(first) / 2 else "worse"
    return [float(test.pvalue), direction if test.pvalue < _SIGNIFICANCE else "same"]


def ranking(rows: list[Row]) -> list[Row]:
    """Per method, at each problem's last milestone: its mean rank, and how it fared against the first method."""
    final = collections.defaultdict(list)
    for row in {(row[0], row[1]): row for row in rows}.values():
        final[row[1]].append(row)
    return [
        [
            method,
            float(np.mean([row[10] for row in own])),
            *(sum(row[12] == word for row in own) for word in ("better", "same", "worse")),
        ]
        for method, own in final.items()
    ]


def render(table: Any, style: str, notes: list[str]) -> str:
    write = STYLES[style.lower()]
    rows = statistics(table)
    if write is _csv:
        means = {row[0]: row[1] for row in ranking(rows)}
        return _csv([*_COLUMNS, "mean rank", "note"], [[*row, means[row[1]], " ".join(notes)] for row in rows])
    totals = write(["method", "mean rank", "better than first", "same", "worse"], ranking(rows))
    legend = "Values are errors where the optimum is known. p: Wilcoxon rank-sum test against the first method."
    return "\n\n".join([*notes, write(_COLUMNS, rows), totals, legend])


def _cell(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _text(header: list[str], rows: list[Row]) -> str:
    cells = [header, *([_cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def _markdown(header: list[str], rows: list[Row]) -> str:
    cells = [
        header,
        ["---"] * len(header),
        *([re.sub(r"([|*_`<\[\\])", r"\\\1", _cell(v)) for v in row] for row in rows),
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in cells)


def _csv(header: list[str], rows: list[Row]) -> str:
    """Text that a spreadsheet would take for a formula is quoted with an apostrophe."""
    out = io.StringIO()
    safe = ([as_text(v) if isinstance(v, str) else v for v in row] for row in rows)
    csv.writer(out, lineterminator="\n").writerows([header, *safe])
    return out.getvalue().rstrip("\n")


STYLES = {"text": _text, "markdown": _markdown, "csv": _csv}

"""The tables. A problem's instance is the unit of their statistics, since its budgets are not independent."""

import collections
from collections.abc import Callable

import numpy as np
from scipy import stats

from scoreboard.running import Cell

Scores = dict[Cell, dict[str, float]]


def _instances(values: dict[Cell, float]) -> dict[tuple[str, str], list[float]]:
    by_instance, by_problem = collections.defaultdict(list), collections.defaultdict(list)
    for cell, value in values.items():
        by_instance[cell[:3]].append(value)
    for instance, found in by_instance.items():
        by_problem[instance[:2]].append(float(np.mean(found)))
    return by_problem


def _mean(values: dict[Cell, float]) -> tuple[float, float]:
    """Over the problems, with the half-width of its 95% interval over further seeds; NaN with one seed."""
    samples = list(_instances(values).values())
    mean, freedom = float(np.mean([np.mean(sample) for sample in samples])), sum(len(s) - 1 for s in samples)
    if min(map(len, samples)) < 2:
        return mean, np.nan
    error = np.sqrt(sum(np.var(sample, ddof=1) / len(sample) for sample in samples)) / len(samples)
    return mean, float(stats.t.ppf(0.975, freedom) * error)


def _best_rivals(rivals: Scores) -> tuple[dict[Cell, float], dict[Cell, str]]:
    """For each problem and budget, the rival with the best mean there, as an expert would choose."""
    totals: dict[tuple, collections.Counter] = collections.defaultdict(collections.Counter)
    for cell, digits in rivals.items():
        totals[cell.kind, cell.problem, cell.each].update(digits)
    names = {cell: totals[cell.kind, cell.problem, cell.each].most_common(1)[0][0] for cell in rivals}
    return {cell: rivals[cell][name] for cell, name in names.items()}, names


def print_table(ours: Scores, other: Scores, rivals: Scores, row_of: Callable[[Cell], str]) -> None:
    rows = collections.defaultdict(list)
    for cell in sorted(ours, key=lambda cell: (cell.kind, cell.problem, cell.each)):
        rows[row_of(cell)].append(cell)
    rival_digits, rival_names = _best_rivals(rivals)
    print(f"{'':32} digits" + "   difference" * bool(other) + "    best rival" * bool(rivals))
    for name, cells in (*rows.items(), ("all", list(ours))):
        line = f"{name:32} {_mean({cell: ours[cell]['ccray'] for cell in cells})[0]:6.2f}"
        if paired := {cell: ours[cell]["ccray"] - other[cell]["ccray"] for cell in cells if cell in other}:
            difference, margin = _mean(paired)
            line += f" {difference:+6.2f} ± {margin:4.2f}{'*' if abs(difference) > margin else ' '}"
        if met := {cell: rival_digits[cell] for cell in cells if cell in rivals}:
            usual = collections.Counter(rival_names[cell] for cell in met).most_common(1)[0][0]
            line += f" {_mean(met)[0]:6.2f}, mostly {usual}"
        print(line)


def print_cliffs(ours: Scores, stretched: Scores) -> None:
    """The cells whose median moves by over a digit under a slightly different budget."""
    medians = collections.defaultdict(list)
    for cell in ours.keys() & stretched.keys():
        medians[cell.kind, cell.problem, cell.each].append((ours[cell]["ccray"], stretched[cell]["ccray"]))
    cliffs = {key: found for key, pairs in sorted(medians.items()) if np.ptp(found := np.median(pairs, axis=0)) > 1}
    for (kind, problem, each), (usual, changed) in cliffs.items():
        print(f"{kind}/{problem} at {each:g} a variable: {usual:.1f} digits, and {changed:.1f} with the other budget")
    print(f"{len(cliffs)} of {len(medians)} medians move by over a digit.")

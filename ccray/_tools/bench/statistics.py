"""A benchmark's statistics, after Demšar, "Statistical comparisons of classifiers over multiple data sets"."""

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

SIGNIFICANCE = 0.05
SOLVED = 1e-8  # smaller errors count as equal, as in the competitions
_LEAST_FOR_FRIEDMAN = (2, 3)  # problems and methods


class Summary(NamedTuple):
    """Of one method's runs on one problem, at one milestone."""

    problem: str
    method: str
    evals: int
    runs: int
    feasible: int
    best: float
    median: float
    worst: float
    mean: float
    std: float
    rank: float
    p: float | None = None  # against the first method
    outcome: str = ""  # better, same or worse, by the corrected p
    corrected_p: float | None = None


class Standing(NamedTuple):
    """Of one method, over the last milestones of all problems."""

    method: str
    mean_rank: float
    better: int
    same: int
    worse: int
    corrected_p: float | None  # of its mean rank against the first method's


def holm(p_values: Sequence[float]) -> list[float]:
    order = np.argsort(p_values, kind="stable")
    corrected = np.maximum.accumulate(np.array(p_values)[order] * np.arange(order.size, 0, -1))
    return np.minimum(corrected, 1.0)[np.argsort(order)].tolist()


def summaries(table: Any) -> list[Summary]:
    """For Holm's correction, the comparisons at all last milestones are one family, those before them another."""
    samples: Any = collections.defaultdict(lambda: collections.defaultdict(list))
    for run in table.to_pylist():
        samples[run["evals"], run["problem"]][run["method"]].append((run["violation"], run["error"]))
    rows, families = list[Summary](), collections.defaultdict[int, list[int]](list)
    for (evals, problem), by_method in sorted(samples.items(), key=lambda item: item[0][0]):
        later = sum(other == problem and count > evals for count, other in samples)
        families[later] += range(len(rows) + 1, len(rows) + len(by_method))
        rows += _summaries_at(problem, evals, by_method)
    for places in families.values():
        for place, corrected in zip(places, holm([rows[k].p or 0.0 for k in places]), strict=True):
            outcome = rows[place].outcome if corrected < SIGNIFICANCE else "same"
            rows[place] = rows[place]._replace(outcome=outcome, corrected_p=corrected)
    return rows


def _summaries_at(problem: str, evals: int, by_method: dict[str, list[tuple[float, float]]]) -> list[Summary]:
    """Infeasible runs rank after feasible ones, by violation."""
    keys = [[(v, 0.0 if abs(e) < SOLVED else e) for v, e in runs] for runs in by_method.values()]
    place = {key: i for i, key in enumerate(sorted({key for runs in keys for key in runs}))}
    places = [[place[key] for key in runs] for runs in keys]
    ranks, rows = stats.rankdata([np.median(sample) for sample in places]), []
    for k, (method, runs) in enumerate(by_method.items()):
        errors = np.array([error for _, error in sorted(runs)])
        with np.errstate(invalid="ignore"):
            spread = float(errors.std(ddof=1)) if errors.size > 1 else 0.0
        median = float(errors[[(errors.size - 1) // 2, errors.size // 2]].mean())
        counts = len(runs), sum(violation == 0 for violation, _ in runs)
        figures = float(errors[0]), median, float(errors[-1]), float(errors.mean()), spread, float(ranks[k])
        p, outcome = _rank_sum_test(places[k], places[0]) if k else (None, "")
        rows.append(Summary(problem, method, evals, *counts, *figures, p, outcome))
    return rows


def _rank_sum_test(sample: list[int], first: list[int]) -> tuple[float, str]:
    """Wilcoxon's, in the Mann-Whitney form, which corrects for ties."""
    if len({*sample, *first}) == 1:
        return 1.0, "same"
    test = stats.mannwhitneyu(sample, first)
    return float(test.pvalue), "better" if test.statistic < len(sample) * len(first) / 2 else "worse"


def last_milestones(rows: list[Summary]) -> dict[str, list[Summary]]:
    """By method, with an entry for each problem."""
    final = collections.defaultdict(list)
    for row in {(row.problem, row.method): row for row in rows}.values():
        final[row.method].append(row)
    return final


def friedman(rows: list[Summary]) -> tuple[float, float] | None:
    """The statistic and its p-value; None if there are too few problems or methods."""
    ranks = np.array([[row.rank for row in own] for own in last_milestones(rows).values()])
    if ranks.shape[1] < _LEAST_FOR_FRIEDMAN[0] or len(ranks) < _LEAST_FOR_FRIEDMAN[1]:
        return None
    if not np.ptp(ranks):
        return 0.0, 1.0
    test = stats.friedmanchisquare(*ranks)
    return float(test.statistic), float(test.pvalue)


def standings(rows: list[Summary]) -> list[Standing]:
    final = last_milestones(rows)
    means = np.array([np.mean([row.rank for row in own]) for own in final.values()])
    corrected: list[float | None] = [None] * len(final)
    if friedman(rows):
        error = np.sqrt(len(final) * (len(final) + 1) / (6 * len(next(iter(final.values())))))
        corrected[1:] = holm(2 * stats.norm.sf(abs(means[1:] - means[0]) / error))
    found = []
    for (method, own), mean, p in zip(final.items(), means.tolist(), corrected, strict=True):
        counts = collections.Counter(row.outcome for row in own)
        found.append(Standing(method, mean, counts["better"], counts["same"], counts["worse"], p))
    return found

"""The six versions of VIIC, and RDG, on the `coupled` problems with three constraints.

As in the VIIC paper: two groups, a final arrangement scored by grpsdiff for the objective and each
constraint, and a rank-sum test of each version against the original. Every method's arrangement is scored at
the same C1 and C2. RDG's components are packed into two groups.
"""

import argparse
import collections

import numpy as np
from scipy import stats

import ccray

VERSIONS = {
    "original": ccray.VIIC(search="original"),
    "F+CVS": ccray.VIIC(neighbour="random"),
    "F+CVS N1": ccray.VIIC(neighbour="strategy1"),
    "F+CVS N2": ccray.VIIC(neighbour="strategy2"),
    "SA1": ccray.VIIC(search="annealing", neighbour="strategy1"),
    "SA2": ccray.VIIC(search="annealing", neighbour="strategy2"),
    "rdg": ccray.RDG(),
}


def first_half(found: object, dim: int) -> np.ndarray:
    """Whole groups, largest first, while they fit; what is left is filled from the others."""
    half: list[int] = []
    rest: list[int] = []
    for group in [*sorted(found.groups, key=len, reverse=True), *found.separable[:, None]]:  # type: ignore[attr-defined]
        (half if len(half) + len(group) <= dim // 2 else rest).extend(group)
    return np.array((half + rest)[: dim // 2])


def grpsdiff(problem: ccray.Problem, half: np.ndarray, seed: int) -> np.ndarray:
    """For the objective and each constraint; zero within rounding."""
    c1, c2 = np.random.default_rng(seed).uniform(0, problem.upper[0], 2)
    inside = np.isin(np.arange(problem.dim), half)
    points = [np.where(inside, a, b) for a, b in ((c1, c1), (c2, c2), (c1, c2), (c2, c1))]
    values = np.array([[problem(x), *problem.constraints(x)[0]] for x in points])
    score = 2 * abs(values[0] + values[1] - values[2] - values[3])
    return np.where(score > 1e-13 * abs(values).sum(axis=0), score, 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=25)
    parser.add_argument("--max-evals", type=float, help="by default, the paper's 20,000 arrangements")
    given = parser.parse_args()
    print(
        "| dim | method | median evaluations | zero median, of 24 | "
        "better than original | worse | median of summed grpsdiff |"
    )
    print("|---|---|---|---|---|---|---|")
    for dim in (100, 500, 1000):
        scores, spent = collections.defaultdict(list), collections.defaultdict(list)
        for number in range(3, 19, 3):
            problem = ccray.problems.get(f"coupled:f{number}", dim)
            for name, grouping in VERSIONS.items():
                runs = []
                for seed in range(1, given.runs + 1):
                    found = ccray.decompose(problem, grouping=grouping, max_evals=given.max_evals, seed=seed, workers=1)
                    runs.append(grpsdiff(problem, first_half(found, dim), 1000 + seed))
                    spent[name].append(found.nfev)
                scores[name].extend(np.transpose(runs))
        for name, samples in scores.items():
            tests = [stats.ranksums(ours, theirs) for ours, theirs in zip(samples, scores["original"], strict=True)]
            better, worse = (sum(t.pvalue < 0.05 and sign * t.statistic < 0 for t in tests) for sign in (1, -1))
            zeros, summed = ((np.median(samples, axis=1) == 0).sum(), np.reshape(samples, (6, 4, -1)).sum(axis=1))
            print(
                f"| {dim} | {name} | {np.median(spent[name]):,.0f} | "
                f"{zeros} | {better} | {worse} | {np.median(summed):.3g} |",
                flush=True,
            )


if __name__ == "__main__":
    main()

"""Whether `auto` gains from MOS or MVMO-SH as one more offer to every group, on seeded CEC 2013 instances."""

import argparse
import itertools
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
from scipy import stats

import ccray
from ccray._engine import portfolio
from ccray._grouping.structure import Structure


def values(extra: ccray.subsolvers.Subsolver | None, problem: ccray.Problem, runs: int) -> list[float]:
    usual, offer = portfolio.offers, portfolio.Offer("extra", lambda variables, pairs: extra)

    def offers(structure: Structure, *arguments: Any) -> Iterator[tuple[portfolio.Offer, np.ndarray]]:
        more = [(offer, group) for group in structure.partition()] if extra else []
        return itertools.chain(usual(structure, *arguments), more)

    with mock.patch.multiple(portfolio, offers=offers, OFFERS=portfolio.OFFERS | {offer.name: offer}):
        return [
            max(ccray.minimize(problem, target=1e-8, seed=seed, workers=1).fun, 1e-8) for seed in range(1, runs + 1)
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=100)
    parser.add_argument("--runs", type=int, default=15)
    parser.add_argument("--functions", type=int, nargs="*", default=range(1, 16))
    given = parser.parse_args()
    print("The median error, and with each extra offer its ratio to that and the p of a rank-sum test")
    for number in given.functions:
        problem = ccray.problems.get(f"cec2013:f{number}", given.dim)
        plain = values(None, problem, given.runs)
        line = f"F{number:<3} {np.median(plain):10.4g}"
        for extra in (ccray.MOS(), ccray.MVMOSH()):
            more = values(extra, problem, given.runs)
            line += f"   {type(extra).__name__} {np.median(more) / np.median(plain):6.2f}"
            line += f" (p {stats.ranksums(more, plain).pvalue:.3f})"
        print(line, flush=True)


if __name__ == "__main__":
    main()

"""`auto` on a large-scale suite whose box is stretched so that its centre is a poor start.

Each variable's range grows by half, to a side chosen at random. The optimum stays inside.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

from ccray._model.problem import definition_of, problem_from
from ccray._tools.bench.campaign import run_campaign
from ccray._tools.bench.command import make_cases
from ccray._tools.bench.contenders import parse_contender
from ccray._tools.bench.styles import render


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite")
    parser.add_argument("--data")
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--output", type=Path)
    given = parser.parse_args()
    cases = []
    for case in make_cases(given.suite, {"data": given.data}, None, 1e-9):
        lower, upper = case.problem.lower, case.problem.upper
        upward = np.random.default_rng(0).random(lower.size) < 0.5
        growth = (upper - lower) / 2
        bounds = np.column_stack([lower - growth * ~upward, upper + growth * upward])
        cases.append(case._replace(problem=problem_from(definition_of(case.problem).with_variables(bounds))))
    table = run_campaign(
        cases,
        [parse_contender("auto")],
        given.runs,
        {"suite": given.suite, "note": "stretched box"},
        output=given.output,
        workers=given.workers,
        address=None,
        on_run=lambda count, total, row: print(count, total, row.problem, row.error, file=sys.stderr),
    )
    print(render(table, "text", []))


if __name__ == "__main__":
    main()

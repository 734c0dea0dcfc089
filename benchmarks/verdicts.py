"""How far `verdict` can be trusted, on the scoreboard's problems.

A run that is called converged is run again with four times the budget, and should not halve its error. A run that has
solved its problem, to eight digits, should be called converged.
"""

import argparse
import collections
import logging
import warnings
from pathlib import Path

from scoreboard import functions, running, solvers
from scoreboard.case import Case
from stored import Stored
from threadpoolctl import threadpool_limits

HALVED = 0.3  # digits


def run(case: Case, each: float, seed: int) -> tuple[float, str]:
    functions.seed_noise(seed)
    result = solvers.result_of_ccray(case, round(each * len(case.bounds)), seed)
    return case.digits(result.x), result.verdict


def judged(kind: str, problem: str, seed: int) -> list[tuple[bool, bool, bool]]:
    """For each budget: whether it was solved, was called converged, and then halved its error."""
    case, rows = running.build(kind, problem, seed), []
    for each in case.budgets:
        digits, verdict = run(case, each, seed)
        solved, converged = digits >= case.most_digits, verdict == "converged"
        rows.append((solved, converged, converged and not solved and run(case, 4 * each, seed)[0] > digits + HALVED))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[4, 5])
    parser.add_argument("--output", type=Path, default=Path("runs/verdicts"), help="a folder to go on from")
    given, counts = parser.parse_args(), collections.Counter[str]()
    logging.getLogger("ccray").setLevel(logging.ERROR)
    for seed in given.seeds:
        stored = Stored(given.output / f"seed-{seed}.jsonl")
        for kind, problems in running.KINDS.items():
            for problem in problems:
                for solved, converged, halved in stored.get(f"{kind} {problem}", judged, kind, problem, seed):
                    counts.update(runs=1, solved=solved, converged=converged, both=solved and converged, halved=halved)
    print(
        f"Of {counts['runs']} runs, {counts['converged']} are called converged, and {counts['halved']} of those halve."
    )
    print(f"Of {counts['solved']} that have solved their problem, {counts['both']} are called converged.")


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        main()

"""Sets a folder of `ccray bench` beside published figures or beside another folder, as a Markdown table.

The figures come from a CSV file with the columns suite, function, algorithm and value, and perhaps dimension and
evaluations. records.csv has the best published mean errors at 3e6 evaluations. Values under 1e-8 count as equal.
"""

import argparse
import collections
import csv
import math
import statistics
from pathlib import Path

from ccray._tools.bench.store import load_results

RECORDS = Path(__file__).with_name("records.csv")
Key = tuple[float, float]  # (violation, error)
RULES = {
    "record": lambda ours, theirs: ours <= 1.01 * theirs,
    "5x": lambda ours, theirs: ours <= 5 * theirs,
    "3x": lambda ours, theirs: ours <= 3 * theirs,
    "5%": lambda ours, theirs: ours <= theirs + max(0.05 * abs(theirs), 1e-3),
}


def samples(folder: Path) -> dict[int, dict[int, list[Key]]]:
    """By function, then by milestone."""
    found: dict[int, dict[int, list[Key]]] = collections.defaultdict(lambda: collections.defaultdict(list))
    for run in load_results(folder)[1].to_pylist():
        found[int(run["problem"].rpartition("f")[2])][run["evals"]].append((run["violation"], run["error"]))
    return dict(sorted(found.items()))


def summary(keys: list[Key], rule: str) -> Key:
    """The mean against records, and otherwise the median run."""
    return (0.0, statistics.mean(error for _, error in keys)) if rule == "record" else sorted(keys)[len(keys) // 2]


def published(path: Path, suite: str, algorithm: str | None, dim: int | None) -> dict[int, tuple[Key, str]]:
    figures = {}
    with path.open() as file:
        for row in sorted(csv.DictReader(file), key=lambda row: int(row.get("evaluations", 0))):
            wanted = row["suite"] == suite and algorithm in (None, row["algorithm"]) and "plain" not in row["function"]
            if wanted and (dim is None or dim == int(row["dimension"])):
                figures[int(row["function"].split()[0][1:])] = (0.0, float(row["value"])), row["algorithm"]
    return figures


def cell(key: Key) -> str:
    return (
        "infeasible"
        if key[0]
        else "0"
        if abs(key[1]) < 1e-8
        else f"{key[1]:.4g}".replace("e+0", "e").replace("e+", "e")
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("reference", type=Path, nargs="?", default=RECORDS, help="a CSV file, or another folder")
    parser.add_argument("--rule", choices=RULES, default="record")
    parser.add_argument("--suite")
    parser.add_argument("--algorithm")
    parser.add_argument("--dim", type=int)
    parser.add_argument("--milestones", action="store_true")
    given = parser.parse_args()
    if given.reference.is_dir():
        theirs = {f: (summary(runs[max(runs)], given.rule), "") for f, runs in samples(given.reference).items()}
    else:
        theirs = published(given.reference, given.suite, given.algorithm, given.dim)
    met, seeds = 0, math.inf
    for function, runs in samples(given.folder).items():
        shown = [summary(runs[evals], given.rule) for evals in sorted(runs)[0 if given.milestones else -1 :]]
        (violation, ours), (reference, source) = shown[-1], theirs[function]
        ours, goal = (0.0 if abs(value) < 1e-8 else value for value in (ours, reference[1]))
        good = not violation and (reference[0] > 0 or RULES[given.rule](ours, goal))
        met, seeds = met + good, min(seeds, len(runs[max(runs)]))
        print(
            f"| {function} |",
            *(f"{cell(key)} |" for key in (*shown, reference)),
            f"{source} |" * (not given.algorithm and bool(source)),
            "yes |" if good else "no |",
        )
    print(f"Met on {met} of {len(theirs)}, with {seeds} seeds.")


if __name__ == "__main__":
    main()

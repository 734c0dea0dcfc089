"""Scores `auto` by the digits that it gains on generated problems of every kind, at 3 to 1000 evaluations a variable.

    python benchmarks/scoreboard NAME                              score this checkout, as NAME
    python benchmarks/scoreboard old --commit HEAD~5               score another commit
    python benchmarks/scoreboard rivals                            score the rivals; needs the `peers` extra
    python benchmarks/scoreboard NAME --against old                a paired comparison; * marks a clear difference
    python benchmarks/scoreboard test --set no=hopping --against NAME

Scores are kept under the output folder by name, and a run goes on where it stopped. So after a change, use a new name.
Confirm a change on seeds that it was not tuned on.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path[0] = str(HERE.parent)

from scoreboard import running, tables  # noqa: E402

ROWS = {
    "kind": lambda cell: cell.kind,
    "problem": lambda cell: f"{cell.kind}/{cell.problem}",
    "budget": lambda cell: f"{cell.each:g} a variable",
    "cell": lambda cell: f"{cell.kind}/{cell.problem} {cell.each:g}",
}


def checked_out(commit: str, folder: Path) -> Path:
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", commit], cwd=HERE.parents[1])
        folder.mkdir(parents=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder.resolve()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("name")
    parser.add_argument("--against", help="the name of earlier scores")
    parser.add_argument("--commit", help="score this commit in place of the checkout")
    parser.add_argument("--set", action="append", default=[], help="keyword=value, module:CONSTANT=value or no=offer")
    parser.add_argument("--stretch", type=float, default=1, help="of every budget; with --against, it lists the cliffs")
    parser.add_argument("--large", action="store_true", help="add the CEC records and COCO")
    parser.add_argument("--kinds", nargs="+", help=f"of {', '.join(running.ALL_KINDS)}; or kind/problem")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(1, 6))
    parser.add_argument("--by", choices=ROWS, default="kind")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--output", type=Path, default=Path("runs/scoreboard"))
    given = parser.parse_args()
    if given.commit:  # for the processes that do the work
        sys.path.insert(0, str(checked_out(given.commit, given.output / f"source-{given.name}")))
        os.environ["PYTHONPATH"] = sys.path[0]
    kinds = given.kinds or list(running.ALL_KINDS if given.large else running.KINDS)
    side, path = running.Side(given.name, tuple(given.set), given.stretch), given.output / f"{given.name}.jsonl"
    running.run(side, path, kinds, given.seeds, given.processes)
    if given.name == running.RIVALS:
        return
    ours = {
        cell: digits
        for cell, digits in running.read(path).items()
        if cell.seed in given.seeds and {cell.kind, f"{cell.kind}/{cell.problem}"} & set(kinds)
    }
    other, rivals = (running.read(given.output / f"{name}.jsonl") for name in (given.against, running.RIVALS))
    tables.print_table(ours, other, rivals, ROWS[given.by])
    if given.stretch != 1:
        tables.print_cliffs(ours, other)


if __name__ == "__main__":
    main()

"""The overhead and size benchmarks of this checkout as ratios to another's, in one run.

git archive COMMIT | tar -x -C FOLDER; python benchmarks/against.py FOLDER
"""

import argparse
import os
import re
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
OVERHEAD = """
import sys, time, numba, ccray

def sphere(x):
    total = 0.0
    for i in range(x.size):
        total += (x[i] - 1.2345) ** 2
    return total

method, compiled = sys.argv[1], sys.argv[2] == "njit"
fun, evals = (numba.njit(sphere, fastmath={"reassoc"}), 1e6) if compiled else (lambda x: float(x @ x), 3e5)
for budget in (evals / 5, evals):
    began = time.perf_counter()
    ccray.minimize(fun, [(-4, 6)] * 1000, method=method, max_evals=budget, seed=1, workers=1)
print(f"{1e6 * (time.perf_counter() - began) / evals} us")
"""
CASES = {
    **{f"{m}, {kind} sphere": ["-c", OVERHEAD, m, kind] for m in ("auto", "decc-rag") for kind in ("njit", "Python")},
    "10,000 variables in groups": [HERE / "size.py", "terms", "10000", "3e6"],
    "100,000 variables in groups": [HERE / "size.py", "terms", "100000", "3e7"],
    "a black box of 20,000": [HERE / "size.py", "black box", "20000", "3e5"],
}


def measure(root: Path, arguments: list) -> dict[str, float]:
    environment = os.environ | {"PYTHONPATH": str(root)}
    printed = subprocess.check_output([sys.executable, *arguments], cwd=root, env=environment, text=True)
    return {unit: float(number) for number, unit in re.findall(r"([\d.]+) (us|GB)", printed)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path)
    parser.add_argument("--runs", type=int, default=3, help="they alternate, and the least of each side counts")
    given = parser.parse_args()
    for name, arguments in CASES.items():
        pairs = [[measure(root, arguments) for root in (HERE.parent, given.other.resolve())] for _ in range(given.runs)]
        for unit in pairs[0][0]:
            ours, theirs = (min(pair[side][unit] for pair in pairs) for side in (0, 1))
            print(f"{name:30} {ours:7.2f} {unit} against {theirs:7.2f}: {ours / theirs:.2f}", flush=True)


if __name__ == "__main__":
    main()

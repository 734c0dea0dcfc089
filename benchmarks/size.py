"""Large problems and start-up times. Each measurement is a process of its own."""

import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

CASES = (
    ("terms", "10000", "3e6"),
    ("terms", "100000", "3e7"),
    ("terms", "1000000", "1e8"),
    ("black box", "20000", "1e6"),
)
SMALL_RUN = "import ccray; ccray.minimize(lambda x: float(x @ x), [(-1, 2)] * 20, max_evals=5000)"


def measure(kind: str, dim: int, evals: float) -> None:
    import numba
    import numpy as np

    import ccray

    @numba.njit
    def valley(k: int, x: np.ndarray) -> float:
        total = 0.0
        for i in range(50 * k, 50 * k + 49):
            total += 100 * (x[i] ** 2 - x[i + 1]) ** 2 + (x[i] - 1) ** 2
        return total

    @numba.njit
    def coupled(x: np.ndarray) -> float:
        return (x.sum() - 0.3 * x.size) ** 2 + x @ x

    def build(size: int) -> ccray.Problem:
        bounds = np.tile([-4, 3], (size, 1))
        groups = np.arange(size).reshape(-1, 50)
        return ccray.Problem.from_terms(valley, groups, bounds) if kind == "terms" else ccray.Problem(coupled, bounds)

    ccray.minimize(build(500), max_evals=1e5, workers=1)  # compiles and loads
    began = time.perf_counter()
    result = ccray.minimize(build(dim), max_evals=evals, seed=1, workers=1)
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"{kind}, {dim:,} variables, {result.nfev:,} evaluations: {seconds:.1f} s, "
        f"{1e6 * seconds / result.nfev:.2f} us each, {peak:.2f} GB, value {result.fun:.4g}"
    )


def seconds_for(*arguments: str, **environment: str) -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=os.environ | environment)
    return time.perf_counter() - began


def main() -> None:
    for case in CASES:
        subprocess.run([sys.executable, __file__, *case], check=True)
    for name, arguments in {
        "import": ["-c", "import ccray"],
        "--help": ["-m", "ccray", "--help"],
    }.items():
        print(f"{name}: {min(seconds_for(*arguments) for _ in range(3)):.2f} s")
    example = re.findall(r"```python\n(.*?)```", (Path(__file__).parents[1] / "README.md").read_text(), re.DOTALL)[0]
    for name, code in {"small run": SMALL_RUN, "the README's example": example}.items():
        with tempfile.TemporaryDirectory() as empty:
            first, *later = (seconds_for("-c", code, NUMBA_CACHE_DIR=empty) for _ in range(4))
        print(f"{name}: {first:.1f} s the first time, and then {min(later):.1f} s")


if __name__ == "__main__":
    measure(sys.argv[1], int(sys.argv[2]), float(sys.argv[3])) if sys.argv[1:] else main()

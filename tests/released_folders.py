"""The runs whose folders are frozen for each checkpoint format. It uses only the released interface.

To freeze a new format, run `python tests/released_folders.py tests/fixtures/format-N.tar.xz`.
"""

import itertools
import subprocess
import sys
import tarfile
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import ccray

SUBSOLVERS = ["cma-es", "coordinate", "de", "echt-de", "l-bfgs", "mos", "mts-ls1", "mvmo-sh", "sansde", "solis-wets"]
BUDGET, CUT_AT = 2400, 1500
BENCH = ["bench", "cec2010:f1,f20", "--dim", "10", "--max-evals", "600", "--method", "auto", "--method", "decc"]


@dataclass(frozen=True)
class CountingWalk(ccray.subsolvers.Subsolver):
    """A user's subsolver, with a dict as its state. The history shows how many turns that state has seen."""

    offspring: int = 6

    def start(self, gate, rng):
        return {"turns": 0, "seed": int(rng.integers(2**62)), "steps": 0.1 * (gate.upper - gate.lower)}

    def evolve(self, state, gate):
        rng = np.random.default_rng([state["seed"], state["turns"]])
        while gate.open:
            x, merit = gate.leader()
            merits = gate.evaluate(x + state["steps"] * rng.standard_normal((self.offspring, x.size)))
            state["steps"] *= 1.3 if merits.min() < merit else 0.9
        state["turns"] += 1

    def report(self, state):
        return {"turns": state["turns"]}


def valley(x):
    return sum(100 * (a * a - b) * (a * a - b) + (a - 1) * (a - 1) for a, b in itertools.pairwise(x.tolist()))


def cases():
    """The arguments of `minimize`, by name."""
    methods = {name: {"method": name} for name in ("auto", "decc", "decc-rag", "decc-viic", *SUBSOLVERS)}
    methods["own"] = {"method": "decc", "grouping": ccray.Static(2), "subsolver": CountingWalk()}
    limit = {"type": "ineq", "fun": lambda x: 0.5 - x[0] * x[0] - x[1]}
    common = {"bounds": [(-2, 3)] * 8, "seed": 1, "workers": 1, "max_evals": BUDGET}
    return {
        f"{name}-{kind}": common | method | {"constraints": constraints}
        for name, method in methods.items()
        for kind, constraints in (("free", ()), ("constrained", limit))
    }


def interrupted_valley():
    calls = itertools.count()

    def model(x):
        if next(calls) == CUT_AT:
            raise KeyboardInterrupt
        return valley(x)

    return model


def write(archive):
    with tempfile.TemporaryDirectory() as root, tarfile.open(archive, "w:xz") as tar:
        for name, arguments in cases().items():
            ccray.minimize(valley, output=Path(root, f"{name}-finished"), **arguments)
            ccray.minimize(interrupted_valley(), output=Path(root, f"{name}-cut"), **arguments)
        bench = [*BENCH, "--runs", "2", "--workers", "1", "--output", Path(root, "bench")]
        subprocess.run([sys.executable, "-m", "ccray", *bench], check=True)
        for path in sorted(Path(root).glob("*/[!.]*"), key=lambda path: path.name):  # like files compress together
            tar.add(path, path.relative_to(root))


if __name__ == "__main__":
    write(sys.argv[1])

"""The speed of the CEC 2013 functions against the organisers' C++ (PyPI `cec2013lsgo`), in one run.

"Full" is a random point, in which every variable has moved. "In a run" is a whole `auto` run's time per
evaluation, the optimiser's own work included.
"""

import argparse
import time

import numpy as np
from cec2013lsgo.cec2013 import Benchmark
from scipy import stats

import ccray
from ccray._backends.local import LocalBackend
from ccray._evaluation.job import OneOff
from ccray._evaluation.setup import Setup
from ccray._evaluation.turn import Context, Turn
from ccray._evaluation.watch import Watch
from ccray._model.problem import definition_of

GROUPED = (4, 5, 7, 8, 9, 10, 11)


class Repeat(OneOff):
    def __init__(self, points: np.ndarray) -> None:
        self.points = points

    def start(self, gate: ccray.subsolvers.Gate, rng: np.random.Generator) -> dict[str, object]:
        while gate.open:
            gate.evaluate(self.points)
        return {}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True)
    parser.add_argument("--evals", type=float, default=6e5)
    given = parser.parse_args()
    full_ratios = []
    print("function  C++ us  full us  ratio  in a run us  ratio")
    for number in range(1, 16):
        problem = ccray.problems.get(f"cec2013:f{number}", data=given.data)
        points = np.random.default_rng(0).uniform(problem.lower[0], problem.upper[0], (50, 1000))
        benchmark = Benchmark()
        theirs = benchmark.get_function(number)
        assert np.isclose(theirs(points[0]), problem(points[0, : problem.dim]), rtol=1e-9)
        began = time.perf_counter()
        for x in np.tile(points, (20, 1)):
            theirs(x)
        reference = (time.perf_counter() - began) / 1000

        turn = Turn(Repeat(points[:, : problem.dim].copy()), None, np.arange(problem.dim), 10_000, 10_000)
        outcome = LocalBackend(Setup(definition_of(problem)), Watch()).take(
            turn, Context(problem.lower, np.full(1, np.nan), [])
        )
        assert outcome
        full = outcome.seconds / outcome.spent
        full_ratios.append(reference / full)
        line = f"F{number:<8} {1e6 * reference:6.1f} {1e6 * full:8.2f} {reference / full:6.1f}"
        if number in GROUPED:
            ccray.minimize(problem, max_evals=1e5, workers=1)
            result = ccray.minimize(problem, max_evals=given.evals, seed=1, workers=1)
            line += f" {1e6 * result.seconds / result.nfev:12.2f} {reference * result.nfev / result.seconds:6.1f}"
        print(line, flush=True)
    print(f"geometric mean of the full ratios: {stats.gmean(full_ratios):.1f}")


if __name__ == "__main__":
    main()

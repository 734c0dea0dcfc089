"""What `terms=` saves: evaluations to a target on smooth models of any size, and CEC 2010 by groups."""

import argparse
import resource
import time
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from scoreboard import by_terms

import ccray
from ccray._model.problem import definition_of

FALL = 1e-8  # of the first error
BUDGET = 400


def evaluations_to_target(model: Callable[[np.ndarray], np.ndarray], x0: np.ndarray, seed: int) -> tuple[int, float]:
    """Also the milliseconds an evaluation, the model's own included. BDQRTIC's least is that of the whole run."""
    values = []

    def noted(x: np.ndarray) -> np.ndarray:
        values.append((terms := model(x)).sum())
        return terms

    known, began = model is not by_terms.bdqrtic, time.perf_counter()
    target = FALL * model(x0).sum() if known else None
    ccray.minimize(noted, [(-5, 5)] * x0.size, x0=x0, terms=True, max_evals=BUDGET, target=target, seed=seed, workers=1)
    errors = np.array(values) - (0 if known else min(values))
    reached = np.flatnonzero(errors <= FALL * errors[0])
    return int(reached[0]) + 1 if reached.size else BUDGET + 1, 1e3 * (time.perf_counter() - began) / len(values)


def by_groups(name: str, seed: int) -> Any:
    problem = ccray.problems.get(name)
    terms = definition_of(problem).terms
    term, count = terms.term, len(terms.variables)

    @numba.njit
    def vector(x: np.ndarray, *args: Any) -> np.ndarray:
        values = np.empty(count)
        for k in range(count):
            values[k] = term(k, x, *args)
        return values

    bounds, limits = np.column_stack([problem.lower, problem.upper]), {"max_evals": 2.5e5, "target": 1e-8}
    return ccray.minimize(vector, bounds, args=terms.fresh_args(), terms=True, seed=seed, workers=1, **limits)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="*", default=[1000, 10_000, 100_000])
    parser.add_argument("--cec", nargs="*", default=["cec2010:f14", "cec2010:f15"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    given = parser.parse_args()
    for dim in given.dims:
        for model, start in by_terms.SMOOTH.items():
            runs = [evaluations_to_target(model, np.full(dim, start), seed) for seed in given.seeds]
            evals, milliseconds = np.median(runs, axis=0)
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
            print(
                f"{model.__name__:17}{dim:8}{evals:6.0f} evaluations{milliseconds:7.1f} ms each{peak:5.1f} GB",
                flush=True,
            )
    for name in given.cec:
        print(name, [f"{(run := by_groups(name, seed)).fun:.3g} in {run.nfev}" for seed in given.seeds], flush=True)


if __name__ == "__main__":
    main()

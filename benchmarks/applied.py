"""`auto` on the applied problems, each against its yardstick."""

import argparse

import numpy as np
from peers import quick_objective
from scipy import optimize

import ccray
from ccray.problems.thomson import BEST_KNOWN

DISPATCH_LOWER_BOUND = 5 * 1_002_056  # the convex problem without the valve-point terms


def scipy_evaluations_to(problem: ccray.Problem, target: float) -> int:
    """Of finite-difference L-BFGS-B from the centre of the box."""
    calls, fast = 0, quick_objective(problem)

    def counted(x: np.ndarray) -> float:
        nonlocal calls
        calls += 1
        return fast(x)

    def stop(intermediate_result: optimize.OptimizeResult) -> None:
        if intermediate_result.fun <= target:
            raise StopIteration

    options = {"maxfun": 10**8, "ftol": 0, "gtol": 0}
    centre, bounds = (problem.lower + problem.upper) / 2, optimize.Bounds(problem.lower, problem.upper)
    assert (
        optimize.minimize(counted, centre, method="L-BFGS-B", bounds=bounds, callback=stop, options=options).fun
        <= target
    )
    return calls


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--only", nargs="*", help="names of problems")
    given = parser.parse_args()
    # The reference value, and the relative gap at which a run may stop.
    for name, reference, enough in [
        ("bearing", None, 1e-4),
        ("chain", None, None),
        ("dispatch", DISPATCH_LOWER_BOUND, None),
        ("thomson", BEST_KNOWN[470], 1e-4),
    ]:
        if given.only and name not in given.only:
            continue
        problem = ccray.problems.get(name)
        reference = reference or problem.optimum
        assert reference
        target = enough and reference + enough * abs(reference)
        for seed in range(1, given.runs + 1):
            result = ccray.minimize(problem, max_evals=3e6, target=target, seed=seed, workers=1)
            gap = (result.fun - reference) / abs(reference)
            print(
                f"{name} seed {seed}: {result.fun:.9g}, gap {gap:.2e}, "
                f"{result.nfev:,} evaluations, feasible {result.success}",
                flush=True,
            )
        if name == "bearing" and target:
            print(f"bearing, scipy's L-BFGS-B: {scipy_evaluations_to(problem, target):,} evaluations", flush=True)


if __name__ == "__main__":
    main()

"""ccray beside other libraries, in one run: cost per evaluation, and best values at equal evaluations and seconds.

Needs the `peers` extra. Everything runs in one process, on one thread.
"""

import argparse
import time
from collections.abc import Callable

import numba
import numpy as np
from peers import PEERS, Meter, quick_objective, run_peer
from threadpoolctl import threadpool_limits

import ccray


def sphere(x: np.ndarray) -> float:
    total = 0.0
    for i in range(x.size):
        total += (x[i] - 1.2345) ** 2
    return total


def python_sphere(x: np.ndarray) -> float:
    return float(x @ x)


def microseconds(run: Callable[[float], int], evals: float) -> float:
    """Per evaluation: the least of three runs, after one that warms up."""
    run(evals / 10)
    costs = []
    for _ in range(3):
        began = time.perf_counter()
        calls = run(evals)
        costs.append(1e6 * (time.perf_counter() - began) / calls)
    return min(costs)


def overhead() -> None:
    bounds, x = [(-4, 6)] * 1000, np.ones(1000)

    def ours(fun: Callable[..., float], method: str, evals: float) -> float:
        return microseconds(
            lambda n: ccray.minimize(fun, bounds, method=method, max_evals=n, seed=1, workers=1).nfev, evals
        )

    def theirs(fun: Callable[..., float], name: str) -> float:
        return microseconds(lambda n: run_peer(name, Meter(fun, n), ccray.Problem(fun, bounds), 1).calls, 2e4)

    for title, compiled in (("Vectorised", numba.njit(sphere, fastmath={"reassoc"})), ("Scalar", numba.njit(sphere))):
        peers = {name: theirs(compiled, name) for name in PEERS}
        costs = peers | {f"ccray {method}": ours(compiled, method, 1e6) for method in ("decc-rag", "auto")}
        print(f"{title} @njit sphere, 1000 variables: microseconds per evaluation, and the ratio to the fastest peer")
        for name, cost in costs.items():
            print(f"  {name:16} {cost:8.2f} {cost / min(peers.values()):7.2f}")
    alone = microseconds(lambda n: len([python_sphere(x) for _ in range(int(n))]), 2e5)
    print(f"Plain Python sphere ({alone:.2f} us): microseconds per point on top of it")
    for method in ("decc-rag", "auto"):
        print(f"  ccray {method:10} {ours(python_sphere, method, 3e5) - alone:8.2f}", flush=True)


def quality(problems: list[ccray.Problem], seed: int, evals: float = np.inf, seconds: float = np.inf) -> None:
    limit = f"{evals:,.0f} evaluations" if evals < np.inf else f"{seconds:g} seconds"
    print(f"\nBest value after {limit}, seed {seed}")
    print(f"{'problem':12}", *(f"{name:>15}" for name in ("ccray auto", *PEERS)))
    wins = 0
    for problem in problems:
        ccray.minimize(problem, max_evals=1e5, workers=1)  # loads the kernels
        objective = quick_objective(problem)
        objective(problem.lower.copy())
        limits = {"max_evals": evals} if evals < np.inf else {"max_time": seconds}
        ours = ccray.minimize(problem, seed=seed, workers=1, **limits).fun
        theirs = [run_peer(name, Meter(objective, evals, seconds), problem, seed).best for name in PEERS]
        wins += ours <= min(theirs)
        print(f"{problem.name.split()[0]:12}", *(f"{value:15.7g}" for value in (ours, *theirs)), flush=True)
    print(f"auto is best on {wins} of {len(problems)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="the CEC 2013 data; without it, a seeded instance is used")
    parser.add_argument("--evals", type=float, default=1.2e5)
    parser.add_argument("--seconds", type=float, default=2)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", choices=["overhead", "evaluations", "seconds"])
    given = parser.parse_args()
    # The peers take no constraints, which rules out the other two applied problems.
    problems = [ccray.problems.get(f"cec2013:f{number}", data=given.data) for number in range(1, 16)]
    problems += [ccray.problems.get("bearing"), ccray.problems.get("thomson")]
    print(problems[0].name.partition(" ")[2] or "The official CEC 2013 instance")
    with threadpool_limits(1):
        if given.only in (None, "overhead"):
            overhead()
        if given.only in (None, "evaluations"):
            quality(problems, given.seed, evals=given.evals)
        if given.only in (None, "seconds"):
            quality(problems, given.seed, seconds=given.seconds)


if __name__ == "__main__":
    main()

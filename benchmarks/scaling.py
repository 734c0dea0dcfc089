"""How throughput grows with workers, after start-up.

The first part is SIMULATED: the objective sleeps 5 ms, so many workers fit on a few cores. The second is
CPU-bound, and compares two workers with two independent processes. Each figure covers a fixed number of
evaluations at the start of a run with the default budget, grouping and merging included.
"""

import argparse
import functools
import multiprocessing
import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

import ccray
from ccray._backends.actors.session import ray_session

CASES = ("auto", 1000), ("decc-rag", 1000), ("echt-de", 50), ("echt-de", 1000)
Case = tuple[str, int]
Objective = Callable[[np.ndarray], float]


def blocks(x: np.ndarray) -> float:
    """Interacting groups of 50."""
    sums = x.reshape(-1, 50).cumsum(axis=1).ravel()
    return float(sums @ sums)


def asleep(x: np.ndarray) -> float:
    time.sleep(0.005)
    return blocks(x)


def busy(seconds: float, x: np.ndarray) -> float:
    end = time.thread_time() + seconds
    value = blocks(x)
    while time.thread_time() < end:
        continue
    return value


class Pace(NamedTuple):
    rate: float  # evaluations per second
    round_seconds: float
    driver_share: float  # of one core


def pace(fun: Objective, method: str, dim: int, evals: float, workers: int) -> Pace:
    """From the end of the first round, which waits for the actors to start."""
    marks: list[np.ndarray] = []

    def mark(result: Any) -> None:
        marks.append(np.array([result.nfev, result.nit, time.perf_counter(), time.process_time()]))
        if result.nfev >= evals:
            raise StopIteration

    ccray.minimize(fun, [(-4, 6)] * dim, method=method, workers=workers, max_evals=3e6, seed=1, callback=mark)
    spent, rounds, seconds, processor = marks[-1] - marks[0]
    return Pace(spent / seconds, seconds / rounds, processor / seconds)


def warm_rate(fun: Objective, method: str, dim: int, evals: float) -> float:
    pace(blocks, method, dim, evals, 1)  # loads the kernels
    return pace(fun, method, dim, evals, 1).rate


def simulated(cases: list[Case], counts: list[int], evals: float) -> None:
    print("Simulated with a 5 ms sleep: evaluations per second, and the ratio to one worker")
    for method, dim in cases:
        pace(blocks, method, dim, evals, 1)
        one = pace(asleep, method, dim, 2, 1).rate
        line = f"  {method:9} {dim:4} variables   1: {one:.0f}"
        for count in counts:
            many = pace(asleep, method, dim, evals if method == "auto" else evals / 3, count)
            line += f"   {count}: {many.rate:.0f} ({many.rate / one:.1f}x, driver {many.driver_share:.0%} busy)"
        print(line, flush=True)


def cpu_bound(cases: list[Case], cost: float, seconds: float, repeats: int) -> None:
    print(f"CPU-bound, {1e6 * cost:.0f} us: two workers' throughput as a share of two independent processes'")
    for method, dim in cases:
        run = functools.partial(busy, cost), method, dim, seconds / cost * (3 if method == "auto" else 1)
        shares = []
        with multiprocessing.get_context("spawn").Pool(2) as pool:
            for _ in range(repeats):
                apart = sum(pool.starmap(warm_rate, [run] * 2, chunksize=1))
                shares.append(pace(*run, 2).rate / apart)
        each = ", ".join(f"{share:.0%}" for share in shares)
        print(f"  {method:9} {dim:4} variables: median {statistics.median(shares):.0%} of {each}", flush=True)


def coordinator(cases: list[Case]) -> None:
    print("Milliseconds per round with an objective that costs next to nothing: in all, and of the driver's time")
    free = numba.njit(lambda x: x[0] * x[0] + x[-1] * x[-2])
    for method, dim in cases:
        on_ray = pace(free, method, dim, 1e5 if method == "echt-de" else 1e6, 2)
        milliseconds = 1e3 * on_ray.round_seconds
        print(
            f"  {method:9} {dim:4} variables: {milliseconds:.1f} {milliseconds * on_ray.driver_share:.1f}", flush=True
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, nargs="*", default=[16, 32])
    parser.add_argument("--methods", nargs="*", help="by default, all")
    parser.add_argument("--evals", type=float, default=1e5, help="simulated; a third of it where all rounds are alike")
    parser.add_argument("--costs", type=float, nargs="*", default=[1e-4], help="CPU-bound, in seconds")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", choices=["simulated", "cpu", "coordinator"])
    given = parser.parse_args()
    cases = [case for case in CASES if not given.methods or case[0] in given.methods]
    with ray_session(None):
        if given.only in (None, "simulated"):
            simulated(cases, given.workers, given.evals)
        for cost in given.costs if given.only in (None, "cpu") else ():
            cpu_bound(cases, cost, 10, given.repeats)
        if given.only in (None, "coordinator"):
            coordinator(cases)


if __name__ == "__main__":
    main()

"""How busy workers are on real Ray, after start-up.

In the first part the objective sleeps for a log-normal time, so that many workers fit on a few cores. The second is
CPU-bound, and compares two workers with two independent processes. Grouping and merging are included.
"""

import argparse
import functools
import multiprocessing
import random
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import ccray
from ccray._backends.actors.session import ray_session

SLEEPING = ("auto", 100), ("auto", 500), ("decc-rag", 500)
CPU_BOUND = ("auto", 1000), ("decc-rag", 1000), ("echt-de", 50)
MEAN_SLEEP, SIGMA = 0.1, 0.8
Case = tuple[str, int]
Objective = Callable[[np.ndarray], float]


def blocks(x: np.ndarray) -> float:
    """Interacting groups of 50."""
    sums = x.reshape(-1, 50).cumsum(axis=1).ravel()
    return float(sums @ sums)


def chain(x: np.ndarray) -> float:
    return float((100 * (x[:-1] ** 2 - x[1:]) ** 2 + (x[:-1] - 1) ** 2).sum())


def asleep(log: Path, x: np.ndarray) -> float:
    began = time.time()
    time.sleep(MEAN_SLEEP * random.Random(x.tobytes()).lognormvariate(-(SIGMA**2) / 2, SIGMA))
    with log.open("a") as file:
        file.write(f"{began} {time.time()}\n")
    return chain(x)


def busy(seconds: float, x: np.ndarray) -> float:
    end = time.thread_time() + seconds
    value = blocks(x)
    while time.thread_time() < end:
        continue
    return value


def rate(fun: Objective, method: str, dim: int, evals: float, workers: int) -> float:
    """Evaluations a second, from the end of the first round, which waits for the actors to start."""
    marks: list[np.ndarray] = []

    def mark(result: Any) -> bool:
        marks.append(np.array([result.nfev, time.perf_counter()]))
        return result.nfev >= evals and len(marks) > 1

    ccray.minimize(fun, [(-4, 6)] * dim, method=method, workers=workers, max_evals=3e6, seed=1, callback=mark)
    spent, seconds = marks[-1] - marks[0]
    return spent / seconds


def warm_rate(fun: Objective, method: str, dim: int, evals: float) -> float:
    rate(blocks, method, dim, evals, 1)  # loads the kernels
    return rate(fun, method, dim, evals, 1)


def sleeping_run(case: Case, workers: int, evals: float, stragglers: str, seed: int) -> list[float]:
    """The workers' share of time in the model, calls for each counted evaluation, and the driver's points a second."""
    bounds, marks = [(-2, 2)] * case[1], list[np.ndarray]()
    given = {"method": case[0], "parallelism": workers, "max_evals": evals, "seed": seed, "stragglers": stragglers}
    ccray.minimize(chain, bounds, workers=1, **given)  # loads the kernels

    def mark(result: Any) -> None:
        marks.append(np.array([result.nfev, time.process_time()]))

    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log")
        result = ccray.minimize(functools.partial(asleep, log), bounds, workers=workers, callback=mark, **given)
        began, ended = np.loadtxt(log).T
    # Sixteen actors take many seconds to start on two cores, so the first fifth of the calls is left out.
    first = np.quantile(began, 0.2)
    share = (ended - np.maximum(began, first)).clip(0).sum() / (ended.max() - first) / workers
    spent, seconds = marks[-1] - marks[0]
    return [share, began.size / result.nfev, spent / seconds]


def sleeping(cases: list[Case], workers: int, evals: float, stragglers: str, seeds: list[int]) -> None:
    print(f"{workers} workers, a Rosenbrock chain, a log-normal sleep of {MEAN_SLEEP} s, and stragglers={stragglers}")
    for case in cases:
        share, calls, ceiling = np.median([sleeping_run(case, workers, evals, stragglers, s) for s in seeds], axis=0)
        print(
            f"  {case[0]:9} {case[1]:4} variables: {share:.0%} busy, {calls:.3f} calls an evaluation, "
            f"{ceiling:,.0f} points for each second of the driver's processor",
            flush=True,
        )


def cpu_bound(cases: list[Case], cost: float, seconds: float, repeats: int) -> None:
    print(f"CPU-bound, {1e6 * cost:.0f} us: two workers' throughput as a share of two independent processes'")
    for method, dim in cases:
        run = functools.partial(busy, cost), method, dim, seconds / cost * (3 if method == "auto" else 1)
        shares = []
        with multiprocessing.get_context("spawn").Pool(2) as pool:
            for _ in range(repeats):
                apart = sum(pool.starmap(warm_rate, [run] * 2, chunksize=1))
                shares.append(rate(*run, 2) / apart)
        each = ", ".join(f"{share:.0%}" for share in shares)
        print(f"  {method:9} {dim:4} variables: median {statistics.median(shares):.0%} of {each}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=16)
    parser.add_argument("--methods", nargs="*", default=["auto", "decc-rag", "echt-de"])
    parser.add_argument("--evals", type=float, default=1e4, help="of the sleeping model")
    parser.add_argument("--costs", type=float, nargs="*", default=[1e-3], help="CPU-bound, in seconds")
    parser.add_argument("--stragglers", choices=["wait", "skip"], default="wait")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1], help="of the sleeping model")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", choices=["sleeping", "cpu"])
    given = parser.parse_args()
    with ray_session(None):
        if given.only != "cpu":
            cases = [case for case in SLEEPING if case[0] in given.methods]
            sleeping(cases, given.workers, given.evals, given.stragglers, given.seeds)
        for cost in given.costs if given.only != "sleeping" else ():
            cpu_bound([case for case in CPU_BOUND if case[0] in given.methods], cost, 10, given.repeats)


if __name__ == "__main__":
    main()

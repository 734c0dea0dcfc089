"""How much sooner many workers bring the answer, through `Optimizer`, on a SIMULATED clock.

An evaluation takes a log-normal time (sigma 0.8) with mean 1, and the optimiser's own work takes none. The answer is
the value that a default serial run reaches with a budget of 200 evaluations a variable, and that run's time is the
number of evaluations after which it had that value to within 0.01%. The parallel run has five times the budget.
"""

import argparse
import heapq
import itertools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from peers import quick_objective
from scipy.optimize import LinearConstraint
from stored import Stored
from threadpoolctl import threadpool_limits

import ccray
from ccray._model.problem import definition_of

SIGMA, EVALS, CLOSE = 0.8, 200, 1e-4
NAMES = [*(f"cec2013:f{number}" for number in range(1, 16)), "bearing", "dispatch", "thomson"]


def model(name: str, data: Path | None) -> tuple[Callable[[np.ndarray], float], dict[str, Any]]:
    if name == "grouped":
        problem = ccray.problems.get("cec2010:f17", 10_000)
    else:
        problem = ccray.problems.get(name, data=data if name.startswith("cec2013") else None)
    linear = [LinearConstraint(c.matrix, c.low, c.high) for c in definition_of(problem).constraints]
    bounds = np.column_stack([problem.lower, problem.upper])
    return quick_objective(problem), {"bounds": bounds, "constraints": linear}


def serial(name: str, data: Path | None, seed: int) -> tuple[float, int]:
    """The answer, and the time to it."""
    fun, given = model(name, data)
    result = ccray.minimize(fun, max_evals=EVALS * len(given["bounds"]), seed=seed, workers=1, **given)
    target = result.fun + max(CLOSE * abs(result.fun), 1e-8)
    return target, next(row["nfev"] for row in result.history.to_pylist() if row["feasible"] and row["fun"] <= target)


def parallel(name: str, data: Path | None, seed: int, workers: int, target: float) -> dict[str, float]:
    (fun, given), rng = model(name, data), np.random.default_rng(seed)
    budget = 5 * EVALS * len(given["bounds"])
    durations = itertools.chain.from_iterable(
        rng.lognormal(-(SIGMA**2) / 2, SIGMA, 10_000).tolist() for _ in itertools.count()
    )
    running, now, count, own, reached = list[Any](), 0.0, 0, 0.0, np.inf
    with ccray.Optimizer(max_evals=budget, seed=seed, parallelism=workers, target=target, **given) as optimizer:
        while reached == np.inf:
            began = time.perf_counter()
            trials = optimizer.ask(workers - len(running))
            own += time.perf_counter() - began
            for trial in trials:
                heapq.heappush(running, (now + next(durations), trial.id, fun(trial.x)))
            if not running:
                break
            now, number, value = heapq.heappop(running)
            began, count = time.perf_counter(), count + 1
            optimizer.tell(number, value)
            own += time.perf_counter() - began
            if value <= target and (
                not given["constraints"]
                or (count % 100 == 0 and optimizer.result.maxcv <= 1e-4 and optimizer.result.fun <= target)
            ):
                reached = now
        if reached == np.inf and optimizer.result.status == 1:
            reached = now
    return {"time": reached, "evals": count, "busy": count / now / workers, "microseconds": 1e6 * own / count}


def draw(speed_ups: dict[int, list[float]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure, workers = Figure(figsize=(5.5, 3.6), layout="constrained"), sorted(speed_ups)
    axes = figure.subplots()
    axes.plot(workers, workers, ":", color="gray", label="as many times as workers")
    each = np.array([speed_ups[count] for count in workers])
    axes.plot(workers, np.where(each > 0, each, np.nan), color="C0", alpha=0.2, linewidth=0.8)
    axes.loglog(workers, [np.median(speed_ups[count]) for count in workers], "o-", color="C0", label="median problem")
    axes.set(
        xlabel="workers", ylabel="times sooner (simulated clock)", xticks=workers, xticklabels=workers, ylim=(1, None)
    )
    axes.set_xticks([], minor=True)
    axes.legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--only", nargs="*", default=NAMES, help="names of problems; also 'grouped'")
    parser.add_argument("--workers", type=int, nargs="+", default=[16, 64, 256])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--output", type=Path, default=Path("runs/parallel"), help="a folder to go on from")
    parser.add_argument("--figure", type=Path)
    given = parser.parse_args()
    serials, parallels = Stored(given.output / "serial.jsonl"), Stored(given.output / "parallel.jsonl")
    speed_ups: dict[int, list[float]] = {workers: [] for workers in given.workers}
    for name in given.only:
        case = name, given.data, given.seed
        (target, alone), cells = serials.get(f"{name} {given.seed}", serial, *case), []
        for workers, found in speed_ups.items():
            run = parallels.get(f"{name} {given.seed} {workers}", parallel, *case, workers, target)
            found.append(alone / run["time"])
            cost = f"{run['evals'] / alone:4.1f}x evals {run['microseconds']:3.0f} us"
            cells.append(f"{found[-1]:6.1f}x {run['busy']:4.0%} busy {cost}")
        print(f"{name:11} {alone:8,}", *cells, sep=" |", flush=True)
    print("Medians:", {workers: round(float(np.median(found)), 1) for workers, found in speed_ups.items()})
    if given.figure:
        draw(speed_ups, given.figure)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

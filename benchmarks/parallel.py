"""How much sooner many workers bring the answer, through `Optimizer`, on a SIMULATED clock.

An evaluation takes a log-normal time with mean 1, which is a hash of its point. The optimiser's own work takes none.
For a generated problem the answer is a millionth of the first value. For a built-in one it is what a serial run reaches
with 200 evaluations a variable, to within 0.01%. The yardstick is that serial run's evaluations up to the answer.
"""

import argparse
import heapq
import math
import statistics
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
from peers import quick_objective
from scipy.optimize import LinearConstraint
from stored import Stored
from threadpoolctl import threadpool_limits

import ccray
from ccray._model.problem import definition_of

EVALS, CLOSE, SOLVED = 200, 1e-4, 1e-6
NAMES = [*(f"cec2013:f{number}" for number in range(1, 16)), "bearing", "dispatch", "thomson"]
# Groups, their size, and the decades between their axes' lengths.
GENERATED = {"groups-40": (40, 25, 2.0), "groups-200": (200, 50, 1.0), "one-group": (1, 400, 1.3)}
Objective = Callable[[np.ndarray], float]


class Setting(NamedTuple):
    workers: int
    parallelism: int
    sigma: float  # of the durations' logarithm
    stragglers: str


@numba.njit
def _turned_groups(x: np.ndarray, shift: np.ndarray, turn: np.ndarray, last: np.ndarray, parts: np.ndarray) -> float:
    """Only the groups that have moved since the last call are computed again."""
    size = len(turn)
    for group in range(parts.size):
        moved, first = False, group * size
        for i in range(first, first + size):
            moved |= x[i] != last[i]
        if moved:
            last[first : first + size] = x[first : first + size]
            z = (last[first : first + size] - shift[first : first + size]) @ turn
            parts[group] = (z**2 + 0.01 * z**4).sum()
    return parts.sum()


def model(name: str, data: Path | None, seed: int) -> tuple[Objective, dict[str, Any]]:
    if name in GENERATED:
        (count, size, decades), rng = GENERATED[name], np.random.default_rng(seed)
        turn = np.linalg.qr(rng.standard_normal((size, size)))[0] * np.logspace(0, decades, size)
        held = rng.uniform(-0.6, 0.6, count * size), turn, np.full(count * size, np.nan), np.zeros(count)
        return lambda x: _turned_groups(x, *held), {"bounds": [(-1, 1)] * (count * size), "constraints": []}
    problem = ccray.problems.get(name, data=data if name.startswith("cec2013") else None)
    linear = [LinearConstraint(c.matrix, c.low, c.high) for c in definition_of(problem).constraints]
    bounds = np.column_stack([problem.lower, problem.upper])
    return quick_objective(problem), {"bounds": bounds, "constraints": linear}


def serial(name: str, data: Path | None, seed: int) -> tuple[float, int]:
    """The answer, and the time to it."""
    fun, given = model(name, data, seed)
    dim = len(given["bounds"])
    target = SOLVED * fun(np.zeros(dim)) if name in GENERATED else None
    result = ccray.minimize(fun, max_evals=EVALS * dim, target=target, seed=seed, workers=1, **given)
    target = target if result.status == 1 else result.fun + max(CLOSE * abs(result.fun), 1e-8)
    curve = result.convergence.to_pylist()
    return target, next(row["nfev"] for row in curve if not row["violation"] and row["fun"] <= target)


def duration(x: np.ndarray, sigma: float) -> float:
    share = (zlib.crc32(x) + 0.5) / 2**32
    return math.exp(sigma * statistics.NormalDist().inv_cdf(share) - sigma**2 / 2)


def parallel(name: str, data: Path | None, seed: int, setting: Setting, target: float) -> dict[str, float]:
    fun, given = model(name, data, seed)
    given |= {"max_evals": 5 * EVALS * len(given["bounds"]), "seed": seed, "target": target}
    running, now, count, own, reached = list[Any](), 0.0, 0, 0.0, np.inf
    with ccray.Optimizer(parallelism=setting.parallelism, stragglers=setting.stragglers, **given) as optimizer:
        while reached == np.inf:
            began = time.perf_counter()
            trials = optimizer.ask(setting.workers - len(running))
            own += time.perf_counter() - began
            for trial in trials:
                heapq.heappush(running, (now + duration(trial.x, setting.sigma), trial.id, fun(trial.x)))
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
    return {"time": reached, "evals": count, "busy": count / now / setting.workers, "microseconds": 1e6 * own / count}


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
    parser.add_argument("--only", nargs="*", default=NAMES, help=f"built-in problems, or of {', '.join(GENERATED)}")
    parser.add_argument("--workers", type=int, nargs="+", default=[16, 64, 256])
    parser.add_argument("--parallelism", type=int, help="by default the number of workers")
    parser.add_argument("--sigma", type=float, default=0.8, help="0 for equal durations")
    parser.add_argument("--stragglers", choices=["wait", "skip"], default="wait")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--output", type=Path, default=Path("runs/parallel"), help="a folder to go on from")
    parser.add_argument("--figure", type=Path)
    given = parser.parse_args()
    serials, parallels = Stored(given.output / "serial.jsonl"), Stored(given.output / "parallel.jsonl")
    speed_ups: dict[int, list[float]] = {workers: [] for workers in given.workers}
    for name in given.only:
        cells = []
        for workers, found in speed_ups.items():
            setting, rows = Setting(workers, given.parallelism or workers, given.sigma, given.stragglers), []
            for seed in given.seeds:
                target, alone = serials.get(f"{name} {seed}", serial, name, given.data, seed)
                run = parallels.get(
                    f"{name} {seed} {tuple(setting)}", parallel, name, given.data, seed, setting, target
                )
                rows.append([alone / run["time"], run["busy"], run["evals"] / alone, run["microseconds"]])
            sooner, busy, evals, microseconds = np.median(rows, axis=0)
            found.append(sooner)
            cells.append(f"{sooner:6.1f}x {busy:4.0%} busy {evals:4.1f}x evals {microseconds:3.0f} us")
        print(f"{name:11} {alone:8,}", *cells, sep=" |", flush=True)
    print("Medians:", {workers: round(float(np.median(found)), 1) for workers, found in speed_ups.items()})
    if given.figure:
        draw(speed_ups, given.figure)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

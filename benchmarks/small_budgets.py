"""`auto` beside DDS, diagonal CMA-ES and L-BFGS-B on CEC 2013, at a few evaluations a variable.

All start at the centre of the box. `auto` is *level* if its median is within 10% of the best peer's.
"""

import argparse
import contextlib
from pathlib import Path

import numpy as np
from peers import quick_objective
from scipy import optimize
from stored import Stored
from threadpoolctl import threadpool_limits

import ccray

BUDGETS = (1, 3, 10)


def dds(problem: ccray.Problem, budget: int, seed: int) -> float:
    """Tolson and Shoemaker, "Dynamically dimensioned search algorithm", with their r = 0.2."""
    fun, rng, low, high = quick_objective(problem), np.random.default_rng(seed), problem.lower, problem.upper
    x = (low + high) / 2
    best = fun(x)
    for i in range(1, budget):
        moved = rng.random(x.size) < 1 - np.log(i) / np.log(budget)
        moved[rng.integers(x.size)] |= not moved.any()
        trial = x + moved * 0.2 * (high - low) * rng.standard_normal(x.size)
        trial = np.clip(
            np.where(trial < low, 2 * low - trial, np.where(trial > high, 2 * high - trial, trial)), low, high
        )
        if (value := fun(trial)) <= best:
            x, best = trial, value
    return best


def diagonal(problem: ccray.Problem, budget: int, seed: int) -> float:
    given = {"subsolver": ccray.CMAES(sigma=0.2, full_up_to=0), "x0": (problem.lower + problem.upper) / 2}
    return ccray.minimize(problem, method="cma-es", max_evals=budget, seed=seed, workers=1, **given).fun


def lbfgsb(problem: ccray.Problem, budget: int, seed: int) -> float:
    fun, values = quick_objective(problem), []

    def counted(x: np.ndarray) -> float:
        if len(values) == budget:
            raise EOFError
        values.append(fun(x))
        return values[-1]

    with contextlib.suppress(EOFError):
        bounds = optimize.Bounds(problem.lower, problem.upper)
        optimize.minimize(counted, (problem.lower + problem.upper) / 2, method="L-BFGS-B", bounds=bounds)
    return min(values)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(1, 6))
    parser.add_argument("--output", type=Path, default=Path("runs/small-budgets.jsonl"), help="keeps the peers' runs")
    given = parser.parse_args()
    store, level = Stored(given.output), dict.fromkeys(BUDGETS, 0)
    for number in range(1, 16):
        problem, cells = ccray.problems.get(f"cec2013:f{number}", data=given.data), []
        for each in BUDGETS:
            budget, peers = each * problem.dim, {}
            for peer in (dds, diagonal, lbfgsb):
                seeds = [0] if peer is lbfgsb else given.seeds
                runs = [store.get(f"{peer.__name__} {number} {budget} {s}", peer, problem, budget, s) for s in seeds]
                peers[peer.__name__] = np.median(runs)
            ours = np.median([ccray.minimize(problem, max_evals=budget, seed=s, workers=1).fun for s in given.seeds])
            best = min(peers, key=peers.__getitem__)
            level[each] += int(ours <= 1.1 * peers[best])
            cells.append(f"{ours:9.3g} {ours / peers[best]:5.2f} of {best:8}")
        print(f"f{number:<2}", *cells, flush=True)
    print(f"Level or ahead, of 15, by evaluations a variable: {level}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

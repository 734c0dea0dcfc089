"""Knapsacks against scipy's `milp`, the truss against its relaxation and two peers, and the cost of having no bounds.

The peers need the `peers` extra. Integer problems get 1000 evaluations a variable.
"""

import argparse
from pathlib import Path

import numpy as np
from integer_peers import PEERS, Counted
from scipy import optimize
from stored import Stored
from threadpoolctl import threadpool_limits

import ccray
from ccray._model.problem import definition_of
from ccray.problems._degraded import all_outputs

EVALS_PER_VARIABLE = 1000
KNAPSACKS = [(500, 3, 5), (1000, 5, 10), (1000, 2, 1)]  # items, constraints, the most of one item
SOLVED = 1e-8


def knapsack_gap(items: int, rows: int, most: int, black_box: bool, seed: int) -> float:
    """Values go with weights, which makes a knapsack hard. The gap is to `milp`'s bound on the optimum."""
    rng = np.random.default_rng([items, seed])
    weights = rng.integers(1, 100, (rows, items)).astype(float)
    values, room = weights.mean(axis=0) + rng.uniform(0, 50, items), np.floor(0.3 * most * weights.sum(axis=1))
    linear = optimize.LinearConstraint(weights, -np.inf, room)
    exact = optimize.milp(-values, integrality=1, bounds=(0, most), constraints=linear, options={"mip_rel_gap": 1e-4})
    limits = optimize.NonlinearConstraint(lambda x: weights @ x, -np.inf, room) if black_box else linear
    options = {"integrality": True, "max_evals": EVALS_PER_VARIABLE * items, "seed": seed, "workers": 1}
    result = ccray.minimize(lambda x: -(values @ x), [(0, most)] * items, constraints=limits, **options)
    return 1 - result.fun / exact.mip_dual_bound if result.success else np.inf


def truss_weight(solver: str, seed: int) -> float:
    truss = ccray.problems.get("truss")
    budget, outputs = EVALS_PER_VARIABLE * truss.dim, all_outputs(definition_of(truss))
    if solver == "auto":
        result = ccray.minimize(truss, max_evals=budget, seed=seed, workers=1)
        return result.fun if result.success else np.inf
    if solver == "relaxation":  # by SLSQP, from the heaviest truss and from random ones
        start = truss.upper - (seed > 1) * np.random.default_rng(seed).uniform(0, 20, truss.dim)
        limits = {"type": "ineq", "fun": lambda x: -outputs(x)[1:]}
        bounds = optimize.Bounds(truss.lower, truss.upper)
        found = optimize.minimize(
            lambda x: outputs(x)[0], start, bounds=bounds, constraints=limits, options={"maxiter": 500}
        )
        return float(found.fun) if outputs(found.x)[1:].max() < 1e-6 else np.inf
    model = Counted(lambda x: ((found := outputs(x))[0], found[1:]), np.ones(truss.dim, bool), budget)
    PEERS[solver](model, truss.lower, truss.upper, np.ones(truss.dim, bool), seed)
    return float(model.best)


def smooth_problems(dim: int = 50) -> dict:
    shift, weights = np.sin(np.arange(dim)) + 1.5, 1e4 ** np.linspace(0, 1, dim)
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]
    return {
        "separable": lambda x: weights @ (x - shift) ** 2,
        "rotated": lambda x: weights @ (rotation @ (x - shift)) ** 2,
        "dense": lambda x: (np.cumsum(x - shift) ** 2).sum(),
        "Rosenbrock": optimize.rosen,
    }


def evaluations(name: str, unit: float, bounded: bool, seed: int) -> int:
    """To solve it from 0, with its answer near `unit`. The good bounds are 5 units either side."""
    fun = smooth_problems()[name]
    bounds = [(-5 * unit, 5 * unit)] * 50 if bounded else None
    return ccray.minimize(lambda x: fun(x / unit), bounds, x0=np.zeros(50), target=SOLVED, seed=seed, workers=1).nfev


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["knapsack", "truss", "truss-peers", "unbounded"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--output", type=Path, default=Path("runs/variables.jsonl"), help="a file to go on from")
    given = parser.parse_args()
    store = Stored(given.output)

    def runs(measure, *case) -> list[float]:
        return [store.get(repr((measure.__name__, *case, seed)), measure, *case, seed) for seed in given.seeds]

    if given.only in (None, "knapsack"):
        for case in [(*knapsack, black_box) for knapsack in KNAPSACKS for black_box in (False, True)]:
            print(
                "items, rows, most, black-box rows:",
                case,
                *(f"{gap:.4%}" for gap in runs(knapsack_gap, *case)),
                flush=True,
            )
    for only, solvers in {"truss": ["relaxation", "auto"], "truss-peers": PEERS}.items():
        for solver in solvers if given.only in (None, only) else ():
            print(f"truss, {solver}:", *(f"{weight:.1f}" for weight in runs(truss_weight, solver)), flush=True)
    if given.only in (None, "unbounded"):
        for name, unit in [(name, unit) for name in smooth_problems() for unit in (1e-3, 1.0, 1e5)]:
            free, boxed = (np.median(runs(evaluations, name, unit, bounded)) for bounded in (False, True))
            print(
                f"{name}, answer near {unit:g}: {free:.0f} without bounds, {boxed:.0f} with: {free / boxed:.2f}",
                flush=True,
            )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

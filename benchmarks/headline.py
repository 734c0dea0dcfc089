"""The README's picture: what it saves to return a cost by site. The model is that of examples/cost_by_site.py."""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path

import cma
import numpy as np
from matplotlib.figure import Figure
from scipy import optimize
from threadpoolctl import threadpool_limits

import ccray

SITES, BUDGET, SEEDS = 500, 100_000, (1, 2, 3)
BOUNDS, CENTRE = [(0, 100)] * (2 * SITES), np.full(2 * SITES, 50.0)
DEMAND = 40 + 20 * np.sin(np.arange(SITES))
Model = Callable[[np.ndarray], np.ndarray]


def cost_by_site(x: np.ndarray) -> np.ndarray:
    capacity, stock = x[:SITES], x[SITES:]
    supply = capacity + np.sqrt(stock + 0.1 * np.roll(stock, 1) + 1)
    return 2 * capacity + 0.3 * stock + 50 * np.logaddexp(0, (DEMAND - supply) / 3)


def by_ccray(model: Model, seed: int, *, terms: bool) -> None:
    fun = model if terms else lambda x: model(x).sum()
    ccray.minimize(fun, BOUNDS, terms=terms, max_evals=1000 if terms else BUDGET, seed=seed, workers=1)


def by_lbfgsb(model: Model, seed: int) -> None:
    options = {"maxfun": BUDGET, "ftol": 0, "gtol": 0}
    optimize.minimize(lambda x: model(x).sum(), CENTRE, method="L-BFGS-B", bounds=BOUNDS, options=options)


def by_pycma(model: Model, seed: int) -> None:
    options = {"bounds": [0, 100], "CMA_diagonal": True, "seed": seed, "verbose": -9, "maxfevals": BUDGET}
    cma.CMAEvolutionStrategy(CENTRE, 20, options).optimize(lambda x: model(x).sum())


SOLVERS: dict[str, Callable[[Model, int], None]] = {
    "ccray, with the cost of each site": lambda model, seed: by_ccray(model, seed, terms=True),
    "ccray, with the total only": lambda model, seed: by_ccray(model, seed, terms=False),
    "L-BFGS-B": by_lbfgsb,
    "pycma, diagonal": by_pycma,
}


def best_so_far(solver: Callable[[Model, int], None], seed: int) -> np.ndarray:
    values = []

    def noted(x: np.ndarray) -> np.ndarray:
        values.append((costs := cost_by_site(x)).sum())
        return costs

    solver(noted, seed)
    return np.minimum.accumulate(np.append(values, np.full(BUDGET, np.inf)))[:BUDGET]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", type=Path)
    path = parser.parse_args().figure
    curves = {name: np.median([best_so_far(solver, s) for s in SEEDS], axis=0) for name, solver in SOLVERS.items()}
    least = min(curve[-1] for curve in curves.values())
    figure = Figure(figsize=(7, 3.4), layout="constrained")
    axes = figure.subplots()
    for name, curve in curves.items():
        axes.loglog(np.arange(1, BUDGET + 1), np.maximum(curve / least - 1, 1e-12), label=name)
        close = np.flatnonzero(curve < 1.0001 * least)
        print(f"{name}: within 0.01% after {close[0] + 1 if close.size else 'over ' + str(BUDGET)} evaluations")
    axes.set(xlabel="evaluations", ylabel="excess cost, as a share of the least", ylim=(1e-7, 10))
    axes.legend(frameon=False, loc="lower left", fontsize="small")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        main()

"""`auto` beside pycma and L-BFGS-B on inexact models, judged by the exact function at the point that each returns.

Needs the `peers` extra. Each peer starts at the centre, as `auto` does, and works in shares of each range.
"""

import argparse
import contextlib
import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import optimize
from stored import Stored
from threadpoolctl import threadpool_limits

import ccray
from ccray._model.problem import definition_of
from ccray.problems._degraded import FORMS, degrade

PROBLEMS = {
    "cec2013:f1": 200,  # separable
    "cec2010:f14": 200,  # grouped and rotated
    "cec2010:f17": 300,  # grouped
    "cec2010:f20": 100,  # a chain
    "bearing": 144,  # a grid, with an optimum far from 0
    "cec2010:f19": 100,  # dense
    "cec2010:f2": 100,  # rugged and separable
    "cec2010:f15": 100,  # rugged and grouped
    "kinetics": 100,
    "autoencoder": 1024,
}
EVALS_PER_VARIABLE = 200
STEPS = (1e-8, 1e-6, 1e-4, 1e-2)
FULL_COVARIANCE = 200  # variables, beyond which pycma learns only a diagonal
SOLVED, TIE = 1e-8, 1.01


class Spent(Exception):
    pass


class Observed:
    """The model on the unit box. It keeps the point with the lowest value."""

    def __init__(self, problem: ccray.Problem) -> None:
        self._model, self._lower, self._range = definition_of(problem).fun, problem.lower, problem.upper - problem.lower
        self.left, self.lowest, self.best = EVALS_PER_VARIABLE * problem.dim, np.inf, np.full(problem.dim, 0.5)

    def point(self, shares: np.ndarray) -> np.ndarray:
        return self._lower + np.clip(shares, 0, 1) * self._range

    def __call__(self, shares: np.ndarray) -> float:
        if not self.left:
            raise Spent
        self.left -= 1
        value = self._model(self.point(shares))
        if value < self.lowest:
            self.lowest, self.best = value, shares.copy()
        return value


def auto(problem: ccray.Problem, seed: int) -> list[np.ndarray]:
    return [ccray.minimize(problem, max_evals=EVALS_PER_VARIABLE * problem.dim, seed=seed, workers=1).x]


def lbfgsb(step: float, problem: ccray.Problem, seed: int) -> list[np.ndarray]:
    """Whenever it stops, it starts again a step away from its best point."""
    model, rng = Observed(problem), np.random.default_rng(seed)
    options = {"eps": step, "maxfun": 10**9, "maxiter": 10**9, "ftol": 0, "gtol": 0}
    with contextlib.suppress(Spent):
        while True:
            start = np.clip(model.best + step * rng.standard_normal(problem.dim), 0, 1)
            optimize.minimize(model, start, method="L-BFGS-B", bounds=optimize.Bounds(0, 1), options=options)
    return [model.point(model.best)]


def pycma(problem: ccray.Problem, seed: int) -> list[np.ndarray]:
    """It may answer with its best sample or with its mean, whichever is truly better."""
    import cma

    model = Observed(problem)
    options = {"CMA_diagonal": problem.dim > FULL_COVARIANCE, "bounds": [0, 1], "verbose": -9, "seed": seed}
    strategy = cma.CMAEvolutionStrategy(model.best, 0.2, options)
    with contextlib.suppress(Spent):
        while True:
            points = strategy.ask()
            strategy.tell(points, list(map(model, points)))
    return [model.point(model.best), model.point(np.array(strategy.result.xfavorite))]


PEERS = {"pycma": pycma, **{f"L-BFGS-B {step:g}": functools.partial(lbfgsb, step) for step in STEPS}}


def true_error(solver: Callable[..., list[np.ndarray]], name: str, form: str, seed: int) -> float:
    exact = ccray.problems.get(f"{name}@exact", PROBLEMS[name])
    answers = solver(degrade(ccray.problems.get(name, PROBLEMS[name]), form, seed), seed)
    return min(map(exact, answers)) - least_value(name)


@functools.cache
def least_value(name: str) -> float:
    exact = ccray.problems.get(f"{name}@exact", PROBLEMS[name])
    if name == "bearing":  # convex
        return ccray.minimize(exact, method="l-bfgs", seed=1, workers=1).fun
    return exact.optimum or 0.0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("runs/inexact"), help="a folder to go on from")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--problems", nargs="+", default=PROBLEMS)
    parser.add_argument("--forms", nargs="+", default=FORMS)
    parser.add_argument("--only-peers", action="store_true")
    given = parser.parse_args()
    ours, theirs = Stored(given.output / "auto.jsonl"), Stored(given.output / "peers.jsonl")

    def median(store: Stored, label: str, solver: Callable[..., list[np.ndarray]], name: str, form: str) -> float:
        errors = [store.get(f"{label} {name} {form} {k}", true_error, solver, name, form, k) for k in given.seeds]
        return float(np.median(errors))

    ratios = []
    for name in given.problems:
        for form in given.forms:
            best, peer = min((median(theirs, label, solver, name, form), label) for label, solver in PEERS.items())
            if not given.only_peers:
                error = median(ours, "auto", auto, name, form)
                ratios.append(max(error, SOLVED) / max(best, SOLVED))
                print(f"{name:12} {form:14} {error:9.3g} {best:9.3g} {peer:16} {ratios[-1]:8.2g}", flush=True)
    if ratios:
        wins = sum(ratio <= TIE for ratio in ratios)
        print(f"auto ties or wins {wins} of {len(ratios)} cells, and is at worst {max(ratios):.3g} times the best peer")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

"""Other libraries' optimisers behind one signature, each with its fairest settings.

Each takes (objective, lower, upper, seed) and runs until the objective raises `Spent`.
"""

import contextlib
import dataclasses
import time
from collections.abc import Callable

import numba
import numpy as np
from scipy import optimize

import ccray
from ccray._backends.local import LocalBackend
from ccray._evaluation.calls import evaluate
from ccray._evaluation.job import OneOff
from ccray._evaluation.setup import Setup
from ccray._evaluation.turn import Context, Turn
from ccray._evaluation.watch import Watch
from ccray._model.problem import definition_of

Objective = Callable[[np.ndarray], float]


class Spent(Exception):
    pass


class _Nothing(OneOff):
    def start(self, gate: object, rng: np.random.Generator) -> dict[str, object]:
        return {}


@numba.njit
def _through(handle: np.ndarray, x: np.ndarray, merits: np.ndarray) -> float:
    evaluate(handle, x, merits)
    return merits[0]


def quick_objective(problem: ccray.Problem) -> Objective:
    """A built-in problem through ccray's compiled gate, so that peers too reuse the terms that did not move."""
    objective_only = dataclasses.replace(definition_of(problem), constraints=())
    gate = LocalBackend(Setup(objective_only), Watch()).prepare([])
    gate.take(
        Turn(_Nothing(), None, np.arange(problem.dim), 2**62, 2**62), Context(problem.lower, np.full(1, np.nan), [])
    )
    merits = np.empty(1)
    return lambda x: _through(gate.handle, np.ascontiguousarray(x), merits)


class Meter:
    """Counts calls, keeps the best value, and ends the run at a budget or a time."""

    def __init__(self, objective: Objective, evals: float, seconds: float = np.inf) -> None:
        self._objective, self._evals, self._end = objective, evals, time.perf_counter() + seconds
        self.calls, self.best = 0, np.inf

    def __call__(self, x: np.ndarray) -> float:
        if self.calls >= self._evals or (self.calls % 64 == 0 and time.perf_counter() > self._end):
            raise Spent
        self.calls += 1
        value = self._objective(x)
        if value < self.best:
            self.best = value
        return value


def _lbfgsb(f: Objective, lower: np.ndarray, upper: np.ndarray, seed: int) -> None:
    """From near the centre, then from random points whenever it converges."""
    rng, options = np.random.default_rng(seed), {"maxfun": 10**9, "maxiter": 10**9, "ftol": 0, "gtol": 0}
    x = lower + (upper - lower) * rng.uniform(0.49, 0.51, lower.size)
    while True:
        optimize.minimize(f, x, method="L-BFGS-B", bounds=optimize.Bounds(lower, upper), options=options)
        x = rng.uniform(lower, upper)


def _scipy_de(f: Objective, lower: np.ndarray, upper: np.ndarray, seed: int) -> None:
    """With 50 members: its default of 15 per variable would finish few generations."""
    members = np.random.default_rng(seed).uniform(lower, upper, (50, lower.size))
    optimize.differential_evolution(
        f, optimize.Bounds(lower, upper), init=members, maxiter=10**9, tol=0, polish=False, seed=seed
    )


def _sade(f: Objective, lower: np.ndarray, upper: np.ndarray, seed: int) -> None:
    import pygmo

    class Wrapped:
        def fitness(self, x: np.ndarray) -> tuple[float]:
            return (f(x),)

        def get_bounds(self) -> tuple[np.ndarray, np.ndarray]:
            return lower, upper

    algorithm = pygmo.algorithm(pygmo.sade(gen=10**8, ftol=0, xtol=0, seed=seed))
    algorithm.evolve(pygmo.population(Wrapped(), 50, seed=seed))


def _cocma(f: Objective, lower: np.ndarray, upper: np.ndarray, seed: int) -> None:
    """It ignores bounds, so its points are clipped."""
    from pypop7.optimizers.cc.cocma import COCMA

    problem = {
        "fitness_function": lambda x: f(np.clip(x, lower, upper)),
        "ndim_problem": lower.size,
        "lower_boundary": lower,
        "upper_boundary": upper,
    }
    COCMA(problem, {"seed_rng": seed, "sigma": 0.3 * float(np.mean(upper - lower)), "verbose": False}).optimize()


def _pycma(f: Objective, lower: np.ndarray, upper: np.ndarray, seed: int) -> None:
    """Diagonal, and clipped, which costs far less than its own bound handling."""
    import cma

    options = {"CMA_diagonal": True, "verbose": -9, "seed": seed}
    strategy = cma.CMAEvolutionStrategy((lower + upper) / 2, 0.3 * float(np.mean(upper - lower)), options)
    while True:
        points = strategy.ask()
        strategy.tell(points, [f(np.clip(x, lower, upper)) for x in points])


PEERS = {
    "pygmo sade": _sade,
    "scipy L-BFGS-B": _lbfgsb,
    "pypop7 COCMA": _cocma,
    "scipy DE": _scipy_de,
    "pycma diagonal": _pycma,
}


def run_peer(name: str, meter: Meter, problem: ccray.Problem, seed: int) -> Meter:
    with contextlib.suppress(Spent), np.errstate(all="ignore"):
        PEERS[name](meter, problem.lower.copy(), problem.upper.copy(), seed)
    return meter

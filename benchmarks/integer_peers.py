"""pycma and scipy's DE with their integer options. Each runs until its model raises `Spent`."""

import contextlib
from collections.abc import Callable

import numpy as np
from scipy import optimize

Model = Callable[[np.ndarray], tuple[float, np.ndarray]]  # the objective, and g <= 0


class Spent(Exception):
    pass


class Counted:
    """Keeps the best feasible value. The last point is remembered, so that its constraints cost no evaluation."""

    def __init__(self, model: Model, integer: np.ndarray, budget: int) -> None:
        self._model, self._integer, self.left = model, integer, budget
        self._last, self._outputs, self.best = b"", (0.0, np.zeros(0)), np.inf

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        x = np.where(self._integer, np.round(x), x)
        if x.tobytes() != self._last:
            if not self.left:
                raise Spent
            self.left, self._last, self._outputs = self.left - 1, x.tobytes(), self._model(x)
            if (self._outputs[1] <= 0).all():
                self.best = min(self.best, self._outputs[0])
        return self._outputs


def pycma(model: Counted, lower: np.ndarray, upper: np.ndarray, integer: np.ndarray, seed: int) -> None:
    """With restarts that double the population. Points rank by feasibility first."""
    import cma

    margin = 0.499 * integer
    options = {"bounds": [lower - margin, upper + margin], "integer_variables": np.flatnonzero(integer).tolist()}
    options |= {"CMA_stds": upper - lower + 2 * margin, "verbose": -9, "seed": seed}
    size = 4 + int(3 * np.log(lower.size))
    with contextlib.suppress(Spent):
        while True:
            strategy = cma.CMAEvolutionStrategy((lower + upper) / 2, 0.2, options | {"popsize": size})
            while not strategy.stop():
                points = strategy.ask()
                values, excess = np.array([(f, np.maximum(g, 0).sum()) for f, g in map(model, points)]).T
                strategy.tell(points, np.where(excess > 0, 1e9 * (1 + excess), values).tolist())
            size *= 2


def scipy_de(model: Counted, lower: np.ndarray, upper: np.ndarray, integer: np.ndarray, seed: int) -> None:
    """With 100 members: its default of 15 per variable would finish few generations."""
    rng = np.random.default_rng(seed)
    limits = [optimize.NonlinearConstraint(lambda x: model(x)[1], -np.inf, 0)] if model(lower)[1].size else []
    with contextlib.suppress(Spent):
        while True:
            optimize.differential_evolution(
                lambda x: model(x)[0],
                optimize.Bounds(lower, upper),
                init=rng.uniform(lower, upper, (100, lower.size)),
                integrality=integer,
                constraints=limits,
                maxiter=10**9,
                tol=0,
                polish=False,
                seed=rng,
            )


PEERS = {"pycma": pycma, "scipy-de": scipy_de}

"""ccray, and the rivals that an expert might pick. Each takes a case, a budget and a seed, and returns its point."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from scoreboard.case import FEASIBLE, Case


def by_ccray(case: Case, budget: int, seed: int, **settings: Any) -> np.ndarray:
    return result_of_ccray(case, budget, seed, **settings).x


def result_of_ccray(case: Case, budget: int, seed: int, **settings: Any) -> Any:
    import ccray

    options = case.options | {"x0": case.x0, "max_evals": budget, "seed": seed, "workers": 1} | settings
    described = {"bounds": case.bounds, "args": case.args, "integrality": case.integer}
    if "problem" in options:
        return ccray.minimize(options.pop("problem"), **options)
    model = case.model
    if "terms" in options and not (
        options["terms"] is not False and "terms" in inspect.signature(ccray.minimize).parameters
    ):
        model = functools.partial(_summed, case)  # for `--set terms=False`, and for a commit that takes no terms
        del options["terms"]
    if case.shape:
        described = {"bounds": {"x": ccray.Real(*case.bounds[0], shape=case.shape)}}
        model, options["x0"] = lambda named: case.model(named["x"].ravel()), {"x": case.start.reshape(case.shape)}
    if case.form == "model":
        return ccray.minimize(ccray.Problem.from_model(model, **described), **options)
    return (ccray.least_squares if case.form == "residuals" else ccray.minimize)(model, **described, **options)


def _summed(case: Case, x: np.ndarray) -> Any:
    return case.outputs(x) if case.form == "model" else case.outputs(x)[0]


class Spent(Exception):
    pass


class Counted:
    """The model as a rival sees it. It counts each point once, and keeps the best by feasibility and then value."""

    def __init__(self, case: Case, budget: int) -> None:
        self.case, self.left, self.best, self.key = case, budget, case.start, (np.inf, np.inf)
        self.lower, self.upper = case.bounds.T
        self.width = np.where(np.isfinite(self.upper - self.lower), self.upper - self.lower, 10.0)
        self._recent: dict[bytes, Any] = {}

    def allowed(self, x: np.ndarray) -> np.ndarray:
        x = np.clip(x, self.lower, self.upper)
        return x if self.case.integer is None else np.where(self.case.integer, np.round(x), x)

    def spend(self) -> None:
        if self.left <= 0:
            raise Spent
        self.left -= 1

    def outputs(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """SLSQP asks for the objective and the constraints apart, at the same points."""
        if len(self._recent) > 2 * x.size + 8:
            del self._recent[next(iter(self._recent))]
        if x.tobytes() not in self._recent:
            self._recent[x.tobytes()] = self._evaluate(x)[1]
        return self._recent[x.tobytes()]

    def rank(self, x: np.ndarray) -> tuple[float, float]:
        return self._evaluate(x)[0]

    def _evaluate(self, x: np.ndarray) -> tuple[tuple[float, float], Any]:
        self.spend()
        value, g, h = outputs = self.case.outputs(x := self.allowed(x))
        broken = (
            np.maximum(g - FEASIBLE / 100, 0).sum() + np.maximum(abs(h) - FEASIBLE, 0).sum() if g.size + h.size else 0
        )
        if (key := (broken, value if value == value else np.inf)) < self.key:
            self.best, self.key = x, key
        return key, outputs


def _descents(model: Counted, rng: np.random.Generator, **options: Any) -> None:
    """From the start, and then from random points."""
    x = model.case.start
    while True:
        model.spend()
        optimize.minimize(lambda x: model.outputs(x)[0], x, bounds=optimize.Bounds(model.lower, model.upper), **options)
        x = model.allowed(model.case.start + model.width * rng.uniform(-0.5, 0.5, x.size))


def lbfgsb(step: float) -> Callable[[Counted, np.random.Generator], None]:
    def solve(model: Counted, rng: np.random.Generator) -> None:
        options = {"eps": step * model.width, "maxfun": 10**9, "maxiter": 10**9, "ftol": 0, "gtol": 0}
        given, args = model.case.options.get("jac"), model.case.args
        jac = given and (lambda x: model.spend() or given(x, *args))
        _descents(model, rng, method="L-BFGS-B", jac=jac, options=options)

    return solve


def slsqp(model: Counted, rng: np.random.Generator) -> None:
    limits = [
        {"type": "ineq", "fun": lambda x: -model.outputs(x)[1]},
        {"type": "eq", "fun": lambda x: model.outputs(x)[2]},
    ]
    _descents(model, rng, method="SLSQP", constraints=limits, options={"maxiter": 500, "ftol": 1e-13})


def trf(model: Counted, rng: np.random.Generator) -> None:
    def residuals(x: np.ndarray) -> np.ndarray:
        model.rank(x)
        return model.case.model(x, *model.case.args)

    optimize.least_squares(
        residuals, model.case.start, bounds=(model.lower, model.upper), ftol=1e-15, xtol=1e-15, gtol=1e-15
    )


def dds(model: Counted, rng: np.random.Generator) -> None:
    """Tolson and Shoemaker, "Dynamically dimensioned search algorithm", with their r = 0.2."""
    x, budget = model.case.start, model.left
    key = model.rank(x)
    for i in range(1, budget):
        moved = rng.random(x.size) < 1 - np.log(i) / np.log(budget)
        moved[rng.integers(x.size)] |= not moved.any()
        trial = x + moved * 0.2 * model.width * rng.standard_normal(x.size)
        trial = model.allowed(2 * np.clip(trial, model.lower, model.upper) - trial)
        if (reached := model.rank(trial)) <= key:
            x, key = trial, reached


def pycma(model: Counted, rng: np.random.Generator) -> None:
    """With restarts that double the population, and a diagonal above 100 variables. Feasible points rank first."""
    import cma

    start, integer = model.case.start, model.case.integer
    options = {"CMA_stds": model.width, "CMA_diagonal": start.size > 100, "verbose": -9}
    options |= {"integer_variables": [] if integer is None else np.flatnonzero(integer).tolist()}
    size = 4 + int(3 * np.log(start.size))
    while True:
        strategy = cma.CMAEvolutionStrategy(
            start, 0.2, options | {"popsize": size, "seed": int(rng.integers(1, 2**31))}
        )
        while not strategy.stop():
            points = strategy.ask()
            broken, values = np.array([model.rank(x) for x in points]).T
            outside = np.square((points - np.clip(points, model.lower, model.upper)) / model.width).sum(axis=1)
            values = np.where(broken > 0, values.max() + np.ptp(values) + broken, values)
            strategy.tell(points, (values + np.ptp(values) * outside).tolist())
        size *= 2


RIVALS = {
    "L-BFGS-B": (lbfgsb(1e-9), lambda case: case.form == "value" and case.integer is None),
    "L-BFGS-B, long steps": (lbfgsb(1e-4), lambda case: case.form == "value" and case.integer is None),
    "SLSQP": (slsqp, lambda case: case.form == "model" and case.integer is None),
    "trf": (trf, lambda case: case.form == "residuals"),
    "pycma": (pycma, lambda case: case.form != "residuals"),
    "DDS": (dds, lambda case: case.form != "residuals"),
}


def by_rival(name: str, case: Case, budget: int, seed: int) -> np.ndarray | None:
    """None if it does not suit the case."""
    solve, suits = RIVALS[name]
    if not suits(case):
        return None
    with contextlib.suppress(Spent), np.errstate(all="ignore"):
        solve(model := Counted(case, budget), np.random.default_rng(seed))
    return model.best

"""The evaluations that `least_squares` needs, beside scipy's and DFO-LS. Needs the `peers` extra.

The standard fits are from More, Garbow and Hillstrom, "Testing Unconstrained Optimization Software", from their own
starts. A fit is solved once its true sum of squares has made all but 1e-7 of the fall from the start to the least that
any solver found (More and Wild's test), or all but 1e-5 if the model is inexact.
"""

import argparse
import contextlib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize
from stored import Stored
from threadpoolctl import threadpool_limits

import ccray
from ccray._model.problem import definition_of
from ccray.problems.kinetics import simulate

Residuals = Callable[[np.ndarray], np.ndarray]
BUDGET = 100  # evaluations a variable


class Case(NamedTuple):
    exact: Residuals
    x0: Any
    model: Residuals | None = None  # what the solvers see, if that is inexact
    bounds: tuple[float, float] = (-np.inf, np.inf)


def tridiagonal(x: np.ndarray) -> np.ndarray:
    return (3 - 2 * x) * x - np.append(0, x[:-1]) - 2 * np.append(x[1:], 0) + 1


def banded(x: np.ndarray) -> np.ndarray:
    return x * (2 + 5 * x**2) + 1 - np.convolve(x * (1 + x), [1, 0, 1, 1, 1, 1, 1])[1:-5]


def singular(x: np.ndarray) -> np.ndarray:
    a, b, c, d = x.reshape(-1, 4).T
    return np.concatenate([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def rosenbrock(x: np.ndarray) -> np.ndarray:
    return np.append(10 * (x[1::2] - x[::2] ** 2), 1 - x[::2])


def helical(x: np.ndarray) -> np.ndarray:
    turn = np.arctan(x[1] / x[0]) / (2 * np.pi) + (x[0] < 0) / 2
    return np.array([10 * (x[2] - 10 * turn), 10 * (np.hypot(x[0], x[1]) - 1), x[2]])


def watson(x: np.ndarray) -> np.ndarray:
    curve, t = np.polynomial.Polynomial(x), np.arange(1, 30) / 29
    return np.append(curve.deriv()(t) - curve(t) ** 2 - 1, [x[0], x[1] - x[0] ** 2 - 1])


def boundary(x: np.ndarray) -> np.ndarray:
    h = 1 / (x.size + 1)
    return 2 * x - np.append(0, x[:-1]) - np.append(x[1:], 0) + h**2 * (x + h * np.arange(1, x.size + 1) + 1) ** 3 / 2


def chebyquad(x: np.ndarray) -> np.ndarray:
    integrals = [0 if i % 2 else -1 / (i * i - 1) for i in range(1, x.size + 1)]
    return np.polynomial.chebyshev.chebvander(2 * x - 1, x.size).mean(axis=0)[1:] - integrals


def trigonometric(x: np.ndarray) -> np.ndarray:
    return x.size - np.cos(x).sum() + np.arange(1, x.size + 1) * (1 - np.cos(x)) - np.sin(x)


def varying(x: np.ndarray) -> np.ndarray:
    total = np.arange(1, x.size + 1) @ (x - 1)
    return np.append(x - 1, [total, total**2])


def curve_fit(curve: Callable[[np.ndarray], np.ndarray], truth: Any, x0: Any, digits: int = 0) -> Case:
    data = curve(np.array(truth, float))

    def printed(x: np.ndarray) -> np.ndarray:
        return np.array([float(f"{value:.{digits}g}") for value in curve(x)]) - data

    return Case(lambda x: curve(x) - data, x0, printed if digits else None)


def kinetics(dim: int) -> Case:
    reactions, starts, data, tolerance = definition_of(ccray.problems.get("kinetics", dim)).terms.args

    def at(tolerance: float) -> Residuals:
        return lambda x: simulate(x, reactions, starts, tolerance).ravel() - data

    return Case(at(1e-10), np.full(dim, -0.75), at(tolerance), (-2, 0.5))


def cases() -> dict[str, Case]:
    t, i, s, grid = np.arange(1, 14) / 10, np.arange(1, 11), np.arange(1, 21) / 5, np.arange(1, 31) / 31
    time = np.linspace(0, 10, 100)

    def decays(x: np.ndarray) -> np.ndarray:
        return x[2] * np.exp(-t * x[0]) - x[3] * np.exp(-t * x[1])

    def peaks(x: np.ndarray) -> np.ndarray:
        height, place, width = x.reshape(3, -1)
        return np.exp(-(((time[:, None] - place) / width) ** 2)) @ height

    def growth(x: np.ndarray) -> np.ndarray:
        return x[0] / (1 + np.exp(x[1] - x[2] * time))

    true_peaks, guessed = [1, 2, 1.5, 0.7, 2, 4.2, 6, 8.3, 0.6, 0.9, 0.5, 0.8], [1] * 4 + [2, 4, 6, 8] + [1] * 4
    return {
        "Rosenbrock 2": Case(rosenbrock, [-1.2, 1]),
        "Rosenbrock 40": Case(rosenbrock, [-1.2, 1] * 20),
        "Freudenstein-Roth": Case(
            lambda x: x[0] + np.polyval([[-1, 1], [5, 1], [-2, -14], [-13, -29]], x[1]), [0.5, -2]
        ),
        "Beale": Case(lambda x: [1.5, 2.25, 2.625] - x[0] * (1 - x[1] ** i[:3]), [1, 1]),
        "Jennrich-Sampson": Case(lambda x: 2 + 2 * i - np.exp(i * x[0]) - np.exp(i * x[1]), [0.3, 0.4]),
        "helical valley": Case(helical, [-1, 0, 0]),
        "Box 3": Case(lambda x: decays([*x[:2], 1, 1])[:10] - x[2] * decays([1, 10, 1, 1])[:10], [0, 10, 20]),
        "Powell singular 4": Case(singular, [3, -1, 0, 1]),
        "Powell singular 40": Case(singular, [3, -1, 0, 1] * 10),
        "Brown-Dennis": Case(
            lambda x: (x[0] + s * x[1] - np.exp(s)) ** 2 + (x[2] + x[3] * np.sin(s) - np.cos(s)) ** 2, [25, 5, -5, -1]
        ),
        "Biggs 4": curve_fit(decays, [1, 10, 1, 5], [1, 2, 1, 1]),
        "Watson 9": Case(watson, np.zeros(9)),
        "penalty 10": Case(lambda x: np.append(1e-5**0.5 * (x - 1), x @ x - 0.25), i),
        "varying 20": Case(varying, 1 - np.arange(1, 21) / 20),
        "trigonometric 20": Case(trigonometric, np.full(20, 1 / 20)),
        "almost linear 10": Case(lambda x: np.append(x[:-1] + x.sum() - 11, x.prod() - 1), np.full(10, 0.5)),
        "boundary value 30": Case(boundary, grid * (grid - 1)),
        "tridiagonal 50": Case(tridiagonal, np.full(50, -1)),
        "banded 50": Case(banded, np.full(50, -1)),
        "Chebyquad 9": Case(chebyquad, np.arange(1, 10) / 10),
        "peaks": curve_fit(peaks, true_peaks, guessed),
        "peaks, 6 digits": curve_fit(peaks, true_peaks, guessed, 6),
        "growth, 5 digits": curve_fit(growth, [70, 2.6, 0.7], [100, 1, 1], 5),
        "banded, float32": Case(banded, np.full(50, -1), lambda x: banded(x.astype(np.float32))),
        "kinetics 60": kinetics(60),
        "kinetics 100": kinetics(100),
    }


def trace(solver: str, case: Case, target: float | None = None) -> list[float]:
    """The true value of every point that it evaluates."""
    values: list[float] = []
    x0 = np.array(case.x0, float)
    budget, (low, high) = BUDGET * (x0.size + 1), np.outer(case.bounds, np.ones(x0.size))

    def residuals(x: np.ndarray) -> np.ndarray:
        if len(values) >= budget or (target is not None and values and values[-1] <= target):
            raise EOFError
        values.append(float(np.nan_to_num(np.square(case.exact(x)).sum(), nan=np.inf)))
        return np.array((case.model or case.exact)(x), float)

    with contextlib.suppress(EOFError):
        if solver == "scipy":
            optimize.least_squares(residuals, x0, bounds=(low, high), ftol=1e-15, xtol=1e-15, gtol=1e-15)
        elif solver == "DFO-LS":
            import dfols

            bounds = (low, high) if np.isfinite(low).all() else None
            dfols.solve(residuals, x0, bounds=bounds, maxfun=min(budget, 1500), rhoend=1e-12, do_logging=False)
        else:
            ccray.least_squares(residuals, np.column_stack([low, high]), x0, max_evals=budget, seed=1, workers=1)
    return values


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("runs/fits.jsonl"), help="keeps the peers' runs")
    store, won, fits = Stored(parser.parse_args().output), 0, cases()
    print(f"{'':20}    scipy   DFO-LS    ccray")
    for name, case in fits.items():
        traces = [store.get(f"{solver} {name}", trace, solver, case) for solver in ("scipy", "DFO-LS")]
        share, start, least = 1e-5 if case.model else 1e-7, traces[0][0], min(map(min, traces))
        traces.append(trace("ccray", case, least + share * (start - least) / 2))
        least = min(least, *traces[-1])
        needs = [next((k + 1 for k, v in enumerate(t) if v <= least + share * (start - least)), np.inf) for t in traces]
        won += needs[2] <= min(needs[:2])
        print(f"{name:20}", *(f"{need:8}" for need in needs), flush=True)
    print(f"ccray needs no more than the better peer on {won} of {len(fits)}")
    result = ccray.least_squares(banded, x0=np.full(3000, -1.0), target=1e-16, seed=1, workers=1)
    print(f"A banded system of 3000 unknowns: {result.fun:.2g} in {result.nfev:,} evaluations")


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        main()

"""Fields, priors and catalogues, on the engineering models that the scoreboard finds outside the project."""

import argparse
import sys
from typing import Any

import numpy as np
from scipy import optimize, signal
from scoreboard.models import FOLDER

import ccray

sys.path.append(str(FOLDER))
import engineering

CASCADE_LEAST = -2099173.3


def groundwater(seed: int, **options: Any) -> dict[str, float]:
    """The seed also draws the true field."""
    model, cells = engineering.groundwater(seed=seed), {"k": ccray.Real(-5, 5, shape=(32, 32))}
    prior = ccray.Prior.from_samples((model.root @ np.random.default_rng([seed, 1]).normal(size=(1024, 2000))).T)
    options |= {"max_evals": 300, "seed": seed}
    shaped = ccray.least_squares(lambda p: model.residuals(p["k"].ravel()), cells, **options)
    sampled = ccray.least_squares(lambda p: model.misfit(p["k"].ravel()), cells, prior={"k": prior}, **options)
    covered = np.mean(abs(sampled.x - model.truth) < 2 * sampled.stderr)
    return {"from its shape": shaped.fun, "with a prior from samples": sampled.fun, "covered": covered}


def control(**options: Any) -> dict[str, float]:
    """A first-order lag is to follow a curve, at a price on the input."""
    times = np.linspace(0, 1, 1000)
    wanted, response = (
        np.sin(7 * times) + np.cos(19 * times**2) / 2,
        signal.lfilter([0.02], [1, -0.98], np.eye(1000), 0),
    )

    def cost(u: np.ndarray) -> float:
        return np.mean((response @ u - wanted) ** 2) + 0.01 * np.mean(u**2)

    least, first = (
        cost(np.linalg.solve(response.T @ response + 0.01 * np.eye(1000), response.T @ wanted)),
        cost(0 * times),
    )
    return {
        "share of the gain": (first - ccray.minimize(cost, [(-5, 5)] * 1000, max_evals=500, **options).fun)
        / (first - least)
    }


def cascade(**options: Any) -> dict[str, float]:
    model = engineering.cascade()
    result = ccray.minimize(ccray.Problem.from_model(model.model, model.bounds), x0=model.x0, max_evals=1200, **options)
    return {"gap": 1 - result.fun / CASCADE_LEAST, "violation": result.maxcv}


def mbb(**options: Any) -> dict[str, float]:
    model = engineering.mbb()
    options |= {
        "x0": {"x": model.volume},
        "constraints": optimize.LinearConstraint(np.ones(1000), 0, 1000 * model.volume),
    }
    cells = {"x": ccray.Real(0, 1, shape=model.shape)}
    return {
        "compliance": ccray.minimize(lambda p: model.compliance(p["x"].ravel()), cells, max_evals=3000, **options).fun
    }


def balerma(**options: Any) -> dict[str, float]:
    model = engineering.balerma()
    problem = ccray.Problem.from_model(model.model, model.bounds, integrality=True)
    return {f"at {n}": ccray.minimize(problem, x0=model.x0, max_evals=n, **options).fun / 1e6 for n in (4540, 15_000)}


MODELS = {run.__name__: run for run in (groundwater, control, cascade, mbb, balerma)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    given = parser.parse_args()
    for name in given.only:
        runs = [MODELS[name](seed=seed, workers=1) for seed in given.seeds]
        for figure in runs[0]:
            print(f"{name}, {figure}:", *(f"{run[figure]:.4g}" for run in runs), flush=True)

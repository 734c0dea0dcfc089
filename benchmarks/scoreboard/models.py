"""The engineering models and simulators of a folder outside the project, each at the budgets that its users have."""

import dataclasses
import importlib
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

from scoreboard.case import Case

FOLDER = Path(os.environ.get("CCRAY_MODELS", Path(__file__).parents[3] / "shared" / "models"))
_JUDGING_SEEDS = 2**31 + np.arange(200)


def load_module(name: str) -> Any:
    if str(FOLDER) not in sys.path:
        sys.path.append(str(FOLDER))
    return importlib.import_module(name)


def groundwater(rng: np.random.Generator) -> Case:
    g = load_module("engineering").groundwater()
    return Case(
        g.residuals, np.array(g.bounds, float), 254.2, form="residuals", x0=g.x0, budgets=(0.3, 1), shape=(32, 32)
    )


def balerma(rng: np.random.Generator) -> Case:
    b = load_module("engineering").balerma()
    bounds = np.array(b.bounds, float)
    return Case(
        b.model, bounds, 1.92e6, form="model", x0=b.x0 * 1.0, integer=np.ones(len(bounds), bool), budgets=(3, 10)
    )


def cascade(rng: np.random.Generator) -> Case:
    c = load_module("engineering").cascade()
    return Case(c.model, c.bounds, -2099173.3, form="model", x0=c.x0, budgets=(1.2, 3))


def mbb(rng: np.random.Generator) -> Case:
    m = load_module("engineering").mbb()
    case = Case(lambda x: (m.compliance(x), [x.mean() - m.volume], []), np.array(m.bounds, float), 141.5, form="model")
    return dataclasses.replace(case, x0=m.x0, budgets=(3,), shape=m.shape)


def _random(simulate: Any, rng: np.random.Generator, bounds: np.ndarray, least: float, **more: Any) -> Case:
    def mean(x: np.ndarray) -> float:
        return float(np.mean([np.sum(simulate(x, seed)) for seed in _JUDGING_SEEDS]))

    return Case(lambda x: np.sum(simulate(x, rng.integers(2**30))), bounds, least, true_value=mean, **more)


def cartpole(rng: np.random.Generator) -> Case:
    s = load_module("simulation")
    x0, bounds = rng.normal(0, 0.1, s.N_WEIGHTS), np.tile([-3.0, 3.0], (s.N_WEIGHTS, 1))
    return _random(s.cartpole, rng, bounds, -150, x0=x0, budgets=(14,))


def inventory(rng: np.random.Generator) -> Case:
    s = load_module("simulation")
    return _random(s.inventory, rng, s.INV_BOUNDS, 9700, integer=s.INV_INTEGER, budgets=(5, 50))


def inventory_by_site(rng: np.random.Generator) -> Case:
    simulate, sites = load_module("simulation").inventory, {"terms": np.arange(400).reshape(100, 4)}
    case = dataclasses.replace(inventory(rng), options=sites, budgets=(5,))
    return dataclasses.replace(case, model=lambda x: simulate(x, rng.integers(2**30)))


def circles(rng: np.random.Generator) -> Case:
    objective, limits, _, bounds, _ = load_module("simulation").circles(20)
    best = -0.286611652  # the least distance of the best 20 points in a square
    case = Case(lambda z: (objective(z), limits(z), []), np.array(bounds, float), best, form="model")
    return dataclasses.replace(case, x0=np.append(np.full(40, 0.5), 0.0), budgets=(100,))


MODELS = {
    make.__name__: make
    for make in (groundwater, balerma, cascade, mbb, cartpole, inventory, inventory_by_site, circles)
}

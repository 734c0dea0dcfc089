"""The large size's further kinds: the CEC large-scale functions at 3e6 evaluations, and COCO's large-scale suite."""

import functools
import os
from pathlib import Path

import numpy as np

from scoreboard.case import Case

DATA = Path(os.environ.get("CCRAY_BENCHMARK_DATA", Path(__file__).parents[3] / "shared" / "benchmarks"))
COCO_INSTANCES = 5


def cec(name: str, rng: np.random.Generator) -> Case:
    """The official instance, where its data is at hand."""
    import ccray

    data = DATA / "cec2013_lsgo" / "data"
    problem = ccray.problems.get(name, data=data if name.startswith("cec2013") and data.is_dir() else None)
    bounds = np.column_stack([problem.lower, problem.upper])
    options = {"problem": problem, "target": 1e-9}
    return Case(problem, bounds, 0.0, options=options, budgets=(3e6 / problem.dim,), most_digits=30, solved=1e-8)


def coco(function: int, rng: np.random.Generator) -> Case:
    import cocoex

    instance = int(rng.integers(COCO_INSTANCES)) + 1
    problem = cocoex.Suite("bbob-largescale", f"instances:{instance}", "dimensions:80")[function - 1]
    least = cocoex.BareProblem("bbob", function, 2, instance).best_value()  # the suites share their optimal values
    bounds = np.column_stack([problem.lower_bounds, problem.upper_bounds])
    return Case(lambda x: problem(x), bounds, least, budgets=(10, 100, 1000))


KINDS = {
    "cec2010": {f"f{k}": functools.partial(cec, f"cec2010:f{k}") for k in range(1, 21)},
    "cec2013": {f"f{k}": functools.partial(cec, f"cec2013:f{k}") for k in range(1, 16)},
    "coco": {f"f{k}": functools.partial(coco, k) for k in range(1, 25)},
}

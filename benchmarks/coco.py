"""The share of COCO's 51 targets, from 1e2 to 1e-8, that a solver reaches on a suite. Needs the `peers` extra.

As in COCO's own plots, a target counts once any evaluated point is truly that close to the optimum. Under
constraints there are 41 targets, down to 1e-6, the violation is added to the error, and a point costs two evaluations.
"""

import argparse
import contextlib
import functools
import tempfile
from pathlib import Path
from typing import Any

import cocoex
import numpy as np
from integer_peers import PEERS, Counted
from scipy import optimize
from stored import Stored
from threadpoolctl import threadpool_limits

import ccray

TARGETS = np.logspace(2, -8, 51)


def auto(problem: Any, budget: int, seed: int) -> None:
    bounds = np.column_stack([problem.lower_bounds, problem.upper_bounds])
    given: dict[str, Any] = {"max_evals": budget, "integrality": integers(problem)}
    if problem.number_of_constraints:
        constraint = optimize.NonlinearConstraint(problem.constraint, -np.inf, 0)
        given = {"max_evals": budget // 2, "constraints": constraint, "x0": problem.initial_solution}
    ccray.minimize(problem, bounds, seed=seed, workers=1, **given)


def by_scipy(method: str, problem: Any, budget: int, seed: int) -> None:
    """Started again from random points until the budget is spent."""
    bounds, rng = optimize.Bounds(problem.lower_bounds, problem.upper_bounds), np.random.default_rng(seed)
    constraints = (
        [optimize.NonlinearConstraint(problem.constraint, -np.inf, 0)] if problem.number_of_constraints else []
    )
    options = {"ftol": 0, "gtol": 0, "maxfun": budget} if method == "L-BFGS-B" else {"ftol": 1e-14}

    def fun(x: np.ndarray) -> float:
        if problem.evaluations + problem.evaluations_constraints >= budget:
            raise EOFError
        return problem(x)

    x0, given = problem.initial_solution, {"bounds": bounds, "constraints": constraints}
    with contextlib.suppress(EOFError):
        while True:
            optimize.minimize(fun, x0, method=method, options={"maxiter": budget, **options}, **given)
            x0 = rng.uniform(bounds.lb, bounds.ub)


def diagonal_cma(problem: Any, budget: int, seed: int) -> None:
    bounds = np.column_stack([problem.lower_bounds, problem.upper_bounds])
    given = {"method": "cma-es", "subsolver": ccray.CMAES(sigma=0.2, full_up_to=0), "x0": problem.initial_solution}
    ccray.minimize(problem, bounds, max_evals=budget, seed=seed, workers=1, **given)


def integers(problem: Any) -> np.ndarray:
    return np.arange(problem.dimension) < problem.number_of_integer_variables


def peer(name: str, problem: Any, budget: int, seed: int) -> None:
    model = Counted(lambda x: (problem(x), np.zeros(0)), integers(problem), budget)
    PEERS[name](model, problem.lower_bounds, problem.upper_bounds, integers(problem), seed)


SOLVERS = {"auto": auto, "diagonal": diagonal_cma, **{name: functools.partial(peer, name) for name in PEERS}}
SOLVERS |= {method: functools.partial(by_scipy, method) for method in ("SLSQP", "L-BFGS-B")}


def least_error(solver: str, suite: str, dim: int, function: int, instance: int, budget: int, seed: int) -> float:
    """Only COCO's observer knows the true values, so they are read from its log."""
    problems = cocoex.Suite(suite, f"instances:{instance}", f"dimensions:{dim}")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        problem = problems[function - 1].observe_with(cocoex.Observer("bbob", "result_folder:run"))
        SOLVERS[solver](problem, budget, seed)
        problem.free()
        rows = np.loadtxt(next(Path(folder).rglob("*.dat")), comments="%", usecols=(0, 1, 2), ndmin=2)
    return float(rows[rows[:, 0] + rows[:, 1] <= budget, 2].min())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite")
    parser.add_argument("--dim", type=int, required=True)
    parser.add_argument("--evals", type=int, default=1000, help="per variable")
    parser.add_argument("--instances", type=int, nargs="+", default=range(1, 6), choices=range(1, 6))
    parser.add_argument("--functions", type=int, nargs="+", help="counted from 1")
    parser.add_argument("--solver", choices=SOLVERS, default="auto")
    parser.add_argument("--first-seed", type=int, default=1, help="that of instance 1")
    parser.add_argument("--output", type=Path, default=Path("runs/coco.jsonl"), help="a file to go on from")
    given = parser.parse_args()
    cocoex.log_level("warning")
    store, shares = Stored(given.output), []
    count = len(cocoex.Suite(given.suite, "instances:1", f"dimensions:{given.dim}"))
    for function in given.functions or range(1, count + 1):
        errors = []
        for instance in given.instances:
            case = given.solver, given.suite, given.dim, function, instance, given.evals * given.dim
            seed = given.first_seed + instance - 1
            errors.append(store.get(repr((*case, seed)), least_error, *case, seed))
        shares.append(np.mean(np.array(errors)[:, None] <= (TARGETS[:41] if "constrained" in given.suite else TARGETS)))
        print(f"f{function:<3} {shares[-1]:.2f}", *(f"{error:9.2g}" for error in errors), flush=True)
    print(f"{given.solver} reaches {np.mean(shares):.3f} of the targets")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

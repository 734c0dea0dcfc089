"""`auto` beside SLSQP and COBYQA on constrained CUTEst problems, from their own starts. Needs the `peers` extra.

Problems are those named A to L with at most 100 variables, chosen by size and evaluation time alone. One is *solved*
by a feasible point within 1e-4 of the best value that any solver found, relative to that value or to 1. Every solver
gets the linear constraints as matrices, and is allowed the same violation, 1e-6.
"""

import argparse
import contextlib
import csv
import functools
import io
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from optiprofiler.problem_libs import s2mpj
from scipy import optimize
from stored import Stored
from threadpoolctl import threadpool_limits

import ccray

BUDGETS = (100, 500)  # evaluations a variable
FEASIBLE, CLOSE = 1e-6, 1e-4
LARGE, COUNTS = 20, (35, 25)  # variables from which a problem is large, and how many small and large ones to take


class Spent(Exception):
    pass


class Model:
    """Counts each point once, however many of its functions are asked for, and keeps the best feasible values."""

    def __init__(self, name: str, budget: int = 0, seconds: float = np.inf) -> None:
        with contextlib.redirect_stdout(io.StringIO()):
            self.problem = s2mpj.s2mpj_load(name)
        self.x0 = np.clip(self.problem.x0, self.problem.xl, self.problem.xu)
        self.budget, self.end = budget * self.x0.size, time.process_time() + seconds
        self.count, self.best, self.timed_out = 0, dict.fromkeys(BUDGETS, np.inf), False
        self._remembered = functools.lru_cache(4 * self.x0.size + 8)(self._evaluate)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        if len(x) < self.x0.size:  # scipy's COBYQA leaves fixed variables out of a constraint's input
            x, free = self.x0.copy(), x
            x[self.problem.xl < self.problem.xu] = free
        return self._remembered(np.asarray(x, float).tobytes())

    def outputs(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        p, none = self.problem, np.zeros(0)
        return p.fun(x), p.cub(x) if p.m_nonlinear_ub else none, p.ceq(x) if p.m_nonlinear_eq else none

    def _evaluate(self, point: bytes) -> tuple[float, np.ndarray, np.ndarray]:
        self.timed_out = time.process_time() > self.end
        if self.count == self.budget or self.timed_out:
            raise Spent
        self.count += 1
        p, x = self.problem, np.frombuffer(point)
        f, g, h = self.outputs(x)
        broken = [g, abs(h), p.aub @ x - p.bub, abs(p.aeq @ x - p.beq), p.xl - x, x - p.xu]
        if (np.concatenate(broken) <= FEASIBLE).all():
            self.best |= {b: f for b, old in self.best.items() if self.count <= b * x.size and f < old}
        return f, g, h

    def constraints(self) -> list[Any]:
        p, found = self.problem, []
        if p.m_nonlinear_ub:
            found.append(optimize.NonlinearConstraint(lambda x: self(x)[1], -np.inf, 0))
        if p.m_nonlinear_eq:
            found.append(optimize.NonlinearConstraint(lambda x: self(x)[2], 0, 0))
        if p.m_linear_ub:
            found.append(optimize.LinearConstraint(p.aub, -np.inf, p.bub))
        if p.m_linear_eq:
            found.append(optimize.LinearConstraint(p.aeq, p.beq, p.beq))
        return found


def run(solver: str, name: str, budget: int, seconds: float, target: float | None = None, seed: int = 1) -> Any:
    model = Model(name, budget, seconds)
    given = {"bounds": optimize.Bounds(model.problem.xl, model.problem.xu), "constraints": model.constraints()}
    options = {"SLSQP": {"maxiter": 10**6, "ftol": 1e-12}, "COBYQA": {"maxfev": model.budget, "maxiter": 10**6}}
    with contextlib.suppress(Spent):
        if solver == "auto":
            limits = {"max_evals": model.budget, "target": target, "eq_tol": FEASIBLE}
            ccray.minimize(lambda x: model(x)[0], x0=model.x0, seed=seed, workers=1, **limits, **given)
        else:
            optimize.minimize(lambda x: model(x)[0], model.x0, method=solver, options=options[solver], **given)
    return {"best": [model.best[b] for b in BUDGETS], "count": model.count, "timed_out": model.timed_out}


def cost(name: str) -> float:
    """Seconds for an evaluation per variable."""
    model, began = Model(name), time.process_time()
    for _ in range(3):
        model.outputs(model.x0)
    return (time.process_time() - began) / 3 * model.x0.size


def chosen(store: Stored) -> list[str]:
    """The quickest large problems, and an even sample, by name, of the small ones that are no slower."""
    with (Path(s2mpj.__file__).parent / "probinfo_python.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if "A" <= row["problem_name"][0] <= "L"]
    rows = [row for row in rows if row["ptype"] in "ln" and row["isfeasibility"] == "0"]
    sizes = {row["problem_name"]: int(row["dim"]) for row in rows if int(row["dim"]) <= 100 and int(row["mcon"]) <= 200}
    costs = {name: store.get(f"cost {name}", cost, name) for name in sizes if sizes[name] >= LARGE}
    large = sorted(costs, key=lambda name: costs[name])[: COUNTS[1]]
    small = [name for name in sorted(sizes) if sizes[name] < LARGE][::3]
    small = [name for name in small if store.get(f"cost {name}", cost, name) <= costs[large[-1]]]
    return [small[k] for k in np.linspace(0, len(small) - 1, COUNTS[0]).astype(int)] + sorted(large)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", help="names of problems")
    parser.add_argument("--seconds", type=float, default=np.inf, help="a limit on each run")
    parser.add_argument("--peers-only", action="store_true")
    parser.add_argument("--output", type=Path, default=Path("runs/cutest"), help="a folder to go on from")
    given = parser.parse_args()
    peers, ours = Stored(given.output / "peers.jsonl"), Stored(given.output / "auto.jsonl")
    names, solved, cut = given.only or chosen(peers), np.zeros((3, len(BUDGETS)), int), np.zeros(3, int)
    for name in names:
        runs = [peers.get(f"{s} {name}", run, s, name, BUDGETS[-1], given.seconds) for s in ("SLSQP", "COBYQA")]
        if given.peers_only:
            continue
        # `auto` stops once it is well within the peers' best, which can only favour them.
        least = min(found["best"][-1] for found in runs)
        target = least + CLOSE / 2 * max(1, abs(least)) if least < np.inf else None
        auto = [ours.get(f"{name} {b}", run, "auto", name, b, given.seconds, target) for b in BUDGETS]
        runs.append(auto[-1] | {"best": [found["best"][k] for k, found in enumerate(auto)]})
        values = np.array([found["best"] for found in runs])
        good = (values <= values.min() + CLOSE * max(1, abs(values.min()))) & (values < np.inf)
        solved, cut = solved + good, cut + [found["timed_out"] for found in runs]
        cells = [f"{v:12.6g}{' ' if ok else '*'}" for v, ok in zip(values.ravel(), good.ravel(), strict=True)]
        print(f"{name:10}", *cells, "evaluations", runs[0]["count"], runs[2]["count"], flush=True)
    for solver, counts, late in zip(("SLSQP", "COBYQA", "auto"), solved, cut, strict=True):
        print(f"{solver} solves {counts.tolist()} of {len(names)} at {BUDGETS}; {late} runs met the time limit")


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        main()

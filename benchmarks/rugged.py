"""`auto` on wind farms, atomic clusters and kinked functions, each against its yardstick.

The wind farms' figures are from the case studies of IEA Wind Task 37 (github.com/byuflowlab/iea37-wflo-casestudies).
"""

import argparse
import contextlib
from pathlib import Path

import numba
import numpy as np
from peers import quick_objective
from scipy import optimize
from stored import Stored
from threadpoolctl import threadpool_limits

import ccray
from ccray.problems.morse import BEST_KNOWN

# MWh, by turbines: participant 4's layout, and the best one.
WIND_FARMS = {16: (418_924.4, 421_451.1), 36: (863_676.3, 882_382.8), 64: (1_513_311.2, 1_526_474.7)}
SHIFT = np.sin(np.arange(1000)) / 2


@numba.njit
def valleys(x: np.ndarray) -> float:
    z = x - SHIFT
    return (20 * np.abs(z[::2] - z[1::2]) + np.abs(z[::2] + z[1::2])).sum()


@numba.njit
def largest(x: np.ndarray) -> float:
    return np.abs(x - SHIFT).max()


@numba.njit
def turned_kinks(x: np.ndarray, units: np.ndarray, turn: np.ndarray) -> float:
    return np.abs((x / units - SHIFT).reshape(-1, len(turn)) @ turn).sum()


def kinked_groups(size: int, seed: int) -> float:
    """Each variable has its own unit, from 1e-3 to 1e3, and a range of that size. The run ends at 1e-6."""
    rng = np.random.default_rng(seed)
    units, turn = 10 ** rng.uniform(-3, 3, 1000), np.linalg.qr(rng.standard_normal((size, size)))[0].copy()
    bounds = np.outer(units, [-5, 5])
    return ccray.minimize(turned_kinks, bounds, args=(units, turn), target=1e-6, seed=seed, workers=1).fun


def kinked(name: str, seed: int) -> float:
    return ccray.minimize({"valleys": valleys, "largest": largest}[name], [(-1, 1)] * 1000, seed=seed, workers=1).fun


def robust_fit(norm: str, seed: int) -> float:
    """100 coefficients for 300 data, at 1000 evaluations each: the share by which it ends above a linear programme."""
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((300, 100))
    data = matrix @ rng.uniform(-2, 2, 100) + rng.laplace(size=300)
    slacks, combine = (np.eye(300), np.sum) if norm == "sum" else (np.ones((300, 1)), np.max)
    limits = {"A_ub": np.block([[matrix, -slacks], [-matrix, -slacks]]), "b_ub": np.r_[data, -data]}
    least = optimize.linprog([0] * 100 + [1] * slacks.shape[1], **limits, bounds=(None, None)).fun
    given = {"max_evals": 100_000, "seed": seed, "workers": 1}
    return ccray.minimize(lambda x: combine(abs(matrix @ x - data)), [(-5, 5)] * 100, **given).fun / least - 1


def wind_farm(turbines: int, seed: int) -> float:
    result = ccray.minimize(ccray.problems.get("windfarm", 2 * turbines), max_evals=1e6, seed=seed, workers=1)
    return -result.fun if result.success else 0.0


def morse(atoms: int, seed: int) -> float:
    return ccray.minimize(ccray.problems.get("morse", 3 * atoms), seed=seed, workers=1).fun


def basin_hopping(atoms: int, seed: int) -> float:
    """With scipy's defaults and `auto`'s default budget, from a random point."""
    problem, rng = ccray.problems.get("morse", 3 * atoms), np.random.default_rng(seed)
    fun, left, best = quick_objective(problem), 3000 * problem.dim, np.inf

    def counted(x: np.ndarray) -> float:
        nonlocal left, best
        if not left:
            raise EOFError
        value = fun(x)
        left, best = left - 1, min(best, value)
        return value

    local = {"method": "L-BFGS-B", "bounds": optimize.Bounds(problem.lower, problem.upper)}
    with contextlib.suppress(EOFError):
        optimize.basinhopping(
            counted, rng.uniform(problem.lower, problem.upper), left, minimizer_kwargs=local, seed=rng
        )
    return best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=["kinks", "morse", "wind"], default=["kinks", "morse", "wind"])
    parser.add_argument("--turbines", type=int, nargs="+", choices=WIND_FARMS, default=WIND_FARMS)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(1, 6))
    parser.add_argument("--output", type=Path, default=Path("runs/rugged.jsonl"), help="a file to go on from")
    given = parser.parse_args()
    store = Stored(given.output)

    def report(measure, case, yardstick) -> None:
        values = [store.get(f"{measure.__name__} {case} {seed}", measure, case, seed) for seed in given.seeds]
        each = ", ".join(f"{value:.7g}" for value in values)
        print(f"{measure.__name__} {case}: median {np.median(values):.7g} of {each}; against {yardstick}", flush=True)

    for name in ("valleys", "largest") if "kinks" in given.only else ():
        report(kinked, name, 0)
    for size in (5,) if "kinks" in given.only else ():
        report(kinked_groups, size, 0)
    for norm in ("sum", "largest") if "kinks" in given.only else ():
        report(robust_fit, norm, 0)
    for atoms, best in BEST_KNOWN.items() if "morse" in given.only else ():
        report(morse, atoms, best)
        report(basin_hopping, atoms, best)
    for turbines in given.turbines if "wind" in given.only else ():
        report(wind_farm, turbines, WIND_FARMS[turbines])


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

"""`auto` beside scipy's `basinhopping` on atomic clusters, at 3000 evaluations a variable.

The rival's gradients are forward differences, counted as evaluations. It gets the best of three step sizes for each
cluster, at a temperature of 0.8 pair energies.
"""

import argparse
import contextlib
from pathlib import Path

import numba
import numpy as np
from scipy import optimize
from stored import Stored
from threadpoolctl import threadpool_limits

import ccray

LENNARD_JONES = 0.0  # in place of a Morse stiffness
CLUSTERS = [(13, LENNARD_JONES), (26, LENNARD_JONES), (38, LENNARD_JONES), (26, 3.0), (38, 3.0), (26, 6.0), (19, 14.0)]
EVALS, STEPS = 3000, (0.3, 0.45, 0.6)


class Spent(Exception):
    pass


@numba.njit(fastmath=True, error_model="numpy")
def atom_energy(x: np.ndarray, i: int, others: int, stiffness: float) -> float:
    """With the first so many atoms. A pair is at rest at the distance 1."""
    total = 0.0
    for j in range(others):
        if j != i:
            square = (
                (x[3 * i] - x[3 * j]) ** 2 + (x[3 * i + 1] - x[3 * j + 1]) ** 2 + (x[3 * i + 2] - x[3 * j + 2]) ** 2
            )
            e = np.exp(stiffness * (1 - np.sqrt(square))) if stiffness else 1 / (square**3 + 1e-30)
            total += e * (e - 2)
    return total


@numba.njit
def energy(x: np.ndarray, stiffness: float) -> float:
    total = 0.0
    for i in range(x.size // 3):
        total += atom_energy(x, i, i, stiffness)
    return total


@numba.njit
def gradient(x: np.ndarray, stiffness: float) -> np.ndarray:
    slopes, moved = np.empty(x.size), x.copy()
    for k in range(x.size):
        moved[k] += 1e-7
        slopes[k] = atom_energy(moved, k // 3, x.size // 3, stiffness) - atom_energy(x, k // 3, x.size // 3, stiffness)
        moved[k] = x[k]
    return slopes / 1e-7


def box(atoms: int) -> list[tuple[float, float]]:
    return [(-0.7 * atoms ** (1 / 3), 0.7 * atoms ** (1 / 3))] * (3 * atoms)


def by_ccray(atoms: int, stiffness: float, seed: int) -> float:
    bounds = box(atoms)
    return ccray.minimize(energy, bounds, (stiffness,), max_evals=EVALS * len(bounds), seed=seed, workers=1).fun


def by_basinhopping(atoms: int, stiffness: float, seed: int, step: float) -> float:
    values: list[float] = []

    def counted(x: np.ndarray) -> tuple[float, np.ndarray]:
        if len(values) * (x.size + 1) >= EVALS * x.size:
            raise Spent
        values.append(energy(x, stiffness))
        return values[-1], gradient(x, stiffness)

    x0 = np.random.default_rng(seed).uniform(-0.5, 0.5, 3 * atoms) * atoms ** (1 / 3)
    local = {"method": "L-BFGS-B", "jac": True, "options": {"gtol": 1e-2}}
    with contextlib.suppress(Spent):
        optimize.basinhopping(counted, x0, 10**6, 0.8, step, local, rng=seed)
    return min(values)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(1, 6))
    parser.add_argument("--output", type=Path, default=Path("runs/clusters"), help="a folder to go on from")
    given = parser.parse_args()
    ours, rivals = Stored(given.output / "ccray.jsonl"), Stored(given.output / "basinhopping.jsonl")
    for cluster in CLUSTERS:
        found = np.median([ours.get(f"{cluster} {seed}", by_ccray, *cluster, seed) for seed in given.seeds])
        rival = min(
            np.median([rivals.get(f"{cluster} {s} {step}", by_basinhopping, *cluster, s, step) for s in given.seeds])
            for step in STEPS
        )
        name = f"Morse {cluster[1]:g}" if cluster[1] else "Lennard-Jones"
        print(
            f"{cluster[0]:3} atoms, {name:14} {found:9.3f}  basinhopping {rival:9.3f} {found / rival - 1:+.1%}",
            flush=True,
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

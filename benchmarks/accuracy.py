"""What measuring the error costs an exact model, and how often groups are found exactly from six digits."""

import numpy as np

import ccray

SEEDS = (1, 2, 3)
EXACT = ("cec2013:f1", "cec2010:f14", "cec2010:f20", "cec2010:f2", "cec2010:f19", "coupled:f6")
GROUPED = ("cec2010:f9", "cec2010:f12", "cec2010:f14", "cec2010:f15", "cec2010:f17", "cec2010:f18")


def measuring_share(name: str, dim: int, evals_per_variable: int, seed: int) -> float:
    result = ccray.minimize(ccray.problems.get(name, dim), max_evals=evals_per_variable * dim, seed=seed, workers=1)
    spent = np.diff(result.history["nfev"].to_numpy(), prepend=0)
    return spent[np.array(result.history["phase"].to_pylist()) == "accuracy"].sum() / result.nfev


def finds_groups(name: str, seed: int) -> tuple[bool, bool]:
    """Whether they are exact, and whether they are called verified."""
    problem = ccray.problems.get(f"{name}@6-digits-out", 1000)
    found = ccray.decompose(problem, seed=seed, workers=1)
    return {*map(frozenset, found.components)} == {*map(frozenset, problem.groups)}, found.verified


if __name__ == "__main__":
    for dim, evals in (20, 50), (100, 200), (100, 3000):
        most = max(measuring_share(name, dim, evals, seed) for name in EXACT for seed in SEEDS)
        print(f"{dim} variables, {evals} evaluations each: measuring takes at most {most:.2%}", flush=True)
    for name in GROUPED:
        print(name, "(exact, verified):", *(finds_groups(name, seed) for seed in SEEDS), flush=True)

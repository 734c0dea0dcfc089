"""`auto` on random simulators, a batched network and a packing of circles. The models are those of the scoreboard."""

import argparse
import logging
from collections.abc import Callable
from typing import Any

import numpy as np
from scoreboard.models import load_module
from threadpoolctl import threadpool_limits

import ccray

JUDGING_SEEDS = 2**31 + np.arange(500)  # ccray's own are all lower
ROWS = 2000  # in a call of a batched model


def fresh_seeds(model: Callable[..., Any], seed: int) -> Callable[..., Any]:
    rng = np.random.default_rng(seed)
    return lambda x: model(x, int(rng.integers(2**30)))


def solve(model: Callable[..., Any], seed: int, *, seeded: bool, **options: Any) -> Any:
    fun = model if seeded else fresh_seeds(model, seed)
    return ccray.minimize(fun, seeded=seeded, seed=seed, workers=1, **options)


def mean_value(model: Callable[..., Any], x: np.ndarray) -> float:
    return float(np.mean([np.sum(model(x, seed)) for seed in JUDGING_SEEDS]))


def cartpole(seed: int, evals: int, *, seeded: bool = True, bound: float | None = 3.0) -> float:
    s = load_module("simulation")
    x0 = np.random.default_rng(seed).normal(0, 0.1, s.N_WEIGHTS)
    bounds = [(bound and -bound, bound)] * x0.size
    return -mean_value(s.cartpole, solve(s.cartpole, seed, seeded=seeded, bounds=bounds, x0=x0, max_evals=evals).x)


def inventory(seed: int, evals: int, *, seeded: bool = True, by_site: bool = False) -> float:
    s = load_module("simulation")

    def costs(x: np.ndarray, seed: int) -> Any:
        sites = s.inventory(x, seed, s.SITE_DATA, s.DEMAND)
        return sites if by_site else sites.sum()

    options = {"bounds": s.INV_BOUNDS, "integrality": s.INV_INTEGER, "terms": by_site and np.arange(400).reshape(-1, 4)}
    return mean_value(costs, solve(costs, seed, seeded=seeded, max_evals=evals, **options).x)


def batched_cartpole(seed: int, calls: int) -> float:
    """The budget leaves 12 calls for the start, the races and the result's value."""
    s, count = load_module("simulation"), [0]

    def episodes(rows: np.ndarray, seed: np.ndarray) -> list[float]:
        count[0] += 1
        return list(map(s.cartpole, rows, seed))

    x0 = np.random.default_rng(seed).normal(0, 0.1, s.N_WEIGHTS)
    options = {"bounds": [(-3, 3)] * x0.size, "x0": x0, "batch": True, "batch_size": ROWS}
    result = solve(episodes, seed, seeded=True, max_evals=(calls - 12) * ROWS, **options)
    return -mean_value(s.cartpole, result.x) if count[0] <= calls else -count[0]


def network(seed: int) -> float:
    """The calls in which a 20-40-1 network of 881 weights fits another to a mean squared error of 0.01."""
    rng, calls = np.random.default_rng(seed), [0]
    inputs = rng.normal(size=(64, 20))

    def predict(rows: np.ndarray) -> np.ndarray:
        hidden = np.tanh(inputs @ rows[:, :800].reshape(-1, 20, 40) + rows[:, None, 800:840])
        return (hidden @ rows[:, 840:880, None])[..., 0] + rows[:, 880:]

    wanted = predict(rng.normal(0, 0.3, (1, 881)))

    def losses(rows: np.ndarray) -> np.ndarray:
        calls[0] += 1
        return ((predict(rows) - wanted) ** 2).mean(axis=1)

    options = {"x0": rng.normal(0, 0.1, 881), "batch": True, "batch_size": ROWS, "target": 0.01}
    result = ccray.minimize(losses, [(-3, 3)] * 881, seed=seed, workers=1, **options)
    return calls[0] if result.status == 1 else np.inf


def circles(seed: int) -> float:
    objective, limits, _, bounds, radius = load_module("simulation").circles(50)
    problem = ccray.Problem.from_model(lambda z: (objective(z), limits(z), []), bounds)
    return radius(ccray.minimize(problem, max_evals=50_000, seed=seed, workers=1).x)


CASES: dict[str, Callable[[int], float]] = {
    "cartpole-10000": lambda seed: cartpole(seed, 10_000),
    "cartpole-10000-unseeded": lambda seed: cartpole(seed, 10_000, seeded=False),
    "cartpole-50000": lambda seed: cartpole(seed, 50_000),
    "cartpole-50000-unseeded": lambda seed: cartpole(seed, 50_000, seeded=False),
    "cartpole-50000-unbounded": lambda seed: cartpole(seed, 50_000, bound=None),
    "inventory-2000": lambda seed: inventory(seed, 2000),
    "inventory-2000-unseeded": lambda seed: inventory(seed, 2000, seeded=False),
    "inventory-2000-by-site": lambda seed: inventory(seed, 2000, by_site=True),
    "inventory-20000": lambda seed: inventory(seed, 20_000),
    "inventory-20000-unseeded": lambda seed: inventory(seed, 20_000, seeded=False),
    "cartpole-50-calls": lambda seed: batched_cartpole(seed, 50),
    "network": network,
    "circles": circles,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(1, 6))
    given = parser.parse_args()
    logging.getLogger("ccray").setLevel(logging.ERROR)
    for name in given.only:
        found = [CASES[name](seed) for seed in given.seeds]
        print(f"{name:26} median {np.median(found):.5g} of", *(f"{value:.5g}" for value in found), flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

"""What the log adds to a run's time, as a ratio to the same run with `log=False`. Each time is the least of three."""

import functools
import tempfile
import time

import numpy as np

import ccray

CASES = (1e-2, 100, 500), (1e-5, 100, 200_000), (1e-5, 1000, 200_000)  # the model's seconds, variables, evaluations


def busy_chain(seconds: float, x: np.ndarray) -> float:
    end = time.perf_counter() + seconds
    steps = x[1:] - x[:-1] * x[:-1]
    value = float(100 * (steps @ steps) + (x[0] - 1) ** 2)
    while time.perf_counter() < end:
        continue
    return value


def seconds_for(cost: float, dim: int, evals: int, *, log: bool) -> float:
    with tempfile.TemporaryDirectory() as folder:
        model, began = functools.partial(busy_chain, cost), time.perf_counter()
        ccray.minimize(model, [(-2, 3)] * dim, max_evals=evals, seed=1, workers=1, output=folder, log=log)
        return time.perf_counter() - began


if __name__ == "__main__":
    for case in CASES:
        without, logged = np.min([[seconds_for(*case, log=log) for log in (False, True)] for _ in range(3)], axis=0)
        print(f"A model of {1e6 * case[0]:g} us and {case[1]} variables: {logged / without - 1:+.1%}", flush=True)

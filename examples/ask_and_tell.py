"""Evaluations that go through your own queue: here, a pool of threads."""

import random
import time
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

import numpy as np
from scipy.optimize import rosen

import ccray

WORKERS = 16


def cost(x: np.ndarray) -> float:
    time.sleep(random.uniform(0, 0.004))  # uneven times change the order of telling, but not the result
    return rosen(x)


optimizer = ccray.Optimizer([(-2, 2)] * 10, parallelism=WORKERS, target=1e-8, seed=1)
running: dict[Future[float], ccray.Trial] = {}
with ThreadPoolExecutor(WORKERS) as pool:
    while not optimizer.done:
        for trial in optimizer.ask(WORKERS - len(running)):
            running[pool.submit(cost, trial.x)] = trial
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            optimizer.tell(running.pop(future), np.nan if future.exception() else future.result())

print(f"best value {optimizer.result.fun:.3g} after {optimizer.result.nfev} evaluations")

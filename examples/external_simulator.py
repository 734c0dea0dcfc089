"""A model that is another program: it has fixed file names, prints six digits, and sometimes fails.

`workdir` gives each worker a private copy of the case, so they can run side by side. With `output=` and
`resume=True`, the run would survive a restart too.
"""

import subprocess
from pathlib import Path

import numpy as np

import ccray

MOST_LOSS = 20  # metres of head


def simulate(diameters: np.ndarray) -> tuple[float, dict[str, float], dict[str, float]]:
    np.savetxt("input.txt", diameters)
    subprocess.run(["awk", "-f", "simulate.awk"], check=True, capture_output=True)
    cost, loss = np.loadtxt("output.txt")
    return cost, {"head loss": loss - MOST_LOSS}, {}  # f, g <= 0, h == 0


result = ccray.minimize(
    ccray.Problem.from_model(simulate, [(0.05, 0.6)] * 6),
    workdir=Path(__file__).with_name("pipe_case"),
    on_error="skip",
    eval_timeout=10,
    max_evals=1000,
    workers=2,
    seed=1,
)
print(f"best value {result.fun:.6g}, with {result.nfail} failed evaluations")
print(result.message)
ccray.plot(result, output="external_simulator.png")

"""Calibration with uncertainty: the conductivity of 400 cells of an aquifer, from 24 measurements of water level."""

import matplotlib.pyplot as plt
import numpy as np

import ccray

CELLS, LENGTH, ERROR = 400, 60, 0.003  # LENGTH is the field's correlation length, in cells
rng = np.random.default_rng(1)
wells = np.linspace(15, CELLS - 15, 24).astype(int)


def levels(log_conductivity):
    """A fixed flow loses height in each cell, in proportion to the cell's resistance."""
    return np.cumsum(np.exp(-log_conductivity))[wells] / CELLS


distances = abs(np.subtract.outer(np.arange(CELLS), np.arange(CELLS)))
truth = 0.6 * np.linalg.cholesky(np.exp(-distances / LENGTH)) @ rng.normal(size=CELLS)
measured = levels(truth) + ERROR * rng.normal(size=wells.size)

fit = ccray.least_squares(
    lambda p: (levels(p["k"]) - measured) / ERROR,
    {"k": ccray.Real(-4, 4, shape=CELLS)},
    prior={"k": ccray.Prior(sd=0.6, length=LENGTH)},
    max_evals=300,
    seed=1,
)
covered = np.mean(abs(fit.x - truth) < 2 * fit.stderr)
print(f"best value {fit.fun:.1f}, after {fit.nfev} evaluations; two standard errors cover {covered:.0%} of the truth")

_, axes = plt.subplots(figsize=(7, 3), layout="constrained")
axes.plot(truth, color="gray", linewidth=1, label="truth")
axes.plot(fit.x, label="estimate")
axes.fill_between(range(CELLS), fit.x - 2 * fit.stderr, fit.x + 2 * fit.stderr, alpha=0.2, label="2 standard errors")
axes.set(xlabel="cell", ylabel="log conductivity")
axes.legend(frameon=False, ncols=3)
plt.savefig("calibration.png")

"""A controller: a small neural network learns to swing a pendulum up, in batches of random episodes."""

import matplotlib.pyplot as plt
import numpy as np

import ccray

HIDDEN, STEPS, STEP = 8, 100, 0.06  # STEP is in seconds


def angles(weights, seed):
    """One episode for each row of weights, from the start that the row's seed draws. Upright is 0."""
    first, last = weights[:, : 4 * HIDDEN].reshape(-1, 4, HIDDEN), weights[:, 4 * HIDDEN :]
    angle, speed, path = 2 * np.pi * (np.asarray(seed) * 0.6180339887 % 1), np.zeros(len(weights)), []
    for _ in range(STEPS):
        sensed = np.column_stack([np.cos(angle), np.sin(angle), speed / 4, np.ones_like(angle)])
        torque = np.tanh(np.sum(np.tanh(np.einsum("ri,rih->rh", sensed, first)) * last, axis=1))
        speed = speed + STEP * (10 * np.sin(angle) + 5 * torque - 0.1 * speed)  # too weak to lift it at once
        angle = angle + STEP * speed
        path.append(angle)
    return np.array(path)


def cost(weights, seed):
    """The pendulum's mean depth under the top, from 0 to 1, and a charge for speed, or spinning would do."""
    path = angles(weights, seed)
    return (1 - np.cos(path).mean(axis=0)) / 2 + 0.005 * np.mean((np.diff(path, axis=0) / STEP) ** 2, axis=0)


x0 = np.random.default_rng(1).normal(0, 0.3, 5 * HIDDEN)
result = ccray.minimize(
    cost, [(-5, 5)] * x0.size, x0=x0, seeded=True, batch=True, batch_size=500, max_evals=50_000, seed=1
)
before = cost(np.tile(x0, (200, 1)), np.arange(200)).mean()
print(f"best value {result.fun:.3f}, from {before:.3f} at the start")

_, panels = plt.subplots(1, 2, figsize=(7, 3), layout="constrained", sharey=True)
for axes, weights, title in zip(panels, (x0, result.x), ("At the start", "Trained"), strict=True):
    axes.plot(STEP * np.arange(STEPS), np.cos(angles(np.tile(weights, (8, 1)), np.arange(1, 9))), linewidth=1)
    axes.set(title=title, xlabel="seconds")
panels[0].set(ylabel="height of the tip")
plt.savefig("controller.png")

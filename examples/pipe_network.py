"""A pipe network: the cheapest catalogue size for each of 60 pipes that keeps the pressure up at every junction."""

import matplotlib.pyplot as plt
import numpy as np

import ccray

PIPES = 60
CATALOGUE = np.array([50, 65, 80, 100, 125, 150, 200, 250, 300, 400]) / 1000  # diameters, in metres
DEMAND, MOST_LOSS = 0.002, 15  # cubic metres a second at each junction; metres of head

# The reservoir is at (0, 0). Pipe k joins junction k + 1 to the nearest of the places that are closer to the reservoir.
places = np.vstack([[0, 0], np.random.default_rng(1).uniform([0, -800], [3000, 800], (PIPES, 2))])
places = places[np.argsort(np.hypot(*places.T))]
sources = [np.hypot(*(places[: k + 1] - places[k + 1]).T).argmin() for k in range(PIPES)]
lengths = np.hypot(*(places[1:] - places[sources]).T)
on_path = np.zeros((PIPES + 1, PIPES))  # for each place, the pipes between it and the reservoir
for pipe, source in enumerate(sources):
    on_path[pipe + 1] = on_path[source]
    on_path[pipe + 1, pipe] = 1
flows = DEMAND * on_path.sum(axis=0)


def network(p):
    diameters = CATALOGUE[p["size"]]
    losses = 10.67 * lengths * (flows / 130) ** 1.852 / diameters**4.87  # Hazen and Williams
    cost = np.sum(900 * lengths * diameters**1.5)
    return cost, {"head loss": on_path[1:] @ losses - MOST_LOSS}, {}


variables = {"size": ccray.Integer(0, CATALOGUE.size - 1, shape=PIPES)}
result = ccray.minimize(ccray.Problem.from_model(network, variables), max_evals=1500, seed=1)
slack = -result.constraints["value"].to_numpy()
print(f"best value {result.fun:.0f}, and the tightest junction has {slack.min():.3f} m of head to spare")

_, axes = plt.subplots(figsize=(7, 3.4), layout="constrained")
for pipe, diameter in enumerate(CATALOGUE[result.params["size"]]):
    axes.plot(*places[[sources[pipe], pipe + 1]].T, color="gray", linewidth=15 * diameter, zorder=0)
plt.colorbar(axes.scatter(*places[1:].T, c=slack), label="head to spare (m)")
axes.set(aspect="equal", xlabel="m", title="A line's width shows the pipe's diameter")
plt.savefig("pipe_network.png")

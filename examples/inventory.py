"""An inventory by sites: when and how much each of 50 sites should order, under random demand."""

import matplotlib.pyplot as plt
import numpy as np

import ccray

SITES, DAYS, LEAD_DAYS = 50, 100, 3
mean_demand = np.linspace(4, 25, SITES)


def daily_cost(p, seed):
    """Of each site, over one random run of days. An order costs 30, a unit in stock 0.1 a day, and a lost sale 20."""
    stock, cost, on_order = 6 * mean_demand, np.zeros(SITES), np.zeros((LEAD_DAYS, SITES))
    for day, demand in enumerate(np.random.default_rng(seed).poisson(mean_demand, (DAYS, SITES))):
        stock = stock + on_order[day % LEAD_DAYS]
        on_order[day % LEAD_DAYS] = 0
        lost, stock = np.maximum(demand - stock, 0), np.maximum(stock - demand, 0)
        orders = stock + on_order.sum(axis=0) <= p["reorder at"]
        on_order[day % LEAD_DAYS] = orders * p["lot"]
        cost += 30 * orders + 0.1 * stock + 20 * lost
    return cost / DAYS


variables = {"reorder at": ccray.Integer(0, 300, shape=SITES), "lot": ccray.Integer(1, 300, shape=SITES)}
reads = [[site, SITES + site] for site in range(SITES)]  # the two variables on which each site's cost depends
result = ccray.minimize(daily_cost, variables, terms=reads, seeded=True, max_evals=1500, seed=1)

textbook = {"reorder at": LEAD_DAYS * mean_demand, "lot": np.sqrt(2 * 30 * mean_demand / 0.1)}
yardstick = np.mean([daily_cost(textbook, seed).sum() for seed in range(50)])
print(f"best value {result.fun:.0f} a day; the textbook's rule, with no safety stock, costs {yardstick:.0f}")

_, panels = plt.subplots(1, 2, figsize=(7, 3), layout="constrained")
for axes, name in zip(panels, variables, strict=True):
    axes.plot(mean_demand, result.params[name], ".", label="ccray")
    axes.plot(mean_demand, textbook[name], color="gray", label="textbook")
    axes.set(xlabel="a site's mean demand", ylabel=name)
panels[0].legend(frameon=False)
plt.savefig("inventory.png")

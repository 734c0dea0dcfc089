"""A model that reports its cost by site: 1000 variables, in far fewer than 1000 evaluations."""

import numpy as np

import ccray

demand = 40 + 20 * np.sin(np.arange(500))


def cost_by_site(p):
    """Each of 500 sites has a capacity and a stock. A tenth of its neighbour's stock helps it too."""
    supply = p["capacity"] + np.sqrt(p["stock"] + 0.1 * np.roll(p["stock"], 1) + 1)
    return 2 * p["capacity"] + 0.3 * p["stock"] + 50 * np.logaddexp(0, (demand - supply) / 3)


variables = {"capacity": ccray.Real(0, 100, shape=500), "stock": ccray.Real(0, 100, shape=500)}
by_site = ccray.minimize(cost_by_site, variables, terms=True, max_evals=300, seed=1)
as_a_sum = ccray.minimize(lambda p: cost_by_site(p).sum(), variables, max_evals=300, seed=1)
print(f"best value {by_site.fun:.0f} after 300 evaluations; as one sum, {as_a_sum.fun:.0f}")
print(f"the dearest site is number {by_site.terms.argmax()}")

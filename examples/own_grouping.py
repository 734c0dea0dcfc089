"""A grouping of your own: blocks of neighbours, cut at a random offset.

To compare it with others: ccray bench cec2010:f19 --method decc --method 'examples/own_grouping.py:Blocks(size=50)'
"""

from dataclasses import dataclass

import numpy as np

import ccray


@dataclass(frozen=True)
class Blocks(ccray.Grouping):
    size: int = 10

    def split(self, variables, rng):
        first_cut = rng.integers(1, self.size + 1)
        return np.split(variables, range(first_cut, variables.size, self.size))


def chain(x):
    return np.sum((x - 0.3) ** 2) + np.sum(np.diff(x) ** 2)


if __name__ == "__main__":
    result = ccray.minimize(chain, [(-1, 1)] * 50, method="decc", grouping=Blocks(), max_evals=50_000, seed=1)
    print(f"best value {result.fun:.3g}, in groups of {[len(group) for group in result.groups]}")

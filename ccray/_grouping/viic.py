"""Variable Interaction Identification for Constrained problems: the original of Sayed et al., and the five
versions of Aguilar-Justo and Mezura-Montes, "Towards an Improvement of Variable Interaction Identification
for Large-Scale Constrained Problems". Equation numbers are those of that paper.

An arrangement is an order of the variables, cut into equal groups. Its score, grpsdiff, is zero when the
function is a sum over those groups.
"""

import math
from dataclasses import dataclass

import numpy as np

from ccray._evaluation.job import Gate
from ccray._grouping.arrangements import (
    NEIGHBOURS,
    Bench,
    best_random_orders,
    measure_whole,
    points_per_arrangement,
    walk,
)
from ccray._grouping.protocol import Grouping, rounding_bound
from ccray._grouping.structure import Structure
from ccray._model.errors import InputError
from ccray._numerics.stream import new_stream
from ccray._numerics.types import Array

_BATCH_NUMBERS = 200_000


@dataclass(frozen=True)
class VIIC(Grouping):
    """`search` is "original" (one arrangement per function, joined by a frequency matrix), or "greedy" or
    "annealing" (one arrangement, for the objective plus the violation). `neighbour` is "random", "strategy1"
    (shuffle the share `exchange` of all places) or "strategy2" (pass that share of each group to the next).

    `size`, if given, sets the number of groups from the dimension. The search ends at a score of zero, after
    10,000 arrangements per group, or after `max_evals`.
    """

    needs_box = True

    groups: int = 2
    search: str = "greedy"
    neighbour: str | None = None  # "strategy1", which the paper found best; "random" for the original
    exchange: float = 0.4
    size: int | None = None
    max_evals: int | None = None

    def __post_init__(self) -> None:
        if self.neighbour is None:
            object.__setattr__(self, "neighbour", "random" if self.search == "original" else "strategy1")
        self._whole("groups", "size", "max_evals")
        self._real("exchange", high=1, above=True)
        self._one_of("search", "original", "greedy", "annealing")
        self._one_of("neighbour", *NEIGHBOURS)
        if self.search == "original" and self.neighbour != "random":
            raise InputError(f"The original VIIC draws random arrangements, but got neighbour={self.neighbour!r}.")

    def _count(self, dim: int) -> int:
        return min(dim, math.ceil(dim / self.size) if self.size else self.groups)

    def _arranged(self, order: Array) -> Structure:
        return Structure([np.sort(part) for part in np.array_split(order, self._count(order.size))])

    def split(self, variables: Array, rng: np.random.Generator) -> Structure:
        return self._arranged(rng.permutation(variables))

    def cost(self, dim: int, available: int) -> int:
        count = self._count(dim)
        each = points_per_arrangement(count)
        allowed = min(available, self.max_evals or available, 2 + each * (1 + count * 10_000))
        return allowed if 1 < count < dim and allowed >= 2 + 2 * each else 0

    def learn(self, gate: Gate, rng: np.random.Generator) -> Structure:
        dim, groups = gate.x.size, self._count(gate.x.size)
        sizes = [part.size for part in np.array_split(np.arange(dim), groups)]
        bench, order = _bench(gate, rng, sizes, combined=self.search != "original"), rng.permutation(dim)
        if self.neighbour == "random" and self.search != "annealing":
            orders = np.tile(order, (bench.whole.shape[1], 1))
            best_random_orders(bench, orders)
            order = _by_frequency(orders, np.repeat(np.arange(groups), sizes))
        else:
            walk(bench, order, NEIGHBOURS.index(self.neighbour), float(self.exchange), self.search == "annealing")
        return self._arranged(gate.indices[order])


def _bench(gate: Gate, rng: np.random.Generator, sizes: list[int], *, combined: bool) -> Bench:
    each, dim, width = points_per_arrangement(len(sizes)), gate.x.size, gate.outputs.size
    rows = each * min(50, max(1, _BATCH_NUMBERS // (each * (dim + width))))
    low = np.where(gate.upper > 0, np.maximum(gate.lower, 0), gate.lower)  # C1 and C2 are positive if they can be
    bench = Bench(
        handle=gate.handle,
        starts=np.cumsum([0, *sizes]),
        constants=low + rng.random((2, 1)) * (gate.upper - low),
        limits=np.array(gate.limits),
        whole=np.empty((2, 1 if combined else width)),
        rounding=rounding_bound(gate.dim) * math.sqrt(len(sizes)),
        points=np.empty((rows, dim)),
        merits=np.empty(rows),
        outputs=np.empty((rows, width)),
        stream=new_stream(rng),
    )
    measure_whole(bench)
    return bench


def _by_frequency(orders: Array, labels: Array) -> Array:
    """Fig. 1: each group in turn takes the free variables that it held most often."""
    free, result = np.ones(labels.size, bool), []
    for group in range(labels[-1] + 1):
        frequency = np.bincount(orders[:, labels == group].ravel(), minlength=labels.size)
        chosen = np.argsort(np.where(free, -frequency, 1), kind="stable")[: np.count_nonzero(labels == group)]
        free[chosen] = False
        result.append(chosen)
    return np.concatenate(result)

"""The seeds of a `seeded` model. Points that are compared share one, and every batch gets fresh ones.

All the points of a batch are taken to be compared, with two exceptions. A point that repeats the one before it is a
further sample, and gets another seed. And a job may say that the batch begins with pairs, which get a seed each.
"""

import numpy as np

from ccray._numerics.types import Array

SEEDS = 2**31  # every library takes a seed under this


def seed_of(*numbers: int) -> int:
    return int(np.random.SeedSequence(numbers).generate_state(1)[0]) % SEEDS


class Seeding:
    """For one turn. A batch may come in several chunks, and its seeds do not depend on how it is cut."""

    def __init__(self, stream: tuple[int, ...]) -> None:
        self._stream, self._batch = stream, -1
        self.pairs = 0  # with which each batch begins

    def seeds(self, batch: int, points: Array) -> Array:
        if batch != self._batch:
            self._batch, self._rows, self._seed = batch, 0, -1
            self._rng, self._last = np.random.default_rng([*self._stream, batch]), np.full(points.shape[1], np.nan)
        rows = self._rows + np.arange(len(points))
        repeats = np.append((points[0] == self._last).all(), (points[1:] == points[:-1]).all(axis=1))
        fresh = np.where(rows < 2 * self.pairs, rows % 2 == 0, repeats | (rows == 2 * self.pairs))
        drawn = np.append(self._seed, np.floor(SEEDS * self._rng.random(fresh.sum())))
        self._rows, self._seed, self._last = self._rows + len(points), drawn[-1], points[-1].copy()
        return drawn[np.cumsum(fresh)]

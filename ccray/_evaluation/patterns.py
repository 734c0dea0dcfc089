"""Which variables each term, residual or constraint reads, and how pooled probes learn that.

A probe moves a *pool* of variables, and an output that stays the same reads none of them. The variables are cut into a
few blocks, and each block that an output may read is cut again, until the blocks are single variables. So memory
follows the non-zeros, and with k variables an output, the probes are of the order of k log n.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ccray._evaluation.colouring import colour
from ccray._evaluation.derivatives import batches, inward, least_steps, snapped
from ccray._evaluation.job import Gate
from ccray._model.pattern import MOST_DENSE, Pattern, outliers
from ccray._numerics.types import Array

_MOVE = 0.02  # in step scales: far enough to leave a symmetric point, and to change a rounded output
_CUTS = 4  # parts of a block. Two need as many probes, in twice the batches
_LEAST_POOLED = 16  # variables: fewer are probed one by one
_DENSITY_PROBES = 8  # of two variables each. An output that changes in all but one of them is dense
_INTEGER_BASES = 3  # whole steps often cancel, or meet a factor of 0, so each pool is tried from several points
_POOLS_PAY = 3  # times the widest output's blocks: beyond so many colours, random pools are cheaper
_POOLED_BLOCKS = 1.5  # of the widest output's, that a random pool holds on average
_SETTLED = (0.1, 0.01)  # a batch of random pools that rules out a smaller share ends a cut; and the last cut


class _Unlearnable(Exception):
    """The outputs are dense, the model fails, or the evaluations have run out."""


class _Base(NamedTuple):
    x: Array
    moved: Array  # where each variable goes if it is in the pool
    outputs: Array


class _Prober:
    def __init__(self, gate: Gate, rng: np.random.Generator, x: Array, wanted: Array, most: int) -> None:
        self._gate, self._wanted, self._end = gate, wanted, gate.spent + min(most, gate.left)
        self._bases = []
        for _ in range(_INTEGER_BASES if gate.grain.any() else 1):
            base = _aside(gate, rng, x, least=0)
            self._bases.append(_Base(base, _aside(gate, rng, base, least=1), self._measure(base[None])[0]))
        if not all(np.isfinite(base.outputs).all() for base in self._bases):
            raise _Unlearnable

    def _measure(self, points: Array) -> Array:
        self.afford(len(points) / max(len(self._bases), 1))
        return self._gate.measure(points)[:, self._wanted]

    def afford(self, pools: float) -> None:
        needed = pools * max(len(self._bases), 1)
        if needed > min(self._end - self._gate.spent, self._gate.left):
            raise _Unlearnable

    def unchanged(self, pools: Array) -> Array:
        """Given a mask of the variables for each pool, a mask of the outputs for each. A failure rules out nothing."""
        same = [self._measure(np.where(pools, base.moved, base.x)) == base.outputs for base in self._bases]
        return np.asarray(np.all(same, axis=0))


def _aside(gate: Gate, rng: np.random.Generator, x: Array, *, least: int) -> Array:
    """Each variable moved at random: an integer by `least` units or more."""
    whole = rng.integers(least, 2 + np.clip((gate.upper - gate.lower) // 3, 0, 3).astype(np.int64))
    steps = np.maximum(_MOVE * gate.scale * rng.uniform(0.3, 1, x.size), np.where(gate.grain, 0, least_steps(gate, x)))
    steps = np.where(gate.grain, np.maximum(np.floor(steps), whole), steps)
    return snapped(gate, np.clip(x + inward(gate, x, steps), gate.lower, gate.upper))


def learn(gate: Gate, rng: np.random.Generator, x: Array, wanted: Array, most: int) -> Pattern:
    """Of the outputs in the mask `wanted`, near x, within `most` evaluations. If that fails, all count as dense."""
    count, dim, spent = int(wanted.sum()), x.size, gate.spent
    try:
        prober = _Prober(gate, rng, x, wanted, most)
        dense = _dense_outputs(prober, rng, count, dim)
        size = _CUTS ** math.ceil(math.log(dim, _CUTS)) if dim >= _LEAST_POOLED else dim
        outputs = np.flatnonzero(~dense)
        blocks, cuts = np.zeros(outputs.size, np.int64), _CUTS if dim >= _LEAST_POOLED else dim
        while size > 1:
            if dense.sum() > MOST_DENSE or 2 * dense.sum() >= count:
                raise _Unlearnable
            size //= cuts
            outputs, blocks = np.repeat(outputs, cuts), (cuts * blocks[:, None] + np.arange(cuts)).ravel()
            outputs, blocks = _Cut(prober, gate, size, count).narrowed(outputs, blocks, rng)
            dense |= outliers(np.bincount(outputs, minlength=count))
            outputs, blocks = outputs[~dense[outputs]], blocks[~dense[outputs]]
    except _Unlearnable:
        dense, outputs, blocks = np.ones(count, bool), np.zeros(0, np.int64), np.zeros(0, np.int64)
    matrix = sparse.csr_array((np.ones(outputs.size, bool), (outputs, blocks)), (count, dim))
    return Pattern.of(matrix, dense, gate.spent - spent)


def _dense_outputs(prober: _Prober, rng: np.random.Generator, count: int, dim: int) -> Array:
    if dim < _LEAST_POOLED:
        return np.zeros(count, bool)
    pools = np.zeros((_DENSITY_PROBES, dim), bool)
    np.put_along_axis(pools, rng.choice(dim, (_DENSITY_PROBES, 2), replace=False), True, axis=1)
    return np.asarray(prober.unchanged(pools).sum(axis=0) <= 1)


class _Cut:
    """Probes of blocks of one size. A candidate is an output with a block that it may read."""

    def __init__(self, prober: _Prober, gate: Gate, size: int, count: int) -> None:
        self._prober, self._gate, self._size = prober, gate, size
        self._block_of = np.arange(gate.x.size) // size
        self._shape = count, int(self._block_of[-1]) + 1

    def narrowed(self, outputs: Array, blocks: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The candidates that no probe has ruled out."""
        exist = blocks < self._shape[1]
        outputs, blocks = outputs[exist], blocks[exist]
        if not outputs.size:
            return outputs, blocks
        colours = colour(outputs, blocks, self._shape, _POOLS_PAY * np.bincount(outputs).max())
        if colours is not None:  # one probe a colour settles every candidate
            return self._tested(outputs, blocks, colours.max() + 1, lambda numbers: colours == numbers[:, None])
        while outputs.size:
            before, widest = outputs.size, int(np.bincount(outputs).max())
            share = min(_POOLED_BLOCKS / widest, 0.5)
            outputs, blocks = self._tested(outputs, blocks, max(2 * widest, 8), self._random_pools(rng, share))
            if before - outputs.size < _SETTLED[self._size == 1] * before:
                break
        return outputs, blocks

    def _random_pools(self, rng: np.random.Generator, share: float) -> Callable[[Array], Array]:
        return lambda numbers: rng.random((numbers.size, self._shape[1])) < share

    def _tested(
        self, outputs: Array, blocks: Array, count: Any, pools_of: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        self._prober.afford(count)
        for numbers in batches(self._gate, np.arange(count)):
            pools = pools_of(numbers)
            for pool, unchanged in zip(pools, self._prober.unchanged(pools[:, self._block_of]), strict=True):
                kept = ~(pool[blocks] & unchanged[outputs])
                outputs, blocks = outputs[kept], blocks[kept]
        return outputs, blocks

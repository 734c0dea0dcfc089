"""A branched water network, whose pipes are sized from a catalogue so that every node keeps its pressure.

Pipe k feeds node k from an earlier node, or from the reservoir. Head is lost by the Hazen-Williams formula.
"""

import numpy as np
from scipy import sparse

from ccray._model.problem import Problem, redefined
from ccray._numerics.types import Array
from ccray.problems._instances import Request, Suite

_DIAMETERS = 0.08 * 1.25 ** np.arange(10)  # m
_PRICES = 900 * _DIAMETERS**1.9  # a metre
_ROUGHNESS = 140
_REACH = 12  # a node hangs from one of so many before it
_FASTEST = 1.0  # m/s, in the largest pipe with the whole demand
_HEAD_TO_SPARE = 20  # m at the worst node, with the largest pipes


def _head_lost(sizes: Array, friction: Array, paths: sparse.csr_array) -> Array:
    return np.asarray(paths @ (friction / _DIAMETERS[sizes] ** 4.87))


def _model(
    x: Array, lengths: Array, friction: Array, paths: sparse.csr_array, heads: Array
) -> tuple[float, Array, list[float]]:
    sizes = np.rint(x).astype(np.int64)
    return float((lengths * _PRICES[sizes]).sum()), _head_lost(sizes, friction, paths) - heads, []


def _build(request: Request) -> Problem:
    dim, rng = request.size(300, least=2), request.rng()
    upstream = [[0]]
    for k in range(1, dim):
        upstream.append([*upstream[rng.integers(max(k - _REACH, 0), k) if k % _REACH else rng.integers(k)], k])
    starts = np.cumsum([0, *map(len, upstream)])
    paths = sparse.csr_array((np.ones(starts[-1]), np.concatenate(upstream), starts), (dim, dim))
    lengths, demands = rng.uniform(50, 400, dim), rng.uniform(0.5, 1.5, dim)
    flows = demands @ paths * _FASTEST * np.pi * _DIAMETERS[-1] ** 2 / 4 / demands.sum()
    friction = 10.67 * lengths * (flows / _ROUGHNESS) ** 1.852
    least_loss = _head_lost(np.full(dim, _DIAMETERS.size - 1), friction, paths)
    heads = least_loss.max() + _HEAD_TO_SPARE * rng.uniform(1, 1.5, dim)
    bounds, args = np.tile([0, _DIAMETERS.size - 1], (dim, 1)), (lengths, friction, paths, heads)
    return redefined(Problem.from_model(_model, bounds, args=args, name="pipes", integrality=True), black_box=True)


SUITE = Suite("A water network of 300 pipes from a catalogue of 10 sizes, under limits on pressure", _build)

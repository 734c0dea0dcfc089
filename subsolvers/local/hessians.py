"""Positive definite models of the Lagrangian's Hessian, for SQP."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from ccray._evaluation.algebra import factoring_cost, interruptibly
from ccray._model.state import versioned
from ccray._numerics.types import Array
from ccray.subsolvers.local.qp import Curvature

_DENSE_VARIABLES = 250
_PAIRS = 12  # that a larger problem remembers: each adds two dense columns to the programme
_DAMPED = 0.2  # Powell's: a pair may lower the curvature along its step to this share
_LEAST_SHRINK = 0.5  # of the whole matrix, when a step finds less curvature than it had
_SURGE = 10  # a step that finds this many times more shows that the multipliers, and so all curvatures, have grown
_LINEAR = 1e-5  # of the first guess: less curvature shows only that no constraint is active yet
_LEAST_SHIFT = 1e-6
_DAMPINGS = (0.0, 1e-4, 1e-3, 1e-2, 0.1, 1.0)
_CONDITION = 1e-12  # of the largest curvature: the least


@versioned("bfgs", 1)
@dataclass
class BFGS:
    """With Powell's damping. It is a dense matrix for few variables, and the latest pairs for many."""

    sigma: float  # the curvature of directions that no step has taken
    matrix: Array | None = None
    steps: list[Array] = field(default_factory=list)
    changes: list[Array] = field(default_factory=list)

    @property
    def fresh(self) -> bool:
        return self.matrix is None and not self.steps

    def curvature(self, dim: int) -> Curvature:
        if dim <= _DENSE_VARIABLES:
            return Curvature(self.sigma * np.eye(dim) if self.matrix is None else self.matrix)
        identity = self.sigma * sparse.eye_array(dim, format="csr")
        if not self.steps:
            return Curvature(identity)
        basis = np.linalg.qr(np.array([*self.steps, *self.changes]).T)[0]
        small = self.sigma * np.eye(basis.shape[1])
        for step, change in zip(self.steps, self.changes, strict=True):
            small = _updated(small, step @ basis, change @ basis)
        values, vectors = np.linalg.eigh(small)
        return Curvature(identity, basis @ vectors, np.maximum(values, _CONDITION * values.max()) - self.sigma)

    def update(self, step: Array, change: Array) -> None:
        """`change` is that of the Lagrangian's gradient."""
        along = step @ change
        if self.fresh and along > _LINEAR * self.sigma * (step @ step):
            self.sigma = along / (step @ step)
        product = self.curvature(step.size).times(step)
        expected = step @ product
        if not (0 < expected < np.inf and np.isfinite(change).all()):
            return
        if along < _DAMPED * expected:
            change = product + (1 - _DAMPED) * expected / (expected - along) * (change - product)
        if step.size <= _DENSE_VARIABLES:
            factor = _SURGE if along > _SURGE * expected else np.clip(along / expected, _LEAST_SHRINK, 1.0)
            self.matrix = _updated(factor * self.curvature(step.size).matrix, step, change)
        else:
            self.steps, self.changes = [*self.steps, step][-_PAIRS:], [*self.changes, change][-_PAIRS:]
            self.sigma = float(np.linalg.norm(change) / np.linalg.norm(step))


def _updated(matrix: Array, step: Array, change: Array) -> Array:
    product = matrix @ step
    return matrix - np.outer(product, product / (step @ product)) + np.outer(change, change / (step @ change))


def convexified(hessian: Any, metric: Any = None) -> Curvature:
    """A sparse Hessian, plus about the least multiple of `metric`, or of the identity, that makes it definite."""
    identity, largest = sparse.eye_array(hessian.shape[0], format="csr"), abs(hessian).sum(axis=1).max()
    hessian = hessian + max(_CONDITION * largest, 1e-300) * identity
    if is_positive_definite(hessian):
        return Curvature(hessian)
    metric, shift = largest * identity if metric is None else metric, _LEAST_SHIFT
    while shift < 1 / _LEAST_SHIFT and not is_positive_definite(hessian + shift * metric):
        shift *= 4
    return Curvature(hessian + 2 * shift * metric)


def damped(hessian: Any) -> list[Curvature]:
    """Models of a measured Hessian, which is dear enough to deserve several trial steps.

    They are damped by Laplacians of its graph, not by the identity: coupled variables may then move far, but together.
    """
    links = abs(sparse.triu(hessian, k=1))
    if not links.count_nonzero():
        return [convexified(hessian)]
    links, dim = sparse.csr_array(links + links.T), hessian.shape[0]
    anchor = abs(hessian).sum(axis=1).max() / (10 * dim**2) + np.maximum(-hessian.sum(axis=1), 0)
    weighted, even = (
        sparse.diags_array(weights.sum(axis=1) + anchor) - weights
        for weights in (links, links.sign() * links.data.mean())
    )
    least = convexified(hessian, weighted).matrix
    return [Curvature(least + damping * even) for damping in _DAMPINGS]


def is_positive_definite(matrix: Any) -> bool:
    return interruptibly(factoring_cost(matrix), _has_positive_pivots, matrix)


def _has_positive_pivots(matrix: Any) -> bool:
    from scipy.sparse.linalg import splu

    try:
        factors = splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    except RuntimeError:  # singular
        return False
    return bool((factors.U.diagonal() > 0).all())

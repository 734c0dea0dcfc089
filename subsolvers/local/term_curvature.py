"""A Hessian kept term by term (Griewank and Toint, "Partitioned variable metric updates for large structured
optimization problems").

Each term has a small matrix over its own variables, which SR1 updates: a term may well be concave where the sum is
not. Every step teaches all the terms at once, so k steps learn terms of k variables, however many there are.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ccray._evaluation.jacobians import Sparsity
from ccray._model.state import versioned
from ccray._numerics.types import Array

MOST_NUMBERS = 20_000_000  # in all the matrices: 160 MB
_LEAST_COSINE = 1e-4  # between a step and what its matrix missed: SR1 divides by it
_CLEAR = 2  # errors of a gradient, by which a matrix must have missed


class Elements:
    """The sparse terms, in classes of equal size, so that each class is one array."""

    def __init__(self, sparsity: Sparsity, count: int, dim: int) -> None:
        assert sparsity.outputs is not None and sparsity.variables is not None
        entries = np.ones(sparsity.outputs.size), (sparsity.outputs, sparsity.variables)
        self.incidence = sparse.csr_array(entries, (count, dim))
        self.count, self.dim, sizes = count, dim, np.diff(self.incidence.indptr)
        sizes[sparsity.dense] = 0
        self.terms = [np.flatnonzero(sizes == size) for size in np.unique(sizes[sizes > 0])]
        self.variables = [
            self.incidence.indices[self.incidence.indptr[terms, None] + np.arange(sizes[terms[0]])]
            for terms in self.terms
        ]

    def gradients(self, jacobian: Any) -> list[Array]:
        """Per class, a row for each term."""
        return [
            np.reshape(jacobian[np.repeat(terms, variables.shape[1]), variables.ravel()], variables.shape)
            for terms, variables in zip(self.terms, self.variables, strict=True)
        ]

    def assembled(self, matrices: list[Array]) -> Any:
        """Their sum, as a sparse matrix over all the variables."""
        total = sparse.csr_array((self.dim, self.dim))
        for variables, class_ in zip(self.variables, matrices, strict=True):
            size = variables.shape[1]
            places = np.repeat(variables, size, axis=1).ravel(), np.tile(variables, size).ravel()
            total = total + sparse.csr_array((class_.ravel(), places), total.shape)
        return total

    def quadratics(self, matrices: list[Array], step: Array) -> Array:
        """Per term, step' B step / 2."""
        values = np.zeros(self.count)
        for terms, variables, class_ in zip(self.terms, self.variables, matrices, strict=True):
            own = step[variables]
            values[terms] = (own * _times(class_, own)).sum(axis=1) / 2
        return values


def fits_in_memory(sparsity: Sparsity) -> bool:
    return sparsity.outputs is not None and bool((np.bincount(sparsity.outputs) ** 2).sum() <= MOST_NUMBERS)


@versioned("term-curvature", 1)
@dataclass
class TermCurvature:
    """Each list has an array per class of the `Elements`."""

    matrices: list[Array]
    gradients: list[Array]  # at x
    unscaled: list[Array]  # a mask of the terms whose variables have not yet moved
    x: Array  # in step scales

    @classmethod
    def learned(
        cls, old: "TermCurvature | None", elements: Elements, jacobian: Any, x: Array, errors: Array
    ) -> "TermCurvature":
        """`old`, updated by the slopes at x. `errors` are those of each term's slopes."""
        gradients = elements.gradients(jacobian)
        if old is None or [part.shape for part in old.gradients] != [part.shape for part in gradients]:
            matrices = [np.zeros((*part.shape, part.shape[1])) for part in gradients]
            return cls(matrices, gradients, [np.ones(len(part), bool) for part in gradients], x)
        for k, (terms, variables) in enumerate(zip(elements.terms, elements.variables, strict=True)):
            steps, changes = (x - old.x)[variables], gradients[k] - old.gradients[k]
            _update(old.matrices[k], old.unscaled[k], steps, changes, errors[terms])
        return cls(old.matrices, gradients, old.unscaled, x)

    @property
    def is_blank(self) -> bool:
        return all(mask.all() for mask in self.unscaled)


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("eij,ej->ei", matrices, vectors))


def _update(matrices: Array, unscaled: Array, steps: Array, changes: Array, errors: Array) -> None:
    size, lengths = steps.shape[1], np.linalg.norm(steps, axis=1)
    first = unscaled & (lengths > 0)
    matrices[first] = np.eye(size) * (np.linalg.norm(changes[first], axis=1) / lengths[first])[:, None, None]
    unscaled &= ~first
    missed = changes - _times(matrices, steps)
    along, miss = (missed * steps).sum(axis=1), np.linalg.norm(missed, axis=1)
    clear = (abs(along) > _LEAST_COSINE * miss * lengths) & (miss > _CLEAR * np.sqrt(size) * errors)
    matrices[clear] += missed[clear, :, None] * (missed[clear] / along[clear, None])[:, None, :]


def convex(matrices: list[Array]) -> list[Array]:
    """With each negative curvature turned round."""
    turned = []
    for class_ in matrices:
        values, vectors = np.linalg.eigh(np.nan_to_num(class_, posinf=0, neginf=0))
        turned.append((vectors * abs(values)[:, None, :]) @ vectors.transpose(0, 2, 1))
    return turned

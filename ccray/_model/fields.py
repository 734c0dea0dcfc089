"""Real variables as fields: their smooth modes, from coarse to fine, and the algebra of a Gaussian prior over them.

No matrix has a row and a column a cell. A correlation exp(-cells / length) along an axis is that of a first-order
autoregression, which a filter applies and inverts. A prior from samples is their principal components, and one variance
for every other direction (Tipping and Bishop, "Probabilistic Principal Component Analysis").
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ccray._model.state import versioned
from ccray._model.variables import Variables
from ccray._numerics.types import Array

_DECAY = 1.5  # of a mode's amplitude with its frequency, where no prior says how smooth the field is
_WIDEST_ASPECT = 3  # a much shorter axis more likely counts channels than cells


@versioned("field", 1)
class Field(NamedTuple):
    """A run of variables with a shape. Arrays of deviations have a row for each point."""

    start: int
    shape: tuple[int, ...]
    # Only with a prior.
    mean: Array | None = None
    sd: Array | None = None
    correlations: tuple[float, ...] = ()  # of neighbours, along each axis
    components: Array | None = None  # from samples: orthonormal rows, in units of `sd`
    spreads: Array | None = None  # along them
    other_spread: float = 1.0  # across them

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def places(self) -> slice:
        return slice(self.start, self.start + self.size)

    def whitened(self, deviations: Array) -> Array:
        """Their squares add up to the squared Mahalanobis distance."""
        values = deviations / self.sd
        if self.components is not None and self.spreads is not None:
            return self._stretched(values, 1 / self.spreads, 1 / self.other_spread)
        values = values.reshape(-1, *self.shape)
        for axis, rho in enumerate(self.correlations, start=1):
            along = np.moveaxis(values, axis, 0)
            along[1:] = (along[1:] - rho * along[:-1]) / np.sqrt(1 - rho**2)
        return values.reshape(deviations.shape)

    def coloured(self, white: Array) -> Array:
        """The inverse of `whitened`."""
        from scipy.signal import lfilter

        if self.spreads is not None:
            return np.asarray(self._stretched(white, self.spreads, self.other_spread) * self.sd)
        values = white.reshape(-1, *self.shape).copy()
        for axis, rho in enumerate(self.correlations, start=1):
            np.moveaxis(values, axis, 0)[1:] *= np.sqrt(1 - rho**2)
            values = lfilter([1.0], [1.0, -rho], values, axis)
        return np.asarray(values.reshape(white.shape) * self.sd)

    def _stretched(self, values: Array, along: Array, across: float) -> Array:
        assert self.components is not None
        return np.asarray(across * values + (values @ self.components.T * (along - across)) @ self.components)

    def whitening(self) -> Any:
        """As a matrix, which is dense for a prior from samples."""
        assert self.sd is not None
        if self.components is not None:
            return self.whitened(np.eye(self.size)).T
        matrix = sparse.eye_array(1)
        for cells, rho in zip(self.shape, self.correlations, strict=True):
            gains = np.append(1.0, np.full(cells - 1, 1 / np.sqrt(1 - rho**2)))
            steps = sparse.eye_array(cells) - rho * sparse.eye_array(cells, k=-1)
            matrix = sparse.kron(matrix, sparse.diags_array(gains) @ steps)
        return sparse.csr_array(matrix @ sparse.diags_array(1 / self.sd))

    def variances(self) -> Array:
        assert self.sd is not None
        if self.components is None or self.spreads is None:
            return self.sd**2
        others = self.other_spread**2
        return np.asarray(self.sd**2 * (others + (self.spreads**2 - others) @ self.components**2))

    def amplitudes(self) -> Array:
        """The root mean square of each mode, in units of `sd`: first any components, and then every cosine."""
        numbers = np.meshgrid(*map(np.arange, self.shape), indexing="ij", sparse=True)
        aspects = [min(max(self.shape) / cells, _WIDEST_ASPECT) for cells in self.shape]
        frequency = np.sqrt(sum((k * aspect) ** 2 for k, aspect in zip(numbers, aspects, strict=True))) + np.zeros(
            self.shape
        )
        if self.sd is None:
            return np.ravel((1 + frequency) ** -_DECAY)
        spectra = (
            (1 - rho**2) / (1 - 2 * rho * np.cos(np.pi * (k + 0.5) / cells) + rho**2)
            for k, cells, rho in zip(numbers, self.shape, self.correlations, strict=False)
        )
        # Among equal amplitudes, the smoother mode comes first.
        spreads = np.ravel(np.sqrt(math.prod(spectra, start=np.ones(1))) * (1 - 1e-12 * frequency))
        if self.spreads is not None:
            cosines = self.size - self.spreads.size
            spreads = np.append(
                self.spreads,
                self.other_spread * spreads * (spreads >= np.sort(spreads)[-max(cosines, 1)]) * (cosines > 0),
            )
        return np.asarray(spreads / np.sqrt(self.size))

    def mode(self, number: int) -> Array:
        """Its root mean square is 1."""
        if self.components is not None:
            if number < len(self.components):
                return np.asarray(self.components[number] * np.sqrt(self.size))
            number -= len(self.components)
        waves = (
            np.cos(np.pi * k * (np.arange(cells) + 0.5) / cells) * np.sqrt(2 if k else 1)
            for k, cells in zip(np.unravel_index(number, self.shape), self.shape, strict=True)
        )
        return np.ravel(functools.reduce(np.multiply.outer, waves, np.ones(1)))


def fields_of(variables: Variables, priors: Sequence[Field]) -> tuple[Field, ...]:
    """Without names, all the variables are one axis."""
    places = [(slot.start, slot.shape or (1,)) for slot in variables.slots if not slot.integer]
    given = {field.start: field for field in priors}
    shapes = places if variables.slots else [(0, (variables.dim,))]
    return tuple(given.get(start) or Field(start, shape) for start, shape in shapes)


def first_modes(fields: Sequence[Field], count: int, units: Array) -> Array:
    """A row for each, over all the variables: the largest first, as shares of each field's largest.

    `units` has a size for each variable, which stands for `sd` where there is no prior.
    """
    amplitudes = [field.amplitudes() for field in fields]
    shares = np.concatenate([own / own.max() for own in amplitudes])
    ends = np.cumsum([own.size for own in amplitudes])
    chosen = np.argsort(-shares, kind="stable")[: min(count, np.count_nonzero(shares))]
    modes = np.zeros((chosen.size, units.size))
    for row, place in zip(modes, chosen.tolist(), strict=True):
        k = int(np.searchsorted(ends, place, side="right"))
        field, number = fields[k], place - int(ends[k]) + amplitudes[k].size
        row[field.places] = (
            field.mode(number) * amplitudes[k][number] * (units[field.places] if field.sd is None else field.sd)
        )
    return modes

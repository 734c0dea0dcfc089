"""What is believed of a fit's variables before the data."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ccray._model.ambiguity import refuse_units
from ccray._model.errors import InputError, brief, unknown
from ccray._model.fields import Field
from ccray._model.inputs import first_true
from ccray._model.variables import Variables
from ccray._numerics.types import Array

_LEAST_SAMPLES = 3
_NO_SPREAD = 1e-6  # of the largest: a principal component with less is only rounding
_LONGEST = 1e8  # cells: neighbours' correlation must stay under 1


@dataclass(frozen=True, eq=False)
class Prior:
    """A Gaussian belief about a variable or a field, in the user's units.

    Args:
        sd: The standard deviation: a number, or an array of the variable's shape.
        length: Cells so far apart along an axis have the correlation 1 / e. A number, or one for each axis.
        mean: A number or an array. By default `x0`, or else the centre of the bounds.
    """

    sd: ArrayLike
    length: ArrayLike = 0
    mean: ArrayLike | None = None
    _samples: Array | None = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        sd, length = _numbers("sd", self.sd).ravel(), _numbers("length", self.length).ravel()
        if (i := first_true(sd <= 0)) is not None:
            raise InputError(
                f"A prior's sd must be positive, but got {sd[i]:g}. To fix a variable, give it equal bounds."
            )
        if (length < 0).any():
            raise InputError(f"A prior's length is in cells and must be 0 or more, but got {brief(self.length)}.")
        _numbers("mean", 0 if self.mean is None else self.mean)

    @classmethod
    def from_samples(cls, array: ArrayLike) -> "Prior":
        """With the mean and covariance of these realisations, one a row.

        Where they are too few to span every direction, the others get the spread that one left out would have had.
        """
        samples = _numbers("samples", array)
        if samples.ndim < 1 or len(samples) < _LEAST_SAMPLES or not samples.size:
            raise InputError(
                f"A prior's samples have shape {samples.shape}. Give at least {_LEAST_SAMPLES} realisations, one a row."
            )
        if (i := first_true(np.ravel(np.ptp(samples, axis=0) == 0))) is not None:
            raise InputError(f"A prior's samples all agree in cell {i}, so its deviation is not positive. Let it vary.")
        return cls(samples.std(axis=0, ddof=1), mean=samples.mean(axis=0), _samples=samples)


def _numbers(name: str, value: Any) -> Array:
    refuse_units(f"A prior's {name}", value)
    try:
        array = np.array(value, float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise InputError(f"A prior's {name} must be finite numbers, but got {brief(value)}.")
    return array


def parse_priors(given: Any, variables: Variables, centre: Array) -> tuple[Field, ...]:
    """`centre` is the mean of those that have none."""
    slots = {slot.name: slot for slot in variables.slots}
    if isinstance(given, Prior) and not slots:
        return (_field("prior", given, 0, (variables.dim,), centre),)
    if not (slots and isinstance(given, Mapping) and all(isinstance(prior, Prior) for prior in given.values())):
        wanted = (
            "a dict of a ccray.Prior for each variable's name"
            if slots
            else "one ccray.Prior, as the bounds have no names"
        )
        raise InputError(f"prior must be {wanted}, but got {brief(given)}.")
    for name in given:
        if name not in slots:
            raise unknown("variable in prior", name, slots)
        if slots[name].integer:
            raise InputError(f"prior[{name!r}] is for an integer or a choice. Only a real variable can have a prior.")
    chosen = [slot for slot in variables.slots if slot.name in given]
    return tuple(_field(f"prior[{s.name!r}]", given[s.name], s.start, s.shape or (1,), centre) for s in chosen)


def _field(name: str, prior: Prior, start: int, shape: tuple[int, ...], centre: Array) -> Field:
    bare = Field(start, shape)

    def per_cell(part: str, value: Any) -> Array:
        array = np.asarray(value, float)
        if array.ndim and array.shape != shape and not (array.size == bare.size and 1 in (array.ndim, len(shape))):
            raise InputError(f"{name} has {part} of shape {array.shape}, but the variable has shape {shape}.")
        return np.array(np.broadcast_to(array.ravel(), bare.size))

    sd = per_cell("an sd" if prior._samples is None else "samples", prior.sd)
    mean = centre[bare.places].copy() if prior.mean is None else per_cell("a mean", prior.mean)
    if prior._samples is not None:
        return _from_samples(bare._replace(mean=mean, sd=sd), (prior._samples.reshape(-1, bare.size) - mean) / sd)
    lengths = np.ravel(np.asarray(prior.length, float))
    if lengths.size not in (1, len(shape)):
        raise InputError(
            f"{name} has {lengths.size} lengths, but the variable has shape {shape}. Give one, or one an axis."
        )
    correlations = np.exp(-1 / np.clip(np.broadcast_to(lengths, len(shape)), 1e-3, _LONGEST))
    return bare._replace(mean=mean, sd=sd, correlations=tuple(correlations.tolist()))


def _from_samples(bare: Field, standardised: Array) -> Field:
    _, singular, components = np.linalg.svd(standardised, full_matrices=False)
    kept = singular > _NO_SPREAD * singular[0]
    singular, unspanned = singular[kept], bare.size - int(kept.sum())
    # A sample's mean squared distance from the span of the others is about the harmonic mean of these squares.
    others = 1 / np.mean(singular**-2.0) / unspanned if unspanned else 0.0
    spreads = np.sqrt(singular**2 / (len(standardised) - 1) + others)
    return bare._replace(components=components[kept], spreads=spreads, other_spread=float(np.sqrt(others) or 1.0))

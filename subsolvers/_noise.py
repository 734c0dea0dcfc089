"""When random noise has blinded an evolution strategy, after Hellwig and Beyer, "Evolution under Strong Noise"."""

import numpy as np

from ccray._numerics.types import Array

WIDENING = 1.5  # of the step size with each doubling of the population: in noise it drifts down
_SPREAD = 6  # errors from a generation's median to its best: with more, the noise is not what holds it back
_FALL = 2  # standard errors by which the medians must fall


def window(dim: int) -> int:
    """The generations over which a fall should show."""
    return int(np.clip(dim, 20, 60))


def is_blind(medians: Array, spread: float, noise: float) -> bool:
    first, second = np.array_split(medians, 2)
    if not np.isfinite(medians).all():
        return False
    doubt = np.std(np.diff(medians)) * np.sqrt(2 / medians.size)
    return bool(spread < _SPREAD * noise and first.mean() - second.mean() < _FALL * doubt)

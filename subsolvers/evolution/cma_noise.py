"""When random noise has blinded an evolution strategy, after Hellwig and Beyer, "Evolution under Strong Noise"."""

import numpy as np

from ccray._numerics.types import Array

SLOWER = 0.4  # the covariance then learns, or it would follow the noise and degenerate
MEAN_SAMPLES = 60  # which give the mean's value to a sixth of the error
_WIDENING = 1.6  # of a step size that has drifted down in the noise
_CLOSE = 0.3  # errors: samples this little worse than their mean lie too close to it to show anything
_SPREAD = 6  # errors from a generation's median to its best: with more, the noise is not what holds it back
_FALL = 1  # standard errors by which the medians must fall


def window(dim: int) -> int:
    """The generations over which a fall should show."""
    return int(np.clip(1.5 * dim, 20, 60))


def matters(medians: Array, spread: float, noise: float) -> bool:
    return bool(np.isfinite(medians).all() and spread < _SPREAD * noise)


def falls(medians: Array) -> bool:
    first, second = np.array_split(medians, 2)
    doubt = np.std(np.diff(medians)) * np.sqrt(2 / medians.size)
    return bool(first.mean() - second.mean() > _FALL * doubt)


def step_change(medians: Array, at_mean: Array, noise: float) -> float:
    """From how much worse a typical sample is than the mean itself."""
    rise = np.median(medians[-medians.size // 4 :]) - np.median(at_mean)
    if rise >= _CLOSE * noise:
        return 1.0
    return _WIDENING if falls(medians) or rise > _CLOSE * noise / 3 else _WIDENING**2

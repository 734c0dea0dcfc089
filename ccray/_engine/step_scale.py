"""The step scale of variables whose range is far wider than their start suggests.

Such a range means no limit, and steps that are shares of it would never look near x0. So these variables start on
the scale of x0, which grows as they move, and whenever the search has stalled.
"""

from typing import NamedTuple

import numpy as np

from ccray._engine.tuning import TUNING
from ccray._model.space import Space
from ccray._model.state import versioned
from ccray._numerics.types import Array

_TUNING = TUNING.step_scale


@versioned("step-scale", 1)
class StepScale(NamedTuple):
    scale: Array
    origin: Array  # the point at which it was set
    nfev: int = 0  # and when


def first_step_scale(space: Space, x0: Array) -> StepScale | None:
    """None if every range is a fair scale. A variable that starts at or near 0 is given the size of the others."""
    sizes = abs(x0)
    alike = sizes[(sizes > 0) & (space.scale > _TUNING.wide * sizes)]
    # One that is small by chance must not get a tiny scale, so the typical size is taken from all that are like it.
    typical = max(np.median(alike), np.median(sizes[sizes > 0])) if alike.size else 1.0
    sizes = np.maximum(sizes, typical)
    wide = space.scale > _TUNING.wide * sizes
    return StepScale(np.where(wide, _TUNING.first * sizes, space.scale), x0) if wide.any() else None


def next_step_scale(old: StepScale, space: Space, x: Array, nfev: int, *, stalled: bool) -> StepScale | None:
    """None if it stays."""
    moves = abs(x - old.origin)
    if (moves > old.scale).any():
        scale = np.maximum(old.scale, _TUNING.ahead * moves)
    elif stalled and nfev >= 2 * old.nfev:
        scale = _TUNING.growth * old.scale
    else:
        return None
    scale = np.minimum(scale, space.scale)
    return StepScale(scale, x, nfev) if (scale != old.scale).any() else None

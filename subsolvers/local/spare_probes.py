"""A gradient that does not wait for its slowest probes.

Beside a probe of each variable go some that move all variables at once, by random shares of the same steps. To first
order a spare's change is that combination of the single changes. So any n probes, and a few over, give them all.
"""

import numpy as np

from ccray._evaluation.job import Gate
from ccray._numerics.types import Array
from ccray.subsolvers.local.iterate import QuasiNewtonState

MOST_WITH_SPARES = 3000  # variables: the probes are sent whole, and the missing ones come from a dense solve
_OVER = 4  # probes beyond the number of variables, which keep that solve well conditioned
_SPARES = 0.75  # for each point of the width: as many as can be running when the last needed probe ends
_LENGTH = 3.0  # of a spare's move, in single steps: longer adds curvature, and shorter loses to rounding


def with_spare_probes(state: QuasiNewtonState, gate: Gate, variables: Array, positions: Array) -> Array:
    """The merit of each single probe, measured or inferred."""
    x, count = state.x, variables.size
    spares = min(int(_SPARES * gate.width), 2 * count + 2 * _OVER, gate.left - count - 1)
    if spares <= _OVER:
        return gate.evaluate_probes(x, variables, positions)
    rng = np.random.default_rng(state.seed)
    state.seed, steps = int(rng.integers(2**63)), positions - x[variables]
    points = np.tile(x, (count + spares, 1))
    points[np.arange(count), variables] = positions
    points[count:, variables] += steps * rng.standard_normal((spares, count)) * _LENGTH / np.sqrt(count)
    points = np.clip(points, gate.lower, gate.upper)
    with gate.going_on_with((count + _OVER) / len(points)):
        changes = gate.evaluate(points) - state.merit
    singles, missing, arrived = changes[:count], ~np.isfinite(changes[:count]), np.isfinite(changes[count:])
    if 0 < missing.sum() <= arrived.sum():
        shares = np.nan_to_num((points[count:][arrived] - x)[:, variables] / steps)
        unexplained = changes[count:][arrived] - shares[:, ~missing] @ singles[~missing]
        singles[missing] = np.linalg.lstsq(shares[:, missing], unexplained)[0]
    return state.merit + singles

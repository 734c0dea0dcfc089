"""Moves a few variables that belong together to the best of many other places.

One variable is moved first. Its *companions* are those whose own effect that changes beyond recognition: the
interaction test of differential grouping, with a threshold near 1. They are then moved with it.
"""

import numpy as np

from ccray._evaluation.derivatives import batches, inward
from ccray._evaluation.job import Gate
from ccray._numerics.types import Array

_SINGLE, _JOINT, _NEAR = 2, 3, 1  # samples per variable: of one variable, with its companions, and near the best
EVALS_PER_VARIABLE = _SINGLE + 2 + _JOINT + _NEAR
_SHORTEST = 0.12  # in step scales: a shorter move would win, and roll back
_NUDGE = 0.02  # in step scales: shows a variable's own effect
_CHANGED = 0.6  # of that effect
_MOST_COMPANIONS = 2  # random samples cannot search more


def relocate(gate: Gate, rng: np.random.Generator, x: Array, outputs: Array) -> tuple[Array, Array]:
    variables = rng.integers(x.size, size=int((_SINGLE * x.size) ** rng.uniform(0.4, 1)))
    positions = _elsewhere(gate, rng, x, variables)
    results = gate.measure_probes(x, variables, positions)
    best = _best(gate, results)
    moved, reached = x.copy(), results[best]
    moved[variables[best]] = positions[best]
    together = np.union1d(variables[best], _companions(gate, x, outputs, moved, reached))
    if together.size == 1:
        return moved, reached
    for count, spread in ((_JOINT * x.size, 1.0), (_NEAR * x.size, 2 * _NUDGE)):
        reach = spread * gate.scale[together]
        low, high = (
            np.maximum(gate.lower[together], moved[together] - reach),
            np.minimum(gate.upper[together], moved[together] + reach),
        )
        places = rng.uniform(low, high, (count, together.size))
        places = places[(abs(places - x[together]) / gate.scale[together]).max(axis=1) > _SHORTEST]
        for some in batches(gate, places):
            points = np.tile(moved, (1 + len(some), 1))
            points[1:, together] = some
            results = np.vstack([reached, gate.measure(points[1:])])
            best = _best(gate, results)
            moved, reached = points[best], results[best]
    return moved, reached


def _best(gate: Gate, results: Array) -> int:
    if results.shape[1] == 1:
        return int(np.nan_to_num(results[:, 0], nan=np.inf).argmin())
    return min(range(len(results)), key=lambda k: gate.best_key(results[k]))


def _elsewhere(gate: Gate, rng: np.random.Generator, x: Array, variables: Array) -> Array:
    here, scale = x[variables], gate.scale[variables]
    low, high = np.maximum(gate.lower[variables], here - scale), np.minimum(gate.upper[variables], here + scale)
    below, above = (np.maximum(room - _SHORTEST * scale, 0) for room in (here - low, high - here))
    place = rng.uniform(0, below + above)
    return np.where(place < below, low + place, high - (place - below))


def _companions(gate: Gate, x: Array, outputs: Array, moved: Array, reached: Array) -> Array:
    others, nudges = np.flatnonzero(x == moved), inward(gate, x, _NUDGE * gate.scale)
    if not others.size:
        return others
    before, after = (
        np.concatenate([gate.measure_probes(base, some, (x + nudges)[some])[:, 0] for some in batches(gate, others)])
        - value
        for base, value in ((x, outputs[0]), (moved, reached[0]))
    )
    change = np.nan_to_num(abs(after - before) / (abs(before) + np.median(abs(before)) / 10))
    most = np.argsort(-change, kind="stable")[:_MOST_COMPANIONS]
    return others[most[change[most] > _CHANGED]]

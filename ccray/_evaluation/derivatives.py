"""Every finite difference that stands for a derivative. All are per step scale of each variable."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ccray._evaluation.calls import ROUNDING, Box, probe
from ccray._evaluation.job import Gate
from ccray._numerics.jit import helper
from ccray._numerics.types import Array
from ccray._numerics.vectors import clip

_BATCH_NUMBERS = 1_000_000  # in one batch of probes, which bounds the memory


def finite(values: Any) -> Array:
    """A difference across a failed point counts as no slope."""
    return np.nan_to_num(values, posinf=0, neginf=0)


def _batches(gate: Gate, items: Array) -> list[Array]:
    rows = max(1, _BATCH_NUMBERS // (gate.x.size + gate.outputs.size))
    return np.split(items, range(rows, len(items), rows))


class Probes(NamedTuple):
    """Room for a kernel's probes."""

    coordinates: Array
    positions: Array
    merits: Array


@helper
def merit_gradient(
    handle: Array, box: Box, x: Array, merit: float, width: float, central: bool, room: Probes, gradient: Array
) -> None:
    """Forward or central. A side that fails is replaced by x itself."""
    lower, upper, scale = box
    sides = 2 if central else 1
    for j in range(x.size):
        h = max(width * scale[j], 4 * ROUNDING * abs(x[j]))
        for side in range(sides):
            forward = side == 0 and (central or x[j] + h <= upper[j])
            room.coordinates[sides * j + side] = j
            room.positions[sides * j + side] = clip(x[j] + h if forward else x[j] - h, lower[j], upper[j])
    probe(handle, x, room.coordinates, room.positions, room.merits[: sides * x.size])
    for j in range(x.size):
        here, there, near, far = x[j], x[j], merit, merit
        if room.merits[sides * j] < math.inf:
            there, far = room.positions[sides * j], room.merits[sides * j]
        if central and room.merits[2 * j + 1] < math.inf:
            here, near = room.positions[2 * j + 1], room.merits[2 * j + 1]
        slope = (far - near) / (there - here) * scale[j]
        gradient[j] = slope if abs(slope) < math.inf else 0.0


def jacobian(gate: Gate, x: Array, outputs: Array, columns: Array, width: float) -> Any:
    """Of these columns of the outputs, by forward differences, as a sparse matrix."""
    positions = x + np.where(x + width * gate.scale <= gate.upper, width, -width) * gate.scale
    parts = []
    for chosen in _batches(gate, np.arange(x.size)):
        with np.errstate(all="ignore"):
            changes = (gate.measure_probes(x, chosen, positions[chosen]) - outputs)[:, columns]
            parts.append(sparse.csr_array(finite(changes.T * (gate.scale / (positions - x))[chosen])))
    return sparse.hstack(parts)


def typical_slopes(gate: Gate, rng: np.random.Generator, samples: int, width: float) -> Array:
    """Per output, its mean absolute slope along random directions from the context."""
    steps = width * gate.scale * rng.standard_normal((samples, gate.x.size))
    with np.errstate(invalid="ignore"):
        changes = abs(gate.measure(gate.x + steps) - gate.outputs)
    known = np.isfinite(changes)
    return np.where(known, changes, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1) / width


def dense_bends(gate: Gate, x: Array, merit: float, width: float) -> Array:
    """The merit's Hessian times width^2, for n (n + 1) evaluations. It is not finite where a probe failed."""
    steps = np.diag(width * gate.scale)

    def bends(moves: Array) -> Array:
        return (gate.evaluate(x + moves) - merit) + (gate.evaluate(x - moves) - merit)

    with np.errstate(invalid="ignore"):
        diagonal = bends(steps)
        matrix = np.diag(diagonal)
        for i in range(1, x.size):
            matrix[i, :i] = matrix[:i, i] = (bends(steps[i] + steps[:i]) - diagonal[i] - diagonal[:i]) / 2
    return matrix


class Quadratic(NamedTuple):
    gradient: Array  # of the objective
    jacobian: Any  # of the constraints
    hessian: Any  # of the Lagrangian


def sparse_quadratic(gate: Gate, x: Array, multipliers: Array, pairs: Array, width: float) -> Quadratic:
    """By central differences, given every pair of variables that may interact. Near a bound they move inwards."""
    dim, weights, steps = x.size, np.append(1.0, multipliers), width * gate.scale
    base = np.clip(x, gate.lower + steps, gate.upper - steps)
    [centre] = gate.measure(base)
    slopes, bends, crossed = [], [], [np.zeros(0)]
    for chosen in _batches(gate, np.arange(dim)):
        up = gate.measure_probes(base, chosen, base[chosen] + steps[chosen]) - centre
        down = gate.measure_probes(base, chosen, base[chosen] - steps[chosen]) - centre
        slopes.append(sparse.csr_array(finite(up - down).T / (2 * width)))
        bends.append(finite(up + down) @ weights)
    for some in _batches(gate, pairs):
        points, both = np.tile(base, (len(some), 1)), 0.0
        for sign in (1, -1):
            np.put_along_axis(points, some, base[some] + sign * steps[some], axis=1)
            both += gate.measure(points) - centre
        crossed.append(finite(both) @ weights)
    diagonal, all_slopes = np.concatenate(bends), sparse.hstack(slopes, format="csr")
    mixed = (np.concatenate(crossed) - diagonal[pairs].sum(axis=1)) / 2
    upper = sparse.csr_array((mixed, tuple(pairs.T)), shape=(dim, dim))
    hessian = (upper + upper.T + sparse.diags_array(diagonal)) / width**2
    gradient = all_slopes[[0]].toarray()[0] + hessian @ ((x - base) / steps * width)
    return Quadratic(gradient, all_slopes[1:], hessian)

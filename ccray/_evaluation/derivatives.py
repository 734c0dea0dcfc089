"""Every finite difference that stands for a derivative. All are per step scale of each variable."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ccray._evaluation import sampling
from ccray._evaluation.calls import Box, probe
from ccray._evaluation.job import Gate
from ccray._model.accuracy import ROUNDING
from ccray._numerics.jit import helper
from ccray._numerics.types import Array
from ccray._numerics.vectors import clip

_CENTRAL_WIDENING = 30.0  # about the ratio of the cube root of a small error to its square root
_NARROWEST, _WIDEST = 1e-19, 0.03  # in step scales
_BATCH_NUMBERS = 1_000_000  # in one batch of probes, which bounds the memory


def finite(values: Any) -> Array:
    """A difference across a failed point counts as no slope."""
    return np.nan_to_num(values, posinf=0, neginf=0)


def batches(gate: Gate, items: Array) -> list[Array]:
    rows = max(gate.width, _BATCH_NUMBERS // (gate.x.size + gate.outputs.size))
    return np.split(items, range(rows, len(items), rows))


def difference_width(error: Any, curvature: Any, central: bool) -> Any:
    """The one rule for a first difference, in step scales: 2 sqrt(error / curvature) balances the two errors of a
    forward one. A central one has no error from the curvature, and so may be wider."""
    width = 2 * np.sqrt(error / curvature) * (_CENTRAL_WIDENING if central else 1.0)
    return np.minimum(np.maximum(width, _NARROWEST), _WIDEST)


def is_held(x: Array, slope: Array, low: Array, high: Array) -> Array:
    """Whether a bound keeps a variable from going downhill."""
    return ((x <= low) & (slope > 0)) | ((x >= high) & (slope < 0))


def least_steps(gate: Gate, x: Array) -> Array:
    """The shortest move of each variable that the model can tell from none."""
    grid = gate.accuracy.grid
    return np.maximum(np.maximum(4 * ROUNDING * abs(x), gate.grain), grid.spacing(x) if grid else 0.0)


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
    lower, upper, scale, grain = box
    sides = 2 if central else 1
    for j in range(x.size):
        h = max(width * scale[j], 4 * ROUNDING * abs(x[j]), grain[j])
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


def relative_error(gate: Gate, value: float, error: float) -> float:
    """An output's error as a share of its likely change over a step scale, which is at least its size."""
    return error / max(abs(value), 30 * error) if gate.accuracy.inexact and error else 0.0


def blind_width(share: float, central: bool = False) -> float:
    """For an error that is this share of its output, whose curvature is unknown but seldom under a few times that."""
    return float(difference_width(max(share, ROUNDING), 4.0, central))


def second_width(gate: Gate, value: float, usual: float) -> float:
    """For second derivatives: the fourth root of the error balances it against the terms left out."""
    return max(usual, relative_error(gate, value, gate.error.at(value)) ** 0.25 / 3)


def typical_slopes(gate: Gate, rng: np.random.Generator, samples: int, width: float) -> Array:
    """Per output, its mean absolute slope along random directions from the context."""
    width = max(width, float(np.mean(gate.grain / gate.scale)))  # integers move only by whole steps
    steps = width * gate.scale * rng.standard_normal((samples, gate.x.size))
    with np.errstate(invalid="ignore"):
        changes = abs(gate.measure(gate.x + steps) - gate.outputs)
    known = np.isfinite(changes)
    return np.where(known, changes, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1) / width


def dense_hessian(gate: Gate, x: Array, merit: float, width: float) -> Array:
    """The merit's Hessian times width^2, for n (n + 1) evaluations. It is not finite where a probe failed."""
    steps = np.diag(width * gate.scale)

    def curvatures(moves: Array) -> Array:
        return (gate.evaluate(np.vstack([x + moves, x - moves])) - merit).reshape(2, -1).sum(axis=0)

    with np.errstate(invalid="ignore"):
        diagonal = curvatures(steps)
        matrix = np.diag(diagonal)
        for pairs in batches(gate, np.column_stack(np.tril_indices(x.size, -1))) if x.size > 1 else ():
            i, j = pairs.T
            matrix[i, j] = matrix[j, i] = (curvatures(steps[i] + steps[j]) - diagonal[i] - diagonal[j]) / 2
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
    slopes, curvatures, crossed = [], [], [np.zeros(0)]
    for chosen in batches(gate, np.arange(dim)):
        up = gate.measure_probes(base, chosen, base[chosen] + steps[chosen]) - centre
        down = gate.measure_probes(base, chosen, base[chosen] - steps[chosen]) - centre
        slopes.append(sparse.csr_array(finite(up - down).T / (2 * width)))
        curvatures.append(finite(up + down) @ weights)
    for some in batches(gate, pairs):
        points, both = np.tile(base, (len(some), 1)), 0.0
        for sign in (1, -1):
            np.put_along_axis(points, some, base[some] + sign * steps[some], axis=1)
            both += gate.measure(points) - centre
        crossed.append(finite(both) @ weights)
    diagonal, all_slopes = np.concatenate(curvatures), sparse.hstack(slopes, format="csr")
    mixed = (np.concatenate(crossed) - diagonal[pairs].sum(axis=1)) / 2
    upper = sparse.csr_array((mixed, tuple(pairs.T)), shape=(dim, dim))
    hessian = (upper + upper.T + sparse.diags_array(diagonal)) / width**2
    gradient = all_slopes[[0]].toarray()[0] + hessian @ ((x - base) / steps * width)
    return Quadratic(gradient, all_slopes[1:], hessian)


class Parabolas(NamedTuple):
    """Along each variable. NaN where a probe failed."""

    slopes: Array
    curvatures: Array
    offsets: Array  # two rows: where the probes were
    changes: Array  # and by how much the merit differed there


def snapped(gate: Gate, values: Array, variables: Array | slice = slice(None)) -> Array:
    """Where the model rounds its inputs, the values that it would see. Differences between those are exact."""
    grid = gate.accuracy.grid
    return values if grid is None else np.clip(grid.nearest(values), gate.lower[variables], gate.upper[variables])


def merit_changes(gate: Gate, x: Array, merit: float, variables: Array, offsets: Array) -> tuple[Array, Array]:
    """The offsets as the bounds and rounding left them, and the change in merit at each; NaN for a failure."""
    scale = gate.scale[variables]
    positions = np.clip(x[variables] + offsets * scale, gate.lower[variables], gate.upper[variables])
    positions = snapped(gate, positions, variables)
    if gate.accuracy.glitches:
        merits = sampling.agreed(lambda k: gate.evaluate_probes(x, variables[k], positions[k]), variables.size)
    else:
        merits = gate.evaluate_probes(x, variables, positions)
    return (positions - x[variables]) / scale, np.where(np.isfinite(merits), merits - merit, np.nan)


def inward(gate: Gate, x: Array, widths: Array) -> Array:
    """The widths, with the sign that leads away from the nearer bound."""
    return np.where(gate.upper - x >= x - gate.lower, widths, -widths)


def parabolas(gate: Gate, x: Array, merit: float, widths: Array) -> Parabolas:
    """By central differences; at a bound, by two probes on the one side."""
    first = inward(gate, x, widths)
    behind = np.minimum(gate.upper - x, x - gate.lower) / gate.scale
    second = np.where(behind > widths / 2, -first, 2 * first)
    variables = np.repeat(np.arange(x.size), 2)
    offsets, changes = merit_changes(gate, x, merit, variables, np.column_stack([first, second]).ravel())
    offsets, changes = offsets.reshape(-1, 2).T, changes.reshape(-1, 2).T
    secants = changes / offsets
    curvatures = 2 * (secants[1] - secants[0]) / (offsets[1] - offsets[0])
    return Parabolas(secants[0] - curvatures * offsets[0] / 2, curvatures, offsets, changes)


def slopes_given_curvatures(offsets: Array, changes: Array, curvatures: Array) -> Array:
    """One-sided differences, less the bias that the curvature gives them."""
    return changes / offsets - curvatures * offsets / 2


def unit_hessian(gate: Gate, x: Array) -> Array:
    """The merit's mixed differences over whole steps of integers, for n (n + 1) / 2 evaluations. Its diagonal is 0."""
    signs = inward(gate, x, np.ones(x.size))
    steps, [merit] = np.diag(signs), gate.evaluate(x)
    matrix = np.zeros((x.size, x.size))
    with np.errstate(invalid="ignore"):
        singles = gate.evaluate(x + steps) - merit
        for i in range(1, x.size):
            matrix[i, :i] = finite(gate.evaluate(x + steps[i] + steps[:i]) - merit - singles[i] - singles[:i])
    return (matrix + matrix.T) * np.outer(signs, signs)

"""The Jacobian of all outputs: from linear constraints' matrices, from the model's `jac`s, and otherwise by probes.

A first probe of each variable shows which outputs it touches. Variables that share none then get one *colour*, and
are probed together (Curtis, Powell and Reid, "On the Estimation of Sparse Jacobian Matrices").
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ccray._evaluation.derivatives import batches, finite, least_steps, snapped
from ccray._evaluation.job import Gate
from ccray._model.gradients import scaled, stacked
from ccray._model.state import versioned
from ccray._numerics.types import Array

_WORTH_COLOURING = 0.6  # colours per variable, above which the saving does not repay the risk of a missed entry
_LEAST_COLOURED = 6  # variables


@versioned("sparsity", 1)
@dataclass
class Sparsity:
    """The entries that probes have shown so far, in column order."""

    outputs: Array | None = None
    variables: Array | None = None
    colours: Array | None = None  # per variable; None while each is to be probed alone
    given: bool = False

    def doubt(self) -> bool:
        """Has the next Jacobian look for more entries. False if there is nothing to doubt."""
        if self.given or self.colours is None:
            return False
        self.colours = None
        return True

    def include(self, matrix: Any) -> None:
        count, dim = matrix.shape
        if dim < _LEAST_COLOURED or (matrix != 0).sum(axis=1).max() > _WORTH_COLOURING * dim:
            return
        outputs, variables = (np.asarray(index, np.int64) for index in matrix.nonzero())
        if self.outputs is not None and self.variables is not None:
            outputs, variables = np.append(outputs, self.outputs), np.append(variables, self.variables)
        self.variables, self.outputs = np.divmod(np.unique(variables * count + outputs), count)
        colours = colour(self.outputs, self.variables, matrix.shape)
        self.colours = colours if colours.max() < _WORTH_COLOURING * dim else None


def colour(outputs: Array, variables: Array, shape: tuple[int, int]) -> Array:
    """Greedily: each variable takes the first colour that none of its outputs has."""
    used, colours = [0] * shape[0], np.zeros(shape[1], np.int64)  # per output, a set of colours as bits
    for j, touched in enumerate(np.split(outputs, np.searchsorted(variables, np.arange(1, shape[1])))):
        taken = 0
        for i in touched.tolist():
            taken |= used[i]
        first_free = ~taken & (taken + 1)
        colours[j] = first_free.bit_length() - 1
        for i in touched.tolist():
            used[i] |= first_free
    return colours


def probed_outputs(gate: Gate) -> Array:
    """A mask. A sum of squares is left out, since its gradient follows from the residuals'."""
    return ~gate.given & np.append(not gate.rows.residuals, ~gate.rows.linear)


def first_sparsity(gate: Gate) -> Sparsity:
    sparsity = Sparsity()
    if gate.sparsity is not None and probed_outputs(gate).sum() == gate.rows.residuals == gate.sparsity.shape[0]:
        sparsity.include(gate.sparsity[:, gate.indices])
        sparsity.given = True
    return sparsity


def cost(gate: Gate, sparsity: Sparsity) -> int:
    """Of a Jacobian by forward differences."""
    probes = gate.x.size if sparsity.colours is None else int(sparsity.colours.max()) + 1
    return probes * bool(probed_outputs(gate).any()) + bool(gate.given.any())


def jacobian(
    gate: Gate,
    x: Array,
    outputs: Array,
    steps: Array,
    sparsity: Sparsity,
    *,
    central: bool = False,
    given: Any = None,
    constraints_only: bool = False,
) -> Any:
    """A row per output, dense or sparse. None if a `jac` has failed, or the turn's evaluations have run out.

    `steps` are the lengths of the probes. `given` is what `gate.derivatives` has returned for x, if it was asked.
    """
    rows, probed, has_jac = gate.rows, probed_outputs(gate), gate.given
    if not np.isfinite(outputs[0]):  # a guard is broken, so no `jac` may be called
        has_jac, constraints_only = np.zeros_like(probed), True
    if constraints_only:
        probed, sparsity = np.append(False, rows.nonlinear) & ~has_jac, Sparsity()
    parts, places = [], []
    if has_jac.any():
        parts.append(gate.derivatives(x)[0] if given is None else given)
        places.append(np.flatnonzero(has_jac))
        if parts[0] is None:
            return None
    if probed.any():
        parts.append(_differences(gate, x, outputs, steps, probed, sparsity, central))
        places.append(np.flatnonzero(probed))
        if not gate.left:
            return None
    if rows.matrix is not None:
        parts.append(scaled(rows.matrix[:, gate.indices], gate.stretch(x)))
        places.append(1 + np.flatnonzero(rows.linear))
    missing = np.flatnonzero(~(probed | has_jac | np.append(False, rows.linear)))
    if missing.size:
        parts.append(sparse.csr_array((missing.size, x.size)))
    matrix = stacked(parts)[np.argsort(np.concatenate([*places, missing]))]
    if rows.residuals and not constraints_only:
        residuals = slice(1, 1 + rows.residuals)
        matrix = stacked([2 * (outputs[residuals] @ matrix[residuals])[None], matrix[1:]])
    return matrix


def _differences(
    gate: Gate, x: Array, outputs: Array, steps: Array, probed: Array, sparsity: Sparsity, central: bool
) -> Any:
    steps = np.maximum(steps, least_steps(gate, x))
    above, below = gate.upper - x, x - gate.lower
    first = np.where((steps <= above) | (above >= below), np.minimum(steps, above / 2), -np.minimum(steps, below / 2))
    near, first = _one_sided(gate, x, outputs, first, probed, sparsity)
    if not central:
        return near
    fits = (gate.lower <= x - first) & (x - first <= gate.upper)
    far, second = _one_sided(gate, x, outputs, np.where(fits, -first, 2 * first), probed, sparsity)
    # The slope at x of the parabola through both probes.
    share = np.divide(second, second - first, out=np.ones(x.size), where=abs(second - first) > abs(first) / 4)
    return scaled(near, share) + scaled(far, 1 - share)


def _one_sided(
    gate: Gate, x: Array, outputs: Array, offsets: Array, probed: Array, sparsity: Sparsity
) -> tuple[Any, Array]:
    """Also returns the offsets that it used."""
    positions = snapped(gate, np.clip(x + offsets, gate.lower, gate.upper))
    changes = None if sparsity.colours is None else _by_colours(gate, x, outputs, positions, probed, sparsity)
    if changes is None:
        changes = singly(gate, x, outputs, np.arange(x.size), positions, probed)
        if gate.left and not sparsity.given:
            sparsity.include(changes)
    offsets = positions - x
    return scaled(changes, np.divide(1, offsets, out=np.zeros(x.size), where=offsets != 0)), offsets


def singly(gate: Gate, x: Array, outputs: Array, variables: Array, positions: Array, probed: Array) -> Any:
    """The change of each output, a column per variable. A failed probe is moved, in `positions`, to the other side."""
    parts = []
    for chosen in batches(gate, variables):
        changes = gate.measure_probes(x, chosen, positions[chosen])[:, probed] - outputs[probed]
        failed = ~np.isfinite(changes).all(axis=1)
        if failed.any():
            again = chosen[failed]
            positions[again] = np.clip(2 * x[again] - positions[again], gate.lower[again], gate.upper[again])
            changes[failed] = finite(gate.measure_probes(x, again, positions[again])[:, probed] - outputs[probed])
        parts.append(stacked([changes]))
    matrix = stacked(parts).T
    return sparse.csr_array(matrix) if sparse.issparse(matrix) else matrix


def _by_colours(gate: Gate, x: Array, outputs: Array, positions: Array, probed: Array, sparsity: Sparsity) -> Any:
    """None if a probe has failed, or has moved an output that it should not have."""
    assert sparsity.colours is not None and sparsity.outputs is not None and sparsity.variables is not None
    values, colours = np.zeros(sparsity.outputs.size), sparsity.colours[sparsity.variables]
    for chosen in batches(gate, np.arange(sparsity.colours.max() + 1)):
        points = np.where(sparsity.colours == chosen[:, None], positions, x)
        changes = gate.measure(points)[:, probed] - outputs[probed]
        here = (chosen[0] <= colours) & (colours <= chosen[-1])
        values[here] = changes[colours[here] - chosen[0], sparsity.outputs[here]]
        surprised = not sparsity.given and np.count_nonzero(changes) > np.count_nonzero(values[here])
        if surprised or not np.isfinite(changes).all():
            return None
    return stacked([sparse.csr_array((values, (sparsity.outputs, sparsity.variables)), (probed.sum(), x.size))])

"""The Jacobian of all outputs: from linear constraints' matrices, from the model's `jac`s, and otherwise by probes.

Probes go by colours, once it is known which outputs each variable touches: from the run's `Pattern`, or from a first
probe of each variable. The slopes of a few dense outputs are then only estimated, until a solver doubts them.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from ccray._evaluation import patterns
from ccray._evaluation.colouring import colour
from ccray._evaluation.derivatives import batches, finite, least_steps, snapped
from ccray._evaluation.job import Gate
from ccray._model.gradients import scaled, stacked
from ccray._model.pattern import DENSE_SHARE
from ccray._model.state import versioned
from ccray._numerics.types import Array

_LEAST_COLOURED = 6  # variables


@versioned("sparsity", 2)
@dataclass
class Sparsity:
    """The entries that are known so far, in column order. Outputs are numbered among those that are probed."""

    outputs: Array | None = None
    variables: Array | None = None
    colours: Array | None = None  # per variable; None if each is to be probed alone
    given: bool = False
    doubted: bool = False
    pooled: int = 0  # the evaluations in which pooled probes have found the entries; 0 if they have not
    looks: int = 0  # by pooled probes since then
    dense: Array = field(default_factory=lambda: np.zeros(0, np.int64))  # outputs that have no entries here
    dense_slopes: Array | None = None

    def doubt(self) -> bool:
        """Has the next Jacobian look for more entries, and probe the dense outputs. False if it would learn nothing."""
        if self.doubted or self.colours is None or (self.given and not self.dense.size):
            return False
        self.doubted = True
        return True

    def include(self, matrix: Any) -> None:
        """The entries of a matrix with a row per output, unless one that was not known to be is dense."""
        count, dim = matrix.shape
        outputs, variables = (np.asarray(index, np.int64) for index in matrix.nonzero())
        sparse_entries = ~np.isin(outputs, self.dense)
        outputs, variables = outputs[sparse_entries], variables[sparse_entries]
        if dim < _LEAST_COLOURED or np.bincount(outputs, minlength=1).max() > DENSE_SHARE * dim:
            self.colours = None
            return
        if self.outputs is not None and self.variables is not None:
            outputs, variables = np.append(outputs, self.outputs), np.append(variables, self.variables)
        self.variables, self.outputs = np.divmod(np.unique(variables * count + outputs), count)
        self.colours = colour(self.outputs, self.variables, matrix.shape, DENSE_SHARE * dim)


def probed_outputs(gate: Gate) -> Array:
    """A mask. An objective whose gradient follows from its residuals' or its terms' is left out."""
    rows, by_terms = gate.rows, probes_terms(gate)
    probed = ~gate.given & np.append(not (rows.residuals or by_terms), ~rows.linear)
    probed[1 : 1 + rows.terms] = by_terms
    return probed


def probes_terms(gate: Gate) -> bool:
    return bool(gate.rows.terms and gate.pattern and not gate.given[0])


def first_sparsity(gate: Gate) -> Sparsity:
    pattern, probed = gate.pattern, probed_outputs(gate)
    if pattern is None or probed[0] or not pattern.is_sparse(probed[1:]):
        return Sparsity()
    dense = np.flatnonzero(pattern.dense[probed[1:]])
    sparsity = Sparsity(given=not pattern.cost, pooled=pattern.cost, dense=dense)
    sparsity.include(pattern.matrix()[np.flatnonzero(probed[1:])][:, gate.indices])
    return sparsity


def cost(gate: Gate, sparsity: Sparsity) -> int:
    """Of a Jacobian by forward differences."""
    probes = gate.x.size if sparsity.colours is None else int(sparsity.colours.max()) + 1
    if sparsity.doubted:
        probes = probes + sparsity.pooled if sparsity.pooled and not sparsity.dense.size else gate.x.size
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
    if (rows.residuals or probes_terms(gate)) and not constraints_only:
        weights = 2 * outputs[1 : 1 + rows.parts] if rows.residuals else np.ones(rows.parts)
        matrix = stacked([(weights @ matrix[1 : 1 + rows.parts])[None], matrix[1:]])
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
    changes = None
    if sparsity.colours is not None and not sparsity.doubted:
        changes = _by_colours(gate, x, outputs, positions, probed, sparsity)
    if changes is None and _pools_again(gate, x, probed, sparsity):
        changes = _by_colours(gate, x, outputs, positions, probed, sparsity, trusting=True)
    if changes is None:
        changes = singly(gate, x, outputs, np.arange(x.size), positions, probed)
        if gate.left and not sparsity.given:
            sparsity.include(changes)
        if gate.left and sparsity.dense.size:
            moves = np.where(positions == x, np.inf, positions - x)
            sparsity.dense_slopes = sparse.csr_array(changes[sparsity.dense]).toarray() / moves
    sparsity.doubted &= not gate.left
    offsets = positions - x
    return scaled(changes, np.divide(1, offsets, out=np.zeros(x.size), where=offsets != 0)), offsets


def singly(gate: Gate, x: Array, outputs: Array, variables: Array, positions: Array, probed: Array) -> Any:
    """The change of each output, a column per variable. A failed probe is moved, in `positions`, to the other side."""
    parts: list[Any] = []
    for chosen in batches(gate, variables):
        if not gate.left:  # the rest would only be filled with NaN, in a time of the order of outputs times variables
            parts.append(sparse.csr_array((variables.size - sum(part.shape[0] for part in parts), int(probed.sum()))))
            break
        changes = gate.measure_probes(x, chosen, positions[chosen])[:, probed] - outputs[probed]
        failed = ~np.isfinite(changes).all(axis=1)
        if failed.any():
            again = chosen[failed]
            positions[again] = np.clip(2 * x[again] - positions[again], gate.lower[again], gate.upper[again])
            changes[failed] = finite(gate.measure_probes(x, again, positions[again])[:, probed] - outputs[probed])
        parts.append(stacked([changes]))
    matrix = stacked(parts).T
    return sparse.csr_array(matrix) if sparse.issparse(matrix) else matrix


def changes_by_colours(gate: Gate, x: Array, outputs: Array, positions: Array) -> Array | None:
    """A row for each variable, with the change of every output when it alone moves to its position.

    None unless the pattern of the terms lets colours show that exactly.
    """
    sparsity, probed, rows = first_sparsity(gate), probed_outputs(gate), gate.rows
    if not probes_terms(gate) or sparsity.colours is None or sparsity.dense.size or gate.given.any():
        return None
    if (found := _by_colours(gate, x, outputs, positions, probed, sparsity)) is None:
        return None
    changes = np.zeros((x.size, outputs.size))
    changes[:, probed] = sparse.csr_array(found).toarray().T
    changes[:, 0] = changes[:, 1 : 1 + rows.terms].sum(axis=1)
    if rows.matrix is not None:
        changes[:, 1 + np.flatnonzero(rows.linear)] = (rows.matrix[:, gate.indices].toarray() * (positions - x)).T
    return changes


def _pools_again(gate: Gate, x: Array, probed: Array, sparsity: Sparsity) -> bool:
    """A link may have been dormant where the pattern was learned. False if single probes are to look instead."""
    wants_single_probes = sparsity.doubted and sparsity.dense.size and gate.left > x.size
    if sparsity.colours is None or wants_single_probes or not gate.left:
        return False
    if not 0 < sparsity.pooled < x.size / 2:
        return gate.left <= x.size and sparsity.dense.size > 0
    sparsity.looks += 1
    found = patterns.learn(gate, np.random.default_rng(sparsity.looks), x, probed, x.size)
    if found.is_sparse(slice(None)):
        sparsity.dense = np.union1d(sparsity.dense, np.flatnonzero(found.dense))
        sparsity.include(found.matrix())
    elif gate.left > x.size:
        sparsity.pooled = 0
    return sparsity.colours is not None and sparsity.pooled > 0


def _by_colours(
    gate: Gate, x: Array, outputs: Array, positions: Array, probed: Array, sparsity: Sparsity, *, trusting: bool = False
) -> Any:
    """None if a probe has failed, or unless it is `trusting`, has moved an output that it should not have."""
    assert sparsity.colours is not None and sparsity.outputs is not None and sparsity.variables is not None
    values, colours = np.zeros(sparsity.outputs.size), sparsity.colours[sparsity.variables]
    of_dense = []
    for chosen in batches(gate, np.arange(sparsity.colours.max() + 1)):
        points = np.where(sparsity.colours == chosen[:, None], positions, x)
        changes = gate.measure(points)[:, probed] - outputs[probed]
        if not np.isfinite(changes).all():
            return None
        of_dense.append(changes[:, sparsity.dense])
        changes[:, sparsity.dense] = 0
        here = (chosen[0] <= colours) & (colours <= chosen[-1])
        values[here] = changes[colours[here] - chosen[0], sparsity.outputs[here]]
        if not (sparsity.given or trusting) and np.count_nonzero(changes) > np.count_nonzero(values[here]):
            return None
    matrix = sparse.csr_array((values, (sparsity.outputs, sparsity.variables)), (probed.sum(), x.size))
    if count := sparsity.dense.size:
        sparsity.dense_slopes = _fitted_slopes(sparsity, np.vstack(of_dense).T, positions - x)
        places = sparse.csr_array((np.ones(count), (sparsity.dense, np.arange(count))), (probed.sum(), count))
        matrix = matrix + places @ sparse.csr_array(sparsity.dense_slopes * (positions - x))
    return stacked([matrix])


def _fitted_slopes(sparsity: Sparsity, changes: Array, moves: Array) -> Array:
    """The dense outputs' last slopes, scaled and then changed as little as makes them fit each colour's probe.

    That is exact for a function of one weighted sum, once its slopes have been probed singly.
    """
    colours, old = sparsity.colours, sparsity.dense_slopes
    assert colours is not None
    slopes = np.zeros((len(changes), moves.size)) if old is None or len(old) != len(changes) else old.copy()
    squares = np.maximum(np.bincount(colours, moves**2), 1e-300)
    for row, measured in zip(slopes, changes, strict=True):
        expected = np.bincount(colours, row * moves)
        factor = expected @ measured / (expected @ expected) if expected @ expected else 1.0
        row[:] = factor * row + ((measured - factor * expected) / squares)[colours] * moves
    return slopes

"""Interactions read off derivatives, which is cheaper and surer than testing values.

The variables of one residual interact. So do two variables if one's slope changes when the other moves.
"""

import numpy as np
from scipy import sparse

from ccray._evaluation import jacobians
from ccray._evaluation.derivatives import inward
from ccray._evaluation.job import Gate
from ccray._grouping.structure import SPARSE
from ccray._numerics.types import Array

_ASIDE = 0.02  # step scales from the context, where products with 0 may hide entries
_SAME = 1e-11  # relative: a slope that changes less has only been added up in another order


def links_of(gate: Gate, rng: np.random.Generator) -> list[Array] | None:
    """Sets of the group's variables that may interact. None if the model offers no derivatives that would tell."""
    rows = gate.rows
    has_gradients = gate.given[0] and gate.given[1:][rows.nonlinear].all()
    if not (rows.residuals or has_gradients) or not gate.accuracy.repeats or gate.grain.any():
        return None
    steps = inward(gate, gate.x, _ASIDE * gate.scale * rng.uniform(0.3, 1, gate.x.size))
    x = gate.x + steps
    [outputs] = gate.measure(x)
    if not np.isfinite(outputs).all() or rows.keep_feasible.any():
        return None
    if not rows.residuals:
        return _by_gradients(gate, x, steps)
    matrix = jacobians.jacobian(gate, x, outputs, abs(steps), jacobians.first_sparsity(gate))
    if matrix is None:
        return None
    pattern = sparse.csr_array(matrix[1 + np.flatnonzero(~rows.linear)] != 0)
    distinct = {link.tobytes(): link for link in np.split(pattern.indices, pattern.indptr[1:-1])}
    return list(distinct.values())


def _by_gradients(gate: Gate, x: Array, steps: Array) -> list[Array] | None:
    """One gradient shows a variable's partners. Another shows that many partners have no others, and settles them."""
    base = gate.derivatives(x)[0]

    def changed_by(moved: Array) -> Array | None:
        point = x.copy()
        point[moved] += steps[moved]
        if (matrix := gate.derivatives(point)[0]) is None:
            return None
        return np.union1d(moved, np.flatnonzero((abs(matrix - base) > _SAME * abs(base)).sum(axis=0)))

    links, settled = [], np.zeros(x.size, bool)
    for j in range(x.size):
        if settled[j]:
            continue
        if base is None or (members := changed_by(np.array([j]))) is None:
            return None
        if members.size <= SPARSE + 1:
            links += [np.array([j, partner]) for partner in members[members > j]]
            continue
        if (reached := changed_by(members)) is None:
            return None
        links.append(members)
        settled[members] |= reached.size == members.size
    return links

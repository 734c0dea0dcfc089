"""The lightest plane truss whose bars come from a catalogue, under limits on stress and displacement.

It is a cantilever of square panels, each with both diagonals, held along its left edge. Variable k numbers bar k's
section, whose area is 1.1^k. Two load cases act in turn: a weight at the tip, and an uneven wind along the top. The
constraints are each bar's larger stress, and the larger sag of each tip node, as shares of their limits, less 1.
The continuous relaxation takes any area in the catalogue's range.
"""

import math

import numpy as np

from ccray._model.errors import InputError
from ccray._model.problem import Problem, definition_of, problem_from
from ccray._model.terms import Terms
from ccray._numerics.jit import helper, kernel
from ccray._numerics.types import Array
from ccray.problems._instances import Request, Suite, benchmark

_PANELS = 4  # from bottom to top
_BARS_PER_BAY = 4 * _PANELS + 1
_SECTIONS, _RATIO = 40, 1.1
_STRESS = 1.0  # the limit, which with the panel's side and the least area sets the units
_STIFFNESS = 1e3  # Young's modulus
_TIP_LOAD, _WIND = 9.0, 1.5
_SAG = 2.2e-3  # the limit, times the square of the length over the height
_BAND = 2 * (_PANELS + 3)  # of the stiffness matrix, its diagonal included
_HELD = 2 * (_PANELS + 1)  # the first displacements, those of the left edge


@helper
def _solve_banded(band: Array, loads: Array) -> None:
    """Gaussian elimination of a symmetric matrix whose row i starts at its diagonal. `loads` become the solutions."""
    size = len(band)
    for i in range(_HELD, size):
        for k in range(1, min(_BAND, size - i)):
            factor = band[i, k] / band[i, 0]
            for j in range(_BAND - k):
                band[i + k, j] -= factor * band[i, k + j]
            for case in range(len(loads)):
                loads[case, i + k] -= factor * loads[case, i]
    for case in range(len(loads)):
        for i in range(size - 1, _HELD - 1, -1):
            for k in range(1, min(_BAND, size - i)):
                loads[case, i] -= band[i, k] * loads[case, i + k]
            loads[case, i] /= band[i, 0]


@kernel
def _weight(k: int, x: Array, ends: Array, slants: Array, lengths: Array, loads: Array, sag: float) -> float:
    return lengths[k] * math.exp(math.log(_RATIO) * x[k])


@kernel
def _outputs(x: Array, weight: float, ends: Array, slants: Array, lengths: Array, loads: Array, sag: float) -> Array:
    """A bar stretches by `slants` times the displacements numbered `ends`."""
    band, moved = np.zeros((loads.shape[1], _BAND)), loads.copy()
    for bar in range(x.size):
        stiffness = _STIFFNESS * math.exp(math.log(_RATIO) * x[bar]) / lengths[bar]
        for a in range(4):
            for b in range(a, 4):
                band[ends[bar, a], ends[bar, b] - ends[bar, a]] += stiffness * slants[bar, a] * slants[bar, b]
    _solve_banded(band, moved)
    outputs = np.full(1 + x.size + _PANELS + 1, -1.0)
    outputs[0] = weight
    for case in range(len(loads)):
        for bar in range(x.size):
            stretch = 0.0
            for a in range(4):
                stretch += slants[bar, a] * moved[case, ends[bar, a]]
            outputs[1 + bar] = max(outputs[1 + bar], abs(_STIFFNESS * stretch / lengths[bar]) / _STRESS - 1)
        for node in range(_PANELS + 1):
            row = 1 + x.size + node
            outputs[row] = max(outputs[row], abs(moved[case, loads.shape[1] - 1 - 2 * node]) / sag - 1)
    return outputs


def _build(request: Request) -> Problem:
    dim = request.size(204, least=_BARS_PER_BAY)
    if dim % _BARS_PER_BAY:
        raise InputError(f"truss has {_BARS_PER_BAY} bars a bay, so dim must be a multiple of that, not {dim}.")
    bays = dim // _BARS_PER_BAY
    nodes = np.arange((bays + 1) * (_PANELS + 1)).reshape(bays + 1, -1)
    sides = [(nodes[:-1], nodes[1:]), (nodes[1:, :-1], nodes[1:, 1:])]
    sides += [(nodes[:-1, :-1], nodes[1:, 1:]), (nodes[:-1, 1:], nodes[1:, :-1])]
    bars = np.concatenate([np.column_stack([first.ravel(), second.ravel()]) for first, second in sides])
    along = np.diff(np.stack(np.divmod(bars, _PANELS + 1), axis=2), axis=1)[:, 0]
    lengths = np.hypot(*along.T)
    slants = np.column_stack([-along, along]) / lengths[:, None]
    ends = (2 * bars[:, :, None] + [0, 1]).reshape(-1, 4)
    loads = np.zeros((2, 2 * nodes.size))
    loads[0, 2 * nodes[-1, 0] + 1] = -_TIP_LOAD * 12 / bays
    loads[1, 2 * nodes[1:, -1] + 1] = _WIND * (12 / bays) ** 2 * (1 + np.sin(np.arange(bays)))
    args = ends, slants, lengths, loads, _SAG * bays**2 / _PANELS
    terms = Terms(_weight, list(np.arange(dim)[:, None]), args, outer=_outputs)
    bounds, groups = np.tile([0, _SECTIONS - 1], (dim, 1)), [np.arange(dim)]
    relaxation = benchmark("truss", terms, bounds, None, groups, inequalities=dim + _PANELS + 1)
    return problem_from(definition_of(relaxation).with_variables(integrality=True))


SUITE = Suite("A truss of 204 bars from a catalogue of 40 sections, under limits on stress and displacement", _build)

"""A bounded Levenberg-Marquardt method for sums of squares, in More's trust-region form.

A Jacobian by probes costs as much as many steps, so every trial point updates it (Broyden; Schubert where it is
sparse), and it is probed again only when steps on the updated one gain less per evaluation than a fresh one did.
Probes are long while steps are, so that a model's error does not matter until the end. On a budget too small for a
whole Jacobian, it probes some of the variables and steps in their subspace.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from ccray._evaluation import jacobians
from ccray._evaluation.derivatives import blind_width, inward, snapped
from ccray._evaluation.job import Capabilities, Gate, Linearisation, Report
from ccray._model.accuracy import ROUNDING
from ccray._model.gradients import scaled, stacked
from ccray._model.state import versioned
from ccray._numerics.types import Array
from ccray.subsolvers.local.descent import Descent, Iterate
from ccray.subsolvers.local.trust_region import bounded_step, damped_step

_CAPABILITIES = Capabilities(integers=False, rescales=True, uses_jac=True, needs_finite_start=True)
_FIRST_RADIUS = 0.1  # in step scales, for each variable
_WIDEST, _WIDTH_SHARE = 1e-4, 0.01  # of a probe: in step scales, and as a share of the last step
_SECANTS = 0.5  # of the variables: earlier steps that an update leaves true
_PATIENCE = 4  # steps on an updated Jacobian over which its gain is judged
_SUBSPACE_JACOBIANS = 1.3  # with a budget for fewer, it works in subspaces
_SUBSPACE_SHARE = 0.3  # of the budget, for each
_RADII = 3.0 ** np.arange(-4, 4)  # times the last, for a batch of trials
_LEAST_REACH = 0.01  # of the move that would change the residuals by their length
_POOR = 0.1  # of the predicted gain
_CORRECTIONS = 4  # of one step
_FAILURES = 8  # trials in a row that a fresh Jacobian may lose


@versioned("gauss-newton", 3)
@dataclass
class FitState(Iterate):
    sparsity: jacobians.Sparsity
    radius: float
    entries: list[Array] = field(default_factory=list)  # the Jacobian: dense, or as a CSR matrix's three arrays
    size: float = _FIRST_RADIUS  # of the last step that gained
    fresh: bool = False  # whether the Jacobian was probed at x
    secants: list[Array] = field(default_factory=list)  # the latest steps, orthonormal
    gains: list[float] = field(default_factory=list)  # per trial since then: the fall of the logarithm
    fruitless: int = 0
    next: int = 0  # the variable with which the next subspace begins
    probed: Linearisation | None = None  # the last whole Jacobian, which no update has blurred


@dataclass(frozen=True)
class GaussNewton(Descent):
    @property
    def capabilities(self) -> Capabilities:
        return _CAPABILITIES

    def turn_evals(self, dim: int, wanted: int, state: FitState | None) -> int:
        return max(wanted, 2 * dim + _FAILURES)

    def begin(self, gate: Gate, x: Array, outputs: Array, previous: FitState | None) -> FitState:
        sparsity = previous.sparsity if previous else jacobians.first_sparsity(gate)
        return FitState(x, outputs, _first_scales(gate, x), False, sparsity, _FIRST_RADIUS * np.sqrt(x.size))

    def turn_report(self, state: FitState, gate: Gate) -> Report:
        return replace(super().turn_report(state, gate), linearisation=state.probed)

    def step(self, state: FitState, gate: Gate) -> None:
        if not state.entries:
            _probe(state, gate)
        if not state.entries:
            state.ended = gate.left > 0
            return
        matrix, residuals, value = _matrix(state), state.outputs[1:], state.outputs[0]
        room = (gate.lower - state.x) / state.scale, (gate.upper - state.x) / state.scale
        x = state.x + bounded_step(matrix, residuals, *room, state.radius) * state.scale
        x = snapped(gate, np.clip(x, gate.lower, gate.upper))
        step = (x - state.x) / state.scale
        change = matrix @ step
        predicted = -change @ (2 * residuals + change)
        if not predicted > gate.error.at(value) / 2:
            _give_up(state)
            return
        if gate.width > 1:
            _try_radii(state, gate, matrix, room)
            return
        [outputs] = gate.measure(x)
        if state.fresh and value - outputs[0] < _POOR * predicted:
            x, outputs = _bent(state, gate, matrix, x, outputs, predicted)
            step = (x - state.x) / state.scale
        if not np.isnan(outputs[0]) or gate.left:
            _note_trial(state, gate, x, outputs, step, (value - np.nan_to_num(outputs[0], nan=np.inf)) / predicted)


def _bent(state: FitState, gate: Gate, matrix: Any, x: Array, outputs: Array, predicted: float) -> tuple[Array, Array]:
    """A straight step leaves a curved valley. Moves that undo what the linear model missed bring it back, as in
    Transtrum and Sethna's geodesic acceleration."""
    step = (x - state.x) / state.scale
    expected = state.outputs[1:] + matrix @ step
    damping = max(-(expected @ matrix) @ step / (step @ step), 0.0)  # the one that gave this step
    for _ in range(_CORRECTIONS):
        if not (gate.left and np.isfinite(outputs[0])) or state.outputs[0] - outputs[0] > predicted / 2:
            break
        missed = outputs[1:] - expected
        move = damped_step(matrix, missed, damping)
        hoped = np.square(outputs[1:] + matrix @ move).sum()
        if not (np.linalg.norm(move) < np.linalg.norm(step) / 2 and state.outputs[0] - hoped > _POOR * predicted):
            break
        trial = snapped(gate, np.clip(x + move * state.scale, gate.lower, gate.upper))
        [reached] = gate.measure(trial)
        if not reached[0] < outputs[0]:
            break
        x, outputs = trial, reached
    return x, outputs


def _matrix(state: FitState) -> Any:
    if len(state.entries) == 1:
        return state.entries[0]
    return sparse.csr_array(tuple(state.entries), (state.outputs.size - 1, state.x.size))


def _keep(state: FitState, matrix: Any) -> None:
    state.entries = [matrix.data, matrix.indices, matrix.indptr] if sparse.issparse(matrix) else [matrix]


def _first_scales(gate: Gate, x: Array) -> Array:
    """Parameters without bounds differ by many decades, so each is measured in its own size."""
    return np.where(gate.guessed & (x != 0), abs(x), gate.scale)


def _grown_scales(state: FitState, gate: Gate, matrix: Any) -> Array:
    """A parameter that is near 0 by chance is measured by its effect on the residuals instead."""
    reach = state.scale * np.sqrt(state.outputs[0] / (matrix * matrix).sum(axis=0))
    wanted = np.fmax(abs(state.x), np.fmin(_LEAST_REACH * reach, gate.scale))
    return np.where(gate.guessed, np.maximum(state.scale, wanted), state.scale)


def _probe(state: FitState, gate: Gate) -> None:
    value, dim = state.outputs[0], state.x.size
    noise = gate.error.at(value) / (2 * np.sqrt(value)) if gate.accuracy.inexact and value else 0.0  # of a residual
    steps = max(min(_WIDTH_SHARE * state.size, _WIDEST), blind_width(noise) / 10) * state.scale
    left = max(gate.budget * (1 - gate.progress) - gate.spent, gate.left)
    if left < _SUBSPACE_JACOBIANS * jacobians.cost(gate, state.sparsity) and not gate.given.any():
        chosen = (state.next + np.arange(max(1, int(min(_SUBSPACE_SHARE * gate.budget, gate.left - 2, dim))))) % dim
        positions, state.next = np.clip(state.x + inward(gate, state.x, steps), gate.lower, gate.upper), chosen[-1] + 1
        changes = jacobians.singly(gate, state.x, state.outputs, chosen, positions, jacobians.probed_outputs(gate))
        places = (state.scale[chosen] / (positions - state.x)[chosen], (np.arange(chosen.size), chosen))
        matrix = stacked([sparse.csr_array(changes) @ sparse.csr_array(places, (chosen.size, dim))])
    else:
        matrix = jacobians.jacobian(gate, state.x, state.outputs, steps, state.sparsity)
        if matrix is not None:
            state.probed = Linearisation.of(gate, state.x, state.outputs, matrix[1:])
            matrix = scaled(matrix[1:], state.scale)
    if matrix is not None and np.isfinite(matrix.sum()):
        old, state.scale = state.scale, _grown_scales(state, gate, matrix)
        _keep(state, scaled(matrix, state.scale / old))
        state.fresh, state.secants, state.gains = True, [], []


def _give_up(state: FitState) -> None:
    """On this Jacobian. If it was fresh, the next is a better one, or the descent has ended."""
    if state.fresh:
        crude = _WIDTH_SHARE * state.size > np.sqrt(ROUNDING)
        state.ended = not (state.sparsity.doubt() or crude) or state.fruitless > 1 or not state.outputs[0]
        state.size, state.radius = min(state.size, 1e-7), max(state.radius, state.size)
        state.fruitless += 1
    state.entries = []


def _try_radii(state: FitState, gate: Gate, matrix: Any, room: tuple[Array, Array]) -> None:
    """With workers to spare, a Jacobian takes no longer than a few trials. So each gets one batch of them."""
    steps = np.unique([bounded_step(matrix, state.outputs[1:], *room, state.radius * r) for r in _RADII], axis=0)
    points = snapped(gate, np.clip(state.x + steps * state.scale, gate.lower, gate.upper))
    results = gate.measure(points)
    best = int(np.nan_to_num(results[:, 0], nan=np.inf).argmin())
    if results[best, 0] < state.outputs[0]:
        state.fruitless *= results[best, 0] > (1 - 1e-6) * state.outputs[0]
        state.x, state.outputs, state.entries = points[best], results[best], []
        state.radius, state.size = float(np.linalg.norm(steps[best])), float(abs(steps[best]).max())
    elif gate.left:
        state.radius = float(np.linalg.norm(steps, axis=1).min()) * _RADII[0]
        _give_up(state)


def _note_trial(state: FitState, gate: Gate, x: Array, outputs: Array, step: Array, ratio: float) -> None:
    """`ratio` is the gain, over that which was predicted."""
    value, length, cost = state.outputs[0], float(np.linalg.norm(step)), jacobians.cost(gate, state.sparsity)
    updates = cost > 1 and np.isfinite(outputs[0]) and outputs[0] < 100 * value
    if updates and (ratio > 0 or not state.fresh):
        _update(state, step, outputs[1:] - state.outputs[1:], state.sparsity.colours is not None)
    if ratio > 0.7:
        state.radius = max(state.radius, 3 * length)
    elif ratio < 0.1 and state.fresh:
        state.radius = length * (0.5 if ratio > 0 else np.clip(1 / (2 - ratio), 0.2, 0.5))
    elif ratio < 0.1:
        state.radius = max(length, state.radius / 3) * 0.7
    if ratio > 0:
        state.x, state.outputs, state.size, state.fresh = x, outputs, float(abs(step).max()), False
        state.fruitless *= outputs[0] > (1 - 1e-6) * value
    state.gains.append(float(np.log(value / max(outputs[0], 1e-300))) if ratio > 0 else 0.0)
    if state.fresh:
        if len(state.gains) >= _FAILURES:
            _give_up(state)
        return
    since = state.gains[int(np.flatnonzero(state.gains)[0]) :] if any(state.gains) else state.gains
    lately = np.mean(since[-_PATIENCE:])
    if (
        cost == 1
        or (len(since) > min(_PATIENCE, cost // 2) and lately <= sum(since) / (cost + len(since)))
        or (cost <= 4 and ratio < 0.1)
    ):
        state.entries = []


def _update(state: FitState, step: Array, change: Array, is_sparse: bool) -> None:
    """The least change to the Jacobian that makes it true for this step."""
    matrix = _matrix(state)
    missed = change - matrix @ step
    if is_sparse or sparse.issparse(matrix):
        along = scaled((matrix != 0).astype(float), step)
        squares = along @ step
        _keep(state, matrix + scaled(along, np.divide(missed, squares, out=0 * missed, where=squares > 0)[:, None]))
        return
    # Only along the part of the step that is new, so that the latest steps stay true (Gay and Schnabel).
    new = step - sum((secant @ step) * secant for secant in state.secants)
    if np.linalg.norm(new) < 0.1 * np.linalg.norm(step) or len(state.secants) >= _SECANTS * step.size:
        new, state.secants = step, []
    state.secants.append(new / np.linalg.norm(new))
    _keep(state, matrix + np.outer(missed, new / (new @ step)))

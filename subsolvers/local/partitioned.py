"""A partitioned quasi-Newton method with bounds, for a model that reports its terms.

Slopes come from probes by colours, and curvature is kept term by term. Each term also has its own damping, which grows
where a step has shown its model to be wrong. Parts of the model that share no variable keep or retry their steps apart,
so one hard part does not hold back the others. The true sum decides whether the whole step is kept.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ccray._evaluation import jacobians
from ccray._evaluation.derivatives import blind_width, difference_width, snapped
from ccray._evaluation.job import Capabilities, Gate
from ccray._model.accuracy import ROUNDING
from ccray._model.gradients import scaled
from ccray._model.state import versioned
from ccray._numerics.types import Array
from ccray.subsolvers._protocol import Cost, Traits
from ccray.subsolvers.local.descent import Descent, Iterate
from ccray.subsolvers.local.sparse_steps import Quadratic, least_in_box
from ccray.subsolvers.local.term_curvature import Elements, TermCurvature, convex, fits_in_memory

_CAPABILITIES = Capabilities(
    integers=False, rescales=True, needs_finite_start=True, needs_repeats=True, needs_terms=True
)
_FIRST_STEP = 0.1  # in step scales
_ATTEMPTS = 8  # at one step, each with more damping where the last has failed
_EASING, _STIFFENING = 8, 3  # factors on the damping after a step that gained, and at least after one that did not
_WORTH_A_TRIAL = 0.05  # of the gain so far
_LONGEST = 4  # times the step, for a second trial along it
_RIDGE = 1e-14  # of a variable's curvature, so that the matrix is not singular
_PATIENCE = 6  # steps in a row that gain next to nothing, as at a kink
_NEXT_TO_NOTHING = 1e-9  # of the value
_NARROWEST = 0.1  # of the width that suits an exact term: one near 0 may be what is left of larger numbers
_WIDEST = 30  # times the width that needs no curvature, since a quasi-Newton one may be far off
_LEAST_TURN = 40  # evaluations, beside those of the probes


@versioned("partitioned", 1)
@dataclass
class PartitionedState(Iterate):
    sparsity: jacobians.Sparsity
    first_errors: Array  # of the terms. They may not fall as the terms do, so probes stay wide enough for these
    curvature: TermCurvature | None = None
    damping: Array | None = None  # per term: a multiple of the identity, added to its matrix
    dense_slopes: Array | None = None  # of the dense terms, at the curvature's point
    widths: Array | None = None  # of the probes, in step scales
    central: bool = False
    fruitless: int = 0


@dataclass(frozen=True)
class Partitioned(Descent):
    @property
    def capabilities(self) -> Capabilities:
        return _CAPABILITIES

    def cost(self, dim: int, traits: Traits) -> Cost:
        return Cost()

    def turn_evals(self, dim: int, wanted: int, state: PartitionedState | None) -> int:
        """Room for central probes, after a new look at the pattern or at the dense terms."""
        if state is None or state.sparsity.colours is None or state.sparsity.dense.size:
            return max(wanted, 2 * dim + _LEAST_TURN)
        return max(wanted, 2 * int(state.sparsity.colours.max()) + state.sparsity.pooled + _LEAST_TURN)

    def begin(self, gate: Gate, x: Array, outputs: Array, previous: PartitionedState | None) -> PartitionedState:
        sparsity = previous.sparsity if previous else jacobians.first_sparsity(gate)
        return PartitionedState(x, outputs, gate.scale.copy(), False, sparsity, gate.accuracy.errors(outputs)[1:])

    def step(self, state: PartitionedState, gate: Gate) -> None:
        if state.widths is None:
            state.widths = np.full(state.x.size, blind_width(gate.accuracy.shares(state.outputs).max(), state.central))
        steps, matrix = state.widths * state.scale, None
        if fits_in_memory(state.sparsity):
            matrix = jacobians.jacobian(gate, state.x, state.outputs, steps, state.sparsity, central=state.central)
        if matrix is None or not np.isfinite(matrix.sum()):
            state.ended = gate.left > 0
            return
        before = state.outputs[0]
        model = _Model(state, gate, sparse.csr_array(scaled(matrix[1:], state.scale)))
        gate.note_gradient(state.x, model.gradient * gate.scale / state.scale)
        state.x, state.outputs = _Search(model, state, gate).best()
        if before - state.outputs[0] > max(_NEXT_TO_NOTHING * abs(before), model.errors.sum() / np.sqrt(model.count)):
            state.fruitless = 0
        elif gate.left:
            state.fruitless += 1
            _recover(state, stuck=not state.outputs[0] < before)


def _recover(state: PartitionedState, *, stuck: bool) -> None:
    """After a step that gained next to nothing: first doubts the differences, and then the pattern."""
    if not (stuck or state.fruitless >= _PATIENCE):
        return
    state.damping = None
    if not state.central:
        state.central, state.widths, state.fruitless = True, None, 0
    else:
        state.ended = state.fruitless not in (1, _PATIENCE) or not state.sparsity.doubt()


class _Model:
    """The terms as quadratics about the iterate, in step scales. Making it updates the state's curvature."""

    def __init__(self, state: PartitionedState, gate: Gate, slopes: Any) -> None:
        assert state.widths is not None
        self.count, dim = slopes.shape
        self.slopes, self.gradient, self.dense = slopes, np.ones(self.count) @ slopes, state.sparsity.dense
        self.elements = Elements(state.sparsity, self.count, dim)
        x, terms, incidence = state.x / state.scale, state.outputs[1:], self.elements.incidence
        rounding = ROUNDING * (abs(terms) + abs(slopes) @ abs(x))
        self.errors = np.maximum(gate.accuracy.errors(state.outputs)[1:], rounding)
        self.columns = self._dense_columns(state, x)
        errors = np.maximum(self.errors, state.first_errors)
        slope_errors = errors * (incidence @ (1 / state.widths)) / np.maximum(incidence.sum(axis=1), 1)
        state.curvature = TermCurvature.learned(state.curvature, self.elements, slopes, x, slope_errors)
        self.matrices, self._is_convex = state.curvature.matrices, False
        self._hessian = self.elements.assembled(self.matrices)
        self.least_damping = np.sqrt((slopes * slopes).sum(axis=1)) / _FIRST_STEP
        if state.damping is None:
            state.damping = self.least_damping * (1.0 if state.curvature.is_blank else _RIDGE)
        if not state.curvature.is_blank:
            errors = np.sqrt(errors**2 @ incidence + (errors[self.dense] ** 2).sum())
            widths = difference_width(errors, np.maximum(abs(self._hessian.diagonal()), 1e-300), state.central)
            widest = _WIDEST * blind_width(gate.accuracy.shares(state.outputs).max(), state.central)
            state.widths = np.clip(widths, _NARROWEST * blind_width(0, state.central), widest)

    def _dense_columns(self, state: PartitionedState, x: Array) -> Array:
        """A dense term has the curvature of rank one that its last step showed."""
        before, state.dense_slopes = state.dense_slopes, self.slopes[self.dense].toarray()
        if before is None or state.curvature is None or before.shape != state.dense_slopes.shape:
            return np.zeros((x.size, self.dense.size))
        changes = state.dense_slopes - before
        along = changes @ (x - state.curvature.x)
        return np.asarray(changes.T / np.sqrt(np.where(along > 0, along, np.inf)))

    def step(self, damping: Array, lower: Array, upper: Array) -> Array:
        diagonal = damping @ self.elements.incidence + damping[self.dense].sum()
        diagonal = diagonal + _RIDGE * np.maximum(abs(self._hessian.diagonal()), abs(self.gradient) / _FIRST_STEP)
        matrix = sparse.csr_array(self._hessian + sparse.diags_array(np.where(diagonal > 0, diagonal, 1.0)))
        step = least_in_box(Quadratic(self.gradient, matrix, self.columns), lower, upper)
        if step is None and not self._is_convex:
            self.matrices, self._is_convex = convex(self.matrices), True
            self._hessian = self.elements.assembled(self.matrices)
            return self.step(damping, lower, upper)
        return np.zeros(lower.size) if step is None else np.nan_to_num(step)

    def changes(self, step: Array) -> Array:
        """Of each term, as predicted."""
        changes = self.slopes @ step + self.elements.quadratics(self.matrices, step)
        changes[self.dense] += (step @ self.columns) ** 2 / 2
        return np.asarray(changes)

    def squares(self, step: Array) -> Array:
        """Of the part of the step that each term reads."""
        squares = self.elements.incidence @ step**2
        squares[self.dense] = step @ step
        return np.asarray(squares)

    def components(self) -> tuple[Array, Array]:
        """A number for each term and for each variable, which those that are connected have in common."""
        from scipy.sparse.csgraph import connected_components

        incidence = self.elements.incidence
        labels = connected_components(sparse.block_array([[None, incidence], [incidence.T, None]]), directed=False)[1]
        labels *= not self.dense.size
        return labels[: self.count], labels[self.count :]


class _Search:
    """The trials of one step. Each component holds the best part of a trial so far."""

    def __init__(self, model: _Model, state: PartitionedState, gate: Gate) -> None:
        self._model, self._state, self._gate = model, state, gate
        self._of_term, self._of_variable = model.components()
        self._count = 1 + int(max(self._of_term.max(), self._of_variable.max()))
        self._x, self._changes = state.x.copy(), np.zeros(self._count)
        self._trials = [(state.x, state.outputs)]

    def _totals(self, per_term: Array) -> Array:
        return np.bincount(self._of_term, per_term, self._count)

    def best(self) -> tuple[Array, Array]:
        self._attempt()
        self._stretch()
        if self._gate.left and not any(np.array_equal(self._x, x) for x, _ in self._trials):
            self._try(self._x)
        return min(self._trials, key=lambda trial: np.nan_to_num(trial[1][0], nan=np.inf))

    def _try(self, x: Array) -> tuple[Array, Array]:
        """Returns the change of each term, and a mask of the components that have gained."""
        [outputs] = self._gate.measure(x)
        self._trials.append((x, outputs))
        changes = outputs[1:] - self._state.outputs[1:]
        totals = self._totals(changes)
        gained = totals < self._changes
        self._x, self._changes = (
            np.where(gained[self._of_variable], x, self._x),
            np.where(gained, totals, self._changes),
        )
        return changes, gained

    def _at(self, step: Array, moving: Array) -> Array:
        state, gate = self._state, self._gate
        x = snapped(gate, np.clip(state.x + step * state.scale, gate.lower, gate.upper))
        return np.where(moving[self._of_variable], x, self._x)

    def _attempt(self) -> None:
        model, state, gate = self._model, self._state, self._gate
        assert state.damping is not None
        room = (gate.lower - state.x) / state.scale, (gate.upper - state.x) / state.scale
        trying, errors = np.ones(self._count, bool), np.sqrt(self._totals(model.errors**2))
        for _ in range(_ATTEMPTS):
            step = model.step(state.damping, *room)
            predicted = model.changes(step)
            hoped = -self._totals(predicted)
            trying &= hoped > errors
            if not (gate.left and hoped[trying].sum() > _WORTH_A_TRIAL * -self._changes.sum()):
                return
            changes, gained = self._try(self._at(step, trying))
            squares = np.maximum(model.squares(step), 1e-300)
            # The damping that would have predicted a term. One that has failed is to go a third as far.
            needed = np.where(np.isfinite(changes), 2 * (changes - predicted) / squares, 0.0)
            shortening = _STIFFENING * abs(model.slopes @ step) / squares * ~np.isfinite(changes)
            stiffer = np.maximum(np.maximum(_STIFFENING * state.damping, needed), shortening)
            eased = np.where((trying & gained)[self._of_term], state.damping / _EASING, state.damping)
            trying &= ~gained
            state.damping = np.where(trying[self._of_term], stiffer, eased)
            if not trying.any():
                return

    def _stretch(self) -> None:
        """To the bottom of each component's parabola along its step, if that promises enough."""
        step = (self._x - self._state.x) / self._state.scale
        slopes = self._totals(self._model.slopes @ step)
        curvatures = self._changes - slopes
        lengths = np.where(curvatures > 0, np.clip(-slopes / (2 * curvatures), 0, _LONGEST), _LONGEST)
        more = (self._changes - lengths * (slopes + lengths * curvatures)) * (self._changes < 0)
        if self._gate.left > 1 and more.sum() > _WORTH_A_TRIAL * -self._changes.sum():
            self._try(self._at(lengths[self._of_variable] * step, more > 0))

"""Sequential quadratic programming (Nocedal and Wright, "Numerical Optimization", chapter 18).

An iteration linearises the problem, chooses a Hessian, and takes one of the steps of `sqp_steps`.
An inequality has no tolerance, so a descent ends by projecting its iterate to just inside the constraints.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ccray._evaluation import jacobians
from ccray._evaluation.derivatives import blind_width, difference_width, second_width, sparse_quadratic
from ccray._evaluation.job import Capabilities, Gate, Linearisation, Report, Solution
from ccray._model.accuracy import ROUNDING
from ccray._model.gradients import scaled, stacked
from ccray._numerics.types import Array
from ccray.subsolvers.local import qp
from ccray.subsolvers.local.descent import Descent
from ccray.subsolvers.local.hessians import BFGS, convexified, damped, is_positive_definite
from ccray.subsolvers.local.sqp_state import FIRST_STEP, PATIENCE, RADIUS, LinearModel, SQPState, forget_curvature
from ccray.subsolvers.local.sqp_steps import PROJECTIONS, TRIALS, advance, project
from ccray.subsolvers.local.term_curvature import Elements, TermCurvature, convex, fits_in_memory

_CAPABILITIES = Capabilities(integers=False, rescales=True, uses_jac=True, needs_repeats=True, by_feasibility=True)
_BAND = 0.9  # the share of an equality's tolerance that is used
_RIDGE = 1e-8  # of the usual curvature, so that a Hessian kept by term is not singular
_DEAR = (100, 0.2)  # evaluations in a Jacobian, and its share of all so far
_GUESSES, _SHRINK = 3, 30  # first steps on a dear Jacobian, and by how much each may lower the curvature
_CLEARLY_LESS = 0.8  # of the guessed curvature
_SECOND_WIDTH = 1e-5  # in step scales, for a measured Hessian


@dataclass(frozen=True, eq=False)
class SQP(Descent):
    pairs: Array | None = None  # every pair of variables that may interact, if the Hessian is to be measured

    @property
    def capabilities(self) -> Capabilities:
        return _CAPABILITIES

    def turn_evals(self, dim: int, wanted: int, state: SQPState | None) -> int:
        return max(wanted, 2 * dim + 2 * (0 if self.pairs is None else len(self.pairs) + 3 * TRIALS) + 3 * TRIALS)

    def begin(self, gate: Gate, x: Array, outputs: Array, previous: SQPState | None) -> SQPState:
        sparsity, zeros = previous.sparsity if previous else jacobians.first_sparsity(gate), np.zeros(outputs.size - 1)
        return SQPState(x, outputs, gate.scale.copy(), False, sparsity, zeros, zeros)

    def should_follow(self, state: SQPState, gate: Gate) -> bool:
        """A descent goes on to its end, unless variables that are not its own have moved."""
        return bool(gate.moved and gate.x.size < gate.free)

    def turn_report(self, state: SQPState, gate: Gate) -> Report:
        solved = state.ended and gate.best_key(state.outputs)[0] == 0
        solution = Solution(state.x, state.outputs, state.multipliers) if solved else None
        return replace(super().turn_report(state, gate), solution=solution, linearisation=state.probed)

    def step(self, state: SQPState, gate: Gate) -> None:
        first = 1 + gate.rows.parts
        if not np.isfinite(state.outputs[first:]).all():
            state.ended = True
            return
        if (found := self._linearise(state, gate)) is None:
            state.ended, state.step = gate.left > 0, None
            return
        model, curvatures = found
        if not np.isfinite(state.outputs[0]):  # a guard is broken
            state.x, state.outputs = project(state, gate, model)
            state.fruitless += 1
            state.ended = state.fruitless >= PATIENCE
        elif not _advance_by_best(state, gate, model, curvatures) and gate.left:
            self._recover(state, gate)
        if state.ended or not gate.open or _may_be_the_last(state, gate):
            projected = project(state, gate, model)
            state.x, state.outputs = projected if state.ended else (state.x, state.outputs)

    def _recover(self, state: SQPState, gate: Gate) -> None:
        """After a step that gained nothing: first doubts the derivatives, and then the Hessian."""
        state.step = None
        doubted = state.sparsity.doubt()
        if not state.central and jacobians.probed_outputs(gate).any() and self.pairs is None:
            state.central = True
        elif not doubted:
            state.ended = state.bfgs is None or state.bfgs.fresh or state.fruitless > 0
            state.fruitless = 1
            forget_curvature(state)

    def _linearise(self, state: SQPState, gate: Gate) -> tuple[LinearModel, list[qp.Curvature]] | None:
        x, rows, hessian, change = state.x, gate.rows, None, None
        widths = _widths(state, gate)
        if (
            self.pairs is not None
            and state.multipliers.any()
            and np.isfinite(state.outputs[0])
            and not gate.given.any()
        ):
            width, ratio = second_width(gate, state.outputs[0], _SECOND_WIDTH), state.scale / gate.scale
            quadratic = sparse_quadratic(gate, x, state.multipliers, self.pairs, width)
            matrix = (
                scaled(stacked([quadratic.gradient[None], quadratic.jacobian]), 1 / gate.scale) if gate.left else None
            )
            hessian = scaled(scaled(quadratic.hessian, ratio), ratio[:, None])
        else:
            matrix = jacobians.jacobian(
                gate, x, state.outputs, widths * state.scale, state.sparsity, central=state.central
            )
        if matrix is None:
            return None
        errors = np.maximum(gate.accuracy.errors(state.outputs), ROUNDING * (abs(state.outputs) + abs(matrix) @ abs(x)))
        if rows.residuals:
            state.probed = Linearisation.of(gate, x, state.outputs, matrix[1 : 1 + rows.residuals])
        matrix = scaled(matrix, state.scale)
        gradient = np.append(1.0, np.zeros(rows.count)) @ matrix
        gate.note_gradient(x, gradient * gate.scale / state.scale, state.multipliers)
        slopes, norms = qp.normalised(matrix[1:])
        # A guard must also hold at the probes.
        inset = 4 * errors[1:] + 2 * rows.keep_feasible * (abs(matrix[1:]) @ widths)
        inset = np.minimum(inset, (rows.high - rows.low) / 4) - np.maximum(_BAND * rows.tolerance - 4 * errors[1:], 0)
        model = LinearModel(gradient, slopes, norms, rows.low + inset, rows.high - inset, errors)

        if state.bfgs is None:
            state.bfgs = BFGS(max(abs(gradient).max(), 1e-100) / min(RADIUS * state.size, FIRST_STEP))
        elif state.step is not None and hessian is None:
            change = gradient + (state.multipliers * norms) @ slopes - state.old_gradient
            state.bfgs.update(state.step, change)
        by_term = _hessian_by_term(state, gate, matrix, errors / widths.mean(), change)
        state.step = None
        if rows.residuals:
            hessian = 2 * matrix[1 : 1 + rows.residuals].T @ matrix[1 : 1 + rows.residuals]
        if by_term is not None:
            curvatures = [qp.Curvature(by_term)]
        elif hessian is not None and self.pairs is not None and not rows.residuals:
            curvatures = damped(hessian)
        elif hessian is not None and (self.pairs is not None or state.bfgs.fresh):
            curvatures = [convexified(hessian)]
        else:
            curvatures = [state.bfgs.curvature(x.size)]
        noise = errors[0] + abs(state.multipliers) @ errors[1:]
        state.widths = difference_width(noise, abs(curvatures[0].matrix.diagonal()), state.central)
        return model, curvatures


def _hessian_by_term(state: SQPState, gate: Gate, matrix: Any, errors: Array, change: Array | None) -> Any:
    """Of the Lagrangian, made positive definite; None if there is none. `change` is that of its gradient."""
    if not (jacobians.probes_terms(gate) and fits_in_memory(state.sparsity) and np.isfinite(state.outputs[0])):
        return None
    assert state.bfgs
    probed, dim = np.flatnonzero(jacobians.probed_outputs(gate)), state.x.size
    elements, slopes = Elements(state.sparsity, probed.size, dim), sparse.csr_array(matrix[probed])
    state.by_term = TermCurvature.learned(state.by_term, elements, slopes, state.x / state.scale, errors[probed])
    if state.by_term.is_blank:
        return None
    weights = np.where(probed <= gate.rows.terms, 1.0, state.multipliers[probed - 1])
    matrices = [weights[terms, None, None] * m for terms, m in zip(elements.terms, state.by_term.matrices, strict=True)]
    hessian, rest = elements.assembled(matrices), _RIDGE * state.bfgs.sigma
    if change is not None and state.step is not None:  # dense rows, and those with a jac, have no matrices
        rest = max(rest, state.step @ (change - hessian @ state.step) / (state.step @ state.step))
    ridge = rest * sparse.eye_array(dim, format="csr")
    return hessian + ridge if is_positive_definite(hessian + ridge) else elements.assembled(convex(matrices)) + ridge


def _may_be_the_last(state: SQPState, gate: Gate) -> bool:
    """Whether the iterate had better be made feasible now: the budget may not cover another step, or it is one of the
    first few dear ones, after any of which the user may stop."""
    cost, spent = jacobians.cost(gate, state.sparsity) * (1 + state.central), gate.progress * gate.budget + gate.spent
    return gate.budget - spent < cost + 2 * (TRIALS + PROJECTIONS) or _is_dear(state, gate)


def _is_dear(state: SQPState, gate: Gate) -> bool:
    """Whether a Jacobian is a large share of all that the run has spent, and far dearer than a few trials."""
    return jacobians.cost(gate, state.sparsity) >= max(_DEAR[0], _DEAR[1] * (gate.progress * gate.budget + gate.spent))


def _lengthen(state: SQPState, gate: Gate, model: LinearModel) -> bool:
    """The first Hessian is a guess. Each trial shows the curvature along it, for another step on the same slopes."""
    assert state.bfgs
    sigma, best = state.bfgs.sigma, None
    for _ in range(_GUESSES):
        trial = replace(state, bfgs=BFGS(sigma), size=max(state.size, FIRST_STEP))
        if not advance(trial, gate, model, BFGS(sigma).curvature(state.x.size)):
            break
        assert trial.step is not None
        if best and _merit(trial, model, trial.weights) >= _merit(best, model, trial.weights):
            break
        best, weights = trial, np.append(1.0, trial.multipliers)
        slope = model.gradient @ trial.step + (trial.multipliers * model.norms) @ (model.slopes @ trial.step)
        found = 2 * (weights @ (trial.outputs - state.outputs) - slope) / (trial.step @ trial.step)
        if not found < _CLEARLY_LESS * sigma or gate.left <= 2 * PROJECTIONS:
            break
        sigma = max(found, sigma / _SHRINK)
    if best:
        vars(state).update(vars(best))
    return best is not None


def _merit(state: SQPState, model: LinearModel, weights: Array) -> float:
    return float(state.outputs[0] + weights @ model.violations(state.outputs[1:]))


def _widths(state: SQPState, gate: Gate) -> Array:
    """In step scales. A quasi-Newton Hessian may be far off, so they stay near those that need none."""
    usual = blind_width(gate.accuracy.shares(state.outputs).max(), state.central)
    return np.full(state.x.size, usual) if state.widths is None else np.clip(state.widths, 1e-5 * usual, 30 * usual)


def _advance_by_best(state: SQPState, gate: Gate, model: LinearModel, curvatures: list[qp.Curvature]) -> bool:
    """Tries a step for each, and takes the one that is best by the weights that are typical of them."""
    guessed = state.bfgs and state.bfgs.fresh and not (gate.rows.residuals or state.by_term or state.multipliers.any())
    if guessed and _is_dear(state, gate):
        return _lengthen(state, gate, model)
    if len(curvatures) == 1:
        return advance(state, gate, model, curvatures[0])
    trials = [replace(state, weights=np.zeros(state.weights.size)) for _ in curvatures]
    moved = [
        trial for trial, curvature in zip(trials, curvatures, strict=True) if advance(trial, gate, model, curvature)
    ]
    if not moved:
        state.multipliers = trials[0].multipliers
        return False
    weights = np.max([trial.weights for trial in moved], axis=0)
    vars(state).update(vars(min(moved, key=lambda trial: _merit(trial, model, weights))))
    return True

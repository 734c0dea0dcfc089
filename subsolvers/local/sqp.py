"""Sequential quadratic programming (Nocedal and Wright, "Numerical Optimization", chapter 18).

A step minimises a quadratic model of the Lagrangian under the linearised constraints. Where those are inconsistent,
they are first relaxed to the least violation that a step can reach. The step is then searched along an arc that bends
with the constraints (a second-order correction), on Powell's merit: f + sum of weight * violation.

An inequality has no tolerance, so a descent ends by projecting its iterate to just inside the constraints.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ccray._evaluation import jacobians
from ccray._evaluation.derivatives import blind_width, difference_width, second_width, snapped, sparse_quadratic
from ccray._evaluation.job import Capabilities, Gate, Linearisation, Report, Solution
from ccray._model.accuracy import ROUNDING
from ccray._model.gradients import scaled, stacked
from ccray._model.state import versioned
from ccray._numerics.types import Array
from ccray.subsolvers.local import qp
from ccray.subsolvers.local.descent import Descent, Iterate
from ccray.subsolvers.local.hessians import BFGS, convexified, damped, is_positive_definite
from ccray.subsolvers.local.term_curvature import Elements, TermCurvature, convex, fits_in_memory

_CAPABILITIES = Capabilities(integers=False, rescales=True, uses_jac=True, needs_repeats=True, by_feasibility=True)
_FIRST_STEP = 0.1  # in step scales
_RADIUS = 30  # times the last step: the longest next one
_BAND = 0.9  # the share of an equality's tolerance that is used
_ARMIJO = 1e-4
_TRIALS = 10  # along one arc
_LENGTHS = np.array([4, 2, 1.4, 0.7, 0.5, 0.3, 0.15, 0.05, 0.01, 1e-3, 1e-4, 1e-6])
_WEIGHT_MARGIN = 1.2  # over the multipliers, so that a step's gain in feasibility shows in the merit
_WEIGHT_MEMORY = 100  # times the largest multiplier: a heavier weight is left from far away, and makes steps crawl
_RIDGE = 1e-8  # of the usual curvature, so that a Hessian kept by term is not singular
_DEAR = (100, 0.2)  # evaluations in a Jacobian, and its share of all so far
_GUESSES, _SHRINK = 3, 30  # first steps on a dear Jacobian, and by how much each may lower the curvature
_CLEARLY_LESS = 0.8  # of the guessed curvature
_PROJECTIONS = 5
_PATIENCE = 8  # steps in a row that gain next to nothing, as at a kink
_NEXT_TO_NOTHING = 1e-10  # of the merit's size
_SECOND_WIDTH = 1e-5  # in step scales, for a measured Hessian


@versioned("sqp", 4)
@dataclass
class SQPState(Iterate):
    sparsity: jacobians.Sparsity
    multipliers: Array
    weights: Array
    bfgs: BFGS | None = None
    size: float = _FIRST_STEP  # of the last step
    step: Array | None = None  # the last one, until the Hessian has learned from it
    old_gradient: Array | None = None  # of the Lagrangian, before that step
    widths: Array | None = None  # of the probes
    central: bool = False
    fruitless: int = 0
    probed: Linearisation | None = None  # of the residuals
    by_term: TermCurvature | None = None  # of the terms and constraints, where the model reports terms


class _Model(NamedTuple):
    """The problem as linearised at the iterate, in step scales. Constraints are divided by `norms`."""

    gradient: Array
    slopes: Any
    norms: Array
    low: Array  # the limits that steps aim at
    high: Array
    errors: Array  # of each output

    def region(self, state: SQPState, gate: Gate, values: Array, radius: float, x: Array) -> qp.Region:
        room = (np.clip((bound - x) / state.scale, -radius, radius) for bound in (gate.lower, gate.upper))
        return qp.Region(self.slopes, (self.low - values) / self.norms, (self.high - values) / self.norms, *room)

    def violations(self, values: Array) -> Array:
        return abs(values - np.clip(values, self.low, self.high))


@dataclass(frozen=True, eq=False)
class SQP(Descent):
    pairs: Array | None = None  # every pair of variables that may interact, if the Hessian is to be measured

    @property
    def capabilities(self) -> Capabilities:
        return _CAPABILITIES

    def turn_evals(self, dim: int, wanted: int, state: SQPState | None) -> int:
        return max(wanted, 2 * dim + 2 * (0 if self.pairs is None else len(self.pairs) + 3 * _TRIALS) + 3 * _TRIALS)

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
            state.x, state.outputs = _project(state, gate, model)
            state.fruitless += 1
            state.ended = state.fruitless >= _PATIENCE
        elif not _advance_by_best(state, gate, model, curvatures) and gate.left:
            self._recover(state, gate)
        if state.ended or not gate.open or _may_be_the_last(state, gate):
            projected = _project(state, gate, model)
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
            _forget_curvature(state)

    def _linearise(self, state: SQPState, gate: Gate) -> tuple[_Model, list[qp.Curvature]] | None:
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
        model = _Model(gradient, slopes, norms, rows.low + inset, rows.high - inset, errors)

        if state.bfgs is None:
            state.bfgs = BFGS(max(abs(gradient).max(), 1e-100) / min(_RADIUS * state.size, _FIRST_STEP))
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
    return gate.budget - spent < cost + 2 * (_TRIALS + _PROJECTIONS) or _is_dear(state, gate)


def _is_dear(state: SQPState, gate: Gate) -> bool:
    """Whether a Jacobian is a large share of all that the run has spent, and far dearer than a few trials."""
    return jacobians.cost(gate, state.sparsity) >= max(_DEAR[0], _DEAR[1] * (gate.progress * gate.budget + gate.spent))


def _lengthen(state: SQPState, gate: Gate, model: _Model) -> bool:
    """The first Hessian is a guess. Each trial shows the curvature along it, for another step on the same slopes."""
    assert state.bfgs
    sigma, best = state.bfgs.sigma, None
    for _ in range(_GUESSES):
        trial = replace(state, bfgs=BFGS(sigma), size=max(state.size, _FIRST_STEP))
        if not _advance(trial, gate, model, BFGS(sigma).curvature(state.x.size)):
            break
        assert trial.step is not None
        if best and _merit(trial, model, trial.weights) >= _merit(best, model, trial.weights):
            break
        best, weights = trial, np.append(1.0, trial.multipliers)
        slope = model.gradient @ trial.step + (trial.multipliers * model.norms) @ (model.slopes @ trial.step)
        found = 2 * (weights @ (trial.outputs - state.outputs) - slope) / (trial.step @ trial.step)
        if not found < _CLEARLY_LESS * sigma or gate.left <= 2 * _PROJECTIONS:
            break
        sigma = max(found, sigma / _SHRINK)
    if best:
        vars(state).update(vars(best))
    return best is not None


def _merit(state: SQPState, model: _Model, weights: Array) -> float:
    return float(state.outputs[0] + weights @ model.violations(state.outputs[1:]))


def _widths(state: SQPState, gate: Gate) -> Array:
    """In step scales. A quasi-Newton Hessian may be far off, so they stay near those that need none."""
    usual = blind_width(gate.accuracy.shares(state.outputs).max(), state.central)
    return np.full(state.x.size, usual) if state.widths is None else np.clip(state.widths, 1e-5 * usual, 30 * usual)


def _advance_by_best(state: SQPState, gate: Gate, model: _Model, curvatures: list[qp.Curvature]) -> bool:
    """Tries a step for each, and takes the one that is best by the weights that are typical of them."""
    guessed = state.bfgs and state.bfgs.fresh and not (gate.rows.residuals or state.by_term or state.multipliers.any())
    if guessed and _is_dear(state, gate):
        return _lengthen(state, gate, model)
    if len(curvatures) == 1:
        return _advance(state, gate, model, curvatures[0])
    trials = [replace(state, weights=np.zeros(state.weights.size)) for _ in curvatures]
    moved = [
        trial for trial, curvature in zip(trials, curvatures, strict=True) if _advance(trial, gate, model, curvature)
    ]
    if not moved:
        state.multipliers = trials[0].multipliers
        return False
    weights = np.max([trial.weights for trial in moved], axis=0)
    vars(state).update(vars(min(moved, key=lambda trial: _merit(trial, model, weights))))
    return True


def _advance(state: SQPState, gate: Gate, model: _Model, curvature: qp.Curvature) -> bool:
    """Takes a step, if one lowers the merit."""
    values, radius = state.outputs[1:], _RADIUS * state.size
    region = model.region(state, gate, values, max(radius, _distance(model, values)), state.x)
    if (found := _solve(state, model, curvature, region)) is None:
        return False
    region, (step, multipliers) = found
    multipliers = multipliers / model.norms
    gained = model.violations(values) - model.violations(values + model.norms * (model.slopes @ step))
    heaviest = _WEIGHT_MEMORY * max(abs(multipliers * model.norms).max(initial=0), abs(model.gradient).max())
    earlier = np.minimum(state.weights, heaviest / model.norms)
    weights = np.maximum(_WEIGHT_MARGIN * abs(multipliers), (earlier + abs(multipliers)) / 2)
    shortfall = model.gradient @ step + step @ curvature.times(step) / 2 - weights @ gained
    if shortfall > 0 and (fall := (gained / model.norms).sum()) > 0:
        weights = weights + 2 * shortfall / fall / model.norms
    slope, noise = model.gradient @ step - weights @ gained, model.errors[0] + weights @ model.errors[1:]

    def astray(values: Array) -> float:
        return float((model.violations(values) / model.norms).max(initial=0))

    def merit(outputs: Array) -> float:
        if astray(outputs[1:]) > max(2 * astray(values), _FIRST_STEP):  # there the objective may fall for ever
            return np.inf
        return float(np.nan_to_num(outputs[0] + weights @ model.violations(outputs[1:]), nan=np.inf, posinf=np.inf))

    def visit(move: Array) -> tuple[Array, Array]:
        x = snapped(gate, np.clip(state.x + move * state.scale, gate.lower, gate.upper))
        return x, gate.measure(x)[0]

    if not -slope > noise:
        state.multipliers = multipliers
        return False
    start, length, correction, best = merit(state.outputs), 1.0, np.zeros(step.size), None
    lowest = start
    for trial in range(_TRIALS):
        if trial and gate.width > 1:  # all further lengths at once
            moves = np.outer(_LENGTHS, step) + np.outer(_LENGTHS**2, correction)
            points = snapped(gate, np.clip(state.x + moves * state.scale, gate.lower, gate.upper))
            for tried, x, outputs in zip(_LENGTHS, points, gate.measure(points), strict=True):
                if merit(outputs) < min(lowest, start + _ARMIJO * slope * tried):
                    best, lowest, length = (x, outputs), merit(outputs), tried
            break
        x, outputs = visit(length * step + length**2 * correction)
        if trial == 0 and merit(outputs) > start + slope / 3 and gate.rows.nonlinear.any():
            corrected = _correction(state, model, curvature, region, step, outputs)
            if corrected is not None and merit((bent := visit(step + corrected))[1]) < merit(outputs):
                correction, (x, outputs) = corrected, bent
        rise = merit(outputs) - start - slope * length
        ratio = -slope * length / (2 * rise) if rise > 0 else 4.0
        if merit(outputs) < min(lowest, start + _ARMIJO * slope * length):
            best, lowest = (x, outputs), merit(outputs)
            if length < 1 or 0.7 < ratio < 1.5:
                break
            length *= min(ratio, 4.0)
        elif best or -slope * length < noise or not gate.left:
            break
        else:
            length *= np.clip(ratio, 0.1, 0.5)
    if best is None:
        return False
    state.step = (best[0] - state.x) / state.scale
    state.old_gradient = model.gradient + (multipliers * model.norms) @ model.slopes
    state.size = max(abs(state.step).max(), state.size / _RADIUS)
    (state.x, state.outputs), state.multipliers, state.weights = best, multipliers, weights
    state.fruitless = 0 if start - lowest > max(_NEXT_TO_NOTHING * abs(start), 10 * noise) else state.fruitless + 1
    state.central |= length < 0.01
    if state.fruitless == _PATIENCE // 2:
        _forget_curvature(state)
    state.ended = state.fruitless >= _PATIENCE
    return True


def _forget_curvature(state: SQPState) -> None:
    """Huge multipliers on the way may have left it so large that steps are tiny."""
    state.bfgs = state.by_term = state.step = None
    state.size = max(state.size, _FIRST_STEP / _RADIUS)


def _distance(model: _Model, values: Array) -> float:
    """A radius that leaves room to meet the constraints."""
    return float(min(3 * (model.violations(values) / model.norms).max(initial=0), _FIRST_STEP))


def _solve(
    state: SQPState, model: _Model, curvature: qp.Curvature, region: qp.Region
) -> tuple[qp.Region, qp.Answer] | None:
    """Also returns the region, as far as it had to be relaxed."""
    if answer := qp.solve(curvature, model.gradient, region, state.size):
        return region, answer
    inner = region._replace(lower=0.9 * region.lower, upper=0.9 * region.upper)
    if (step := qp.least_violation(inner, np.ones(region.low.size))) is None:
        return None
    # A little short of what can be reached, since a region with no interior has unbounded multipliers.
    left = 0.9 * region.violations(step) + 0.1 * region.violations(np.zeros(step.size))
    reached = region.slopes @ (0.9 * step)
    low, high = (
        np.minimum(region.low + np.minimum(left, 0), reached),
        np.maximum(region.high + np.maximum(left, 0), reached),
    )
    region = region._replace(low=low, high=high)
    size = max(state.size, abs(step).max())
    return region, qp.solve(curvature, model.gradient, region, size) or qp.Answer(step, np.zeros(low.size))


def _correction(
    state: SQPState, model: _Model, curvature: qp.Curvature, region: qp.Region, step: Array, outputs: Array
) -> Array | None:
    """What to add to a step whose end has these outputs, so that the constraints come out as they were predicted."""
    surprise = np.nan_to_num((outputs - state.outputs)[1:] / model.norms - model.slopes @ step, posinf=0, neginf=0)
    shifted = region._replace(low=region.low - surprise, high=region.high - surprise)
    answer = qp.solve(curvature, model.gradient, shifted, abs(step).max())
    return answer.step - step if answer and np.linalg.norm(answer.step - step) < np.linalg.norm(step) else None


def _project(state: SQPState, gate: Gate, model: _Model) -> tuple[Array, Array]:
    """A feasible point near the iterate, or one on the way there. It aims inside by a share of what was missed."""
    x, outputs, rows = state.x, state.outputs, gate.rows
    identity = BFGS(1.0).curvature(x.size)
    for attempt in range(min(_PROJECTIONS, gate.left)):
        values = np.nan_to_num(outputs[1:])
        if not rows.violations(values).any():
            break
        distance = (model.violations(values) / model.norms).max()
        inset = np.minimum(0.01 * 4**attempt * distance * model.norms, (model.high - model.low) / 4)
        region = model._replace(low=model.low + inset, high=model.high - inset).region(
            state, gate, values, 1e3 * distance, x
        )
        answer = qp.solve(identity, np.zeros(x.size), region, distance) or qp.solve(
            identity, np.zeros(x.size), model.region(state, gate, values, 1e3 * distance, x), distance
        )
        if answer is None:
            break
        trial = snapped(gate, np.clip(x + answer.step * state.scale, gate.lower, gate.upper))
        [reached] = gate.measure(trial)
        if not (rows.violations(reached[1:]) / model.norms)[rows.parts :].max() < distance:
            break
        x, outputs = trial, reached
    return x, outputs

"""The moves of sequential quadratic programming.

A step minimises a quadratic model of the Lagrangian under the linearised constraints. Where those are inconsistent,
they are first relaxed to the least violation that a step can reach. The step is then searched along an arc that bends
with the constraints (a second-order correction), on Powell's merit: f + sum of weight * violation.
"""

import numpy as np

from ccray._evaluation.derivatives import snapped
from ccray._evaluation.job import Gate
from ccray._numerics.types import Array
from ccray.subsolvers.local import qp
from ccray.subsolvers.local.hessians import BFGS
from ccray.subsolvers.local.sqp_state import FIRST_STEP, PATIENCE, RADIUS, LinearModel, SQPState, forget_curvature

TRIALS = 10  # along one arc
PROJECTIONS = 5
_ARMIJO = 1e-4
_LENGTHS = np.array([4, 2, 1.4, 0.7, 0.5, 0.3, 0.15, 0.05, 0.01, 1e-3, 1e-4, 1e-6])
_WEIGHT_MARGIN = 1.2  # over the multipliers, so that a step's gain in feasibility shows in the merit
_WEIGHT_MEMORY = 100  # times the largest multiplier: a heavier weight is left from far away, and makes steps crawl
_REACHED = 1e-6  # of a step: a constraint this near its end is active, as far as the programme's accuracy can tell
_NEXT_TO_NOTHING = 1e-10  # of the merit's size


def advance(state: SQPState, gate: Gate, model: LinearModel, curvature: qp.Curvature) -> bool:
    """Takes a step, if one lowers the merit."""
    values, radius = state.outputs[1:], RADIUS * state.size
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
        if astray(outputs[1:]) > max(2 * astray(values), FIRST_STEP):  # there the objective may fall for ever
            return np.inf
        return float(np.nan_to_num(outputs[0] + weights @ model.violations(outputs[1:]), nan=np.inf, posinf=np.inf))

    def visit(move: Array) -> tuple[Array, Array]:
        x = snapped(gate, np.clip(state.x + move * state.scale, gate.lower, gate.upper))
        return x, gate.measure(x)[0]

    if not -slope > noise:
        state.multipliers = multipliers
        return False
    start, length, correction, best = merit(state.outputs), 1.0, np.zeros(step.size), None
    lowest, longest = start, _longest(region, step)
    for trial in range(TRIALS):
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
            if length < 1 or 0.7 < ratio < 1.5 or (ratio > 1 and length >= longest):
                break
            length = min(length * min(ratio, 4.0), longest)
        elif best or -slope * length < noise or not gate.left:
            break
        else:
            length *= np.clip(ratio, 0.1, 0.5)
    if best is None:
        return False
    state.step = (best[0] - state.x) / state.scale
    state.old_gradient = model.gradient + (multipliers * model.norms) @ model.slopes
    state.size = max(abs(state.step).max(), state.size / RADIUS)
    (state.x, state.outputs), state.multipliers, state.weights = best, multipliers, weights
    state.fruitless = 0 if start - lowest > max(_NEXT_TO_NOTHING * abs(start), 10 * noise) else state.fruitless + 1
    state.central |= length < 0.01
    if state.fruitless == PATIENCE // 2:
        forget_curvature(state)
    state.ended = state.fruitless >= PATIENCE
    return True


def _longest(region: qp.Region, step: Array) -> float:
    """The multiple of a step at which it meets a constraint that it had not reached. Such a constraint has no weight,
    so the merit would let a lengthened step break it at will."""
    moves = region.slopes @ step
    room = np.where(moves > 0, region.high - moves, moves - region.low)
    ahead = (room > _REACHED * abs(step).max()) & (moves != 0)
    return 1 + float((room[ahead] / abs(moves[ahead])).min(initial=np.inf))


def _distance(model: LinearModel, values: Array) -> float:
    """A radius that leaves room to meet the constraints."""
    return float(min(3 * (model.violations(values) / model.norms).max(initial=0), FIRST_STEP))


def _solve(
    state: SQPState, model: LinearModel, curvature: qp.Curvature, region: qp.Region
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
    state: SQPState, model: LinearModel, curvature: qp.Curvature, region: qp.Region, step: Array, outputs: Array
) -> Array | None:
    """What to add to a step whose end has these outputs, so that the constraints come out as they were predicted."""
    surprise = np.nan_to_num((outputs - state.outputs)[1:] / model.norms - model.slopes @ step, posinf=0, neginf=0)
    shifted = region._replace(low=region.low - surprise, high=region.high - surprise)
    answer = qp.solve(curvature, model.gradient, shifted, abs(step).max())
    return answer.step - step if answer and np.linalg.norm(answer.step - step) < np.linalg.norm(step) else None


def project(state: SQPState, gate: Gate, model: LinearModel) -> tuple[Array, Array]:
    """A feasible point near the iterate, or one on the way there. It aims inside by a share of what was missed."""
    x, outputs, rows = state.x, state.outputs, gate.rows
    identity = BFGS(1.0).curvature(x.size)
    for attempt in range(min(PROJECTIONS, gate.left)):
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

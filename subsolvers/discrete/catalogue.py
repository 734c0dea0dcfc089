"""Sizes from a catalogue under constraints, from coarse to fine.

All the variables first move together, by bisection. Each sweep then measures each variable's effect on every output for
a long step, and takes the set of steps that the additive programme finds best. Rows that the true model breaks are
tightened, and the programme is solved again. The steps shorten from one sweep to the next, down to one unit.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse

from ccray._evaluation import jacobians
from ccray._evaluation.algebra import factoring_cost, interruptibly
from ccray._evaluation.job import Capabilities, Forecast, Gate, Report
from ccray._evaluation.ranking import better
from ccray._model.state import versioned
from ccray._numerics.types import Array
from ccray.subsolvers._protocol import Cost, Subsolver, Traits
from ccray.subsolvers.discrete.exchanges import SWEEP_NUMBERS, Effects
from ccray.subsolvers.discrete.integer_programme import SIMPLEX_COST
from ccray.subsolvers.discrete.moves import Moves

_CAPABILITIES = Capabilities(reals=False, needs_finite_start=True, needs_repeats=True, by_feasibility=True)
_FIRST_STEP = 0.4  # of the usual range
_SHORTENING = 0.75
_TRIES = 15  # sets of steps from one sweep
_USUAL = 0.99  # quantile of the effects on a row
_SLIGHT = 1e-5  # of that: slopes that the programme leaves out, to stay sparse
_WHOLE = 1e-3  # a share of a step within this of 0 or 1 counts as that
_TIGHTENING = 0.7  # of the amount by which a row was broken


@versioned("catalogue", 1)
@dataclass
class CatalogueState:
    step: int  # of the next sweep; 0 once it has ended
    signs: Array | None = None  # per variable, the direction in which the objective falls


@dataclass(frozen=True)
class Catalogue(Subsolver):
    @property
    def capabilities(self) -> Capabilities:
        return _CAPABILITIES

    def cost(self, dim: int, traits: Traits) -> Cost:
        return Cost()

    def turn_evals(self, dim: int, wanted: int, state: CatalogueState | None) -> int:
        return 2 * dim + 4 * _TRIES

    def start(self, gate: Gate, rng: np.random.Generator) -> CatalogueState:
        """Where the ranges are too short for a long step, there is nothing coarse to search."""
        step = int(_FIRST_STEP * np.median(gate.scale) + 0.5)
        return CatalogueState(step if step > 1 and gate.x.size * gate.outputs.size <= SWEEP_NUMBERS else 0)

    def turn_report(self, state: CatalogueState, gate: Gate) -> Report:
        return Report(not state.step, Forecast(in_step=state.step > 0))

    def evolve(self, state: CatalogueState, gate: Gate) -> None:
        x, outputs = (gate.best.part[gate.indices], gate.best.outputs) if gate.best else (gate.x, gate.outputs)
        state.step *= gate.left > 2 * _TRIES
        if state.step:
            self._step(state, gate, x, outputs)
        if not gate.spent:  # a turn must show that it has looked
            gate.measure(x)

    def _step(self, state: CatalogueState, gate: Gate, x: Array, outputs: Array) -> None:
        is_first, before = state.signs is None, gate.best_key(outputs)
        if state.signs is None:
            x, outputs, state.signs = _move_together(gate, x, outputs, state.step)
        # A second length is a short step; or, where steps are single or limits are broken, a step back.
        second = (
            [-state.step]
            if state.step == 1 or gate.best_key(outputs)[0]
            else []
            if is_first
            else [max(state.step // 3, 1)]
        )
        lengths = [state.step, *second]
        effects = _sweep(gate, x, outputs, [length * state.signs for length in lengths])
        rises = effects.changes[:, 0] > 0
        j = effects.moves.variables[rises]
        state.signs[j] = -np.sign(effects.moves.positions[rises] - x[j])
        reached = _combine(gate, x, outputs, effects) if len(effects.changes) else outputs
        ended = state.step == 1 and not better(*gate.best_key(reached), *before)
        state.step = 0 if ended else max(min(int(_SHORTENING * state.step), state.step - 1), 1)


def _within(gate: Gate, x: Array) -> Array:
    return np.clip(x, np.ceil(gate.lower), np.floor(gate.upper))


def _move_together(gate: Gate, x: Array, outputs: Array, step: int) -> tuple[Array, Array, Array]:
    """Also returns the direction in which the objective has fallen."""
    sign = -1.0
    while step and gate.left > 1:
        points = _within(gate, x + np.array([[step], [-step]]))
        results = gate.measure(points)
        sign = 1.0 if results[0, 0] < results[1, 0] else -1.0
        for point, reached in zip(points, results, strict=True):
            if better(*gate.best_key(reached), *gate.best_key(outputs)):
                x, outputs = point, reached
        step //= 2
    return x, outputs, np.full(x.size, sign)


def _sweep(gate: Gate, x: Array, outputs: Array, steps: list[Array]) -> Effects:
    """It leaves some evaluations for the tries. With terms whose pattern is known, it probes by colours."""
    variables, positions, changes = [], [], []
    for step in steps:
        targets = _within(gate, x + step)
        moved = np.flatnonzero(targets != x)
        if (found := jacobians.changes_by_colours(gate, x, outputs, targets)) is None:
            moved = moved[: max(gate.left - 2 * _TRIES, 0)]
            found = gate.measure_probes(x, moved, targets[moved]) - outputs if moved.size else outputs[None][:0]
        else:
            found = found[moved]
        known = np.isfinite(found).all(axis=1)
        variables.append(moved[known])
        positions.append(targets[moved[known]])
        changes.append(found[known])
    moves = Moves(np.concatenate(variables), np.concatenate(positions))
    return Effects(moves, np.vstack(changes), np.ones(moves.variables.size))


def _chosen(effects: Effects, low: Array, high: Array, units: Array) -> Array | None:
    """A mask of the steps, from the linear programme with these limits on the rows' changes; None if it has none.

    It is rounded towards feasibility: a step that gains must be whole, and any part of one that costs will do.
    """
    costs, slopes = effects.changes[:, 0], (effects.changes[:, 1:] / units).T
    slopes = sparse.csr_array(np.where(abs(slopes) > _SLIGHT, slopes, 0))
    once = sparse.csr_array((np.ones(costs.size), (effects.moves.variables, np.arange(costs.size))))
    limits = np.concatenate([high / units, -low / units, np.ones(once.shape[0])])
    matrix, finite = sparse.vstack([slopes, -slopes, once], format="csr"), np.isfinite(limits)
    programme = costs / max(abs(costs).max(), 1e-300), matrix[finite], limits[finite]
    shares = interruptibly(SIMPLEX_COST * factoring_cost(matrix), optimize.linprog, *programme).x
    return None if shares is None else shares > np.where(costs < 0, 1 - _WHOLE, _WHOLE)


def _combine(gate: Gate, x: Array, outputs: Array, effects: Effects) -> Array:
    """Returns the outputs of the best point that it has found."""
    (low, high, tolerance), variables, best, reached = gate.limits, effects.moves.variables, x, outputs
    low, high = low - tolerance, high + tolerance
    # A long step may break a row a thousand times over, so a row is measured by what the usual step does to it.
    units = (
        np.maximum(
            np.quantile(abs(effects.changes[:, 1:]), _USUAL, axis=0), 1e-9 * abs(effects.changes[:, 1:]).max(axis=0)
        )
        + 1e-300
    )
    below, above = np.zeros((2, low.size))  # by which the limits have been tightened
    for _ in range(min(_TRIES, gate.left)):
        if (taken := _chosen(effects, low + below - outputs[1:], high - above - outputs[1:], units)) is None:
            if not (below.any() or above.any()):
                break
            below, above = below / 2, above / 2
            continue
        [found] = gate.measure(point := effects.moves.some(taken).applied(x))
        if better(*gate.best_key(found), *gate.best_key(reached)):
            best, reached = point, found
        if not (np.isfinite(found).all() and gate.best_key(found)[0]):
            break
        # A broken row also loses the room that rounding had left it, or the same steps would be chosen again.
        predicted, values = (outputs + taken @ effects.changes)[1:], found[1:]
        excess = _TIGHTENING * (values - np.clip(values, low, high))
        below = np.where(excess < 0, np.maximum(below, predicted - low) - excess, below)
        above = np.where(excess > 0, np.maximum(above, high - predicted) + excess, above)
    # Then single steps for which there is still room, those first that gain most for what they use of it.
    use = np.sqrt(abs(effects.changes[:, 1:] * (np.isfinite(low) | np.isfinite(high))).sum(axis=1)) + 1e-100
    for k in np.argsort(effects.changes[:, 0] / use).tolist():
        hoped = gate.best_key(reached + effects.changes[k])
        if gate.left and best[variables[k]] == x[variables[k]] and better(*hoped, *gate.best_key(reached)):
            [found] = gate.measure(point := effects.moves.some(np.array([k])).applied(best))
            if better(*gate.best_key(found), *gate.best_key(reached)):
                best, reached = point, found
    return reached

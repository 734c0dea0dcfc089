"""The augmented Lagrangian that the coordinator holds (Powell, Hestenes and Rockafellar's method of multipliers).

With multipliers lambda and penalties rho, and P the projection onto a constraint's limits, groups minimise

    f + sum of rho / 2 (u - P(u))^2,    u = c + lambda / rho.

So a group may take more of a shared resource if it pays, and another is paid to take less. A *period* ends when
the groups have settled. Then

    lambda <- rho (u - P(u)),

and rho grows where the violation has not fallen enough. The *residual*, sum of rho violation^2, is all the
violations as one number in the objective's units.
"""

from dataclasses import dataclass, field

import numpy as np

from ccray._engine.record import Record
from ccray._engine.tuning import TUNING
from ccray._evaluation.ranking import merit_key
from ccray._evaluation.turn import Context
from ccray._model.constraints import Rows
from ccray._model.state import versioned
from ccray._numerics.types import Array

_TUNING = TUNING.multipliers
_LARGEST_VIOLATION = 1e100  # its square must not overflow
_GOLDEN = 0.618  # its multiples, modulo 1, spread evenly


@versioned("lagrangian", 2)
@dataclass
class LagrangianState:
    multipliers: Array
    penalties: Array
    first_penalties: Array
    first_residual: float  # 0 after a start that was nearly feasible
    # At the end of the last period that was accepted.
    violations: Array
    x: Array
    outputs: Array
    period_start: int  # in evaluations
    gains: list[tuple[int, float]] = field(default_factory=list)  # per round since: evaluations at its end, gain
    first_best: float = np.inf  # the best feasible value at the first update that had one
    best: float = np.inf  # and at the last
    stalls: int = 0
    softened: int = 0
    adopted: float = np.inf  # the value that a subsolver's solution must be under, to be a new one


def next_multipliers(values: Array, multipliers: Array, penalties: Array, low: Array, high: Array) -> Array:
    """A value that is not finite says nothing, and counts as the feasible one nearest 0."""
    shifted = np.where(np.isfinite(values), values, np.clip(0, low, high)) + multipliers / penalties
    return penalties * (shifted - np.clip(shifted, low, high))


def _violations(rows: Rows, outputs: Array) -> Array:
    return np.minimum(rows.violations(outputs[1:]), _LARGEST_VIOLATION)


def _residual(violations: Array, penalties: Array) -> float:
    return float((penalties * violations**2).sum())


def _clearly_under(value: float) -> float:
    return value - _TUNING.same_value * abs(value)


def first_lagrangian(rows: Rows, slopes: Array, context: Context, dim: int, nfev: int) -> LagrangianState:
    """lambda = 0, and rho is proportional to the objective's slope over the square of the constraint's."""
    slopes = np.concatenate([slopes[:1], np.ones(rows.parts), slopes[1 + rows.parts :]])  # those have no limits
    penalties = _TUNING.first_penalty * slopes[0] / slopes[1:] ** 2 / np.sqrt(dim)
    violations = _violations(rows, context.outputs)
    infeasible = (violations > _TUNING.nearly_feasible * slopes[1:]).any()
    residual = _residual(violations, penalties) if infeasible else 0.0
    return LagrangianState(
        np.zeros(rows.count), penalties, penalties, residual, violations, context.x, context.outputs, nfev
    )


class AugmentedLagrangian:
    def __init__(self, rows: Rows, state: LagrangianState, margins: Array | float = 0.0) -> None:
        """It aims inside each inequality by its margin."""
        self._rows, self.state = rows, state
        inset = np.minimum(margins, (rows.high - rows.low) / 2) - _TUNING.band * rows.tolerance
        self._low, self._high = rows.low + inset, rows.high - inset

    def table(self) -> Array:
        """The rows FLOOR, CEILING and WEIGHT of the gate's limits."""
        shift = self.state.multipliers / self.state.penalties
        return np.array([self._low - shift, self._high - shift, self.state.penalties / 2])

    def merit(self, outputs: Array) -> float:
        return merit_key(np.array(outputs), self._rows.limits(self.table()), True)[1]

    def note(self, nfev: int, gained: float) -> None:
        self.state.gains.append((nfev, gained if np.isfinite(gained) else 0.0))

    def _gain_since(self, nfev: float) -> float:
        ends, gains = np.array(self.state.gains).T
        return gains[ends > nfev].sum()

    def due(self, nfev: int, budget: int, dim: int) -> bool:
        """Whether the period is over."""
        spent, (each, more) = nfev - self.state.period_start, _TUNING.shortest_period
        if spent >= budget * _TUNING.longest_period:
            return True
        if spent < each * dim + more:
            return False
        return self._gain_since(nfev - spent / 3) <= _TUNING.settled * self._gain_since(-np.inf)

    def update(self, x: Array, outputs: Array, record: Record) -> tuple[Array, Array]:
        """Ends a period at this context. Returns the context to go on from."""
        state, violations = self.state, _violations(self._rows, outputs)
        recent_gain = self._gain_since((record.nfev + state.period_start) / 2)
        state.period_start, state.gains = record.nfev, []
        if self._has_strayed(violations):
            self._stiffen(violations > state.violations, _TUNING.astray_growth)
            return state.x, state.outputs

        multipliers = next_multipliers(outputs[1:], state.multipliers, state.penalties, self._low, self._high)
        # A constraint that has slack but keeps a multiplier breaks complementarity, which counts as a violation.
        slack = np.maximum(abs(multipliers - state.multipliers) / state.penalties - 2 * self._rows.tolerance, 0)
        violations = np.where(violations > 0, violations, slack)
        state.multipliers = multipliers
        if recent_gain <= _TUNING.lag * _residual(violations, state.penalties):
            self._stiffen(violations > _TUNING.wanted_fall * state.violations, _TUNING.growth)
        if self._has_stalled(record, violations):
            if self.merit(record.outputs) < self.merit(outputs) - self._notable():
                x, outputs = record.x, record.outputs
            else:
                self._soften()
        state.violations, state.x, state.outputs = violations, x, outputs
        return x, outputs

    def adopt(self, x: Array, outputs: Array, multipliers: Array, record: Record) -> bool:
        """Starts a period at a solution that a subsolver has found, unless a better point is known."""
        state = self.state
        if not (record.feasible and outputs[0] <= record.fun + _TUNING.same_value * abs(record.fun) < state.adopted):
            return False
        state.adopted = _clearly_under(record.fun)
        state.multipliers, state.violations = multipliers, _violations(self._rows, outputs)
        state.x, state.outputs, state.period_start, state.gains = x, outputs, record.nfev, []
        return True

    def _has_strayed(self, violations: Array) -> bool:
        """Whether penalties were so low that the groups have wandered far from anything feasible."""
        state = self.state
        if not (state.first_residual and np.isfinite(state.outputs).all()):
            return False
        return _residual(violations, state.first_penalties) > _TUNING.astray * state.first_residual

    def _stiffen(self, which: Array, factor: float) -> None:
        penalties = np.where(which, factor, 1.0) * self.state.penalties
        self.state.penalties = np.minimum(penalties, _TUNING.stiffest * self.state.first_penalties)

    def _notable(self) -> float:
        """A gain in the best value that is worth waiting for."""
        return _TUNING.notable * (self.state.first_best - self.state.best) if self.state.best < np.inf else 0.0

    def _has_stalled(self, record: Record, violations: Array) -> bool:
        """The best value stays, and the residual is small and no longer falls."""
        state, previous = self.state, self.state.best
        state.best = record.key[1] if record.feasible else np.inf
        if state.first_best == np.inf:
            state.first_best = state.best
        residual = _residual(violations, state.first_penalties)
        if state.best < previous - self._notable() or residual > _TUNING.notable * self._notable():
            state.stalls = 0
        elif residual >= _residual(state.violations, state.first_penalties) / _TUNING.residual_fall:
            state.stalls = (state.stalls + 1) % _TUNING.patience
            return state.stalls == 0
        return False

    def _soften(self) -> None:
        """Stiff penalties lock each group in its valley. Each time they are softened by another amount."""
        state = self.state
        state.softened += 1
        kept = 0.5 * (state.softened * _GOLDEN % 1)  # of the distance from the softest, in logarithms
        state.penalties = (_TUNING.softest * state.first_penalties) ** (1 - kept) * state.penalties**kept

"""Where a quasi-Newton method gets the merit's gradient: from the model, or by differences of two kinds."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from ccray._evaluation.derivatives import blind_width, difference_width, finite, inward, least_steps, snapped
from ccray._evaluation.jacobians import Sparsity, jacobian
from ccray._evaluation.job import Gate
from ccray._numerics.types import Array
from ccray.subsolvers.local import intervals
from ccray.subsolvers.local.intervals import Gradient
from ccray.subsolvers.local.iterate import QuasiNewtonState, Trial, along, measured, tried
from ccray.subsolvers.local.spare_probes import MOST_WITH_SPARES, with_spare_probes

CENTRAL_SPELL = 30  # iterations on central differences after forward ones have failed
SHORT_STEP = 0.01  # of the quasi-Newton step: a line search that ends under it has had a poor gradient
_CLEAR = 30  # errors by which a line must change for its slope to show
_WIDEST_SCALING = 1e20  # between the curvatures that scale the variables
_ALIKE = 5  # the factor within which a curvature is like the typical one


class Derivatives(ABC):
    @abstractmethod
    def at_iterate(self, state: QuasiNewtonState, gate: Gate, curvature: float) -> Gradient | None:
        """None for a failure. `curvature` is a typical second derivative, or 0 if none is known."""

    def evals(self, dim: int) -> int:
        """Of a gradient."""
        return dim

    def refine(self, state: QuasiNewtonState) -> bool:
        """After a poor line search. False if there is no better gradient to be had."""
        return False

    def inverse_diagonal(self, state: QuasiNewtonState) -> Array | None:
        """Of the Hessian, if the differences show it."""
        return None

    def try_length(self, state: QuasiNewtonState, gate: Gate, direction: Array, length: float) -> Trial:
        return tried(state, gate, direction, length)

    def slope_at(self, state: QuasiNewtonState, gate: Gate, trial: Trial, expected: float) -> tuple[float, Trial]:
        """Along the move to a trial, at its end. `expected` is the slope at its start. NaN for a failure."""
        beyond = min(max(1e-3, _CLEAR * state.error.at(state.merit) / -expected), 1.0)
        _, [merit] = measured(gate, along(state, gate, (1 + beyond) * (trial.x - state.x) / gate.scale)[None])
        return (merit - trial.merit) / beyond, trial


@dataclass(frozen=True)
class Given(Derivatives):
    """The model's own."""

    def at_iterate(self, state: QuasiNewtonState, gate: Gate, curvature: float) -> Gradient | None:
        return _of_merit(gate, state.x, state.outputs, None)

    def evals(self, dim: int) -> int:
        return 1

    def try_length(self, state: QuasiNewtonState, gate: Gate, direction: Array, length: float) -> Trial:
        if not gate.gradient_comes_with_value:
            return tried(state, gate, direction, length)
        matrix, outputs = gate.derivatives(x := along(state, gate, length * direction))
        assert outputs is not None
        if matrix is None:
            return Trial(x, outputs, np.inf, length)
        return Trial(x, outputs, gate.key(outputs)[1], length, _of_merit(gate, x, outputs, matrix))

    def slope_at(self, state: QuasiNewtonState, gate: Gate, trial: Trial, expected: float) -> tuple[float, Trial]:
        gradient = trial.gradient or _of_merit(gate, trial.x, trial.outputs, None)
        slope = gradient.slopes @ ((trial.x - state.x) / gate.scale) if gradient else np.nan
        return slope, trial._replace(gradient=gradient)


def _of_merit(gate: Gate, x: Array, outputs: Array, given: Any) -> Gradient | None:
    """`given` is what `gate.derivatives` has returned for x, if it was asked."""
    if outputs.size == 1:
        matrix = gate.derivatives(x)[0] if given is None else given
    else:
        matrix = jacobian(gate, x, outputs, blind_width(0.0) * gate.scale, Sparsity(), given=given)
    if matrix is None:
        return None
    weights = np.append(1.0, np.zeros(outputs.size - 1))
    if gate.lagrangian is not None:
        floor, ceiling, weight = gate.lagrangian
        weights[1:] = 2 * weight * (outputs[1:] - np.clip(outputs[1:], floor, ceiling))
    return Gradient(weights @ matrix * gate.scale)


@dataclass(frozen=True)
class Forward(Derivatives):
    """Differences of one width in all the reals; with `may_centre`, central ones for a while after a failure."""

    may_centre: bool = True

    def at_iterate(self, state: QuasiNewtonState, gate: Gate, curvature: float) -> Gradient | None:
        variables, positions = self.probes(state, gate, state.x, curvature)
        if gate.skips and gate.width > 1 and not state.central and variables.size <= MOST_WITH_SPARES:
            merits = with_spare_probes(state, gate, variables, positions)
        else:
            merits = gate.evaluate_probes(state.x, variables, positions)
        return self.from_probes(gate, state.x, state.merit, variables, positions, merits) if gate.left else None

    def refine(self, state: QuasiNewtonState) -> bool:
        refined, state.central = self.may_centre and not state.central, CENTRAL_SPELL * self.may_centre
        return refined

    @staticmethod
    def probes(state: QuasiNewtonState, gate: Gate, x: Array, curvature: float) -> tuple[Array, Array]:
        """The variable and the position of each."""
        if curvature:
            width = difference_width(state.error.at(state.merit), curvature, state.central > 0)
        else:
            width = blind_width(gate.accuracy.shares(state.outputs)[0], state.central > 0)
        reals, steps = (
            np.flatnonzero(gate.grain == 0),
            inward(gate, x, np.maximum(width * gate.scale, 2 * least_steps(gate, x))),
        )
        sides = [steps, -steps] if state.central else [steps]
        positions = [snapped(gate, np.clip(x + side, gate.lower, gate.upper))[reals] for side in sides]
        return np.tile(reals, len(sides)), np.concatenate(positions)

    @staticmethod
    def from_probes(gate: Gate, x: Array, merit: float, variables: Array, positions: Array, merits: Array) -> Gradient:
        """A probe that has failed is left out."""
        offsets, changes = positions - x[variables], merits - merit
        signs = np.sign(offsets) * np.isfinite(changes)
        rises, runs = (np.bincount(variables, signs * values, x.size) for values in (finite(changes), offsets))
        return Gradient(finite(rises / runs) * gate.scale)


@dataclass(frozen=True)
class Adapted(Derivatives):
    """Differences with a width for each variable, for a model whose error is far beyond rounding; see `intervals`."""

    def at_iterate(self, state: QuasiNewtonState, gate: Gate, curvature: float) -> Gradient | None:
        rng, last = np.random.default_rng(state.seed), None if state.fruitless else state.previous
        state.seed = int(rng.integers(2**63))
        found = intervals.gradient(state.intervals, gate, state.x, state.merit, state.error, last, rng)
        if not gate.left:
            state.intervals = intervals.Intervals()
        return found if gate.left else None

    def evals(self, dim: int) -> int:
        return 2 * dim

    def inverse_diagonal(self, state: QuasiNewtonState) -> Array:
        curvatures = intervals.trusted_curvatures(state.intervals)
        low, typical, high = np.quantile(curvatures, [0.1, 0.5, 0.9])
        ratios = np.maximum(curvatures / typical, 1 / _WIDEST_SCALING)
        # Where most are alike, scaling them gains little and breaks up clustered eigenvalues, so only outliers are.
        unscaled = _ALIKE if high < _ALIKE**2 * low else 1.0
        return np.clip(ratios, 1 / unscaled, unscaled) / ratios / typical

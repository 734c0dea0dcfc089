"""What a quasi-Newton method learns of the Hessian: the latest pairs of step and change in gradient, or a matrix."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ccray._evaluation.job import Gate
from ccray._numerics.types import Array
from ccray.subsolvers.local.iterate import QuasiNewtonState

SHORT_MEMORY = 5
SHORT_MARGIN = 1.2  # by which its step must gain more, since the long memory's steps also pay off later
FIRST_STEP = 0.1  # in step scales
_MEMORY_NUMBERS = 400_000
_FIRST_DENSE_STEP = 0.01  # it errs on the long side, since the matrix shrinks far sooner than it grows
_LEAST_PROBE = 1e-4  # of the usual step
_FAILURES = 3  # line searches in a row that a matrix survives


class Curvature(ABC):
    def probe(self, state: QuasiNewtonState, gate: Gate, held: Array) -> None:  # noqa: B027
        """Before each step, it may make evaluations of its own. `held` is a mask of the variables on their bounds."""

    @abstractmethod
    def learn(self, state: QuasiNewtonState, step: Array, change: Array) -> None:
        """From a pair whose product is positive."""

    @abstractmethod
    def directions(self, state: QuasiNewtonState, slopes: Array, inverse_diagonal: Array | None) -> list[Array]:
        """The likeliest first."""

    @abstractmethod
    def typical(self, state: QuasiNewtonState) -> float:
        """The second derivative by which to set a difference's width; 0 if none is known."""

    @abstractmethod
    def doubt(self, state: QuasiNewtonState) -> bool:
        """After steps that gained nothing. False if there is nothing left to give up."""


def memory_for(memory: int, dim: int) -> int:
    return min(memory, 2 * dim + 4, max(SHORT_MEMORY, _MEMORY_NUMBERS // dim))


@dataclass(frozen=True)
class LimitedMemory(Curvature):
    """L-BFGS (Liu and Nocedal). With `also_short`, a short memory gives a second direction, which is the better one
    where the curvature is unsteady."""

    memory: int
    also_short: bool = True

    def learn(self, state: QuasiNewtonState, step: Array, change: Array) -> None:
        kept = memory_for(self.memory, step.size)
        state.steps, state.changes = [*state.steps, step][-kept:], [*state.changes, change][-kept:]

    def directions(self, state: QuasiNewtonState, slopes: Array, inverse_diagonal: Array | None) -> list[Array]:
        if inverse_diagonal is None:
            inverse_diagonal = np.full(slopes.size, 1.0 if state.steps else FIRST_STEP / max(abs(slopes).max(), 1e-300))
        firsts = [0, -SHORT_MEMORY] if self.also_short and len(state.steps) > SHORT_MEMORY else [0]
        return [two_loop(slopes, state.steps[k:], state.changes[k:], inverse_diagonal) for k in firsts]

    def typical(self, state: QuasiNewtonState) -> float:
        return (
            float(state.changes[-1] @ state.changes[-1] / (state.steps[-1] @ state.changes[-1])) if state.steps else 0
        )

    def doubt(self, state: QuasiNewtonState) -> bool:
        had, dropped = bool(state.steps), len(state.steps) // 2 + 1 if state.intervals.curvatures is not None else None
        del state.steps[:dropped], state.changes[:dropped]
        return had


def two_loop(gradient: Array, steps: list[Array], changes: list[Array], inverse: Array) -> Array:
    """The quasi-Newton direction, from a multiple of the diagonal `inverse`."""
    direction, factors, products = -gradient, [], list(map(np.dot, steps, changes))
    for step, change, product in zip(reversed(steps), reversed(changes), reversed(products), strict=True):
        factors.append(step @ direction / product)
        direction = direction - factors[-1] * change
    direction = direction * inverse
    if steps:
        direction *= products[-1] / (changes[-1] @ (inverse * changes[-1]))
    for step, change, product, factor in zip(steps, changes, products, reversed(factors), strict=True):
        direction += (factor - change @ direction / product) * step
    return direction


@dataclass(frozen=True)
class Dense(Curvature):
    """BFGS with its whole matrix, which never forgets a direction of huge curvature."""

    def learn(self, state: QuasiNewtonState, step: Array, change: Array) -> None:
        assert state.inverse is not None
        update_inverse(state.inverse, step, change)
        state.reach = state.reach**0.8 * root_mean_square(step) ** 0.2

    def directions(self, state: QuasiNewtonState, slopes: Array, inverse_diagonal: Array | None) -> list[Array]:
        if state.inverse is None:
            state.reach = _FIRST_DENSE_STEP
            state.inverse = np.eye(slopes.size) * (_FIRST_DENSE_STEP / root_mean_square(slopes))
        return [-state.inverse @ slopes]

    def typical(self, state: QuasiNewtonState) -> float:
        """That of a slope which turns round within a step. A probe is then short beside a step, and crosses no kink."""
        if state.previous is None:
            return 0.0
        shortest = 4 * state.error.at(state.merit) / (_LEAST_PROBE * state.reach) ** 2
        return min(4 * root_mean_square(state.previous.slopes) / state.reach, shortest)

    def doubt(self, state: QuasiNewtonState) -> bool:
        state.reach /= 100
        return state.fruitless < _FAILURES


def update_inverse(inverse: Array, step: Array, change: Array) -> None:
    """By the BFGS formula, in place."""
    product = step @ change
    mapped = inverse @ change / product
    half = np.outer((1 + change @ mapped) / (2 * product) * step - mapped, step)
    inverse += half + half.T


def root_mean_square(entries: Array) -> float:
    return float(np.sqrt(np.mean(entries**2))) + 1e-300

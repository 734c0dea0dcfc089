"""Curvature for many workers: a whole Hessian in one batch, in place of the many steps that would learn it.

Nothing tells in advance whether a Hessian will pay. So one is probed once the steps since the last have taken as much
of the workers' time as it will, and the wait grows while Hessians do not pay, as in a curved valley.
"""

from dataclasses import dataclass

import numpy as np

from ccray._evaluation.derivatives import batches, inward
from ccray._evaluation.job import Gate
from ccray._numerics.types import Array
from ccray.subsolvers.local.curvature import LimitedMemory, update_inverse
from ccray.subsolvers.local.iterate import QuasiNewtonState

_MOST_VARIABLES = 300  # the probes then number 45,000
_STEP_BATCHES = 2  # that a step takes besides its gradient's own probes: the wait for the slowest, and the line search
_WIDTH = 1e-5  # in step scales: the cube root of float64's rounding balances it against the third derivatives
_MOST_CONDITION = 1e8  # beyond it, forward differences cannot tell the flattest directions
_PAYS = 10  # a Hessian has paid if its first step gains this many times what the step before did
_BACKING_OFF = 8  # the factor by which the wait grows


@dataclass(frozen=True)
class ProbedHessian(LimitedMemory):
    """BFGS from the last probed Hessian gives the first direction, and the limited memory a second."""

    def probe(self, state: QuasiNewtonState, gate: Gate, held: Array) -> None:
        wait, free = state.wait, np.flatnonzero(~held)
        gain, cost = wait.merit - state.merit, free.size * (free.size + 3) // 2
        if not wait.evals and state.inverse is not None:  # the last step was the first with a new Hessian
            wait.factor = 1.0 if gain > _PAYS * wait.gain else _BACKING_OFF * wait.factor
        wait.merit, wait.gain = state.merit, gain
        wait.evals += held.size + _STEP_BATCHES * gate.width
        if 1 < free.size <= _MOST_VARIABLES and wait.factor * cost <= wait.evals and 2 * cost < gate.left:
            state.inverse, wait.evals = _inverse_hessian(state, gate, free), 0

    def learn(self, state: QuasiNewtonState, step: Array, change: Array) -> None:
        super().learn(state, step, change)
        if state.inverse is not None:
            update_inverse(state.inverse, step, change)

    def directions(self, state: QuasiNewtonState, slopes: Array, inverse_diagonal: Array | None) -> list[Array]:
        limited = super().directions(state, slopes, inverse_diagonal)
        return limited if state.inverse is None else [-state.inverse @ slopes, limited[0]]

    def doubt(self, state: QuasiNewtonState) -> bool:
        state.inverse = None
        return super().doubt(state)


def _inverse_hessian(state: QuasiNewtonState, gate: Gate, free: Array) -> Array | None:
    """In step scales, by forward differences in the free variables, and with its eigenvalues made positive."""
    error = state.error.at(state.merit)
    signs = np.sign(inward(gate, state.x, 2 * _WIDTH * gate.scale))[free]
    # A last row of zeros gives each variable a probe of its own.
    moves = np.zeros((free.size + 1, state.x.size))
    moves[np.arange(free.size), free] = signs * _WIDTH * gate.scale[free]
    pairs, changes = np.column_stack(np.tril_indices(free.size + 1))[:-1], np.zeros((free.size + 1, free.size + 1))
    for i, j in (some.T for some in batches(gate, pairs)):
        changes[i, j] = changes[j, i] = gate.evaluate(state.x + moves[i] + moves[j]) - state.merit
    singles = changes[-1, :-1]
    hessian = (changes[:-1, :-1] - singles - singles[:, None]) * np.outer(signs, signs) / _WIDTH**2
    if not (np.isfinite(hessian).all() and hessian.any()):
        return None
    values, vectors = np.linalg.eigh(hessian)
    values = np.maximum(abs(values), max(abs(values).max() / _MOST_CONDITION, error / _WIDTH**2))
    inverse = np.eye(state.x.size) / values.max()
    inverse[np.ix_(free, free)] = (vectors / values) @ vectors.T
    return inverse

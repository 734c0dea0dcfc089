"""A damped Newton method on finite differences, for groups in which few pairs of variables interact.

A sparse Hessian costs only a few gradients, and removes the bad conditioning of chains and grids. Under
constraints, the Hessian of the Lagrangian and the constraints' Jacobian form one sparse system, so a
constraint that couples every variable adds a row to it instead of filling it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ccray._evaluation.derivatives import Quadratic, finite, second_width, sparse_quadratic
from ccray._evaluation.job import Capabilities, Gate
from ccray._model.state import versioned
from ccray._numerics.types import Array
from ccray.subsolvers._protocol import Cost, Subsolver, Traits

_LEAST_EVALS = 30  # for each entry of the Hessian, which then pay for some 15 steps
_WIDTH = 1e-5  # in step scales
_DAMPINGS = 8.0 ** np.arange(-2, 3)  # tried at every step, as multiples of the last one that worked
_LENGTHS = np.array([1.0, 0.5, 0.2, 0.05])
_TRIALS = 2 * _DAMPINGS.size * (1 + 2 * _LENGTHS.size)


@versioned("newton", 1)
@dataclass
class NewtonState:
    damping: float = 1e-3  # the last that worked, relative to the size of the Hessian


@dataclass(frozen=True, eq=False)
class Newton(Subsolver):
    pairs: Array  # (count, 2): every pair of the group's variables that may interact

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(needs_finite_start=True, integers=False)

    def cost(self, dim: int, traits: Traits) -> Cost:
        return Cost(_LEAST_EVALS * (dim + len(self.pairs)))

    def turn_evals(self, dim: int, wanted: int, state: NewtonState | None) -> int:
        return max(wanted, 3 * (2 * dim + 2 * len(self.pairs) + _TRIALS))

    def start(self, gate: Gate, rng: np.random.Generator) -> NewtonState:
        return NewtonState()

    def evolve(self, state: NewtonState, gate: Gate) -> None:
        x, outputs, merit = gate.x, gate.outputs, gate.value
        while gate.open and merit < np.inf:
            width = second_width(gate, merit, _WIDTH)
            with np.errstate(all="ignore"):
                model = sparse_quadratic(gate, x, _multipliers(gate, outputs[1:]), self.pairs, width)
                points, dampings = _trial_points(gate, model, x, outputs[1:], state.damping)
            results = gate.measure(points)
            merits = [gate.key(result)[1] for result in results]
            if not min(merits, default=np.inf) < merit:
                state.damping = state.damping * 1e3 if state.damping < 1e3 else 1e-9
                return
            best = int(np.argmin(merits))
            x, outputs, merit = points[best], results[best], merits[best]
            state.damping = max(dampings[best], 1e-14)


def _outside(gate: Gate, values: Array) -> Array:
    """How far each constraint lies beyond the interval in which it adds nothing to the merit, with its sign."""
    return values if gate.lagrangian is None else values - np.clip(values, gate.lagrangian[0], gate.lagrangian[1])


def _multipliers(gate: Gate, values: Array) -> Array:
    return values if gate.lagrangian is None else 2 * gate.lagrangian[2] * _outside(gate, values)


def _dampers(hessian: Any, damping: float) -> Iterator[tuple[Any, float]]:
    """Damping either shortens the step, or smooths it: then coupled variables may move far, but together."""
    identity, links = sparse.eye_array(hessian.shape[0], format="csr"), sparse.triu(hessian, k=1).sign()
    links = links + links.T
    smoothing = sparse.csr_array(links + sparse.diags_array(abs(links).sum(axis=1) + _WIDTH**2))
    for metric in (identity, smoothing) if links.nnz else (identity,):
        yield from ((metric, factor) for factor in damping * _DAMPINGS)


def _trial_points(gate: Gate, model: Quadratic, x: Array, values: Array, damping: float) -> tuple[Array, list[float]]:
    """Per damping, points along the step, straight and bent to follow the constraints' curvature."""
    from scipy.sparse.linalg import splu

    multipliers = _multipliers(gate, values)
    slope = model.gradient + model.jacobian.T @ multipliers
    free = np.flatnonzero(~(((x <= gate.lower) & (slope > 0)) | ((x >= gate.upper) & (slope < 0))))
    active = np.flatnonzero(multipliers)
    hessian, jacobian = model.hessian[free][:, free], model.jacobian[active][:, free]
    softness = _outside(gate, values)[active] / multipliers[active]
    scale = max(abs(hessian.diagonal()).mean(), abs(slope).max()) if free.size else 0.0
    system = (
        sparse.block_array([[hessian, jacobian.T], [jacobian, sparse.diags_array(-softness)]])
        if active.size
        else hessian
    )
    points, dampings = [], []
    for metric, factor in _dampers(hessian, damping) if 0 < scale < np.inf else ():
        shift = metric * (factor * scale)
        shift.resize(system.shape)
        try:
            solve = splu(sparse.csc_array(system + shift), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0).solve
        except RuntimeError:  # singular at this damping
            continue
        step, correction = np.zeros((2, x.size))
        step[free] = finite(solve(np.append(-slope[free], np.zeros(active.size)))[: free.size])
        moves = [length * step for length in _LENGTHS]
        if active.size:
            reached = gate.measure(x + step * gate.scale)[0, 1:]
            surprise = finite(reached - values - model.jacobian @ step)[active]
            correction[free] = finite(solve(np.append(np.zeros(free.size), -surprise))[: free.size])
            moves += [length * step + length**2 * correction for length in _LENGTHS]
        points += [np.clip(x + move * gate.scale, gate.lower, gate.upper) for move in moves]
        dampings += [float(factor)] * len(moves)
    return np.reshape(points, (-1, x.size)), dampings

"""The rate constants of a reaction network, fitted to its concentrations through an adaptive integrator.

Variables are the constants' decimal logarithms. Each reaction is A -> B or A + B -> C + D, with mass-action rates.
The objective is the sum of squared misfits over three experiments. The data come from a far tighter tolerance than
the model's 1e-6, so the model's value jumps wherever the integrator changes its steps.
"""

import math

import numpy as np

from ccray._model.problem import Problem
from ccray._model.terms import Terms
from ccray._numerics.jit import helper, kernel
from ccray._numerics.types import Array
from ccray._numerics.vectors import add_scaled, clip, copy, fill, square
from ccray.problems._instances import Request, Suite, benchmark

_TOLERANCE, _TIGHT = 1e-6, 1e-12
_LOW, _HIGH = -2.0, 0.5
_TIMES = np.array([0.25, 0.5, 1.0, 2.0, 4.0])
_EXPERIMENTS, _REACTIONS_PER_SPECIES = 3, 3
# Dormand and Prince's pair of orders 5 and 4. Row i gives stage i + 1, and the last stage is at the new point.
_STAGES = np.array(
    [
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])


@helper
def _change(y: Array, rates: Array, reactions: Array, out: Array) -> None:
    """The last entry of y is a constant 1, which stands in for the missing partner of A -> B."""
    fill(out, 0.0)
    for k in range(rates.size):
        a, b, c, d = reactions[k, 0], reactions[k, 1], reactions[k, 2], reactions[k, 3]
        flow = rates[k] * y[a] * y[b]
        out[a] -= flow
        out[b] -= flow
        out[c] += flow
        out[d] += flow
    out[out.size - 1] = 0.0


@helper
def _try_step(y: Array, h: float, rates: Array, reactions: Array, slopes: Array, reached: Array) -> float:
    """Returns the root mean square of the local error, over 1 + |y|."""
    for stage in range(6):
        copy(y, reached)
        for earlier in range(stage + 1):
            add_scaled(h * _STAGES[stage, earlier], slopes[earlier], reached)
        _change(reached, rates, reactions, slopes[stage + 1])
    squares = 0.0
    for j in range(y.size):
        error = 0.0
        for stage in range(7):
            error += h * _ERROR[stage] * slopes[stage, j]
        squares += square(error / (1 + abs(y[j])))
    return math.sqrt(squares / y.size)


@kernel
def simulate(x: Array, reactions: Array, starts: Array, tolerance: float) -> Array:
    """The concentrations, by experiment, time and species."""
    size = starts.shape[1]
    rates, y, reached, slopes = np.empty(x.size), np.empty(size), np.empty(size), np.empty((7, size))
    found = np.empty((len(starts), _TIMES.size, size))
    for k in range(x.size):
        rates[k] = math.exp(math.log(10) * x[k])
    for experiment in range(len(starts)):
        copy(starts[experiment], y)
        _change(y, rates, reactions, slopes[0])
        now, h = 0.0, 0.01
        for sample in range(_TIMES.size):
            while now < _TIMES[sample]:
                step = min(h, _TIMES[sample] - now)
                error = _try_step(y, step, rates, reactions, slopes, reached) / tolerance
                if error <= 1:
                    now = _TIMES[sample] if step < h else now + step
                    copy(reached, y)
                    copy(slopes[6], slopes[0])
                if step == h or not error <= 1:
                    h = step * clip(0.9 * error**-0.2, 0.2, 5.0)
            copy(y, found[experiment, sample])
    return found


@kernel
def _misfit(_: int, x: Array, reactions: Array, starts: Array, data: Array, tolerance: float) -> float:
    total, found = 0.0, simulate(x, reactions, starts, tolerance).ravel()
    for i in range(found.size):
        total += square(found[i] - data[i])
    return total


def _build(request: Request) -> Problem:
    dim, rng = request.size(100, least=12), request.rng()
    species = dim // _REACTIONS_PER_SPECIES
    reactions = np.array([rng.choice(species, 4, replace=False) for _ in range(dim)])
    reactions[::2, 1::2] = species
    starts = np.column_stack([rng.uniform(0, 2, (_EXPERIMENTS, species)), np.ones(_EXPERIMENTS)])
    data = simulate(rng.uniform(_LOW + 0.3, _HIGH - 0.3, dim), reactions, starts, _TIGHT).ravel()
    terms = Terms(_misfit, [np.arange(dim)], (reactions, starts, data, _TIGHT if request.exact else _TOLERANCE))
    return benchmark("kinetics", terms, np.tile([_LOW, _HIGH], (dim, 1)), 0.0, [np.arange(dim)])


SUITE = Suite("100 rate constants, fitted through an adaptive ODE integrator at a tolerance of 1e-6", _build)

"""Dynamic economic dispatch with valve points, from the CEC 2011 real-world suite.

Variable `hour * units + unit` is that unit's output in MW. The ten units are repeated, and demand with them.
"""

import math

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint

from ccray._model.errors import InputError
from ccray._model.problem import Problem
from ccray._model.terms import Terms
from ccray._numerics.jit import lean_kernel
from ccray._numerics.types import Array
from ccray.problems._instances import Request, Suite, benchmark

# Least and most output; cost a P^2 + b P + c + |e sin(f (least - P))|; the largest change per hour.
UNITS = np.array(
    [
        [150, 470, 0.00043, 21.60, 958.20, 450, 0.041, 80],
        [135, 460, 0.00063, 21.05, 1313.6, 600, 0.036, 80],
        [73, 340, 0.00039, 20.81, 604.97, 320, 0.028, 80],
        [60, 300, 0.00070, 23.90, 471.60, 260, 0.052, 50],
        [73, 243, 0.00079, 21.62, 480.29, 280, 0.063, 50],
        [57, 160, 0.00056, 17.87, 601.75, 310, 0.048, 50],
        [20, 130, 0.00211, 16.51, 502.7, 300, 0.086, 30],
        [47, 120, 0.0048, 23.23, 639.40, 340, 0.082, 30],
        [20, 80, 0.10908, 19.58, 455.60, 270, 0.098, 30],
        [55, 55, 0.00951, 22.54, 692.4, 380, 0.094, 30],
    ]
)
DEMAND = np.array(
    [
        [1036, 1110, 1258, 1406, 1480, 1628, 1702, 1776, 1924, 2072, 2146, 2220],
        [2072, 1924, 1776, 1554, 1480, 1628, 1776, 2072, 1924, 1628, 1332, 1184],
    ]
).ravel()


@lean_kernel
def _cost(k: int, x: Array, units: Array) -> float:
    unit, power = units[k % len(units)], x[k]
    return (unit[2] * power + unit[3]) * power + unit[4] + abs(unit[5] * math.sin(unit[6] * (unit[0] - power)))


def _build(request: Request) -> Problem:
    dim = request.dim or 1200
    copies, left_over = divmod(dim, len(UNITS) * DEMAND.size)
    if left_over:
        raise InputError(
            f"dispatch has 240 variables for every ten units, so dim must be a multiple of 240, not {dim}."
        )
    count = copies * len(UNITS)
    hourly = sparse.kron(sparse.eye_array(DEMAND.size), np.ones((1, count)))
    change = sparse.eye_array(dim - count, dim, k=count) - sparse.eye_array(dim - count, dim)
    ramps = np.resize(UNITS[:, 7], dim - count)
    constraints = [LinearConstraint(hourly, copies * DEMAND, copies * DEMAND), LinearConstraint(change, -ramps, ramps)]
    terms = Terms(_cost, list(np.arange(dim)[:, None]), (UNITS,))
    return benchmark("dispatch", terms, np.resize(UNITS[:, :2], (dim, 2)), None, constraints=constraints)


SUITE = Suite("Economic dispatch of 50 units over 24 hours: 1200 variables, 1174 linear constraints", _build)

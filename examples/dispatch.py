"""Economic dispatch: meet each hour's demand at least cost, with limits on how fast each unit can change.

`python dispatch.py [COPIES [EVALUATIONS]]`. Five copies of the ten units give 1200 variables.
"""

import sys

import numba
import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint

import ccray
from ccray.problems.dispatch import DEMAND, UNITS

copies = int(sys.argv[1]) if sys.argv[1:] else 5
evaluations = float(sys.argv[2]) if sys.argv[2:] else 3e6
units, demand = np.tile(UNITS, (copies, 1)), copies * DEMAND
hours, count = len(demand), len(units)
dim = hours * count  # x[hour * count + unit] is that unit's output in MW


@numba.njit
def fuel_cost(k: int, x: np.ndarray, units: np.ndarray) -> float:
    """Of one unit in one hour. Each steam valve that opens adds a ripple to the quadratic."""
    least, _, a, b, c, ripple, frequency, _ = units[k % len(units)]
    return a * x[k] ** 2 + b * x[k] + c + abs(ripple * np.sin(frequency * (least - x[k])))


total_per_hour = sparse.kron(sparse.eye_array(hours), np.ones((1, count)))
change_per_hour = sparse.eye_array(dim - count, dim, k=count) - sparse.eye_array(dim - count, dim)
ramp = np.tile(units[:, 7], hours - 1)

problem = ccray.Problem.from_terms(
    fuel_cost,
    variables=[[k] for k in range(dim)],
    bounds=np.tile(units[:, :2], (hours, 1)),
    args=(units,),
    constraints=[LinearConstraint(total_per_hour, demand, demand), LinearConstraint(change_per_hour, -ramp, ramp)],
)
result = ccray.minimize(problem, max_evals=evaluations, seed=1, workers=1)
print(f"best value {result.fun:.0f}, feasible: {result.success}")
print("the first ten units at the peak:", result.x.reshape(hours, count)[demand.argmax(), :10].round(1))

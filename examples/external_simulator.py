"""A model that is another program, which sometimes crashes and sometimes hangs.

Such points rank last and the run goes on. With `output=` and `resume=True`, it would survive a restart too.
"""

import subprocess

import numpy as np

import ccray

# A stand-in for a simulator: it reads one number per line and prints the cost.
SIMULATOR = [
    "awk",
    """NR == 1 && $1 > 0.8 { print "the mesh did not converge" > "/dev/stderr"; exit 1 }
       NR == 2 && $1 > 0.98 { while (1) {} }
       { cost += ($1 - 0.3) ^ 2 }
       END { printf "%.17g", cost }""",
]


def simulate(x: np.ndarray) -> float:
    lines = "\n".join(map(repr, x.tolist()))
    return float(subprocess.run(SIMULATOR, input=lines, capture_output=True, text=True, check=True).stdout)


result = ccray.minimize(
    simulate, [(-1, 1)] * 6, x0=np.full(6, 0.75), max_evals=200, on_error="skip", eval_timeout=2, seed=1, workers=1
)
print(f"best value {result.fun:.3g}, with {result.nfail} failed evaluations")

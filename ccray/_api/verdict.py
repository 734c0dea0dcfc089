"""Whether more evaluations are likely to pay, with the evidence. `benchmarks/verdicts.py` calibrates the rule."""

from typing import Literal, NamedTuple

import numpy as np

from ccray._engine.coordinator import Coordinator
from ccray._numerics.types import Array


class Verdict(NamedTuple):
    word: Literal["converged", "unfinished", "unimproved"]
    evidence: str


def curve_of(run: Coordinator) -> Array:
    """Rows of (evaluations, violation, value). A run of an earlier release begins with a row for each round."""
    pieces = run.state.evaluated.curve
    curve = np.concatenate([np.zeros((0, 3)), *pieces])
    rounds = [row for row in run.state.history if row.nfev < (curve[0, 0] if len(curve) else np.inf)]
    earlier = [(row.nfev, 0.0 if row.feasible else row.maxcv, row.fun) for row in rounds if np.isfinite(row.fun)]
    return np.concatenate([np.reshape(earlier, (-1, 3)), curve])


def verdict_of(run: Coordinator, curve: Array, *, flawed: bool) -> Verdict:
    return Verdict("unfinished", "")

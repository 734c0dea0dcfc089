"""The results that users get. Each is a scipy `OptimizeResult`: a dict whose keys are also attributes."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import OptimizeResult

if TYPE_CHECKING:
    import pyarrow


class IntermediateResult(OptimizeResult):
    """What a callback gets."""

    x: NDArray[np.float64]
    params: dict[str, Any] | None
    fun: float
    maxcv: float
    nfev: int
    nit: int


class Result(IntermediateResult):
    """What `minimize` and `load` return."""

    success: bool
    status: int
    message: str
    njev: int
    noise: float
    nfail: int
    first_failure: str | None
    groups: list[NDArray[np.int64]]
    separable: NDArray[np.int64]
    terms: NDArray[np.float64] | None
    history: "pyarrow.Table"
    seconds: float
    seed: int
    parallelism: int
    problem: str
    method: str
    unsaved: bool  # present only if the last save to `output` failed


class Fit(Result):
    """What `least_squares` returns."""

    residuals: NDArray[np.float64]


class Decomposition(OptimizeResult):
    """What `decompose` returns."""

    groups: list[NDArray[np.int64]]
    separable: NDArray[np.int64]
    components: list[NDArray[np.int64]]
    verified: bool
    nfev: int
    seed: int

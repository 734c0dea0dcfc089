"""The results that users get. Each is a scipy `OptimizeResult`: a dict whose keys are also attributes."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import OptimizeResult

from ccray._model.errors import whole_number

if TYPE_CHECKING:
    import pyarrow

    from ccray._engine.posterior import Posterior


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
    """What `least_squares` returns. A large fit computes `stderr` when that is first read."""

    residuals: NDArray[np.float64]
    stderr: NDArray[np.float64]
    jac: Any

    @classmethod
    def of(cls, result: Result, posterior: "Posterior") -> "Fit":
        fit = cls(result, jac=posterior.jac())
        object.__setattr__(fit, "_posterior", posterior)  # set as usual, it would become a key
        if posterior.is_small:
            fit["stderr"] = posterior.stderr()
        return fit

    def __missing__(self, name: str) -> Any:
        if name != "stderr":
            raise KeyError(name)
        return self.setdefault(name, self._posterior.stderr())

    def samples(self, n: int, seed: int | np.random.Generator | None = None) -> NDArray[np.float64]:
        """`n` draws from the linearised posterior, one a row. Without a seed they are the same each time."""
        return np.asarray(self._posterior.samples(whole_number("n", n, least=0), seed))


class Decomposition(OptimizeResult):
    """What `decompose` returns."""

    groups: list[NDArray[np.int64]]
    separable: NDArray[np.int64]
    components: list[NDArray[np.int64]]
    verified: bool
    nfev: int
    seed: int

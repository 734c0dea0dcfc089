"""The results that users get. Each is a scipy `OptimizeResult`: a dict whose keys are also attributes."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import OptimizeResult

from ccray._model.errors import whole_number
from ccray._model.named import Slot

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


@dataclass
class Details:
    """What reports and warm starts need of a run, beyond its result's fields."""

    folder: Path | None = None  # that it was loaded from
    log: tuple[Path, int | None] | None = None  # with the bytes that this result covers
    columns: Any = ()  # where each row of `constraints` lies among an evaluation's outputs
    maximize: bool = False
    bounds: Any = None  # a row for each variable
    slots: Sequence[Slot] = ()
    structure: Any = None  # if one was learned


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
    verdict: Literal["converged", "unfinished", "unimproved"]
    constraints: "pyarrow.Table"
    jac: Any
    convergence: "pyarrow.Table"
    evaluations: "pyarrow.Table | None"  # read from the log when it is first asked for
    unsaved: bool  # present only if the last save to `output` failed

    def __missing__(self, name: str) -> Any:
        if name != "evaluations":
            raise KeyError(name)
        from ccray._api.evaluations import evaluations_of

        if "_evaluations" not in vars(self):  # as a key, it would be printed and saved
            self.__dict__["_evaluations"] = evaluations_of(self)
        return vars(self)["_evaluations"]

    def _repr_html_(self) -> str:
        from ccray._api.notebook import summary_html

        return summary_html(self)


Run: TypeAlias = Result | str | os.PathLike[str]  # or its folder


class Fit(Result):
    """What `least_squares` returns. A large fit computes `stderr` when that is first read."""

    residuals: NDArray[np.float64]
    stderr: NDArray[np.float64]

    @classmethod
    def of(cls, result: Result, posterior: "Posterior") -> "Fit":
        fit = cls(result, jac=posterior.jac())
        fit.__dict__.update(vars(result), _posterior=posterior)  # set as usual, it would become a key
        if posterior.is_small:
            fit["stderr"] = posterior.stderr()
        return fit

    def __missing__(self, name: str) -> Any:
        if name != "stderr":
            return super().__missing__(name)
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


def details_of(result: Any) -> Details:
    return cast(Details, vars(result).setdefault("_details", Details()))

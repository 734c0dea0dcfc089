"""A problem with the rules for evaluating it: all that a worker needs."""

from typing import NamedTuple

from ccray._evaluation.workdir import Workdir
from ccray._model.constraints import Rows
from ccray._model.definition import Definition


class Setup(NamedTuple):
    problem: Definition
    eq_tol: float = 1e-4
    skip_errors: bool = False
    eval_timeout: float | None = None
    noise: float | None = None  # the user's figure for the objective's error
    workdir: Workdir | None = None
    threads: int = 1  # that the model may use
    ineq_tol: float = 0.0
    logs: bool = False  # every evaluation goes into the run folder

    def rows(self, sizes: list[int]) -> Rows:
        return Rows(self.problem.constraints, sizes, self.eq_tol, self.ineq_tol)

    def known_sizes(self) -> list[int] | None:
        """The constraints' numbers of rows, if they can be told without an evaluation."""
        sizes = []
        for constraint in self.problem.constraints:
            if constraint.matrix is not None:
                sizes.append(constraint.matrix.shape[0])
            elif constraint.function is None and self.problem.terms:
                sizes.append(constraint.low.size)
            else:
                return None
        return sizes

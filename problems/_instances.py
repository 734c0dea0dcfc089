"""What the suites share: their description, seeded instances, and the wrapping of a kernel as a Problem."""

import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ccray._model.constraints import joint_constraints
from ccray._model.errors import InputError
from ccray._model.problem import Problem, redefined
from ccray._model.terms import Terms
from ccray._numerics.types import Array


class Request(NamedTuple):
    name: str  # such as "cec2013:f4"
    number: int
    dim: int | None
    data: Path | None
    instance: int
    exact: bool = False  # without the error that the problem has by nature

    def rng(self) -> np.random.Generator:
        return np.random.default_rng([zlib.crc32(self.name.encode()), self.instance])

    def label(self, official: bool) -> str:
        return self.name if official else f"{self.name} (seeded instance {self.instance}, not the official one)"

    def size(self, default: int, least: int) -> int:
        if (self.dim or default) < least:
            raise InputError(f"{self.name} needs at least {least} variables, but got dim={self.dim}.")
        return self.dim or default

    def official_size(self, *sizes: int) -> int:
        if self.dim not in (None, *sizes) or self.instance != 1:
            raise InputError(
                f"The official {self.name} is instance 1 at dim {' or '.join(map(str, sorted(sizes)))}, but got "
                f"dim={self.dim} and instance={self.instance}. Leave out `data` for a seeded instance."
            )
        return self.dim or sizes[0]


class Suite(NamedTuple):
    summary: str
    build: Callable[[Request], Problem]
    functions: int = 0  # 0 for a single problem
    budget: Callable[[int], int] = lambda dim: 3000 * dim
    milestones: tuple[float, ...] = (0.04, 0.2, 1.0)  # shares of the budget that its competition records
    reads_data: bool = False


def random_rotation(rng: np.random.Generator, size: int) -> Array:
    """By Gram-Schmidt in NumPy's own loops: LAPACK's last bits would depend on the number of threads."""
    rows = rng.standard_normal((size, size))
    for i, row in enumerate(rows):
        for _ in range(2):
            row -= ((rows[:i] * row).sum(axis=1)[:, None] * rows[:i]).sum(axis=0)
        row /= np.sqrt((row * row).sum())
    return rows


def benchmark(
    name: str,
    terms: Terms,
    bounds: Any,
    optimum: float | None,
    groups: Sequence[Array] | None = None,
    *,
    inequalities: int = 0,
    equalities: int = 0,
    constraints: Any = (),
) -> Problem:
    """With inequalities or equalities, `terms.outer` returns the objective, then each g, then each h."""
    problem = Problem(terms.term, bounds, constraints=constraints, name=name, optimum=optimum, groups=groups)
    if inequalities or equalities:
        problem = redefined(problem, joint=True, constraints=joint_constraints(inequalities, equalities))
    return redefined(problem, terms=terms, black_box=True)

"""An objective that is a sum of terms, each reading a few variables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ccray._model.errors import InputError
from ccray._model.inputs import as_number
from ccray._model.space import Space
from ccray._numerics.types import Array

_CHECKED_POINTS = 3
_REPEATS = 30  # pairs of calls: a term that counts rare events often repeats by chance
_SPREAD = 3  # of the unbounded variables there


@dataclass(frozen=True, eq=False)
class Terms:
    term: Callable[..., Any]
    variables: list[Array]
    args: tuple[Any, ...] = ()
    # Built-in problems only. Each evaluator gets a private array of `scratch` numbers as a last argument,
    # in which terms leave partial sums. `outer(x, total, *args)` turns them into all the outputs.
    outer: Callable[..., Any] | None = None
    scratch: int = 0

    def fresh_args(self) -> tuple[Any, ...]:
        return (*self.args, np.zeros(self.scratch)) if self.scratch else self.args

    def outputs(self, x: Array) -> Array:
        """From scratch, in Python. The gate's incremental result equals this to the bit."""
        args = self.fresh_args()
        total = tree_sum(self.values(x, args))
        return np.array(self.outer(read_only(x), total, *args) if self.outer else total, ndmin=1)

    def values(self, x: Array, args: tuple[Any, ...]) -> Array:
        x = read_only(x)
        return np.array([as_number(f"term {k}", self.term(k, x, *args)) for k in range(len(self.variables))])

    def check_declared_variables(self, space: Space) -> None:
        """Gives each term two points that agree only on its declared variables: it must not tell them apart."""
        rng = np.random.default_rng(0)
        args = self.fresh_args()
        for _ in range(_CHECKED_POINTS):
            base, mixed = (_random_point(space, rng) for _ in range(2))
            views = read_only(base), read_only(mixed)
            for k, declared in enumerate(self.variables):
                saved = mixed[declared]
                mixed[declared] = base[declared]
                if self._differs(k, views[0], views[1], args):
                    self._refuse_noise(k, views[0], args)
                    raise InputError(
                        f"Term {k} reads x[{self._culprit(k, base, mixed, args)}], which is not in "
                        f"variables[{k}]. Declare every variable that a term reads."
                    )
                mixed[declared] = saved

    def _refuse_noise(self, k: int, x: Array, args: tuple[Any, ...]) -> None:
        if any(self._differs(k, x, x, args) for _ in range(_REPEATS)):
            raise InputError(
                f"Term {k} gives different values at one point. from_terms keeps a term's value until its variables "
                "move, so it cannot take a random term. Add the terms up in one function, and pass that as "
                "ccray.Problem(fun, bounds, groups=variables)."
            )

    def _differs(self, k: int, a: Array, b: Array, args: tuple[Any, ...]) -> bool:
        try:
            first, second = self.term(k, a, *args), self.term(k, b, *args)
        except Exception:  # a failing term is the run's to report or skip, as `on_error` says
            return False
        first, second = as_number(f"term {k}", first), as_number(f"term {k}", second)
        return first != second and not (first != first and second != second)

    def _culprit(self, k: int, base: Array, mixed: Array, args: tuple[Any, ...]) -> int:
        low, high = 0, base.size
        while high - low > 1:
            middle = (low + high) // 2
            point = np.concatenate([mixed[:middle], base[middle:]])
            differs = self._differs(k, read_only(base), read_only(point), args)
            low, high = (low, middle) if differs else (middle, high)
        return low


def _random_point(space: Space, rng: np.random.Generator) -> Array:
    x = space.point_at(rng.random(space.dim)) + space.unbounded * rng.uniform(-_SPREAD, _SPREAD, space.dim)
    return space.decode(np.clip(x, space.lower, space.upper), [])


def incidence(sets: Sequence[Array], dim: int) -> Any:
    """A sparse (sets, variables) matrix with an entry where a set holds a variable."""
    starts = np.cumsum([0, *map(len, sets)])
    entries = np.ones(starts[-1]), np.concatenate([starts[:0], *sets]), starts
    matrix = sparse.csr_array(entries, shape=(len(sets), dim))
    matrix.sum_duplicates()
    return matrix


def read_only(x: Array) -> Array:
    view = x.view()
    view.flags.writeable = False
    return view


def leaves_for(count: int) -> int:
    return 1 << max(count - 1, 0).bit_length()


def tree_sum(values: Array) -> float:
    """Pairwise in a fixed tree, so that updating a few leaves gives the bits of a full sum."""
    level = np.zeros(leaves_for(values.size))
    level[: values.size] = values
    with np.errstate(all="ignore"):
        while level.size > 1:
            level = level[0::2] + level[1::2]
    return float(level[0])

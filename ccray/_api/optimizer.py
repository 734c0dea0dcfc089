"""Ask and tell: the same search as `minimize`, for evaluations that go through a queue, a scheduler or a laboratory."""

import contextlib
import dataclasses
import math
import numbers
import os
import threading
import weakref
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from ccray._api.driver import Plan
from ccray._api.exchange import Exchange
from ccray._api.request import make_problem, make_setup, parse_parallelism
from ccray._api.result import Result, Run
from ccray._engine.method import resolve_method
from ccray._grouping.protocol import Grouping
from ccray._model.ambiguity import holds_truth_values, truth_value_error
from ccray._model.constraints import MOST_CONSTRAINTS, Constraints, joint_constraints
from ccray._model.errors import InputError, brief, whole_number
from ccray._model.inputs import Bounds, IndexLists, as_number, as_reals
from ccray._model.problem import TermsArgument, with_seeds, with_sign, with_terms
from ccray._model.variables import Variables
from ccray._numerics.types import Array
from ccray._storage.folder import as_path
from ccray.subsolvers import Subsolver


@dataclass(frozen=True, eq=False, slots=True)
class Trial:
    """A point to evaluate: an array or, where the variables have names, a dict. With `seeded`, its seed too."""

    id: int
    x: Any
    _run: int | None = field(default=None, repr=False)  # tells one optimizer's trials from another's
    seed: int | None = None


def told(x: Any, seed: int = 0) -> float:
    """Stands for the model, which only the caller has."""
    raise AssertionError("the caller evaluates")


class Optimizer:
    """Hands out points with `ask`, and takes their values with `tell`, in any order and from any thread.

    With one seed and one `parallelism`, the result is that of `minimize`, to the bit.

    Args:
        n_ineq: How many values `g <= 0` an evaluation yields.
        n_eq: How many values `h == 0`.
        parallelism: How many evaluations you will run at once, by default 4.
        constraints: Linear ones, which ccray computes itself.
        output: A folder. With it, nothing that was told is lost when the process ends.
        resume: Go on from `output`. Trials that were out are offered again, under the same ids.

    The other arguments are those of `minimize`.
    """

    def __init__(
        self,
        bounds: Bounds | None,
        x0: ArrayLike | Mapping[str, Any] | None = None,
        n_ineq: int = 0,
        n_eq: int = 0,
        max_evals: float | None = None,
        seed: int | np.random.Generator | None = None,
        parallelism: int | None = None,
        *,
        method: str = "auto",
        grouping: str | Grouping | IndexLists | None = None,
        subsolver: str | Subsolver | None = None,
        integrality: ArrayLike | None = None,
        log_scale: ArrayLike | None = None,
        noise: float | Literal["auto"] = "auto",
        constraints: Constraints = (),
        eq_tol: float = 1e-4,
        target: float | None = None,
        output: str | os.PathLike[str] | None = None,
        resume: bool = False,
        terms: TermsArgument = None,
        ineq_tol: float = 0.0,
        seeded: bool = False,
        maximize: bool = False,
        stragglers: Literal["wait", "skip"] = "wait",
        log: bool | Literal["auto"] = "auto",
        warm_start: Run | None = None,
    ) -> None:
        self._sizes = sizes = [whole_number("n_ineq", n_ineq, least=0), whole_number("n_eq", n_eq, least=0)]
        if sum(sizes) > MOST_CONSTRAINTS:
            raise InputError(f"n_ineq and n_eq add up to {sum(sizes):,}. ccray takes at most {MOST_CONSTRAINTS:,}.")
        problem = make_problem(told, bounds, (), constraints, False, x0, integrality, log_scale)
        if nonlinear := [constraint.name for constraint in problem.constraints if constraint.matrix is None]:
            raise InputError(
                f"{nonlinear[0]} is not a LinearConstraint. Count it in n_ineq or n_eq, and tell (f, g, h)."
            )
        rows = [constraint.matrix.shape[0] for constraint in problem.constraints]
        if any(sizes):
            rows, joint = sizes + rows, joint_constraints(*sizes)
            problem = dataclasses.replace(problem, joint=True, constraints=joint + problem.constraints)
        self._problem = problem = with_sign(with_seeds(with_terms(problem, terms), seeded), maximize)
        self._has_terms = problem.reports_terms
        if self._has_terms:  # without a pattern, the first trial to be told shows how many there are
            rows = [0 if problem.sparsity is None else problem.sparsity.shape[0], *rows]
        resolved = resolve_method(method, grouping, subsolver, problem, stragglers)
        plan = Plan.checked(
            make_setup(problem, eq_tol, noise=noise, ineq_tol=ineq_tol), resolved, x0, max_evals, target, seed
        )
        plan = plan._replace(parallelism=parse_parallelism(parallelism), told=sizes)
        if resume and output is None:
            raise InputError("resume=True needs output=, the folder of the run to go on from.")
        path = None if output is None else as_path("output", output)
        plan = plan.warmed(warm_start).logging_to(path, log)
        self._variables, self._lock = problem.variables, threading.RLock()
        self._exchange = Exchange(plan, rows, path, resume=resume)
        self._close = weakref.finalize(self, _close_in_owner, self._exchange, os.getpid())

    @property
    def done(self) -> bool:
        """Whether the run has ended. No trial is then out."""
        with self._lock:
            self._exchange.advance()
            return self._exchange.status is not None

    @property
    def result(self) -> Result:
        """So far, with all that has been told."""
        with self._lock:
            return self._exchange.result()

    def ask(self, count: int = 1) -> list[Trial]:
        """At most `count` trials; none while the search must wait to be told."""
        if type(count) is not int or count < 0:
            count = whole_number("ask's count", count, least=0)
        with self._lock:
            return [self._trial(number, point) for number, point in self._exchange.ask(count)]

    def _trial(self, number: int, point: Array) -> Trial:
        (x, seed), variables = self._problem.apart(point), self._variables
        return Trial(number, variables.params(x) if variables.by_name else x.copy(), self._exchange.identity, seed)

    def tell(self, trial: Trial | int, value: Any) -> None:
        """`value` is the objective, or `(f, g, h)`; with `terms`, f is their vector.

        NaN is a failure, or a trial that will never come back.
        """
        with self._lock:
            number, outputs = _number_of(trial), self._outputs(value)
            if isinstance(trial, Trial):
                self._check_unchanged(trial)
            self._exchange.tell([(number, outputs)])

    def add(self, x: ArrayLike | Mapping[str, Any], value: Any) -> None:
        """Hands in a point that was not asked for, such as an earlier experiment, with a value as for `tell`.

        It is logged, and if it is the best so far the search goes on from it. It does not count in `nfev`.
        """
        with self._lock:
            self._exchange.add(self._variables.start(x, "x"), self._outputs(value))

    def _check_unchanged(self, trial: Trial) -> None:
        if trial._run not in (None, self._exchange.identity):
            raise InputError(f"Trial {trial.id} came from another Optimizer. Tell it to the one that asked for it.")
        asked, _ = self._problem.apart(self._exchange.point(trial.id))
        if trial.x is not None and not _is_same_point(self._variables, trial.x, asked):
            raise InputError(
                f"The x of trial {trial.id} is not the point that was asked for, so the value would be credited to "
                "the wrong point. Declare integers and bounds instead of changing x. If the model only overwrote x "
                "after reading it, tell trial.id."
            )

    def close(self) -> None:
        """Saves the run, and frees its folder and threads. Ending, or being dropped, does so too."""
        with self._lock:
            self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _outputs(self, value: Any) -> Array:
        n_ineq, n_eq = self._sizes
        if isinstance(value, tuple | list) and len(value) == 3 and (n_ineq or n_eq or np.size(value[1]) == 0):
            if (n_ineq or n_eq) and holds_truth_values(value[1:]):
                raise truth_value_error("The trial's g or h", value[1:])
            g, h = (
                as_reals(f"The trial's {name}", part, f"{size} numbers", size)
                for name, part, size in zip("gh", value[1:], self._sizes, strict=True)
            )
            return np.concatenate([self._objective("The trial's f", value[0]), g.ravel(), h.ravel()])
        if not (n_ineq or n_eq):
            return self._objective("The trial", value)
        if isinstance(value, tuple | list) or np.size(value) != 1 or not math.isnan(as_number("The trial", value)):
            raise InputError(
                f"The trial's value is {brief(value)}. Tell (f, g, h), with {n_ineq} values in g and {n_eq} in h, "
                "or NaN for a failure."
            )
        return np.full(1 + self._exchange.term_count + n_ineq + n_eq, np.nan)

    def _objective(self, source: str, value: Any) -> Array:
        """With the terms after it, if there are any."""
        sign = self._problem.sign
        if not self._has_terms:
            return np.array([sign * (value if isinstance(value, float) else as_number(source, value))])
        return _with_sum(source, sign * as_reals(source, value, "its terms").ravel(), self._exchange.term_count)


def _with_sum(source: str, terms: Array, count: int) -> Array:
    """`count` is 0 while the number of terms is unknown."""
    if terms.size == 1 and np.isnan(terms[0]):
        return np.full(1 + count, np.nan)
    if not terms.size or count not in (0, terms.size):
        raise InputError(
            f"{source} has {terms.size} terms, but the run has {count or 'at least one'}. "
            "Tell them all, or NaN for a failure."
        )
    with np.errstate(all="ignore"):
        return np.append(terms.sum(), terms)


def count_out(optimizer: Optimizer) -> int:
    """The trials that were out before a resume, and have not been offered since."""
    return len(optimizer._exchange.again)


def known_trials(optimizer: Optimizer) -> dict[int, Array]:
    """The points of those that can be told."""
    exchange = optimizer._exchange
    return {number: optimizer._problem.apart(exchange.point(number))[0] for number in exchange.tellable()}


def tell_all(optimizer: Optimizer, told: Sequence[tuple[int, Array]]) -> None:
    """Trials' ids with f, g and h end to end. Whatever happens to the disk or the process, all are kept or none."""
    signed = []
    for number, values in told:
        f, others = np.split(values, [values.size - sum(optimizer._sizes)])
        objective = optimizer._objective(f"Trial {number}", f if optimizer._has_terms else f[0])
        signed.append((number, np.append(objective, others)))
    optimizer._exchange.tell(signed)


def _is_same_point(variables: Variables, given: Any, asked: Array) -> bool:
    if not variables.by_name:
        return np.array_equal(given, asked)
    params = variables.params(asked) or {}
    if not (isinstance(given, Mapping) and given.keys() >= params.keys()):
        return False
    for slot in variables.slots:
        ours, theirs = params[slot.name], given[slot.name]
        if slot.options is None:
            if not (ours == theirs if type(ours) is type(theirs) is float else np.array_equal(ours, theirs)):
                return False
        elif ours is not theirs:
            with contextlib.suppress(InputError):  # an option that has been pickled may equal no original
                if not np.array_equal(slot.numbers("x", ours), slot.numbers("x", theirs)):
                    return False
    return True


def _number_of(trial: Any) -> int:
    if isinstance(trial, Trial):
        return trial.id
    if isinstance(trial, numbers.Integral) and not isinstance(trial, bool):
        return int(trial)
    raise InputError(f"tell needs a trial from ask(), or its id, but got {brief(trial)}.")


def _close_in_owner(exchange: Exchange, owner: int) -> None:
    """A forked child has a copy of it, but none of its threads."""
    if os.getpid() == owner:
        exchange.close()

"""The problem: bounds, an objective and constraints."""

import dataclasses
from collections.abc import Callable, Mapping, Sized
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import sparray, spmatrix

from ccray._model.ambiguity import refuse_two_readings
from ccray._model.constraints import (
    Constraints,
    Names,
    Rows,
    as_args,
    joint_constraints,
    order_of,
    parse_constraints,
    residual_rows,
    term_rows,
)
from ccray._model.definition import Definition, takes_seed
from ccray._model.errors import InputError, brief, flag, whole_number
from ccray._model.gradients import parse_jac, parse_sparsity
from ccray._model.inputs import Bounds, IndexLists, parse_index_lists
from ccray._model.term_patterns import parse_term_pattern
from ccray._model.terms import Terms
from ccray._model.variables import parse_variables

TermsArgument: TypeAlias = bool | IndexLists | ArrayLike | sparray | spmatrix | None
_MOST_BATCH_SIZE = 100_000


class Problem:
    """A function to minimise over a box, with optional constraints.

    `problem(x)` is the objective, and `problem.constraints(x)` is `(g, h)` with `g <= 0` and `h == 0`
    wanted. `optimum` (the least value) and `groups` (sets of interacting variables) are None where unknown.
    A problem is frozen once built, apart from its labels, `name` and `optimum`.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        bounds: Bounds,
        *,
        args: Any = (),
        constraints: Constraints = (),
        batch: bool = False,
        name: str | None = None,
        optimum: float | None = None,
        groups: IndexLists | None = None,
        integrality: ArrayLike | None = None,
        log_scale: ArrayLike | None = None,
        jac: Callable[..., Any] | bool | None = None,
        terms: TermsArgument = None,
        seeded: bool = False,
    ) -> None:
        if not callable(fun):
            raise InputError(f"The objective must be a function or a ccray.Problem, but got {brief(fun)}.")
        refuse_two_readings(bounds)
        variables = parse_variables(bounds, integrality, log_scale)
        self._definition = Definition(
            fun=fun,
            variables=variables,
            name=str(name or getattr(fun, "__name__", type(fun).__name__)),
            args=as_args(args),
            batch=bool(batch),
            constraints=parse_constraints(constraints, variables.dim),
            optimum=optimum,
            groups=None if groups is None else _parse_groups(groups, variables.dim),
            jac=parse_jac(jac),
        )
        self._definition = with_seeds(with_terms(self._definition, terms), seeded)

    @classmethod
    def from_terms(
        cls,
        term: Callable[..., Any],
        variables: IndexLists,
        bounds: Bounds,
        *,
        args: Any = (),
        constraints: Constraints = (),
        name: str | None = None,
        optimum: float | None = None,
        integrality: ArrayLike | None = None,
        log_scale: ArrayLike | None = None,
    ) -> "Problem":
        """The sum over k of `term(k, x, *args)`, where term k reads only `x[variables[k]]`.

        Only terms whose variables moved are computed again. `x` is read-only and is reused between calls.
        """
        problem = cls(
            term,
            bounds,
            constraints=constraints,
            name=name,
            optimum=optimum,
            integrality=integrality,
            log_scale=log_scale,
        )
        terms = Terms(term, parse_index_lists("variables", variables, problem.dim), as_args(args))
        problem._redefine(terms=terms)
        terms.check_declared_variables(problem._definition.space)
        return problem

    @classmethod
    def from_model(
        cls,
        model: Callable[..., Any],
        bounds: Bounds,
        *,
        args: Any = (),
        batch: bool = False,
        name: str | None = None,
        integrality: ArrayLike | None = None,
        log_scale: ArrayLike | None = None,
        terms: TermsArgument = None,
        seeded: bool = False,
    ) -> "Problem":
        """For a model whose one call returns `(f, g, h)`, with `g <= 0` and `h == 0` wanted.

        It is called once a point. `g` and `h` are numbers or arrays, which may be empty, or dicts of them by name.
        With `terms`, `f` is a vector.
        """
        problem = cls(model, bounds, args=args, batch=batch, name=name, integrality=integrality, log_scale=log_scale)
        problem._redefine(joint=True, constraints=joint_constraints(1, 1))
        return problem_from(with_seeds(with_terms(problem._definition, terms), seeded))

    @classmethod
    def from_residuals(
        cls,
        residuals: Callable[..., Any],
        bounds: Bounds,
        *,
        args: Any = (),
        jac: Callable[..., Any] | None = None,
        jac_sparsity: Any = None,
        constraints: Constraints = (),
        batch: bool = False,
        name: str | None = None,
        integrality: ArrayLike | None = None,
        log_scale: ArrayLike | None = None,
    ) -> "Problem":
        """The sum of the squares of `residuals(x, *args)`, as `least_squares` minimises it."""
        refuse_two_readings(bounds, fit=True)
        kinds: dict[str, Any] = {"integrality": integrality, "log_scale": log_scale}
        problem = cls(residuals, bounds, args=args, constraints=constraints, batch=batch, name=name, **kinds)
        return problem_from(of_residuals(problem._definition, jac, jac_sparsity))

    @property
    def dim(self) -> int:
        return self._definition.dim

    @property
    def lower(self) -> NDArray[np.float64]:
        return self._definition.variables.lower

    @property
    def upper(self) -> NDArray[np.float64]:
        return self._definition.variables.upper

    @property
    def groups(self) -> list[NDArray[np.int64]] | None:
        groups = self._definition.groups
        return None if groups is None else [group.copy() for group in groups]

    @property
    def name(self) -> str:
        return self._definition.name

    @name.setter
    def name(self, name: str) -> None:
        self._redefine(name=str(name))

    @property
    def optimum(self) -> float | None:
        return self._definition.optimum

    @optimum.setter
    def optimum(self, optimum: float | None) -> None:
        self._redefine(optimum=optimum)

    def __call__(self, x: ArrayLike | Mapping[str, Any], seed: int = 0) -> float:
        return float(self._definition.objective_blocks(self._row(x, seed))[0][0, 0])

    def _row(self, x: ArrayLike | Mapping[str, Any], seed: int) -> NDArray[np.float64]:
        point = self._definition.variables.point("x", x)
        return (np.append(point, seed) if self._definition.seeded else point)[None]

    def constraints(
        self, x: ArrayLike | Mapping[str, Any], seed: int = 0
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        definition, point = self._definition, self._row(x, seed)
        names: list[Names] = []
        blocks = definition.objective_blocks(point, names=names)[1:] if definition.joint_count else []
        for k, own in enumerate(names, definition.joint_count - 2):  # in the order of the user's dicts
            blocks[k] = blocks[k][:, order_of(own)] if own else blocks[k]
        blocks += definition.constraint_blocks(point, definition.constraints[len(blocks) :])
        rows = Rows(definition.constraints, [block.size for block in blocks], 0.0)
        return rows.standard_form(np.concatenate([[], *(block[0] for block in blocks)]))

    def __repr__(self) -> str:
        return f"<Problem {self.name!r}: {self.dim} variables>"

    def _redefine(self, **changes: Any) -> None:
        self._definition = dataclasses.replace(self._definition, **changes)


def _parse_groups(groups: IndexLists, dim: int) -> tuple[NDArray[np.int64], ...]:
    if isinstance(groups, Sized) and not len(groups):
        return ()
    return tuple(parse_index_lists("groups", groups, dim))


def of_residuals(definition: Definition, jac: Any, jac_sparsity: Any) -> Definition:
    """The same problem, with its function taken to return residuals."""
    if definition.terms or definition.reports_terms or definition.joint or definition.jac:
        raise InputError(f"{definition.name} has no residuals. Build it with Problem.from_residuals, or use minimize.")
    old = definition.constraints[0].jac if definition.residuals else None
    given = parse_jac(jac, residuals=True)
    rows = residual_rows(given if callable(given) else old), *definition.constraints[definition.joint_count :]
    sparsity = definition.sparsity if jac_sparsity is None else parse_sparsity(jac_sparsity, definition.dim)
    return dataclasses.replace(definition, constraints=rows, sparsity=sparsity)


def with_terms(definition: Definition, terms: TermsArgument) -> Definition:
    """The same problem, with its function taken to return the terms of a sum."""
    if terms is None or (isinstance(terms, bool | np.bool_) and not terms):
        return definition
    if definition.residuals or definition.terms:
        kind = "residuals" if definition.residuals else "terms of its own"
        raise InputError(f"{definition.name} has {kind}. terms= is for a function that returns a vector to be summed.")
    if definition.jac is True:
        raise InputError("With terms=, the function returns only its terms. Give jac as a function, for their sum.")
    given = definition.sparsity if isinstance(terms, bool | np.bool_) else parse_term_pattern(terms, definition.dim)
    rows = term_rows(), *definition.constraints[definition.reports_terms :]
    return dataclasses.replace(definition, constraints=rows, sparsity=given)


def with_seeds(definition: Definition, seeded: Any) -> Definition:
    if not flag("seeded", seeded):
        return definition
    if definition.terms or not takes_seed(definition.fun):
        raise InputError(
            f"seeded=True calls the model with seed=<int>, but {definition.name} takes no seed. Add a parameter of "
            "that name, and draw all the model's random numbers from it, as with np.random.default_rng(seed)."
        )
    return dataclasses.replace(definition, seeded=True)


def with_sign(definition: Definition, maximize: Any) -> Definition:
    if not flag("maximize", maximize):
        return definition
    if definition.residuals:
        raise InputError("A fit minimises its sum of squares. Leave maximize=True out.")
    return dataclasses.replace(definition, maximize=True)


def with_batch_size(definition: Definition, batch_size: Any) -> Definition:
    if batch_size is None:
        return definition
    if not definition.batch:
        raise InputError("batch_size is the most rows in a call, so it needs batch=True and a model that takes rows.")
    if (rows := whole_number("batch_size", batch_size)) > _MOST_BATCH_SIZE:
        raise InputError(f"batch_size is {rows:,}, and ccray plans for at most {_MOST_BATCH_SIZE:,}. Pass that.")
    return dataclasses.replace(definition, batch_size=rows)


def with_jac(definition: Definition, jac: Any) -> Definition:
    if not (given := parse_jac(jac)):
        return definition
    if definition.residuals:
        raise InputError(
            f"{definition.name} has residuals. Give their Jacobian to least_squares, or where it is built."
        )
    if given is True and (definition.terms or definition.reports_terms or definition.joint):
        raise InputError(f"{definition.name} does not return (value, gradient). Give jac as a function.")
    return dataclasses.replace(definition, jac=given)


def definition_of(problem: Problem) -> Definition:
    return problem._definition


def problem_from(definition: Definition) -> Problem:
    problem = Problem.__new__(Problem)
    problem._definition = definition
    return problem


def redefined(problem: Problem, **changes: Any) -> Problem:
    """A copy with other fields of its `Definition`."""
    return problem_from(dataclasses.replace(problem._definition, **changes))

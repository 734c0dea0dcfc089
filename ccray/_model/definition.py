"""The frozen problem that the rest of ccray works on. `Problem` is its public face."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from ccray._model.ambiguity import holds_truth_values, truth_value_error
from ccray._model.constraints import Constraint, Names, parse_constraints
from ccray._model.errors import InputError, brief
from ccray._model.fields import Field, fields_of
from ccray._model.gradients import Derivatives, as_jacobian, stacked, value_and_gradient
from ccray._model.inputs import as_number, as_reals
from ccray._model.space import Space
from ccray._model.terms import Terms, tree_sum
from ccray._model.variables import Variables
from ccray._numerics.types import Array

# Rows per call under batch=True. A function's last bits may depend on the batch, so this never depends on the workers.
_BATCH_ROWS = 50


class Origin(NamedTuple):
    """How the command line can build a problem again."""

    name: str
    dim: int | None = None
    data: str | None = None
    instance: int = 1
    residuals: bool = False
    jac: str | None = None
    jac_sparsity: str | None = None
    replaced: list[str] | None = None  # which of bounds, integrality and log_scale were not its own; None if unknown


@dataclass(frozen=True, eq=False)
class Definition:
    fun: Callable[..., Any]
    variables: Variables
    name: str
    args: tuple[Any, ...] = ()
    batch: bool = False
    constraints: tuple[Constraint, ...] = ()
    joint: bool = False  # the objective's call also yields g and h, the first two constraints after any terms
    terms: Terms | None = None
    optimum: float | None = None
    groups: tuple[Array, ...] | None = None
    origin: Origin | None = None
    black_box: bool = False  # a benchmark: its structure is used only when asked for
    jac: Callable[..., Any] | bool = False  # True: the objective returns its gradient too
    sparsity: Any = None  # which variables each residual or term reads, if the user knows it
    priors: tuple[Field, ...] = ()  # of a fit. Their whitened deviations follow the model's own residuals
    seeded: bool = False  # `fun` takes a seed, which each point then has as a last entry
    batch_size: int | None = None  # the most rows in a call, if the search is to save calls
    maximize: bool = False  # the objective, its terms and its gradient are then negated as they arrive

    def __post_init__(self) -> None:
        compiled = any(hasattr(function, "py_func") for function, _ in self.functions())
        if self.variables.by_name and (self.terms or compiled):
            raise InputError(
                "Named variables arrive as a dict, which an @njit function or a sum of terms cannot take. "
                "Give the bounds as pairs, with integrality and log_scale."
            )

    @property
    def dim(self) -> int:
        return self.variables.dim

    @functools.cached_property
    def space(self) -> Space:
        return Space(self.variables)

    @property
    def sign(self) -> float:
        return -1.0 if self.maximize else 1.0

    @property
    def is_users_python(self) -> bool:
        """Whether each evaluation calls Python code of the user's for the whole point."""
        compiled = all(hasattr(function, "py_func") for function, _ in self.functions())
        return not (compiled or self.black_box or self.terms)

    @property
    def call_rows(self) -> int:
        """The most points in one call of user code."""
        return self.batch_size or (_BATCH_ROWS if self.batch else 1)

    def apart(self, points: Array) -> tuple[Array, Any]:
        """The variables of a point or of rows, and the seed of each; None for a model that takes none."""
        if not self.seeded:
            return points, None
        return points[..., :-1], int(points[-1]) if points.ndim == 1 else points[:, -1].astype(np.int64)

    @functools.cached_property
    def _seed_takers(self) -> list[Callable[..., Any]]:
        others = [self.jac, *(function for c in self.constraints for function in (c.function, c.jac))]
        return [self.fun, *(other for other in others if callable(other) and takes_seed(other, by_name=True))]

    @property
    def joint_count(self) -> int:
        """How many of the constraints come from the objective's call."""
        return 2 * self.joint + self.residuals + self.reports_terms

    @functools.cached_property
    def residuals(self) -> bool:
        """Whether `fun` returns residuals, which stand as the first constraint."""
        return bool(self.constraints) and self.constraints[0].residual

    @functools.cached_property
    def reports_terms(self) -> bool:
        """Whether `fun` returns the terms of a sum, which stand as the first constraint."""
        return bool(self.constraints) and self.constraints[0].summed

    @functools.cached_property
    def shows_declared_terms(self) -> bool:
        """Whether a search may ask for the values of a `from_terms` problem's terms, in place of derivatives."""
        return bool(self.terms and not (self.black_box or self.terms.outer or self.constraints or self.jac))

    @functools.cached_property
    def fields(self) -> tuple[Field, ...]:
        return fields_of(self.variables, self.priors)

    @functools.cached_property
    def prior_slopes(self) -> Any:
        """Of the residuals that the priors add."""
        everything = sparse.eye_array(self.dim, format="csr")
        return sparse.vstack([sparse.csr_array(prior.whitening()) @ everything[prior.places] for prior in self.priors])

    @functools.cached_property
    def guards(self) -> list[int]:
        """The constraints that must hold before the objective is called."""
        return [k for k, constraint in enumerate(self.constraints) if constraint.keep_feasible is not None]

    @property
    def in_one_piece(self) -> bool:
        """Whether a point must be computed by `blocks`, rather than part by part."""
        return bool(self.jac is True or self.residuals or self.reports_terms or self.guards or self.seeded)

    def functions(self) -> list[tuple[Callable[..., Any], tuple[Any, ...]]]:
        """All user code, with its arguments."""
        return [(self.fun, self.args), *((c.function, c.args) for c in self.constraints if c.function)]

    def with_variables(self, bounds: Any = None, integrality: Any = None, log_scale: Any = None) -> "Definition":
        """With whatever is given in place of its own."""
        old = self.variables
        if bounds is None and integrality is None and log_scale is None:
            return self
        if isinstance(bounds, Mapping):
            raise InputError(f"{self.name} has its own variables. Name them where the problem is built.")
        new = old.changed(bounds, integrality, log_scale)
        narrower = (new.lower > old.lower).any() or (new.upper < old.upper).any() or (new.integer > old.integer).any()
        return dataclasses.replace(self, variables=new, optimum=None if narrower else self.optimum)

    def with_more_constraints(self, constraints: Any) -> "Definition":
        more = parse_constraints(constraints, self.dim, first=len(self.constraints) - self.joint_count)
        return dataclasses.replace(self, constraints=self.constraints + more)

    def named_blocks(self, points: Array) -> tuple[list[Any], list[Names]]:
        names: list[Names] = []
        return self.blocks(points, names=names), names

    def blocks(self, points: Array, gradients: list[Any] | None = None, names: list[Names] | None = None) -> list[Any]:
        """The objective and each constraint, one row per point. Without `batch`, give one point.

        Where a guard is broken the objective is inf, and what else its call would yield is NaN, or None if there was
        no call. `gradients` receives what the objective returns beside its value, and `names` those of g and h.
        """
        if not self.guards:
            blocks = self.objective_blocks(points, gradients, names)
            return blocks + list(self.constraint_blocks(points, self.constraints[len(blocks) - 1 :]))
        first = self.joint_count
        others = list(self.constraint_blocks(points, self.constraints[first:]))
        admitted = np.all([self.constraints[k].admits(others[k - first]) for k in self.guards], axis=0)
        own: list[Any] = [np.full((len(points), 1), np.inf), *[None] * first]
        for k, block in enumerate(self.objective_blocks(points[admitted], gradients, names) if admitted.any() else []):
            own[k] = np.full((len(points), block.shape[1]), np.nan if k else np.inf)
            own[k][admitted] = block
        return own + others

    def differentiate(self, x: Array, sizes: list[int]) -> Derivatives:
        """Calls every `jac` that there is. `sizes` are the constraints' rows."""
        if self.terms and self.shows_declared_terms:
            values = self.sign * self.terms.values(x, self.terms.fresh_args())
            return Derivatives(values[None], np.array([tree_sum(values)]))
        gradients, outputs = list[Any](), None
        if self.jac is True:
            blocks = self.blocks(x[None], gradients)
            self.check_sizes(blocks[1:], range(len(sizes)), sizes)
            outputs = np.concatenate([block[0] for block in blocks])
            if not np.isfinite(outputs).all():
                return Derivatives(None, outputs)
        elif callable(self.jac):
            gradients.append(self._call(self.jac, self.args, x[None]))
        source = "The objective's gradient" if self.jac is True else "jac"
        parts = [self.sign * as_jacobian(source, gradient, 1, self.variables) for gradient in gradients]
        for constraint, size in zip(self.constraints, sizes, strict=True):
            if constraint.jac:
                value = self._call(constraint.jac, self.args if constraint.residual else constraint.args, x[None])
                added = [self.prior_slopes] if constraint.residual and self.priors else []
                own = size - sum(slopes.shape[0] for slopes in added)
                parts += [as_jacobian(self.jac_name(constraint), value, own, self.variables), *added]
        return Derivatives(stacked(parts), outputs)

    @staticmethod
    def jac_name(constraint: Constraint) -> str:
        return "jac" if constraint.residual else f"The jac of {constraint.name}"

    def check_sizes(self, blocks: list[Any], which: Sequence[int], sizes: list[int]) -> None:
        for k, block in zip(which, blocks, strict=True):
            if block is not None and block.shape[1] != sizes[k]:
                raise InputError(
                    f"{self.constraints[k].name} returned {block.shape[1]} values a point, after "
                    f"{sizes[k]} at first. Their number must not change."
                )

    def objective_blocks(
        self, points: Array, gradients: list[Any] | None = None, names: list[Names] | None = None
    ) -> list[Array]:
        blocks = self._returned_blocks(points, gradients, [] if names is None else names)
        signed = (1 + self.reports_terms) * self.maximize
        return [-block for block in blocks[:signed]] + blocks[signed:]

    def _returned_blocks(self, points: Array, gradients: list[Any] | None, names: list[Names]) -> list[Array]:
        if self.terms:
            outputs = self.terms.outputs(points[0])[None]
            if not self.joint:
                return [outputs]
            return np.split(outputs, [1, 1 + self.constraints[0].low.size], axis=1)
        value = self._call(self.fun, self.args, points)
        if self.residuals:
            return self._squares(self._rows(self.constraints[0].name, value, len(points), truth_values=True), points)
        if self.jac is True:
            value, gradient = value_and_gradient(value)
            if gradients is not None:
                gradients.append(gradient)
        if self.joint and not (isinstance(value, tuple | list) and len(value) == 3):
            raise InputError(f"The model returned {brief(value)}. It must return (f, g, h); g and h may be [].")
        value, *others = value if self.joint else [value]
        limits = [self._limit_rows(other, len(points), names) for other in others]
        if self.reports_terms:
            terms = self._counted("term", self._rows(self.constraints[0].name, value, len(points), truth_values=True))
            with np.errstate(all="ignore"):
                return [terms.sum(axis=1, keepdims=True), terms, *limits]
        if self.batch:
            wanted = f"one number for each of the {len(points)} rows of its input, as batch=True"
            objective = as_reals("The objective", value, wanted, len(points)).reshape(-1, 1)
        else:
            objective = np.array([[as_number("The objective", value)]])
        return [objective, *limits]

    def _limit_rows(self, value: Any, count: int, names: list[Names]) -> Array:
        """A dict's entries are put in the order of their names, which no call or process can change."""
        if not isinstance(value, Mapping):
            names.append([])
            return self._rows("The model's g or h", value, count)
        parts = {str(name): self._rows(f"The constraint {name!r}", part, count) for name, part in value.items()}
        names.append([(name, part.shape[1]) for name, part in parts.items()])
        return np.hstack([np.zeros((count, 0)), *(parts[name] for name in sorted(parts))])

    def _counted(self, kind: Literal["residual", "term"], rows: Array) -> Array:
        count, pattern = rows.shape[1], "jac_sparsity" if kind == "residual" else "the pattern in terms="
        if not count:
            raise InputError(f"The {kind} function returned no values. It must return at least one.")
        if self.sparsity is not None and self.sparsity.shape[0] != count:
            raise InputError(
                f"The {kind} function returned {count} values, but {pattern} has {self.sparsity.shape[0]} rows. "
                "Give a row for each."
            )
        return rows

    def _squares(self, residuals: Array, points: Array) -> list[Array]:
        residuals = self._counted("residual", residuals)
        if self.priors:
            residuals = np.hstack([residuals, *(p.whitened(points[:, p.places] - p.mean) for p in self.priors)])
        with np.errstate(over="ignore"):
            return [np.square(residuals).sum(axis=1, keepdims=True), residuals]

    def constraint_blocks(self, points: Array, constraints: Sequence[Constraint]) -> Iterator[Array]:
        for constraint in constraints:
            if constraint.function is None:
                yield (constraint.matrix @ points[:, : self.dim].T).T
            else:
                value = self._call(constraint.function, constraint.args, points)
                yield self._rows(constraint.name, value, len(points), truth_values=constraint.takes_truth_values)

    def _call(self, function: Callable[..., Any], args: tuple[Any, ...], points: Array) -> Any:
        x, seed = self.apart(points if self.batch else points[0])
        given = self.variables.params(x.copy()) if self.variables.by_name else x.copy()
        if self.seeded and any(function is taker for taker in self._seed_takers):
            return function(given, *args, seed=seed)
        return function(given, *args)

    def _rows(self, source: str, value: Any, count: int, *, truth_values: bool = False) -> Array:
        if not truth_values and holds_truth_values(value) and np.size(np.array(value, object)):
            raise truth_value_error(source, value)
        array = as_reals(source, value, "real numbers")
        if self.batch and array.size and array.shape[:1] != (count,) and (count > 1 or array.ndim):
            raise InputError(
                f"{source} returned shape {array.shape} for {count} point(s). With batch=True it must return "
                "one row per point: shape (points,) or (points, constraints)."
            )
        return array.reshape(count, array.size // count).copy()


def takes_seed(function: Callable[..., Any], *, by_name: bool = False) -> bool:
    """With `by_name`, only a parameter of that name counts, and not `**keywords`."""
    try:
        parameters = inspect.signature(getattr(function, "py_func", function)).parameters.values()
    except (TypeError, ValueError):  # a built-in with no signature may take anything
        return not by_name
    named = any(p.name == "seed" and p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY) for p in parameters)
    return named or (not by_name and any(p.kind == p.VAR_KEYWORD for p in parameters))

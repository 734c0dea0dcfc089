"""The linearised posterior of a fit, from slopes that the search has already paid for. Like `curve_fit`, it ignores
bounds and constraints."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ccray._engine.state import RunState
from ccray._evaluation.job import Linearisation
from ccray._model.definition import Definition
from ccray._model.fields import Field, first_modes
from ccray._model.state import versioned
from ccray._numerics.types import Array

_UNDETERMINED = 1e-6  # of the largest singular value: probed slopes are no more exact than this
_INVOLVED = 1e-3  # a variable with such a share in a direction that the data do not determine is not determined either
_LINEAR = 0.3  # of the residuals' change since the slopes were probed: the most that those may have missed
_NEGLIGIBLE = 1e-6  # of the residuals and of their terms: so small a change needs no explaining
_MOST_DENSE = 2500  # variables. Beyond this, a sparse fit's errors are estimated from draws
_DRAWS = 400  # which give them to about 4%
_TOO_FEW = " The run had too few evaluations to measure the slopes at its best point, so `stderr` is NaN."
_PARTLY = " The run had too few evaluations to probe every variable that has no prior, so their `stderr` is NaN."


class _Spread(NamedTuple):
    """The covariance is root' root, plus the prior's own in the directions that the modes do not reach."""

    root: Array
    unknown: Array  # a mask of the variables that the data do not determine, or that were not probed
    reached: Array  # rows, which span the modes and are orthonormal under the prior


@versioned("posterior", 1)
@dataclass
class Posterior:
    x: Array
    residuals: Array  # with those of the priors
    fields: tuple[Field, ...]
    fixed: Array  # a mask
    linearisation: Linearisation | None  # None if there is none near x
    seed: int = 0

    @property
    def _priors(self) -> list[Field]:
        return [field for field in self.fields if field.sd is not None]

    @property
    def own_residuals(self) -> Array:
        return self.residuals[: max(self.residuals.size - sum(field.size for field in self._priors), 0)]

    @property
    def caveat(self) -> str:
        if self.linearisation is None:
            return _TOO_FEW
        return _PARTLY if self.linearisation.in_modes and self._unprobed().any() else ""

    @property
    def is_small(self) -> bool:
        """Whether its errors take no time to compute."""
        return self.x.size**2 * (self.x.size + self.residuals.size) < 1e7

    def jac(self) -> Any:
        """Of the model's own residuals; None unless every variable was probed."""
        found = self.linearisation
        if found is None or found.in_modes:
            return None
        slopes = found.slopes()[: self.own_residuals.size]
        return slopes @ sparse.eye_array(self.x.size, format="csr")[found.indices]

    def stderr(self) -> Array:
        found = self.linearisation
        if found is None:
            return np.where(self.fixed, 0.0, np.nan)
        if self._is_large_and_sparse():
            errors = np.sqrt(np.mean(np.square(self._sparse_draws(_DRAWS, self._rng(None))), axis=0))
            return np.where(self.fixed, 0.0, np.where(self._not_searched(), np.nan, errors))
        root, unknown, reached = self._spread()
        variances = np.square(root).sum(axis=0)
        for field in self._priors if found.in_modes else ():
            variances[field.places] += np.maximum(
                field.variances() - np.square(reached[:, field.places]).sum(axis=0), 0
            )
        errors = np.where(unknown, np.nan if found.in_modes else np.inf, np.sqrt(variances))
        return np.where(self.fixed, 0.0, np.where(self._not_searched(), np.nan, errors))

    def samples(self, count: int, seed: Any) -> Array:
        """A variable whose error is not finite is NaN."""
        found, rng = self.linearisation, self._rng(seed)
        if found is None:
            return np.tile(np.where(self.fixed, self.x, np.nan), (count, 1))
        if self._is_large_and_sparse():
            draws = self._sparse_draws(count, rng)
            return np.where(
                self.fixed, self.x, np.where(self._not_searched() | np.isinf(draws), np.nan, self.x + draws)
            )
        root, unknown, reached = self._spread()
        draws = rng.standard_normal((count, len(root))) @ root
        if found.in_modes:
            white, of_prior = rng.standard_normal((count, self.x.size)), np.zeros((count, self.x.size))
            for field in self._priors:
                of_prior[:, field.places] = field.coloured(white[:, field.places])
            draws += of_prior - (white @ self._whitened(reached).T) @ reached
        return np.where(self.fixed, self.x, np.where(unknown | self._not_searched(), np.nan, self.x + draws))

    def _not_searched(self) -> Array:
        """A mask of the variables that have no slopes, as integers have none."""
        assert self.linearisation
        return ~np.isin(np.arange(self.x.size), self.linearisation.indices)

    def _rng(self, seed: Any) -> np.random.Generator:
        return np.random.default_rng(self.seed if seed is None else seed)

    def _whitened(self, deviations: Array) -> Array:
        white = np.zeros(deviations.shape)
        for field in self._priors:
            white[:, field.places] = field.whitened(deviations[:, field.places])
        return white

    def _data_error(self, rank: int) -> float:
        """With a prior the residuals come divided by it. Otherwise it is estimated from them."""
        freedom = self.residuals.size - rank
        return 1.0 if self._priors else np.sqrt(self.residuals @ self.residuals / freedom) if freedom > 0 else np.inf

    def _modes(self) -> Array:
        assert self.linearisation
        return first_modes(self.fields, self.linearisation.slopes().shape[1], np.ones(self.x.size)) * ~self.fixed

    def _unprobed(self) -> Array:
        """A mask of the fields with no prior, unless they are single numbers: those are among the first modes."""
        assert self.linearisation
        unprobed, all_have_one = np.zeros(self.x.size, bool), len(self.fields) <= self.linearisation.slopes().shape[1]
        for field in self.fields:
            unprobed[field.places] = field.sd is None and (field.size > 1 or not all_have_one)
        return unprobed & ~self.fixed

    def _spread(self) -> _Spread:
        found = self.linearisation
        assert found
        slopes = found.slopes()
        root, undetermined = _inverse_root(slopes.toarray() if sparse.issparse(slopes) else slopes)
        error = self._data_error(len(root))
        root, undetermined = root * (error if error < np.inf else 0.0), undetermined | (error == np.inf)
        if not found.in_modes:
            placing = sparse.eye_array(self.x.size, format="csr")[found.indices]
            return _Spread(root @ placing, undetermined @ placing > 0, root[:0])
        modes = self._modes()
        unknown = self._unprobed() | (modes[undetermined] != 0).any(axis=0)
        for field in self._priors:
            unknown[field.places] = False
        return _Spread(root @ modes, unknown, _inverse_root(self._whitened(modes).T)[0] @ modes)

    def _is_large_and_sparse(self) -> bool:
        assert self.linearisation
        return self.x.size > _MOST_DENSE and len(self.linearisation.entries) > 1

    def _sparse_draws(self, count: int, rng: np.random.Generator) -> Array:
        """Each is the fit to a draw of the data's error. They are infinite if the data leave any direction free."""
        from scipy.sparse.linalg import splu

        found = self.linearisation
        assert found
        slopes, draws = found.slopes(), np.zeros((count, self.x.size))
        error = self._data_error(found.indices.size)
        try:
            factors = splu(sparse.csc_array(slopes.T @ slopes))
        except RuntimeError:  # singular
            error = np.inf
        for row in draws:
            row[found.indices] = (
                error if error == np.inf else error * factors.solve(rng.standard_normal(slopes.shape[0]) @ slopes)
            )
        return draws


def _inverse_root(slopes: Array) -> tuple[Array, Array]:
    """R, with R' R the pseudo-inverse of slopes' slopes; and a mask of the columns that they leave undetermined."""
    norms = np.linalg.norm(slopes, axis=0)
    norms[norms == 0] = 1.0
    values, vectors = np.linalg.eigh((slopes / norms).T @ (slopes / norms))
    known = values > _UNDETERMINED**2 * values[-1]
    root = vectors[:, known].T / np.sqrt(values[known])[:, None] / norms
    return root, np.linalg.norm(vectors[:, ~known], axis=1) > _INVOLVED


def posterior_of(problem: Definition, state: RunState, residuals: Array) -> Posterior:
    space, found = problem.space, state.linearisation if np.isfinite(state.evaluated.fun) else None
    x = state.evaluated.point(space, state.starts)
    if found and not (found.in_modes or _holds_at(found, problem, state, residuals)):
        found = None
    if found and found.in_modes and not problem.priors:
        found = None
    return Posterior(x.copy(), residuals.copy(), problem.fields, space.lower == space.upper, found)


def _holds_at(found: Linearisation, problem: Definition, state: RunState, residuals: Array) -> bool:
    """Whether slopes from another point explain how the residuals have changed since."""
    x, log = state.evaluated.x[found.indices], problem.space.log[found.indices]
    stretch, slopes = np.exp(found.part, out=np.ones(x.size), where=log), found.slopes()
    predicted = slopes @ ((x - found.part) * stretch)
    missed = np.linalg.norm(residuals - found.outputs[1 : 1 + residuals.size] - predicted)
    size = np.linalg.norm(abs(residuals) + abs(slopes) @ np.where(log, stretch, abs(x)))
    error = 3 * np.linalg.norm(state.measured.accuracy.errors(state.evaluated.outputs)[1 : 1 + residuals.size])
    return bool(missed <= _LINEAR * np.linalg.norm(predicted) + _NEGLIGIBLE * size + error)

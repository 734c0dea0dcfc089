"""Which variables each term, residual and constraint reads: as the user gave it, and when to learn the rest."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from ccray._engine.measurements.base import Measurement
from ccray._engine.measurements.structure import Learned
from ccray._engine.record import Phase
from ccray._engine.tuning import TUNING
from ccray._evaluation import patterns
from ccray._evaluation.job import Capabilities, Gate, OneOff
from ccray._grouping.structure import from_pattern
from ccray._model.constraints import Rows
from ccray._model.definition import Definition
from ccray._model.pattern import Pattern
from ccray._numerics.types import Array

if TYPE_CHECKING:
    from ccray._engine.rounds.run import Round, Run

_LEAST_VARIABLES = 120  # without terms: the first Jacobian's single probes show a smaller pattern for nothing
_LEAST_EVALS = 20  # that pooled probes need to find anything
_MOST_FOR_TERMS = 5  # evaluations a variable, which is more than any sparse pattern needs


def given_pattern(problem: Definition, rows: Rows) -> Pattern | None:
    """Until they are learned, nonlinear constraints count as dense."""
    return None if problem.sparsity is None else _assembled(problem, rows, np.zeros(rows.count, bool), None)


def _placed(matrix: Any, places: Array, count: int) -> Any:
    """Its rows, at these places among so many."""
    selection = sparse.csr_array((np.ones(places.size), (places, np.arange(places.size))), (count, places.size))
    return selection @ sparse.csr_array(matrix != 0).astype(float)


def _assembled(problem: Definition, rows: Rows, probed: Array, found: Pattern | None) -> Pattern:
    """Of all the rows. `found` is of those in the mask `probed`."""
    matrix, dense = sparse.csr_array((rows.count, problem.dim)), ~rows.linear
    if problem.sparsity is not None:
        given = sparse.vstack([problem.sparsity, problem.prior_slopes != 0]) if problem.priors else problem.sparsity
        matrix, dense[: rows.parts] = matrix + _placed(given, np.arange(rows.parts), rows.count), False
    if rows.matrix is not None:
        matrix = matrix + _placed(rows.matrix, np.flatnonzero(rows.linear), rows.count)
    if found:
        matrix, dense[probed] = matrix + _placed(found.matrix(), np.flatnonzero(probed), rows.count), found.dense
    return Pattern.of(matrix, dense, found.cost if found and problem.sparsity is None else 0)


@dataclass(frozen=True, eq=False)
class LearnPattern(OneOff):
    probed: Array  # a mask of the rows

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(repeats_points=True)

    def start(self, gate: Gate, rng: np.random.Generator) -> Pattern:
        found = patterns.learn(gate, rng, gate.x, np.append(False, self.probed), gate.left)
        return found._replace(variables=gate.indices[found.variables], dim=gate.dim)


class OutputPattern(Measurement):
    """It is learned again if the groups that came from it are in doubt, since a link may have been dormant."""

    phase = Phase.GROUPING

    def due(self, run: Run) -> bool:
        state, rows = run.state, run.rows
        if not (rows and (rows.parts or run.setup.problem.jac) and run.accuracy.repeats):
            return False
        if state.pattern:
            return bool(_gives_groups(run) and state.learned and state.learned.doubted and _evals(run) >= _LEAST_EVALS)
        useful = _is_of_use(run, rows) and _to_probe(run, rows).any() and np.isfinite(run.outputs()).all()
        return bool(useful and _evals(run) >= _LEAST_EVALS)

    def take(self, run: Run) -> Round[None]:
        state, rows, old = run.state, run.rows, run.state.pattern
        assert rows
        probed = _to_probe(run, rows)
        outcome = yield from run.take_one(LearnPattern(probed), _evals(run))
        new = _assembled(run.setup.problem, rows, probed, outcome.state)
        if old and new.is_sparse(slice(rows.parts)):
            old = Pattern.of(old.matrix() + new.matrix(), old.dense | new.dense, new.cost)
        state.pattern = old or new
        if _gives_groups(run):
            structure = from_pattern(state.pattern, ~rows.linear, run.free)
            structure = structure._replace(verified=run.reals.size == run.free.size)
            doubts = state.learned.doubts if state.learned else 0
            state.learned = Learned(structure, TUNING.learning.looks, outcome.spent, doubts, unheard=True)


def _gives_groups(run: Run) -> bool:
    learned = run.pattern is not None and run.pattern.cost > 0
    return bool(learned and run.rows and run.rows.terms and run.method.grouping.follows_terms)


def _is_of_use(run: Run, rows: Rows) -> bool:
    method = run.method
    if rows.terms:
        return method.adaptive or method.grouping.follows_terms or len(run.structure().partition()) > 1
    return (
        method.subsolver is None and run.reals.size == run.free.size >= _LEAST_VARIABLES and not run.state.has_searched
    )


def _to_probe(run: Run, rows: Rows) -> Array:
    """A mask of the rows whose pattern is unknown, and whose slopes must come from probes."""
    unknown = ~rows.linear & ~(rows.has_jac & run.trusts_jac)
    unknown[: rows.parts] &= run.setup.problem.sparsity is None
    return unknown


def _evals(run: Run) -> int:
    """Without terms, learning must cost clearly less than the single probes that it replaces."""
    assert run.rows
    most = _MOST_FOR_TERMS * run.free.size + _LEAST_EVALS if run.rows.terms else run.free.size // 2
    return min(most, run.available // 2 if run.method.searches else run.available) * (run.free.size > 1)

"""Shows the terms of a `from_terms` problem to a solver, as if the model reported them.

They are not among a point's outputs, since copying them would cost every other solver far more than its evaluations do.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ccray._evaluation.job import Capabilities, Gate, Report
from ccray._evaluation.turn import Context, StepScale, Turn
from ccray._model.accuracy import EXACT, Accuracy
from ccray._model.constraints import Rows, term_rows
from ccray._model.definition import Definition
from ccray._model.pattern import Pattern
from ccray._model.state import versioned
from ccray._model.terms import incidence
from ccray._numerics.types import Array
from ccray.subsolvers._inner import gate_over, take_inner
from ccray.subsolvers._protocol import Subsolver
from ccray.subsolvers.local.term_curvature import MOST_NUMBERS

# This solver saves evaluations at a cost in linear algebra. Where that algebra is heavy, and the budget lets each group
# descend by itself in compiled code, it stands aside: on 100,000 variables it would turn seconds into minutes.
_HEAVY = 1e7  # the sum of the cubes of the terms' sizes
_AMPLE = 100  # evaluations a variable


def declared_pattern(problem: Definition) -> Pattern | None:
    """None unless the terms can be shown, and a matrix for each would be of use."""
    if not (problem.terms and problem.shows_declared_terms):
        return None
    if sum(variables.size**2 for variables in problem.terms.variables) > MOST_NUMBERS:
        return None
    pattern = Pattern.of(incidence(problem.terms.variables, problem.dim))
    return pattern if pattern.is_sparse(slice(None)) else None


@versioned("declared-terms", 1)
@dataclass
class DeclaredTermsState:
    inner: Any = None
    forecast: Any = None  # as its last turn has reported
    converged: bool = False


@dataclass(frozen=True)
class OnDeclaredTerms(Subsolver):
    solver: Subsolver

    @property
    def capabilities(self) -> Capabilities:
        return self.solver.capabilities

    def turn_evals(self, dim: int, wanted: int, state: DeclaredTermsState | None) -> int:
        return 1 + self.solver.turn_evals(dim, wanted, state and state.inner)

    def start(self, gate: Gate, rng: np.random.Generator) -> DeclaredTermsState:
        return DeclaredTermsState(forecast=Report().forecast)

    def turn_report(self, state: DeclaredTermsState, gate: Gate) -> Report:
        return Report(state.converged, state.forecast)

    def evolve(self, state: DeclaredTermsState, gate: Gate) -> None:
        def outputs_of(points: Array) -> Array:
            return np.array([gate.measure_declared_terms(x) for x in points])

        assert gate.pattern
        [outputs], count = outputs_of(gate.x[None]), gate.pattern.dense.size
        if not (gate.left and np.isfinite(outputs[0])):
            return
        sizes = np.diff(gate.pattern.matrix().tocsr().indptr) if gate.budget >= _AMPLE * gate.free else np.zeros(0)
        if (sizes.astype(float) ** 3).sum() > _HEAVY:
            state.converged = True
            return
        context = Context(gate.x, outputs, [count], progress=gate.progress, budget=gate.budget)._replace(
            accuracy=_by_term(gate.accuracy, outputs),
            step_scale=StepScale(gate.scale, gate.x),
            pattern=Pattern.of(gate.pattern.matrix()[:, gate.indices], gate.pattern.dense),
        )
        turn = Turn(self.solver, state.inner, np.arange(gate.x.size), max(gate.allowance - 1, 1), gate.left)
        inner = gate_over(gate, slice(None), outputs_of, Rows([term_rows()], [count], 0.0))
        outcome = take_inner(inner, turn._replace(moved=gate.moved), context)
        state.inner, state.forecast, state.converged = outcome.state, outcome.report.forecast, outcome.report.converged


def _by_term(accuracy: Accuracy, outputs: Array) -> Accuracy:
    """Only the sum's error has been measured, so each term is given an even share."""
    if accuracy is EXACT:
        return EXACT
    shares = np.append(1.0, np.full(outputs.size - 1, 1 / np.sqrt(outputs.size - 1)))
    return accuracy._replace(absolute=accuracy.absolute * shares, sizes=accuracy.sizes * shares**2)

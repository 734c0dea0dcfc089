"""What a run has found so far: the best point, the counts and the history."""

import enum
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ccray._evaluation import sampling
from ccray._evaluation.journal import Best, Journal, Kind, Paid
from ccray._evaluation.ranking import WORST, Key, better, result_key
from ccray._evaluation.turn import Outcome
from ccray._model.constraints import Rows
from ccray._model.space import Space
from ccray._model.state import versioned
from ccray._numerics.types import Array

_MOST_PIECES, _MOST_POINTS = 500, 20_000  # of the curve
_STRETCHES = 1000  # for each factor e in the evaluations


class Phase(enum.StrEnum):
    """A kind of round, as the history names it."""

    START = "start"
    ACCURACY = "accuracy"
    JAC_CHECK = "jac"
    CONSTRAINT_CHECK = "constraints"
    LANDSCAPE = "landscape"
    GROUPING = "grouping"
    CONSTRAINT_SCALING = "pricing"
    EVOLVE = "evolve"
    REPAIR = "repair"
    STEP_SCALE = "scale"
    SWEEP = "sweep"
    ASSESSMENT = "assessment"


class Turns(NamedTuple):
    """What a round's turns add to its row of the history."""

    groups: Sequence[int] = ()
    evals: Sequence[int] = ()
    columns: Mapping[str, float] = {}
    solvers: Sequence[str] = ()
    gains: Sequence[float] = ()


@versioned("history-row", 2)
class HistoryRow(NamedTuple):
    round: int
    phase: str
    nfev: int
    fun: float
    maxcv: float
    feasible: bool
    groups: Sequence[int]
    group_evals: Sequence[int]
    columns: Mapping[str, float]  # those that subsolvers report
    solvers: Sequence[str] = ()  # of each turn, where `auto` has chosen among its offers
    gains: Sequence[float] = ()


@versioned("record", 5)
@dataclass
class Record:
    x: Array
    outputs: Array = field(default_factory=lambda: np.full(1, np.nan))
    key: Key = WORST
    nfev: int = 0  # as the budget counts them: with the calls for derivatives
    njev: int = 0
    nans: int = 0
    first_failure: str | None = None
    milestones: dict[int, Key] = field(default_factory=dict)  # the best key within that many evaluations
    averaged: int = 0  # how many evaluations `outputs` is the mean of. If any, no single one can replace it
    spread: float = 0.0  # their objective's standard deviation
    near_miss: tuple[float, float] = (np.inf, np.inf)  # as in an `Outcome`
    exact: Array | None = None  # the best point as the model had it, where decoding x might give other last bits
    curve: list[Array] = field(default_factory=list)  # rows of (evaluations, violation, value), one for each new best

    @property
    def fun(self) -> float:
        return float(self.outputs[0])

    @property
    def feasible(self) -> bool:
        return self.key[0] == 0

    def maxcv(self, rows: Rows | None) -> float:
        if rows is None or self.outputs.size <= rows.count:  # nothing has been evaluated in full
            return np.inf
        return float(rows.distances(self.outputs[1:]).max(initial=0.0))

    def add(self, context_x: Array, indices: Array, outcome: Outcome) -> None:
        """Turns count as if taken one after another, in the order of the plan."""
        if not self.averaged:
            self._keep_best(context_x, indices, outcome)
        self.nfev += outcome.spent
        self.njev += outcome.njev
        self.nans += outcome.nans
        self.near_miss = min(self.near_miss, outcome.near_miss)
        self.first_failure = self.first_failure or outcome.first_failure

    def add_unfinished(self, journal: Journal, space: Space) -> None:
        self.nfev += journal.spent - journal.reused
        self.njev += journal.njev
        self.nans += journal.nans
        self.first_failure = self.first_failure or journal.first_failure
        self.consider(journal.best, space)

    def count(self, paid: Paid) -> None:
        if paid.kind != Kind.REUSED:
            self.nfev, self.njev = self.nfev + 1, self.njev + (paid.kind == Kind.JAC)
            self.nans += bool(np.isnan(paid.outputs).any())
            self.first_failure = self.first_failure or paid.failure

    def consider(self, best: Best, space: Space) -> None:
        """A point that no finished turn has found."""
        if not self.averaged and better(*best.key, *self.key):
            self.x, self.outputs, self.key = space.encode(best.point), best.outputs, best.key
            self.exact = best.point if space.log.any() else None
            self._extend_curve(np.array([[self.nfev - self.njev, *best.key]]))

    def point(self, space: Space, starts: Sequence[Array] | None) -> Array:
        """The best, as the model had it."""
        return (space.decode(self.x, starts or []) if self.exact is None else self.exact).copy()

    def _extend_curve(self, rows: Array) -> None:
        self.curve.append(rows)
        if len(self.curve) > _MOST_PIECES:
            self.curve = [_thinned(np.concatenate(self.curve))]

    def settle(self, x: Array, samples: Array, rows: Rows) -> None:
        """Takes a point of a model that does not repeat, with evaluations that played no part in choosing it."""
        self.x, self.outputs, self.averaged = x, sampling.mean(samples), len(samples)
        self.key, self.exact = result_key(self.outputs, rows.limits()), None
        self._extend_curve(np.array([[self.nfev - self.njev, *self.key]]))
        self.spread = float(np.hypot.reduce(samples[:, 0] - self.fun) / np.sqrt(max(len(samples) - 1, 1)))
        self.milestones.update({evals: self.key for evals in self.milestones if evals >= self.nfev})

    def _keep_best(self, context_x: Array, indices: Array, outcome: Outcome) -> None:
        for evals, key in self.milestones.items():
            within = outcome.trace[outcome.trace[:, 0] <= evals - self.nfev]
            if len(within) and better(within[-1, 1], within[-1, 2], *key):
                self.milestones[evals] = float(within[-1, 1]), float(within[-1, 2])
        if better(*outcome.best.key, *self.key):
            trace = outcome.trace
            new = (trace[:, 1] < self.key[0]) | ((trace[:, 1] == self.key[0]) & (trace[:, 2] < self.key[1]))
            rows = trace[new] + [self.nfev - self.njev, 0, 0]
            rows[:, 0] = np.minimum(rows[:, 0], self.nfev - self.njev + outcome.spent - outcome.njev)
            self._extend_curve(rows)
            self.x, self.exact = context_x.copy(), None
            self.x[indices] = outcome.best.part
            self.outputs, self.key = outcome.best.outputs, outcome.best.key


def _thinned(curve: Array) -> Array:
    """A long curve keeps the last point in each of many stretches, which grow with the evaluations."""
    if len(curve) <= _MOST_POINTS:
        return curve
    stretches = np.floor(_STRETCHES * np.log1p(curve[:, 0]))
    return curve[np.append(np.diff(stretches) > 0, True)]

"""Which turns can share their evaluations, because no term or constraint reads variables of two of them."""

from dataclasses import replace

import numpy as np

from ccray._engine.rounds.racing import Raced
from ccray._evaluation.job import Capabilities
from ccray._evaluation.turn import Context, Outcome, Turn
from ccray._model.pattern import Pattern
from ccray._numerics.types import Array
from ccray.subsolvers._protocol import Traits
from ccray.subsolvers._shared import CHECKS, Member, Shared

MOST_SHARING = 256  # turns in one evaluation: each has a thread and a gate


class Sharing:
    def __init__(self, pattern: Pattern) -> None:
        self.pattern, self._readers = pattern, pattern.matrix().T.tocsr()
        self._rows: dict[bytes, Array] = {}

    def rows_of(self, indices: Array) -> Array:
        """The terms and constraints that read any of these variables."""
        if len(self._rows) > self.pattern.dim:  # groups that are mixed again and again
            self._rows.clear()
        if (key := indices.tobytes()) not in self._rows:
            self._rows[key] = np.unique(self._readers[indices].indices).astype(np.int64)
        return self._rows[key]

    def sets(self, variables: list[Array | None]) -> list[list[int]]:
        """The places of turns on these variables, each in the first set that it fits. None is a turn to go alone."""
        sets: list[list[int]] = []
        taken: list[Array | None] = []
        for place, indices in enumerate(variables):
            rows = np.zeros(0, np.int64) if indices is None else self.rows_of(indices)
            for members, mask in zip(sets, taken, strict=True):
                if indices is not None and mask is not None and len(members) < MOST_SHARING and not mask[rows].any():
                    members.append(place)
                    mask[rows] = True
                    break
            else:
                sets.append([place])
                taken.append(None if indices is None else np.isin(np.arange(self.pattern.dense.size), rows))
        return sets

    def as_one(self, turns: list[Turn], context: Context) -> Turn:
        """Given turns that have their jobs."""
        shared = Shared([Member(turn, self.rows_of(turn.indices)) for turn in turns], context.step_scale)
        evals, indices = shared_limit(turns), np.concatenate([turn.indices for turn in turns])
        job = shared if context.accuracy.repeats else Raced(shared, CHECKS)
        return Turn(job, None, indices, evals, evals, width=turns[0].width)


def can_share(able: Capabilities, traits: Traits) -> bool:
    """A turn that shares sees only its own merit."""
    needs_rows = traits.constrained and (able.handles_constraints or able.by_feasibility)
    return not (able.needs_terms or needs_rows or (able.uses_jac and traits.gradients))


def shared_limit(turns: list[Turn]) -> int:
    """The most evaluations that turns take together."""
    return max(turn.limit for turn in turns) + CHECKS * (len(turns) > 1)


def own_outcomes(shared: Outcome) -> list[Outcome]:
    """Each turn's, with its share of the evaluations."""
    outcomes: list[Outcome] = shared.state.outcomes
    totals = np.cumsum([0, *(outcome.spent for outcome in outcomes)])
    shares = np.diff(totals * shared.spent // max(totals[-1], 1)).tolist()
    return [
        replace(outcome, spent=share, recalled=max(outcome.spent - share, 0))
        for outcome, share in zip(outcomes, shares, strict=True)
    ]

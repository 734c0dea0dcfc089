"""When to learn the structure, and when to look again: at what the model's error hid, or because it is in doubt."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ccray._engine.measurements.base import Measurement
from ccray._engine.method import Method
from ccray._engine.policy.offers import Start
from ccray._engine.record import Phase
from ccray._engine.seeds import Stream, generator
from ccray._engine.tuning import TUNING
from ccray._evaluation.turn import Outcome
from ccray._grouping.protocol import Learning, as_structure
from ccray._grouping.rdg import SCREENING_ONLY
from ccray._grouping.structure import Structure, from_links
from ccray._model.state import versioned
from ccray._numerics.types import Array

if TYPE_CHECKING:
    from ccray._engine.rounds.run import Round, Run


_TUNING = TUNING.learning


@versioned("learned", 4)
class Learned(NamedTuple):
    structure: Structure
    looks: int
    spent: int
    doubts: int = 0  # how often the variables have gained far more together than in their groups
    doubted: bool = False  # and whether that awaits a look
    unheard: bool = False  # the structure has changed, and the schedule is yet to hear of it


class Look(NamedTuple):
    job: Learning
    evals: int
    variables: Array


class StructureLearner:
    def __init__(self, method: Method, seed: int, variables: Array) -> None:
        self._method, self._seed, self._variables = method, seed, variables

    def structure(self, learned: Learned | None) -> Structure:
        if learned:
            return learned.structure
        if not self._variables.size:
            return Structure([])
        grouping, rng = self._method.grouping, generator(self._seed, Stream.GROUPING)
        return as_structure(grouping, grouping.split(self._variables, rng), self._variables)

    def due(self, learned: Learned | None, remaining: int, budget: int, value: float, inexact: bool) -> Look | None:
        method, variables = self._method, self._variables
        allowed = int(_TUNING.share * budget) if method.searches else budget
        if learned and learned.doubted:
            allowed -= learned.spent
        elif learned:
            sees_more = abs(value) * (_TUNING.inexact_fall if inexact else _TUNING.fall) < learned.structure.level
            if not (method.adaptive and method.searches and learned.looks < _TUNING.looks and sees_more):
                return None
            variables, allowed = learned.structure.faint, allowed - learned.spent
        elif method.adaptive:
            allowed = max(allowed, min(SCREENING_ONLY * variables.size, int(_TUNING.screening_share * budget)))
        evals = method.grouping.cost(variables.size, min(remaining, allowed))
        return (
            Look(Learning(method.grouping, method.adaptive and method.searches and not learned), evals, variables)
            if evals
            else None
        )

    @staticmethod
    def updated(learned: Learned | None, look: Look, outcome: Outcome) -> Learned:
        found: Structure = outcome.state
        if learned is None:
            return Learned(found, 1, outcome.spent)
        old = learned.structure
        learned = learned._replace(spent=learned.spent + outcome.spent)
        if learned.doubted:
            return learned._replace(structure=_joined(old, found, look.variables), doubted=False)
        if not found.independent:
            return learned._replace(looks=_TUNING.looks)
        structure, unchanged = _patched(old, found, look.variables)
        was_last = unchanged and found.level > old.level / _TUNING.unchanged_fall
        return learned._replace(structure=structure, looks=_TUNING.looks if was_last else learned.looks + 1)


def may_hide_links(learned: Learned, evals_without_gain: int) -> bool:
    """Two variables that meet at a kink look separable unless a probe crosses it, and moving one at a time then sticks
    on the kink, where a new look can see them. Only a model that has shown some interactions is suspected."""
    structure = learned.structure
    mixed = structure.learned and structure.separable.size > 1 and len(structure.components) > 0
    return mixed and learned.doubts < _TUNING.doubts and evals_without_gain > _TUNING.stuck * learned.spent


def in_doubt(learned: Learned) -> Learned:
    return learned._replace(doubts=learned.doubts + 1, doubted=learned.doubts < _TUNING.doubts)


def refuted(learned: Learned) -> Learned:
    """The groups stay, beside all the variables together, until a further look finds what they missed."""
    structure = learned.structure._replace(independent=False, verified=False)
    return in_doubt(learned)._replace(structure=structure, unheard=True)


def _joined(old: Structure, new: Structure, variables: Array) -> Structure:
    """Variables interact if either look says so."""
    if not new.independent:
        return old
    both = from_links([*old.components, *new.components], variables, int(variables.max()) + 1)
    parts = [len(s.components) + s.separable.size for s in (old, new, both)]
    if parts[0] == parts[2]:
        return old
    return new if parts[1] == parts[2] else both._replace(level=new.level, verified=new.verified)


def _patched(old: Structure, new: Structure, variables: Array) -> tuple[Structure, bool]:
    """`old`, with its part among `variables` replaced; and whether nothing new was seen."""
    looked = set(variables.tolist())
    components = [component for component in old.components if component[0] not in looked]
    pieces = [piece for piece in old.pieces if piece[0] not in looked]
    unchanged = len(components) + len(new.components) == len(old.components) and new.faint.size == variables.size
    patched = new._replace(
        components=components + new.components,
        separable=np.union1d(np.setdiff1d(old.separable, variables), new.separable),
        pieces=[*pieces, *new.pieces],
        pairs=None if old.pairs is None or new.pairs is None else np.unique(np.vstack([old.pairs, new.pairs]), axis=0),
    )
    return patched, unchanged


class Interactions(Measurement):
    phase = Phase.GROUPING

    def due(self, run: Run) -> bool:
        return self._next_look(run) is not None and run.opening() is not Start.AT_ONCE

    def take(self, run: Run) -> Round[None]:
        look = self._next_look(run)
        assert look
        outcome = yield from run.take_one(look.job, look.evals, look.variables)
        run.state.learned = run.learner.updated(run.state.learned, look, outcome)._replace(unheard=True)

    @staticmethod
    def _next_look(run: Run) -> Look | None:
        return run.learner.due(run.state.learned, run.available, run.budget, run.outputs()[0], run.accuracy.inexact)

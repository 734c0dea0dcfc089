"""When to learn the structure, and when to look again at what rounding hid."""

import numpy as np

from ccray._coordinator.method import Method
from ccray._evaluation.turn import Outcome
from ccray._grouping.protocol import LearnedGrouping, Learning
from ccray._grouping.structure import Structure
from ccray._types import Array, State

_SHARE = 0.1  # of the budget, for all looks together
_LOOKS = 3
_FALL = 1e6  # by which the objective must have shrunk for a new look to see more


class StructureKeeper:
    def __init__(self, method: Method, seed: int, variables: Array, state: State) -> None:
        self._method, self._seed, self._variables, self.state = method, seed, variables, state

    def current(self) -> Structure:
        if self.state:
            return Structure(**self.state["found"])
        return self._method.grouping.split(self._variables, np.random.default_rng([self._seed, 4]))

    def plan(self, remaining: int, budget: int, value: float) -> tuple[Learning, int, Array] | None:
        """The job, its evaluations and its variables, if a look is due."""
        grouping, state, variables = self._method.grouping, self.state, self._variables
        if not isinstance(grouping, LearnedGrouping):
            return None
        if state:
            variables, level = state["found"]["faint"], state["found"]["level"]
            if not (self._method.by_contribution and state["looks"] < _LOOKS and abs(value) * _FALL < level):
                return None
        evals = grouping.cost(variables.size, min(remaining, int(_SHARE * budget) - state.get("spent", 0)))
        return (Learning(grouping), evals, variables) if evals else None

    def learn(self, variables: Array, outcome: Outcome) -> None:
        state, found = self.state, Structure(**outcome.state)
        if state:
            old = self.current()
            found = _patched(old, found, variables) if found.independent else old._replace(level=0.0)
        state.update(
            found=found._asdict(), looks=state.get("looks", 0) + 1, spent=state.get("spent", 0) + outcome.spent
        )


def _patched(old: Structure, new: Structure, variables: Array) -> Structure:
    """`old`, with its part among `variables` replaced. If nothing new was seen, there is no further look."""
    looked = set(variables.tolist())
    components, pieces = ([s for s in sets if s[0] not in looked] for sets in (old.components, old.pieces))
    unchanged = len(components) + len(new.components) == len(old.components) and new.faint.size == variables.size
    return new._replace(
        components=components + new.components,
        separable=np.union1d(np.setdiff1d(old.separable, variables), new.separable),
        pieces=[*pieces, *new.pieces],
        pairs=None if old.pairs is None or new.pairs is None else np.unique(np.vstack([old.pairs, new.pairs]), axis=0),
        level=0.0 if unchanged and new.level > old.level / 100 else new.level,
    )

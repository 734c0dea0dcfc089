"""The papers' schedule: every group takes a turn in every round."""

from collections.abc import Iterable

import numpy as np

from ccray._engine.policy.schedule import Flight, Schedule
from ccray._evaluation.turn import Context, Outcome
from ccray._grouping.structure import Structure
from ccray._numerics.types import Array
from ccray.subsolvers._protocol import Traits


class EqualTurns(Schedule):
    def adopt(self, structure: Structure, traits: Traits) -> None:
        """The papers' methods learn their structure once, so populations that there are stay."""
        self.state.structure, self.state.traits = structure, traits
        if self.populations:
            return
        self._set_groups(structure.partition())
        self.state.populations = [self._new_population(indices, k) for k, indices in enumerate(self.state.groups)]

    def choose(self, able: Array, context: Context) -> Iterable[int]:
        """Starts where the last round ran out of budget."""
        return [k for k in np.roll(np.arange(able.size), -self.state.next).tolist() if able[k]]

    def _take_note(self, flight: Flight, outcomes: list[Outcome], before: float, merit: float) -> None:
        self.state.next = (flight.slots[-1] + 1) % len(self.populations)

"""What a measurement is."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar

from ccray._engine.record import Phase

if TYPE_CHECKING:
    from ccray._engine.rounds.run import Round, Run


class Measurement(ABC):
    """A round that is no population's turn. The first in the coordinator's list that is due comes next."""

    phase: ClassVar[Phase]

    @abstractmethod
    def due(self, run: Run) -> bool: ...

    @abstractmethod
    def take(self, run: Run) -> Round[None]:
        """Runs its job, and absorbs what that has found into the state."""

"""ECHT-DE as one of `auto`'s offers, on a small constrained problem as a whole."""

from dataclasses import dataclass, field

import numpy as np

from ccray._engine.tuning import TUNING
from ccray._evaluation.job import Capabilities, Gate, Report
from ccray._model.state import versioned
from ccray.subsolvers._protocol import EnsembleState, Subsolver
from ccray.subsolvers.echt import ECHTDE


@versioned("scout", 1)
@dataclass
class ScoutState:
    ensemble: EnsembleState
    spent: int = 0


@dataclass(frozen=True)
class Scout(Subsolver):
    """It finds feasible regions that an augmented Lagrangian, which is local, cannot. It ranks by raw values, so
    nothing that others do makes its populations stale."""

    ensemble: ECHTDE = field(default_factory=ECHTDE)

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(needs_box=True, choices=True)

    def turn_evals(self, dim: int, wanted: int, state: ScoutState | None) -> int:
        return self.ensemble.turn_evals(dim, wanted, state.ensemble if state else None)

    def start(self, gate: Gate, rng: np.random.Generator) -> ScoutState:
        return ScoutState(self.ensemble.start(gate, rng))

    def evolve(self, state: ScoutState, gate: Gate) -> None:
        # The ensemble sees a run of its own, as long as the scout's share.
        gate.budget = int(TUNING.portfolio.scout_horizon * TUNING.portfolio.scout_share * gate.budget)
        gate.progress, gate.moved = state.spent / gate.budget, not state.spent
        self.ensemble.evolve(state.ensemble, gate)
        state.spent += gate.spent

    def turn_report(self, state: ScoutState, gate: Gate) -> Report:
        return Report(converged=gate.open, promise=np.inf if state.spent < gate.budget else 0.0)

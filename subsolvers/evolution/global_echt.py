"""ECHT-DE as one of `auto`'s offers, on a small constrained problem as a whole."""

from dataclasses import dataclass, field

import numpy as np

from ccray._evaluation.job import Capabilities, Forecast, Gate, Report
from ccray._model.state import versioned
from ccray.subsolvers._protocol import Cost, EnsembleState, Subsolver, Traits
from ccray.subsolvers.evolution.echt import ECHTDE

_LEAST_EVALS = 2000  # a variable
_SHARE = 0.7  # of the budget: it needs most of one to find a distant feasible region, and others then polish its find


@versioned("scout", 1)
@dataclass
class GlobalECHTState:
    ensemble: EnsembleState
    spent: int = 0


@dataclass(frozen=True)
class GlobalECHT(Subsolver):
    """It finds feasible regions that an augmented Lagrangian, which is local, cannot. It ranks by raw values, so
    nothing that others do makes its populations stale."""

    ensemble: ECHTDE = field(default_factory=ECHTDE)

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(needs_box=True, choices=True, restarts=True)

    def cost(self, dim: int, traits: Traits) -> Cost:
        return Cost(_LEAST_EVALS * dim)

    def turn_evals(self, dim: int, wanted: int, state: GlobalECHTState | None) -> int:
        return self.ensemble.turn_evals(dim, wanted, state.ensemble if state else None)

    def start(self, gate: Gate, rng: np.random.Generator) -> GlobalECHTState:
        return GlobalECHTState(self.ensemble.start(gate, rng))

    def evolve(self, state: GlobalECHTState, gate: Gate) -> None:
        # The ensemble sees a run of its own, as long as its share.
        gate.budget = int(_SHARE * gate.budget)
        gate.progress, gate.moved = state.spent / gate.budget, not state.spent
        self.ensemble.evolve(state.ensemble, gate)
        state.spent += gate.spent

    def turn_report(self, state: GlobalECHTState, gate: Gate) -> Report:
        return Report(
            converged=gate.open, forecast=Forecast(np.inf if state.spent < gate.budget else 0.0, grounded=True)
        )

"""The forms in which `auto` offers CMA-ES to look for a better valley than the context's."""

from dataclasses import dataclass, replace

import numpy as np

from ccray._engine.tuning import TUNING
from ccray._evaluation.job import Gate, Report
from ccray.subsolvers.cmaes import CMAES, CMAState, default_population

_TUNING = TUNING.portfolio


@dataclass(frozen=True)
class Explorer(CMAES):
    """On a small budget it cannot wait for a restart to prove that there are other valleys, so it looks for them."""

    def turn_evals(self, dim: int, wanted: int, state: CMAState | None) -> int:
        scan = 0 if state else _TUNING.scan_points * len(_TUNING.scan_lengths) + 2 * default_population(dim)
        return super().turn_evals(dim, wanted, state) + scan

    def start(self, gate: Gate, rng: np.random.Generator) -> CMAState:
        dim, (generations, more) = gate.x.size, _TUNING.run_generations
        affordable = int(gate.budget * dim / gate.dim / (generations * dim + more))
        usual = default_population(dim)
        state = self._first_state(gate, rng, min(max(affordable, usual), _TUNING.explorer_growth * usual))
        state.multimodal = any(_has_valleys(gate, rng, length) for length in _TUNING.scan_lengths)
        return state


@dataclass(frozen=True)
class EarlyExplorer(Explorer):
    """For a rugged model on a short budget. Its first turn comes early, and only looks for valleys in its group."""

    def turn_evals(self, dim: int, wanted: int, state: CMAState | None) -> int:
        return super().turn_evals(dim, wanted if state else 0, state)

    def start(self, gate: Gate, rng: np.random.Generator) -> CMAState:
        """Among valleys it starts narrower and learns only a diagonal, so that its one run ends in time."""
        state = super().start(gate, rng)
        if state.multimodal:
            hurried = replace(self, sigma=self.sigma / 2, full_up_to=0)
            state.run = hurried._new_run(gate, gate.x, state.run.weights.size, state.run.stream)
        return state


def _has_valleys(gate: Gate, rng: np.random.Generator, length: float) -> bool:
    """Whether a line through the context turns more often than one valley, or a curved one, could make it."""
    places = np.linspace(-1, 1, _TUNING.scan_points)
    # Rounding makes a staircase of a line, so integers move only if there is nothing else.
    moving = ~gate.choice if gate.grain.all() else gate.grain == 0
    merits = gate.evaluate(gate.x + np.outer(places, length * gate.scale * moving * rng.uniform(-1, 1, gate.x.size)))
    merits = merits[np.isfinite(merits)]
    changes = np.diff(merits)
    clear = abs(changes) > [_TUNING.scan_margin * gate.error.at(merit) for merit in merits[1:]]
    return int(np.count_nonzero(np.diff(np.sign(changes[clear])))) >= _TUNING.scan_turns


@dataclass(frozen=True)
class WideStart(CMAES):
    """One run from the context, with as large a population as the budget allows: it sees the trend under ripples."""

    sigma: float = 0.2

    def start(self, gate: Gate, rng: np.random.Generator) -> CMAState:
        dim, (generations, more) = gate.x.size, TUNING.landscape.rugged_generations
        affordable = min(gate.budget // (generations * dim + more), self._affordable(gate))
        return self._first_state(gate, rng, max(affordable, default_population(dim)))

    def turn_report(self, state: CMAState, gate: Gate) -> Report:
        return Report(converged=state.runs > 0, unfinished=not state.runs)

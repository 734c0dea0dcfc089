"""The forms in which `auto` offers CMA-ES to look for a better valley than the context's."""

from dataclasses import dataclass, replace

import numpy as np

from ccray._evaluation.job import Gate, Report
from ccray.subsolvers._protocol import Cost, Traits
from ccray.subsolvers.evolution.cmaes import CMAES, CMAState, default_population

GROWTH = 3  # of the first population and at each restart: few restarts fit in a budget
_GENERATIONS = (6, 300)  # per variable and in all, for which a population must leave room
_SCAN_LENGTHS = (0.2, 0.04)  # in step scales: valleys may be wide or narrow
_SCAN_POINTS = 16
_SCAN_TURNS = 5  # three valleys on a line; a curved one is crossed at most twice
_SCAN_MARGIN = 8  # errors by which a line must rise or fall
_FUNNEL_SHARE = 0.75  # of a group's part of the budget: the rest is for polishing
_FUNNEL_EVALS = (3, 750)  # a variable, at least and at most


@dataclass(frozen=True)
class Restarts(CMAES):
    """To detect local minima before a restart can, it evaluates 16 points on each of two lines and counts the dips."""

    growth: float = GROWTH
    full_up_to: int = 200

    def turn_evals(self, dim: int, wanted: int, state: CMAState | None) -> int:
        scan = 0 if state else _SCAN_POINTS * len(_SCAN_LENGTHS) + 2 * default_population(dim)
        return super().turn_evals(dim, wanted, state) + scan

    def start(self, gate: Gate, rng: np.random.Generator) -> CMAState:
        dim = gate.x.size
        size = min(_population_for(dim, gate.budget * dim / gate.free), GROWTH * default_population(dim))
        state = self._first_state(gate, rng, size)
        state.multimodal = any(_has_valleys(gate, rng, length) for length in _SCAN_LENGTHS)
        return state


@dataclass(frozen=True)
class Funnel(Restarts):
    """For a rugged model. Its first run follows the trend under the ripples, and learns only a diagonal so that it
    ends in time. Until then it is in the middle of a step."""

    scans: bool = True  # for valleys first. Without any, it is an ordinary series of restarts

    def cost(self, dim: int, traits: Traits) -> Cost:
        return Cost(_FUNNEL_EVALS[0] * dim)

    def turn_evals(self, dim: int, wanted: int, state: CMAState | None) -> int:
        return super().turn_evals(dim, wanted if state else 0, state)

    def start(self, gate: Gate, rng: np.random.Generator) -> CMAState:
        if self.scans and not (state := super().start(gate, rng)).multimodal:
            return state
        hurried = replace(self, sigma=0.2, full_up_to=0)
        state = hurried._first_state(gate, rng, _population_for(gate.x.size, _funnel_evals(gate)))
        state.multimodal = True
        return state

    def turn_report(self, state: CMAState, gate: Gate) -> Report:
        report = super().turn_report(state, gate)
        in_step = state.multimodal and not state.runs and state.spent < _funnel_evals(gate)
        return replace(report, forecast=report.forecast._replace(in_step=in_step))


def _funnel_evals(gate: Gate) -> float:
    return gate.x.size * min(_FUNNEL_SHARE * gate.budget / gate.free, _FUNNEL_EVALS[1])


def _population_for(dim: int, evals: float) -> int:
    return max(int(evals / (_GENERATIONS[0] * dim + _GENERATIONS[1])), default_population(dim))


def _has_valleys(gate: Gate, rng: np.random.Generator, length: float) -> bool:
    """Whether a line through the context turns more often than one valley, or a curved one, could make it."""
    places = np.linspace(-1, 1, _SCAN_POINTS)
    # Rounding makes a staircase of a line, so integers move only if there is nothing else.
    moving = ~gate.choice if gate.grain.all() else gate.grain == 0
    merits = gate.evaluate(gate.x + np.outer(places, length * gate.scale * moving * rng.uniform(-1, 1, gate.x.size)))
    merits = merits[np.isfinite(merits)]
    changes = np.diff(merits)
    clear = abs(changes) > [_SCAN_MARGIN * gate.error.at(merit) for merit in merits[1:]]
    return int(np.count_nonzero(np.diff(np.sign(changes[clear])))) >= _SCAN_TURNS

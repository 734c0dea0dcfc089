"""MOS: LaTorre, Muelas and Pena, "Multiple Offspring Sampling in Large Scale Global Optimization".

Techniques run in relay, each from the point that the last one left. After every step their shares of the
next one move towards the technique with the best gain per evaluation.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from ccray._evaluation.job import Gate
from ccray._model.errors import InputError, brief
from ccray._model.state import versioned
from ccray._numerics.types import Array
from ccray.subsolvers._protocol import Subsolver

_FEWEST_VARIABLES = 50  # a smaller group gets steps as long as this one, so that gains can be measured
_LONGER_TURNS = 4  # times the schedule's: a local search has no population to keep in step with the context


@versioned("mos", 1)
@dataclass
class MOSState:
    """Each list and array has an entry per technique."""

    states: list[Any]
    stale: list[bool]  # the context has moved since the technique's last turn
    shares: Array
    gains: Array  # in this step
    spent: Array  # likewise
    current: int = 0


@dataclass(frozen=True)
class MOS(Subsolver):
    """`techniques` are subsolvers or their names. A step is `step_evals` evaluations per 1000 variables.

    `transfer` is the paper's reduction factor xi, and no share falls below `least_share`.
    """

    techniques: Sequence[str | Subsolver] = ("mts-ls1", "solis-wets")
    step_evals: int = 18_000
    transfer: float = 0.05
    least_share: float = 0.05

    def __post_init__(self) -> None:
        from ccray.subsolvers._registry import resolve  # the registry lists this class too

        if not isinstance(self.techniques, list | tuple) or not self.techniques:
            raise InputError(f"MOS.techniques must be a list of subsolvers, but got {brief(self.techniques)}.")
        object.__setattr__(self, "techniques", tuple(map(resolve, self.techniques)))
        self._whole("step_evals")
        self._real("transfer", high=1)
        self._real("least_share", high=1 / len(self.techniques))

    def turn_evals(self, dim: int, wanted: int, state: MOSState | None) -> int:
        """A turn belongs to one technique, and ends with its share of the step."""
        if state is None:
            k, share, spent, own_state = 0, 1 / len(self.techniques), 0, None
        else:
            k = state.current
            share, spent, own_state = state.shares[k], state.spent[k], state.states[k]
        left = math.ceil(share * self._step(dim) - spent)
        return int(self._technique(k).turn_evals(dim, max(1, min(_LONGER_TURNS * wanted, left)), own_state))

    def _technique(self, k: int) -> Subsolver:
        return cast(Subsolver, self.techniques[k])  # names were resolved at the start

    def _step(self, dim: int) -> float:
        return self.step_evals * max(dim, _FEWEST_VARIABLES) / 1000

    def start(self, gate: Gate, rng: np.random.Generator) -> MOSState:
        count = len(self.techniques)
        states = [self._technique(k).start(gate, rng) for k in range(count)]
        return MOSState(states, [True] * count, np.full(count, 1 / count), np.zeros(count), np.zeros(count))

    def evolve(self, state: MOSState, gate: Gate) -> None:
        k = state.current
        state.stale = [stale or gate.moved for stale in state.stale]
        gate.moved, state.stale[k] = state.stale[k], False
        self._technique(k).evolve(state.states[k], gate)
        gain = gate.value - gate.leader()[1]
        state.gains[k] += gain if 0 < gain < math.inf else 0.0
        state.spent[k] += gate.spent
        if state.spent[k] >= state.shares[k] * self._step(gate.x.size):
            state.current = (k + 1) % len(self.techniques)
            if state.current == 0:
                quality = state.gains / np.maximum(state.spent, 1)  # Eq. 4
                state.shares = participation(state.shares, quality, self.transfer, self.least_share)
                state.gains[:] = state.spent[:] = 0

    def report(self, state: MOSState) -> dict[str, float]:
        names = [type(technique).__name__.lower() for technique in self.techniques]
        labels = [f"{name}_{k}" if names.count(name) > 1 else name for k, name in enumerate(names)]
        return {f"participation_{label}": float(share) for label, share in zip(labels, state.shares, strict=True)}


def participation(shares: Array, quality: Array, transfer: float, least: float) -> Array:
    """Eqs. 2 and 3."""
    top = quality.max()
    if top <= 0:
        return shares
    losses = np.minimum(transfer * (top - quality) / top * shares, np.maximum(shares - least, 0))
    leaders = quality == top
    return shares - losses + leaders * (losses.sum() / leaders.sum())

"""The smallest moves of integers and choices."""

from typing import NamedTuple

import numpy as np

from ccray._evaluation.job import Gate
from ccray._numerics.types import Array

_MOST_OPTIONS = 8  # of one choice that are tried in a sweep; further sweeps draw others


class Moves(NamedTuple):
    """Move k puts `variables[k]` at `positions[k]`."""

    variables: Array
    positions: Array

    def some(self, chosen: Array) -> "Moves":
        return Moves(self.variables[chosen], self.positions[chosen])

    def applied(self, x: Array) -> Array:
        x = x.copy()
        x[self.variables] = self.positions
        return x


def unit_moves(gate: Gate, x: Array, rng: np.random.Generator, variables: Array | None = None) -> Moves:
    """One up and one down for each integer. A choice has no order, so it gets its other options."""
    variables = np.arange(x.size) if variables is None else variables
    ordered = np.repeat(variables[~gate.choice[variables]], 2)
    parts = [(ordered, x[ordered] + np.tile([1, -1], ordered.size // 2))]
    for j in variables[gate.choice[variables]]:
        options = np.arange(np.ceil(gate.lower[j]), gate.upper[j])
        options = rng.permutation(options[options != x[j]])[:_MOST_OPTIONS]
        parts.append((np.full(options.size, j), options))
    moves = Moves(*map(np.concatenate, zip(*parts, strict=True)))
    return moves.some((gate.lower[moves.variables] < moves.positions) & (moves.positions < gate.upper[moves.variables]))


def kicked(gate: Gate, x: Array, count: int, rng: np.random.Generator) -> Array:
    """With so many variables moved elsewhere: a choice to any option, an integer by a log-uniform step."""
    chosen = rng.permutation(x.size)[:count]
    low, high, x = np.ceil(gate.lower[chosen]), np.floor(gate.upper[chosen]), x.copy()
    steps = np.floor(np.maximum(gate.scale[chosen], 2) ** rng.random(chosen.size) ** 2) * rng.choice(
        [-1, 1], chosen.size
    )
    steps = np.where((low <= x[chosen] + steps) & (x[chosen] + steps <= high), steps, -steps)
    others = low + (x[chosen] - low + 1 + np.floor(rng.random(chosen.size) * (high - low))) % (high - low + 1)
    x[chosen] = np.where(gate.choice[chosen], others, np.clip(x[chosen] + steps, low, high))
    return x

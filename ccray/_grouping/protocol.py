"""What a grouping is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ccray._evaluation.job import Capabilities, Gate, OneOff
from ccray._grouping.structure import Structure
from ccray._model.settings import Settings
from ccray._numerics.types import Array


class Grouping(Settings, ABC):
    needs_box: ClassVar[bool] = False  # as in `Capabilities`
    follows_terms: ClassVar[bool] = False  # the pattern of a model's terms may stand in for what it would learn

    @abstractmethod
    def split(self, variables: Array, rng: np.random.Generator) -> Structure:
        """The groups, found without evaluating anything."""

    def regroup(self, groups: list[Array], gains: Array, spent: int, rng: np.random.Generator) -> dict[int, Array]:
        """Replacements for some groups, given each one's gain over the last `spent` evaluations."""
        return {}

    def cost(self, dim: int, available: int) -> int:
        """The most evaluations to spend on learning, up to `available`. With 0, `split` stands in."""
        return 0

    def learn(self, gate: Gate, rng: np.random.Generator) -> Structure:
        """The structure of `gate.indices`, within `gate.left` evaluations."""
        return self.split(gate.indices, rng)

    def learn_for_search(self, gate: Gate, rng: np.random.Generator) -> Structure:
        """As `learn`, but it may stop short where `auto` would have no use for the rest."""
        return self.learn(gate, rng)


@dataclass(frozen=True)
class Learning(OneOff):
    """A learned grouping as the job of a turn."""

    grouping: Grouping
    for_search: bool = False

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(needs_box=self.grouping.needs_box)

    def start(self, gate: Gate, rng: np.random.Generator) -> Structure:
        return (self.grouping.learn_for_search if self.for_search else self.grouping.learn)(gate, rng)


def rounding_bound(dim: int) -> float:
    """gamma(sqrt(n) + 2) of RDG2: the rounding error of a value of n variables, relative to its size."""
    error = (np.sqrt(dim) + 2) * 2.0**-53
    return float(error / (1 - error))

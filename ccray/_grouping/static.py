"""Groups that never change: runs of consecutive variables, or groups that are given."""

from dataclasses import dataclass

import numpy as np

from ccray._grouping.protocol import Grouping
from ccray._grouping.structure import Structure
from ccray._numerics.types import Array


@dataclass(frozen=True)
class Static(Grouping):
    """`groups` runs of consecutive variables, whose sizes differ by one at most."""

    groups: int = 8

    def __post_init__(self) -> None:
        self._whole("groups")

    def split(self, variables: Array, rng: np.random.Generator) -> Structure:
        return Structure(np.array_split(variables, min(self.groups, variables.size)))


@dataclass(frozen=True, eq=False)
class Given(Grouping):
    """The user's index lists, or the structure that a problem declares."""

    structure: Structure
    declared: bool

    def split(self, variables: Array, rng: np.random.Generator) -> Structure:
        return self.structure

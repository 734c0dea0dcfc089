"""Random adaptive grouping: Vakhnin, Sopov and Semenkin, "Using random adaptive grouping for improving the
performance of evolutionary algorithms solving LSGO problems"."""

from dataclasses import dataclass

import numpy as np

from ccray._grouping.protocol import Grouping
from ccray._grouping.structure import Structure
from ccray._numerics.types import Array


@dataclass(frozen=True)
class RAG(Grouping):
    """Random groups. Every `period` evaluations, the half that gained least mix their variables."""

    groups: int = 8
    period: int = 300_000

    def __post_init__(self) -> None:
        self._whole("groups", "period")

    def split(self, variables: Array, rng: np.random.Generator) -> Structure:
        parts = np.array_split(rng.permutation(variables), min(self.groups, variables.size))
        return Structure([np.sort(part) for part in parts])

    def regroup(self, groups: list[Array], gains: Array, spent: int, rng: np.random.Generator) -> dict[int, Array]:
        if spent < self.period or len(groups) < 2:
            return {}
        worst = np.argsort(gains, kind="stable")[: len(groups) // 2].tolist()
        mixed = rng.permutation(np.concatenate([groups[k] for k in worst]))
        parts = np.split(mixed, np.cumsum([groups[k].size for k in worst])[:-1])
        return {k: np.sort(part) for k, part in zip(worst, parts, strict=True)}

"""What a grouping is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ccray._evaluation.job import Capabilities, Gate, OneOff
from ccray._grouping.structure import Structure
from ccray._model.errors import InputError, brief
from ccray._model.inputs import IndexLists, parse_index_lists
from ccray._model.settings import Settings
from ccray._numerics.types import Array


class Grouping(Settings, ABC):
    """The base of every grouping. For one of your own, subclass it as a frozen dataclass, and write `split`.

    A grouping keeps no state, and draws its random numbers from the generator that it is given. Its groups are lists
    of indices that hold every given variable once.
    """

    needs_box: ClassVar[bool] = False  # as in `Capabilities`
    follows_terms: ClassVar[bool] = False  # the pattern of a model's terms may stand in for what it would learn

    @abstractmethod
    def split(self, variables: Array, rng: np.random.Generator) -> Structure | IndexLists:
        """The groups, found without evaluating anything."""

    def regroup(self, groups: list[Array], gains: Array, spent: int, rng: np.random.Generator) -> dict[int, Array]:
        """Replacements for some groups, by their places, given each group's gain over the last `spent` evaluations.

        Together they must hold the same variables as before, and each must keep its size.
        """
        return {}

    def cost(self, dim: int, available: int) -> int:
        """The most evaluations to spend in `learn`, up to `available`. With 0, `split` stands in."""
        return 0

    def learn(self, gate: Gate, rng: np.random.Generator) -> Structure | IndexLists:
        """The groups of the variables `gate.indices`, found with at most `gate.left` evaluations."""
        return self.split(gate.indices, rng)

    def learn_for_search(self, gate: Gate, rng: np.random.Generator) -> Structure | IndexLists:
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
        learn = self.grouping.learn_for_search if self.for_search else self.grouping.learn
        return as_structure(self.grouping, learn(gate, rng), gate.indices)


def as_structure(grouping: Grouping, found: Structure | IndexLists, variables: Array) -> Structure:
    """A user's grouping returns plain lists."""
    if isinstance(found, Structure):
        return found
    name = f"The groups of {type(grouping).__name__}"
    groups = parse_index_lists(name, found, int(variables.max()) + 1)
    if not np.array_equal(np.sort(np.concatenate(groups)), np.sort(variables)):
        raise InputError(f"{name} are {brief(found)}. They must hold each of the given variables exactly once.")
    return Structure([np.sort(group) for group in groups])


def checked_replacements(grouping: Grouping, groups: list[Array], found: dict[int, Array]) -> dict[int, Array]:
    """A population goes on with the variables that take the places of its own, so sizes must stay."""
    new = {place: np.asarray(group, np.int64) for place, group in found.items()}
    if all(place in range(len(groups)) and group.shape == groups[place].shape for place, group in new.items()):
        before, after = np.concatenate([groups[place] for place in new]), np.concatenate(list(new.values()))
        if np.array_equal(np.sort(before), np.sort(after)):
            return new
    raise InputError(
        f"{type(grouping).__name__}.regroup gave {brief(found)}. The new groups must have the sizes of those that "
        "they replace, and together the same variables."
    )


def rounding_bound(dim: int) -> float:
    """gamma(sqrt(n) + 2) of RDG2: the rounding error of a value of n variables, relative to its size."""
    error = (np.sqrt(dim) + 2) * 2.0**-53
    return float(error / (1 - error))

"""Recursive differential grouping, after Sun et al.'s RDG2 and RDG3 and Yang et al.'s ERDG.

One pass finds the separable variables. Then a seed's direct partners are found by halving. If seed and
partners interact with nothing else they are a group. Otherwise they are a piece of an overlapping structure,
which is where RDG3 cuts; and if they are few, the seed is part of a chain or grid, and only it is settled.
"""

import contextlib
import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from ccray._grouping.differences import Differences, OutOfEvaluations, Search
from ccray._grouping.protocol import Grouping
from ccray._grouping.structure import SPARSE, Structure, from_links
from ccray._numerics.types import Array

_FAINT = 1e5  # clarity below which a variable's weaker partners may have been missed
_MOST_SEEDS = 32


@dataclass(frozen=True)
class RDG(Grouping):
    """Learns which variables interact in the objective or in any constraint, within `max_evals`."""

    max_evals: int | None = None

    def __post_init__(self) -> None:
        self._whole("max_evals")

    def split(self, variables: Array, rng: np.random.Generator) -> Structure:
        return Structure([variables])

    def cost(self, dim: int, available: int) -> int:
        allowed = min(available, self.max_evals or 200 * dim + 100)
        return allowed if dim > 1 and allowed >= 2 * dim + 34 else 0

    def learn(self, gate: Any, rng: np.random.Generator) -> Structure:
        try:
            differences = Differences(gate, rng, gate.x, np.ones(gate.x.size, bool))
            if not differences.usable:
                return self.split(gate.indices, rng)
            clarity = differences.screen()
        except OutOfEvaluations:  # reaching the target ends the turn
            return self.split(gate.indices, rng)
        links, complete = _Explorer(differences, clarity > 1).find_links()
        faint = _faint(links, clarity)
        if complete and faint.any() and (clarity > 1).any():
            # With the clear groups held at the best point so far, there is less rounding to hide the rest.
            with contextlib.suppress(OutOfEvaluations):
                again = Differences(gate, rng, gate.leader()[0], faint)
                if again.usable:
                    more, complete = _Explorer(again, again.screen() > 1).find_links()
                    if complete:
                        links += more
        structure = from_links([gate.indices[link] for link in links], gate.indices, gate.dim)
        level = float(abs(differences.at_b[0]))
        return structure._replace(faint=gate.indices[_faint(links, clarity)], level=level, verified=True)


def _faint(links: list[Array], clarity: Array) -> Array:
    """A mask of the variables whose partners may have been missed. A component is faint as a whole or not at all."""
    faint = clarity < _FAINT
    for component in from_links(links, np.arange(clarity.size), clarity.size).components:
        faint[component] = faint[component].mean() > 0.1
    return faint


class _Explorer:
    def __init__(self, differences: Differences, linked: Array) -> None:
        self._differences = differences
        self._unsettled = linked  # variables that may have partners not yet known
        self._waiting = linked.copy()  # those among them that no piece holds: the possible seeds
        self._on_edge = np.zeros_like(linked)  # partners of a settled variable
        self._offsets: Counter[int] = Counter()
        self.links: list[Array] = []

    def find_links(self) -> tuple[list[Array], bool]:
        """Also says whether the search was complete. Out of evaluations, all that is unsettled stays together."""
        try:
            self._follow_seeds()
            self._join_pieces()
        except OutOfEvaluations:
            return [*self.links, np.flatnonzero(self._unsettled)], False
        return self.links, True

    def _follow_seeds(self) -> None:
        wave = 1
        while (waiting := np.flatnonzero(self._waiting)).size:
            seeds = waiting[:: math.ceil(waiting.size / wave)]
            found = self._differences.run([self._examine(seed) for seed in seeds])
            for seed, (partners, closed) in zip(seeds, found, strict=True):
                self._record(seed, partners, closed)
            # More seeds at once fill the workers, but two from one group would do the same work twice.
            degree = max(partners.size for partners, _ in found) + 1
            wave = min(2 * wave, _MOST_SEEDS, max(1, waiting.size // (8 * degree)))

    def _examine(self, seed: int) -> Search[tuple[Array, bool]]:
        others = self._unsettled.copy()
        others[seed] = False
        # In a chain or grid, partners lie at the offsets seen before.
        common = [seed + offset for offset, count in self._offsets.most_common(SPARSE) if count > self._rarely()]
        guesses = np.array([j for j in common if 0 <= j < others.size and others[j]], np.int64)
        others[guesses] = False
        order = np.concatenate([guesses, np.flatnonzero(others)])
        partners = yield from self._differences.partners(np.array([seed]), order, guesses.size)
        members = np.append(partners, seed)
        if self._on_edge[members].any():
            return partners, False
        return partners, not (yield from self._differences.interact(members, np.setdiff1d(order, partners)))

    def _rarely(self) -> float:
        return max(1, self._offsets.total() / (4 * SPARSE))

    def _record(self, seed: int, partners: Array, closed: bool) -> None:
        members = np.append(partners, seed)
        if closed or partners.size > SPARSE:
            self.links.append(members)
            self._waiting[members] = False
            if closed:
                self._unsettled[members] = False
        else:
            self.links += [np.array([seed, partner]) for partner in partners]
            self._waiting[seed] = self._unsettled[seed] = False
            self._on_edge[partners] = True
            self._offsets.update([*(partners - seed).tolist(), *(seed - partners).tolist()])

    def _join_pieces(self) -> None:
        """Variables inside pieces were never seeds, so pieces that share none may still interact."""
        while self._unsettled.any():
            dim = self._unsettled.size
            components = from_links(self.links, np.arange(dim), dim).components
            members = next(c for c in components if self._unsettled[c].any())
            members = members[self._unsettled[members]]
            others = np.setdiff1d(np.flatnonzero(self._unsettled), members)
            partners = others
            if others.size:
                [partners] = self._differences.run([self._differences.partners(members, others)])
            if partners.size:
                [sources] = self._differences.run([self._differences.partners(partners, members)])
                self.links.append(np.concatenate([partners, sources if sources.size else members[:1]]))
            else:
                self._unsettled[members] = False

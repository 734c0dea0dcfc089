"""Recursive differential grouping, after Sun et al.'s RDG2 and RDG3 and Yang et al.'s ERDG.

One pass finds the separable variables. Then a seed's direct partners are found by halving. If seed and
partners interact with nothing else they are a group. Otherwise they are a piece of an overlapping structure,
which is where RDG3 cuts; and if they are few, the seed is part of a chain or grid, and only it is settled.
"""

import contextlib
import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from ccray._evaluation.job import Gate
from ccray._grouping.differences import Differences, OutOfEvaluations, Screening, Search
from ccray._grouping.from_derivatives import links_of
from ccray._grouping.protocol import Grouping
from ccray._grouping.structure import SPARSE, Structure, from_links
from ccray._numerics.types import Array

_FAINT = 1e5  # clarity below which a variable's weaker partners may have been missed
_INEXACT_FAINT = 10  # likewise, where the model has too few digits for any to be that clear
_VISIBLE = 3  # times the error: a variable with less effect of its own cannot show that it is separable
_HIDDEN_SHARE = 0.2  # of the variables: more than have so little effect by chance
_SAMPLE = 12  # variables that are screened first, to see whether the error leaves anything to learn
SCREENING_ONLY = 4  # evaluations a variable: on less, separable variables can be found, but not the groups
_MANY_SEPARABLE = 0.25  # of that sample: finding fewer would not repay the screening
_FURTHER_LOOKS = 2  # the first finds links that were weak by chance, and the second confirms that those were all
_MOST_SEEDS = 32
_COUPLED_PAIRS = 15  # if a tenth of the variables were apart from the rest, one would be among these 19 times in 20


@dataclass(frozen=True)
class RDG(Grouping):
    """Learns which variables interact in the objective or in any constraint, within `max_evals`."""

    max_evals: int | None = None
    follows_terms = True

    def __post_init__(self) -> None:
        self._whole("max_evals")

    def split(self, variables: Array, rng: np.random.Generator) -> Structure:
        return Structure([variables])

    def cost(self, dim: int, available: int) -> int:
        allowed = min(available, self.max_evals or 200 * dim + 100)
        return allowed if dim > 1 and allowed >= 2 * dim + 34 else 0

    def learn(self, gate: Gate, rng: np.random.Generator) -> Structure:
        return self._learn(gate, rng, samples_pairs=False)

    def learn_for_search(self, gate: Gate, rng: np.random.Generator) -> Structure:
        return self._learn(gate, rng, samples_pairs=True)

    def _learn(self, gate: Gate, rng: np.random.Generator, *, samples_pairs: bool) -> Structure:
        if (links := links_of(gate, rng)) is not None:
            return from_links([gate.indices[link] for link in links], gate.indices, gate.dim)._replace(verified=True)
        everything = np.arange(gate.x.size)
        try:
            differences = Differences(gate, rng, gate.x, np.ones(gate.x.size, bool))
            inexact = differences.inexact
            if not differences.usable or (inexact and _is_hopeless(differences, rng)):
                return self.split(gate.indices, rng)
            if samples_pairs and _is_all_coupled(differences, rng):
                return from_links([gate.indices], gate.indices, gate.dim)._replace(verified=True)
            if gate.left < SCREENING_ONLY * everything.size and not _has_separable(differences, rng):
                return self.split(gate.indices, rng)
            clarity, signal = differences.screen(everything)
        except OutOfEvaluations:  # reaching the target ends the turn
            return self.split(gate.indices, rng)
        links, complete = _Explorer(differences, clarity > 1).find_links()
        least = _INEXACT_FAINT if inexact else _FAINT
        faint = _faint(links, clarity, least)
        if complete and faint.any() and (inexact or (clarity > 1).any()):
            # With the clear groups held at the best point so far, there is less error to hide the rest.
            with contextlib.suppress(OutOfEvaluations):
                more, signal[faint] = _look_again(gate, rng, faint)
                links += more
        confirmed = _add_missed_links(gate, rng, links) if inexact and complete else True
        # An exact model may well ignore some variables, but one that seems to ignore all has told nothing.
        hidden = _unlinked_share(links, signal < _VISIBLE)
        visible = hidden <= _HIDDEN_SHARE or not inexact
        # Unlike rounding, noise does not lift as the clear groups are solved.
        if hidden == 1 or not (visible or gate.accuracy.repeats):
            return self.split(gate.indices, rng)
        structure = from_links([gate.indices[link] for link in links], gate.indices, gate.dim)
        confirmed |= any(component.size == everything.size for component in structure.components)
        faint, level = _faint(links, clarity, least), float(abs(differences.at_b[0]))
        return structure._replace(faint=gate.indices[faint], level=level, verified=visible and confirmed)


def _screen_sample(differences: Differences, rng: np.random.Generator) -> Screening:
    """An entry for each of a few random variables."""
    sample = rng.choice(differences.a.size, min(_SAMPLE, differences.a.size), replace=False)
    clarity, signal = differences.screen(sample)
    return Screening(clarity[sample], signal[sample])


def _is_hopeless(differences: Differences, rng: np.random.Generator) -> bool:
    """Whether the error hides even the own effects of a sample of the variables."""
    return bool(_screen_sample(differences, rng).signal.max() < _VISIBLE)


def _is_all_coupled(differences: Differences, rng: np.random.Generator) -> bool:
    """Whether every pair of a random sample interacts. A few go first, since most models fail at once."""
    if differences.a.size < 2 * _COUPLED_PAIRS:
        return False
    pairs = rng.choice(differences.a.size, (_COUPLED_PAIRS, 2), replace=False)
    stages = [pairs] if differences.width > 1 else np.split(pairs, [1, 4])
    return all(differences.pairs_interact(some).all() for some in stages)


def _has_separable(differences: Differences, rng: np.random.Generator) -> bool:
    """Whether a good part of a sample of the variables is."""
    return bool((_screen_sample(differences, rng).clarity <= 1).mean() >= _MANY_SEPARABLE)


def _look_again(gate: Gate, rng: np.random.Generator, faint: Array) -> tuple[list[Array], Array | float]:
    """The links among the faint variables, and their signals."""
    again = Differences(gate, rng, gate.leader()[0], faint)
    if not again.usable:
        return [], 0.0
    clarity, signal = again.screen(np.flatnonzero(faint))
    links, complete = _Explorer(again, clarity > 1).find_links()
    return links if complete else [], signal[faint]


def _add_missed_links(gate: Gate, rng: np.random.Generator, links: list[Array]) -> bool:
    """True if a further look finds no more. If each one does, interactions are about as large as the error."""
    with contextlib.suppress(OutOfEvaluations):
        for _ in range(_FURTHER_LOOKS):
            if not (missed := _missed_links(gate, rng, links)):
                return True
            links += missed
    return False


def _missed_links(gate: Gate, rng: np.random.Generator, links: list[Array]) -> list[Array]:
    """An error hides an interaction that is weak by chance at one pair of points. So each component is tested against
    all other variables at another."""
    everything = np.arange(gate.x.size)
    again = Differences(gate, rng, gate.x, np.ones(gate.x.size, bool))
    components = from_links(links, everything, everything.size).components
    if not again.usable:
        return []
    others = [np.setdiff1d(everything, members) for members in components]
    pairs = [pair for pair in zip(components, others, strict=True) if pair[1].size]
    found = again.run([again.partners(*pair) for pair in pairs])
    return [np.append(members, partners) for (members, _), partners in zip(pairs, found, strict=True) if partners.size]


def _unlinked_share(links: list[Array], mask: Array) -> float:
    """Of all variables, the share that is in the mask and in no link."""
    unlinked = mask.copy()
    for link in links:
        unlinked[link] = False
    return float(unlinked.mean())


def _faint(links: list[Array], clarity: Array, least: float) -> Array:
    """A mask of the variables whose partners may have been missed. A component is faint as a whole or not at all."""
    faint = clarity < least
    for component in from_links(links, np.arange(clarity.size), clarity.size).components:
        faint[component] = faint[component].mean() > (0.1 if least == _FAINT else 0.5)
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
            waiting = np.flatnonzero(self._waiting)
            degree = max(partners.size for partners, _ in found) + 1
            if (width := self._differences.width) > 1:
                wave = min(16 * wave, max(width // 4, 2), 1 + waiting.size // degree)
            else:
                wave = min(2 * wave, _MOST_SEEDS, max(1, waiting.size // (4 * degree)))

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

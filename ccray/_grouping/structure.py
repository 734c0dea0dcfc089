"""What a grouping finds."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ccray._model.pattern import Pattern
from ccray._model.state import versioned
from ccray._model.terms import incidence
from ccray._numerics.types import Array

LARGE = 200  # a component beyond this is cut into pieces where its structure allows
SPARSE = 8  # a variable with at most this many partners is part of a chain or grid, not of a dense block
_WINDOW, _OVERLAP = 50, 10  # RDG3's eps_n, and the variables that neighbouring windows share
_SEPARABLE_GROUP = 100  # RDG3's eps_s
_PAIRS_EACH, _PAIRS_ANYWAY, _MOST_PAIRED = 16, 5000, 10_000  # limits on listing the pairs
_NONE = np.zeros(0, np.int64)


@versioned("structure", 1)
class Structure(NamedTuple):
    components: list[Array]  # disjoint sets of variables
    separable: Array = _NONE
    pieces: Sequence[Array] = ()  # parts of the large components; neighbours overlap
    independent: bool = False  # whether components are taken not to interact: tested, or declared
    faint: Array = _NONE  # variables whose interactions rounding may have hidden
    level: float = 0.0  # the size of the values that hid them
    pairs: Array | None = None  # every pair that may interact, if those are few
    verified: bool = False  # whether evaluations have shown that they do not

    @property
    def learned(self) -> bool:
        """Whether the components come from evaluations, and so are a guess."""
        return self.independent and (self.verified or self.level > 0)

    def groups(self) -> list[Array]:
        """The components, with large ones cut into disjoint pieces as RDG3 does."""
        taken = np.zeros(1 + max((int(c.max()) for c in self.components), default=0), bool)
        cut = []
        for group in (*self.pieces, *self.components):
            cut.append(group[~taken[group]])
            taken[group] = True
        return [group for group in cut if group.size]

    def is_connected(self) -> bool:
        return len(self.components) + self.separable.size == 1

    def separable_groups(self) -> list[Array]:
        return chunks(self.separable, _SEPARABLE_GROUP)

    def keeps_apart(self, sets: Sequence[Array]) -> bool:
        """Whether no component has variables in two of these."""
        large = [component for component in self.components if component.size > LARGE]  # only those are cut
        return all(sum(np.isin(part, component).any() for part in sets) < 2 for component in large)

    def partition(self) -> list[Array]:
        return self.groups() + self.separable_groups()


def chunks(indices: Array, size: int) -> list[Array]:
    return np.array_split(indices, math.ceil(indices.size / size)) if indices.size else []


def from_pattern(pattern: Pattern, outputs: Array, variables: Array) -> Structure:
    """The variables of each output in the mask interact. Beside a dense one, the groups are not independent."""
    structure = from_links(list(itertools.compress(pattern.rows(), outputs)), variables, pattern.dim)
    return structure._replace(independent=False, pairs=None) if pattern.dense[outputs].any() else structure


def from_links(links: Sequence[Array], variables: Array, dim: int) -> Structure:
    """The structure of `variables`, where each link is a set of variables that may interact."""
    wanted = np.zeros(dim, bool)
    wanted[variables] = True
    links = [link for link in (np.unique(link[wanted[link]]) for link in links) if link.size > 1]
    matrix = incidence(links, dim)
    graph = sparse.block_array([[None, matrix.T], [matrix, None]], format="csr") if links else matrix.T @ matrix
    labels = csgraph.connected_components(graph, directed=False)[1][:dim]
    sizes = np.bincount(labels)[labels]
    linked = np.flatnonzero(sizes > 1)
    linked = linked[np.argsort(labels[linked], kind="stable")]
    components = np.split(linked, np.flatnonzero(np.diff(labels[linked])) + 1) if linked.size else []

    blocks = {link.tobytes(): link for link in links if SPARSE + 1 < link.size <= LARGE < sizes[link[0]]}
    pieces = list(blocks.values())
    loose = sizes > LARGE
    for link in links:
        if link.size > SPARSE + 1:
            loose[link] = False
    if loose.any():
        order = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
        order = order[order < dim].astype(np.int64)
        order = order[loose[order]]
        starts = range(0, max(order.size - _OVERLAP, 1), _WINDOW)
        pieces += [np.sort(order[start : start + _WINDOW + _OVERLAP]) for start in starts]
    few = dim <= _MOST_PAIRED and sum(link.size**2 for link in links) <= 2 * max(_PAIRS_EACH * dim, _PAIRS_ANYWAY)
    pairs = np.column_stack(sparse.triu(matrix.T @ matrix, k=1).coords).astype(np.int64) if few else None
    return Structure(components, variables[sizes[variables] == 1], pieces, independent=True, pairs=pairs)

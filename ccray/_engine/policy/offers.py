"""The table of what `auto` offers to each part of a model. The ledger then measures which offers pay.

To add a solver to `auto`, add a row. A budget never appears here: each solver's `cost` says what it needs.
"""

import enum
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ccray._engine.policy.sharing import MOST_SHARING
from ccray._grouping.structure import LARGE, Structure, chunks
from ccray._model.space import Space
from ccray._numerics.types import Array
from ccray.subsolvers._protocol import Subsolver, Traits
from ccray.subsolvers.direct.centring import Centring
from ccray.subsolvers.direct.coordinate import CoordinateSearch
from ccray.subsolvers.direct.sparse_moves import SparseMoves
from ccray.subsolvers.discrete.catalogue import Catalogue
from ccray.subsolvers.discrete.exchanges import Exchanges
from ccray.subsolvers.discrete.integer_search import IntegerSearch
from ccray.subsolvers.discrete.mixed_search import MixedSearch
from ccray.subsolvers.evolution.antithetic import Antithetic
from ccray.subsolvers.evolution.cmaes import CMAES
from ccray.subsolvers.evolution.global_echt import GlobalECHT
from ccray.subsolvers.evolution.restarts import Funnel, Restarts
from ccray.subsolvers.local.declared_terms import OnDeclaredTerms
from ccray.subsolvers.local.gauss_newton import GaussNewton
from ccray.subsolvers.local.hopping import Hopping, relaxation_for
from ccray.subsolvers.local.kinks import KinkAware
from ccray.subsolvers.local.lbfgs import LBFGS
from ccray.subsolvers.local.modal_descent import InModes
from ccray.subsolvers.local.modal_fit import ModalFit
from ccray.subsolvers.local.newton import Newton
from ccray.subsolvers.local.partitioned import Partitioned
from ccray.subsolvers.local.sqp import SQP

_FORGETS = 0.1  # the prior of a solver that learns no curvature, and so gains early what others would gain for good
_MANY = 30  # variables, from which a gradient may be too dear for a tiny budget
_FEW_BATCHES = 2
_FEW = 100  # variables, up to which ECHT-DE pays


class Scope(enum.Flag):
    """The sets of variables that an offer is made to."""

    SEPARABLE = enum.auto()  # those that interact with no other, in hundreds
    GROUP = enum.auto()  # each connected set of up to `LARGE`
    PIECE = enum.auto()  # each overlapping piece of a larger one
    COUPLED = enum.auto()  # each larger one; or all variables, if constraints couple them or the groups are a guess
    WHOLE = enum.auto()  # all variables
    ACROSS = enum.auto()  # all variables, though their groups seem independent. Gains here put the groups in doubt


class Start(enum.IntEnum):
    """When a population has its first turn."""

    AT_ONCE = 0  # before the structure is learned
    AFTER_EACH_CHANGE = 1  # first, and again when the multipliers change
    FIRST = 2
    LATER = 3  # once those that go first have stalled, or out of the share for trials


class Part(NamedTuple):
    """Some variables, and what is known of the model."""

    traits: Traits
    size: int
    reals: int  # among them
    is_everything: bool
    is_coupled: bool  # they cannot be searched group by group
    is_dense: bool  # nor piece by piece
    pairs: Array | None  # every pair of them that may interact, if those are known and few


class Offer(NamedTuple):
    solver: Callable[[Part], Subsolver]
    scope: Scope
    start: Start = Start.LATER
    needs: Callable[[Part], bool] = lambda part: True
    prior: float = 1.0  # a factor on its gains and forecasts, where those misjudge what it will gain in the end


def _always(solver: Subsolver) -> Callable[[Part], Subsolver]:
    return lambda part: solver


def _real(part: Part) -> bool:
    return part.reals == part.size


def _rugged(part: Part) -> bool:
    return part.traits.rugged and not part.traits.constrained


def _is_shared(part: Part) -> bool:
    """Whether it falls into groups that can all be searched in the same evaluations."""
    return part.traits.terms and not part.is_coupled


def _shows_effects(part: Part) -> bool:
    """Whether probes of single variables can be seen through the noise, if need be in their own terms."""
    return not part.traits.hidden_effects or (part.traits.terms and not part.is_everything)


def _has_dear_gradient(part: Part) -> bool:
    """For many workers, one that takes a few batches costs little more than any other step."""
    width = part.traits.width
    return part.size > (_FEW_BATCHES * width if width > 1 else 1)


def _is_plain_fit(part: Part) -> bool:
    return part.traits.residuals and not part.traits.constrained


def _is_field(part: Part) -> bool:
    traits = part.traits
    return traits.fields and _has_dear_gradient(part) and not (traits.gradients or traits.declared_terms)


def _in_modes(part: Part) -> InModes:
    return InModes(SQP() if part.traits.constrained else LBFGS())


def _sqp(part: Part) -> SQP:
    return SQP(part.pairs if part.size > LARGE and not part.traits.terms else None)


def _newton(part: Part) -> Newton:
    assert part.pairs is not None
    return Newton(part.pairs)


def _wants_sparse_hessian(part: Part) -> bool:
    """Up to `LARGE` variables, a quasi-Newton Hessian is learned sooner than the structure."""
    return part.size > LARGE and not (part.traits.residuals or part.traits.terms)


def _descent(part: Part) -> KinkAware:
    """Where there is no structure to use, nothing is likelier to pay than an undisturbed descent."""
    unstructured = part.is_dense or (part.traits.smooth and part.pairs is None)
    return KinkAware(
        LBFGS(), persists=part.is_everything and _real(part) and unstructured and not part.traits.constrained
    )


_PERSISTENT = _always(KinkAware(LBFGS(), persists=True))
_DESCENT, _LOCAL_CMA = _always(KinkAware(LBFGS())), _always(CMAES(restarts=False, full_up_to=LARGE))
_GROUPS = Scope.GROUP | Scope.PIECE

# fmt: off
OFFERS = {
    # Random simulators.
    "antithetic": Offer(_always(Antithetic(persists=True)), Scope.WHOLE, Start.AT_ONCE,
                        lambda p: p.traits.hidden_effects and not p.traits.gradients),
    "averaging": Offer(_always(Antithetic()), Scope.WHOLE, Start.LATER,
                       lambda p: p.traits.random and not p.traits.hidden_effects),
    # Fields and schedules, where a Jacobian would take a probe of every variable.
    "modal-fit": Offer(_always(ModalFit()), Scope.WHOLE, Start.AT_ONCE, lambda p: _is_field(p) and _is_plain_fit(p)),
    "modes": Offer(_in_modes, Scope.WHOLE, Start.AT_ONCE, lambda p: _is_field(p) and not _is_plain_fit(p)),
    # Integers and choices.
    "catalogue": Offer(_always(Catalogue()), Scope.WHOLE, Start.AT_ONCE, lambda p: p.traits.constrained),
    "exchanges": Offer(_always(Exchanges()), Scope.WHOLE, Start.AFTER_EACH_CHANGE, lambda p: p.traits.constrained),
    "group-moves": Offer(_always(IntegerSearch()), Scope.SEPARABLE | _GROUPS, Start.FIRST,
                         lambda p: not (p.traits.constrained or p.is_everything)),
    "moves": Offer(_always(IntegerSearch()), Scope.WHOLE, Start.FIRST, lambda p: not _is_shared(p)),
    "mixed": Offer(_always(MixedSearch()), Scope.GROUP | Scope.COUPLED, Start.LATER,
                   lambda p: not p.traits.constrained and 0 < p.reals <= min(LARGE, p.size - 1)),
    # Where the model offers more than its value, what an expert would try first.
    "sqp": Offer(_sqp, Scope.WHOLE, Start.AT_ONCE, lambda p: p.traits.constrained and not _wants_sparse_hessian(p)),
    "sparse-sqp": Offer(_sqp, Scope.WHOLE, Start.FIRST, lambda p: p.traits.constrained and _wants_sparse_hessian(p)),
    "gauss-newton": Offer(_always(GaussNewton()), Scope.WHOLE, Start.AT_ONCE, _is_plain_fit),
    "partitioned": Offer(_always(Partitioned()), Scope.WHOLE, Start.AT_ONCE,
                         lambda p: p.traits.terms and not (p.traits.constrained or p.traits.gradients)),
    "declared-terms": Offer(_always(OnDeclaredTerms(Partitioned())), Scope.WHOLE, Start.AT_ONCE,
                            lambda p: p.traits.declared_terms),
    "descent": Offer(_PERSISTENT, Scope.WHOLE, Start.AT_ONCE,
                     lambda p: p.traits.gradients and not p.traits.constrained),
    # Local search.
    "sparse": Offer(lambda p: SparseMoves(persists=not p.traits.smooth), Scope.WHOLE, Start.FIRST,
                    lambda p: _real(p) and p.is_dense and p.size >= _MANY and _has_dear_gradient(p)
                    and not p.traits.constrained, _FORGETS),
    "centring": Offer(_always(Centring()), Scope.WHOLE, Start.FIRST,
                      lambda p: _real(p) and not p.traits.constrained),
    "funnel": Offer(_always(Funnel(scans=False)), Scope.COUPLED | Scope.GROUP, Start.FIRST,
                    lambda p: _rugged(p) and p.is_everything),
    "newton": Offer(_newton, Scope.WHOLE, Start.AFTER_EACH_CHANGE,
                    lambda p: p.pairs is not None and p.is_coupled and (p.size > LARGE or p.traits.constrained)),
    "coordinate": Offer(_always(CoordinateSearch()), Scope.SEPARABLE, Start.FIRST),
    "coupled-coordinate": Offer(_always(CoordinateSearch()), Scope.COUPLED, Start.FIRST,
                                lambda p: _shows_effects(p) and _has_dear_gradient(p), _FORGETS),
    "gradient": Offer(_descent, Scope.GROUP | Scope.COUPLED, Start.FIRST,
                      lambda p: _shows_effects(p) or p.traits.gradients),
    # Only after a first descent can a line tell a group's valleys from the wiggles of a single slope.
    "group-funnel": Offer(_always(Funnel()), Scope.COUPLED | _GROUPS, Start.FIRST,
                          lambda p: _rugged(p) and not p.is_everything),
    "piece-gradient": Offer(_DESCENT, Scope.PIECE, needs=_shows_effects),
    "refiner": Offer(_LOCAL_CMA, _GROUPS | Scope.COUPLED),
    # Tests of the groups. Over truly independent ones they gain as fast at first, but converge far later.
    "whole": Offer(_DESCENT, Scope.ACROSS, needs=_shows_effects, prior=0.02),
    "whole-moves": Offer(_always(IntegerSearch()), Scope.ACROSS, needs=_is_shared, prior=0.02),
    "diagonal": Offer(_LOCAL_CMA, Scope.ACROSS),
    # Other valleys. Multipliers change too often for a long run over many constrained variables.
    "hopping": Offer(lambda p: Hopping(relaxation_for(p.traits)), Scope.WHOLE,
                     needs=lambda p: _real(p) and p.is_coupled and not (p.traits.constrained and p.size > LARGE)),
    "echt": Offer(_always(GlobalECHT()), Scope.WHOLE, needs=lambda p: p.traits.constrained and p.size <= _FEW),
    "explorer": Offer(_always(Restarts()), _GROUPS | Scope.COUPLED,
                      needs=lambda p: p.size <= LARGE if p.traits.constrained else not p.traits.rugged),
}
# fmt: on


def _part(variables: Array, space: Space, structure: Structure, traits: Traits, everything: int) -> Part:
    is_everything, reals = variables.size == everything, variables.size - int(space.integer[variables].sum())
    is_coupled = not is_everything or traits.constrained or not structure.independent or structure.is_connected()
    pairs = None if structure.pairs is None or reals < everything else np.searchsorted(variables, structure.pairs)
    return Part(traits, variables.size, reals, is_everything, is_coupled, is_coupled and not structure.pieces, pairs)


def _joined(groups: list[Array]) -> list[Array]:
    """Where they are too many to share one evaluation, small groups are searched several at a time."""
    largest = max((group.size for group in groups), default=1)
    count = max(min(len(groups) // MOST_SHARING, LARGE // largest), 1)
    return [np.sort(np.concatenate(groups[start : start + count])) for start in range(0, len(groups), count)]


def _sets_by_scope(structure: Structure, traits: Traits) -> dict[Scope, list[Array]]:
    everything = np.sort(np.concatenate([structure.separable, *structure.components]))
    large = [component for component in structure.components if component.size > LARGE]
    coupled = [everything] if traits.constrained or not structure.independent else large
    tested = (structure.learned or traits.terms) and not (traits.constrained or structure.is_connected())
    separable, groups = structure.separable_groups(), [c for c in structure.components if c.size <= LARGE]
    if traits.terms:  # as many sets as can share an evaluation
        separable, groups = chunks(structure.separable, -(-structure.separable.size // MOST_SHARING)), _joined(groups)
    return {
        Scope.COUPLED: coupled,
        Scope.SEPARABLE: separable,
        Scope.GROUP: groups,
        Scope.PIECE: list(structure.pieces),
        Scope.WHOLE: [everything],
        Scope.ACROSS: [everything] if tested else [],
    }


def offers_for(space: Space, structure: Structure, traits: Traits) -> Iterator[tuple[str, Array, Subsolver]]:
    """Each offer's name, with the variables that its solver can search and that solver, in the table's order."""
    sets = _sets_by_scope(structure, traits)
    everything = sets[Scope.WHOLE][0].size
    parts = {scope: [_part(part, space, structure, traits, everything) for part in sets[scope]] for scope in sets}
    for name, offer in OFFERS.items():
        for scope in (scope for scope in sets if scope in offer.scope):
            for variables, part in zip(sets[scope], parts[scope], strict=True):
                if offer.needs(part) and (searched := _searched(solver := offer.solver(part), variables, space)).size:
                    yield name, searched, solver


def _searched(solver: Subsolver, variables: Array, space: Space) -> Array:
    able, integer, choice = solver.capabilities, space.integer[variables], space.choice[variables]
    searched = np.where(choice, able.choices, np.where(integer, able.integers, able.reals))
    # A solver of reals only holds choices fixed between its restarts, so it needs other variables to search.
    return variables[searched] if (searched & ~choice).any() or not able.reals else variables[:0]

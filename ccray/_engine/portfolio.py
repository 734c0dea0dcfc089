"""Which subsolvers `auto` offers each part of a structure. The schedule then measures which of them pay."""

import enum
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ccray._engine.explorer import EarlyExplorer, Explorer, WideStart
from ccray._engine.scout import Scout
from ccray._engine.traits import Traits
from ccray._engine.tuning import TUNING
from ccray._grouping.structure import LARGE, Structure, chunks
from ccray._model.accuracy import Accuracy
from ccray._model.space import Space
from ccray._numerics.types import Array
from ccray.subsolvers._centring import Centring
from ccray.subsolvers._exchanges import Exchanges
from ccray.subsolvers._gauss_newton import GaussNewton
from ccray.subsolvers._given_lbfgs import GivenLBFGS
from ccray.subsolvers._hopping import Hopping
from ccray.subsolvers._integer_search import IntegerSearch
from ccray.subsolvers._kinks import KinkAware
from ccray.subsolvers._mixed_search import MixedSearch
from ccray.subsolvers._newton import Newton
from ccray.subsolvers._protocol import Subsolver
from ccray.subsolvers._sparse_moves import SparseMoves
from ccray.subsolvers._sqp import SQP
from ccray.subsolvers.cmaes import CMAES
from ccray.subsolvers.coordinate import CoordinateSearch
from ccray.subsolvers.lbfgs import LBFGS

_TUNING, _LANDSCAPE = TUNING.portfolio, TUNING.landscape
Maker = Callable[[Array, Array | None], Subsolver]  # given the variables, and the structure's pairs


class FirstTurn(enum.Enum):
    """When a population is sure of its first turn."""

    ALWAYS = enum.auto()
    IF_ALONE = enum.auto()  # if no other on the same variables is
    IF_CHEAP = enum.auto()


@dataclass(frozen=True)
class Offer:
    """A subsolver, and how the schedule should treat it."""

    name: str | None  # as checkpoints know it
    make: Maker | None  # None: the method's own subsolver
    first_turn: FirstTurn = FirstTurn.IF_CHEAP
    weight: float = 1.0  # a factor on its measured gains
    quasi_newton: bool = False  # it needs long turns
    leads: bool = False  # it is offered first, and goes first after each change of multipliers
    explores: bool = False  # it is scheduled by its promise
    tests_groups: bool = False  # it spans groups that were found independent, and is tried ever more seldom
    by_result: bool = False  # it ranks by feasibility, and is judged by the run's best point, not by the merit
    opens: bool = False  # it has the first turns to itself
    opening_share: float | None = None  # of the budget, at most, if not the usual
    opening_evals: int | None = None  # or per variable
    once: bool = False  # it has no turns after the opening
    surveys: bool = False  # it explores, and goes early: where it sees valleys, local searches must wait
    local: bool = False  # it ends in the nearest valley
    hops: bool = False
    announces: bool = False  # a short turn finds out whether a long one will pay
    scouts: bool = False  # it has a fixed share of the budget

    def weight_for(self, accuracy: Accuracy, *, wide: bool) -> float:
        if wide and self is REFINER:
            return TUNING.width.refiner_weight
        bursts = self.quasi_newton and not self.tests_groups and accuracy.inexact and accuracy.repeats
        return self.weight * (_TUNING.inexact_gradient_weight if bursts else 1)


def _fixed(subsolver: Subsolver) -> Maker:
    return lambda variables, pairs: subsolver


def _newton(variables: Array, pairs: Array | None) -> Subsolver:
    assert pairs is not None
    return Newton(np.searchsorted(variables, pairs))


def _sqp(variables: Array, pairs: Array | None) -> Subsolver:
    if pairs is None or variables.size <= TUNING.opening.dense_variables:
        return SQP()
    return SQP(np.searchsorted(variables, pairs))


GIVEN = Offer(None, None, FirstTurn.ALWAYS)
NEWTON = Offer("newton", _newton, FirstTurn.ALWAYS, leads=True)
GRADIENT = Offer("gradient", _fixed(KinkAware(LBFGS())), FirstTurn.ALWAYS, quasi_newton=True, local=True)
SEQUENTIAL = Offer("sqp", _sqp, FirstTurn.ALWAYS, by_result=True, opens=True)
SQP_TRIAL = Offer("sqp-trial", _sqp, by_result=True, opens=True, opening_evals=TUNING.opening.trial_evals, once=True)
FIT = Offer("gauss-newton", _fixed(GaussNewton()), FirstTurn.ALWAYS, quasi_newton=True, opens=True)
DESCENT = Offer("descent", _fixed(KinkAware(LBFGS())), FirstTurn.ALWAYS, quasi_newton=True, opens=True)
WHOLE = Offer("whole", _fixed(KinkAware(LBFGS())), weight=_TUNING.whole_weight, quasi_newton=True, tests_groups=True)
MOVES = Offer("moves", _fixed(IntegerSearch()), FirstTurn.ALWAYS)
MIXED = Offer("mixed", _fixed(MixedSearch()), announces=True)
EXCHANGES = Offer("exchanges", _fixed(Exchanges()), FirstTurn.ALWAYS, leads=True, by_result=True)
COORDINATE = Offer("coordinate", _fixed(CoordinateSearch()), FirstTurn.IF_ALONE)
REFINER = Offer("refiner", _fixed(CMAES(restarts=False)), weight=_TUNING.refiner_weight, local=True)
DIAGONAL = Offer("diagonal", _fixed(CMAES(restarts=False, full_up_to=LARGE)))
CHUNK = Offer("chunk", _fixed(CMAES(restarts=False)), weight=_TUNING.chunk_weight)
EXPLORER = Offer("explorer", _fixed(Explorer(growth=_TUNING.explorer_growth, full_up_to=LARGE)), explores=True)
EARLY_EXPLORER = Offer(
    "early-explorer",
    _fixed(EarlyExplorer(growth=_TUNING.explorer_growth, full_up_to=LARGE)),
    explores=True,
    surveys=True,
)
SPARSE = Offer("sparse", _fixed(SparseMoves()), FirstTurn.ALWAYS, opens=True, opening_share=_LANDSCAPE.sparse_share)
WIDE = Offer("wide", _fixed(WideStart(full_up_to=0)), opens=True, opening_share=_LANDSCAPE.rugged_share, once=True)
CENTRING = Offer("centring", _fixed(Centring()), announces=True)
HOPPING = Offer("hopping", _fixed(Hopping(GivenLBFGS())), explores=True, hops=True, quasi_newton=True)
FIT_HOPPING = Offer("fit-hopping", _fixed(Hopping(GaussNewton())), explores=True, hops=True, quasi_newton=True)
SQP_HOPPING = Offer("sqp-hopping", _fixed(Hopping(SQP())), explores=True, hops=True, by_result=True)
SCOUT = Offer("scout", _fixed(Scout()), explores=True, scouts=True)
OFFERS = {offer.name: offer for offer in list(globals().values()) if isinstance(offer, Offer)}


def opener(traits: Traits) -> Offer | None:
    """The method that an expert would try first, where the model offers more than its value."""
    if traits.constrained:
        return SEQUENTIAL
    return FIT if traits.residuals else DESCENT if traits.gradients else None


def _opener_by_landscape(structure: Structure, ripple: float | None, dim: int, budget: int) -> Offer | None:
    """For a model that gives only its value, on a budget that is too small to try everything."""
    if budget < _TUNING.learning_evals * dim and dim >= _TUNING.sparse_variables:
        descends = ripple is not None and ripple <= _LANDSCAPE.smooth and budget >= _LANDSCAPE.least_for_descent * dim
        return None if structure.separable.size or descends else SPARSE
    if ripple is None or budget > _LANDSCAPE.modest * dim:
        return None
    if max((component.size for component in structure.components), default=0) < dim:
        too_short = budget < _LANDSCAPE.least_for_groups * dim and not structure.separable.size
        return WIDE if too_short and ripple >= _LANDSCAPE.rugged else None
    if ripple >= _LANDSCAPE.rugged:
        return WIDE
    smooth = ripple <= _LANDSCAPE.smooth and budget <= _LANDSCAPE.smooth_budget * dim
    return DESCENT if smooth and not _affords_newton(structure, dim, budget) else None


def _affords_newton(structure: Structure, dim: int, budget: int) -> bool:
    return structure.pairs is not None and _TUNING.newton_steps * (dim + len(structure.pairs)) < budget


def offers_for(space: Space, structure: Structure, traits: Traits, budget: int) -> Iterator[tuple[Offer, Array]]:
    """The usual offers, each with only the kinds of variable that it can search, after those for integers."""
    if not space.integer.any():
        yield from offers(structure, traits, budget)
        return
    free, constrained = space.free(), traits.constrained
    discrete = [(EXCHANGES, free)] if constrained else []
    discrete += [(MOVES, part) for part in ([free] if constrained else [*structure.partition(), free])]
    mixed = [(MIXED, part) for part in structure.components if not constrained and _is_mixed(space.integer[part])]
    for offer, variables in (*discrete, *offers(structure._replace(pairs=None), traits, budget), *mixed):
        if offer.hops or offer in (CENTRING, SPARSE, WIDE):
            continue  # they take the reals to be all that there is
        assert offer.make
        able, integer, choice = (
            offer.make(variables, None).capabilities,
            space.integer[variables],
            space.choice[variables],
        )
        searched = np.where(choice, able.choices, np.where(integer, able.integers, able.reals))
        # Where it only holds choices fixed between restarts, it needs other variables to search.
        if searched.any() and (offer.first_turn == FirstTurn.ALWAYS or (searched & ~choice).any()):
            yield offer, variables[searched]


def _is_mixed(integer: Array) -> bool:
    """With few enough reals for a dense Hessian."""
    return bool(integer.any() and 0 < np.count_nonzero(~integer) <= LARGE)


def offers(structure: Structure, traits: Traits, budget: int) -> Iterator[tuple[Offer, Array]]:
    """With their variables, in the order in which they are first tried."""
    everything = np.sort(np.concatenate([structure.separable, *structure.components]))
    large = [component for component in structure.components if component.size > LARGE]
    small = [component for component in structure.components if component.size <= LARGE]
    uncut = np.setdiff1d(np.concatenate([everything[:0], *large]), np.concatenate([everything[:0], *structure.pieces]))
    constrained, dim = traits.constrained, everything.size
    # Multipliers couple the groups that share a constraint, and unverified groups may interact anyway.
    wholes = [everything] if constrained or not structure.independent else large

    first = opener(traits) or _opener_by_landscape(structure, traits.ripple, dim, budget)
    if first is SEQUENTIAL and dim > TUNING.opening.dense_variables and budget > _LANDSCAPE.modest * dim:
        first = SQP_TRIAL  # its later descents would be dear, and their sure gains would starve the wider search
    if first:
        yield first, everything
    if wholes and _affords_newton(structure, dim, budget):
        yield NEWTON, everything
    smooth = traits.ripple is None or traits.ripple <= _LANDSCAPE.smooth
    if first is not SPARSE or smooth or budget >= _LANDSCAPE.least_for_gradients * dim:
        yield from ((GRADIENT, whole) for whole in wholes if first is not DESCENT or whole.size < dim)
    if first is SPARSE and traits.rugged:
        yield DIAGONAL, everything
    yield from ((COORDINATE, whole) for whole in wholes)
    yield from ((COORDINATE, group) for group in structure.separable_groups())
    # Only after a first descent can a line tell valleys from the wiggles of a single slope.
    surveys = traits.rugged and not first and _TUNING.learning_evals * dim <= budget <= _LANDSCAPE.survey_budget * dim
    yield from ((GRADIENT, group) for group in (*small, *structure.pieces))
    yield from ((EARLY_EXPLORER, group) for group in small if surveys)
    yield from ((REFINER, group) for group in (*small, *structure.pieces))
    yield from ((COORDINATE, group) for group in small)
    tests_groups = budget >= _TUNING.group_test_evals * dim
    if tests_groups and structure.learned and not any(part.size == everything.size for part in (*wholes, *small)):
        yield WHOLE, everything
    if budget < _TUNING.learning_evals * everything.size:
        return
    yield from ((CHUNK, chunk) for chunk in chunks(uncut, LARGE // 2))
    # Also over everything, since a plateau, as in a maximum, passes the test for separability.
    spans = [*wholes, everything] if tests_groups else wholes
    yield from ((DIAGONAL if whole.size > LARGE else REFINER, whole) for whole in spans)
    if not constrained and budget >= _TUNING.centring_evals * dim:
        yield CENTRING, everything
    coupled = any(part.size == dim for part in (*wholes, *small))
    if coupled and budget >= _TUNING.hopping_evals * dim and (dim <= LARGE or not constrained):
        yield SQP_HOPPING if constrained else FIT_HOPPING if traits.residuals else HOPPING, everything
    if constrained and everything.size <= _TUNING.scout_variables and budget >= _TUNING.scout_evals * everything.size:
        yield SCOUT, everything
        return
    # Multipliers change many times during a run over a large whole, which leaves nothing to learn from its end.
    explored = [whole for whole in wholes if not constrained or whole.size <= LARGE]
    yield from ((EXPLORER, group) for group in (*([] if surveys else small), *structure.pieces, *explored))

"""A method is a grouping, a subsolver and a schedule."""

from typing import Any, NamedTuple

from ccray._engine.tuning import TUNING
from ccray._grouping import registry as groupings
from ccray._grouping.protocol import Grouping
from ccray._grouping.static import Static
from ccray._grouping.viic import VIIC
from ccray._model.definition import Definition
from ccray._model.errors import look_up
from ccray.subsolvers import _registry as subsolvers
from ccray.subsolvers._protocol import Subsolver


class Preset(NamedTuple):
    grouping: Any
    subsolver: str | None
    adaptive: bool = False


PRESETS = {
    "auto": Preset("rdg", None, adaptive=True),
    "decc": Preset("static", "sansde"),
    "decc-rag": Preset("rag", "sansde"),
    "decc-viic": Preset(VIIC(size=100), "echt-de"),
    **{name: Preset(Static(1), name) for name in subsolvers.SUBSOLVERS},
}


class Method(NamedTuple):
    name: str
    grouping: Grouping
    subsolver: Subsolver | None  # None: the portfolio's offers
    adaptive: bool  # it schedules by contribution and revises its groups; otherwise it follows a paper
    searches: bool = True  # false if the structure is all that is wanted
    parallelism: int = TUNING.width.default
    ends_early: bool = False  # the budget is a limit, not a duty
    batch_size: int | None = None
    skips: bool = False  # it goes on without stragglers

    @property
    def points_at_once(self) -> int:
        """That the workers, or the calls of a batched model, are planned to hold."""
        if self.batch_size is None:
            return self.parallelism
        return self.batch_size * (self.parallelism if self.parallelism != TUNING.width.default else 1)

    @property
    def width(self) -> int:
        """The points that should be waiting for workers at any time; 1 if that does not matter."""
        tuning = TUNING.width
        if self.batch_size:  # the rows of a call end together, so there are no gaps to fill
            return self.points_at_once
        return int(tuning.oversubscription * self.parallelism) if self.parallelism > tuning.default else 1

    @property
    def uses_jac(self) -> bool:
        return self.subsolver is None or self.subsolver.capabilities.uses_jac

    @property
    def needs_lagrangian(self) -> bool:
        return not (self.subsolver and self.subsolver.capabilities.handles_constraints)


def resolve_method(name: Any, grouping: Any, subsolver: Any, problem: Definition, stragglers: Any = "wait") -> Method:
    skips = look_up("stragglers", stragglers, {"wait": False, "skip": True})
    preset = look_up("method", name, PRESETS)
    if grouping is None:
        declared = (
            problem.terms or problem.groups is not None or groupings.given_terms(problem)
        ) and not problem.black_box
        grouping = "declared" if preset.adaptive and declared else preset.grouping
    if subsolver is None:
        subsolver = preset.subsolver
    resolved = None if subsolver is None else subsolvers.resolve(subsolver)
    return Method(
        name.lower(),
        groupings.resolve(grouping, problem),
        resolved,
        preset.adaptive,
        batch_size=problem.batch_size,
        skips=skips,
    )


def decomposition(grouping: Any, problem: Definition) -> Method:
    return Method("decompose", groupings.resolve(grouping, problem), None, adaptive=True, searches=False)

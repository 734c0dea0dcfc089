"""A run's settings as they are stored, and their comparison with those of a run that wants to go on from it."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ccray._grouping.static import Given
from ccray._numerics.types import Json

_CLASS = "class"


@dataclass
class RunSettings:
    """A new field needs a default that means what earlier releases did."""

    ccray: str
    problem: str
    origin: Json | None
    dim: int
    shape: str
    method: str
    grouping: Any  # as `describe` gives it
    subsolver: Any
    eq_tol: float
    on_error: str
    eval_timeout: float | str | None
    seed: int | None
    max_evals: int | None
    target: float | None
    noise: float | str = "auto"
    parallelism: int | None = None
    default_budget: bool = False  # the user gave none, so the run may end before it is spent
    workdir: str | None = None
    told: list[int] | None = None  # for ask and tell: the numbers of inequalities and equalities
    terms: bool = False  # whether the model returns them
    ineq_tol: float = 0.0
    seeded: bool = False
    batch_size: int | None = None
    maximize: bool = False
    stragglers: str = "wait"
    log: bool | str = "auto"

    def as_json(self) -> Json:
        return dict(vars(self))

    @classmethod
    def from_json(cls, stored: Json) -> "RunSettings":
        return cls(**{field.name: stored[field.name] for field in dataclasses.fields(cls) if field.name in stored})


def describe(settings: Any) -> Any:
    """A grouping or a subsolver as JSON."""
    if isinstance(settings, Given):
        return "declared" if settings.declared else [group.tolist() for group in settings.structure.components]
    if isinstance(settings, tuple | list):
        return [describe(item) for item in settings]
    if isinstance(settings, np.generic | np.ndarray):
        return settings.tolist()
    if isinstance(settings, float) and not math.isfinite(settings):
        return str(settings)
    if settings is None or isinstance(settings, str | int | float):
        return settings
    return {_CLASS: type(settings).__name__, **{f.name: describe(getattr(settings, f.name)) for f in _fields(settings)}}


def with_defaults(stored: Any, given: Any) -> Any:
    """A stored description, with the defaults of the fields that the classes in `given` have gained since."""
    if isinstance(stored, list) and isinstance(given, tuple | list) and len(stored) == len(given):
        return [with_defaults(*pair) for pair in zip(stored, given, strict=True)]
    if not (isinstance(stored, dict) and stored.get(_CLASS) == type(given).__name__):
        return stored
    filled = dict(stored)
    for field in _fields(given):
        if field.name in stored:
            filled[field.name] = with_defaults(stored[field.name], getattr(given, field.name))
        elif field.default is not dataclasses.MISSING:
            filled[field.name] = describe(field.default)
        elif field.default_factory is not dataclasses.MISSING:
            filled[field.name] = describe(field.default_factory())
    return filled


def _fields(settings: Any) -> tuple[dataclasses.Field[Any], ...]:
    return dataclasses.fields(settings) if dataclasses.is_dataclass(settings) else ()

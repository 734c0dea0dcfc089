"""Groupings by name. A new one takes its file and a line here and in `ccray/__init__.py`."""

import importlib
from typing import Any

import numpy as np

from ccray._grouping.protocol import Grouping
from ccray._grouping.static import Given
from ccray._grouping.structure import Structure, from_links, from_pattern
from ccray._model.definition import Definition
from ccray._model.errors import InputError, unknown
from ccray._model.inputs import first_true, parse_index_lists
from ccray._model.pattern import Pattern

GROUPINGS = {"rag": "rag.RAG", "rdg": "rdg.RDG", "static": "static.Static", "viic": "viic.VIIC"}
NAMES = (*GROUPINGS, "declared")


def load_class(path: str) -> Any:
    module, name = path.split(".")
    return getattr(importlib.import_module(f"ccray._grouping.{module}"), name)


def resolve(grouping: Any, problem: Definition) -> Grouping:
    if isinstance(grouping, Grouping):
        return grouping
    if not isinstance(grouping, str):
        return _listed(grouping, problem)
    if grouping.lower() not in NAMES:
        raise unknown("grouping", grouping, NAMES)
    return _declared(problem) if grouping.lower() == "declared" else load_class(GROUPINGS[grouping.lower()])()


def given_terms(problem: Definition) -> Pattern | None:
    """The pattern in `terms=`, if there is one that says anything of the groups."""
    pattern = Pattern.of(problem.sparsity) if problem.reports_terms and problem.sparsity is not None else None
    return pattern if pattern and pattern.is_sparse(slice(None)) else None


def _declared(problem: Definition) -> Given:
    if problem.groups is None and (pattern := given_terms(problem)):
        return Given(from_pattern(pattern, np.ones(pattern.dense.size, bool), problem.space.free()), declared=True)
    links = problem.terms.variables if problem.groups is None and problem.terms else problem.groups
    if links is None:
        raise InputError(
            f"grouping='declared' needs a declared structure, and {problem.name} has none. Build the problem with "
            "Problem.from_terms or Problem(groups=...), or use grouping='rdg' to learn it."
        )
    return Given(from_links(list(map(np.asarray, links)), problem.space.free(), problem.dim), declared=True)


def _listed(lists: Any, problem: Definition) -> Given:
    groups = parse_index_lists("grouping", lists, problem.dim)
    counts, free = np.bincount(np.concatenate(groups), minlength=problem.dim), problem.space.lower < problem.space.upper
    for wrong, fault in ((counts > 1, "more than once"), (free & (counts == 0), "in no group")):
        if (i := first_true(wrong)) is not None:
            raise InputError(f"grouping has variable {i} {fault}. List every variable exactly once.")
    return Given(Structure([group[free[group]] for group in groups if free[group].any()]), declared=False)

"""Groupings by name. A new one takes its file and one line here."""

import importlib
from typing import Any

import numpy as np

from ccray._errors import InputError, unknown
from ccray._grouping.protocol import Grouping
from ccray._grouping.static import Given
from ccray._grouping.structure import Structure, from_links
from ccray._model.inputs import parse_index_lists
from ccray._model.problem import Problem

GROUPINGS = {"rag": "rag.RAG", "rdg": "rdg.RDG", "static": "static.Static", "viic": "viic.VIIC"}
NAMES = (*GROUPINGS, "declared")


def load_class(path: str) -> Any:
    module, name = path.split(".")
    return getattr(importlib.import_module(f"ccray._grouping.{module}"), name)


def resolve(grouping: Any, problem: Problem) -> Grouping:
    if isinstance(grouping, Grouping):
        return grouping
    if not isinstance(grouping, str):
        return _listed(grouping, problem)
    if grouping.lower() not in NAMES:
        raise unknown("grouping", grouping, NAMES)
    return _declared(problem) if grouping.lower() == "declared" else load_class(GROUPINGS[grouping.lower()])()


def _declared(problem: Problem) -> Given:
    links = problem._terms.variables if problem.groups is None and problem._terms else problem.groups
    if links is None:
        raise InputError(
            f"grouping='declared' needs a declared structure, and {problem.name} has none. Build the problem with "
            "Problem.from_terms or Problem(groups=...), or use grouping='rdg' to learn it."
        )
    return Given(from_links(list(map(np.asarray, links)), problem._free(), problem.dim), declared=True)


def _listed(lists: Any, problem: Problem) -> Given:
    groups = parse_index_lists("grouping", lists, problem.dim)
    counts, free = np.bincount(np.concatenate(groups), minlength=problem.dim), problem.lower < problem.upper
    for wrong, fault in ((counts > 1, "more than once"), (free & (counts == 0), "in no group")):
        for i in np.flatnonzero(wrong)[:1]:
            raise InputError(f"grouping has variable {i} {fault}. List every variable exactly once.")
    return Given(Structure([group[free[group]] for group in groups if free[group].any()]), declared=False)

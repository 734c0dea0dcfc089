"""Problems by name. A new suite takes its file, which defines `SUITE`, and one name here."""

import importlib
import os
import re
from pathlib import Path

from ccray._model.definition import Origin
from ccray._model.errors import InputError, brief, unknown, whole_number
from ccray._model.inputs import check_dimension
from ccray._model.problem import Problem, redefined
from ccray.problems._degraded import FORMS, degrade
from ccray.problems._instances import Request, Suite

NAMES = (
    "cec2010",
    "cec2013",
    "cec2010c",
    "cec2015",
    "coupled",
    "bearing",
    "chain",
    "dispatch",
    "thomson",
    "morse",
    "windfarm",
    "kinetics",
    "autoencoder",
    "truss",
    "pipes",
)
_EXACT = "exact"


def suite(name: str) -> Suite:
    if name not in NAMES:
        raise unknown("problem", name, NAMES)
    return importlib.import_module(f"ccray.problems.{name}").SUITE


def members(name: str) -> list[str]:
    return [f"{name}:f{number}" for number in range(1, suite(name).functions + 1)] or [name]


def get(name: str, dim: int | None = None, data: str | os.PathLike[str] | None = None, instance: int = 1) -> Problem:
    """A built-in problem, such as "cec2013:f4" or "dispatch". `ccray list` names them all.

    `data` is a folder of the organisers' files. A suite that needs them and has none builds a seeded
    `instance` of the same structure, and says so in the problem's name.

    A name may end in a form of error, as in "cec2013:f4@float32-out". "@exact" takes away a problem's own error.
    """
    if not isinstance(name, str):
        raise InputError(f"A problem's name must be text such as 'cec2013:f4', but got {brief(name)}.")
    plain, at, form = name.strip().lower().partition("@")
    if at and form not in (*FORMS, _EXACT):
        raise unknown("form of error", form, [*FORMS, _EXACT])
    family, _, function = plain.partition(":")
    found = suite(family)
    match = re.fullmatch(r"[fc]?(\d{1,3})", function)
    number = int(match[1]) if match else 0
    if not (1 <= number <= found.functions if found.functions else not function):
        choices = f"'{family}:f1' to '{family}:f{found.functions}'" if found.functions else repr(family)
        raise InputError(f"There is no problem {name!r}. Use {choices}.")
    if dim is not None:
        check_dimension(dim := whole_number("dim", dim))
    if data is not None and not found.reads_data:
        raise InputError(f"{family} has no data files, but got data={str(data)!r}. Leave it out.")
    folder = None if data is None else Path(data).expanduser()
    full_name = f"{family}:f{number}" if number else family
    instance = whole_number("instance", instance)
    problem = found.build(Request(full_name, number, dim, folder, instance, exact=form == _EXACT))
    if form in FORMS:
        problem = degrade(problem, form)
    return redefined(
        problem, origin=Origin(full_name + at + form, dim, str(folder.resolve()) if folder else None, instance)
    )

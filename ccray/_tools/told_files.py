"""The files that `ccray tell` reads: CSV as people and spreadsheets save it, or JSON."""

import json
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ccray._model.ambiguity import holds_truth_values, truth_value_error
from ccray._model.errors import InputError, brief
from ccray._numerics.types import Array
from ccray._tools.tables import Cells, decode

_FAILED = ("", "nan", "na", "n/a", "#n/a", "null", "none", "failed")
_OBJECTIVE = ("f", "value", "fun")
_TERM = re.compile(r"(?:t|terms?)[_\[ ]?(\d+)\]?")  # a heading
_SAME = 1e-6  # relative: a program may have passed a variable's value through float32

Told = list[tuple[int, list[float]]]  # each trial's id, and its f, g and h end to end
Row = tuple[int, list[str]]  # a line's number and its cells


class Asked(NamedTuple):
    points: dict[int, Array]  # of the trials that are out, by id
    names: list[str]  # of the variables, as `ask` heads their columns
    choices: set[str]  # those among them whose column holds options
    n_ineq: int
    n_eq: int
    terms: bool = False  # whether they stand in the place of f


def read_told(file: Path, asked: Asked) -> list[tuple[int, Array]]:
    text, width = decode(file).strip(), 1 + asked.n_ineq + asked.n_eq
    told = _from_json(file, text, asked) if text.startswith(("[", "{")) else _from_table(Cells(file), asked)
    if not told:
        raise InputError(f"{file.name} holds no trials. Give a row for each: id, f, and then any g and h.")
    out = set(asked.points)
    for number, values in told:
        if number not in out:
            raise InputError(f"Trial {number} was never asked for, or is told twice. Nothing was taken.")
        if not (len(values) >= width if asked.terms else len(values) == width) and not _is_failure(values):
            raise InputError(f"Trial {number} has {len(values)} values, but f, g and h are {width}.")
        out.remove(number)
    return [(number, np.full(width, np.nan) if _is_failure(values) else np.array(values)) for number, values in told]


def _is_failure(values: list[float]) -> bool:
    return len(values) == 1 and math.isnan(values[0])


def _from_json(file: Path, text: str, asked: Asked) -> Told:
    """A list of objects with id, f and perhaps g and h; `ask`'s own output with those added; or one object a line."""
    try:
        try:
            entries = json.loads(text)
        except ValueError:
            entries = [json.loads(line) for line in text.splitlines() if line.strip()]
        entries = entries.get("trials", [entries]) if isinstance(entries, dict) else entries
        return [_from_entry(entry, asked) for entry in entries]
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f'{file.name} is not like [{{"id": 7, "f": 1.5, "g": [..], "h": [..]}}]: {error}.') from None


def _from_entry(entry: Any, asked: Asked) -> tuple[int, list[float]]:
    names, n_ineq = ("terms", *_OBJECTIVE) if asked.terms else _OBJECTIVE, asked.n_ineq
    f, limits = entry[next((name for name in names if name in entry), "f")], [entry.get(name, []) for name in "gh"]
    if not re.fullmatch(r"\s*\d+(\.0*)?\s*", str(entry["id"])):
        raise ValueError(f"the id {entry['id']!r} is not a whole number")
    if holds_truth_values(limits):
        raise truth_value_error(f"trial {entry['id']}", limits)
    f, g, h = (np.array(part, float).ravel().tolist() for part in (f, *limits))
    if asked.terms and (len(g), len(h)) != (n_ineq, asked.n_eq) and not _is_failure(f + g + h):
        raise ValueError(f"it has {brief(entry)}, where {n_ineq} values of g and {asked.n_eq} of h are expected")
    if not (len(f) == 1 or asked.terms) or (len(g) != n_ineq and (g or h)):
        raise ValueError(f"it has {brief(entry)}, where one f and {n_ineq} values of g are expected")
    return int(str(entry["id"]).partition(".")[0]), f + g + h


def _from_table(table: Cells, asked: Asked) -> Told:
    """With headings, the columns are id, f, g0, g1, ..., h0, ..., in any order and among others."""
    rows, columns, headings = table.cells, None, list[str]()
    first = next((k for k, (_, row) in enumerate(rows) if "id" in map(str.lower, row)), None)
    if first is not None:
        (line, headings), rows = rows[first], rows[first + 1 :]
        columns = _output_columns(table, line, _without_variables(table, headings, rows, asked), asked)
    told = []
    for line, row in rows:
        if columns and any(row[len(headings) :]):
            table.refuse(line, "has more cells than there are headings (a decimal comma?)")
        if columns and len(row) <= columns[1]:
            table.refuse(line, "has no value. Write nan for a failure")
        cells = [row[j] if j < len(row) else "" for j in columns] if columns else row
        number, *values = (math.nan if cell.lower() in _FAILED else table.number(line, cell) for cell in cells)
        if number is None or not float(number).is_integer() or None in values or not values:
            table.refuse(
                line, f"holds {brief(cells)}, where an id and its numbers are expected. Write nan for a failure"
            )
        told.append((int(number), [value for value in values if value is not None]))
    return told


def _without_variables(table: Cells, headings: list[str], rows: list[Row], asked: Asked) -> list[str]:
    """The headings in lower case, with those of the variables' columns blank.

    A variable may be called f. Its column is then the one that holds the values which were asked for.
    """
    lowered = [heading.lower() for heading in headings]
    ids, places = lowered.index("id"), dict[str, list[int]]()
    for j, heading in enumerate(lowered):
        if j != ids:
            places.setdefault(heading, []).append(j)
    numbered = [(line, row, table.number(line, row[ids])) for line, row in rows if ids < len(row)]
    trials = [
        (line, row, asked.points[int(number)])
        for line, row, number in numbered
        if number in asked.points and number is not None
    ]
    for i, name in enumerate(asked.names):
        candidates = [j for j in places.get(name.lower(), ()) if lowered[j]]
        for j in candidates:
            cells = [(line, row[j] if j < len(row) else "", x[i]) for line, row, x in trials]
            if name in asked.choices:
                differing = [] if len(candidates) > 1 or _has_other_objective(lowered, j) else cells
            else:
                differing = [cell for cell in cells if not _shows(table, *cell)]
            if not differing:
                lowered[j] = ""
                break
        else:
            is_output = re.fullmatch(r"f|value|fun|[gh]\d*", name.lower()) and len(candidates) == 1
            if candidates and not (is_output and not _has_other_objective(lowered, candidates[0])):
                line, cell, value = differing[0]
                table.refuse(line, f"has {name} = {cell}, but {value:.17g} was asked for. Is it from another run?")
    return lowered


def _has_other_objective(headings: list[str], column: int) -> bool:
    others = [heading for j, heading in enumerate(headings) if j != column]
    return headings[column] in _OBJECTIVE and any(heading in _OBJECTIVE for heading in others)


def _shows(table: Cells, line: int, cell: str, value: float) -> bool:
    """Whether a cell is this value, as far as the digits that a spreadsheet has kept can tell."""
    try:
        written = table.number(line, cell)
    except InputError:  # an ambiguous comma in a column that is not needed
        return True
    if written is None:
        return not cell
    found = re.search(r"[.,](\d+)(?:[eE]([+-]?\d+))?", cell)
    last_digit = 10.0 ** min(int(found[2] or 0) - len(found[1]), 300) if found else _SAME
    return abs(written - value) <= max(last_digit, _SAME * abs(value))


def _output_columns(table: Cells, line: int, headings: list[str], asked: Asked) -> list[int]:
    places = {name: j for j, name in enumerate(headings)}
    value = next((places[name] for name in _OBJECTIVE if name in places), None)
    columns = [headings.index("id"), 1 if value is None and len(headings) == 2 and headings[1] else value]
    if asked.terms:
        numbered = sorted((int(found[1]), j) for j, name in enumerate(headings) if (found := _TERM.fullmatch(name)))
        columns = [columns[0], *(j for _, j in numbered)] if numbered else [None]
    for letter, count in (("g", asked.n_ineq), ("h", asked.n_eq)):
        start = int(f"{letter}0" not in places)
        columns += [
            places.get(f"{letter}{start + k}", places.get(letter) if count == 1 else None) for k in range(count)
        ]
    if None in columns:
        limits = [f"{letter}{k}" for letter, n in (("g", asked.n_ineq), ("h", asked.n_eq)) for k in range(min(n, 3))]
        others, own = [heading for heading in headings if heading], "t0, t1, ..." if asked.terms else "f"
        table.refuse(
            line, f"has the headings {brief(others)} beside the variables', but needs {', '.join(['id', own, *limits])}"
        )
    return [j for j in columns if j is not None]

"""Reads a table of numbers as people and spreadsheets save it. Where it could mean two things, it says so."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NoReturn

import numpy as np

from ccray._model.errors import InputError, brief
from ccray._model.inputs import MAX_DIMENSION
from ccray._numerics.types import Array

_LARGEST_FILE = 200_000_000
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")  # 1,234: a thousand and more, or a little over one
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?")
_THOUSANDS = re.compile(
    r"[+-]?[1-9]\d{0,2}(?P<mark>[,. '\u2019])\d{3}((?P=mark)\d{3})*((?!(?P=mark))(?P<point>[.,])\d+)?"
)
_NEGATIVE = re.compile(r"\(\s*([\d.,][\d.,' ]*?)\s*\)|([\d.,][\d.,' ]*?)\s*-")
_MOST_ROWS = MAX_DIMENSION + 1000  # with room for headings and comments
_OPEN_CELL = re.compile(r'(^|[,;\t|]) *"([^"]|"")*$')
_CLOSED_CELL = re.compile(r'([^"]|"")*" *([,;\t|]|$)')
_AS_FORMULA = re.compile(r'="([^"]*)"?|=([+-]?[\d.,]+([eE][+-]?\d+)?)')  # how spreadsheets keep a cell as it was typed
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?]|##)|%|//|```)")  # but not a spreadsheet's error value


class Cells:
    """A file's lines of content, each with its number and cut into cells.

    `one_per_line` says that a line is expected to hold one number, so a comma is decimal.
    """

    def __init__(self, path: Path, *, one_per_line: bool = False) -> None:
        self.path = path
        lines = [(n, line) for n, line in _records(_lines(path)) if _has_content(line)]
        delimiter = _delimiter([line for _, line in lines], one_per_line)
        self.comma_separated = delimiter == ","
        self.cells = [(n, _split(line, delimiter)) for n, line in lines if not line.lower().startswith("sep=")]
        marked = [_signed(cell) for _, row in self.cells for cell in row if "," in cell]
        # The marks between thousands, as far as some cell can be read in only one way.
        self._thousands = {found["mark"] for cell in marked if (found := _plain_thousands(cell))}
        self._decimal_comma = any(
            (_DECIMAL_COMMA.fullmatch(cell) and not _GROUPED.fullmatch(cell))
            or ((found := _plain_thousands(cell)) and found["point"] == ",")
            for cell in marked
        )

    def number(self, line: int, cell: str) -> float | None:
        cell = _signed(cell)
        if (found := _THOUSANDS.fullmatch(cell)) and (_plain_thousands(cell) or found["mark"] in self._thousands):
            return float(cell.replace(found["mark"], "").replace(",", "."))
        if _GROUPED.fullmatch(cell) and not self._decimal_comma:
            self.refuse(line, f"holds {cell!r}, whose comma may mark thousands or decimals. Use a decimal point")
        if self._decimal_comma and re.fullmatch(r"[+-]?[\d,]*\.\d+[\d,]*", cell):
            self.refuse(line, f"holds {cell!r}, but other numbers have a decimal comma. Use one style")
        try:
            return None if "_" in cell else float(cell.replace(",", ".") if self._decimal_comma else cell)
        except ValueError:
            return None

    def refuse(self, line: int, reason: str) -> NoReturn:
        raise InputError(f"{self.path}, line {line}, {reason}.")


class Table(Cells):
    """`rows` are the lines of numbers. `header` is the line of text just above them, if any.

    Lines of text above the numbers, comments, blank lines, and columns that are empty or hold labels are passed over.
    """

    def __init__(self, path: Path, *, one_per_line: bool = False) -> None:
        super().__init__(path, one_per_line=one_per_line)
        self.header: list[str] = []
        self.rows: list[list[float]] = []
        self.lines: list[int] = []
        self.labels: list[list[str]] = []  # each column of text beside the numbers
        self._read([(line, _without_empty_end(row)) for line, row in self.cells])

    def _read(self, cells: list[tuple[int, list[str]]]) -> None:
        values = [[self.number(line, cell) for cell in row] for line, row in cells]
        first = next((i for i, row in enumerate(values) if any(value is not None for value in row)), None)
        if first is None:
            raise InputError(f"{self.path} holds no numbers.")
        # A column is one of numbers unless most of what it holds is text.
        balance: Counter[int] = Counter()
        for (_, row), numbers in zip(cells[first:], values[first:], strict=True):
            balance.update({j: 2 if numbers[j] is not None else -1 for j, cell in enumerate(row) if cell})
        columns = sorted(j for j, count in balance.items() if count > 0)
        for (line, row), numbers in zip(cells[first:], values[first:], strict=True):
            if any(cell.lower() in ("total", "sum") for cell in row):
                self.refuse(line, "is a total, not a value. Remove it")
            wanted = [j for j in columns if j < len(row)]
            if texts := [j for j in wanted if numbers[j] is None] if wanted else [0]:
                self.refuse(line, f"holds {brief(row[texts[0]])} where a number is expected. Correct or remove it")
            self.rows.append([value for j in wanted if (value := numbers[j]) is not None])
            self.lines.append(line)
        for j in sorted(balance.keys() - columns):
            self.labels.append([row[j] if j < len(row) else "" for _, row in cells[first:]])
        if first:
            self.header = [cells[first - 1][1][j] for j in columns if j < len(cells[first - 1][1])]

    def flat(self) -> Array:
        return np.concatenate(self.rows)

    def matrix(self) -> Array:
        for line, row in zip(self.lines, self.rows, strict=True):
            if len(row) != len(self.rows[0]):
                hint = " (a decimal comma?)" if self.comma_separated else ""
                self.refuse(line, f"has {len(row)} numbers{hint}, but line {self.lines[0]} has {len(self.rows[0])}")
        return np.array(self.rows)


def _signed(cell: str) -> str:
    """Accountants write -2.5 as (2.5) or 2.5-."""
    found = cell.endswith((")", "-")) and _NEGATIVE.fullmatch(cell)
    return f"-{found[1] or found[2]}" if found else cell


def _plain_thousands(cell: str) -> re.Match[str] | None:
    """A number with marks between its thousands, if none of them could be a decimal mark."""
    found = _THOUSANDS.fullmatch(cell)
    return found if found and (found["point"] or found["mark"] not in ",." or cell.count(found["mark"]) > 1) else None


def _lines(path: Path) -> list[str]:
    lines = decode(path).splitlines()
    rows, longest = len(lines) - lines.count(""), max(lines, key=len, default="")
    if max(rows, *map(longest.count, ",;\t")) > _MOST_ROWS:
        raise InputError(f"{path} has more rows or columns than the {MAX_DIMENSION:,} variables that ccray supports.")
    return lines


def _records(lines: list[str]) -> Iterator[tuple[int, str]]:
    """Lines with their numbers. Those over which a quoted cell runs on are joined."""
    k = 0
    while k < len(lines):
        last = k
        if lines[k].count('"') % 2 and _OPEN_CELL.search(lines[k]) and _has_content(lines[k]):
            closing = next((j for j in range(k + 1, len(lines)) if lines[j].count('"') % 2), k)
            last = closing if _CLOSED_CELL.match(lines[closing]) else k
        yield k + 1, " ".join(lines[k : last + 1])
        k = last + 1


def decode(path: Path) -> str:
    try:
        if path.stat().st_size > _LARGEST_FILE:
            raise InputError(f"{path} is larger than {_LARGEST_FILE // 10**6} MB. Is it the right file?")
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path} is a workbook or an archive, not text. Save the numbers as CSV.")
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:4]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8"  # in any other code page only some letters of the labels differ
    text = raw.decode(encoding, errors="replace")
    text = re.sub("[\ufeff\u200b\u200e\u200f\x1a]", "", text).replace("\u2212", "-")
    return unicodedata.normalize("NFKC", text)


def _has_content(line: str) -> bool:
    return bool(line.strip(" \t,;|\"'")) and not _COMMENT.match(line)


def _delimiter(lines: list[str], one_per_line: bool) -> str:
    """Judged by the last lines that hold a digit, so that punctuation in a title does not count."""
    numeric = [line.strip() for line in lines if re.search(r"\d", line)][-50:]
    bare = [re.sub(r'"[^"]*"', "0", line) for line in numeric]
    for delimiter in ";\t|":
        if bare and delimiter in bare[-1]:
            return delimiter
    if one_per_line and all(_DECIMAL_COMMA.fullmatch(line) or not re.search(r",|\d\s", line) for line in bare):
        return ";"
    spaced = all(re.fullmatch(r"[^\s,]+(,\d[^\s,]*)?(\s+[^\s,]+(,\d[^\s,]*)?)+", line) for line in bare[-1:])
    return " " if spaced and not any(re.match(r"[^\W\d]", line) and "," in line for line in bare[-1:]) else ","


def _split(line: str, delimiter: str) -> list[str]:
    cells = line.split() if delimiter == " " else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [_bare(cell.strip()) for cell in cells]


def _bare(cell: str) -> str:
    if found := _AS_FORMULA.fullmatch(cell):
        cell = found[1] or found[2] or ""
    return cell.strip("\"' \ufffd") or cell.strip("\"' ")


def _without_empty_end(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells = cells[:-1]
    return cells


def as_text(cell: str) -> str:
    """A cell that no spreadsheet takes for a formula, and no terminal for a command."""
    cell = "".join(c if c.isprintable() else repr(c)[1:-1] for c in cell)
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@", "#", "%")) else cell

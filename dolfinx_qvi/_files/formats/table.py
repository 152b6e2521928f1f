"""Reads a table of x, y and z, as a scanner or a spreadsheet saves it.

This file finds out the dialect. NumPy then reads the numbers.
"""

import csv
import io
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dolfinx_qvi._files.formats.source import as_text, decoded
from dolfinx_qvi._files.formats.surfaces import Surface
from dolfinx_qvi._runtime.parallel import Array

_SAMPLE = 200  # Lines within which the numbers must start, and from which the dialect is taken.
# A comma comes last, since it may be a decimal one. None stands for any white space.
_SEPARATORS = ";", "\t", "|", None, ","
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([ed][-+]?\d+)?|[-+]?(nan|inf)", re.I | re.ASCII)
_AXIS = re.compile(r"(?<![a-z])([xyz])(?![a-z])|^(height)|^points:([012])$")
_SPELLINGS = {"\u2212": "-", "\u00a0": " ", "\u202f": " "}
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV\b|[A-Z/0]+[!?])")  # It only looks like a comment.
_NOT_DATA = re.compile(r'\n(?:[ \t;,|"]*|[ \t"]*(?:#|//|%).*)(?=\n)')  # Empty rows, and comments.
_SCANNERS_COLUMNS = 3, 4, 6, 7, 9, 10  # x, y and z, with an intensity, a colour or a normal.


@dataclass(frozen=True)
class _Dialect:
    """How a table is written.

    Attributes:
        first: The number of the lines before the first row of numbers.
        separator: Of the columns.
        columns: Those of x, y and z.
    """

    first: int
    separator: str | None
    columns: list[int]


def read_table(path: Path) -> Surface:
    """The points."""
    text = decoded(as_text(path.read_bytes()))
    for odd, plain in _SPELLINGS.items():
        text = text.replace(odd, plain)
    text = _SPREADSHEET_ERROR.sub("nan", text)
    dialect = _dialect(text.split("\n", _SAMPLE)[:_SAMPLE])
    rest = text.split("\n", dialect.first)[-1]
    try:
        points = _numbers(_NOT_DATA.sub("", f"\n{rest}\n"), dialect)
        if not np.isfinite(points).all():
            raise ValueError("a value is not finite")
    except ValueError as error:
        raise ValueError(_first_fault(rest, dialect) or str(error)) from None
    return Surface(points, [])


def _cells(line: str, separator: str | None) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=separator)) if separator else line.split()
    except csv.Error:
        return []
    return [cell.strip(' \t"') for cell in cells]


def _numeric(cells: list[str]) -> list[int]:
    """The places of the cells that are numbers."""
    return [i for i, cell in enumerate(cells) if _NUMBER.fullmatch(cell) and cell[-1] != ","]


def _dialect(lines: list[str]) -> _Dialect:
    """That of the first row with three numbers which begins a block of such rows."""
    rows = {i: line for i, line in enumerate(lines) if not _NOT_DATA.match(f"\n{line}\n")}
    if not rows:
        raise ValueError("it holds no rows of numbers")
    sizes = {s: {i: len(_numeric(_cells(row, s))) for i, row in rows.items()} for s in _SEPARATORS}
    separator = max(_SEPARATORS, key=lambda s: sum(n >= 3 for n in sizes[s].values()))
    full = [i for i, size in sizes[separator].items() if size >= 3]
    if not full:
        raise ValueError(f"none of its first {len(lines)} lines holds three numbers x, y and z")
    layouts = [_numeric(_cells(lines[i], separator)) for i in full]
    usual = max(layouts, key=layouts.count)
    first = full[layouts.index(usual)]
    # What comes before is a title, unless it looks like a row with a faulty cell.
    width = len(_cells(lines[first], separator))
    for i in (i for i in rows if i < first and sizes[separator][i] > 1):
        if len(_cells(lines[i], separator)) == width or not re.search(r"[^\W\deE]", lines[i]):
            first = i
            break
    table = [
        _cells(lines[i], separator) for i, own in zip(full, layouts, strict=True) if own == usual
    ]
    columns = _named(lines[:first], separator, table[0]) or _unnamed(table, usual, separator)
    return _Dialect(first, separator, columns)


def _named(titles: list[str], separator: str | None, row: list[str]) -> list[int] | None:
    """The columns that a header calls x, y and z."""
    for title in reversed(titles):
        bare = re.sub(r"\s*[\[(].*?[\])]|^\s*(#|//|%)\s*", "", title.lower())
        cells, found = _cells(bare, separator), {}
        for i, cell in reversed(list(enumerate(cells))):
            if match := _AXIS.search(cell):
                axis = "z" if match[2] else match[1] or "xyz"[int(match[3])]
                if cell == axis or axis not in cells:
                    found[axis] = i
        if len(found) == 3 and abs(len(cells) - len(row)) <= (not row[-1] or not cells[-1]):
            return [found[axis] for axis in "xyz"]
    return None


def _unnamed(table: list[list[str]], numeric: list[int], separator: str | None) -> list[int]:
    """The first three with numbers, after any that counts the rows."""
    if len(numeric) == 3:
        return numeric
    if separator == "," and not any("." in cell or "," in cell for row in table for cell in row):
        raise ValueError(
            f"its rows have {len(numeric)} whole numbers between commas, some of which may be "
            "decimal commas: separate the columns by semicolons, or name them all in a header"
        )
    labels = [row[numeric[0]] for row in table]
    if all(map(str.isdecimal, labels)) and (np.diff(list(map(float, labels))) > 0).all():
        numeric = numeric[1:]
    if len(numeric) not in _SCANNERS_COLUMNS:
        raise ValueError(
            f"it has {len(numeric)} columns: give each point a row, and name its columns "
            "x, y and z in a header"
        )
    return numeric[:3]


def _numbers(rows: str, dialect: _Dialect) -> Array:
    separator = dialect.separator
    if separator == "," and '"' in rows:  # Only the commas within quotes then belong to a cell.
        rows, separator = re.sub(r'("[^"\n]*")|,', lambda found: found[1] or ";", rows), ";"
    if separator != "," and "," in rows:
        _refuse_thousands(rows)
        rows = rows.replace(",", ".")
    rows = rows.replace("D", "e").replace("d", "e")  # Fortran's exponents.
    if dialect.separator in (None, ","):
        _require_even_rows(rows, separator)
    return np.loadtxt(
        io.StringIO(rows), delimiter=separator, usecols=dialect.columns, quotechar='"', ndmin=2
    )


def _require_even_rows(rows: str, separator: str | None) -> None:
    """A space or a comma within a number would shift the columns unnoticed."""
    lines = (
        re.sub(r"#.*|[ \t,;]+(?=\n)", "", re.sub(r'"[^"\n]*"', "0", rows)).strip("\n").split("\n")
    )
    if len({len(line.split(separator)) for line in lines}) > 1:
        raise ValueError("its rows differ in their number of columns")


def _refuse_thousands(rows: str) -> None:
    grouped = re.search(r"(?<!\d)\d+(?:,\d+\.\d+|\.\d+,\d+|,\d+,\d+)", rows)
    # If every comma could also divide thousands, and some numbers have none, it probably does.
    if not (grouped or re.search(r"(?<!\d)(?:0|\d{4,}),|,(?:\d{1,2}|\d{4,})(?!\d)", rows)):
        plain = re.search(r"(?<![\d,])\d+(?![\d,])", rows)
        grouped = plain and re.search(r"\d+,\d+", rows)
    if grouped:
        raise ValueError(
            f"the number {grouped[0]} may have a separator of thousands: save the table without"
        )


def _first_fault(rows: str, dialect: _Dialect) -> str | None:
    """What is wrong with the first line that has no point."""
    for number, line in enumerate(rows.split("\n"), dialect.first + 1):
        if not _NOT_DATA.match(f"\n{line}\n"):
            cells = _cells(line.partition("#")[0], dialect.separator)
            own = [cells[i] for i in dialect.columns if i < len(cells)]
            if len(_numeric(own)) < 3 or re.search("nan|inf", "".join(own), re.IGNORECASE):
                return f"line {number} does not give finite numbers x, y and z: {line[:80]!r}"
    return None

"""Finds how a table is written: what separates its cells, and where its titles end.

No library does so rightly for titles, decimal commas and comments together.
"""

import csv
import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, pairwise
from typing import Self

import numpy as np

from dolfinx_qvi._files.formats.source import as_text, decoded
from dolfinx_qvi._runtime.parallel import Array

SAMPLE = 200  # Rows within which the numbers must start. As many again stand for all the others.
# A comma comes last, since it may be a decimal one. None stands for any white space.
SEPARATORS = ";", "\t", "|", None, ","
# A number whose thousands are set off by spaces or by apostrophes.
GROUPED = re.compile(r"[-+]?\d{1,3}([ '’]\d{3})+([.,]\d*)?")
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([ed][-+]?\d+)?|[-+]?(nan|inf)", re.I | re.ASCII)
_MISSING = re.compile(r"|n/?a|[-+]?nan|null|none|no ?data|-+|[*?.]", re.I)
_SPELLINGS = {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " "}
# Those that begin with # are no comments. The others are LibreOffice's.
_SPREADSHEET_ERROR = re.compile(r"#(N/[ABD]\b|NV\b|[¡¿]?[A-Z/0]+[!?])|Err: ?[57]\d\d\b")
_NOT_DATA = re.compile(r'\n(?:[ \t;,|"]*+|[ \t"]*+(?:#|//|%).*)(?=\n)')  # Empty rows, and comments.
_EMPTY = ' \t;,|"'


@dataclass(frozen=True)
class Table:
    """The lines of a table, none of them empty.

    Attributes:
        titles: The lines above the first row, with any comments and any header.
        rows: The lines from there on, without comments.
        lines: The number of each row's line in the file.
        separator: Of the cells.
        width: The usual number of cells in a row.
        ended: Whether a line end follows the last row.
    """

    titles: list[str]
    rows: list[str]
    lines: Array
    separator: str | None
    width: int
    ended: bool

    @cached_property
    def sample(self) -> list[list[str]]:
        """The cells of the first rows and of rows throughout, of those with the usual width."""
        return [row for row in _sample(self.rows, self.separator) if len(row) == self.width]

    @cached_property
    def numeric(self) -> list[int]:
        """The columns with more numbers than words. Missing values count for neither."""
        return [
            place
            for place, column in enumerate(zip(*self.sample, strict=True))
            if sum(1 if is_number(cell) else -(not is_missing(cell)) for cell in column) > 0
        ]

    def cells(self, row: int) -> list[str]:
        """Those of one row."""
        return cells(self.rows[row], self.separator)

    def column(self, place: int) -> list[str]:
        """Its cells in the sample."""
        return [row[place] for row in self.sample]

    def fault(self, row: int, what: str) -> ValueError:
        """An error that names the row's line, and shows it."""
        return ValueError(f"line {self.lines[row]} {what}: {self.rows[row][:80]!r}")

    def below(self, count: int) -> Self:
        """The table in which so many more rows are titles."""
        titles = self.titles + self.rows[:count]
        return replace(self, titles=titles, rows=self.rows[count:], lines=self.lines[count:])


def plain_text(data: bytes) -> str:
    """The text, with plain spaces and signs, and "nan" for a spreadsheet's errors."""
    text = decoded(as_text(data))
    for odd, plain in _SPELLINGS.items():
        text = text.replace(odd, plain)
    return _SPREADSHEET_ERROR.sub("nan", text)


def cells(line: str, separator: str | None) -> list[str]:
    """Those of a line, without their quotes."""
    if not separator:
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    try:
        found = next(csv.reader([line], delimiter=separator)) if '"' in line else None
    except csv.Error:
        return []
    return [cell.strip(' \t"') for cell in found or line.split(separator)]


def is_number(cell: str) -> bool:
    """Whether it is written as one, in any locale."""
    return bool(_NUMBER.fullmatch(cell) or GROUPED.fullmatch(cell)) and cell[-1] != ","


def is_missing(cell: str) -> bool:
    """Whether it is empty, or says that it has no value."""
    return bool(_MISSING.fullmatch(cell))


def table_of(text: str) -> Table:
    """In the dialect in which most rows have three numbers."""
    bare = _NOT_DATA.sub("\n", f"\n{text}\n")[1:-1]
    lines = (re.sub("#.*", "", bare) if "#" in bare else bare).split("\n")
    rows, numbers = list(filter(None, lines)), np.flatnonzero(np.fromiter(map(bool, lines), bool))
    if not rows:
        raise ValueError("it holds no rows of numbers")
    full = {s: [row for row in _sample(rows, s) if _count(row) >= 3] for s in SEPARATORS}
    separator = max(SEPARATORS, key=lambda s: len(full[s]))
    width, ended = _usual_width(full[separator]), not lines[-1]
    first = _first_row(rows[:SAMPLE], separator, width)
    above = text.split("\n", numbers[first])[:-1]
    titles = list(islice((line for line in reversed(above) if line.strip(_EMPTY)), SAMPLE))
    return Table(titles[::-1], rows[first:], numbers[first:] + 1, separator, width, ended)


def _sample(rows: list[str], separator: str | None) -> list[list[str]]:
    chosen = rows[:SAMPLE] + rows[SAMPLE :: 1 + len(rows) // SAMPLE]
    return [cells(row, separator) for row in chosen]


def _count(row: list[str]) -> int:
    return sum(map(is_number, row))


def _usual_width(rows: list[list[str]]) -> int:
    """Of widths that are equally common, the later, since a title may have numbers too."""
    return Counter(map(len, reversed(rows))).most_common(1)[0][0] if rows else 0


def _first_row(rows: list[str], separator: str | None, width: int) -> int:
    for i, (line, below) in enumerate(pairwise([*rows, ""]) if width else []):
        if _is_row(cells(line, separator), cells(below, separator), width):
            return i
    raise ValueError(f"none of its first {len(rows)} rows holds three numbers x, y and z")


def _is_row(row: list[str], below: list[str], width: int) -> bool:
    """A faulty row must not pass for a title, so two numbers and any likeness to a row will do."""
    if _count(row) < 2:
        return False
    has_words = re.search(r"[^\W\deE]", "".join(row))
    label, next_label = (re.sub(r"\d+", "0", "".join(own[:1])) for own in (row, below))
    labelled_alike = label == next_label and "0" in label and len(below) == width
    return len(row) == width or not has_words or _count(row[:3]) == 3 or labelled_alike

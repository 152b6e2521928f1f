"""Finds the header among a table's titles, and lines its names up with the columns."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from dolfinx_qvi._files.formats.tables.dialect import SAMPLE, SEPARATORS, Table, cells, is_number
from dolfinx_qvi._files.formats.tables.names import (
    axis_of,
    is_other_quantity,
    unit_of,
    vagueness,
    with_axis_letters,
    without_unit,
    words,
)
from dolfinx_qvi._files.formats.tables.numbers import value
from dolfinx_qvi._files.formats.tables.remarks import is_remark

_COMMENT = re.compile(r'^\s*+(?:#+|//|%+)|(?<=^")(?:#|//|%)')
# As in "Columns: x y z".
_INTRODUCTION = re.compile(r"^\s*+(?:(?:\w++ )?\w++ ?[:=](?!\d)|FIELDS\b)")
_PROSE = re.compile(r"of|the|by|from|to|in|on|at|with|for|and|over|is|are|=|[-+]?\d[\d.,]*")
_ARGUMENTS = re.compile(r"\( ?[xy] ?[,;] ?[xy] ?\)")  # Those of z(x, y) are no columns.
_SUBJECT = re.compile(r"scan|export(ed)?|data|file|mou?ld|surface|part|cloud|map|measurement")
_LEGEND = re.compile(r"\W*+col(?:umn)? ?(\d{1,4})\s*+[:=](.*)", re.I)  # As in "Column 1: y".
_LABEL = re.compile(r"id|no|nr|number|index|name|label|point")
_ROW_NUMBER = re.compile(r"\b(point|pt) (id|no|nr|number|name|index|#)", re.I)


@dataclass(frozen=True)
class Header:
    """A title, and the name that it gives to each column."""

    title: str
    names: list[str]

    def places(self, axis: str) -> list[int]:
        """The columns that may hold x, y or z."""
        return [place for place, own in enumerate(self._axes) if own == axis]

    @cached_property
    def _axes(self) -> list[str | None]:
        """A surveyor's E and N are x and y only side by side, since each may mean much else."""
        axes = list(map(axis_of, self.names))
        if not {"x", "y"} & set(axes):
            for i, pair in enumerate(pairwise(map(without_unit, self.names))):
                if sorted(map(str.lower, pair)) == ["e", "n"]:
                    axes[i : i + 2] = with_axis_letters(" ".join(pair)).split()
        return axes

    def triples(self) -> Iterator[list[int]]:
        """The columns of any three names that differ only in an x, a y and a z."""
        names = [name.lower() for name in self.names]
        for name in names:
            for x in re.finditer("x", name):
                own = [name[: x.start()] + axis + name[x.end() :] for axis in "xyz"]
                if set(own) <= set(names):
                    yield list(map(names.index, own))

    @property
    def names_plan(self) -> bool:
        """Whether it has names for both x and y."""
        return bool(self.places("x") and self.places("y"))

    @property
    def is_caption(self) -> bool:
        """Whether its words only happen to be as many as the columns."""
        if self.names_plan or sum(map(self.title.count, ",;|\t")) >= len(self.names) - 1:
            return False
        tells_subject = any(map(_SUBJECT.fullmatch, self.title.lower().split()))
        return is_prose(self.title) or (
            tells_subject and not any(map(is_other_quantity, self.names))
        )

    @property
    def may_be_sentence(self) -> bool:
        """Whether it is a comment of plain words about one axis, such as "# Z shifted slightly"."""
        others = [name for name in self.names if name.lower() not in ("x", "y", "z")]
        are_words = all(name[1:].isalpha() and not is_other_quantity(name) for name in others)
        is_spaced = bool(_COMMENT.match(self.title)) and not re.search("[,;|\t]", self.title)
        return is_spaced and are_words and len(others) == len(self.names) - 1

    @property
    def gives_units(self) -> bool:
        """Whether it is a row of units, such as follows a row of names."""
        return sum(len(words(name)) == 1 and bool(unit_of(name)) for name in self.names) >= 3


def headers(table: Table) -> list[Header]:
    """The titles that have a name for each column, from the last to the first."""
    titles = (title for title in reversed(table.titles) if not is_remark(title, table.separator))
    found = [Header(title, _lined_up(title, table)) for title in titles]
    return [header for header in [*found, _legend(table)] if sum(map(bool, header.names)) >= 3]


def below_settings(table: Table) -> Table:
    """The table from its header on, if the rows above that are settings, each below its names."""
    if not table.titles:
        return table
    rows = [table.cells(i) for i in range(min(len(table.rows), SAMPLE))]
    has_numbers = [any(map(is_number, row)) for row in rows]
    start = next((i for i, pair in enumerate(pairwise(has_numbers)) if all(pair)), 0)
    later = _least_vagueness([Header("", row) for row in rows[1:start]])
    return table.below(start) if later < _least_vagueness(headers(table)) else table


def _least_vagueness(found: list[Header]) -> float:
    """That of the plainest name for x, among the headers that name x and y."""
    plans = (header for header in found if header.names_plan)
    return min((vagueness(h.names[i]) for h in plans for i in h.places("x")), default=np.inf)


def _legend(table: Table) -> Header:
    """The names from titles that each describe one column, counted from 0 or from 1."""
    found = filter(None, map(_LEGEND.fullmatch, table.titles))
    names = {int(match[1]): match[2].strip() for match in found}
    own = [names.get(place + (0 not in names), "") for place in range(table.width)]
    return Header(", ".join(own), own)


def is_prose(title: str) -> bool:
    """Whether it reads like a sentence."""
    return any(map(_PROSE.fullmatch, without_unit(title).split()))


def loose_names(title: str) -> list[str]:
    """The names in a title that does not line up with the columns."""
    return _spaced(re.sub(r"[,;|]", " ", _INTRODUCTION.sub("", _bare(title))))


def counts_rows(column: list[str]) -> bool:
    """Whether the cells are whole numbers that rise. With decimals, they must rise by ones."""
    numbers = np.array(list(map(value, column)))
    if all(map(str.isdecimal, column)):
        return bool((np.diff(numbers) > 0).all())
    return bool(np.array_equal(first := numbers[:SAMPLE], np.arange(len(first)) + (first[:1] == 1)))


def _bare(title: str) -> str:
    return _ARGUMENTS.sub("", _COMMENT.sub("", title))


def _lined_up(title: str, table: Table) -> list[str]:
    """One name for each column, or none."""
    used = max(table.numeric, default=0) + 1  # Empty cells and remarks after these need no name.
    splits = list(_splits(title, table.separator))
    for names in splits:
        if used <= len(names) and not any(names[table.width :]):
            return (names + [""] * table.width)[: table.width]
    for names in splits:
        if len(names) == table.width - 1 and _has_row_names(table, names):
            return ["", *names]
    return []


def _has_row_names(table: Table, names: list[str]) -> bool:
    """R writes them before each row, and leaves them out of the header."""
    first = table.rows[0].lstrip()
    if first.startswith('"') and first.count('"') < 2 * table.width:
        return True
    has_labels = 0 not in table.numeric or counts_rows(table.column(0))
    return has_labels and not any(map(_LABEL.fullmatch, words("".join(names[:1]))))


def _splits(title: str, separator: str | None) -> Iterator[list[str]]:
    """The ways to cut a title into names. It need not have the separator of the rows."""
    title = _bare(title)
    for line in dict.fromkeys([_INTRODUCTION.sub("", title), title]):
        marks = [mark for mark in (separator, *SEPARATORS) if mark and mark in without_unit(line)]
        yield from (cells(line, mark) for mark in marks)
        if not set(marks) - {"\t"}:
            if not any(map(_PROSE.fullmatch, spaced := _spaced(line))):
                yield spaced
            yield re.split(r"\s{2,}", line.strip())


def _spaced(line: str) -> list[str]:
    """The names between spaces, each with its unit and with a word that x, y and z share."""
    names: list[str] = []
    for word in cells(_ROW_NUMBER.sub(r"\1_\2", line), None):
        is_unit = word.startswith(("[", "(")) or (len(words(word)) == 1 and unit_of(word))
        if is_unit and names and (axis_of(names[-1]) or _takes_unit(names[-1], word)):
            names[-1] += f" {word}"
        else:
            names.append(word)
    return _in_threes(names)


def _takes_unit(name: str, unit: str) -> bool:
    """In a row of units, each stands for itself."""
    return not (unit[0].isalpha() or name.startswith(("[", "(")) or unit_of(name))


def _in_threes(parts: list[str]) -> list[str]:
    """Join the six parts of "Normal X Normal Y Normal Z", or of "X Pos Y Pos Z Pos", in pairs."""
    names: list[str] = []
    i = 0
    while i < len(parts):
        odd, even = parts[i : i + 6 : 2], parts[i + 1 : i + 6 : 2]
        if len(even) == 3 and (_share_word(odd, even) or _share_word(even, odd)):
            names += map(" ".join, zip(odd, even, strict=True))
            i += 6
        else:
            names.append(parts[i])
            i += 1
    return names


def _share_word(shared: list[str], axes: list[str]) -> bool:
    same = len(set(map(without_unit, shared))) == 1 and not is_number(shared[0])
    return same and set(map(axis_of, axes)) == set("xyz")

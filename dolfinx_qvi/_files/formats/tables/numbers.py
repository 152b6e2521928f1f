"""Turns the cells of a table into numbers, through NumPy, unless a row may have shifted."""

import re
from collections.abc import Sequence
from operator import methodcaller

import numpy as np

from dolfinx_qvi._files.formats.tables.dialect import GROUPED, Table, is_missing, is_number
from dolfinx_qvi._runtime.parallel import Array

_POINTED = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")  # Its point may set off thousands.
_BARE = re.compile(r"[-+]?\d{1,3}")
_HUNDREDS = 100  # Beside these, 1.234 is likelier to be thousands than a hundred times smaller.


def value(cell: str) -> float:
    """The number in a cell, or NaN."""
    try:
        return float(_for_numpy(cell)) if is_number(cell) else np.nan
    except ValueError:
        return np.nan


def values(rows: Sequence[Sequence[str]], columns: Sequence[int]) -> Array:
    """Those of a few rows, with NaN where there is no number."""
    return np.array([[value(row[i]) for i in columns] for row in rows]).reshape(-1, len(columns))


def thousands(number: str) -> ValueError:
    """The error for a number that is written in groups of digits."""
    return ValueError(
        f"the number {number} may have a separator of thousands: save the table without"
    )


def points_in(table: Table, columns: list[int]) -> Array:
    """The finite x, y and z of each row."""
    rows, separator = _with_decimal_points(table)
    try:
        points = np.loadtxt(rows, delimiter=separator, usecols=columns, quotechar='"', ndmin=2)
    except ValueError:
        points = None
    if points is None or len(points) != len(rows) or not np.isfinite(points).all():
        raise _first_fault(table, columns)
    _require_even_rows(table, rows, separator)
    return points


def matrix_in(table: Table, columns: list[int]) -> Array:
    """The numbers in those columns, with NaN for each missing one."""
    rows, separator = _with_decimal_points(table)
    _require_even_rows(table, rows, separator)
    try:
        return np.loadtxt(rows, delimiter=separator, usecols=columns, quotechar='"', ndmin=2)
    except ValueError:
        return np.array([_with_gaps(table, row, columns) for row in range(len(rows))])


def telling_rows(table: Table, numbers: Array) -> list[list[str]]:
    """The sample, and the rows in which a rare way of writing these numbers would show."""
    known = np.nan_to_num(numbers)
    pointed = next((i for i, row in enumerate(table.rows) if "." in row), 0)
    rows = {pointed, *known.argmin(axis=0), *known.argmax(axis=0), *(known % 1).argmax(axis=0)}
    return table.sample + [row for row in map(table.cells, rows) if len(row) == table.width]


def doubts_of_points(coordinates: Sequence[Sequence[str]]) -> list[str]:
    """Refuse or report points that may set off thousands, given the cells of x, y and z.

    They may if no number shows a decimal mark, and if one coordinate is written with and without.
    """
    groups = [list(filter(is_number, cells)) for cells in coordinates]
    finite = (cell for cells in groups for cell in cells if not is_missing(cell))
    if not all(_POINTED.fullmatch(cell) or _BARE.fullmatch(cell) for cell in finite):
        return []
    doubts = []
    for cells in groups:
        pointed = list(filter(_POINTED.fullmatch, cells))
        bare = [abs(int(cell)) for cell in filter(_BARE.fullmatch, cells)]
        if not (pointed and bare):
            continue
        # Whatever writes 5 without decimals would not write the zeros of 1.500.
        if max(bare) >= _HUNDREDS or (max(bare) and any(cell.endswith("0") for cell in pointed)):
            raise thousands(pointed[0])
        doubts.append(
            f"the point in {pointed[0]} is read as a decimal one, not as one of thousands"
        )
    return doubts[:1]


def _with_gaps(table: Table, row: int, columns: list[int]) -> Array:
    cells = table.cells(row)
    if len(cells) <= columns[-1]:
        raise table.fault(row, "has too few cells")
    found = values([cells], columns)[0]
    for cell in (cells[columns[i]] for i in np.flatnonzero(np.isnan(found))):
        if GROUPED.fullmatch(cell):
            raise thousands(cell)
        if not is_missing(cell):
            raise table.fault(row, f"has {cell[:20]!r} in place of a number")
    return found


def _for_numpy(text: str) -> str:
    return text.replace(",", ".").replace("D", "e").replace("d", "e")  # Fortran's exponents too.


def _with_decimal_points(table: Table) -> tuple[list[str], str | None]:
    """The rows as NumPy needs them, and their separator, which is never a comma."""
    text, separator = "\n".join(table.rows), table.separator
    if separator == ",":  # Only the commas within quotes then belong to a cell.
        parts = re.split(r'("[^"\n]*")', text.replace(";", ":"))
        parts[::2] = map(methodcaller("replace", ",", ";"), parts[::2])
        text, separator = "".join(parts), ";"
    if "," in text and (grouped := _grouped_by_marks(text)):
        raise thousands(grouped[0])
    return _for_numpy(text).split("\n"), separator


def _grouped_by_marks(text: str) -> re.Match[str] | None:
    """A number in which a comma or a point probably sets off thousands."""
    # A search that begins with a mark is much quicker than one that begins with any digit.
    if re.search(r",(?<=\d,)\d++[.,]\d", text) or re.search(r"\.(?<=\d\.)\d++,\d", text):
        return re.search(r"(?<!\d)\d++(?:,\d++[.,]\d+|\.\d++,\d+)", text)
    if not re.search(r"(?<!\d)(?:0|\d{4,}+),|,(?:\d{1,2}|\d{4,})(?!\d)", text):
        # Every comma could divide thousands. If some numbers have none, it probably does.
        return re.search(r"(?<![\d,])\d++(?!,)", text) and re.search(r"(?<!\d)\d++,\d+", text)
    if "." in text and re.search(r"\d,\d", text) and not re.search(r"(?<![\d.])0\.\d", text):
        return re.search(r"(?<![\d.])[1-9]\d{0,2}(\.\d{3})+(?![\d.])", text)
    return None


def _require_even_rows(table: Table, rows: list[str], separator: str | None) -> None:
    """A lost cell, or a space or a comma within a number, would shift the columns unnoticed."""
    last = max(table.numeric, default=0)
    for row in np.flatnonzero(_widths(rows, separator) != table.width).tolist():
        cells = table.cells(row)
        # Only a remark or an empty cell may come and go at the end of a row.
        reaches = len(cells) > last and (is_number(cells[last]) or is_missing(cells[last]))
        if len(cells) != table.width and (not reaches or any(map(is_number, cells[last + 1 :]))):
            hint = " (decimal commas would do that)" * (table.separator == ",")
            raise table.fault(row, f"differs from the others in its number of columns{hint}")


def _widths(rows: list[str], separator: str | None) -> Array:
    """The number of cells in each row, without regard to quotes."""
    if not separator:
        return np.fromiter(map(len, map(str.split, rows)), int)
    others = bytes(set(range(256)) - {ord(separator), ord("\n")})
    marks = np.frombuffer("\n".join(rows).encode().translate(None, others), np.uint8)
    return np.diff(np.flatnonzero(marks == ord("\n")), prepend=-1, append=len(marks))


def _first_fault(table: Table, columns: list[int]) -> ValueError:
    """What is wrong with the first row that has no point."""
    for row in range(len(table.rows)):
        cells = table.cells(row)
        own = [cells[i] if i < len(cells) else "" for i in columns]
        if grouped := next(filter(GROUPED.fullmatch, own), None):
            return thousands(f"{grouped} in line {table.lines[row]}")
        if not all(abs(value(cell)) < np.inf for cell in own):
            return table.fault(row, "does not give finite numbers x, y and z")
    return ValueError("it is damaged: a quote is not closed, or a cell has a stray character")

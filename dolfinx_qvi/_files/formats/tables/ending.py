"""Checks that a table ends as it should: with all its points, a whole number, and no totals."""

import re
from dataclasses import replace
from itertools import compress

import numpy as np

from dolfinx_qvi._files.formats.tables.dialect import SAMPLE, Table, cells, is_number
from dolfinx_qvi._files.formats.tables.numbers import value
from dolfinx_qvi._runtime.parallel import Array

CUT = "looks cut short. If the file is whole, add a line end to it"
_FEWEST_ALIKE = 6  # Fewer numbers may have equally many decimals by chance.
_COUNT = re.compile(r'[\s"]*+(\d{1,18})[\s",;|]*+')
_TOTAL = re.compile(
    r"((grand )?total|sum|summe|gesamt|mean|average|median|std|stdev|min|max|minimum|maximum):?",
    re.I,
)
_STATED_COUNT = re.compile(
    r"^\W*+(?:(?:number of |num_?|total )?points|point count)[\s:=,;]++(\d{1,18})\W*+$"
    r"|^\W*+(\d{1,18}) points\W*+$",
    re.I,
)


def without_counts(table: Table, *, exact: bool) -> tuple[Table, list[str]]:
    """The table without the lines that count each block of points, and any notice of too few.

    Unless the counts must be ``exact``, a single number above the rows may be only a title.
    """
    if not (count := next(filter(None, map(_COUNT.fullmatch, reversed(table.titles))), None)):
        return table, []
    keep, start = np.ones(len(table.rows), bool), 0
    while (end := start + int(count[1])) < len(keep):
        if not (following := _COUNT.fullmatch(table.rows[end])):
            if exact or start:
                raise table.fault(end, f"is beyond the {count[1]} points that its block counts")
            return table, []
        keep[end], start, count = False, end + 1, following
    if end > len(keep):
        sign = f"a line counts {count[1]} points, but {len(keep) - start} follow"
        if exact or start:
            raise ValueError(f"it is cut short: {sign}. If that number is no count, delete it")
        return table, [f"it may be cut short: {sign}. If that number is no count, all is well"]
    rows = list(compress(table.rows, keep.tolist()))
    return replace(table, rows=rows, lines=table.lines[keep]), []


def refuse_totals(table: Table) -> None:
    """A row of sums or of means below the points would pass for one of them."""
    for row in range(len(table.rows))[-SAMPLE:]:
        if any(map(_TOTAL.fullmatch, table.cells(row)[:1])):
            raise table.fault(row, "sums up the others, and is no point. Delete it")


def require_whole_last_number(table: Table, alike: list[int], *, is_used: bool) -> None:
    """Without a line end after it, the last number must look like those in the columns given."""
    if table.ended or len(last := table.cells(-1)) != table.width:
        return
    tail = (cells(row, table.separator) for row in table.rows[-SAMPLE:])
    others = [row[i] for row in tail if len(row) == table.width for i in alike][:-1]
    if is_cut(last[-1], others, is_used=is_used):
        raise table.fault(-1, CUT)


def is_cut(last: str, others: list[str], *, is_used: bool) -> bool:
    """Whether a number lacks decimals that all others have, or is far too short and too small."""
    others = [cell for cell in others if is_number(cell) and np.isfinite(value(cell))]
    if len(others) < _FEWEST_ALIKE or not np.isfinite(value(last)):
        return False
    own, decimals = _decimals(last), set(map(_decimals, others))
    if own < min(decimals) and (len(decimals) == 1 or 2 * own < min(decimals)):
        return True
    if last.endswith(".") and not any(cell.endswith(".") for cell in others):
        return True
    sizes = np.abs(list(map(value, others)))
    is_short = len(last) < min(map(len, others))
    return is_used and is_short and bool(abs(value(last)) < sizes.min() - np.ptp(sizes))


def _decimals(number: str) -> int:
    """The characters from the decimal mark on, with any exponent."""
    return len(number.lstrip("+-0123456789"))


def missing_points(table: Table, points: Array) -> list[str]:
    """Notices that a title counts more points, or that a grid stops within its last line."""
    matches = filter(None, map(_STATED_COUNT.search, table.titles))
    signs = [
        f"a title counts {count} points, but it has {len(points)}"
        for count in (int(match[1] or match[2]) for match in matches)
        if count > len(points)
    ]
    x, y = points.T[:2]
    if _stops_within_line(x, y) or _stops_within_line(y, x):
        if not table.ended:
            raise table.fault(-1, f"ends within a line of the grid, so it {CUT}")
        signs.append("the last line of its grid has fewer points than all the others")
    return [f"it may be cut short, since {sign}" for sign in signs]


def _stops_within_line(along: Array, across: Array) -> bool:
    starts = np.flatnonzero(np.diff(across)) + 1
    if len(starts) < 2 or (np.diff(starts) != starts[0]).any():
        return False
    return bool(len(along) - starts[-1] < starts[0] and np.isin(along, along[: starts[0]]).all())

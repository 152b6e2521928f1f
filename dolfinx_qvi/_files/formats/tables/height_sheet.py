"""Reads a matrix of heights with one axis in its first row and the other in its first column."""

import re

import numpy as np

from dolfinx_qvi._files.formats.tables.dialect import (
    GROUPED,
    SAMPLE,
    Table,
    cells,
    is_missing,
    is_number,
)
from dolfinx_qvi._files.formats.tables.ending import require_whole_last_number
from dolfinx_qvi._files.formats.tables.height_grid import HeightGrid
from dolfinx_qvi._files.formats.tables.likeness import looks_like_heights
from dolfinx_qvi._files.formats.tables.names import (
    require_one_unit,
    stated_units,
    units_in,
    with_axis_letters,
    words,
)
from dolfinx_qvi._files.formats.tables.no_data import without_marks
from dolfinx_qvi._files.formats.tables.numbers import (
    doubts_of_points,
    matrix_in,
    telling_rows,
    thousands,
    value,
    values,
)
from dolfinx_qvi._runtime.parallel import Array

_LONG_AXIS = 6  # The numbers of a point hardly ever rise or fall so many times in a row.
_WIDE = 11  # No scanner gives a point so many numbers.
_EVEN = 0.02  # The share by which rounding may change the steps of an evenly spaced axis.
_JUMP = 2  # Heights that go on into the first column change by at most so many of their own steps.
_ONLY_INDICES = (
    "its axes look like mere indices, and are read as x across and y down in steps of 1. If that "
    "is right, write y/x in its first cell, and otherwise put in the true x and y"
)
_REMEDY = (
    "If it is a matrix with x across and y down, write y/x in its first cell. If each row is a "
    "point, give columns= or --columns"
)


def read_sheet(table: Table) -> tuple[HeightGrid, list[str]] | None:
    """The heights and notices of any doubt, or None if the table is no such matrix."""
    if (top := _top_row(table)) is None:
        return None
    corner, labels, body = top
    if grouped := next(filter(GROUPED.fullmatch, labels), None):
        raise thousands(grouped)
    across, columns = np.array(list(map(value, labels))), _columns(body)
    if not _is_matrix(corner, across, values(body.sample, columns)):
        return None
    require_one_unit([*stated_units([*table.titles, corner]), *units_in(corner)])
    require_whole_last_number(body, columns[1:], is_used=True)
    numbers = matrix_in(body, columns)
    rows = telling_rows(body, numbers)
    inner = [row[place] for row in rows for place in columns[1:]]
    doubts = doubts_of_points([labels, [row[columns[0]] for row in rows], inner])
    down, heights = numbers[:, 0], without_marks(numbers[:, 1:], table.titles)
    if not (_is_axis(across) and _is_axis(down)):
        raise ValueError("the first row and column of a matrix of heights must each rise or fall")
    if _are_indices(across, down) and not _runs_down(corner):
        doubts.append(_ONLY_INDICES)
    if _runs_down(corner) == "x":
        return HeightGrid(down, across, heights), doubts
    return HeightGrid(across, down, heights.T), doubts


def _are_indices(*axes: Array) -> bool:
    """Whether all count from 0, or all from 1."""
    return any(all((axis == i + np.arange(len(axis))).all() for axis in axes) for i in (0, 1))


def _columns(table: Table) -> list[int]:
    """All but the empty ones at either side. One without heights still has its label on top."""
    used = [place for place in range(table.width) if any(table.column(place))]
    top = cells(table.titles[-1], table.separator)
    last = max((i for i, cell in enumerate(top) if cell), default=0) if table.separator else 0
    return list(range(used[0], max(used[-1], min(last, table.width - 1)) + 1)) if used else []


def _top_row(table: Table) -> tuple[str, list[str], Table] | None:
    """The corner, the labels after it and the table below, if numbers label rows and columns."""
    if table.titles and (top := _split_top(table)) and _runs_down(top[0]):
        return *top, table  # The spaces in its corner made it look like a title.
    if len(table.rows) < 3 or not (top := _split_top(body := table.below(1))):
        return None
    name, *rest = body.cells(0) or [""]
    if _runs_down(name) and not any(rest):  # pandas may name the axis in a row of its own.
        return name, top[1], body.below(1)
    return *top, body


def _split_top(table: Table) -> tuple[str, list[str]] | None:
    """The corner and the labels in the last title. R leaves out the corner."""
    top, columns = cells(table.titles[-1], table.separator), _columns(table)
    while top and not top[-1]:
        top.pop()
    count = len(columns) - 1
    if not 2 <= count <= len(top) or columns[0] not in table.numeric:
        return None
    corner, labels = " ".join(top[:-count]).strip(), top[-count:]
    return (corner, labels) if all(map(is_number, labels)) else None


def _runs_down(corner: str) -> str | None:
    r"""The axis of the first column. It comes first in "y\x", and is all that pandas names."""
    corner = with_axis_letters(corner)
    if marked := re.search(r"\b([xy])\W{0,3}(?:↓|down)|↓ ?([xy])\b", corner):
        return marked[1] or marked[2]
    if marked := re.search(r"\b([xy]) ?(?:→|->|across)", corner):
        return "y" if marked[1] == "x" else "x"
    own = words(re.sub(r"\( ?[xy] ?, ?[xy] ?\)", "", corner))  # z(x, y) says nothing.
    return next((word for word in own if word in ("x", "y")), None)


def _is_axis(numbers: Array) -> bool:
    steps = np.diff(numbers)
    return bool(np.isfinite(numbers).all() and ((steps > 0).all() or (steps < 0).all()))


def _is_matrix(corner: str, across: Array, body: Array) -> bool:
    """Whether the first row is an axis and not a point. Raises if it could be either."""
    if _runs_down(corner):
        return True
    if len(across) < 3:
        return False
    if is_number(corner) and not is_missing(corner):
        return _is_matrix_despite_number(value(corner), across, body)
    if not (_is_axis(across) and _is_axis(body[:, 0])):
        raise ValueError(
            "its first row lacks an x if it is a point, and its first row and column must each "
            "rise or fall if it is a matrix of heights"
        )
    # pandas numbers the rows and the columns of points that have no names.
    numbered = (across == np.arange(len(across))).all() and not (body[:, 0] % 1).any()
    is_narrow = len(across) == 3 or len(across) < min(len(body), _WIDE)
    if numbered and is_narrow and not looks_like_heights(body[:, 1:]):
        raise ValueError(f"its rows and columns are only numbered. {_REMEDY}")
    return True


def _is_matrix_despite_number(corner: float, across: Array, body: Array) -> bool:
    """Many programs fill the corner with 0. So may a first point, or a matrix without axes."""
    if len(body) < 2 or not (_is_axis(across) and _is_axis(body[:, 0])):
        return False
    numbered = body[:2, 0].tolist() == [corner + 1, corner + 2]
    even = _is_even(across)
    if len(across) == 3:
        likely = even and not numbered
    else:
        likely = even or len(across) >= _LONG_AXIS or not (corner or numbered)
    if not (likely or looks_like_heights(body[:, 1:])):
        return False
    first, second = body[:2, 1:]
    continues = (abs(across - 2 * first + second) <= abs(first - second)).all()
    if corner or continues:
        raise ValueError(f"its first row may be an axis, a point or heights. {_REMEDY}")
    if _may_lack_first_column(np.append(corner, across), body):
        raise ValueError(
            f"its first column may hold y or heights. For heights, add one with y. {_REMEDY}"
        )
    return True


def _may_lack_first_column(top: Array, body: Array) -> bool:
    """Whether the corner could be a first x, and the numbers below it heights."""
    if not _is_axis(top):
        return False
    steps = np.nan_to_num(abs(np.diff(without_marks(body, []))))
    goes_on = steps[:, 0].max() <= _JUMP * steps[:, 1:].max()
    return bool(goes_on or (_is_even(top) and not _is_even(body[:SAMPLE, 0])))


def _is_even(axis: Array) -> bool:
    steps = np.diff(axis)
    return bool(np.ptp(steps) <= _EVEN * abs(steps[0]))

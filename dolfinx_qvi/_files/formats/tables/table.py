"""Reads a table of points or a matrix of heights, as a scanner or a spreadsheet saves it."""

import re
import warnings
from pathlib import Path

from dolfinx_qvi._files.formats.surfaces import Surface
from dolfinx_qvi._files.formats.tables.columns import (
    Columns,
    chosen_columns,
    names_its_plan,
)
from dolfinx_qvi._files.formats.tables.dialect import Table, plain_text, table_of
from dolfinx_qvi._files.formats.tables.ending import (
    missing_points,
    refuse_totals,
    require_whole_last_number,
    without_counts,
)
from dolfinx_qvi._files.formats.tables.esri_grid import is_esri_grid, read_esri_grid
from dolfinx_qvi._files.formats.tables.header import below_settings
from dolfinx_qvi._files.formats.tables.height_sheet import read_sheet
from dolfinx_qvi._files.formats.tables.no_data import grid_with_gaps
from dolfinx_qvi._files.formats.tables.numbers import doubts_of_points, points_in, telling_rows


def read_table(path: Path, columns: Columns | None = None) -> Surface:
    """The points, with faces only if cells without data leave holes between them.

    Args:
        path: The file.
        columns: The names of the columns of x, y and z, or their positions from 0, already checked.
    """
    surface, notices = _surface(path, columns)
    for notice in notices:
        warnings.warn(f"{path}: {notice}", stacklevel=3)
    return surface


def _surface(path: Path, columns: Columns | None) -> tuple[Surface, list[str]]:
    """The surface, and what the user should know of it."""
    text = plain_text(path.read_bytes())
    if is_esri_grid(text):
        if columns is not None:
            raise ValueError("it is an ESRI grid, which has no columns to choose: omit columns")
        grid = read_esri_grid(text)
        return grid.surface(), grid.notices()
    table = below_settings(table_of(text))
    if columns is None and not names_its_plan(table) and (sheet := read_sheet(table)):
        grid, doubts = sheet
        return grid.surface(), doubts + grid.notices()
    table, notices = without_counts(
        _below_numbered_header(table), exact=path.suffix.lower() == ".pts"
    )
    places, doubts = chosen_columns(table, columns)
    points = points_in(table, places)
    rows = telling_rows(table, points)
    doubts += doubts_of_points([[row[place] for row in rows] for place in places])
    require_whole_last_number(table, [table.width - 1], is_used=table.width - 1 in places)
    refuse_totals(table)
    notices += doubts + missing_points(table, points)
    if holed := grid_with_gaps(table, points):
        return holed.surface(), notices + holed.notices()
    return Surface(points, []), notices


def _below_numbered_header(table: Table) -> Table:
    """Where pandas has no names it writes 0, 1 and 2, and each of its floats has a decimal mark."""
    first = table.cells(0)
    has_index = first[:1] == [""]
    labels, below = first[has_index:], table.sample[1:]
    if table.titles or not below or labels != list(map(str, range(table.width - has_index))):
        return table
    are_floats = all(re.search("[.,e]", cell) for row in below for cell in row)
    return table.below(1) if has_index or are_floats else table

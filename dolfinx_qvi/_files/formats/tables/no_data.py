"""Finds the numbers that stand for no data, such as -9999."""

import re

import numpy as np

from dolfinx_qvi._files.formats.tables.dialect import Table
from dolfinx_qvi._files.formats.tables.height_grid import HeightGrid
from dolfinx_qvi._files.formats.tables.numbers import value
from dolfinx_qvi._runtime.parallel import Array

_HUGE = 1e20  # No length is so large in any unit, but many marks are, such as 3.4e38.
_NINES = [round(10**n - 10.0**-k, k) for n in range(3, 10) for k in range(5)]
_LIMITS = [-(2**15), 1 - 2**15, 2**15 - 1, 2**16 - 1, -(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1]
_MARKS = [*(-n for n in _NINES), *(n for n in _NINES if n > 1000), *_LIMITS, -999.25, -1e9, -1e10]
# Single precision tells these from the round numbers beside them, as it does not 9999.9999.
_SINGLE_MARKS = np.array([mark for mark in _MARKS if float(f"{mark:.6g}") == mark], np.float32)
_ROUNDING = 1e-6  # Two writings of one number in single precision differ by less than this share.
# Such a number may be a true one, unless it is beyond all others by this share of their range.
_APART_IN_HEIGHT = 0.1
_APART_IN_PLAN = 10.0  # A few points may well span a plan as far as 9999.
_DECLARED = re.compile(
    r"\b(?:no[ _-]?data|missing|invalid|fill)(?:[ _]?value)?[\s:=,;\"]{1,20}+([-+]?\d[\d.e+-]*)",
    re.I,
)


def without_marks(heights: Array, titles: list[str]) -> Array:
    """The heights, with NaN for the usual marks of no data and for any that a title declares."""
    found = (match for title in titles for match in _DECLARED.finditer(title))
    declared = [value(match[1]) for match in found if _declares_mark(match)]
    for mark in declared:
        heights = without_mark(heights, mark)
    return np.where(_marked(heights, _APART_IN_HEIGHT), np.nan, heights)


def without_mark(heights: Array, mark: float) -> Array:
    """The heights, with NaN for a declared mark, which the cells may round in another way."""
    return np.where(np.isclose(heights, mark, rtol=_ROUNDING, atol=0), np.nan, heights)


def _declares_mark(match: re.Match[str]) -> bool:
    """A title such as "Invalid: 0" may count the points instead."""
    return bool(re.search("data|value|-", match[0], re.I))


def _marked(numbers: Array, apart: float) -> Array:
    huge = ~(abs(numbers) < _HUGE)
    single = np.where(huge, 0, numbers).astype(np.float32)
    usual = np.isin(numbers, _MARKS) | np.isin(single, _SINGLE_MARKS)
    if not usual.any() or not (others := numbers[~(huge | usual)]).size:
        return huge | usual
    margin = apart * np.ptp(others)
    return huge | usual & ((numbers < others.min() - margin) | (numbers > others.max() + margin))


def grid_with_gaps(table: Table, points: Array) -> HeightGrid | None:
    """None if all points have data. Scattered ones must, since a hole would have no outline."""
    heights = without_marks(points[:, 2], table.titles)
    misplaced = _misplaced(points)
    if not (gaps := np.isnan(heights) | misplaced).any():
        return None
    (x, i), (y, j) = (np.unique(axis, return_inverse=True) for axis in points.T[:2])
    if misplaced.any() or not len(x) * len(y) == len(points) == len(np.unique(i * len(y) + j)):
        raise table.fault(
            int(gaps.argmax()),
            f"has a number that marks no data. Delete such rows ({gaps.sum()} in all)",
        )
    grid = np.empty((len(x), len(y)))
    grid[i, j] = heights
    return HeightGrid(x, y, grid)


def _misplaced(points: Array) -> Array:
    """Rows with a mark for x or y, and the 0 0 0 that scanners repeat for beams without echo."""
    found = np.zeros(len(points), bool)
    for axis in points.T[:2]:
        if (marked := _marked(axis, _APART_IN_PLAN)).any() and len(np.unique(axis)) > 2:
            found |= marked
    zero = ~points.any(axis=1)
    if 1 < zero.sum() < len(points):
        low, high = points[~zero].min(axis=0), points[~zero].max(axis=0)
        found |= zero & (np.maximum(low, -high) > high - low).any()
    return found

"""What columns without names look like. That may refuse a table, but never chooses its columns."""

import numpy as np

from dolfinx_qvi._files.formats.tables.no_data import without_marks
from dolfinx_qvi._runtime.parallel import Array

# Neighbouring columns of heights rise and fall together. The x and y of points are so closely
# correlated only in a slender, oblique strip.
_CORRELATED = 0.85
_FEWEST_ROWS = 4  # Fewer are often correlated by chance.
_BEND = 0.5  # Of the range. Three heights in a row bend less, and x, y and z seldom do.
_BAND = 0.25  # Numbers within this share of their size are of one kind, unlike x and a colour.
_ALIKE = 0.25  # Columns that each span this share of the range of all have one scale.
_NEAR = 0.25  # Of the size of a set of points. Two sets for one part differ by less.
_UNIT_LENGTH = 0.02  # A normal that is written with two decimals has a length this close to 1.


def are_normals(vectors: Array) -> bool:
    """Whether each row has the length 1."""
    return bool((abs(np.linalg.norm(vectors, axis=1) - 1) < _UNIT_LENGTH).all())


def are_near(points: Array, others: Array) -> bool:
    """Whether each of the others lies close to its point."""
    with np.errstate(all="ignore"):
        return bool(abs(points - others).max() < _NEAR * np.ptp(points, axis=0).max())


def looks_like_heights(numbers: Array) -> bool:
    """Whether the columns resemble each other more than x, y, z and what follows them do."""
    numbers = without_marks(numbers, [])
    if len(known := numbers[np.isfinite(numbers).all(axis=1)]) < _FEWEST_ROWS:
        return False
    spread, ranges = np.ptp(known), np.ptp(known, axis=0)
    if len(ranges) == 3:  # Points are by far likelier, so the rows must be nearly straight too.
        return _correlated(known) and abs(np.diff(known, 2)).max() < _BEND * spread
    if not ranges[:2].all() or _correlated(known[:, :4]):
        return True
    if ranges.min() < _ALIKE * spread or _is_plan_of_grid(known[:, :2]):
        return False
    return spread < _BAND * abs(known).max() or (len(ranges) >= 6 and not _has_attributes(known))


def _correlated(numbers: Array) -> bool:
    """By rank, since one stray point far away would correlate all columns."""
    ranks = [np.searchsorted(np.sort(column), column) for column in numbers.T]
    with np.errstate(all="ignore"):
        return bool((abs(np.diag(np.corrcoef(ranks), 1)) > _CORRELATED).all())


def _is_plan_of_grid(plan: Array) -> bool:
    """Whether each x and each y recurs, but no pair of them."""
    recur = all(2 * len(np.unique(axis)) <= len(plan) for axis in plan.T)
    return recur and len(np.unique(plan, axis=0)) == len(plan)


def _has_attributes(numbers: Array) -> bool:
    """Whether three columns after x, y and z are a normal or a colour."""
    triples = (numbers[:, i : i + 3] for i in range(3, numbers.shape[1] - 2))
    return any(
        are_normals(own) or (own.min() >= 0 and (own.max() <= 1 or not (own % 1).any()))
        for own in triples
    )

"""Coordinates in which one plane at a node is a bound, for SNES VI, which knows only bounds.

The condition a·u ≤ b bounds yₖ = uₖ + Σ (aⱼ/aₖ)uⱼ, for any k with aₖ ≠ 0. The other coefficients
stay as they are, unlike under a rotation. So a Dirichlet value or a bound on one of them keeps its
form. The fingerprints of stored models are taken in these coordinates, so the choice of k must
never change.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dolfinx_qvi._constraints.box import Box
from dolfinx_qvi._constraints.clauses import NO_BOUND
from dolfinx_qvi._constraints.law import Coordinates
from dolfinx_qvi._petsc.block_diagonal import BlockDiagonal, Blocks
from dolfinx_qvi._runtime.parallel import Array

if TYPE_CHECKING:
    from dolfinx_qvi._constraints.polyhedra import Group

_FAVOUR = 0.99  # Each axis counts this much less than the one before, so that no tie is rounded.


def sheared(
    box: Box, groups: Sequence["Group"], fixed: Array, bounded: Array | None
) -> Coordinates | None:
    """Of its free axes, each node gives up the one that lies most along its normal."""
    if bounded is None:
        bounded = (np.abs(box.lower) < NO_BOUND) | (np.abs(box.upper) < NO_BOUND)
    lower, upper, shears = np.array(box.lower), np.array(box.upper), []
    for group in groups:
        has_plane = group.normals.any(axis=2)
        if (has_plane.sum(axis=1) > 1).any():
            return None
        rows, normals = group.rows[has_plane.any(axis=1)], group.normals[has_plane]
        movable = (normals != 0) & ~fixed[rows]
        spare, is_oblique = movable & ~bounded[rows], np.count_nonzero(normals, axis=1) > 1
        if (is_oblique & movable.any(axis=1) & ~spare.any(axis=1)).any():
            return None
        share = np.abs(normals) * _FAVOUR ** np.arange(rows.shape[1])
        pivot = np.arange(len(rows)), (2 * spare + 2 * movable + share).argmax(axis=1)
        given_up, scale = rows[pivot], 1 / normals[pivot]
        limits = scale * group.levels[has_plane]
        lower[given_up] = np.maximum(lower[given_up], np.where(scale < 0, limits, -np.inf))
        upper[given_up] = np.minimum(upper[given_up], np.where(scale > 0, limits, np.inf))
        slopes = np.zeros((*rows.shape, rows.shape[1]))
        slopes[pivot] = normals * scale[:, None]
        slopes[*pivot, pivot[1]] = 0.0
        shears.append(Blocks(rows, slopes))
    into, back = (
        BlockDiagonal.of(np.ones(len(fixed)), [Blocks(rows, sign * s) for rows, s in shears])
        for sign in (1, -1)
    )
    return Coordinates(Box(lower, upper), into, back)

"""The nearest point on an edge of a convex body, of which only tangents can be had."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from dolfinx_qvi._constraints.obstacles.shape import Patches
from dolfinx_qvi._constraints.polytopes import Polytopes
from dolfinx_qvi._runtime.parallel import Array, count

_CUTS = 10  # Three faces make a corner, and Newton's method finds it if they are curved.
_SAME_FACE = 0.999  # The cosine beyond which a new tangent replaces an old one.


def by_cutting(
    comm: MPI.Comm, tangents: Callable[[Array], Patches], points: Array, least: float
) -> Array:
    """That for each point which is in front of an edge. The others stay. Collective.

    Args:
        comm: The ranks.
        tangents: Gives for each of some points a plane that has the body behind it.
        points: The points.
        least: A gap that is only rounding.
    """
    faces = Patches(*(np.repeat(own[:, None], points.shape[1], 1) for own in Patches.none(points)))
    feet, wanted = points.copy(), np.ones(len(points), bool)
    for _ in range(_CUTS):
        met = tangents(feet)
        if not count(comm, wanted := wanted & met.normals.any(axis=1) & (met.gaps(feet) > least)):
            break
        likeness = np.einsum("kpi,ki->kp", faces.normals, met.normals)
        likeness[~faces.normals.any(axis=2)] = _SAME_FACE
        for whole, own in zip(faces, met, strict=True):
            whole[wanted, likeness[wanted].argmax(axis=1)] = own[wanted]
        feet[wanted] = _behind(points[wanted], Patches(*(own[wanted] for own in faces)))
    touched = np.count_nonzero(np.abs(faces.gaps(feet[:, None])) <= least, axis=1)
    return np.where(((touched > 1) & ~wanted)[:, None], feet, points)


def _behind(points: Array, faces: Patches) -> Array:
    """The nearest points that are behind all their faces."""
    gaps, infinite = faces.gaps(points[:, None]), np.full(points.shape, np.inf)
    room, none = np.where(gaps < np.inf, -gaps, np.inf), np.zeros(gaps.shape, bool)
    ways = Polytopes(-infinite, infinite, infinite < 0, faces.normals, room, none)
    return points + ways.nearest(0 * points, None).points

"""Finds the walls of a mould that have slipped through the sheet. Contact holds only its nodes."""

import numpy as np

from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._sheets.tool import Tool

_OFF = 1e-4  # Of the mould's size: a node that is lifted so far lies clear of the surface.


def passed_walls(mould: Tool, corners: Array) -> Array:
    """For each triangle, the thickness of any wall that sticks through it, and else infinity.

    Each side of a triangle cuts a little into a sharp edge. A wall stands further above the side
    than that is long.
    """
    shape, points = mould.shape, corners.reshape(-1, 3)
    everywhere, off = np.ones(len(points), bool), _OFF * mould.size
    lifted = points + off * shape.nearest(points, everywhere, 0 * points).normals
    ends = np.roll(lifted.reshape(corners.shape), 1, axis=1).reshape(-1, 3)
    entry, leave = (
        shape.first_met(lifted, ends, everywhere),
        shape.first_met(ends, lifted, everywhere),
    )
    cuts = entry.normals.any(axis=1) & leave.normals.any(axis=1)
    middles, lengths = (entry.feet + leave.feet) / 2, np.linalg.norm(ends - lifted, axis=1)
    reach = middles + lengths[:, None] * np.array([0.0, 0.0, 1.0])
    cuts[cuts] = shape.distances(middles[cuts]) < 0
    cuts &= ~shape.first_met(middles, reach, cuts).normals.any(axis=1)
    cuts &= np.einsum("ki,ki->k", entry.normals, leave.normals) < 0
    thickness = np.where(cuts, np.linalg.norm(leave.feet - entry.feet, axis=1), np.inf)
    return thickness.reshape(-1, 3).min(axis=1)

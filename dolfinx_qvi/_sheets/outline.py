"""The outline along which a frame holds the sheet on a mould."""

from typing import NamedTuple

import numpy as np

from dolfinx_qvi._files.shells import Triangles, level_loops
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._runtime.precision import FILE_ROUNDING
from dolfinx_qvi._sheets.tool import Tool

ROUNDS_UP = 0.618
"""Added before a count is cut off. With a half, rounding would decide for many usual sizes."""

_FLANGE = 0.5  # A level face is the flange only if it goes around this share of the whole outline.
_FILLED = 0.999  # One that fills so much of its own outline has nothing within it.
_CORNER = np.cos(np.radians(20))  # A polygon that turns by less stands for a curve.
_INWARDS = 1e-4  # Of the mould's size. On its very edge, rounding decides whether it is there.
_AT_THE_TOP = 1e-3  # Likewise. A sloping edge falls by less on that way.
_SAMPLES = 400  # Along an outline, to find how high the mould is there.


class Outline(NamedTuple):
    """A polygon that runs anticlockwise, and the height of the mould along it."""

    corners: Array
    height: float

    @classmethod
    def of(cls, mould: Tool) -> "Outline":
        """The outer edge of its flange or its base plate. If it has neither, its convex hull."""
        from scipy.spatial import ConvexHull

        surface, near = mould.solid.surface, _INWARDS * mould.size
        hull = cls(surface.points[ConvexHull(surface.points[:, :2]).vertices, :2], mould.top)
        if (flange := _flange(surface, near)) and flange.area > _FLANGE * hull.area:
            return flange
        heights = mould.heights(hull.inset().spaced(mould.size / _SAMPLES))
        highest = np.nanmax(heights, initial=mould.bottom)
        return hull._replace(
            height=mould.top if highest > mould.top - _AT_THE_TOP * mould.size else highest
        )

    @property
    def area(self) -> float:
        """That within it, which is negative if it runs clockwise."""
        (x, y), (xx, yy) = self.corners.T, np.roll(self.corners, -1, axis=0).T
        return float(((x - x[0]) * (yy - y[0]) - (xx - x[0]) * (y - y[0])).sum() / 2)

    def inset(self) -> "Outline":
        """One that is just inside it, if it is convex."""
        inwards = self.corners.mean(axis=0) - self.corners
        return self._replace(corners=self.corners + 2 * _INWARDS * inwards)

    def contains(self, points: Array) -> Array:
        """Flags for those inside, by the number of sides that pass each on its right."""
        x, y, is_in = points[:, 0], points[:, 1], np.zeros(len(points), bool)
        for (ax, ay), (bx, by) in zip(self.corners, np.roll(self.corners, -1, axis=0), strict=True):
            if ay != by:
                is_in ^= ((ay > y) != (by > y)) & (x < ax + (y - ay) * (bx - ax) / (by - ay))
        return is_in

    def spaced(self, size: float) -> Array:
        """Points along it that are about so far apart, with one at each of its sharp corners."""
        sides = np.roll(self.corners, -1, axis=0) - self.corners
        lengths = np.linalg.norm(sides, axis=1)
        ways, along = sides / lengths[:, None], np.append(0, np.cumsum(lengths))
        is_sharp = (ways * np.roll(ways, 1, axis=0)).sum(axis=1) < _CORNER
        stops = along[:-1][is_sharp] if is_sharp.any() else along[:1]
        spans = np.diff(stops, append=stops[0] + along[-1])
        counts = np.maximum(np.floor(spans / size + ROUNDS_UP), 1).astype(int)
        within = np.arange(counts.sum()) - (np.cumsum(counts) - counts).repeat(counts)
        places = (stops.repeat(counts) + within * (spans / counts).repeat(counts)) % along[-1]
        closed = np.vstack([self.corners, self.corners[:1]])
        return np.column_stack([np.interp(places, along, closed[:, i]) for i in range(2)])


def _flange(surface: Triangles, near: float) -> Outline | None:
    """The widest level face that has something within its outline, and nothing higher beyond."""
    loops = [
        (Outline(points[:, :2], float(points[:, 2].max())), area)
        for points, area in level_loops(surface, FILE_ROUNDING * np.abs(surface.points).max())
    ]
    outline, area = max(loops, key=lambda own: own[0].area, default=(None, 0.0))
    if outline is None or area > _FILLED * outline.area:
        return None
    higher = surface.points[surface.points[:, 2] > outline.height + near]
    return outline if outline.contains(higher).all() else None

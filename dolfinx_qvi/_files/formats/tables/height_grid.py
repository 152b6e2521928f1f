"""Makes a surface of heights over a grid, with holes where they are missing."""

from dataclasses import dataclass

import numpy as np

from dolfinx_qvi._files.formats.surfaces import Surface
from dolfinx_qvi._runtime.parallel import Array


@dataclass(frozen=True)
class HeightGrid:
    """``heights[i, j]`` is the height over (``x[i]``, ``y[j]``), or NaN if there is none."""

    x: Array
    y: Array
    heights: Array

    def surface(self) -> Surface:
        """It has faces only if it has holes."""
        heights = self.heights[np.argsort(self.x)][:, np.argsort(self.y)]
        plan = np.meshgrid(np.sort(self.x), np.sort(self.y), indexing="ij")
        points = np.stack([*plan, heights], axis=-1).reshape(-1, 3)
        if (known := ~np.isnan(points[:, 2])).all():
            return Surface(points, [])
        if not len(triangles := _triangles(known, len(self.y))):
            raise ValueError(f"it has {self._gaps()}, and the others span no area")
        return Surface(points[known], [(np.cumsum(known) - 1)[triangles]])

    def notices(self) -> list[str]:
        """What the user should know of the holes."""
        if not np.isnan(self.heights).any():
            return []
        return [
            f"it has {self._gaps()}. They leave holes. A small one is bridged like a vent, and a "
            "wide one or one at the edge gets the height outside"
        ]

    def _gaps(self) -> str:
        return f"no data for {np.isnan(self.heights).sum()} of its {self.heights.size} heights"


def _triangles(known: Array, ny: int) -> Array:
    """Two in each cell with four known corners, and one in each with three."""
    first = np.arange(len(known)).reshape(-1, ny)[:-1, :-1].reshape(-1, 1)
    corners = first + np.array([0, ny, ny + 1, 1])
    count = known[corners].sum(axis=1)
    whole, partial = corners[count == 4], corners[count == 3]
    halves = whole[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)
    return np.concatenate([halves, partial[known[partial]].reshape(-1, 3)])

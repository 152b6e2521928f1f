"""A mould or a plug from a file, turned so that z points up."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from dolfinx_qvi._constraints.obstacles.facets import Facets
from dolfinx_qvi._files.mould import AXES
from dolfinx_qvi._files.obstacle import Triangulated, read_solid
from dolfinx_qvi._runtime.parallel import Array

_SHARP = 0.5  # The cosine between two faces. The facets of a rounded edge turn by far less.
_TIP = 0.25  # Of a plug's height. It leaves out the edges of its top, which do no harm.


def turning(up: str) -> Array:
    """The matrix from a file's coordinates to those in which its axis ``up`` is z."""
    rows = [np.eye(3)["xyz".index(axis[-1])] * (-1 if "-" in axis else 1) for axis in AXES[up]]
    return np.array(rows) + 0.0


@dataclass(frozen=True)
class Tool:
    """Each rank has all of it."""

    solid: Triangulated

    @classmethod
    def read(cls, path: Path, scale: float, up: str) -> "Tool":
        """As :func:`read_obstacle` does."""
        tool = cls(read_solid(path, scale * turning(up)))
        tool.solid.shape(3)
        return tool

    @property
    def shape(self) -> Facets:
        """That for a sheet."""
        return self.solid.shape(3)

    @property
    def bottom(self) -> float:
        """Its lowest z."""
        return float(self.solid.box[0, 2])

    @property
    def top(self) -> float:
        """Its highest."""
        return float(self.solid.box[1, 2])

    @cached_property
    def size(self) -> float:
        """Its longest side in x and y."""
        return float(np.ptp(self.solid.box[:, :2], axis=0).max())

    def has_a_sharp_tip(self) -> bool:
        """Whether any edge near its bottom is."""
        import igl

        points, corners = self.solid.surface
        a, b, c = points[corners].swapaxes(0, 1)
        normals = np.cross(b - a, c - a)
        neighbours = igl.triangle_triangle_adjacency(np.ascontiguousarray(corners, np.int64))[0]
        sizes, beyond = np.linalg.norm(normals, axis=1), normals[neighbours]
        bound = _SHARP * sizes[:, None] * sizes[neighbours]
        is_sharp = (np.einsum("ti,tci->tc", normals, beyond) < bound) & (neighbours >= 0)
        tops = np.maximum(points[corners, 2], points[corners[:, [1, 2, 0]], 2])
        return bool((tops[is_sharp] < self.bottom + _TIP * (self.top - self.bottom)).any())

    def heights(self, points: Array, *, from_above: bool = True) -> Array:
        """Those of its first face over each x and y, or NaN where it has none."""
        top, bottom = (
            np.column_stack([points[:, :2], np.full(len(points), z)]) for z in self._beyond
        )
        ends = (top, bottom) if from_above else (bottom, top)
        met = self.shape.first_met(*ends, np.ones(len(points), bool))
        return np.where(met.normals.any(axis=1), met.feet[:, 2], np.nan)

    @property
    def _beyond(self) -> tuple[float, float]:
        return self.top + self.size, self.bottom - self.size

"""Meshes of the flat sheet."""

from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_qvi._fem.versions import cell_points
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._sheets.outline import Outline

# The rows of nearly even triangles, and where they begin. No two sides are equally long, and no
# point lies on a line of symmetry, so rounding decides nothing and units do not matter.
_LATTICE, _OFFSET = np.array([[1.03, 0.0], [0.47, 0.87]]), np.array([0.2137, 0.3719])
_NO_AREA = 1e-3  # Of a cell. Three points in a row along the rim make a triangle with less.
_CLEAR = 0.71  # Of a cell. Points so far from those of the rim leave each of its sides an edge.


class Blank(NamedTuple):
    """Triangles in the plane, on one rank."""

    points: Array
    cells: Array

    @classmethod
    def within(cls, outline: Outline, size: float) -> "Blank":
        """With edges of about this size."""
        from scipy.spatial import Delaunay, KDTree

        rim, centre = outline.spaced(size), outline.corners.min(axis=0)
        rim_at = (rim - centre) / size
        reach = rim_at @ np.linalg.inv(_LATTICE)
        spans = (
            np.arange(np.floor(a) - 1, b + 1)
            for a, b in zip(reach.min(0), reach.max(0), strict=True)
        )
        inner = np.stack(np.meshgrid(*spans), axis=-1).reshape(-1, 2) @ _LATTICE + _OFFSET
        polygon = Outline(rim_at, 0.0)
        inner = inner[polygon.contains(inner) & (KDTree(rim_at).query(inner)[0] > _CLEAR)]
        points = np.vstack([rim_at, inner])
        cells = Delaunay(points).simplices
        a, b, c = points[cells].swapaxes(0, 1)
        areas = np.abs((b - a)[:, 0] * (c - a)[:, 1] - (b - a)[:, 1] * (c - a)[:, 0])
        cells = cells[polygon.contains((a + b + c) / 3) & (areas > _NO_AREA)]
        return cls(np.vstack([rim, centre + size * inner]), cells.astype(np.int64))

    @classmethod
    def of(cls, mesh: Mesh) -> "Blank":
        """That of a mesh on one rank."""
        return cls(mesh.geometry.x[:, :2].copy(), cell_points(mesh.geometry).astype(np.int64))

    @property
    def corners(self) -> Array:
        """Those of each cell."""
        return self.points[self.cells]

    def mesh(self) -> Mesh:
        """One for this rank alone."""
        element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
        return dolfinx.mesh.create_mesh(MPI.COMM_SELF, self.cells, element, self.points)

    def write(self, path: Path) -> None:
        """As a VTU file, which :func:`read_mesh` reads."""
        import meshio

        points = np.pad(self.points, [(0, 0), (0, 1)])
        meshio.write_points_cells(path, points, [("triangle", self.cells)])


def sizes_of(corners: Array) -> Array:
    """For triangles in the plane or in space, the side of an even one with the area of each."""
    a, b, c = np.pad(corners, [(0, 0), (0, 0), (0, 3 - corners.shape[2])]).swapaxes(0, 1)
    areas: Array = np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2
    return (4 / 3**0.5 * areas) ** 0.5

"""An obstacle from the triangles of a file."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from dolfinx import fem

from dolfinx_qvi._constraints.obstacles.facets import Facets, Shells
from dolfinx_qvi._constraints.obstacles.obstacle import Obstacle, Solid
from dolfinx_qvi._errors import require_number
from dolfinx_qvi._files import shells
from dolfinx_qvi._files.formats.source import reading
from dolfinx_qvi._files.mould import SURFACE_READERS
from dolfinx_qvi._files.triangulation import triangles_of
from dolfinx_qvi._runtime.parallel import Array


def read_obstacle(
    path: str | os.PathLike[str],
    *,
    scale: float = 1.0,
    shift: fem.Constant | Sequence[float] | None = None,
) -> Obstacle:
    """Read a closed surface, as an :class:`Obstacle`.

    A body in the plane meets its section at z = 0 or, if that does not pass through it, halfway
    up. For such a body the triangles may also just cover a region of that plane.

    Each rank that calls this reads the whole file. The ranks do not communicate.

    Args:
        path: An STL, OBJ, PLY, 3MF, STEP or IGES file. The last three declare their unit, and are
            converted to millimetres. The last two need Gmsh.
        scale: A factor for all coordinates, such as 0.001 from millimetres to metres.
        shift: A vector ``Constant`` that moves the obstacle, after the scaling.

    Raises:
        FileNotFoundError: There is no such file.
        ValueError: The file is damaged or unsupported, or its surface is open or inside out.
    """
    require_number("scale", scale, positive=True)
    return Obstacle(read_solid(Path(path), scale * np.eye(3)), shift=shift)


def read_solid(path: Path, matrix: Array) -> "Triangulated":
    """That of a file, after a matrix has turned and scaled it."""
    with reading(path, "obstacle", SURFACE_READERS):
        surface = SURFACE_READERS[path.suffix.lower()](path)
        if not surface.faces:
            raise ValueError("it holds points, but no faces")
        return Triangulated(path, triangles_of(surface, 1.0) @ matrix.T)


class Triangulated(Solid):
    """The solid that the triangles of a file enclose."""

    def __init__(self, path: Path, corners: Array) -> None:
        self._path, self._shapes = path, dict[int, Facets]()
        self.box = np.array([corners.min(axis=(0, 1)), corners.max(axis=(0, 1))])
        self._extent, (low, high) = float(np.abs(corners).max()), self.box[:, 2]
        self._height = 0.0 if low < 0 < high else (low + high) / 2
        self._bodies = shells.bodies(shells.joined(corners)) if low < high else []
        self._outlines = [] if low < high else [shells.outline(corners)]

    def __repr__(self) -> str:
        return f"<the surface in {self._path}>"

    @property
    def surface(self) -> shells.Triangles:
        """All of it, unless it is flat."""
        corners = np.concatenate([own.corners for own in self._bodies])
        return shells.Triangles(self._bodies[0].points, corners)

    def shape(self, dimension: int) -> Facets:
        if dimension not in self._shapes:
            parts = [Shells(*own) for own in self._surfaces(dimension)]
            self._shapes[dimension] = Facets(parts, self._extent)
        return self._shapes[dimension]

    def _surfaces(self, dimension: int) -> list[shells.Triangles]:
        if dimension == 3 and self._bodies:
            return self._bodies
        if dimension != 2:
            cause = "is flat, and so open" if dimension == 3 else "cannot meet a body on a line"
            raise ValueError(f"the surface in {self._path} {cause}: give Obstacle a distance")
        cuts = [shells.section(own, self._height) for own in self._bodies] + self._outlines
        if not (found := [shells.walls(own) for own in cuts if len(own)]):
            raise ValueError(f"the surface in {self._path} has no section at z = {self._height:g}")
        return found

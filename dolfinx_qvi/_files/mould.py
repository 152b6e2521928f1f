"""The height of a surface that a file describes."""

import math
import os
import warnings
from dataclasses import replace
from functools import cached_property
from numbers import Real
from pathlib import Path

import numpy as np
import numpy.typing as npt

from dolfinx_qvi._errors import require_choice, require_number
from dolfinx_qvi._files.formats.cad import read_iges, read_step
from dolfinx_qvi._files.formats.source import reading
from dolfinx_qvi._files.formats.surfaces import Surface, read_obj, read_ply, read_stl
from dolfinx_qvi._files.formats.tables.columns import Columns, checked_columns
from dolfinx_qvi._files.formats.tables.table import read_table
from dolfinx_qvi._files.formats.three_mf import read_3mf
from dolfinx_qvi._files.holes import BEYOND, VENT, Holes
from dolfinx_qvi._files.shadows import Shadows
from dolfinx_qvi._files.triangulation import triangles_of
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._runtime.precision import FILE_ROUNDING

IN_MILLIMETRES = {
    ".3mf": read_3mf,
    ".step": read_step,
    ".stp": read_step,
    ".iges": read_iges,
    ".igs": read_iges,
}
READERS = (
    {".stl": read_stl, ".obj": read_obj, ".ply": read_ply}
    | IN_MILLIMETRES
    | dict.fromkeys((".xyz", ".csv", ".tsv", ".txt", ".dat", ".asc", ".pts"), read_table)
)
# The file's axes that become x, y and z. Each is a rotation about x or y, and never a mirror.
AXES = {
    "x": ("-z", "y", "x"),
    "y": ("x", "-z", "y"),
    "z": ("x", "y", "z"),
    "-x": ("z", "y", "-x"),
    "-y": ("x", "z", "-y"),
    "-z": ("x", "-y", "-z"),
}
SIGNS = {"top": 1.0, "bottom": -1.0}
# A node that is meant to lie on an edge misses it by the file's rounding. For a part far from the
# origin, the margin for that stays within this share of its size.
_WIDEST_MARGIN = 1e-4
_EDGE_ON = 1e-6  # Of the margin. A narrower triangle has an area that is mostly rounding.
# An edge beside a point counts only if it is higher than the surface at the point by more than
# this slope explains. It is then the top of a wall.
_WALL = 100.0
_LARGEST = 1e100  # Products of three larger coordinates would overflow.


class Mould:
    """A NumPy callable of x, which :func:`read_mould` makes. It can be a model's datum.

    Attributes:
        extent: Two rows, with the lowest and the highest x, y and z of the surface.
    """

    def __init__(self, name: str, triangles: Array, sign: float, outside: float | None) -> None:
        self._name, self._sign, self._outside = name, sign, outside
        axes = triangles.reshape(-1, 3).T
        self.extent: Array = np.array([(axis.min(), axis.max()) for axis in axes]).T
        plan = self.extent[:, :2]
        if not np.ptp(plan, axis=0).all():
            raise ValueError("it covers no area in x and y. Name the axis of its heights (up)")
        if np.abs(self.extent).max() > _LARGEST:
            raise ValueError(
                f"it is damaged: a coordinate is as large as {abs(self.extent).max():g}"
            )
        size, self._origin = np.ptp(plan, axis=0).max(), complex(*plan[0])
        self._margin = min(FILE_ROUNDING * max(size, np.abs(plan).max()), _WIDEST_MARGIN * size)
        self._corners = triangles[:, :, 0] + 1j * triangles[:, :, 1] - self._origin
        self._heights = sign * triangles[:, :, 2]
        self._shadows = Shadows(self._corners, self._margin)

    def __call__(self, x: npt.ArrayLike) -> Array:
        """The height over each point (``x[0]``, ``x[1]``), or along y = 0 if there is no ``x[1]``.

        Raises:
            ValueError: A point is beyond the outline, and there is no height ``outside``.

        Warns:
            UserWarning: A point is in a large hole, which ``outside`` fills with a pillar.
        """
        heights, kinds = self._filled(x)
        for message in self._pillars(kinds, self._sign):
            warnings.warn(message, stacklevel=2)
        return heights

    def _filled(self, x: npt.ArrayLike) -> tuple[Array, Array]:
        """The heights, with ``outside`` where there is no surface, and the kinds of those gaps."""
        x = np.asarray(x, float)
        if not x.ndim or not 1 <= len(x) <= 3:
            raise ValueError(f"x must have a row for each coordinate, but has the shape {x.shape}")
        if not np.isfinite(x[:2]).all():
            raise ValueError("x is NaN or infinite")
        points = np.ravel(x[0] + 1j * (x[1] if len(x) > 1 else 0.0))
        heights, kinds = self._bridged(points)
        if (beyond := np.isnan(heights)).any():
            if self._outside is None:
                raise ValueError(self._misfit(points, beyond))
            heights[beyond] = self._outside
        return heights.reshape(x.shape[1:]), kinds

    def _bridged(self, points: Array) -> tuple[Array, Array]:
        """The heights over x + iy, NaN in any gap but a vent, and the kind of each point's gap."""
        heights, kinds = self._seen(points), np.full(len(points), BEYOND)
        bare = np.flatnonzero(np.isnan(heights))
        bare = bare[self._may_enclose(points[bare])]
        if len(bare):
            kinds[bare] = self._holes.kinds(points[bare] - self._origin)
        if len(vents := np.flatnonzero(kinds == VENT)):
            over = self._holes.bridged(points[vents] - self._origin, self._highest)
            heights[vents] = self._sign * over
        return heights, kinds

    def _may_enclose(self, points: Array) -> Array:
        (left, front, _), (right, back, _) = self.extent
        x, y = points.real, points.imag
        return (left < x) & (x < right) & (front < y) & (y < back)

    @cached_property
    def _holes(self) -> Holes:
        return Holes(self._corners, complex(*self.extent[1, :2]) - self._origin, self._margin)

    def _pillars(self, kinds: Array, side: float) -> list[str]:
        """A warning, if ``outside`` fills any of these gaps to beyond its rim towards ``side``."""
        if self._outside is None or not len(numbers := np.unique(kinds[kinds > BEYOND])):
            return []
        rounding = FILE_ROUNDING * np.abs(self.extent).max()
        holes = [
            f"at ({centre.real:.4g}, {centre.imag:.4g}) with its rim at z = {rim:.4g}"
            for opening in self._holes.openings(numbers, self._highest)
            for centre, rim in [(opening.centre + self._origin, self._sign * opening.rim)]
            if side * (self._outside - rim) > rounding
        ]
        more = f", and {len(holes) - 1} more" * (len(holes) > 1)
        return [
            f"the mould {self._name} has a hole that is no vent {hole}{more}. "
            f"outside={self._outside:g} fills it with a pillar, which holds the sheet back. Close "
            "the hole in the file, or choose an outside that lies past its rim."
            for hole in holes[:1]
        ]

    def _seen(self, points: Array, *, from_behind: bool = False) -> Array:
        """The heights over x + iy of the surface, or of the one opposite it. NaN in any gap."""
        side = -1.0 if from_behind else 1.0
        return side * self._sign * self._highest(points - self._origin, side)

    def _centroids(self) -> Array:
        """The x + iy of each triangle."""
        return self._corners.mean(axis=1) + self._origin

    def _highest(self, points: Array, side: float = 1.0) -> Array:
        """NaN where there is no triangle."""
        best, heights = np.full(len(points), -np.inf), np.full(len(points), np.nan)
        for numbers, triangles in self._shadows.pairs(points):
            corners = self._corners[triangles] - points[numbers, None]
            pairs, z, distances = _touched(corners, self._heights, triangles, self._margin)
            z *= side
            numbers, merits = numbers[pairs], z - _WALL * distances
            np.maximum.at(best, numbers, merits)
            wins = merits == best[numbers]
            heights[numbers[wins]] = z[wins]
        return heights

    def _misfit(self, points: Array, beyond: Array) -> str:
        def box(x: Array, y: Array) -> str:
            return (
                f"x from {x.min():.7g} to {x.max():.7g} and y from {y.min():.7g} to {y.max():.7g}"
            )

        stray = points[beyond.argmax()]
        return (
            f"the mould {self._name} has no surface over ({stray.real:.7g}, {stray.imag:.7g}). It "
            f"spans {box(*self.extent.T[:2])}, and the points span "
            f"{box(points.real, points.imag)}. Check the units (scale), or give the height beyond "
            "its outline (outside)."
        )


def _touched(
    corners: Array, heights: Array, triangles: Array, margin: float
) -> tuple[Array, Array, Array]:
    """Which triangles lie over the origin or within ``margin`` of it, how high, and how far off."""
    ends = corners[:, [1, 2, 0]]
    edges, areas = ends - corners, (corners.conj() * ends).imag  # Each is opposite a corner.
    total = areas[:, 0] + areas[:, 1] + areas[:, 2]
    areas *= np.where(total < 0, -1.0, 1.0)[:, None]
    strips = margin * np.abs(edges)
    near = np.flatnonzero((areas >= -strips).all(axis=1))
    areas, total, z = areas[near], np.abs(total[near]), heights[triangles[near]]
    # The plane of a wall says nothing of the height, so only its edges count.
    inside = (areas >= 0).all(axis=1) & (total > _EDGE_ON * strips[near].sum(axis=1))
    rises = z[inside][:, [2, 0, 1]] - z[inside, :1]
    planes = z[inside, 0] + np.einsum("pi,pi->p", areas[inside], rises) / total[inside]

    rim, z = near[~inside], z[~inside]
    starts, edges = corners[rim], edges[rim]
    squares = np.maximum(np.abs(edges) ** 2, np.finfo(float).tiny)
    shares = np.clip(-(starts.conj() * edges).real, 0, squares) / squares
    distances = np.abs(starts + shares * edges)
    row, edge = np.nonzero(distances <= margin)
    z = z + shares * (z[:, [1, 2, 0]] - z)
    return (
        np.concatenate([near[inside], rim[row]]),
        np.concatenate([planes, z[row, edge]]),
        np.concatenate([np.zeros(len(planes)), distances[row, edge]]),
    )


def _turned(surface: Surface, up: str) -> Surface:
    if up == "z":
        return surface
    order = ["xyz".index(axis[-1]) for axis in AXES[up]]
    signs = [-1.0 if axis.startswith("-") else 1.0 for axis in AXES[up]]
    # Adding zero removes the sign of a zero, which messages would show.
    return replace(surface, points=np.asarray(surface.points)[:, order] * signs + 0.0)


def read_mould(
    path: str | os.PathLike[str],
    *,
    surface: str = "top",
    scale: float = 1.0,
    outside: float | None = None,
    up: str = "z",
    columns: Columns | None = None,
) -> Mould:
    """Read a surface or a solid, as the height z over each point (x, y).

    Each rank that calls this reads the whole file. The ranks do not communicate.

    Args:
        path: An STL, OBJ, PLY, 3MF, STEP or IGES file, or a table of x, y and z. Points without
            faces are joined by triangles over their convex hull. 3MF, STEP and IGES declare their
            unit, and are converted to millimetres. The last two need Gmsh.
        surface: ``"top"`` takes the highest point over (x, y), and ``"bottom"`` the lowest.
        scale: A factor for all three coordinates, such as 0.001 from millimetres to metres.
        outside: The height, after scaling, where the file has no surface. Without it, such a
            point is an error. A vent, which is a narrow hole within the surface, is always bridged
            at the height of its rim.
        up: The file's axis that becomes z, by a rotation: x, y, z, -x, -y or -z.
        columns: Those of x, y and z in a table, as three names from its header or as three
            positions from 0.

    Raises:
        FileNotFoundError: There is no such file.
        ValueError: The file is damaged or unsupported.
    """
    require_choice("surface", surface, SIGNS)
    require_choice("up", up, AXES)
    require_number("scale", scale, positive=True)
    if outside is not None:
        if isinstance(outside, bool) or not isinstance(outside, Real):
            raise TypeError(f"outside must be a number or None, not {outside!r}")
        if math.isnan(outside):
            raise ValueError("outside must not be NaN")
    path, sign = Path(path), SIGNS[surface]
    columns = None if columns is None else checked_columns(columns)
    with reading(path, "mould", READERS):
        reader = READERS[path.suffix.lower()]
        if columns and reader is not read_table:
            raise ValueError("it is no table, and so has no columns to choose")
        found = read_table(path, columns) if columns else reader(path)
        triangles = triangles_of(_turned(found, up), sign)
        return Mould(str(path), scale * triangles, sign, outside)

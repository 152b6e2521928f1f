"""The height of a surface that a file describes."""

import math
import os
import warnings
from dataclasses import replace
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
from dolfinx_qvi._files.height_field import HeightField
from dolfinx_qvi._files.triangulation import triangles_of
from dolfinx_qvi._runtime.parallel import Array

IN_MILLIMETRES = {
    ".3mf": read_3mf,
    ".step": read_step,
    ".stp": read_step,
    ".iges": read_iges,
    ".igs": read_iges,
}
SURFACE_READERS = {".stl": read_stl, ".obj": read_obj, ".ply": read_ply} | IN_MILLIMETRES
_TABLES = ".xyz", ".csv", ".tsv", ".txt", ".dat", ".asc", ".pts"
READERS = SURFACE_READERS | dict.fromkeys(_TABLES, read_table)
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


class Mould:
    """A NumPy callable of x, which :func:`read_mould` makes. It can be a model's datum.

    Attributes:
        extent: Two rows, with the lowest and the highest x, y and z of the surface.
    """

    def __init__(self, name: str, triangles: Array, sign: float, outside: float | None) -> None:
        self._field = HeightField(name, triangles, sign, outside)
        self.extent: Array = self._field.extent

    def __call__(self, x: npt.ArrayLike) -> Array:
        """The height over each point (``x[0]``, ``x[1]``), or along y = 0 if there is no ``x[1]``.

        Raises:
            ValueError: A point is beyond the outline, and there is no height ``outside``.

        Warns:
            UserWarning: A point is in a large hole, which ``outside`` fills with a pillar.
        """
        heights, kinds = self._field.filled(x)
        for message in self._field.pillars(kinds, self._field.sign):
            warnings.warn(message, stacklevel=2)
        return heights


def field_of(mould: Mould) -> HeightField:
    """What lies behind a mould, for the rest of the package."""
    return mould._field  # noqa: SLF001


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

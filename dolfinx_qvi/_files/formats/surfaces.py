"""Reads the faces of STL, OBJ and PLY files.

trimesh, meshio and NumPy get the files that they read best, after their text has been tidied. They
would pass a truncated file for a smaller surface, so the counts are checked here.
"""

import io
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dolfinx_qvi._files.formats.ply import ply_polygons
from dolfinx_qvi._files.formats.source import (
    as_text,
    by_library,
    decoded,
    head,
    wide_encoding,
)
from dolfinx_qvi._runtime.parallel import Array

_STL_HEADER, _STL_RECORD = 84, 50  # Bytes before the triangles of a binary file, and of each.
_MOST_PADDING = 2  # Bytes after the last triangle. Some programs add a line end.
# A name takes the rest of its line, and some programs pad it with zeros as in a binary header.
_SOLID = re.compile(rb"solid[^\r\n\0]*\0{0,80}")


@dataclass(frozen=True)
class Surface:
    """Points, and tables of polygons with equally many corners. A cloud of points has none."""

    points: Array
    faces: list[Array]


def read_stl(path: Path) -> Surface:
    """A binary file may begin with "solid" too, so its size decides which kind this is."""
    from trimesh.exchange import stl

    start, size = head(path), path.stat().st_size
    count = int.from_bytes(start[_STL_HEADER - 4 : _STL_HEADER], "little")
    expected = _STL_HEADER + _STL_RECORD * count
    if 0 <= size - expected <= _MOST_PADDING:
        points = stl.load_stl_binary(io.BytesIO(path.read_bytes()[:expected])).get("vertices", [])
    elif wide_encoding(start):
        points = _ascii_stl(_without_names(as_text(path.read_bytes())))
    elif b"\0" not in start[: _STL_HEADER + _STL_RECORD] or b"endloop" in start.lower():
        points = _ascii_stl(as_text(_without_names(path.read_bytes())))
    else:
        raise ValueError(
            f"it is truncated or damaged: a binary STL file of {count} triangles has {expected} "
            f"bytes, not {size}"
        )
    if not len(points):
        raise ValueError("it holds no triangles")
    return Surface(points, [np.arange(len(points)).reshape(-1, 3)])


def _without_names(text: bytes) -> bytes:
    """An STL file in lower case, with no more than two copies of it alive at once."""
    text = text.lower()
    between = _SOLID.split(text)
    del text
    return b"solid".join(between)


def _ascii_stl(text: bytes) -> Array:
    """By NumPy, since trimesh takes twice as long."""
    if not re.match(rb"\s*solid", text):
        raise ValueError("it is neither a binary STL file nor one that begins with 'solid'")
    if re.search(rb"solid|loop", text.rpartition(b"endsolid")[2]):
        raise ValueError("it is truncated: 'endsolid' is missing")
    # Programs in some countries write decimal commas.
    rows = re.findall(rb"vertex[ \t]+((?:[-+.\d]|nan|inf).*)", text.replace(b",", b"."))
    if len(rows) != 3 * (facets := text.count(b"endloop")):
        raise ValueError(f"it is damaged: its {facets} triangles have {len(rows)} vertices")
    with by_library("NumPy"):
        return np.loadtxt(rows, ndmin=2).reshape(len(rows), 3)


def read_obj(path: Path) -> Surface:
    """By meshio, since trimesh cuts polygons into triangles as if all were convex."""
    from meshio.obj import read

    text = re.sub(rb"#.*", b"", as_text(path.read_bytes()).lower()).replace(b"\\\n", b" ")
    if re.search(rb"\n[ \t]*surf\s", text):
        raise ValueError("its free-form surfaces are valid, but unsupported: export polygons")
    # Normals, textures and colours are of no use here, and meshio is strict about them.
    lines = re.findall(rb"\n[ \t]*(v(?:[ \t]+\S+){1,3}|f[ \t].*)", b"\n" + text)
    is_vertex = np.array(lines, "S1") == b"v"
    if is_vertex.all():
        raise ValueError(
            "it holds no faces. If it should, its end is missing. Bare points are valid in OBJ, "
            "but unsupported: save them as a table or as PLY"
        )
    with by_library("meshio"):
        mesh = read(io.StringIO(decoded(b"\n".join(lines)).replace(",", ".")))
    if mesh.points.shape[1:] != (3,):
        raise ValueError("its vertices do not have three coordinates")
    faces = [block.data for block in mesh.cells]
    if any(table.min() < 0 for table in faces):  # Those count back from the last vertex so far.
        sizes = np.cumsum([len(table) for table in faces[:-1]], dtype=int)
        seen = np.split(np.cumsum(is_vertex)[~is_vertex, None], sizes)
        faces = [np.where(f < -1, f + 1 + n, f) for f, n in zip(faces, seen, strict=True)]
    return _measured(mesh.points, faces)


def read_ply(path: Path) -> Surface:
    """Its faces or, if it has none, its cloud of points."""
    return _measured(*ply_polygons(path.read_bytes()))


def _measured(points: Array, faces: list[Array]) -> Surface:
    """Without the points of NaN, which a scan keeps for the pixels that saw nothing."""
    seen = ~np.isnan(points[:, 2])
    kept = np.flatnonzero(seen)
    if len(kept) in (0, len(points)) or not all(np.isin(table, kept).all() for table in faces):
        return Surface(points, faces)
    number = np.cumsum(seen) - 1
    return Surface(points[kept], [number[table] for table in faces])

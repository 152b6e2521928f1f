"""Reads the faces of STL, OBJ and PLY files, through trimesh, meshio and NumPy.

Each library gets the files that it reads best, after their text has been tidied. They would pass
a truncated file for a smaller surface, so the counts are checked here.
"""

import io
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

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
    elif wide_encoding(start) or b"\0" not in start[: _STL_HEADER + _STL_RECORD]:
        points = _ascii_stl(as_text(path.read_bytes()).lower())
    else:
        raise ValueError(
            f"it is truncated or damaged: a binary STL file of {count} triangles has {expected} "
            f"bytes, not {size}"
        )
    if not len(points):
        raise ValueError("it holds no triangles")
    return Surface(points, [np.arange(len(points)).reshape(-1, 3)])


def _ascii_stl(text: bytes) -> Array:
    """By NumPy, since trimesh takes twice as long."""
    if not re.match(rb"\s*solid", text):
        raise ValueError("it is neither a binary STL file nor one that begins with 'solid'")
    if text.rfind(b"endsolid") < text.rfind(b"loop"):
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
    if re.search(rb"\n\s*surf\s", text):
        raise ValueError("it holds free-form surfaces: export them as polygons")
    # Normals, textures and colours are of no use here, and meshio is strict about them.
    lines = re.findall(rb"\n[ \t]*(v(?:[ \t]+\S+){1,3}|f[ \t].*)", b"\n" + text)
    is_vertex = np.array(lines, "S1") == b"v"
    if is_vertex.all():
        raise ValueError(
            "it is truncated, or holds no faces. Save bare points as a table or as PLY"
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
    return Surface(mesh.points, faces)


def read_ply(path: Path) -> Surface:
    """By trimesh, but for binary files with several kinds of polygon, which only meshio reads."""
    from trimesh.exchange import ply

    header, body = _ply_parts(path.read_bytes())
    counts = {name: int(n) for name, n in re.findall(rb"element (\w+) (\d+)", header)}
    if sum(counts.values()) > len(body):
        raise ValueError(
            f"it is truncated or damaged: it is too short for {counts[b'vertex']} vertices"
        )
    if counts.get(b"tristrips"):
        raise ValueError("it holds strips of triangles: export it with faces")
    if b"format ascii" in header:
        body = re.sub(rb"\n\s*\n", b"\n", as_text(body).strip()).replace(b",", b".")
        if (lines := body.count(b"\n") + 1) != sum(counts.values()):
            raise ValueError(
                f"it is truncated or damaged: it has {lines} rows, not {sum(counts.values())}"
            )
    with by_library("the PLY reader"):
        try:
            options = {"fix_texture": False, "skip_materials": True}
            loaded = ply.load_ply(io.BytesIO(header + body), **options)
            surface = Surface(loaded["vertices"], _ply_faces(loaded["metadata"]["_ply_raw"]))
        except ValueError:
            if b"format ascii" in header:
                raise
            surface = _ragged_ply(header + body)
    found = len(surface.points), sum(map(len, surface.faces))
    if found != (counts[b"vertex"], counts.get(b"face", 0)):
        raise ValueError("it is truncated or damaged: it lacks vertices or faces")
    return surface


def _ply_parts(data: bytes) -> tuple[bytes, bytes]:
    """The lines of the header that say what follows, and the rest of the file."""
    data = as_text(data) if wide_encoding(data) else data
    first = re.match(rb"(?:\xef\xbb\xbf)?\s*ply[ \t]*(\r\n|\n|\r)", data, re.IGNORECASE)
    if first is None:
        raise ValueError("it does not begin with 'ply'")
    end = re.search(rb"[\r\n]\s*end_header[ \t]*(%b|\r\n|\n)" % first[1], data, re.IGNORECASE)
    if end is None:
        raise ValueError("it is truncated: its header does not end")
    rows = [line.split() for line in as_text(data[: end.start()]).lower().splitlines()]
    lines = [b" ".join(w) for w in rows if w and w[0] in (b"format", b"element", b"property")]
    header = b"\n".join([b"ply", *lines, b"end_header\n"])
    if not re.search(rb"\nelement vertex 0*[1-9]\d*\n", header):
        raise ValueError("it holds no vertices")
    return re.sub(rb"vertex_index\b", b"vertex_indices", header), data[end.end() :]


def _ply_faces(elements: dict[str, Any]) -> list[Array]:
    if not elements.get("face", {}).get("length"):
        return []
    rows = elements["face"]["data"]["vertex_indices"]
    if rows.dtype.names:  # Binary rows, each read as if it had as many corners as the first.
        if np.ptp(rows["f0"]):
            raise ValueError("the faces differ")
        rows = rows["f1"]
    if rows.dtype != object:
        return [np.atleast_2d(rows)]
    sizes = np.frompyfunc(len, 1, 1)(rows)
    return [np.stack(rows[sizes == size]) for size in set(sizes)]


def _ragged_ply(data: bytes) -> Surface:
    from meshio.ply import read

    mesh = read(io.BytesIO(data))
    return Surface(mesh.points, [block.data for block in mesh.cells])

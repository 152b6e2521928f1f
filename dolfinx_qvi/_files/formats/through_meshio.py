"""Reads VTK's formats and Medit's binary one, through meshio.

meshio returns only the last piece of a file, and skips the cells that it does not know with a mere
message. So it gets one piece at a time, and the cells are counted.
"""

import math
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_qvi._files.formats.medit import OTHER_ELEMENTS, without_zeros
from dolfinx_qvi._files.formats.source import (
    as_text,
    by_library,
    decoded,
    integers,
    require_memory,
    wide_encoding,
)
from dolfinx_qvi._files.raw_mesh import RawMesh, joined, likely_tags, tagged_blocks
from dolfinx_qvi._files.shapes import SUPPORTED, Shape, vtk_shape
from dolfinx_qvi._runtime.parallel import Array

_CELLS = {
    "vertex": "point",
    "line": "interval",
    "curve": "interval",
    "tri": "triangle",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "hex": "hexahedron",
    "wedge": "prism",
    "pyramid": "pyramid",
}
_PIECE = re.compile(rb"<Piece\b[^>]*?(?:/>|>.*?</Piece>)", re.DOTALL)
_COUNT = re.compile(rb'(?:NumberOfCells="|\n(?i:CELL_TYPES))\s*(\d+)')
_HEADER = 1024  # Bytes of an older file that hold its first lines. The title has 256 at most.
_FOOTER = 200  # Bytes that hold the last tag, and any blank lines after it.
_BYTES_PER_POINT = 24  # At least, however well the file has compressed or implied them.
_NEW_HEXAHEDRA = 2.1  # Older files have the last two edges of a Lagrange hexahedron swapped.


def read_vtu(path: Path) -> RawMesh:
    """All pieces, joined."""
    data = path.read_bytes()
    if wide_encoding(data):
        data = as_text(data)
    xml, mark, appended = data.partition(b"<AppendedData")
    if not (opening := re.search(rb"<VTKFile\b[^>]*>", xml)):
        raise ValueError("it has no <VTKFile>, so it is no VTU file")
    if not (pieces := _PIECE.findall(xml)) or b"</VTKFile>" not in data[-_FOOTER:]:
        raise ValueError("it is truncated, or has no <Piece>")
    stated = re.search(rb'\sversion="(\d+\.\d+)"', opening[0])
    old = not stated or float(stated[1]) < _NEW_HEXAHEDRA
    # meshio knows no version after 1.0, though nothing else has changed since.
    start = re.sub(rb'\sversion="[^"]*"', b"", opening[0]) + b"<UnstructuredGrid>"
    end = b"</UnstructuredGrid>" + (mark + appended or b"</VTKFile>")
    meshes = []
    for piece in pieces:
        counts = list(map(int, re.findall(rb'NumberOf(?:Points|Cells)="\s*(\d+)', piece)))
        require_memory(_BYTES_PER_POINT * sum(counts))
        if 0 not in counts:
            whole = start + decoded(piece).encode() + end
            meshes.append(_converted(_read("vtu", whole, ".vtu"), old_hexahedra=old))
    return joined(meshes) if meshes else RawMesh(np.empty((0, 3)), [])


def read_pvtu(path: Path) -> RawMesh:
    """The files of all ranks, joined."""
    text = as_text(path.read_bytes())
    names = re.findall(rb'<Piece\b[^>]*?Source="([^"]*)"', text)
    if not names or b"</VTKFile>" not in text:
        raise ValueError("it is truncated, or names no <Piece>")
    meshes = []
    for source in dict.fromkeys(path.parent / decoded(name) for name in names):
        if not source.is_file():
            raise ValueError(f"its piece {source} is missing")
        require_memory(source.stat().st_size)
        meshes.append(read_vtu(source))
    return joined(meshes)


def read_vtk(path: Path) -> RawMesh:
    """VTK's older format."""
    data = path.read_bytes()
    if not re.search(rb"(?i)\nbinary\s", data[:_HEADER]):
        data = decoded(as_text(data)).encode()
    if not data.startswith(b"# vtk DataFile"):
        raise ValueError("it does not begin with '# vtk DataFile', so it is no VTK file")
    if re.search(rb"(?i)\ndataset\s+polydata", data[:_HEADER]):
        raise ValueError("it holds POLYDATA: save it as an unstructured grid")
    for sizes in re.findall(rb"(?i)\ndimensions((?:[ \t]+\d+){1,3})", data[:_HEADER]):
        require_memory(_BYTES_PER_POINT * math.prod(map(int, sizes.split())))
    # Versions before 5 differ in nothing that matters here, and meshio knows only some of them.
    data = re.sub(rb"^(# vtk DataFile Version) [0-4]\S*", rb"\1 4.2", data, count=1)
    return _converted(_read("vtk", data, ".vtk"), old_hexahedra=True)


def read_meshb(path: Path) -> RawMesh:
    """Medit's binary format."""
    return without_zeros(_converted(_read("medit", path.read_bytes(), ".meshb")))


def _read(module: str, data: bytes, suffix: str) -> Any:
    import meshio

    read: Callable[[str], Any] = getattr(meshio, module).read
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, f"mesh{suffix}")).write_bytes(data)
        with by_library("meshio") as printed:
            mesh = read(str(copy))
    said = " ".join(printed.getvalue().split())
    if "End-of-file" in said:
        raise ValueError("it is truncated")
    stated = _COUNT.search(data)
    if OTHER_ELEMENTS.search(said) or (stated and int(stated[1]) != sum(map(len, mesh.cells))):
        raise ValueError(f"it is damaged, or has elements of an unsupported type: {SUPPORTED}")
    return mesh


def _converted(mesh: Any, *, old_hexahedra: bool = False) -> RawMesh:
    tables = [_table(block.type.lower(), block.data, old_hexahedra) for block in mesh.cells]
    count = sum(len(nodes) for _, nodes in tables)
    data = {name: parts for name, parts in mesh.cell_data.items() if len(parts)}
    tags = likely_tags(data, lambda name: np.concatenate(data[name]), count)
    return RawMesh(np.asarray(mesh.points), tagged_blocks(tables, tags))


def _table(kind: str, nodes: Any, old_hexahedra: bool) -> tuple[Shape, Array]:
    name, lagrange = kind.removeprefix("vtk_lagrange_"), kind.startswith("vtk_lagrange_")
    if name == "polygon":
        name = {3: "tri", 4: "quad"}.get(nodes.shape[1], f"polygon with {nodes.shape[1]} corners")
    cell = next((cell for start, cell in _CELLS.items() if name.startswith(start)), None)
    if cell is None:
        raise ValueError(f"it has elements of the unsupported type {name}: {SUPPORTED}")
    shape, nodes = vtk_shape(cell, nodes.shape[1]), integers(nodes, "its list of cells")
    if old_hexahedra and lagrange and cell == "hexahedron" and (inner := shape.order - 1):
        last_two = np.arange(8 + 10 * inner, 8 + 12 * inner)
        nodes[:, last_two] = nodes[:, np.roll(last_two, inner)]
    return shape, nodes

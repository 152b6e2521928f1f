"""Reads the grids of an XDMF file, as DOLFINx, meshio, PETSc and ParaView write them.

DOLFINx's reader needs to be told the grid's name, and takes no extra lines or unused nodes.
meshio's takes only files with a single grid.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_qvi._files.formats.source import integers
from dolfinx_qvi._files.formats.xdmf_data import Document, setting
from dolfinx_qvi._files.raw_mesh import (
    UNTAGGED,
    Block,
    RawMesh,
    joined,
    likely_tags,
    runs,
    tagged_blocks,
)
from dolfinx_qvi._files.shapes import SUPPORTED, Shape, straight, vtk_shape
from dolfinx_qvi._runtime.parallel import Array

_CELLS = {"polyvertex": "point", "polyline": "interval", "edge": "interval", "wedge": "prism"} | {
    name: cell
    for cell in ("triangle", "quadrilateral", "tetrahedron", "hexahedron", "pyramid")
    for name in (cell, cell[:3], cell[:4])
}
# The kinds of element in a mixed topology. The first three state their number of nodes.
_CODES = dict(enumerate(["polyvertex", "polyline", "polygon", "tri", "quad", "tet"], 1)) | {
    7: "pyramid",
    8: "wedge",
    9: "hex",
    34: "edge_3",
    35: "quad_9",
    36: "tri_6",
    37: "quad_8",
    38: "tet_10",
    48: "hex_20",
    50: "hex_27",
}


def read_xdmf(path: Path) -> RawMesh:
    """The first grid with all its pieces, and the tags in the other grids."""
    document = Document(path)
    tops = [list(_pieces(document, grid)) for grid in document.grids(document.domain)]
    main, *others = [top for top in tops if top] or [[]]
    if not main:
        raise ValueError("it has no grid with a topology, so it is no XDMF mesh")
    pieces: list[RawMesh] = []
    for grid in main:
        _add(pieces, _grid(document, grid))
    dimension, skipped = max(piece.dimension for piece in pieces), []
    for top in others:
        earlier = [block for piece in pieces for block in piece.blocks]
        for grid in top:
            own = _grid(document, grid)
            own.blocks = [replace(block, yields=_reuses(block, earlier)) for block in own.blocks]
            if own.dimension < dimension or _twin(pieces, own):
                _add(pieces, own)
            else:
                skipped.append(setting(grid, "Name") or "unnamed")
    mesh = joined(pieces)
    if skipped:
        mesh.notices.append(f"only its first mesh has been read, and not {', '.join(skipped[:5])}")
    return mesh


def _pieces(document: Document, grid: Element, depth: int = 0) -> Iterator[Element]:
    """The grids that make up this one in space. Of a series in time, the first counts."""
    document.require_shallow(depth)
    if setting(grid, "GridType").lower() == "subset":
        return
    if document.child(grid, "Topology") is not None:
        yield grid
        return
    members = document.grids(grid)
    times = {time.get("Value") for member in members for time in member.findall("Time")}
    temporal = setting(grid, "CollectionType").lower() == "temporal" or len(times) > 1
    for member in members[:1] if temporal else members:
        yield from _pieces(document, member, depth + 1)


def _twin(pieces: list[RawMesh], other: RawMesh) -> RawMesh | None:
    """The piece with the same points."""
    for piece in pieces:
        if other.points is None or (
            piece.points is not None and np.array_equal(piece.points, other.points)
        ):
            return piece
    return None


def _add(pieces: list[RawMesh], other: RawMesh) -> None:
    if twin := _twin(pieces, other):
        twin.blocks += other.blocks
    else:
        pieces.append(other)


def _reuses(block: Block, earlier: list[Block]) -> bool:
    """Whether it has an earlier set's numbers, and so is no further group but another marking."""
    tags = [b.tags for b in earlier if b.shape.dimension == block.shape.dimension]
    return any(np.isin(block.tags[block.tags != UNTAGGED], own).any() for own in tags)


def _grid(document: Document, grid: Element) -> RawMesh:
    topology, geometry = (document.child(grid, tag) for tag in ("Topology", "Geometry"))
    assert topology is not None
    tables = list(_elements(document, topology))
    count = sum(len(nodes) for _, nodes in tables)
    if (stated := setting(topology, "NumberOfElements")) and stated.strip() != str(count):
        raise ValueError(f"it is damaged: a topology has {count} elements, not {stated}")
    attributes = {
        setting(attribute, "Name"): attribute
        for attribute in grid.findall("Attribute")
        if setting(attribute, "Center").lower() == "cell"
        and setting(attribute, "ItemType") != "FiniteElementFunction"
    }
    tags = likely_tags(attributes, lambda name: document.arrays(attributes[name])[0], count)
    points = None if geometry is None else _points(document, geometry)
    return RawMesh(points, tagged_blocks(tables, tags))


def _points(document: Document, geometry: Element) -> Array:
    kind = (setting(geometry, "GeometryType", "Type") or "XYZ").upper()
    arrays = document.arrays(geometry)
    if kind in ("X_Y", "X_Y_Z") and len({a.size for a in arrays}) == 1:
        return np.column_stack([array.ravel() for array in arrays])
    if kind not in ("X", "XY", "XYZ"):
        raise ValueError(f"it has a geometry of the unsupported type {kind}: list all its points")
    if arrays[0].ndim == 2 and 1 < arrays[0].shape[1] <= 3:
        return arrays[0]
    if arrays[0].size % len(kind):
        raise ValueError(f"it is damaged: {arrays[0].size} numbers are no list of points {kind}")
    return arrays[0].reshape(-1, len(kind))


def _shape(kind: str, size: int = 0) -> Shape:
    """That of a named type. ``size`` is the number of nodes, where the name does not give it."""
    name, _, nodes = kind.lower().partition("_")
    if name == "polygon" and size in (3, 4):
        name = "tri" if size == 3 else "quad"
    if name not in _CELLS or not re.fullmatch(r"\d*", nodes) or (name == "polyline" and size > 2):
        raise ValueError(f"it has elements of the unsupported type {kind}: {SUPPORTED}")
    return vtk_shape(_CELLS[name], int(nodes)) if nodes else straight(_CELLS[name])


def _elements(document: Document, topology: Element) -> Iterator[tuple[Shape, Array]]:
    kind = setting(topology, "TopologyType", "Type")
    if setting(topology, "Order"):
        raise ValueError("its topology permutes the nodes of its elements: save it without Order")
    size, base = (int(setting(topology, name) or 0) for name in ("NodesPerElement", "BaseOffset"))
    shape = None if kind.lower() == "mixed" else _shape(kind, size)
    words = integers(document.arrays(topology)[0], "a topology")
    if shape is not None:
        if words.size % shape.size or words.shape[1:] not in ((), (1,), (shape.size,)):
            raise ValueError(
                f"it is damaged: a list of {kind} elements has the shape {words.shape}"
            )
        yield shape, words.reshape(-1, shape.size) - base
        return

    def coded(record: Array) -> Shape:
        stated = int(record[1]) if record[0] <= 3 and len(record) > 1 else 0
        return _shape(_CODES.get(int(record[0]), str(record[0])), stated)

    def width(rest: Array) -> int:
        return 1 + int(rest[0] <= 3) + coded(rest).size

    for table in runs(words.ravel(), width, slice(0, 1)):
        shape = coded(table[0])
        if table[0, 0] <= 3 and (table[:, 1] != shape.size).any():
            raise ValueError(f"its mixed topology has lines or polygons of any length: {SUPPORTED}")
        yield shape, table[:, -shape.size :] - base

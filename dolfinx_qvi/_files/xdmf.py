"""Reads XDMF meshes as DOLFINx, meshio and ParaView write them.

DOLFINx's reader needs to be told the grid's name, and takes no extra lines or unused nodes.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from dolfinx_qvi._files import raw_mesh
from dolfinx_qvi._files.raw_mesh import SUPPORTED, UNTAGGED, Block, RawMesh, Shape, runs
from dolfinx_qvi._runtime.parallel import Array

_SHAPES = {
    1: raw_mesh.POINT,
    2: raw_mesh.INTERVAL,
    4: raw_mesh.TRIANGLE,
    5: raw_mesh.QUADRILATERAL,
    6: raw_mesh.TETRAHEDRON,
    9: raw_mesh.HEXAHEDRON,
}
_NAMES = {"polyvertex": 1, "polyline": 2} | {_SHAPES[code].name: code for code in (4, 5, 6, 9)}
_TAG_NAMES = re.compile("physical|name_to_read|tag|marker|region|material", re.IGNORECASE)


def read_xdmf(path: Path) -> RawMesh:
    """The first grid, and the tags in any grid that shares its points."""
    try:
        root = ElementTree.fromstring(path.read_bytes().lstrip())
    except ElementTree.ParseError as error:
        raise ValueError(f"it is truncated, or is not XML ({error})") from None
    geometry = root.find(".//Grid/Geometry/DataItem")
    if geometry is None:
        raise ValueError("it has no grid with a geometry, so it is no XDMF mesh")
    points, blocks = _array(path, geometry), []
    if points.ndim == 1:
        planar = root.find(".//Grid/Geometry[@GeometryType='XY']") is not None
        points = points.reshape(-1, 2 if planar else 3)
    for grid in root.iter("Grid"):
        topology, own = grid.find("Topology"), grid.find("Geometry/DataItem")
        if topology is None or (own is not None and own.text != geometry.text):
            continue
        tables = list(_elements(path, topology))
        sizes = [len(nodes) for _, nodes in tables]
        tags = np.split(_tags(path, grid, sum(sizes)), np.cumsum(sizes))
        blocks += [Block(*table, part) for table, part in zip(tables, tags, strict=False)]
    return RawMesh(points, blocks)


def _shape(kind: str | int) -> Shape:
    code = _NAMES.get(kind, 0) if isinstance(kind, str) else kind
    if code not in _SHAPES:
        raise ValueError(f"it has elements of the unsupported type {kind}: {SUPPORTED}")
    return _SHAPES[code]


def _elements(path: Path, topology: ElementTree.Element) -> Iterator[tuple[Shape, Array]]:
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    shape = None if kind == "mixed" else _shape(kind)
    words = _array(path, topology.find("DataItem")).astype(np.int64).ravel()
    if shape is not None:
        yield shape, words.reshape(-1, len(shape.order))
        return

    def width(rest: Array) -> int:
        # Points and lines state their number of nodes.
        return 1 + int(rest[0] <= 2) + len(_shape(int(rest[0])).order)

    for table in runs(words, width, slice(0, 1)):
        shape = _shape(int(table[0, 0]))
        yield shape, table[:, -len(shape.order) :]


def _tags(path: Path, grid: ElementTree.Element, count: int) -> Array:
    """The integer cell attribute that is most likely to be meant as tags."""
    attributes = [
        attribute
        for attribute in grid.findall("Attribute[@Center='Cell']")
        if "geometrical" not in attribute.get("Name", "")
    ]
    for attribute in sorted(attributes, key=lambda a: not _TAG_NAMES.search(a.get("Name", ""))):
        values = _array(path, attribute.find("DataItem")).ravel()
        if len(values) == count and (values == np.rint(values)).all():
            return values
    return np.full(count, UNTAGGED)


def _array(path: Path, item: ElementTree.Element | None) -> Array:
    if item is None:
        raise ValueError("a DataItem is missing")
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    if storage == "XML":
        shape = [int(size) for size in item.get("Dimensions", "-1").split()]
        return np.array(text.split(), dtype=float).reshape(shape)
    if storage != "HDF":
        raise ValueError(f"its data are stored as {storage}: save them as HDF or XML")
    name, _, dataset = text.rpartition(":")
    heavy = path.parent / name.replace("\\", "/")
    if not heavy.is_file():
        raise ValueError(f"its data file {heavy} is missing")
    try:
        import h5py
    except ImportError:
        raise ValueError("reading its HDF5 data needs h5py: pip install h5py") from None
    try:
        with h5py.File(heavy, "r", locking=False) as file:
            return np.asarray(file[dataset])
    except (OSError, KeyError) as error:
        raise ValueError(f"its data file {heavy} is truncated or damaged ({error})") from None

"""Reads Gmsh's formats 2.2 and 4.1.

Gmsh's own reader needs graphics libraries that clusters lack, and runs a file that is no mesh
as a script.
"""

import codecs
import re
import warnings
from pathlib import Path

import numpy as np

from dolfinx_qvi._files import raw_mesh
from dolfinx_qvi._files.raw_mesh import SUPPORTED, UNTAGGED, Block, RawMesh, Shape, runs
from dolfinx_qvi._runtime.parallel import Array

_SHAPES = {
    15: raw_mesh.POINT,
    1: raw_mesh.INTERVAL,
    2: raw_mesh.TRIANGLE,
    3: raw_mesh.QUADRILATERAL,
    4: raw_mesh.TETRAHEDRON,
    5: raw_mesh.HEXAHEDRON,
}
_INT, _SIZE, _REAL = "<i4", "<i8", "<f8"


def read_msh(path: Path) -> RawMesh:
    """The nodes, the elements, and their physical groups."""
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16").encode()
    header = re.search(
        rb"\$MeshFormat\s+([\d.]+)\s+([01])\s+(\d+)[ \t]*[\r\n]+(.{0,4})", data, re.S
    )
    if header is None:
        raise ValueError("it has no $MeshFormat header, so it is no Gmsh mesh")
    version, binary = header[1].decode(), header[2] == b"1"
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise ValueError(f"it has the MSH format {version}: save it as 2.2 or 4.1")
    if binary and (header[3], header[4]) != (b"8", b"\1\0\0\0"):
        raise ValueError("its binary numbers are damaged, or not 64-bit little-endian ones")
    if b"$PartitionedEntities" in data:
        raise ValueError("it is partitioned: save it whole")
    labels, points, blocks = (_read_4 if version == "4.1" else _read_2)(data, binary)
    order = np.argsort(labels)
    rows = []
    for block in blocks:
        if not np.isin(block.nodes, labels).all():
            raise ValueError("an element refers to a node that does not exist")
        nodes = order[np.searchsorted(labels, block.nodes, sorter=order)]
        rows.append(Block(block.shape, nodes, np.where(block.tags == 0, UNTAGGED, block.tags)))
    listed = _section(data, "PhysicalNames") if b"$PhysicalNames" in data else b""
    names = re.findall(rb'\d\s+(\d+)\s+"([^"]*)"', listed)
    return RawMesh(points, rows, {name.decode(errors="replace"): int(tag) for tag, name in names})


def _section(data: bytes, name: str) -> bytes:
    start = re.search(rb"\$%b[ \t]*(\r\n|\n|\r)" % name.encode(), data)
    end = data.rfind(b"$End" + name.encode())
    if start is None or end < start.end():
        raise ValueError(f"it is truncated: its ${name} section is missing or does not end")
    return data[start.end() : end]


class _Numbers:
    """The numbers of a section, in order."""

    def __init__(self, data: bytes, name: str, binary: bool, *, counted: bool = False) -> None:
        self._name, self._binary, self._at = name, binary, 0
        self._bytes = _section(data, name)
        try:
            if counted:
                line, *rest = re.split(rb"\r\n|\n|\r", self._bytes.lstrip(), maxsplit=1)
                self.count, self._bytes = int(line), b"".join(rest)
            with warnings.catch_warnings():
                # Before 2.3, NumPy only warns, and drops all that follows a stray character.
                warnings.simplefilter("error", DeprecationWarning)
                self._text = np.empty(0) if binary else np.fromstring(self._bytes, sep=" ")
        except (ValueError, DeprecationWarning):
            raise ValueError(f"its ${name} section holds something other than numbers") from None

    def take(self, kind: str | np.dtype, count: int | None = None) -> Array:
        """The next ``count`` numbers, or all that are left."""
        width = np.dtype(kind).itemsize if self._binary else 1
        left = (len(self._bytes if self._binary else self._text) - self._at) // width
        count = left if count is None else int(count)
        if not 0 <= count <= left:
            raise ValueError(f"its ${self._name} section is truncated or damaged")
        start, self._at = self._at, self._at + count * width
        if self._binary:
            return np.frombuffer(self._bytes, kind, count, start)
        with np.errstate(invalid="ignore"):
            return self._text[start : self._at].astype(kind)

    def ints(self, kind: str, count: int) -> list[int]:
        return self.take(kind, count).tolist()


def _shape(code: int) -> Shape:
    if code not in _SHAPES:
        raise ValueError(f"it has elements of Gmsh's unsupported type {code}: {SUPPORTED}")
    return _SHAPES[code]


def _read_2(data: bytes, binary: bool) -> tuple[Array, Array, list[Block]]:
    numbers = _Numbers(data, "Nodes", binary, counted=True)
    if binary:
        table = numbers.take(np.dtype([("label", _INT), ("x", _REAL, 3)]), numbers.count)
        labels, points = table["label"], table["x"]
    else:
        table = numbers.take(_REAL, 4 * numbers.count).reshape(-1, 4)
        labels, points = table[:, 0].astype(int), table[:, 1:]

    def width(words: Array) -> int:
        if len(words) < 3:
            return 0
        a, b, tags = words[:3].tolist()
        return (
            3 + b * (1 + tags + len(_shape(a).order)) if binary else 3 + tags + len(_shape(b).order)
        )

    numbers, blocks = _Numbers(data, "Elements", binary, counted=True), []
    for table in runs(numbers.take(_INT), width, slice(0 if binary else 1, 3)):
        shape, tags = _shape(table[0, 0 if binary else 1]), int(table[0, 2])
        rows = (
            table[:, 3:].reshape(-1, 1 + tags + len(shape.order))[:, 1:] if binary else table[:, 3:]
        )
        blocks.append(Block(shape, rows[:, tags:], rows[:, 0] * (tags > 0)))
    if sum(len(block.nodes) for block in blocks) != numbers.count:
        raise ValueError("its $Elements section is truncated or damaged")
    return labels, points, blocks


def _read_4(data: bytes, binary: bool) -> tuple[Array, Array, list[Block]]:
    groups = _physical_groups(_Numbers(data, "Entities", binary)) if b"$Entities" in data else {}
    numbers, labels, points = (
        _Numbers(data, "Nodes", binary),
        [np.empty(0, int)],
        [np.empty((0, 3))],
    )
    for _ in range(numbers.ints(_SIZE, 4)[0]):
        (dimension, _, parametric), (count,) = numbers.ints(_INT, 3), numbers.ints(_SIZE, 1)
        columns = 3 + dimension * parametric
        labels.append(numbers.take(_SIZE, count))
        points.append(numbers.take(_REAL, count * columns).reshape(count, columns)[:, :3])
    numbers, blocks = _Numbers(data, "Elements", binary), []
    for _ in range(numbers.ints(_SIZE, 4)[0]):
        (dimension, entity, code), (count,) = numbers.ints(_INT, 3), numbers.ints(_SIZE, 1)
        columns = 1 + len(_shape(code).order)
        nodes = numbers.take(_SIZE, count * columns).reshape(count, columns)[:, 1:]
        blocks.append(
            Block(_shape(code), nodes, np.full(count, groups.get((dimension, entity), 0)))
        )
    return np.concatenate(labels), np.concatenate(points), blocks


def _physical_groups(numbers: _Numbers) -> dict[tuple[int, int], int]:
    """The first group of each point, curve, surface and volume."""
    groups = {}
    for dimension, count in enumerate(numbers.ints(_SIZE, 4)):
        for _ in range(count):
            (entity,) = numbers.ints(_INT, 1)
            numbers.take(_REAL, 6 if dimension else 3)
            if tags := numbers.ints(_INT, *numbers.ints(_SIZE, 1)):
                groups[dimension, entity] = abs(tags[0])
            if dimension:
                numbers.take(_INT, *numbers.ints(_SIZE, 1))
    return groups

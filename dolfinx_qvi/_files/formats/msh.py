"""Reads Gmsh's formats 2 and 4.

Gmsh's own reader needs graphics libraries that clusters lack, and runs a file that is no mesh
as a script. meshio keeps one group of each element, and one of several sections.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dolfinx_qvi._files.formats.source import (
    as_text,
    decoded,
    head,
    integers,
    numbers,
    wide_encoding,
)
from dolfinx_qvi._files.raw_mesh import UNTAGGED, Block, Labels, RawMesh, runs
from dolfinx_qvi._files.shapes import SUPPORTED, Shape, gmsh_shape
from dolfinx_qvi._runtime.parallel import Array

_CODES = {
    "point": {15: 1},
    "interval": {1: 2, 8: 3, 26: 4},
    "triangle": {2: 3, 9: 6, 21: 10},
    "quadrilateral": {3: 4, 10: 9, 16: 8, 36: 16, 39: 12},
    "tetrahedron": {4: 4, 11: 10, 29: 20},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 99: 32},
    "prism": {6: 6},
    "pyramid": {7: 5},
}
_ELEMENTS = {code: (cell, size) for cell, own in _CODES.items() for code, size in own.items()}
_INT, _REAL = "i4", "f8"
_OPENING = re.compile(rb"\$(\w+)[ \t]*(?:\r\n|\n|\r|$)")
_Memberships = dict[tuple[int, int], list[int]]  # The groups of each point, curve and so on.


def read_msh(path: Path) -> RawMesh:
    """The nodes, the elements, and their physical groups."""
    data = path.read_bytes()
    sections = list(_sections(as_text(data) if wide_encoding(head(path)) else data))
    kinds = [name.lower() for name, _ in sections]
    if "meshformat" not in kinds:
        raise ValueError(_what_it_is(data, kinds))
    if "partitionedentities" in kinds:
        raise ValueError("it is partitioned: save it whole")
    layout, groups = _Format(sections[kinds.index("meshformat")][1]), _Memberships()
    nodes: list[tuple[Array, Array]] = []
    blocks, names = [], []
    for kind, (name, body) in zip(kinds, sections, strict=True):
        if kind == "meshformat":
            layout = _Format(body)
        elif kind == "physicalnames":
            rows = re.findall(
                rb'(?m)^[ \t]*(?:(\d)[ \t]+)?-?(\d+)[ \t]+"?([^"\s][^"\n]*)', as_text(body)
            )
            names += [(decoded(text), int(d or -1), int(tag)) for d, tag, text in rows]
        elif kind == "entities":
            groups |= _memberships(_Numbers(name, body, layout))
        elif kind in ("nodes", "parametricnodes"):
            read = _nodes_2 if layout.version < 4 else _nodes_4
            nodes += read(_Numbers(name, body, layout))
        elif kind == "elements":
            words = _Numbers(name, body, layout)
            blocks += _elements_2(words) if layout.version < 4 else _elements_4(words, groups)
    if not nodes or "elements" not in kinds:
        raise ValueError(
            f"it is a truncated or empty mesh of format {layout.version:g}: it lacks nodes or "
            "elements"
        )
    labels, points = map(np.concatenate, zip(*nodes, strict=True))
    rows_of = Labels(labels, points).rows
    blocks = [
        Block(b.shape, rows_of(b.nodes), np.where(b.tags == 0, UNTAGGED, np.abs(b.tags)))
        for b in blocks
    ]
    return RawMesh(points, blocks, names)


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    at = 0
    while opening := _OPENING.search(data, at):
        closing = re.compile(rb"\$(?i:end%b)\b" % opening[1]).search(data, opening.end())
        if closing is None:
            raise ValueError(f"it is truncated: its ${opening[1].decode()} section does not end")
        yield opening[1].decode(), data[opening.end() : closing.start()]
        at = closing.end()


def _what_it_is(data: bytes, kinds: list[str]) -> str:
    if "nod" in kinds:
        return "it has the MSH format 1: save it as 2.2 or 4.1"
    if re.match(rb"\s*\(\d+\s", data):
        return "it is a mesh of Fluent, not of Gmsh: convert it, as to .vtu"
    return "it has no $MeshFormat header, so it is no Gmsh mesh"


class _Format:
    """What the header says."""

    def __init__(self, body: bytes) -> None:
        found = re.match(rb"\s*\+?((?>\d+\.?\d*(?:[eE][-+]?\d+)?))[.\d]*\s+([01])\s+(\d+)\s*", body)
        if found is None:
            raise ValueError("its $MeshFormat section is damaged")
        self.version, self.binary = round(float(found[1]), 5), found[2] == b"1"
        if not (2 <= self.version < 3 or self.version in (4, 4.1)):
            raise ValueError(f"it has the MSH format {self.version:g}: save it as 2.2 or 4.1")
        self.size = "i4" if found[3] == b"4" else "i8"  # Of the counts in format 4.
        self.ends = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(body[found.end() :][:4], "")
        if self.binary and not (self.ends and found[3] in (b"8", b"4"[: self.version == 4.1])):
            raise ValueError("its binary numbers are damaged, or are not in double precision")


class _Numbers:
    """The numbers of a section, in order."""

    def __init__(self, name: str, body: bytes, layout: _Format) -> None:
        self.name, self.layout, self._at = name, layout, 0
        self._where = f"its ${name} section"
        if layout.version < 4:  # The count is text, in binary files too.
            if not (line := re.match(rb"\s*(\d+)[ \t]*(?:\r\n|\n|\r)", body)):
                raise self.damage()
            self.count, body = int(line[1]), body[line.end() :]
        self._bytes = body
        self._text = np.empty(0) if layout.binary else numbers(body, self._where)

    def damage(self) -> ValueError:
        return ValueError(f"{self._where} is truncated or damaged")

    def take(self, kind: str | np.dtype, count: int | None = None) -> Array:
        """The next ``count`` numbers, or all that are left."""
        binary, kind = self.layout.binary, np.dtype(kind)
        width = kind.itemsize if binary else 1
        left = (len(self._bytes if binary else self._text) - self._at) // width
        count = left if count is None else count
        if not 0 <= count <= left:
            raise self.damage()
        start, self._at = self._at, self._at + count * width
        if binary:
            ordered = kind.newbyteorder("<" if self.layout.ends == "<" else ">")
            return np.frombuffer(self._bytes, ordered, count, start)
        values = self._text[start : self._at]
        return values if kind == _REAL else integers(values, self._where)

    def ints(self, count: int) -> list[int]:
        return self.take(_INT, count).tolist()

    def sizes(self, count: int) -> list[int]:
        return self.take(self.layout.size, count).tolist()

    def nodes(self, count: int, extra: int = 0) -> tuple[Array, Array]:
        """Rows of a label, three coordinates and so many further numbers."""
        if self.layout.binary:
            table = self.take(np.dtype([("label", _INT), ("x", _REAL, 3 + extra)]), count)
            return table["label"], table["x"][:, :3]
        table = self.take(_REAL, (4 + extra) * count).reshape(count, 4 + extra)
        return integers(table[:, 0], self._where), table[:, 1:4]

    def finish(self) -> None:
        """Raise if numbers are left over, which a wrong count would lose."""
        if self._bytes[self._at :].strip() if self.layout.binary else len(self._text) > self._at:
            raise self.damage()


def _shape(code: int) -> Shape:
    if code not in _ELEMENTS:
        raise ValueError(f"it has elements of Gmsh's unsupported type {code}: {SUPPORTED}")
    return gmsh_shape(*_ELEMENTS[code])


def _nodes_2(words: _Numbers) -> Iterator[tuple[Array, Array]]:
    if words.name.lower() != "nodes":
        raise ValueError("it has parametric nodes in format 2: save it without, or as 4.1")
    yield words.nodes(words.count)
    words.finish()


def _elements_2(words: _Numbers) -> list[Block]:
    binary, blocks = words.layout.binary, []

    def width(rest: Array) -> int:
        if len(rest) < 3 or rest[2] < 0:
            return 0
        a, b, tags = rest[:3].tolist()
        return 3 + b * (1 + tags + _shape(a).size) if binary else 3 + tags + _shape(b).size

    for table in runs(words.take(_INT), width, slice(0 if binary else 1, 3)):
        shape, tags = _shape(table[0, 0 if binary else 1]), int(table[0, 2])
        rows = table[:, 3:].reshape(-1, 1 + tags + shape.size)[:, 1:] if binary else table[:, 3:]
        blocks.append(Block(shape, rows[:, tags:], rows[:, 0].astype(np.int64) * (tags > 0)))
    if sum(len(block.nodes) for block in blocks) != words.count:
        raise words.damage()
    return blocks


def _entities(words: _Numbers) -> Iterator[tuple[int, int, int, int]]:
    """For each block of format 4: its dimension, its entity, its kind and its number of rows."""
    early = words.layout.version == 4
    blocks, total, *_ = words.sizes(2 if early else 4)
    for _ in range(blocks):
        (dimension, entity, kind), (count,) = words.ints(3), words.sizes(1)
        if early:
            dimension, entity = entity, dimension
        if not 0 <= dimension <= 3:
            raise words.damage()
        total -= count
        yield dimension, entity, kind, count
    if total > 0:
        raise words.damage()
    words.finish()


def _nodes_4(words: _Numbers) -> Iterator[tuple[Array, Array]]:
    for dimension, _, parametric, count in _entities(words):
        extra = dimension * bool(parametric)
        if words.layout.version == 4:
            yield words.nodes(count, extra)
        else:
            labels = words.take(words.layout.size, count)
            yield labels, words.take(_REAL, count * (3 + extra)).reshape(count, 3 + extra)[:, :3]


def _elements_4(words: _Numbers, groups: _Memberships) -> list[Block]:
    kind, blocks = _INT if words.layout.version == 4 else words.layout.size, []
    for dimension, entity, code, count in _entities(words):
        shape = _shape(code)
        nodes = words.take(kind, count * (1 + shape.size)).reshape(count, 1 + shape.size)[:, 1:]
        for tag in groups.get((dimension, entity)) or [0]:
            blocks.append(Block(shape, nodes, np.full(count, tag)))
    return blocks


def _memberships(words: _Numbers) -> _Memberships:
    groups = {}
    for dimension, count in enumerate(words.sizes(4) if words.layout.version >= 4 else []):
        for _ in range(count):
            (entity,) = words.ints(1)
            words.take(_REAL, 6 if dimension or words.layout.version == 4 else 3)
            groups[dimension, entity] = words.ints(*words.sizes(1))
            if dimension:
                words.take(_INT, *words.sizes(1))
    return groups

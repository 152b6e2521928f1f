"""Reads the vertices and the faces of a PLY file, and steps over all its other elements.

trimesh and meshio both fail on what PCL writes: cameras, range grids, elements without properties,
and lists among the properties of a vertex.
"""

import re
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from dolfinx_qvi._files.formats.records import bounds, by_length, values_at, word_ends
from dolfinx_qvi._files.formats.source import as_text, decoded, integers, numbers, wide_encoding
from dolfinx_qvi._runtime.parallel import Array

_ENDS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
_KINDS = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_KINDS |= {"float": "f4", "double": "f8", "float16": "f2", "float32": "f4", "float64": "f8"}
_KINDS |= {f"{name}{8 * n}": f"{name[0]}{n}" for name in ("int", "uint") for n in (1, 2, 4, 8)}
_NEEDED = "vertex", "face"
_CORNERS = "vertex_indices", "vertex_index"
_NOTHING = "V0"  # A type without any bytes.
_QUOTED = 60  # Letters of a faulty line that suffice to find it.


@dataclass(frozen=True)
class _Property:
    name: str
    kind: str
    length_kind: str | None = None  # Only a list has one.


@dataclass(frozen=True)
class _Element:
    name: str
    count: int
    properties: list[_Property] = field(default_factory=list)


class _Body:
    """The numbers after the header. A place counts bytes in a binary file, and words in a text."""

    def __init__(self, data: bytes, ends: str) -> None:
        self._ends, self.lines = ends, np.empty(0, int)
        self._data = data if ends else as_text(data).replace(b",", b".")
        self.size, self.used = len(data), len(data.rstrip(b"\0\t\n\r "))
        if not ends:
            self._words = numbers(self._data, "its list of vertices or faces")
            self.size = self.used = len(self._words)
            breaks = np.flatnonzero(np.frombuffer(b"\n%b\n" % self._data, np.uint8) == ord("\n"))
            self.lines = np.unique(np.searchsorted(word_ends(self._data), breaks))

    def width(self, kind: str) -> int:
        return np.dtype(kind).itemsize if self._ends else 1

    def values(self, kind: str, places: Array) -> Array:
        if self._ends:
            return values_at(self._data, self._ends + kind, places)
        values = self._words.take(places, mode="clip")
        return values.astype(kind) if kind.startswith("f") else values

    def skip(self, properties: list[_Property], places: Array) -> Array:
        """The places after these properties."""
        for own in properties:
            if own.length_kind is None:
                places = places + self.width(own.kind)
            else:
                lengths = self.values(own.length_kind, places).astype(float)
                valid = (lengths >= 0) & (lengths < self.size) & (lengths == np.floor(lengths))
                lengths = np.where(valid, lengths, self.size)
                places = places + self.width(own.length_kind)
                places += self.width(own.kind) * lengths.astype(int)
        return places


def ply_polygons(data: bytes) -> tuple[Array, list[Array]]:
    """The points, and tables of faces with equally many corners."""
    header, rest = _parts(data)
    ends, elements = _declarations(header)
    body = _Body(rest, ends)
    if (count := sum(element.count for element in elements)) > body.size:
        raise ValueError(f"it is truncated or damaged: it is too short for its {count} rows")
    rows = _rows(body, elements) or _rows(body, elements := _without_padding(elements))
    if rows is None:
        raise ValueError("it is truncated or damaged: its rows are not those that its header lists")
    found = {own.name: (own, starts) for own, starts in zip(elements, rows, strict=True)}
    points = np.column_stack([_coordinate(body, *found["vertex"], axis) for axis in "xyz"])
    return points, _faces(body, *found["face"]) if "face" in found else []


def _parts(data: bytes) -> tuple[str, bytes]:
    """The header between its first line and its last, and the rest of the file."""
    data = as_text(data) if wide_encoding(data) else data
    first = re.match(rb"(?i)(?:\xef\xbb\xbf)?\s*ply[ \t]*(?=(\r\n|\n|\r))", data)
    if first is None:
        raise ValueError("it does not begin with 'ply'")
    end = re.search(rb"(?i)[\r\n][ \t]*end_header[ \t]*(%b|\r\n|\n)" % first[1], data)
    if end is None:
        raise ValueError("it is truncated: its header does not end")
    return decoded(as_text(data[first.end() : end.start()])).lower(), data[end.end() :]


def _declarations(header: str) -> tuple[str, list[_Element]]:
    """The byte order, which a text lacks, and the elements that have rows."""
    ends, elements = None, list[_Element]()
    for words in map(str.split, header.split("\n")):
        match words:
            case ["format", name, *_] if name in _ENDS:
                ends = _ENDS[name]
            case ["element", name, count] if count.isdecimal():
                elements.append(_Element(name, int(count)))
            case ["property", "list", n, kind, name, *_] if elements and {n, kind} <= {*_KINDS}:
                elements[-1].properties.append(_Property(name, _KINDS[kind], _KINDS[n]))
            case ["property", kind, name, *_] if elements and kind in _KINDS:
                elements[-1].properties.append(_Property(name, _KINDS[kind]))
            case ["format" | "element" | "property", *_]:
                raise ValueError(f"its header has the damaged line '{' '.join(words)[:_QUOTED]}'")
    if ends is None:
        raise ValueError("its header is damaged: it has no line that begins with 'format'")
    return ends, _with_rows(elements)


def _with_rows(elements: list[_Element]) -> list[_Element]:
    counts = {element.name: element.count for element in elements}
    if not counts.get("vertex"):
        raise ValueError("it holds no vertices")
    if counts.get("tristrips"):
        raise ValueError("its strips of triangles are valid, but unsupported: export it with faces")
    return [own for own in elements if own.count and (own.properties or own.name in _NEEDED)]


def _without_padding(elements: list[_Element]) -> list[_Element]:
    """PCL declares the padding of its points as lists named "_", but writes only their lengths."""

    def emptied(own: _Property) -> _Property:
        return replace(own, kind=_NOTHING) if own.name == "_" else own

    return [replace(own, properties=list(map(emptied, own.properties))) for own in elements]


def _rows(body: _Body, elements: list[_Element]) -> list[Array] | None:
    """Where the rows of each element begin, if they fill the body."""
    counts = np.cumsum([element.count for element in elements])
    if len(body.lines) == counts[-1] + 1:  # A line for each row, which may have further columns.
        rows, stops = (np.split(at, counts[:-1]) for at in (body.lines[:-1], body.lines[1:]))
        for element, starts, ends in zip(elements, rows, stops, strict=True):
            spare = ends - body.skip(element.properties, starts)
            if spare.min() < 0 or np.ptp(spare):
                return None
        return rows
    rows, end = [], 0
    for element in elements:
        found = bounds(partial(body.skip, element.properties), element.count, end, body.size)
        if found is None:
            return None
        rows, end = [*rows, found[:-1]], int(found[-1])
    return rows if end >= body.used else None


def _find(body: _Body, element: _Element, rows: Array, *names: str) -> tuple[_Property, Array]:
    """The property with one of these names, and its place in each row."""
    for i, own in enumerate(element.properties):
        if own.name in names:
            return own, body.skip(element.properties[:i], rows)
    raise ValueError(f"its header gives the element {element.name} no property {names[0]}")


def _coordinate(body: _Body, vertices: _Element, rows: Array, axis: str) -> Array:
    own, places = _find(body, vertices, rows, axis)
    if own.length_kind is not None:
        raise ValueError(f"its header makes a list of the coordinate {axis}")
    return body.values(own.kind, places).astype(float)


def _faces(body: _Body, faces: _Element, rows: Array) -> list[Array]:
    own, places = _find(body, faces, rows, *_CORNERS)
    if own.length_kind is None:
        raise ValueError(f"its header does not make a list of {own.name}")
    lengths = integers(body.values(own.length_kind, places), "its list of faces")
    tables = by_length(places + body.width(own.length_kind), lengths, body.width(own.kind))
    return [integers(body.values(own.kind, at), "its list of faces") for _, at in tables]

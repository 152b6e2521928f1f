"""Reads VTK's older format: unstructured grids, polygonal data and the three structured grids.

VTK itself is too large to require. meshio knows no polygonal data, skips the cells that it does
not know, and fails on strings, on bits, and on most types of integer in version 5.
"""

import math
import re
from collections.abc import Callable
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from dolfinx_qvi._files.formats import vtk_cells
from dolfinx_qvi._files.formats.records import bounds
from dolfinx_qvi._files.formats.source import as_text, integers, wide_encoding
from dolfinx_qvi._files.formats.vtk_cells import GHOSTS, Cells, require_points, vtk_mesh
from dolfinx_qvi._files.formats.vtk_stream import Stream
from dolfinx_qvi._files.raw_mesh import RawMesh
from dolfinx_qvi._runtime.parallel import Array

_START = re.compile(rb"(?i)[\r\n][ \t]*+(ascii|binary)[ \t]*+[\r\n]\s*+dataset\s++(\w+)")
_STRUCTURED = "STRUCTURED_POINTS", "STRUCTURED_GRID", "RECTILINEAR_GRID"
_POLYDATA = {  # In the order in which their data come.
    "VERTICES": vtk_cells.POLY_VERTEX,
    "LINES": vtk_cells.POLY_LINE,
    "POLYGONS": vtk_cells.POLYGON,
    "TRIANGLE_STRIPS": vtk_cells.STRIP,
}
_BOXES = vtk_cells.POLY_VERTEX, vtk_cells.LINE, vtk_cells.PIXEL, vtk_cells.VOXEL
_AXES = "X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES"
_SETTINGS = {"DIMENSIONS": 3, "EXTENT": 6, "ORIGIN": 3, "SPACING": 3, "DIRECTION": 9}
_NO_TAGS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
_NO_TAGS |= dict.fromkeys(("GLOBAL_IDS", "PEDIGREE_IDS", "EDGE_FLAGS"), 1)
_HIDDEN_POINT = 2  # A bit of VTK's array of ghosts.


def read_vtk(path: Path) -> RawMesh:
    """The cells, with the tags among their data."""
    kind, stream = _opened(path.read_bytes())
    sections = _Sections(stream)
    if kind in _STRUCTURED:
        points, cells = _structured(sections, kind)
    else:
        points = sections["POINTS"].reshape(-1, 3)
        cells = _polygonal(sections) if kind == "POLYDATA" else _unstructured(sections)
    return vtk_mesh(points, cells, sections.data["CELL_DATA"])


def _opened(data: bytes) -> tuple[str, Stream]:
    """The kind of its grid, and what follows."""
    start = None if wide_encoding(data) else _START.search(data)
    if not (is_binary := bool(start and start[1].lower() == b"binary")):
        start = _START.search(data := as_text(data) + b"\n")
    if not re.match(rb"(?i)\s*+# vtk DataFile", data):
        raise ValueError("it does not begin with '# vtk DataFile', so it is no VTK file")
    if start is None:
        raise ValueError("it holds no grid: ASCII or BINARY and a DATASET must follow its title")
    if (kind := start[2].decode().upper()) not in (*_STRUCTURED, "POLYDATA", "UNSTRUCTURED_GRID"):
        raise ValueError(f"its DATASET {kind} is unsupported: save it as one unstructured grid")
    return kind, Stream(data, start.end(), is_binary)


class _Sections:
    """All that follows the kind of the grid.

    Attributes:
        numbers: Those that describe the points or the types, by their keywords.
        lists: The starts, the sizes and the nodes of each list of cells.
        data: The arrays under POINT_DATA and under CELL_DATA.
    """

    def __init__(self, stream: Stream) -> None:
        self._stream, self._owner, self._rows = stream, "", 0
        self.numbers: dict[str, Array] = {}
        self.lists: dict[str, tuple[Array, Array, Array]] = {}
        self.data: dict[str, dict[str, Callable[[], Array]]]
        self.data = {"": {}, "POINT_DATA": {}, "CELL_DATA": {}}
        while not stream.has_ended():
            self._read(stream.word().upper().replace("ASPECT_RATIO", "SPACING"))

    def __getitem__(self, keyword: str) -> Array:
        if keyword not in self.numbers:
            raise ValueError(f"it is truncated or damaged: it has no {keyword}")
        return self.numbers[keyword]

    def _read(self, keyword: str) -> None:
        stream = self._stream
        if keyword in _SETTINGS:
            self.numbers[keyword] = stream.reals(_SETTINGS[keyword])
        elif keyword in ("POINTS", *_AXES):
            count, width = stream.count(), 3 if keyword == "POINTS" else 1
            self.numbers[keyword] = stream.array(stream.word(), count, width)()
        elif keyword in ("CELLS", *_POLYDATA):
            self.lists[keyword] = _cell_list(stream, f"its list of {keyword}")
        elif keyword == "CELL_TYPES":
            self.numbers[keyword] = stream.array("int", stream.count())()
        elif keyword in self.data:
            self._owner, self._rows = keyword, stream.count()
        elif keyword == "FIELD":
            self._read_field()
        else:
            self._read_attribute(keyword)

    def _read_field(self) -> None:
        stream, own = self._stream, self.data[self._owner]
        bits: dict[str, Callable[[], Array]] = {}
        stream.word()
        for _ in range(stream.count()):
            if (name := unquote(stream.word())) != "NULL_ARRAY":
                width, rows, kind = stream.count(), stream.count(), stream.word()
                (bits if kind == "bit" else own)[name] = stream.array(kind, rows, width)
        own |= bits  # They are the least likely to be tags.

    def _read_attribute(self, keyword: str) -> None:
        stream, own = self._stream, self.data[self._owner]
        if keyword == "SCALARS":
            name, kind = unquote(stream.word()), stream.word()
            stated = stream.take(rb"[ \t]++(\d+)")
            stream.take(rb"\s*+lookup_table\s++\S+")
            own[name] = stream.array(kind, self._rows, int(stated[1]) if stated else 1)
        elif keyword == "COLOR_SCALARS":  # So VTK saves any scalars of one byte.
            name = unquote(stream.word())
            own[name] = _colours(stream, self._rows, stream.count())
        elif keyword == "LOOKUP_TABLE":
            stream.word()
            _colours(stream, stream.count(), 4)
        elif keyword in _NO_TAGS or keyword == "TEXTURE_COORDINATES":
            stream.word()
            width = _NO_TAGS.get(keyword) or stream.count()
            stream.array(stream.word(), self._rows, width)
        elif re.fullmatch("[A-Z_]+", keyword):
            raise ValueError(f"its section {keyword} is unsupported: save it as .vtu")
        else:
            raise ValueError("it is damaged: an array is not as long as its header says")


def _colours(stream: Stream, rows: int, width: int) -> Callable[[], Array]:
    """Bytes, which a text gives as shares of 255."""
    if stream.is_binary:
        return stream.array("unsigned_char", rows, width)
    shares = stream.array("double", rows, width)
    return lambda: np.rint(255 * shares())


def _cell_list(stream: Stream, where: str) -> tuple[Array, Array, Array]:
    """Version 5 has an array of offsets. Before it, each cell begins with its size."""
    count, length = stream.count(), stream.count()
    if stream.take(rb"\s*+offsets\b"):
        offsets = integers(stream.array(stream.word(), count)(), where)
        if stream.word().upper() != "CONNECTIVITY":
            raise ValueError(f"{where} is damaged: no CONNECTIVITY follows its OFFSETS")
        nodes = integers(stream.array(stream.word(), length)(), where)
        return offsets[:-1], np.diff(offsets), nodes
    words = integers(stream.array("int", length)(), where)
    places = bounds(lambda at: at + 1 + words[at], count, 0, length)
    if places is None or places[-1] != length:
        raise ValueError(f"{where} is damaged: its {length} numbers are not {count} cells")
    return places[:-1] + 1, np.diff(places) - 1, words


def _unstructured(sections: _Sections) -> Cells:
    if "CELLS" not in sections.lists:
        raise ValueError("it holds no cells")
    return Cells(integers(sections["CELL_TYPES"], "its CELL_TYPES"), *sections.lists["CELLS"])


def _polygonal(sections: _Sections) -> Cells:
    parts, before = [], 0
    for keyword in (keyword for keyword in _POLYDATA if keyword in sections.lists):
        starts, sizes, nodes = sections.lists[keyword]
        parts.append((np.full(len(sizes), _POLYDATA[keyword]), before + starts, sizes, nodes))
        before += len(nodes)
    if not parts:
        raise ValueError("it holds no cells")
    return Cells(*map(np.concatenate, zip(*parts, strict=True)))


def _structured(sections: _Sections, kind: str) -> tuple[Array, Cells]:
    """The points, of which x runs fastest, and the boxes between them."""
    if "EXTENT" in sections.numbers:
        first, last = integers(sections["EXTENT"], "its EXTENT").reshape(3, 2).T
    else:
        first, last = np.zeros(3, int), integers(sections["DIMENSIONS"], "its DIMENSIONS") - 1
    if min(shape := (last - first + 1).tolist()) < 1:
        raise ValueError("it holds no cells")
    require_points(math.prod(shape))
    points = _grid_points(sections, kind, first, shape)
    if len(points) != math.prod(shape):
        raise ValueError(f"it is damaged: it has {len(points)} points, not {math.prod(shape)}")
    boxes = np.arange(len(points)).reshape(shape[::-1]).squeeze()
    boxes = np.lib.stride_tricks.sliding_window_view(boxes, (2,) * (dimension := boxes.ndim))
    nodes = boxes.reshape(-1, 2**dimension)
    codes, sizes = (np.full(len(nodes), n) for n in (_BOXES[dimension], 2**dimension))
    flags = sections.data["POINT_DATA"].get(GHOSTS, lambda: np.empty(0))()
    if len(flags) == len(points):
        codes[(flags.astype(int) & _HIDDEN_POINT)[nodes].any(axis=1)] = vtk_cells.EMPTY
    return points, Cells(codes, np.cumsum(sizes) - sizes, sizes, nodes.ravel())


def _grid_points(sections: _Sections, kind: str, first: Array, shape: list[int]) -> Array:
    if kind == "STRUCTURED_GRID":
        return sections["POINTS"].reshape(-1, 3)
    if kind == "RECTILINEAR_GRID":
        require_points(math.prod(len(sections[name]) for name in _AXES))
        return _product([sections[name] for name in _AXES])
    steps = _product([start + np.arange(n) for start, n in zip(first, shape, strict=True)])
    turn = sections.numbers.get("DIRECTION", np.eye(3)).reshape(3, 3)
    return sections.numbers.get("ORIGIN", 0) + (sections.numbers.get("SPACING", 1) * steps) @ turn.T


def _product(axes: list[Array]) -> Array:
    return np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, 3)

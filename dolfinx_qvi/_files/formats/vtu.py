"""Reads VTK's unstructured grids in XML, in one file or in several.

VTK itself is too large to require. meshio keeps only the last piece, skips the cells that it does
not know, and fails on arrays of strings or bits, on LZ4, and on raw data beside field data.
"""

import binascii
import lzma
import re
import zlib
from bisect import bisect_right
from collections.abc import Callable
from functools import partial
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_qvi._files.formats.lz4 import unpack_lz4
from dolfinx_qvi._files.formats.source import (
    as_text,
    integers,
    numbers,
    require_memory,
    wide_encoding,
)
from dolfinx_qvi._files.formats.vtk_cells import DUPLICATE, HIDDEN, Cells, require_points, vtk_mesh
from dolfinx_qvi._files.formats.xml_tree import xml_root
from dolfinx_qvi._files.raw_mesh import RawMesh, joined
from dolfinx_qvi._runtime.parallel import Array

_KINDS = {
    f"{name}{8 * n}": f"{name[0].lower()}{n}" for name in ("Int", "UInt") for n in (1, 2, 4, 8)
}
_KINDS |= {"Float32": "f4", "Float64": "f8", "Bit": "u1"}
_UNPACKERS: dict[str, Callable[[bytes, int], bytes]] = {
    "vtkZLibDataCompressor": lambda data, size: zlib.decompressobj().decompress(data, size + 1),
    "vtkLZMADataCompressor": lambda data, size: lzma.LZMADecompressor().decompress(data, size + 1),
    "vtkLZ4DataCompressor": unpack_lz4,
}


def read_vtu(path: Path) -> RawMesh:
    """All pieces, joined."""
    return _joined([_File(path)])


def read_pvtu(path: Path) -> RawMesh:
    """The files of all ranks, joined."""
    names = [piece.get("Source", "") for piece in xml_root(path.read_bytes()).iter("Piece")]
    if not any(names):
        raise ValueError("it names no file as the Source of a <Piece>")
    sources = dict.fromkeys(path.parent / name.replace("\\", "/") for name in names if name)
    for source in sources:
        if not source.is_file():
            raise ValueError(f"its piece {source} is missing")
    require_memory(sum(source.stat().st_size for source in sources))
    return _joined(list(map(_File, sources)))


class _File:
    """The pieces of a file, and the numbers in their arrays."""

    def __init__(self, path: Path) -> None:
        root, self._appended, self._is_raw = _parts(path.read_bytes())
        if root.tag != "VTKFile":
            raise ValueError("it has no <VTKFile>, so it is no VTU file")
        self.pieces = root.findall("UnstructuredGrid/Piece")
        if root.find("UnstructuredGrid") is None:
            raise ValueError(
                f"it holds the unsupported type {root.get('type')}: save it as an unstructured grid"
            )
        self._ends = ">" if root.get("byte_order") == "BigEndian" else "<"
        self._count = np.dtype(self._ends + ("u8" if "64" in root.get("header_type", "") else "u4"))
        self._compressor = root.get("compressor")
        starts = [_whole(array, "offset") for array in root.iterfind(".//*[@offset]")]
        self._starts = sorted({*starts, len(self._appended)})

    def values(self, array: Element, bits: int = 0) -> Array:
        """Those of an array. One of bits has so many, and pads its last byte."""
        name, where = array.get("type", ""), f"its array {array.get('Name', 'of points')}"
        if name not in _KINDS:
            raise ValueError(f"{where} has the unsupported type '{name}': save it as numbers")
        kind = np.dtype(self._ends + _KINDS[name])
        if array.get("format", "ascii").lower() == "ascii":
            values = numbers(_own_text(array), where)
            return values.astype(_KINDS[name]) if kind.kind == "f" else values
        if self._compressor and self._compressor not in _UNPACKERS:
            raise ValueError(f"its {self._compressor} is unsupported: save it with zlib")
        try:
            values = np.frombuffer(self._unpacked(self._stored(array)), kind)
        except (ValueError, zlib.error, lzma.LZMAError):
            raise ValueError(f"{where} is truncated or damaged") from None
        return np.unpackbits(values)[:bits] if name == "Bit" else values.astype(_KINDS[name])

    def _stored(self, array: Element) -> bytes:
        if "offset" not in array.attrib or array.get("format") == "binary":
            return _from_base64(_own_text(array))
        start = _whole(array, "offset")
        following = bisect_right(self._starts, start, hi=len(self._starts) - 1)
        data = self._appended[start : self._starts[following]]
        return data if self._is_raw else _from_base64(data)

    def _unpacked(self, data: bytes) -> bytes:
        """A count of bytes comes first or, if they are compressed, a table of their blocks."""
        width, (count,) = self._count.itemsize, np.frombuffer(data, self._count, 1).tolist()
        if not self._compressor:
            return data[width : width + count]
        table = np.frombuffer(data, self._count, 3 + min(count, len(data)))
        _, full, last, *packed = table.tolist()
        sizes = [full] * (count - 1) + [last or full] * bool(count)
        require_memory(sum(sizes))
        blocks, at = [], table.nbytes
        for size, length in zip(sizes, packed, strict=True):
            blocks.append(_UNPACKERS[self._compressor](data[at : at + length], size))
            at += length
        if list(map(len, blocks)) != sizes:
            raise ValueError("a block has another size than the table says")
        return b"".join(blocks)


def _parts(data: bytes) -> tuple[Element, bytes, bool]:
    """The XML, the data that are appended to it, and whether those are raw, and so are no XML."""
    xml, mark, rest = (as_text(data) if wide_encoding(data) else data).partition(b"<AppendedData")
    if not mark:
        return xml_root(xml), b"", False
    opening, _, rest = rest.partition(b">")
    appended, _, closing = rest.rpartition(b"</AppendedData>")
    if not appended or b"</VTKFile>" not in closing:
        raise ValueError("it is truncated: its appended data do not end")
    return xml_root(xml + b"</VTKFile>"), appended.partition(b"_")[2], b"base64" not in opening


def _own_text(array: Element) -> bytes:
    """Without that of the keys with information that an array may contain."""
    return " ".join([array.text or "", *(key.tail or "" for key in array)]).encode()


def _from_base64(text: bytes) -> bytes:
    """VTK encodes the header and the data one after the other, each with its own padding."""
    return b"".join(binascii.a2b_base64(part + b"==") for part in text.split(b"="))


def _whole(element: Element, name: str) -> int:
    if not re.fullmatch(r"\d+", word := element.get(name, "0").strip()):
        raise ValueError(f"it is damaged: the {name} of a <{element.tag}> is no whole number")
    return int(word)


def _joined(files: list[_File]) -> RawMesh:
    pieces = [(file, p) for file in files for p in file.pieces if _whole(p, "NumberOfCells")]
    # A ghost copies a cell of another piece, but perhaps not its tag.
    left_out = HIDDEN | DUPLICATE if len(pieces) > 1 else HIDDEN
    meshes = [_piece(file, piece, left_out) for file, piece in pieces]
    return joined(meshes) if meshes else RawMesh(np.empty((0, 3)), [])


def _piece(file: _File, piece: Element, left_out: int) -> RawMesh:
    size, count = _whole(piece, "NumberOfPoints"), _whole(piece, "NumberOfCells")
    require_points(size + count)
    points = file.values(array := _array(piece, "Points/*"))
    nodes, ends, codes = (
        integers(file.values(_array(piece, f"Cells/*[@Name='{name}']")), f"its array {name}")
        for name in ("connectivity", "offsets", "types")
    )
    width = _whole(array, "NumberOfComponents") or 3
    if (len(points), len(codes)) != (size * width, count):
        raise ValueError(f"it is damaged: its arrays do not hold {size} points and {count} cells")
    data: dict[str, Callable[[], Array]] = {}
    for own in sorted(piece.findall("CellData/*"), key=lambda own: own.get("type") == "Bit"):
        if own.get("type") in _KINDS:
            bits = count * (_whole(own, "NumberOfComponents") or 1)
            data.setdefault(own.get("Name", ""), partial(file.values, own, bits))
    sizes = np.diff(ends, prepend=0)
    cells = Cells(codes, ends - sizes, sizes, nodes)
    return vtk_mesh(points.reshape(size, width), cells, data, left_out)


def _array(piece: Element, place: str) -> Element:
    if (array := piece.find(place)) is None:
        raise ValueError(f"it is damaged: a <Piece> lacks the array {place.replace('/*', ' ')}")
    return array

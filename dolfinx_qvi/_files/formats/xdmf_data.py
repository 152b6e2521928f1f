"""The elements of an XDMF file with their references followed, and the arrays that they name."""

import math
import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_qvi._files.formats.source import by_library, numbers, require_memory
from dolfinx_qvi._files.formats.xml_tree import xml_root
from dolfinx_qvi._runtime.parallel import Array

_INCLUDE = "{*}include"
_DEEPEST = 8  # References or collections within each other. More than that go in a circle.
_MOST_GRIDS = 10**6  # Collections that refer to each other could multiply without end.
_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_HDF5_CAUSES = {
    "plugin|not registered|open directory": "its compression is unsupported: save it with gzip",
    "Permission denied": "its data file may not be read",
    "doesn't exist|component not found": "it names data that its data file does not have",
}


def setting(element: Element, *names: str) -> str:
    """The first of these XML attributes that it has, or an empty string."""
    return next((element.attrib[name] for name in names if name in element.attrib), "")


class Document:
    """An XDMF file.

    Attributes:
        domain: The element that holds its grids.
    """

    def __init__(self, path: Path) -> None:
        self._folder, self._top, self._visits = path.parent, Element("file"), 0
        self._arrays: dict[Element, Array] = {}
        self._top.append(xml_root(path.read_bytes()))
        domains = self._top.findall("*/Domain")
        if not domains:
            raise ValueError("it has no <Domain>, so it is no XDMF file")
        self.domain = Element("Domain")
        self.domain.extend([child for domain in domains for child in domain])

    def require_shallow(self, depth: int) -> None:
        """Raise if references or collections have no end."""
        self._visits += 1
        if depth > _DEEPEST or self._visits > _MOST_GRIDS:
            raise ValueError("its references or collections go in a circle")

    def grids(self, parent: Element) -> list[Element]:
        """Those directly within a domain or a collection."""
        if any(include.get("href") for include in parent.findall(_INCLUDE)):
            raise ValueError("it includes grids from other files: save them in one")
        included = [grid for i in parent.findall(_INCLUDE) for grid in self._included(i, "Grid")]
        return [self._followed(grid) for grid in parent.findall("Grid") + included]

    def child(self, grid: Element, tag: str) -> Element | None:
        """Its topology or its geometry, wherever that stands."""
        own = grid.findall(tag) or [
            found for include in grid.findall(_INCLUDE) for found in self._included(include, tag)
        ]
        if own and tag == "Geometry" and self._target(own[0]) is None:
            return None  # A file of tags may refer to the points of its mesh's file.
        return self._followed(own[0]) if own else None

    def arrays(self, parent: Element) -> list[Array]:
        """The data of a topology, a geometry or an attribute."""
        items = [self._followed(item) for item in parent.findall("DataItem")]
        if not items:
            raise ValueError(f"a <{parent.tag}> has no DataItem")
        for item in items:
            if item not in self._arrays:
                self._arrays[item] = self._array(item)
        return [self._arrays[item] for item in items]

    def _find(self, xpath: str) -> list[Element]:
        try:
            return self._top.findall("." + xpath.strip())
        except (SyntaxError, KeyError, TypeError):
            return []

    def _included(self, include: Element, tag: str) -> list[Element]:
        pointer = include.get("xpointer", "")
        if steps := re.fullmatch(r"element\(([/\d]+)\)", pointer):
            xpath = "".join(f"/*[{step}]" for step in steps[1].split("/")[1:])
        else:
            xpath = re.sub(r"^xpointer\((.*)\)$", r"\1", pointer)
            xpath = re.sub(rf"\*\[[^]]*self::{tag}[^]]*]$", tag, xpath)
        return [] if include.get("href") else [e for e in self._find(xpath) if e.tag == tag]

    def _target(self, element: Element) -> Element | None:
        if (reference := element.get("Reference")) is None:
            return element
        found = self._find(element.text or "" if reference == "XML" else reference)
        return found[0] if found and found[0].tag == element.tag else None

    def _followed(self, element: Element) -> Element:
        for _ in range(_DEEPEST):
            if (target := self._target(element)) is None:
                place = (element.text or "").strip() or element.get("Reference")
                raise ValueError(f"its reference to {place} leads to no <{element.tag}>")
            if target is element and "Reference" not in element.attrib:
                return element
            element = target
        raise ValueError("its references or collections go in a circle")

    def _array(self, item: Element) -> Array:
        if (kind := setting(item, "ItemType") or "Uniform").lower() != "uniform":
            return self._slab(item, kind)
        text, storage = (item.text or "").strip(), (setting(item, "Format") or "XML").upper()
        shape = [int(size) for size in setting(item, "Dimensions").split()]
        if storage == "XML":
            values = numbers(text.encode(), "a DataItem")
        elif storage == "HDF":
            name, _, dataset = text.rpartition(":")
            values = _dataset(self._beside(name), dataset)
            shape = shape if math.prod(shape) == values.size else []  # A dataset knows its own.
        elif storage == "BINARY":
            values = _raw(self._beside(text), item, math.prod(shape))
        else:
            raise ValueError(f"its data are stored as {storage}: save them as HDF or XML")
        if shape and values.size != math.prod(shape):
            raise ValueError(
                f"it is truncated or damaged: a DataItem has {values.size} numbers, not "
                f"{math.prod(shape)}"
            )
        return values.reshape(shape) if len(shape) > 1 else values

    def _slab(self, item: Element, kind: str) -> Array:
        """A part of another array, which a start, a stride and a count for each axis choose."""
        parts = [self._followed(part) for part in item.findall("DataItem")]
        plain = all(setting(part, "ItemType").lower() in ("", "uniform") for part in parts)
        if kind.lower() != "hyperslab" or len(parts) != 2 or not plain:
            raise ValueError(f"it has a DataItem of the unsupported type {kind}: save plain arrays")
        choice, whole = self.arrays(item)
        if choice.size != 3 * whole.ndim or not (np.abs(choice) <= whole.size).all():
            raise ValueError("it is damaged: a HyperSlab does not fit its array")
        starts, strides, counts = choice.astype(int).reshape(3, -1)
        return whole[tuple(map(slice, starts, starts + strides * counts, strides))]

    def _beside(self, name: str) -> Path:
        """A file that it names. The two may have been moved together, or come from Windows."""
        given = Path(name.strip().replace("\\", "/"))
        for heavy in self._folder / given, self._folder / given.name:
            if heavy.is_file():
                return heavy
        raise ValueError(f"its data file {self._folder / given} is missing")


def _dataset(path: Path, name: str) -> Array:
    try:
        import h5py
    except ImportError:
        raise ValueError("reading its HDF5 data needs h5py: pip install h5py") from None
    library = by_library(f"HDF5, of {path.name},", _HDF5_CAUSES)
    with library, h5py.File(path, "r", locking=False) as file:
        data = file[name]
        require_memory(8 * data.size)
        if data.dtype.kind not in "fiub":
            raise TypeError(f"{name} holds something other than numbers")
        if data.size and not (data.id.get_storage_size() or data.is_virtual):
            raise OSError(f"{name} has never been written")
        return np.asarray(data)


def _raw(path: Path, item: Element, count: int) -> Array:
    name = (setting(item, "NumberType", "DataType") or "Float").lower()
    size = "1" if "char" in name else setting(item, "Precision") or "4"
    if name not in _KINDS or size not in ("1", "2", "4", "8") or (name, size) == ("float", "1"):
        raise ValueError(f"it has binary numbers of the unknown type {name} with {size} bytes")
    ends = {"big": ">", "little": "<"}.get(setting(item, "Endian").lower(), "=")
    start = int(setting(item, "Seek") or 0)
    if not 0 <= start <= path.stat().st_size - count * int(size):
        raise ValueError(f"its data file {path} is truncated")
    require_memory(8 * count)
    return np.fromfile(path, ends + _KINDS[name] + size, count, offset=start)

"""Reads ESRI's ASCII grid of heights. GDAL does so too, but is far too large a dependency."""

import re

import numpy as np

from dolfinx_qvi._files.formats.source import numbers
from dolfinx_qvi._files.formats.tables.dialect import SAMPLE, is_missing
from dolfinx_qvi._files.formats.tables.ending import CUT, is_cut
from dolfinx_qvi._files.formats.tables.height_grid import HeightGrid
from dolfinx_qvi._files.formats.tables.no_data import without_mark, without_marks
from dolfinx_qvi._files.formats.tables.numbers import value
from dolfinx_qvi._runtime.parallel import Array

_DEFAULT_NO_DATA = "-9999"  # The format's own, where the header gives none.
_KEYS = r"ncols|nrows|[xy]ll(?:corner|center|centre)|cellsize|d[xy]|nodata(?:_value)?"
_ENTRY = re.compile(rf"\s*+({_KEYS})[ \t]++(\S++)[ \t]*+(?=\n)", re.I)
_TITLES = re.compile(rf"(?:(?!(?:{_KEYS})[ \t])(?:[^\W\d]|[#%/]).*+\s*+){{0,{SAMPLE}}}", re.I)


def is_esri_grid(text: str) -> bool:
    """Whether the text begins with such a grid's header, after any titles."""
    header, _ = _split(text)
    return "ncols" in header or "nrows" in header


def read_esri_grid(text: str) -> HeightGrid:
    """Each height belongs to the centre of its cell, and the first row is that of the largest y."""
    header, body = _split(text)
    nx, ny = _count(header, "ncols"), _count(header, "nrows")
    mark = header.get("nodata_value", header.get("nodata", _DEFAULT_NO_DATA))
    heights = _heights(body, mark)
    if len(heights) != nx * ny:
        raise ValueError(
            f"it is truncated or damaged: its header promises {ny} rows of {nx} heights, but it "
            f"has {len(heights)} heights"
        )
    heights = without_marks(without_mark(heights, value(mark)), [])
    x, y = _centres(header, "x", nx), _centres(header, "y", ny)
    return HeightGrid(x, y[::-1], heights.reshape(ny, nx).T)


def _split(text: str) -> tuple[dict[str, str], str]:
    """The entries of the header, and what follows them."""
    text, header = text.lstrip(), {}
    end = titles.end() if (titles := _TITLES.match(text)) else 0
    while entry := _ENTRY.match(text, end):
        header[entry[1].lower().replace("centre", "center")], end = entry[2], entry.end()
    return header, text[end:]


def _entry(header: dict[str, str], *keys: str) -> float:
    """The value of the first of these keys that the header has."""
    for key in filter(header.__contains__, keys):
        if not np.isfinite(found := value(header[key])):
            raise ValueError(f"its {key} is {header[key][:20]!r}, which is no finite number")
        return found
    raise ValueError(f"it begins like an ESRI grid, but its header lacks {' or '.join(keys)}")


def _count(header: dict[str, str], key: str) -> int:
    if (count := _entry(header, key)) < 2 or count % 1:
        raise ValueError(f"its {key} must be a whole number of at least 2, not {count:g}")
    return int(count)


def _centres(header: dict[str, str], axis: str, count: int) -> Array:
    if (step := _entry(header, f"d{axis}", "cellsize")) <= 0:
        raise ValueError(f"the size of its cells must be positive, not {step:g}")
    start = _entry(header, f"{axis}llcenter", f"{axis}llcorner")
    return start + step * (np.arange(count) + (0 if f"{axis}llcenter" in header else 0.5))


def _heights(body: str, mark: str) -> Array:
    """All of them in turn, since a row may take several lines."""
    if body[-1:].strip():
        *others, last = body.rsplit(None, SAMPLE)[-SAMPLE:]
        if last != mark and is_cut(last, [cell for cell in others if cell != mark], is_used=True):
            raise ValueError(f"its last height {last[:20]!r} {CUT}")
    if is_missing(mark):
        body = re.sub(rf"(?<!\S){re.escape(mark)}(?!\S)", "nan", body)
    return numbers(body.replace(",", ".").encode(), "its grid")  # ArcGIS follows the locale.

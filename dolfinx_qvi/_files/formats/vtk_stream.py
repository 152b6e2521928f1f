"""The words and the arrays of a file in VTK's older format, one after another."""

import re
from collections.abc import Callable

import numpy as np

from dolfinx_qvi._files.formats.records import bounds, values_at, word_ends
from dolfinx_qvi._files.formats.source import decoded, numbers
from dolfinx_qvi._runtime.parallel import Array

_SIZES = {"char": 1, "short": 2, "int": 4, "long": 8, "long_long": 8}
_KINDS = {"float": "f4", "double": "f8", "vtktypefloat32": "f4", "vtktypefloat64": "f8"}
_KINDS |= {"signed_char": "i1", "vtkidtype": "i4", "bit": "u1"}
_KINDS |= {name: f"i{n}" for name, n in _SIZES.items()}
_KINDS |= {f"unsigned_{name}": f"u{n}" for name, n in _SIZES.items()}
_KINDS |= {
    f"vtktype{name}{8 * n}": f"{name[0]}{n}" for name in ("int", "uint") for n in (1, 2, 4, 8)
}
_TEXTS = "string", "utf8_string", "variant"
_LINE = rb"[^\n]*+\n"
_QUOTED = 30  # Letters of a faulty word that suffice to find it.


class Stream:
    """Reads on from a place in the data.

    Attributes:
        is_binary: Whether its arrays are. Their headers are text in any file.
    """

    def __init__(self, data: bytes, at: int, is_binary: bool) -> None:
        self._data, self._at, self.is_binary = data, at, is_binary
        self._word_ends = np.empty(0, int) if is_binary else word_ends(data)

    def take(self, pattern: bytes) -> re.Match[bytes] | None:
        """Go past this pattern, if it comes next."""
        if found := re.compile(pattern, re.IGNORECASE).match(self._data, self._at):
            self._at = found.end()
        return found

    def has_ended(self) -> bool:
        return self.take(rb"[\s\0]*+\Z") is not None

    def word(self) -> str:
        if not (found := self.take(rb"\s*+(\S+)")):
            raise ValueError("it is truncated: it ends within a section")
        return decoded(found[1])

    def count(self) -> int:
        """The next word, which must be a whole number."""
        if not (word := self.word()).isdecimal():
            raise ValueError(f"it is damaged: it has {word[:_QUOTED]!r} in place of a count")
        return int(word)

    def reals(self, count: int) -> Array:
        """Numbers that are text in any file."""
        return numbers(" ".join(self.word() for _ in range(count)).encode(), "its grid")

    def array(self, kind: str, rows: int, width: int = 1) -> Callable[[], Array]:
        """Go past an array. Returns what decodes it, since few are needed. Texts give nothing."""
        kind, count = kind.lower(), rows * width
        if kind not in _KINDS and kind not in _TEXTS:
            raise ValueError(f"it has an array of the unknown type {kind[:_QUOTED]!r}")
        if self.is_binary or kind in _TEXTS:
            self.take(_LINE)
        start, self._at = self._at, self._end(kind, count)
        place = slice(start, self._at)
        if self.take(rb"\s*+metadata[ \t\r]*+\n"):
            # A blank line ends them, but also stands for a component without a name.
            self.take(rb"component_names%b(?:%b){%d}" % (_LINE, _LINE, min(width, len(self._data))))
            self.take(rb"(?:[ \t]*+\S%b)*" % _LINE)
        return lambda: self._decoded(self._data[place], kind, count)

    def _end(self, kind: str, count: int) -> int:
        end = len(self._data) + 1
        if kind in _TEXTS:
            end = self._end_of_texts(kind, count) or end
        elif self.is_binary:
            end = self._at + ((count + 7) // 8 if kind == "bit" else count * int(_KINDS[kind][1]))
        elif not count:
            end = self._at
        else:
            last = int(np.searchsorted(self._word_ends, self._at, "right")) + count - 1
            end = int(self._word_ends[last]) if last < len(self._word_ends) else end
        if end > len(self._data):
            raise ValueError(f"it is truncated or damaged: it ends within {count} values")
        return end

    def _end_of_texts(self, kind: str, count: int) -> int | None:
        if self.is_binary and kind != "variant":
            places = bounds(self._end_of_string, count, self._at, len(self._data))
            return None if places is None else int(places[-1])
        found = count <= len(self._data) and self.take(rb"(?:%b){%d}+" % (_LINE, count))
        return found.end() if found else None

    def _end_of_string(self, places: Array) -> Array:
        """The first two bits tell whether its length has 8, 4, 2 or 1 bytes."""
        width = 8 >> (values_at(self._data, "u1", places).astype(int) >> 6)
        length = np.zeros(len(places), int)
        for size in 1, 2, 4, 8:
            own = values_at(self._data, f">u{size}", places[width == size])
            length[width == size] = own & (np.iinfo(own.dtype).max >> 2)
        return places + width + length

    def _decoded(self, data: bytes, kind: str, count: int) -> Array:
        if kind in _TEXTS:
            return np.empty(0)
        own = _KINDS[kind]
        if self.is_binary:
            values = np.frombuffer(data, f">{own}").astype(own)
            return np.unpackbits(values)[:count] if kind == "bit" else values
        if len(values := numbers(data, f"an array of {count} values")) != count:
            raise ValueError(f"it is damaged: an array has {len(values)} values, not {count}")
        return values.astype(own) if own.startswith("f") else values

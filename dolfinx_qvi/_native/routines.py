"""Calls the functions in this folder's C files with NumPy arrays."""

import ctypes
import re
from collections.abc import Callable
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._native.toolchain import Toolchain
from dolfinx_qvi._runtime.parallel import Array

_TYPES: dict[str, Any] = {
    "bool": np.bool_,
    "double": np.float64,
    "index_t": PETSc.IntType,
    "int8_t": np.int8,
    "int32_t": np.int32,
    "int64_t": np.int64,
    "uint8_t": np.uint8,
    "uint64_t": np.uint64,
}
_POINTERS = ctypes.c_void_p * 3
_PROTOTYPE = re.compile(r"^EXPORT (\w+) (\w+)\(([^)]*)\)", re.MULTILINE)


class Rows(NamedTuple):
    """Compressed rows, with ascending columns."""

    starts: Array
    columns: Array
    values: Array


@cache
def text_of(name: str) -> str:
    """The contents of one of this folder's files."""
    return files("dolfinx_qvi._native").joinpath(name).read_text(encoding="utf-8")


@cache
def _source() -> str:
    names = sorted(f.name for f in files("dolfinx_qvi._native").iterdir() if f.name.endswith(".c"))
    return "\n".join(map(text_of, ["common.h", "lanes.h", *names]))


class Routines:
    """Each function that is marked EXPORT, as an attribute. Creating this is collective.

    An array must be contiguous and have the type that the function declares. ``None`` is NULL.
    """

    def __init__(self, toolchain: Toolchain) -> None:
        self.library = toolchain.library(_source(), _source)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        setattr(self, name, call := self.partial(name))
        return call

    def partial(self, name: str, *first: Any) -> Callable[..., Any]:
        """A function with its first arguments given, which are then checked only once."""
        result, parameters = _prototypes()[name]
        function = self.library[name]
        function.restype = None if result == "void" else _scalar(result)
        converters = [_converter(name, parameter) for parameter in parameters.split(",")]
        given = [converters.pop(0)(argument) for argument in first]

        def call(*rest: Any, _alive: object = first) -> Any:
            return function(*given, *[c(a) for c, a in zip(converters, rest, strict=True)])

        return call


@cache
def _prototypes() -> dict[str, tuple[str, str]]:
    return {name: (result, rest) for result, name, rest in _PROTOTYPE.findall(_source())}


def _scalar(kind: str) -> Any:
    return np.ctypeslib.as_ctypes_type(_TYPES[kind])


def _converter(function: str, parameter: str) -> Callable[[Any], Any]:
    words = parameter.replace("*", " ").split()
    reads_only = words[0] == "const"
    kind = words[reads_only]
    if kind == "Rows":
        parts = [_converter(function, f"{t} *rows") for t in ("index_t", "index_t", "double")]
        return lambda rows: _POINTERS(*[part(a) for part, a in zip(parts, rows, strict=True)])
    if kind not in _TYPES:  # A structure or a function, which the caller has made with ctypes.
        return lambda value: value
    if "*" not in parameter:
        return _scalar(kind)
    dtype = np.dtype(_TYPES[kind])

    def address(array: np.ndarray | None) -> ctypes.c_void_p | None:
        if array is None:
            return None
        flags = array.flags
        if array.dtype != dtype or not (flags.c_contiguous and (reads_only or flags.writeable)):
            raise TypeError(f"{function} needs a contiguous array of {dtype} for {words[-1]}")
        if flags.writeable and array.size:  # This way is quicker.
            return ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(array)))
        return ctypes.c_void_p(array.ctypes.data)

    return address

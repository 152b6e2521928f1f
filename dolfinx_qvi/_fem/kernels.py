"""Compiles FFCx's code for one cell into a kernel that integrates several cells at once."""

import ctypes
import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

import ffcx
import ufl

from dolfinx_qvi._errors import BuildError
from dolfinx_qvi._native.cache import fingerprint
from dolfinx_qvi._native.routines import text_of
from dolfinx_qvi._native.toolchain import Toolchain


@dataclass(frozen=True)
class Kernel:
    """The compiled integrand of a form that has only integrals over all cells.

    Attributes:
        address: That of a ``kernel_t``.
        offsets: For each coefficient that it reads, the position among the form's coefficients,
            and where its values begin in the kernel's array.
        diagonal: Whether it gives only the diagonal of a bilinear form.
    """

    address: int
    offsets: list[tuple[int, int]]
    diagonal: bool


def compile_kernel(form: ufl.Form, options: Mapping[str, Any], toolchain: Toolchain) -> Kernel:
    """Compile a form with FFCx's options, or load it from the cache. Collective."""
    options = ffcx.get_options(dict(options))
    name = form.signature(), sorted(options.items()), _generator()
    library = toolchain.library(name, lambda: _headers() + _source(form, options))
    offsets = json.loads(ctypes.c_char_p.in_dll(library, "offsets").value or "")
    address = ctypes.cast(library.kernel, ctypes.c_void_p).value or 0
    return Kernel(address, offsets, options["part"] == "diagonal")


@cache
def _generator() -> str:
    """What of ours decides which code a form gets."""
    own = files("dolfinx_qvi._fem").joinpath("kernel_source.py").read_text(encoding="utf-8")
    return fingerprint(own, _headers())


def _headers() -> str:
    return text_of("common.h") + text_of("lanes.h")


def _source(form: ufl.Form, options: dict[str, Any]) -> str:
    """A patch release of FFCx may move its internals too. DOLFINx then judges the form."""
    try:
        from dolfinx_qvi._fem.kernel_source import source

        return source(form, options)
    except (ImportError, AttributeError, LookupError, NotImplementedError, TypeError) as error:
        raise BuildError(f"FFCx's internals are not as expected ({error})") from error

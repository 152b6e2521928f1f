"""Compiles FFCx's code for one cell into a kernel that integrates several cells at once."""

import ctypes
import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from itertools import compress
from typing import Any

import basix
import ffcx
import numpy as np
import ufl
from ffcx.analysis import analyze_ufl_objects
from ffcx.codegeneration import lnodes
from ffcx.codegeneration.backend import FFCXBackend
from ffcx.codegeneration.integral_generator import IntegralGenerator
from ffcx.ir.representation import compute_ir

from dolfinx_qvi._fem.versions import c_formatter
from dolfinx_qvi._native.routines import text_of
from dolfinx_qvi._native.toolchain import Toolchain

_Formatter, _MATH = c_formatter()
_COMPARISONS = lnodes.EQ, lnodes.NE, lnodes.LT, lnodes.LE, lnodes.GT, lnodes.GE
_WHOLE_REGISTER = {"min_value": "smaller", "max_value": "larger"}
_TEMPLATE = """{headers}
const char *const offsets = "{offsets}";

void kernel(lanes *restrict A, const lanes *restrict w, const double *restrict c,
            const lanes *restrict coordinate_dofs) {{
{body}
}}
"""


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
    name = repr((form.signature(), sorted(options.items()), _generator()))
    library = toolchain.library(name, lambda: _source(form, options), toolchain.flags)
    offsets = json.loads(ctypes.c_char_p.in_dll(library, "offsets").value or "")
    address = ctypes.cast(library.kernel, ctypes.c_void_p).value or 0
    return Kernel(address, offsets, options["part"] == "diagonal")


@cache
def _generator() -> list[str]:
    """All that decides which code a form gets."""
    own = files("dolfinx_qvi._fem").joinpath("kernels.py").read_text(encoding="utf-8")
    return [own, _headers(), *(package.__version__ for package in (basix, ffcx, ufl))]


def _headers() -> str:
    return text_of("common.h") + text_of("lanes.h")


def _source(form: ufl.Form, options: dict[str, Any]) -> str:
    analysis = analyze_ufl_objects([form], np.float64)
    positions, offsets, body = analysis.form_data[0].original_coefficient_positions, [], ""
    for ir in compute_ir(analysis, {}, "", options, False).integrals:  # None, if it vanishes.
        starts = zip(positions, ir.expression.coefficient_offsets.values(), strict=True)
        offsets = np.array([*compress(starts, ir.enabled_coefficients)]).tolist()
        if options["part"] == "diagonal":
            _keep_diagonal_blocks(ir)
        for cell in {cell for cell, _ in ir.expression.integrand}:
            body += _InLanes(np.float64)(
                IntegralGenerator(ir, FFCXBackend(ir, options)).generate(cell)
            )
    return _TEMPLATE.format(headers=_headers(), offsets=json.dumps(offsets), body=body)


def _keep_diagonal_blocks(ir: Any) -> None:
    """FFCx would add the diagonals of the blocks between unlike components too."""
    for integrand in ir.expression.integrand.values():
        blocks = integrand["block_contributions"]
        for rows, columns in [key for key in blocks if key[0] != key[1]]:
            del blocks[rows, columns]


class _InLanes(_Formatter):  # type: ignore[valid-type, misc]
    """Writes FFCx's syntax tree as C in which each variable holds one value for each cell.

    Tables and constants stay numbers, which C applies to every lane. See lanes.h.
    """

    def __call__(self, node: lnodes.LNode) -> str:
        match node:
            case lnodes.VariableDecl(symbol=symbol) if symbol.dtype == lnodes.DataType.BOOL:
                return f"mask {self(symbol)} = {self(node.value)};\n"
            case lnodes.VariableDecl(symbol=symbol):
                return f"lanes {self(symbol)} = {self._all(node.value)};\n"
            case lnodes.ArrayDecl(const=False) if not np.any(node.values):
                sizes = "".join(f"[{size}]" for size in node.sizes)
                return f"lanes {self(node.symbol)}{sizes} = {{0}};\n"
            case lnodes.Assign():
                return f"{self(node.lhs)} = {self._all(node.rhs)};\n"
            case lnodes.Conditional():
                branches = self._all(node.true), self._all(node.false)
                return f"choose({self(node.condition)}, {', '.join(branches)})"
            case lnodes.And() | lnodes.Or():
                return f"({self(node.lhs)}) {node.op[0]} ({self(node.rhs)})"
            case lnodes.Not():
                return f"~({self(node.arg)})"
            case lnodes.BinOp() if isinstance(node, _COMPARISONS):
                return f"(mask)({self._all(node.lhs)} {node.op} {self._all(node.rhs)})"
            case lnodes.MathFunction():
                return self._function(node.function, [*map(self._all, node.args)])
            case lnodes.LiteralFloat() if np.isinf(node.value):
                return "INFINITY" if node.value > 0 else "(-INFINITY)"
        return str(super().__call__(node))

    def _all(self, node: lnodes.LNode) -> str:
        return f"ALL({self(node)})"

    def _function(self, name: str, arguments: list[str]) -> str:
        if name in _WHOLE_REGISTER:
            return f"{_WHOLE_REGISTER[name]}({', '.join(arguments)})"
        call = f"{_MATH['float64'].get(name, name)}({'a, b' if arguments[1:] else 'a'})"
        return f"EACH({call}, {arguments[0]}, {arguments[-1]})"

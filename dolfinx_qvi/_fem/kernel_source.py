"""Rewrites FFCx's code for one cell as C for several at once. This relies on FFCx's internals."""

import json
from itertools import compress
from typing import Any

import numpy as np
import ufl
from ffcx.analysis import analyze_ufl_objects
from ffcx.codegeneration import lnodes
from ffcx.codegeneration.backend import FFCXBackend
from ffcx.codegeneration.integral_generator import IntegralGenerator
from ffcx.ir.representation import compute_ir

from dolfinx_qvi._fem.versions import c_formatter

_Formatter, _MATH = c_formatter()
_COMPARISONS = lnodes.EQ, lnodes.NE, lnodes.LT, lnodes.LE, lnodes.GT, lnodes.GE
_WHOLE_REGISTER = {"min_value": "smaller", "max_value": "larger"}
_TEMPLATE = """
const char *const offsets = "{offsets}";

void kernel(lanes *restrict A, const lanes *restrict w, const double *restrict c,
            const lanes *restrict coordinate_dofs) {{
{body}
}}
"""


def source(form: ufl.Form, options: dict[str, Any]) -> str:
    """That of the kernel, which needs common.h and lanes.h before it."""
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
    return _TEMPLATE.format(offsets=json.dumps(offsets), body=body)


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

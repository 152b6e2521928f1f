"""The arguments of :class:`Sheet`, with their checks."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_qvi._constraints.expressions import check_vector
from dolfinx_qvi._constraints.obstacles.obstacle import Obstacle
from dolfinx_qvi._errors import UndefinedError, require_choice, require_number
from dolfinx_qvi._fem.compiler import Compiler
from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.spaces import bounding_box
from dolfinx_qvi._fem.types import Expr, Field, Scalar
from dolfinx_qvi._problems.checks import check_unchanged
from dolfinx_qvi._problems.models import ModelData
from dolfinx_qvi._problems.problem import Problem
from dolfinx_qvi._problems.statement import Statement
from dolfinx_qvi._runtime.precision import FILE_ROUNDING
from dolfinx_qvi._sheets.reach import require_reach

_FINITE = 1e300  # The largest float itself would be rounded up in the code of a form.
_IN_THE_FORM = "pressure", "thickness"


class Inputs:
    """Creating it is collective, and so are its methods."""

    _start: float
    _lift: float

    def __init__(self, mesh: Mesh, degree: int, start: float, press: str) -> None:
        self._mesh, self._data = mesh, ModelData(mesh, degree, Compiler())
        require_choice("press", press, ("down", "up"))
        if isinstance(start, bool) or not isinstance(start, Real):
            raise TypeError(f"start must be a number, not {start!r}")
        if not math.isfinite(start):
            raise ValueError(f"start must be finite, not {start!r}")
        self._start, self._lift = float(start), float(start) - _height_of(mesh, start)
        self._material: dict[str, Expr] = {}

    def material(self, thickness: Field, modulus: Field, mooney: Field) -> list[Expr]:
        """The three as UFL."""
        for name, value in {"thickness": thickness, "modulus": modulus, "mooney": mooney}.items():
            if isinstance(value, Real):
                require_number(name, value, positive=name != "mooney")
            self._material[name] = self._data.given(name, value)
        return [*self._material.values()]

    def moulds(self, mould: Any, friction: Any) -> list[tuple[Obstacle, Scalar]]:
        """Each obstacle as the mesh sees it, with its friction."""
        given = [] if mould is None else mould if isinstance(mould, list | tuple) else [mould]
        for own in given:
            if not isinstance(own, Obstacle):
                raise TypeError(
                    "mould must be an Obstacle, as from read_obstacle, a list of them, or None, "
                    f"and not a {type(own).__name__}"
                )
        frictions = friction if isinstance(friction, list | tuple) else [friction] * len(given)
        if len(frictions) != len(given):
            raise ValueError(f"friction has {len(frictions)} entries for {len(given)} obstacles")
        if isinstance(friction, Real) and not float(friction) >= 0:
            raise ValueError(f"friction must not be negative or NaN, but is {friction!r}")
        return [*zip(map(self._lowered, given), frictions, strict=True)]

    def watch(self, sheet: Problem, sign: int, dx: ufl.Measure) -> None:
        """Raise unless the sheet can be formed, and have each solve check its data again."""
        notes, comm = Statement(sheet).notes, self._mesh.comm
        in_the_form = {name: getattr(sheet, name) for name in _IN_THE_FORM}
        faults = {
            name: notes.compiler.form(ufl.conditional(_is_allowed(name, own), 0, 1) * dx)
            for name, own in self._material.items()
        }

        def check(sheet: Problem) -> None:
            check_unchanged(
                in_the_form, vars(sheet), sheet.mesh, "the form still holds the old one"
            )
            for name, form in faults.items():
                if comm.allreduce(fem.assemble_scalar(form)) > 0:
                    kind = "non-negative" if name == "mooney" else "positive"
                    raise UndefinedError(f"{name} must be {kind} and finite all over the sheet")

        notes.data, notes.sampled, notes.check = dict(self._material), self._data.sampled, check
        check(sheet)
        require_reach(sheet, sign, self._start)

    def _lowered(self, obstacle: Obstacle) -> Obstacle:
        """A flat mesh lies at z = 0."""
        if not self._lift:
            return obstacle
        shift: Sequence[Any] = [0.0] * 3 if obstacle.shift is None else obstacle.shift
        check_vector("the shift of Obstacle", shift, _body(self._mesh))
        return replace(obstacle, shift=[shift[0], shift[1], shift[2] - self._lift])


def _body(mesh: Mesh) -> Part:
    return Part.whole(fem.functionspace(mesh, ("Lagrange", 1, (3,))))


def _is_allowed(name: str, value: Expr) -> Expr:
    above = ufl.ge(value, 0) if name == "mooney" else ufl.gt(value, 0)
    return ufl.And(above, ufl.lt(value, _FINITE))


def _height_of(mesh: Mesh, start: float) -> float:
    """That which its own coordinates give a flat mesh."""
    low, high = bounding_box(mesh)
    rounding = FILE_ROUNDING * np.abs([low, high]).max()
    if mesh.topology.dim != 2 or high[2] - low[2] > rounding:
        raise ValueError(
            "the mesh of a Sheet must be a flat surface in x and y, but its cells are of the kind "
            f"{mesh.topology.cell_type.name}, from z = {low[2]:.6g} to {high[2]:.6g}"
        )
    if min(abs(low[2]), abs(low[2] - start)) > rounding:
        raise ValueError(
            f"the mesh lies at z = {low[2]:.6g}, so start must be that, not {start:.6g}"
        )
    return float(low[2])

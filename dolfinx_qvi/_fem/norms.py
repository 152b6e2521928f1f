"""The H¹ norm and the H¹₀ inner product. Integrating them takes no matrix's worth of memory."""

from functools import cached_property

import ufl
from dolfinx import fem

from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.assembly import Assembler
from dolfinx_qvi._fem.spaces import bounding_box, load
from dolfinx_qvi._runtime.parallel import Array


class Norms:
    """Those of the space of u, on arrays."""

    def __init__(self, assembler: Assembler) -> None:
        self._assembler, self._dx = assembler, symbolic.fitting_measure(assembler.mesh)
        self._a = a = assembler.u.copy()
        self._weight = fem.Constant(assembler.mesh, 1.0)
        square = ufl.inner(ufl.grad(a), ufl.grad(a)) + self._weight * a * a
        self._square = assembler.compile(square * self._dx)
        self._length = 1.0

    def refresh(self) -> None:
        """Measure the mesh, which may have moved."""
        low, high = bounding_box(self._assembler.mesh)
        self._length = float((high - low).max())

    def norm(self, x: Array) -> float:
        """The H¹ norm with the mesh's longest side as the unit of length. It has x's units."""
        return self._in_units_of(self._length, x)

    def reported_norm(self, x: Array, norm: float | None = None) -> float:
        """The H¹ norm in the user's unit of length. ``norm`` is :meth:`norm`, if it is known."""
        return norm if norm is not None and self._length == 1 else self._in_units_of(1.0, x)

    def gradient_inner(self, a: Array, b: Array) -> float:
        """The H¹₀ inner product."""
        other, form = self._product
        load(self._a, a)
        load(other, b)
        return self._assembler.scalar(form)

    def _in_units_of(self, length: float, x: Array) -> float:
        load(self._a, x)
        self._weight.value = length**-2
        scale = length ** (2 - self._assembler.mesh.topology.dim)
        return abs(scale * self._assembler.scalar(self._square)) ** 0.5

    @cached_property
    def _product(self) -> tuple[fem.Function, list[fem.Form]]:
        b = self._a.copy()
        return b, self._assembler.compile(ufl.inner(ufl.grad(self._a), ufl.grad(b)) * self._dx)

"""The H¹ norm and the H¹₀ inner product. Integrating them takes no matrix's worth of memory."""

from functools import cached_property

import numpy as np
from dolfinx import fem

from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.assembly import Assembler, Compiled
from dolfinx_qvi._fem.spaces import bounding_box, load
from dolfinx_qvi._runtime.parallel import Array, dot


class Norms:
    """Those of the space of u, on arrays."""

    def __init__(self, assembler: Assembler) -> None:
        self._assembler, self._f = assembler, assembler.u.copy()
        self._weights = fem.Constant(assembler.mesh, np.ones(2))
        self._length, self._measured = 1.0, -1

    def refresh(self) -> None:
        """Measure the mesh, which may have moved."""
        if self._measured != self._assembler.geometry_version:
            low, high = bounding_box(self._assembler.mesh)
            self._length = float((high - low).max())
            self._measured = self._assembler.geometry_version

    def norm(self, x: Array) -> float:
        """The H¹ norm with the mesh's longest side as the unit of length. It has x's units."""
        return self._in_units_of(self._length, x)

    def reported_norm(self, x: Array, norm: float | None = None) -> float:
        """The H¹ norm in the user's unit of length. ``norm`` is :meth:`norm`, if it is known."""
        return norm if norm is not None and self._length == 1 else self._in_units_of(1.0, x)

    def gradient_inner(self, a: Array, b: Array) -> float:
        """The H¹₀ inner product."""
        return self._product(a, b, 0.0)

    @cached_property
    def _form(self) -> Compiled:
        return self._assembler.compile(symbolic.h1_product(self._f, self._weights))

    def _in_units_of(self, length: float, x: Array) -> float:
        scale = length ** (2 - self._assembler.mesh.topology.dim)
        return abs(scale * self._product(x, x, length**-2)) ** 0.5

    def _product(self, a: Array, b: Array, mass: float) -> float:
        load(self._f, a)
        self._weights.value[1] = mass
        return dot(self._assembler.context.comm, self._assembler.vector(self._form, self._f), b)

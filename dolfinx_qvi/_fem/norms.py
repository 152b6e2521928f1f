"""The H¹ norm and the H¹₀ inner product. Integrating them takes no matrix's worth of memory."""

from functools import cached_property

import ufl
from dolfinx import fem

from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.assembly import Assembler
from dolfinx_qvi._fem.spaces import load
from dolfinx_qvi._runtime.parallel import Array


class Norms:
    """Those of the space of u, on arrays."""

    def __init__(self, assembler: Assembler) -> None:
        self._assembler, self._dx = assembler, symbolic.fitting_measure(assembler.mesh)
        self._a = a = assembler.u.copy()
        self._square = assembler.compile((ufl.inner(ufl.grad(a), ufl.grad(a)) + a * a) * self._dx)

    def norm(self, x: Array) -> float:
        """The H¹ norm."""
        load(self._a, x)
        return self._assembler.scalar(self._square) ** 0.5

    def gradient_inner(self, a: Array, b: Array) -> float:
        """The H¹₀ inner product."""
        other, form = self._product
        load(self._a, a)
        load(other, b)
        return self._assembler.scalar(form)

    @cached_property
    def _product(self) -> tuple[fem.Function, list[fem.Form]]:
        b = self._a.copy()
        return b, self._assembler.compile(ufl.inner(ufl.grad(self._a), ufl.grad(b)) * self._dx)

"""The viscous term of a damped equation, and the strain of a move."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import basix
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.assembly import Assembler, Compiled
from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.nodal import NodalExpression
from dolfinx_qvi._fem.nodes import Nodes
from dolfinx_qvi._fem.spaces import cell_count, first_point, function_like, load
from dolfinx_qvi._fem.types import Expr
from dolfinx_qvi._inner.damping import Damping
from dolfinx_qvi._runtime.parallel import Array, largest

_FEW = 0.05  # Of the cells. The jerks of single nodes then set the pace on no mesh.


class Drag:
    """That of a displacement u.

    Attributes:
        damping: The user's.
        is_a_sheet: Whether u has more entries than the mesh has dimensions.
        form: The term, for one implicit step. It vanishes but within :meth:`acting`.
    """

    def __init__(self, damping: Damping, u: fem.Function, assembler: Assembler) -> None:
        V, self._u, self._assembler = u.function_space, u, assembler
        self.damping, self.is_a_sheet = damping, u.ufl_shape[0] > V.mesh.topology.dim
        self._start, self._rate = function_like(u, 0.0, "start"), fem.Constant(V.mesh, 0.0)
        self._dx = symbolic.fitting_measure(V.mesh, V.ufl_element().degree)
        slopes = ufl.inner(ufl.grad(u - self._start), ufl.grad(ufl.TestFunction(V)))
        self._few = _FEW * cell_count(V.mesh)
        self.form = self._rate * damping.coefficient * slopes * self._dx

    def require_positive(self) -> None:
        """Raise unless the coefficient is. Collective."""
        if self._assembler.scalar(self._faults) > 0:
            raise ValueError("the coefficient of Damping must be positive all over the body")

    @contextmanager
    def acting(self, start: Array, rate: float) -> Iterator[None]:
        """For a step from there, whose length in time is 1 over the rate."""
        load(self._start, start)
        self._rate.value = rate
        try:
            yield
        finally:
            self._rate.value = 0.0

    def strain(self, start: Array, end: Array) -> float:
        """That of a move, as a mean in which each cell counts by the square of its own.

        A few cells that jerk, as when a node slips over an edge, share theirs with many more.
        """
        squares, cells = self._spread(start, end)
        return (squares / (cells + self._few)) ** 0.5

    def locality(self, start: Array, end: Array) -> float:
        """Nearly 1 if a move strains only a few cells, and nearly 0 if it strains all of them."""
        return self._few / (self._spread(start, end)[1] + self._few)

    def _spread(self, start: Array, end: Array) -> tuple[float, float]:
        """The sum of the cells' squared strains, and about how many cells share that."""
        load(self._start, start)
        load(self._u, end)
        squares, fourth_powers = map(self._assembler.scalar, self._moments)
        return (squares, squares**2 / fourth_powers) if fourth_powers else (0.0, 0.0)

    def where_stretched(self, most: float) -> str | None:
        """For a message, where the undeformed body has a larger stretch, if it has any."""
        stretches = self._stretches.values()
        top = largest(self._assembler.context.comm, stretches)
        if top <= most:
            return None
        nodes = self._stretches.nodes
        return (
            f"at the point {first_point(nodes.V, nodes.spread(stretches == top) > 0)} of its mesh"
        )

    def _metric(self, u: fem.Function) -> Expr:
        F = ufl.as_matrix(np.eye(*ufl.grad(u).ufl_shape).tolist()) + ufl.grad(u)
        return F.T * F

    @cached_property
    def _faults(self) -> Compiled:
        is_positive = ufl.gt(self.damping.coefficient, 0)
        return self._assembler.compile(ufl.conditional(is_positive, 0, 1) * self._dx)

    @cached_property
    def _moments(self) -> list[Compiled]:
        old, new = self._metric(self._start), self._metric(self._u)
        square = ufl.inner(new - old, new - old) / ufl.inner(new + old, new + old)
        mesh = self._u.function_space.mesh
        by_cell = 1 / abs(ufl.JacobianDeterminant(mesh)) / basix.cell.volume(mesh.basix_cell())
        dx = ufl.dx(mesh, degree=1)
        return [self._assembler.compile(own * by_cell * dx) for own in (square, square**2)]

    @cached_property
    def _stretches(self) -> NodalExpression:
        metric, u = self._metric(self._u), self._u
        nodes = Nodes(u, Part.whole(u.function_space).parts[0])
        mean = ufl.sqrt(ufl.tr(metric) / metric.ufl_shape[0])
        return NodalExpression(mean, nodes, self._assembler.compiler)

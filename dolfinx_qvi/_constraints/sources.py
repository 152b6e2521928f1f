"""The values of one scalar bound at its nodes, and their derivatives."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_qvi._constraints.clauses import is_map
from dolfinx_qvi._constraints.obstacle_maps import ObstacleMap
from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.assembly import Assembler
from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.nodal import NodalExpression, nodal_values
from dolfinx_qvi._fem.nodes import Nodes
from dolfinx_qvi._fem.spaces import load, owned, storage_of
from dolfinx_qvi._fem.types import Scalar
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._petsc.operators import MatrixFree, Operator
from dolfinx_qvi._runtime.failures import collective
from dolfinx_qvi._runtime.parallel import Array, count, largest
from dolfinx_qvi._runtime.precision import DIFFERENCE_STEP

_SAME = 1e-10  # Ranks that reduce in different orders get numbers this close.


class Pointwise:
    """A number or a UFL expression."""

    def __init__(self, bound: Scalar, nodes: Nodes, assembler: Assembler) -> None:
        self.nodes, self.nodal = nodes, NodalExpression(bound, nodes, assembler.compiler)
        self._context = assembler.context
        self._matrices: dict[int, Matrix] = {}
        self._tighter: tuple[Array, Array, int] | None = None

    def values(self) -> Array:
        """Those at the nodes."""
        values = self.nodal.values()
        if self._tighter is None:
            return values
        limits, then, side = self._tighter
        return side * np.minimum(side * values, side * (limits + np.nan_to_num(values - then)))

    def tighten(self, limits: Array, side: int) -> None:
        """Keep these limits of that side too, and move them as the values move from now on."""
        self._tighter = limits, self.nodal.values(), side

    def moves_with(self, f: fem.Function) -> bool:
        """Whether it depends on f."""
        return symbolic.contains(self.nodal.expression, f)

    def derivative(self, f: fem.Function) -> Operator:
        """It has a row for each coefficient of the nodes' space, and is valid until the next."""
        if id(f) in self._matrices:
            self._matrices.pop(id(f)).release()
        derivative = self.nodal.derivative(f, self._context)
        if derivative is None:
            return Operator()
        if isinstance(derivative, Matrix):
            self._matrices[id(f)] = derivative
            return Operator.of(derivative)
        # Where a root or a logarithm has no slope, any number is a Newton derivative's guess.
        return Operator.of(np.where(np.isfinite(derivative), derivative, 0.0))


class Nonlocal:
    """Calls an ``ObstacleMap`` on copies, so that it can neither see nor spoil a trial iterate."""

    def __init__(
        self, bound: ObstacleMap, nodes: Nodes, assembler: Assembler, given_for: Part
    ) -> None:
        self.nodes, self._map, self._assembler, self._given_for = nodes, bound, assembler, given_for
        self._at, self._direction = assembler.u.copy(), assembler.u.copy()
        self._takes_differences = False

    def values(self) -> Array:
        """Those at the nodes."""
        self._at.x.array[:] = self._assembler.u.x.array
        return self._at_nodes(self._call(self._map, self._given_for, self._at))

    def moves_with(self, f: fem.Function) -> bool:
        """Whether it depends on f."""
        return f is self._assembler.u

    def derivative(self, f: fem.Function) -> Operator:
        """As for :class:`Pointwise`."""
        if not self.moves_with(f):
            return Operator()
        self._at.x.array[:] = f.x.array
        return Operator.of(MatrixFree(self._forward, self._backward))

    @contextmanager
    def by_differences(self) -> Iterator[None]:
        """Within it, differences of the map stand in for its own derivative."""
        self._takes_differences = True
        try:
            yield
        finally:
            self._takes_differences = False

    def _forward(self, h: Array) -> Array:
        slope = self._difference(h) if self._takes_differences else self._own_slope(h)
        return self._finite("derivative", self.nodes.spread(slope))

    def _own_slope(self, h: Array) -> Array:
        load(self._direction, h)
        value = self._call(self._map.derivative, self._given_for, self._at, self._direction)
        return self._at_nodes(value)

    def _difference(self, h: Array) -> Array:
        comm, at, values = self._assembler.context.comm, owned(self._at), []
        step = (
            DIFFERENCE_STEP * (largest(comm, np.abs(at)) or 1.0) / (largest(comm, np.abs(h)) or 1.0)
        )
        for x in at + step * h, at - step * h:
            load(self._direction, x)
            value = self._call(self._map, self._given_for, self._direction)
            values.append(np.array(self._at_nodes(value)))
        with np.errstate(invalid="ignore"):
            return np.where(values[0] == values[1], 0.0, (values[0] - values[1]) / (2 * step))

    def _backward(self, w: Array) -> Array:
        if not hasattr(self._map, "adjoint"):
            raise TypeError(f"a gradient needs the method adjoint(u, w) of {self._map!r}")
        weights, u = self.nodes.like.copy(), self._at
        load(weights, self.nodes.spread(w[self.nodes.rows]))
        value = self._call(self._map.adjoint, Part.whole(u.function_space), u, weights)
        return self._finite("adjoint", nodal_values(value, u, self._assembler.compiler, "adjoint"))

    def _finite(self, name: str, values: Array) -> Array:
        if count(self._assembler.context.comm, ~np.isfinite(values)):
            raise StepFailure("not_finite", f"the ObstacleMap's {name} returned NaN or infinity")
        return np.array(values)

    def _at_nodes(self, value: fem.Function | float) -> Array:
        if isinstance(value, float):
            return np.broadcast_to(value, self.nodes.size)
        scalar = self.nodes.part.within(self._given_for, value) if value.ufl_shape else value
        return NodalExpression(scalar, self.nodes, self._assembler.compiler).values()

    def _call(
        self, method: Callable[..., Any], like: Part, *arguments: fem.Function
    ) -> fem.Function | float:
        comm = self._assembler.context.comm
        with collective(comm):
            value = method(*arguments)
            if isinstance(value, np.ndarray) and value.ndim == 0:
                value = float(value)
            is_field = isinstance(value, fem.Function) and value.ufl_shape in ((), like.shape)
            if not (is_field or isinstance(value, Real)):
                other = f" or one of shape {like.shape}" if like.shape else ""
                raise TypeError(
                    f"an ObstacleMap must return a number or a scalar Function{other}, "
                    f"not {value!r}"
                )
            if is_field and value.function_space.mesh is not self.nodes.mesh:
                raise ValueError("an ObstacleMap returned a Function on another mesh")
        if is_field:
            return value
        numbers = comm.allgather(float(value))
        if not np.allclose(numbers, numbers[0], rtol=_SAME, atol=0, equal_nan=True):
            raise ValueError(
                f"an ObstacleMap returned different numbers on different ranks ({numbers}): "
                "reduce over the communicator"
            )
        return numbers[0]


Source = Pointwise | Nonlocal


def source_of(
    bound: Any, nodes: Nodes, given_for: Part, inputs: Iterable[fem.Function], assembler: Assembler
) -> Source:
    """That of a scalar bound or a map, which may depend on the ``inputs``."""
    if is_map(bound):
        return Nonlocal(bound, nodes, assembler, given_for)
    for f in inputs:
        bound = without_views(bound, f)
    return Pointwise(bound, nodes, assembler)


def without_views(bound: Scalar | ufl.Form, f: fem.Function) -> Scalar | ufl.Form:
    """UFL cannot see that ``f.sub(i)`` changes with f, so write it as a part of f."""
    for view in symbolic.data_of(bound):
        if view is not f and isinstance(view, fem.Function) and storage_of(view) == storage_of(f):
            part = Part.whole(f.function_space)
            for i in view.function_space.component():
                part = part.parts[i]
            bound = ufl.replace(bound, {view: part.of(f)})
    return bound

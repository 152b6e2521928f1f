"""The bounds of an unknown at its nodes, and their derivatives."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.assembly import Assembler
from dolfinx_qvi._fem.nodal import NodalExpression, node_coordinates
from dolfinx_qvi._fem.spaces import load, owned_size
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._petsc.operators import MatrixFree, Operator
from dolfinx_qvi._runtime.parallel import Array, collective, count, largest

# Bounds that are meant to touch do so only up to rounding of the data and of the mesh.
_TOUCHING = 1e-9


@dataclass(frozen=True)
class Box:
    """Nodal bounds, infinite where there are none. A node's *side* is −1, 0 or 1."""

    lower: Array
    upper: Array

    @classmethod
    def everything(cls, size: int) -> "Box":
        """No bounds."""
        return cls(np.broadcast_to(-np.inf, size), np.broadcast_to(np.inf, size))

    def clip(self, x: Array) -> Array:
        """The nearest point inside."""
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def side(self, x: Array) -> Array:
        """Which bound each entry violates."""
        return (x > self.upper).view(np.int8) - (x < self.lower).view(np.int8)

    def snap(self, x: Array, side: Array) -> Array:
        """Put the active entries on their bounds."""
        return np.where(side > 0, self.upper, np.where(side < 0, self.lower, x))

    def possible(self, side: Array) -> Array:
        """The sides, less those that have no bound."""
        return side * np.isfinite(self.snap(np.zeros(len(side)), side))

    def around(self, x: Array, fixed: Array) -> "Box":
        """The bounds on a step from x. The fixed nodes take no step, and need none."""
        return Box(
            np.where(fixed, -np.inf, self.lower - x), np.where(fixed, np.inf, self.upper - x)
        )


class _Pointwise:
    def __init__(self, bound: Any, like: fem.Function, assembler: Assembler) -> None:
        self.nodal = NodalExpression(bound, like, assembler.compiler)
        self._context = assembler.context
        self._matrices: dict[int, Matrix] = {}
        self.values = self.nodal.values

    def moves_with(self, f: fem.Function) -> bool:
        return symbolic.contains(self.nodal.expression, f)

    def derivative(self, f: fem.Function) -> Operator:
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


class _Nonlocal:
    """Calls an ``ObstacleMap`` on copies, so that it can neither see nor spoil a trial iterate."""

    def __init__(self, bound: Any, like: fem.Function, assembler: Assembler) -> None:
        self._map, self._like, self._assembler = bound, like, assembler
        self._at, self._direction = assembler.u.copy(), assembler.u.copy()

    def values(self) -> Array:
        self._at.x.array[:] = self._assembler.u.x.array
        return self._call(self._map, self._at)

    def moves_with(self, f: fem.Function) -> bool:
        return f is self._assembler.u

    def derivative(self, f: fem.Function) -> Operator:
        if not self.moves_with(f):
            return Operator()
        self._at.x.array[:] = f.x.array
        return Operator.of(
            MatrixFree(lambda h: self._along("derivative", h), lambda w: self._along("adjoint", w))
        )

    def _along(self, name: str, direction: Array) -> Array:
        if not hasattr(self._map, name):
            raise TypeError(f"a gradient needs the method {name}(u, w) of {self._map!r}")
        load(self._direction, direction)
        values = self._call(getattr(self._map, name), self._at, self._direction)
        if count(self._assembler.context.comm, ~np.isfinite(values)):
            raise StepFailure("not_finite", f"the ObstacleMap's {name} returned NaN or infinity")
        return np.array(values)

    def _call(self, method: Any, *arguments: fem.Function) -> Array:
        comm, mesh = self._assembler.context.comm, self._like.function_space.mesh
        with collective(comm):
            value = method(*arguments)
            if isinstance(value, np.ndarray) and value.ndim == 0:
                value = float(value)
            scalar_field = isinstance(value, fem.Function) and value.ufl_shape == ()
            if not (scalar_field or isinstance(value, Real)):
                raise TypeError(
                    f"an ObstacleMap must return a number or a scalar Function, not {value!r}"
                )
            if scalar_field and value.function_space.mesh is not mesh:
                raise ValueError("an ObstacleMap returned a Function on another mesh")
        if scalar_field:
            return NodalExpression(value, self._like, self._assembler.compiler).values()
        numbers = comm.allgather(float(value))
        if not np.allclose(numbers, numbers[0], rtol=1e-10, atol=0, equal_nan=True):
            raise ValueError(
                f"an ObstacleMap returned different numbers on different ranks ({numbers}): "
                "reduce over the communicator"
            )
        return np.broadcast_to(numbers[0], owned_size(self._like.function_space))


class Bounds:
    """The lower and upper bound of ``unknown``, as functions of the named ``inputs``."""

    def __init__(
        self,
        lower: Any,
        upper: Any,
        unknown: fem.Function,
        inputs: Mapping[str, fem.Function],
        assembler: Assembler,
    ) -> None:
        self._unknown, self.inputs, self._context = unknown, inputs, assembler.context
        self._label = "" if unknown is assembler.u else "state's "
        self._bounds = {
            name: (_Pointwise if isinstance(bound, Real) or symbolic.is_ufl(bound) else _Nonlocal)(
                bound, unknown, assembler
            )
            for name, bound in (("lower", lower), ("upper", upper))
            if bound is not None
        }
        self.names = list(self._bounds)
        self.moving = {
            name
            for name, bound in self._bounds.items()
            if any(bound.moves_with(f) for f in inputs.values())
        }
        self._resting: dict[str, Array] = {}

    def __bool__(self) -> bool:
        return bool(self._bounds)

    def refresh(self) -> None:
        """Forget the values of the bounds that do not move."""
        self._resting.clear()

    def evaluate(self, without: Collection[str] = ()) -> Box:
        """The bounds for the present inputs, less those named."""
        values = dict(vars(Box.everything(owned_size(self._unknown.function_space))))
        with self._context.meter.phase("bounds"):
            for name, bound in self._bounds.items():
                if name not in without:
                    values[name] = self._resting[name] if name in self._resting else bound.values()
                    if name not in self.moving:
                        self._resting[name] = values[name]
        return Box(**values)

    def checked(self, x: Array, fixed: Array, without: Collection[str] = ()) -> Box:
        """The bounds, unless they admit no function that equals x on the fixed nodes."""
        box = self.evaluate(without)
        if not self:
            return box
        comm, label, size = (
            self._context.comm,
            self._label,
            largest(self._context.comm, np.abs(x[fixed])),
        )
        for name in self._bounds:
            values = getattr(box, name)
            self._refuse(np.isnan(values), "not_finite", f"the {label}{name} bound is NaN")
            size = max(size, largest(comm, np.abs(values[np.abs(values) < 1e19])))
        slack = _TOUCHING * size
        crossed = (box.lower > box.upper + slack) | (box.lower == np.inf) | (box.upper == -np.inf)
        self._refuse(crossed, "infeasible", f"the {label}lower bound is above the upper bound")
        for conflict, where in (
            (x > box.upper + slack, "upper bound is below"),
            (x < box.lower - slack, "lower bound is above"),
        ):
            message = f"the {label}{where} the Dirichlet boundary values"
            self._refuse(conflict & fixed, "infeasible", message)
        return Box(np.minimum(box.lower, box.upper), box.upper) if len(self._bounds) == 2 else box

    def derivative(self, name: str, weights: Mapping[str, Array]) -> Operator:
        """The weighted sum of the bounds' derivatives by one input."""
        total = Operator()
        with self._context.meter.phase("bounds"):
            for side, bound in self._bounds.items():
                total += Operator.of(weights[side]) @ bound.derivative(self.inputs[name])
        return total

    def expression(self, side: str) -> NodalExpression | None:
        """The "lower" or "upper" bound, unless it is an ``ObstacleMap``."""
        bound = self._bounds[side]
        return bound.nodal if isinstance(bound, _Pointwise) else None

    def values(self, side: str) -> Array:
        """One bound for the present inputs and data."""
        return self._bounds[side].values()

    def is_pointwise(self) -> bool:
        """Whether no bound is an ``ObstacleMap``."""
        return all(isinstance(bound, _Pointwise) for bound in self._bounds.values())

    def _refuse(self, flags: Array, reason: str, message: str) -> None:
        comm = self._context.comm
        if total := count(comm, flags):
            V = self._unknown.function_space
            nodes = node_coordinates(V)[flags][:1, : V.mesh.geometry.dim].tolist()
            where = ", ".join(f"{c:.6g}" for c in comm.allreduce(nodes)[0])
            raise StepFailure(reason, f"{message} at {total} nodes, such as ({where})")

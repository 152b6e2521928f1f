"""The bounds of an unknown at its nodes, and their derivatives."""

from collections.abc import Callable, Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.assembly import Assembler
from dolfinx_qvi._fem.nodal import NodalExpression
from dolfinx_qvi._fem.spaces import load, owned_size
from dolfinx_qvi._fem.types import Scalar
from dolfinx_qvi._maps.box import Box
from dolfinx_qvi._maps.obstacle_maps import Bound, ObstacleMap
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._petsc.operators import MatrixFree, Operator
from dolfinx_qvi._runtime.failures import collective
from dolfinx_qvi._runtime.parallel import Array, count

_SAME = 1e-10  # Ranks that reduce in different orders get numbers this close.


class _Pointwise:
    def __init__(self, bound: Scalar, like: fem.Function, assembler: Assembler) -> None:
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

    def __init__(self, bound: ObstacleMap, like: fem.Function, assembler: Assembler) -> None:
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

    def _call(self, method: Callable[..., Any], *arguments: fem.Function) -> Array:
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
        if not np.allclose(numbers, numbers[0], rtol=_SAME, atol=0, equal_nan=True):
            raise ValueError(
                f"an ObstacleMap returned different numbers on different ranks ({numbers}): "
                "reduce over the communicator"
            )
        return np.broadcast_to(numbers[0], owned_size(self._like.function_space))


def _at_nodes(
    bound: Scalar | ObstacleMap, like: fem.Function, assembler: Assembler
) -> _Pointwise | _Nonlocal:
    if not symbolic.is_ufl(bound) and isinstance(bound, ObstacleMap):
        return _Nonlocal(bound, like, assembler)
    return _Pointwise(bound, like, assembler)


class Bounds:
    """The lower and upper bound of ``unknown``, as functions of the named ``inputs``."""

    def __init__(
        self,
        lower: Bound,
        upper: Bound,
        unknown: fem.Function,
        inputs: Mapping[str, fem.Function],
        assembler: Assembler,
    ) -> None:
        self._unknown, self.inputs, self._context = unknown, inputs, assembler.context
        self._bounds = {
            name: _at_nodes(bound, unknown, assembler)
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

    def evaluate(self, without: Collection[str] = (), *, afresh: bool = False) -> Box:
        """The bounds for the present inputs, less those named."""
        if afresh:
            self.refresh()
        values = dict(vars(Box.everything(owned_size(self._unknown.function_space))))
        with self._context.meter.phase("bounds"):
            for name, bound in self._bounds.items():
                if name not in without:
                    values[name] = self._resting[name] if name in self._resting else bound.values()
                    if name not in self.moving:
                        self._resting[name] = values[name]
        return Box(**values)

    def derivative(self, name: str, weights: Mapping[str, Array]) -> Operator:
        """The weighted sum of the bounds' derivatives by one input."""
        total = Operator()
        with self._context.meter.phase("bounds"):
            for side, bound in self._bounds.items():
                total += Operator.of(weights[side]) @ bound.derivative(self.inputs[name])
        return total

    def derivative_of(self, side: str, name: str) -> Operator:
        """That of the "lower" or "upper" bound alone."""
        return self._bounds[side].derivative(self.inputs[name])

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

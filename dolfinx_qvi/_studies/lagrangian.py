"""A sum of functionals and of weighted nodal bounds, and its partial derivatives by data."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.assembly import values_of
from dolfinx_qvi._fem.nodal import NodalExpression
from dolfinx_qvi._fem.spaces import function_like, owned
from dolfinx_qvi._maps.solution_map import SolutionMap
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._runtime.parallel import Array, count, dot, largest, seeded
from dolfinx_qvi._solver.qvi_map import QVIMap

# A nodal expression and the weight of each node.
_Term = tuple[NodalExpression, Array]


class Lagrangian:
    """J, to which the caller adds each equation and bound times its adjoint.

    Attributes:
        forms: The functionals in the sum.
    """

    def __init__(self, H: QVIMap, J: ufl.Form) -> None:
        self._H, self._assembler = H, H.assembler
        self.forms = [symbolic.with_fixed_quadrature(J)]
        self._terms: list[_Term] = []
        self._opaque: list[tuple[SolutionMap, str, Array]] = []

    def of_functional(self, f: fem.Function) -> Array:
        """The derivative of J alone."""
        return self._by_function(self.forms[:1], [], f)

    def add_bound(self, part: SolutionMap, side: str, weights: Array) -> None:
        """Add the "lower" or "upper" bound of a map."""
        if expression := part.bounds.expression(side):
            self._terms.append((expression, weights))
        else:
            self._opaque.append((part, side, weights))

    def derivative(self, control: fem.Constant | fem.Function) -> Any:
        """The derivative of the sum, through any functions that interpolate the control."""
        terms = list(self._terms)
        for interpolant in self._H.problem._interpolants:
            f, source = interpolant.function, interpolant.source
            if symbolic.contains(source.expression, control):
                if interpolant.edited:
                    raise ValueError(
                        f"problem.{f.name} was changed in place, and no longer follows the control"
                    )
                terms.append((source, self._by_function(self.forms, self._terms, f)))
        holders = [*self.forms, *(expression.expression for expression, _ in terms)]
        hidden = self._in_obstacle_map(control)
        if not hidden and not any(symbolic.contains(holder, control) for holder in holders):
            raise ValueError(
                "the control occurs nowhere in the problem or in J. Numbers and callables are "
                "copied when a problem is built: pass the Constant or Function itself."
            )
        if isinstance(control, fem.Function):
            if hidden:
                raise ValueError("there is no gradient by a Function inside an ObstacleMap")
            return function_like(control, self._by_function(self.forms, terms, control), "gradient")
        result = np.zeros(control.ufl_shape)
        for index in np.ndindex(control.ufl_shape):
            unit = np.zeros(control.ufl_shape)
            unit[index] = 1.0
            result[index] = self._along(terms, control, unit)
            if hidden:
                result[index] += self._differenced(control, unit)
        return result if control.ufl_shape else float(result)

    def _by_function(self, forms: list[ufl.Form], terms: list[_Term], f: fem.Function) -> Array:
        total = np.zeros(len(owned(f)))
        for form in forms:
            if (derivative := symbolic.derivative(form, f)) is not None:
                total += self._assembler.vector(self._assembler.compile(derivative), f)
        for expression, weights in terms:
            slope = expression.derivative(f, self._H.context)
            if isinstance(slope, Matrix):
                total += slope.transposed_times(weights)
                slope.release()
            elif slope is not None:
                total += _finite(slope) * weights
        return total

    def _along(self, terms: list[_Term], control: fem.Constant, unit: Array) -> float:
        assembler, total = self._assembler, 0.0
        for form in self.forms:
            if (slope := symbolic.along_constant(form, control, unit)) is not None:
                total += assembler.scalar(assembler.compile(slope))
        for expression, weights in terms:
            if (slope := symbolic.along_constant(expression.expression, control, unit)) is not None:
                total += dot(self._H.comm, _finite(expression.sibling(slope).values()), weights)
        return total

    def _opaque_values(self, control: Any, change: Array) -> list[Array]:
        """The ``ObstacleMap`` bounds for a changed control."""
        values = values_of(control)
        kept = values.copy()
        try:
            values += change.reshape(values.shape)
            return [np.array(part.bounds.values(side)) for part, side, _ in self._opaque]
        finally:
            values[...] = kept

    def _in_obstacle_map(self, control: Any) -> bool:
        if not self._opaque:
            return False
        nudge = self._step(control) * (0.5 + seeded(self._H.comm).random(values_of(control).shape))
        if isinstance(control, fem.Constant):
            nudge = self._H.comm.bcast(nudge)
        pairs = zip(*(self._opaque_values(control, t * nudge) for t in (0, 1)), strict=True)
        return any([count(self._H.comm, a != b) for a, b in pairs])  # noqa: C419

    def _differenced(self, control: fem.Constant, unit: Array) -> float:
        """One-sided differences of second order, so that a cost of zero stays admissible."""
        h, total = self._step(control), 0.0
        for t, factor in ((0, -1.5), (1, 2.0), (2, -0.5)):
            bounds = self._opaque_values(control, t * h * unit)
            for values, (_, _, weights) in zip(bounds, self._opaque, strict=True):
                total += factor / h * dot(self._H.comm, _finite(values), weights)
        return total

    def _step(self, control: Any) -> float:
        return 1e-5 * (largest(self._H.comm, np.abs(values_of(control))) or 1.0)


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)

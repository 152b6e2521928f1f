"""A sum of functionals and of weighted nodal bounds, and its partial derivatives by data."""

from typing import TypeAlias

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_qvi._constraints.law import Solution
from dolfinx_qvi._constraints.sources import Pointwise, Source
from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.nodal import NodalExpression
from dolfinx_qvi._fem.spaces import function_like, owned
from dolfinx_qvi._inner.solution_map import SolutionMap
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._qvi.qvi_map import QVIMap
from dolfinx_qvi._runtime.parallel import Array, count, largest
from dolfinx_qvi._studies.map_gradient import MapGradient

Gradient: TypeAlias = float | Array | fem.Function

_MATTERS = 1e-6  # Off the contact set, a node's weight is only the adjoint solve's error.

# A nodal expression and the weight of each node.
_Term = tuple[NodalExpression, Array]


class Lagrangian:
    """J, to which the caller adds each equation and bound times its adjoint.

    Attributes:
        forms: The functionals in the sum.
    """

    def __init__(self, H: QVIMap, J: ufl.Form) -> None:
        self._H, self._assembler = H, H.assembler
        self.forms = [symbolic.with_fixed_measures(J)]
        self._terms: list[_Term] = []
        self._maps: list[MapGradient] = []
        self._by_u: Array | float = 0.0  # The slope of any further term that is linear in u.

    def partial(self, f: fem.Function) -> Array:
        """The derivative of the sum so far by one function, while all others stay as they are."""
        total = self._by_function(self.forms, self._terms, f)
        if f is self._H.problem.u:
            total += sum((bound.by_u for bound in self._maps), self._by_u)
            if (frozen := self._H.notes.frozen_u) is not None:
                total += self._by_function(self.forms, [], frozen)
        if count(self._H.comm, ~np.isfinite(total)):
            raise ValueError(f"J has no finite derivative by '{f.name}' at this solution")
        return total

    def add_equation(
        self, inner: SolutionMap, solution: Solution, tests: Array, by_lift: Array | None = None
    ) -> None:
        """Add the balance of forces for a test function, and the constraints for another."""
        equation = inner.equation
        self.forms.append(
            ufl.action(equation.form, function_like(equation.unknown, tests, "tests"))
        )
        law, side = solution.law, solution.side
        if curvature := law.curvature(side, solution.residual):
            self._by_u = self._by_u + curvature.transposed() @ tests
        if springs := law.free(side, equation.fixed).stiffness:
            self._by_u = self._by_u + springs @ tests
            by_lift = None if by_lift is None else by_lift + springs @ tests
        for source, lift, force in inner.constraints.sensitivities(
            solution, inner.loaded(solution)
        ):
            pairs = (lift, by_lift), (force, tests)
            if weights := [op.transposed()(by) for op, by in pairs if op and by is not None]:
                self.add_bound(source, np.sum(weights, axis=0))

    def add_bound(self, source: Source, weights: Array) -> None:
        """Add a bound, with a weight for each coefficient of its nodes' space."""
        if isinstance(source, Pointwise):
            self._terms.append((source.nodal, weights))
        else:
            self._maps.append(MapGradient(self._H, source, weights))

    def derivative(self, control: fem.Constant | fem.Function) -> Gradient:
        """The derivative of the sum, through any functions that interpolate the control."""
        terms = list(self._terms)
        for interpolant in self._H.notes.interpolants:
            f, source = interpolant.function, interpolant.source
            if symbolic.contains(source.expression, control):
                if interpolant.edited:
                    raise ValueError(
                        f"problem.{f.name} was changed in place, and no longer follows the control"
                    )
                if any(bound.depends_on(f) for bound in self._maps):
                    raise ValueError(f"there is no gradient through {f.name} in an ObstacleMap")
                terms.append((source, self._by_function(self.forms, self._terms, f)))
        holders = [*self.forms, *(expression.expression for expression, _ in terms)]
        holding = [bound for bound in self._maps if bound.depends_on(control)]
        if not holding and not any(symbolic.contains(holder, control) for holder in holders):
            raise ValueError(
                "the control occurs nowhere in the problem or in J. Numbers and callables are "
                "copied when a problem is built: pass the Constant or Function itself."
            )
        if isinstance(control, fem.Function):
            if holding:
                raise ValueError("there is no gradient by a Function inside an ObstacleMap")
            values = self._finite(self._by_function(self.forms, terms, control))
            return function_like(control, values, "gradient")
        result = np.zeros(control.ufl_shape)
        for index in np.ndindex(control.ufl_shape):
            unit = np.zeros(control.ufl_shape)
            unit[index] = 1.0
            result[index] = self._along(terms, control, unit)
            result[index] += sum(bound.slope(control, index) for bound in holding)
        return self._finite(result) if control.ufl_shape else float(self._finite(result))

    def _finite(self, values: Array) -> Array:
        if count(self._H.comm, ~np.isfinite(values)):
            raise ValueError("the forms have no derivative by the control at its present value")
        return values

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
                total += _weighted(self._H.comm, slope, weights)
        return total

    def _along(self, terms: list[_Term], control: fem.Constant, unit: Array) -> float:
        assembler, total = self._assembler, 0.0
        for form in self.forms:
            if (slope := symbolic.along_constant(form, control, unit)) is not None:
                total += assembler.scalar(assembler.compile(slope))
        for expression, weights in terms:
            if (slope := symbolic.along_constant(expression.expression, control, unit)) is not None:
                slopes = expression.sibling(slope).values()
                shares = _weighted(self._H.comm, slopes, weights[expression.nodes.rows])
                total += self._H.comm.allreduce(float(shares.sum()))
        return total


def _weighted(comm: MPI.Comm, slopes: Array, weights: Array) -> Array:
    """Their product. A slope that is not finite must be at a node that does not matter."""
    matters = np.abs(weights) > _MATTERS * largest(comm, np.abs(weights))
    if count(comm, matters & ~np.isfinite(slopes)):
        raise ValueError("a bound has no derivative by the control at a node in contact")
    return np.where(np.isfinite(slopes), slopes, 0.0) * weights

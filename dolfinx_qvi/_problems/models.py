"""The paper's two models. They only write forms for :class:`Problem`."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_qvi._constraints.clauses import Bound, On
from dolfinx_qvi._constraints.expressions import check_scalar
from dolfinx_qvi._constraints.obstacle_maps import ObstacleMap
from dolfinx_qvi._errors import UndefinedError, require_count
from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.boundary import boundary_nodes
from dolfinx_qvi._fem.compiler import Compiler
from dolfinx_qvi._fem.nodal import NodalExpression, nodal_values
from dolfinx_qvi._fem.nodes import Nodes
from dolfinx_qvi._fem.spaces import function_like, is_lagrange
from dolfinx_qvi._fem.types import Expr, Field, Scalar
from dolfinx_qvi._problems import checks
from dolfinx_qvi._problems.interpolant import Interpolant
from dolfinx_qvi._problems.problem import Problem, State
from dolfinx_qvi._runtime import signals
from dolfinx_qvi._runtime.failures import collective
from dolfinx_qvi._runtime.parallel import count

Conditions = Iterable[fem.DirichletBC] | Callable[[fem.FunctionSpace], Iterable[fem.DirichletBC]]

_DATA = "force", "cooling", "mould", "expansion", "gap_offset", "gap_expansion"


@signals.held()
def clamped(V: fem.FunctionSpace) -> list[fem.DirichletBC]:
    """The condition u = 0 on the whole boundary, as a list for ``bcs``."""
    if is_lagrange(V) and not V.ufl_element().is_mixed:
        return [fem.dirichletbc(np.zeros(V.value_shape), boundary_nodes(V), V)]
    return [fem.dirichletbc(fem.Function(V), boundary_nodes(V))]


class ModelData:
    """Turns the data of a model into UFL, on a new Lagrange function ``u``."""

    def __init__(self, mesh: Mesh, degree: int, compiler: Compiler) -> None:
        checks.check_mesh(mesh)
        checks.check_degree(degree)
        self.V, self.degree = fem.functionspace(mesh, ("Lagrange", int(degree))), int(degree)
        self.u = fem.Function(self.V, name="u")
        self.interpolants: list[Interpolant] = []
        self.sampled: dict[fem.Function, Field] = {}
        self._mesh, self._compiler = mesh, compiler

    def given(self, name: str, value: Field) -> Expr:
        """UFL as it is, a number as a constant, and a callable interpolated."""
        if callable(value) and not symbolic.is_ufl(value):
            f = function_like(self.u, nodal_values(value, self.u, self._compiler, name), name)
            self.sampled[f] = value
            return f
        check_scalar(name, value, self._mesh)
        return fem.Constant(self._mesh, float(value)) if isinstance(value, Real) else value

    def nodal(self, name: str, value: Field) -> Expr:
        """The same, but always equal to its own interpolant."""
        value = self.given(name, value)
        if isinstance(value, fem.Constant) or (
            isinstance(value, fem.Function) and self._holds(value.function_space)
        ):
            return value
        f = function_like(self.u, 0.0, name)
        self.interpolants.append(Interpolant(f, NodalExpression(value, Nodes(f), self._compiler)))
        return f

    def _holds(self, W: fem.FunctionSpace) -> bool:
        element = W.ufl_element()
        return is_lagrange(W) and not element.discontinuous and element.degree <= self.degree

    def applied(self, name: str, law: Callable[[Expr], Scalar], argument: Expr) -> Expr:
        """A user's function of a UFL expression."""
        if not callable(law) or symbolic.is_ufl(law):
            raise TypeError(f"{name} must be a function that maps a UFL expression to another")
        with collective(self._mesh.comm):
            try:
                value = law(argument)
            except (TypeError, ValueError, AttributeError) as error:
                raise TypeError(
                    f"{name} failed on a UFL expression ({error}). Write it with UFL's functions, "
                    "such as ufl.max_value, ufl.conditional and ufl.exp."
                ) from error
        return self.given(f"the value of {name}", value)

    def conditions(self, bcs: Conditions) -> Iterable[fem.DirichletBC]:
        """Conditions given as a list, or as a function of the space."""
        return bcs(self.V) if callable(bcs) else bcs

    def measure(self, degree: int | None, default: int | None) -> ufl.Measure:
        """The rule for a nonsmooth term. In 1D a fine one costs next to nothing."""
        if degree is None:
            degree = 7 if self._mesh.topology.dim == 1 else default
        if degree is not None:
            require_count("quadrature_degree", degree, 2)
        return ufl.dx(domain=self._mesh, degree=degree)

    def laplacian(self, f: fem.Function) -> ufl.Form:
        """The form (∇f, ∇v)."""
        gradients = ufl.inner(ufl.grad(f), ufl.grad(ufl.TestFunction(self.V)))
        return gradients * symbolic.fitting_measure(self._mesh, self.degree)


class Thermoforming(Problem):
    """A membrane u, pressed into a mould that expands with its temperature T.

    The membrane solves the obstacle problem for −Δu = f with u ≤ Φ₀ + φT, and the temperature
    solves kT − ΔT = g(Ψ₀ + ψT − u). Each datum may be a number, ``Constant``, ``Function``, UFL
    expression or NumPy callable of x. It is kept, as UFL, in the attribute of the same name.

    Args:
        mesh: Any mesh.
        force: f.
        mould: Φ₀, the cold mould.
        expansion: φ.
        heating: g, a function from a UFL expression to another. It should not increase.
        cooling: k > 0.
        gap_offset: Ψ₀, by default ``mould``.
        gap_expansion: ψ, by default ``expansion``.
        bcs: Dirichlet conditions for u, on a Lagrange space of this mesh and degree, or a
            function that makes them from that space. By default the whole boundary is clamped.
        temperature_bcs: Likewise for T. By default the boundary is insulated.
        degree: That of the Lagrange elements of both fields: 1 or 2.
        quadrature_degree: For the heating term, whose kinks no rule integrates exactly. By
            default 2·``degree`` + 1, or 7 in 1D.
        form_compiler_options: As in DOLFINx.
        jit_options: As in DOLFINx.
    """

    @signals.held()
    def __init__(
        self,
        mesh: Mesh,
        *,
        force: Field,
        mould: Field,
        expansion: Field,
        heating: Callable[[Expr], Scalar],
        cooling: Field = 1.0,
        gap_offset: Field | None = None,
        gap_expansion: Field | None = None,
        bcs: Conditions | None = None,
        temperature_bcs: Conditions = (),
        degree: int = 1,
        quadrature_degree: int | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        data = ModelData(mesh, degree, Compiler(form_compiler_options, jit_options))
        self.force, self.cooling = data.given("force", force), data.given("cooling", cooling)
        self.mould, self.expansion = data.nodal("mould", mould), data.nodal("expansion", expansion)
        self.gap_offset = self.mould if gap_offset is None else data.nodal("gap_offset", gap_offset)
        self.gap_expansion = (
            self.expansion if gap_expansion is None else data.nodal("gap_expansion", gap_expansion)
        )
        self.heating = heating

        u, v = data.u, ufl.TestFunction(data.V)
        self.T = T = function_like(u, 0.0, "T")
        heat = data.applied("heating", heating, self.gap_offset + self.gap_expansion * T - u)
        dx = data.measure(quadrature_degree, 2 * degree + 1)
        G = (ufl.inner(ufl.grad(T), ufl.grad(v)) + (self.cooling * T - heat) * v) * dx
        super().__init__(
            data.laplacian(u) - self.force * v * ufl.dx(domain=mesh),
            u,
            bcs=data.conditions(clamped if bcs is None else bcs),
            upper=self.mould + self.expansion * T,
            state=State(G, T, bcs=data.conditions(temperature_bcs)),
            form_compiler_options=form_compiler_options,
            jit_options=jit_options,
        )
        notes = self._notes
        notes.interpolants, notes.sampled = data.interpolants, data.sampled
        notes.data = {name: getattr(self, name) for name in _DATA}
        cooling = NodalExpression(self.cooling, Nodes(u), notes.compiler)
        notes.check = partial(_check_data, notes.data | {"heating": heating, "T": T}, cooling)
        notes.check(self)


def _check_data(in_forms: Mapping[str, object], cooling: NodalExpression, model: Problem) -> None:
    checks.check_unchanged(in_forms, vars(model), model.mesh, "the forms still hold the old one")
    k = cooling.values()
    if count(model.mesh.comm, ~((k > 0) & (k < math.inf))):
        raise UndefinedError("cooling must be positive and finite everywhere, and not NaN")


class SemilinearVI(Problem):
    """The obstacle problem for −Δu = source(u), clamped, solved as u = S₀(source(u)).

    Args:
        mesh: Any mesh.
        source: A function from a UFL expression to another.
        lower: A number, ``Constant``, ``Function``, UFL expression or NumPy callable of x.
        upper: Likewise.
        degree: That of the Lagrange elements: 1 or 2.
        quadrature_degree: For the source. By default UFL's estimate, or 7 in 1D.
        form_compiler_options: As in DOLFINx.
        jit_options: As in DOLFINx.
    """

    @signals.held()
    def __init__(
        self,
        mesh: Mesh,
        *,
        source: Callable[[Expr], Scalar],
        lower: Field | Bound = None,
        upper: Field | Bound = None,
        degree: int = 1,
        quadrature_degree: int | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        data = ModelData(mesh, degree, Compiler(form_compiler_options, jit_options))
        frozen = function_like(data.u, 0.0, "frozen u")
        f = data.applied("source", source, frozen)
        lower, upper = (
            bound
            if bound is None or isinstance(bound, ObstacleMap | On)
            else data.given(name, bound)
            for name, bound in (("lower", lower), ("upper", upper))
        )
        super().__init__(
            data.laplacian(data.u)
            - f * ufl.TestFunction(data.V) * data.measure(quadrature_degree, None),
            data.u,
            bcs=clamped(data.V),
            lower=lower,
            upper=upper,
            form_compiler_options=form_compiler_options,
            jit_options=jit_options,
        )
        self._notes.frozen_u, self._notes.sampled = frozen, data.sampled

"""A problem once more, with elements of one degree more and with its data to match."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_qvi._constraints.box import Box
from dolfinx_qvi._constraints.clauses import NO_BOUND, is_map, leaves
from dolfinx_qvi._constraints.constraints import Constraints
from dolfinx_qvi._constraints.feasibility import admissible
from dolfinx_qvi._constraints.imposed import Site, stated
from dolfinx_qvi._constraints.law import Law
from dolfinx_qvi._constraints.obstacle_maps import ImpulseControl, ObstacleMap
from dolfinx_qvi._constraints.sources import without_views
from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.assembly import Assembler, Compiled
from dolfinx_qvi._fem.components import Part, components
from dolfinx_qvi._fem.embedding import Embedding, richer_element, values_at
from dolfinx_qvi._fem.integrands import Translator
from dolfinx_qvi._fem.nodal import nodal_values
from dolfinx_qvi._fem.recovery import recover
from dolfinx_qvi._fem.regions import Region
from dolfinx_qvi._fem.spaces import function_like, load, owned, storage_of
from dolfinx_qvi._fem.types import Expr
from dolfinx_qvi._fem.versions import is_simplicial
from dolfinx_qvi._inner.equation import Equation
from dolfinx_qvi._inner.solution_map import SolutionMap
from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._qvi.qvi_map import QVIMap
from dolfinx_qvi._runtime.parallel import Array, count
from dolfinx_qvi._studies.adaptivity.dirichlet import richer_conditions

MakeEquation = Callable[
    [Equation, Sequence[ufl.Form], fem.Function, Assembler, Translator], Equation
]


def sampled_equation(
    plain: Equation,
    forms: Sequence[ufl.Form],
    unknown: fem.Function,
    assembler: Assembler,
    _: Translator,
) -> Equation:
    """That of a residual and its Jacobian, which see the data at the points of their rules."""
    return Equation(
        plain.name, forms[0], unknown, (), {}, assembler, forms[1], plain.body is not None
    )


class RicherProblem:
    """The equations of H in the richer spaces. Creating it is collective, and takes no matrix.

    Attributes:
        assembler: That of the richer u.
        translator: For expressions in the richer functions.
        positions: The plain ones, where they matter.
        maps: One for each of ``H.maps()``.
    """

    def __init__(self, H: QVIMap, context: Context, make_equation: MakeEquation) -> None:
        self._problem = problem = H.problem
        self._notes, self._unknowns = H.notes, H.unknowns
        self.positions = H.statement.positions()
        self._blanks: dict[Any, fem.Function] = {}
        self._richer = {f: self.blank(f) for f in (*self._unknowns, self._notes.frozen_u) if f}
        self.assembler = Assembler(context, self._notes.compiler, self._richer[problem.u])
        self.translator = Translator(problem.mesh, self._notes.compiler, [*self._richer.values()])
        self._sources: dict[fem.Function, Expr] = {}
        data = [[*inner.constraints.bounds.written.values()] for inner in H.maps()]
        data += [stated(own).data(problem.u) for own in H.obstacle.constraints.others.values()]
        self._add_data(leaves(data))
        self.maps = [RicherMap(self, inner, make_equation) for inner in H.maps()]

    def __getitem__(self, f: fem.Function) -> fem.Function:
        return self._richer[f]

    def hold(self, x: Array) -> None:
        """As :meth:`QVIMap.hold` does."""
        for f in filter(None, (self._problem.u, self._notes.frozen_u)):
            load(self._richer[f], x)

    def blank(self, f: fem.Function) -> fem.Function:
        """A new function in the richer space."""
        V = f.function_space
        if (element := V.ufl_element()) not in self._blanks:
            richer = fem.functionspace(V.mesh, richer_element(Part.whole(V)))
            self._blanks[element] = fem.Function(richer)
            return self._blanks[element]
        return function_like(self._blanks[element], 0.0, f.name)

    def form(self, form: ufl.Form, *arguments: Expr) -> ufl.Form:
        """The form in terms of the richer functions, with these for its arguments."""
        return ufl.replace(form, self._richer | dict(zip(form.arguments(), arguments, strict=True)))

    def bound(self, bound: Any) -> Any:
        """A scalar bound or a map, in terms of the richer functions."""
        if is_map(bound) and type(bound) is not ImpulseControl:
            return _PlainMap(bound, self, self._problem.u)
        if not symbolic.is_ufl(bound):
            return bound
        return ufl.replace(reduce(without_views, self._unknowns, bound), self._richer)

    def exact(self, bound: Expr) -> Expr:
        """A richer bound, with the expressions that a model has interpolated in it."""
        return ufl.replace(bound, self._sources)

    def recovered(self, f: fem.Function) -> fem.Function:
        """A datum that may well interpolate a smooth one, with what it lacks of that."""
        if len(f.function_space.component()):
            f = f.collapse()
        V, own = f.function_space, components(self._problem.u.function_space)
        most = max(part.element.degree for part in own)
        lacking = [p.can_be_bounded and 0 < p.element.degree <= most for p in components(V)]
        if not any(lacking):
            return f
        x, richer, cells = owned(f), self.blank(f), Region.whole(V.mesh)
        f = function_like(f, np.where(np.abs(x) < NO_BOUND, x, np.copysign(np.inf, x)), f.name)
        load(richer, recover(Embedding(f, richer), f, [cells if own else None for own in lacking]))
        return richer

    def _add_data(self, bounds: list[object]) -> None:
        """Interpolate anew what has a known source, and recover the other data of the bounds."""
        problem, compiler = self._problem, self._notes.compiler
        for f, source in self._notes.sampled.items():
            if not count(problem.mesh.comm, nodal_values(source, f, compiler, f.name) != owned(f)):
                self._interpolate(f, source)
        interpolants = {
            i.function: i.source.expression for i in self._notes.interpolants if not i.edited
        }
        given = symbolic.data_of(bounds)
        for f in symbolic.data_of([interpolants.get(f, f) for f in given]):
            if isinstance(f, fem.Function) and storage_of(f) not in map(storage_of, self._richer):
                self._richer[f] = self.recovered(f)
        for f, expression in interpolants.items():
            self._interpolate(f, source := self.bound(expression))
            self._sources[self._richer[f]] = ufl.as_ufl(source)

    def _interpolate(self, f: fem.Function, source: Any) -> None:
        self._richer[f] = richer = self.blank(f)
        load(richer, nodal_values(source, richer, self._notes.compiler, f.name))


class RicherMap:
    """One equation in the richer space.

    Attributes:
        plain: The map that it is made from.
        embedding: Between their unknowns.
        equation: The richer one.
        constraints: Its constraints.
        origin: The plain solution.
        start: The same with better Dirichlet values.
    """

    def __init__(
        self, richer: RicherProblem, plain: SolutionMap, make_equation: MakeEquation
    ) -> None:
        given, unknown = plain.equation, richer[plain.equation.unknown]
        self.plain, self.embedding = plain, Embedding(given.unknown, unknown)
        V, self._direction = unknown.function_space, unknown.copy()
        v, degree = ufl.TestFunction(V), V.ufl_element().embedded_superdegree
        # The residual must see the data, but a step needs no more than products of two functions.
        form = _with_rules(given.form, 2 * (degree - is_simplicial(V.mesh)), math.inf)
        jacobian = _with_rules(given.jacobian_form, 2 * degree, 2 * degree)
        forms = richer.form(form, v), richer.form(jacobian, v, ufl.TrialFunction(V))
        self.equation = make_equation(given, forms, unknown, richer.assembler, richer.translator)
        self.translator, self.exact = richer.translator, richer.exact
        self._action = richer.form(jacobian, v, self._direction)
        self.origin = self.embedding.up(owned(given.unknown))
        self.equation.fixed, self.start = richer_conditions(self.embedding, given.fixed)
        constraints = plain.constraints
        inputs = {name: richer[f] for name, f in constraints.site.inputs.items()}
        whence = None
        if richer.positions is not None and constraints.others:
            whence = _of_the_nearest_nodes(self.embedding, richer.positions)
        site = Site(self.equation, inputs, given.unknown, richer.bound, whence)
        written = constraints.bounds.written
        self.constraints = _Lenient(site, written["lower"], written["upper"], constraints.others)
        self.constraints.refresh()

    def jacobian_times(self, step: Array) -> Array:
        """The product with the Jacobian at the unknown's present values."""
        load(self._direction, step)
        return self.equation.assembler.vector(self._product, self._direction)

    @cached_property
    def _product(self) -> Compiled:
        return self.equation.assembler.compile(self._action)


class _Lenient(Constraints):
    """Those that touched may now cross a little, or pass a Dirichlet value, which is no error."""

    def box(self, *, moving: bool = True, afresh: bool = False) -> Box:
        box, fixed = super().box(moving=moving, afresh=afresh), self.site.equation.fixed
        lower, upper, names = box.lower, box.upper, self.bounds.names
        if "lower" in names:
            lower = np.where(fixed, -np.inf, np.minimum(lower, upper))
        return Box(lower, np.where(fixed, np.inf, upper) if "upper" in names else upper)

    def admissible(self, law: Law, x: Array, sizes: Sequence[float] | None = None) -> Law:
        admissible(self.site.equation, self.given(law), x, sizes)
        return law


class _PlainMap:
    """A user's map, which may suit only the space of u, for the richer u."""

    def __init__(self, given: ObstacleMap, richer: RicherProblem, u: fem.Function) -> None:
        self._given, self._richer, self._u = given, richer, u

    def __call__(self, u: fem.Function) -> fem.Function | float:
        return self._through(self._given, u)

    def derivative(self, u: fem.Function, h: fem.Function) -> fem.Function | float:
        return self._through(self._given.derivative, u, h)

    def _through(self, method: Callable[..., Any], *arguments: fem.Function) -> Any:
        u = self._u
        value = method(
            *(function_like(u, Embedding(u, f).down(owned(f)), u.name) for f in arguments)
        )
        return self._richer.recovered(value) if isinstance(value, fem.Function) else value


def _of_the_nearest_nodes(embedding: Embedding, f: fem.Function) -> Array:
    """The richer coefficients that copy, in each cell, those of the nearest plain node."""
    copied = embedding.richer.copy()
    for plain, richer in embedding.pairs():
        if plain.is_lagrange:
            nearest = values_at(plain, richer).argmax(axis=1)
            copied.x.array[richer.dofs()] = f.x.array[plain.dofs()[:, nearest]]
    return owned(copied)


def _with_rules(form: ufl.Form, least: int, most: float) -> ufl.Form:
    """Quadrature for two factors that have gained a degree. It no longer lumps."""

    def finer(integral: ufl.Integral) -> ufl.Integral:
        degree = integral.metadata().get("quadrature_degree", least) + 2
        return integral.reconstruct(metadata={"quadrature_degree": min(max(degree, least), most)})

    def has_points(integral: ufl.Integral) -> bool:
        elements = ufl.algorithms.extract_elements(ufl.Form([integral]))
        return any(element.has_custom_quadrature for element in elements)

    return ufl.Form([i if has_points(i) else finer(i) for i in form.integrals()])

"""Translates UFL into terms, so that an integrand can be evaluated between a rule's points."""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.compiler import Compiler
from dolfinx_qvi._fem.components import Part, components
from dolfinx_qvi._fem.measures import subdomains_of
from dolfinx_qvi._fem.points import Points
from dolfinx_qvi._fem.terms import OPERATIONS, Term, Terms, in_order
from dolfinx_qvi._fem.types import Expr
from dolfinx_qvi._fem.versions import cell_points
from dolfinx_qvi._runtime.parallel import Array

_COMPILED_DEGREE = 3  # What only FFCx can evaluate is interpolated in this, the richer degree.

KINDS = "cell", "exterior_facet"
"""The types of integral that can be translated."""
Slot = tuple[int, int]
"""The number of a component of an argument, and a place in its jet."""
Factors = dict[tuple[Slot, ...], Term]
"""An integrand, as what multiplies each slot of the test function and of any trial function."""

_Index = tuple[int, ...]
_Reader = Callable[[Points], Array]


class UntranslatableError(Exception):
    """The expression holds something that has no values between the points of its rule."""


class Translator:
    """Its methods are collective. Constants count with the values that they have now.

    Args:
        mesh: The mesh.
        compiler: For fields that are not Lagrange, and the like.
        unknowns: The functions whose values may change.
    """

    def __init__(self, mesh: Mesh, compiler: Compiler, unknowns: Sequence[fem.Function]) -> None:
        self._mesh, self._compiler, self._unknowns = mesh, compiler, unknowns
        self._make = Terms()
        self._known: dict[tuple[int, _Index, _Index], tuple[Expr, Term]] = {}
        self._lowered: dict[int, tuple[Expr, Expr]] = {}

    def scalar(self, expression: Expr) -> Term:
        if id(expression) not in self._lowered:
            lowered = apply_derivatives(apply_algebra_lowering(expression))
            self._lowered[id(expression)] = expression, lowered
        return self._entry(self._lowered[id(expression)][1], (), {})

    def translates(self, given: Expr | ufl.Integral) -> bool:
        """Whether it can translate this integral or scalar."""
        if isinstance(given, ufl.Integral):
            is_here = given.ufl_domain() == self._mesh.ufl_domain()
            return is_here and given.integral_type() in KINDS and self.translates(given.integrand())
        try:
            self.scalar(given)
        except UntranslatableError:
            return False
        return True

    def has_data(self, integrals: Sequence[ufl.Integral]) -> bool:
        """Whether anything varies in them but the unknowns."""
        extract_type, form = ufl.algorithms.extract_type, ufl.Form(integrals)
        return (
            any(subdomains_of(integral) != [None] for integral in integrals)
            or bool(extract_type(form, classes.SpatialCoordinate))
            or not all(map(self._is_unknown, form.coefficients()))
        )

    def _is_unknown(self, f: object) -> bool:
        return any(getattr(f, "x", None) is u.x for u in self._unknowns)

    def factors(self, integrals: Sequence[ufl.Integral]) -> Factors:
        """Those of a sum of translatable integrals of one type, each with tags of its own."""
        make, total = self._make, self._make.number(0)
        for integral in integrals:
            term = self.scalar(integral.integrand())
            for name in subdomains_of(integral):
                inside = 1 if name is None else self._inside(integral, name)
                total = make("add", total, make("where", inside, term, 0))
        split: dict[Term, Factors] = {}
        for term in in_order([total]):
            split[term] = self._split(term, [split[operand] for operand in term.operands])
        return {tuple(s for _, s in key): term for key, term in split[total].items() if key}  # type: ignore[misc]

    def _split(self, term: Term, operands: list[Factors]) -> Factors:
        """Its factors, from those of its operands. Each slot still has its argument's number."""
        make = self._make
        if term.name == "argument":
            return {(term.content,): make.number(1)}
        keys = [key for key in dict.fromkeys(k for own in operands for k in own) if key]
        if not keys:
            return {(): term}
        if term.name != "multiply":  # A sum, or a choice between the last two.
            head, both = term.operands[:-2], operands[-2:]
            return {k: make(term.name, *head, *(own.get(k, 0) for own in both)) for k in keys}
        return {
            tuple(sorted(i + j)): make("multiply", a, b)
            for i, a in operands[0].items()
            for j, b in operands[1].items()
        }

    def _inside(self, integral: ufl.Integral, name: int) -> Term:
        kind, tags = getattr(fem.IntegralType, integral.integral_type()), integral.subdomain_data()
        found = np.array(dict(fem.forms.get_integration_domains(kind, tags, [name])).get(name, []))
        facets = basix.topology(self._mesh.basix_cell())[-2]
        flags = np.zeros((len(cell_points(self._mesh.geometry)), len(facets)), bool)
        width = 1 if kind == fem.IntegralType.cell else 2  # A facet comes after its cell.
        flags[tuple(found.astype(int).reshape(-1, width).T)] = True
        return self._make.leaf(object(), "field", lambda p: 1.0 * flags[p.cells, p.facet])

    def _entry(self, e: Expr, index: _Index, free: dict[int, int]) -> Term:
        """One entry of a tensor, for these values of its free indices."""
        key = id(e), index, tuple(free[i] for i in getattr(e, "ufl_free_indices", ()))
        if key not in self._known:
            self._known[key] = e, self._entry_anew(e, index, free)
        return self._known[key][1]

    def _entry_anew(self, e: Expr, index: _Index, free: dict[int, int]) -> Term:
        operands, make = e.ufl_operands, self._make
        if isinstance(e, classes.Terminal | classes.Grad):
            return self._leaf(e, index)
        if isinstance(e, classes.Variable | classes.Conj | classes.Real):
            return self._entry(operands[0], index, free)
        if isinstance(e, classes.Indexed):
            at = (free[i.count()] if isinstance(i, classes.Index) else int(i) for i in operands[1])
            return self._entry(operands[0], tuple(at), free)
        if isinstance(e, classes.ComponentTensor):
            names = [i.count() for i in operands[1]]
            return self._entry(operands[0], (), free | dict(zip(names, index, strict=True)))
        if isinstance(e, classes.ListTensor):
            return self._entry(operands[index[0]], index[1:], free)
        if isinstance(e, classes.IndexSum):
            name, many = e.index().count(), range(e.dimension())
            summands = (self._entry(operands[0], index, free | {name: i}) for i in many)
            return reduce(lambda a, b: make("add", a, b), summands)
        if not isinstance(e, (*_RULES, classes.MathFunction)):
            raise UntranslatableError
        is_tensor = [bool(index) and not isinstance(a, classes.Condition) for a in operands]
        terms = [self._entry(a, index * t, free) for a, t in zip(operands, is_tensor, strict=True)]
        if type(e) in _RULES:
            return _RULES[type(e)](make, *terms)
        if (name := type(e).__name__.lower()) not in OPERATIONS:
            raise UntranslatableError
        return make(name, *terms)

    def _leaf(self, e: Expr, index: _Index) -> Term:
        make = self._make
        if isinstance(e, classes.ConstantValue):
            return make.number(0 if isinstance(e, classes.Zero) else e.evaluate((), {}, index, {}))
        if isinstance(e, fem.Constant):
            return make.number(e.value[index])
        if ufl.domain.extract_domains(e) != (self._mesh.ufl_domain(),):
            raise UntranslatableError
        if isinstance(e, classes.SpatialCoordinate):
            return make.leaf((e, index), "field", lambda points: points.x[:, index[0]])
        if isinstance(e, classes.FacetNormal):
            return make.leaf((e, index), "field", lambda points: _normals(points)[:, index[0]])
        f, entry, place = e, index, 0
        if isinstance(e, classes.Grad):
            f, entry, place = e.ufl_operands[0], index[:-1], 1 + index[-1]
        moves = any(map(self._is_unknown, symbolic.data_of(e)))
        if found := _component(f, entry):
            number, part = found
            if isinstance(f, classes.Argument):
                slot = f.number(), (number, place)
                return make.leaf(slot, "argument", slot, moves=True)
            return make.leaf((e, index), "field", lambda p: p.jet(f, part)[:, place], moves=moves)
        return make.leaf((e, index), "field", self._compiled(e[index] if index else e), moves=moves)

    def _compiled(self, e: Expr) -> _Reader:
        algorithms, mesh = ufl.algorithms, self._mesh
        if (
            algorithms.extract_arguments(e)
            or algorithms.extract_type(e, classes.GeometricFacetQuantity)
            or any(element.has_custom_quadrature for element in algorithms.extract_elements(e))
        ):
            raise UntranslatableError
        variant = basix.LagrangeVariant.equispaced
        element = basix.create_element(
            basix.ElementFamily.P, mesh.basix_cell(), _COMPILED_DEGREE, variant
        )
        try:
            compiled = self._compiler.expression(e, element.points, mesh)
        except (RuntimeError, NotImplementedError, ValueError) as error:
            raise UntranslatableError from error

        def read(points: Points) -> Array:
            cells, which = np.unique(points.cells, return_inverse=True)
            nodal = compiled.eval(mesh, cells.astype(np.int32)).reshape(len(cells), element.dim)
            return (element.tabulate(0, points.reference)[0, :, :, 0] * nodal[which]).sum(axis=1)

        return read


def _component(f: Expr, index: _Index) -> tuple[int, Part] | None:
    """The Lagrange component that holds this entry of a function or argument, and its number."""
    if not isinstance(f, fem.Function | classes.Argument):
        return None
    entry = np.ravel_multi_index(index, f.ufl_shape) if index else 0
    parts = enumerate(components(f.ufl_function_space()))
    return next(
        ((i, part) for i, part in parts if entry in part.entries and part.is_lagrange), None
    )


def _normals(points: Points) -> Array:
    normals = (
        points.inverse @ basix.cell.facet_outward_normals(points.mesh.basix_cell())[points.facet]
    )
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def _power(make: Terms, a: Term, b: Term) -> Term:
    if b.name == "number":
        return make("power", a, b)
    return make("exp", make("multiply", b, make("ln", a)))


def _max(make: Terms, a: Term, b: Term) -> Term:
    return make("max", a, b, make.less(b, a))


def _atan2(make: Terms, y: Term, x: Term) -> Term:
    """Its third operand switches at the cut, and its fourth is steep where it is."""
    radius = make("ln", make("add", make("power", x, 2), make("power", y, 2)))
    return make("atan2", y, x, make("multiply", make.less(y, 0), make.less(x, 0)), radius)


_RULES: dict[type, Callable[..., Term]] = {
    classes.Sum: lambda make, a, b: make("add", a, b),
    classes.Product: lambda make, a, b: make("multiply", a, b),
    classes.Division: lambda make, a, b: make("multiply", a, make("power", b, -1)),
    classes.Power: _power,
    classes.Sqrt: lambda make, a: make("power", a, 0.5),
    classes.Abs: lambda make, a: _max(make, a, make.minus(0, a)),
    classes.MaxValue: _max,
    classes.MinValue: lambda make, a, b: make("min", a, b, make.less(a, b)),
    classes.Conditional: lambda make, *operands: make("where", *operands),
    classes.LT: lambda make, a, b: make.less(a, b),
    classes.GT: lambda make, a, b: make.less(b, a),
    classes.LE: lambda make, a, b: make.minus(1, make.less(b, a)),
    classes.GE: lambda make, a, b: make.minus(1, make.less(a, b)),
    classes.EQ: lambda make, a, b: make("zero", make.minus(a, b)),
    classes.NE: lambda make, a, b: make.minus(1, make("zero", make.minus(a, b))),
    classes.AndCondition: lambda make, a, b: make("multiply", a, b),
    classes.OrCondition: lambda make, a, b: make.minus(
        1, make("multiply", make.minus(1, a), make.minus(1, b))
    ),
    classes.NotCondition: lambda make, a: make.minus(1, a),
    classes.Tan: lambda make, a: make(
        "multiply", make("sin", a), make("power", make("cos", a), -1)
    ),
    classes.Acos: lambda make, a: make.minus(math.pi / 2, make("asin", a)),
    classes.Atan2: _atan2,
}

"""Questions about UFL forms and expressions, and their derivatives."""

from collections import defaultdict
from collections.abc import Iterator

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import extract_coefficients, extract_constants, extract_type
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.measures import with_own_tags
from dolfinx_qvi._fem.types import Datum, Expr
from dolfinx_qvi._runtime.parallel import Array


def is_ufl(value: object) -> bool:
    """Whether this is a UFL expression, as ``Function`` and ``Constant`` are."""
    return isinstance(value, ufl.core.expr.Expr)


def data_of(form: object) -> list[Datum]:
    """The functions and constants in a form, an expression or a list. Anything else has none."""
    if isinstance(form, list):
        return [datum for item in form for datum in data_of(item)]
    if isinstance(form, ufl.Form):
        return [*form.coefficients(), *form.constants()]
    if isinstance(form, fem.Function | fem.Constant):
        return [form]
    return [*extract_coefficients(form), *extract_constants(form)] if is_ufl(form) else []


def functions_of_x(expression: Expr) -> list[Expr]:
    """The largest scalars in it that vary with x alone, other than a bare coordinate."""
    classes, found = ufl.classes, []
    if not extract_type(expression, classes.SpatialCoordinate):
        return []
    known = classes.SpatialCoordinate, classes.ConstantValue, classes.MultiIndex, fem.Constant
    is_plain: dict[Expr, bool] = {}
    for e in unique_post_traversal(expression):
        own = all(is_plain[a] for a in e.ufl_operands) and not isinstance(e, classes.Restricted)
        is_plain[e] = isinstance(e, known) if isinstance(e, classes.Terminal) else own
    waiting, seen = [expression], set()
    while waiting:
        if (e := waiting.pop()) in seen or isinstance(e, classes.Terminal):
            continue
        seen.add(e)
        if not is_plain[e] or isinstance(e, classes.Condition) or e.ufl_shape or e.ufl_free_indices:
            waiting += e.ufl_operands
        elif extract_type(e, classes.SpatialCoordinate) and not isinstance(e, classes.Indexed):
            found.append(e)
    return found


def contains(form: object, datum: Datum) -> bool:
    """Whether a function or constant occurs in a form or expression."""
    return any(item is datum for item in data_of(form))


def under(form: ufl.Form | Expr, kind: type, datum: Datum) -> bool:
    """Whether a function occurs inside an operator of the given class."""
    return any(contains(node, datum) for node in extract_type(form, kind))


def holds_only_slopes(form: ufl.Form, f: fem.Function, part: Part) -> bool:
    """Whether this part of a function is seen to occur only in derivatives."""
    integrals = expand_derivatives(form).integrals()
    waiting, seen = [integral.integrand() for integral in integrals], set()
    while waiting:
        node = waiting.pop()
        if node is f:
            return False
        if isinstance(node, ufl.classes.Indexed) and node.ufl_operands[0] is f:
            index = node.ufl_operands[1][0]
            if not isinstance(index, ufl.classes.FixedIndex) or int(index) in part.entries:
                return False
        elif id(node) not in seen and not isinstance(node, ufl.classes.Grad):
            seen.add(id(node))
            waiting.extend(node.ufl_operands)
    return True


def derivative(form: ufl.Form, f: fem.Function) -> ufl.Form | None:
    """The derivative of a form with respect to a function, or ``None`` if it vanishes."""
    if not contains(form, f):
        return None
    result = expand_derivatives(ufl.derivative(form, f))
    return None if not isinstance(result, ufl.Form) or result.empty() else result


def along_constant(
    form: ufl.Form | Expr, constant: fem.Constant, direction: Array
) -> ufl.Form | Expr | None:
    """The derivative of a form or expression as a constant moves, or ``None`` if it vanishes."""
    if not contains(form, constant):
        return None
    t = ufl.variable(fem.Constant(constant.ufl_domain(), 0.0))
    step = ufl.as_tensor(direction.tolist()) if direction.ndim else float(direction)
    result = expand_derivatives(ufl.diff(ufl.replace(form, {constant: constant + t * step}), t))
    vanishes = (
        result.empty() if isinstance(result, ufl.Form) else isinstance(result, ufl.classes.Zero)
    )
    return None if vanishes else result


def with_fixed_measures(form: ufl.Form) -> ufl.Form:
    """Write into each integral its tags, and the quadrature degree that FFCx would choose for it.

    The form's derivatives then use the same, and so are those of the discrete residual.
    """
    groups = defaultdict(list)
    for integral in with_own_tags(form).integrals():
        key = integral.integral_type(), integral.subdomain_id(), repr(integral.metadata())
        groups[key].append(integral)
    return ufl.Form([fixed for group in groups.values() for fixed in _fix(group)])


def _fix(group: list[ufl.Integral]) -> Iterator[ufl.Integral]:
    metadata = dict(group[0].metadata())
    has_own_rule = metadata.get("quadrature_rule") == "custom" or any(
        element.has_custom_quadrature
        for element in ufl.algorithms.extract_elements(ufl.Form(group))
    )
    if metadata.get("quadrature_degree", -1) < 0 and not has_own_rule:
        integrands = (expand_derivatives(integral.integrand()) for integral in group)
        degree = max(estimate_total_polynomial_degree(integrand) for integrand in integrands)
        metadata["quadrature_degree"] = degree + compute_integrand_scaling_factor(group[0])[1]
    return (integral.reconstruct(metadata=metadata) for integral in group)


def zero_like(form: ufl.Form) -> ufl.Form:
    """A bilinear form that is zero, and whose matrix has room for this one's and for a diagonal."""
    mesh = form.arguments()[0].ufl_function_space().mesh
    v, w = (a[(0,) * len(a.ufl_shape)] if a.ufl_shape else a for a in form.arguments())
    product = fem.Constant(mesh, 0.0) * v * w
    if form.integrals_by_type("interior_facet"):
        return product * ufl.dx + product("+") * ufl.dS
    return product * ufl.dx


def fitting_measure(mesh: Mesh, degree: int = 1) -> ufl.Measure:
    """The cheapest rule that integrates products of two basis functions on affine cells."""
    return ufl.dx(domain=mesh, degree=2 * max(degree, 1))


def h1_product(f: fem.Function, weights: fem.Constant) -> ufl.Form:
    """The linear form w₀(∇f, ∇v) + w₁(f, v). Norms and masses share it, and so one compilation.

    Gradients are taken within each cell. Values at quadrature points have none.
    """
    V, terms = f.function_space, []
    for field in Part.whole(V).fields():
        a, v, element = field.of(f), field.of(ufl.TestFunction(V)), field.element
        integrand, dx = weights[1] * ufl.inner(a, v), ufl.dx(domain=V.mesh)
        if not V.ufl_element().has_custom_quadrature:
            dx = fitting_measure(V.mesh, element.embedded_superdegree)
        if not element.is_quadrature:
            integrand = weights[0] * ufl.inner(ufl.grad(a), ufl.grad(v)) + integrand
        terms.append(integrand * dx)
    return sum(terms[1:], terms[0])

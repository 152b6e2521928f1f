"""Checks on what the user gives a problem."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_type
from ufl.constantvalue import Zero
from ufl.geometry import GeometricFacetQuantity

from dolfinx_qvi._constraints.clauses import Bound, Contact, On, clauses, is_list, is_map, leaves
from dolfinx_qvi._errors import require_count
from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.components import Part, displacement
from dolfinx_qvi._fem.measures import check_tags
from dolfinx_qvi._fem.types import Expr
from dolfinx_qvi._fem.versions import unwrapped
from dolfinx_qvi._runtime.failures import collective
from dolfinx_qvi._runtime.parallel import count


def check_mesh(mesh: object) -> None:
    """Raise unless this is a mesh in double precision."""
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise TypeError(f"mesh must be a Mesh, not {type(mesh).__name__}")
    if mesh.geometry.x.dtype != np.float64:
        raise ValueError(f"the mesh must have float64 coordinates, not {mesh.geometry.x.dtype}")


def check_degree(degree: int) -> None:
    """Raise unless a bounded unknown can have this degree."""
    require_count("degree", degree, 1)
    if degree > 2:
        raise ValueError(f"degree must be 1 or 2, not {degree}: higher ones overshoot their bounds")


def check_unknown(name: str, f: object) -> None:
    """Raise unless this function can be solved for."""
    if not isinstance(f, fem.Function):
        raise TypeError(f"{name} must be a dolfinx.fem.Function, not {type(f).__name__}")
    V = f.function_space
    check_mesh(V.mesh)
    if f.x.array.dtype != np.float64:
        raise ValueError(f"{name} must be real and in double precision, not {f.x.array.dtype}")
    if len(V.component()):
        raise ValueError(f"{name} is a part of another function: collapse its space")


def check_form(name: str, form: object, unknown: fem.Function) -> None:
    """Raise unless this is a residual form for the unknown."""
    if not isinstance(form, ufl.Form):
        raise TypeError(f"{name} must be a UFL form, not {type(form).__name__}")
    if (rank := len(form.arguments())) != 1:
        raise ValueError(
            f"{name} must be a residual form of rank 1, with a test function and no trial "
            f"function, but it has rank {rank}"
        )
    V = unknown.function_space
    check_domain(name, form, V.mesh)
    check_tags(name, form, V.mesh)
    tests = form.arguments()[0].ufl_function_space()
    if tests.ufl_element() != V.ufl_element():
        raise ValueError(f"the test function of {name} is not in the space of its unknown")
    if not symbolic.contains(form, unknown):
        raise ValueError(f"{name} does not contain its unknown")


def check_domain(name: str, form: ufl.Form | Expr, mesh: Mesh) -> None:
    """Raise unless everything in a form or expression lives on this mesh."""
    domains = list(ufl.domain.extract_domains(form))
    domains += [
        datum.ufl_domain() for datum in symbolic.data_of(form) if isinstance(datum, fem.Constant)
    ]
    if any(domain != mesh.ufl_domain() for domain in domains):
        raise ValueError(f"{name} is defined on another mesh than the unknown")


def as_conditions(bcs: Iterable[fem.DirichletBC] | None) -> tuple[fem.DirichletBC, ...]:
    """The conditions as a tuple, which nobody can change behind a solver's back."""
    if not isinstance(bcs, Iterable | None):
        raise TypeError(f"bcs must be a list of DirichletBC, not {type(bcs).__name__}")
    return tuple(bcs or ())


def check_conditions(bcs: Iterable[fem.DirichletBC], unknown: fem.Function) -> None:
    """Raise unless the conditions belong to the unknown's space."""
    V = unknown.function_space
    for bc in bcs:
        if not isinstance(bc, fem.DirichletBC):
            raise TypeError(f"bcs must hold only DirichletBC, not {type(bc).__name__}")
        W = unwrapped(bc.function_space)
        if unwrapped(V).contains(W):
            continue
        twin = W.mesh is unwrapped(V.mesh) and W.element == unwrapped(V).element
        if (
            not twin
            or len(W.component())
            or count(V.mesh.comm, not np.array_equal(W.dofmap.map(), V.dofmap.list))
        ):
            raise ValueError("a boundary condition is not on the function space of its unknown")


def check_unchanged(
    before: Mapping[str, object], now: Mapping[str, object], mesh: Mesh, consequence: str
) -> None:
    """Raise on every rank if any rank has reassigned one of these attributes of a problem."""
    with collective(mesh.comm):
        for name, old in before.items():
            if not _same(old, now[name]):
                raise ValueError(
                    f"problem.{name} was reassigned, but {consequence}. To change a datum, give "
                    "it as a Constant or Function, and change its values in place."
                )


def _same(a: object, b: object) -> bool:
    if isinstance(a, tuple) and isinstance(b, tuple | list):
        return len(a) == len(b) and all(map(_same, a, b))
    return a is b or (isinstance(a, Real) and isinstance(b, Real) and a == b)


def check_scalar(name: str, value: Expr, mesh: Mesh, shape: tuple[int, ...] = ()) -> None:
    """Raise unless this is a number, or a UFL expression on the mesh, scalar or of this shape."""
    _check_expression(name, value, mesh)
    if getattr(value, "ufl_shape", ()) not in ((), shape):
        other = f" or have the shape {shape}" if shape else ""
        raise ValueError(f"{name} must be scalar{other}, but has the shape {value.ufl_shape}")


def _check_expression(name: str, value: Expr, mesh: Mesh) -> None:
    if isinstance(value, Real):
        if math.isnan(value):
            raise ValueError(f"{name} is NaN")
    elif not symbolic.is_ufl(value):
        raise TypeError(
            f"{name} must be a number, a Constant, a Function or a UFL expression, "
            f"not {type(value).__name__}"
        )
    elif value.ufl_free_indices:
        raise ValueError(f"{name} must be scalar, but has free indices")
    elif ufl.algorithms.extract_arguments(value):
        raise ValueError(f"{name} must not contain a test or trial function")
    else:
        check_domain(name, value, mesh)


def _check_leaf(name: str, bound: object, mesh: Mesh) -> None:
    if is_map(bound):
        return
    if callable(bound) and not symbolic.is_ufl(bound) and not isinstance(bound, ufl.Form):
        raise TypeError(
            f"{name} is a callable without the method derivative(u, h) of an ObstacleMap. "
            "If it is a function of x, interpolate it into a Function."
        )
    _check_expression(name, bound, mesh)


def check_bound(name: str, bound: Bound, unknown: fem.Function) -> None:
    """Raise unless this is a bound for the unknown."""
    V = unknown.function_space
    if isinstance(bound, Contact):
        raise TypeError(f"{name} is a Contact: pass that to Problem as contact=")
    for clause in clauses(name, bound, Part.whole(V)):
        _check_leaf(name, clause.bound, V.mesh)
        if symbolic.is_ufl(clause.bound) and extract_type(clause.bound, GeometricFacetQuantity):
            raise ValueError(f"{name} holds a quantity of facets, which has no value at a node")
        if clause.on is not None:
            region = clause.on._region(V.mesh)
            if clause.part.element.discontinuous and region.dim < V.mesh.topology.dim:
                raise ValueError(f"{name} is for DG0, which has nodes only in cells: give On cells")


def check_contact(contact: Contact, unknowns: Sequence[fem.Function]) -> None:
    """Raise unless this is a contact for the first of the unknowns."""
    if not isinstance(contact, Contact):
        raise TypeError(f"contact must be a Contact, not {type(contact).__name__}")
    V = unknowns[0].function_space
    mesh, body, dimension = V.mesh, displacement(V), V.mesh.geometry.dim
    if body is None or not body.can_be_bounded:
        raise ValueError(
            f"Contact needs a displacement: u, or a part of it, must be a vector of {dimension} "
            "continuous Lagrange components of degree 1 or 2. For a scalar, use On."
        )
    gap = contact.gap.bound if isinstance(contact.gap, On) else contact.gap
    _check_leaf("the gap of Contact", gap, mesh)
    if not is_map(gap):
        check_scalar("the gap of Contact", gap, mesh)
    contact._region(mesh)
    if (direction := contact.direction) is None:
        return
    name, entries = "the direction of Contact", leaves(direction)
    if callable(direction) and not symbolic.is_ufl(direction):
        raise TypeError(f"{name} is a callable: interpolate it into a vector Function")
    for entry in entries:
        _check_expression(name, entry, mesh)
    shape = np.shape(direction) if isinstance(direction, np.ndarray) else _shape(direction)
    if shape != (dimension,):
        raise ValueError(f"{name} must have the shape ({dimension},), not {shape}")
    if all(isinstance(entry, Zero) or (isinstance(entry, Real) and not entry) for entry in entries):
        raise ValueError(f"{name} is zero")
    if any(symbolic.contains(entries, f) for f in unknowns):
        raise ValueError(
            f"{name} must not depend on u or the state. It belongs to the undeformed mesh, so a "
            "body may slide far only along a flat obstacle"
        )


def _shape(value: Any) -> tuple[int, ...]:
    if is_list(value):
        return len(value), *max(map(_shape, value), default=())
    return getattr(value, "ufl_shape", ())


def snapshot(value: object) -> object:
    """A copy that keeps what any lists hold now, for :func:`check_unchanged`."""
    if isinstance(value, On):
        return value, snapshot(value.bound)
    if isinstance(value, Contact):
        return value, snapshot(value.gap), snapshot(value.direction)
    return tuple(map(snapshot, value)) if is_list(value) else value  # type: ignore[call-overload]

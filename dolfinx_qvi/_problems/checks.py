"""Checks on what the user gives a problem."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.spaces import is_linear_lagrange
from dolfinx_qvi._fem.types import Expr
from dolfinx_qvi._maps.obstacle_maps import Bound, ObstacleMap
from dolfinx_qvi._runtime.failures import collective
from dolfinx_qvi._runtime.parallel import count


def check_mesh(mesh: object) -> None:
    """Raise unless this is a mesh in double precision."""
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise TypeError(f"mesh must be a Mesh, not {type(mesh).__name__}")
    if mesh.geometry.x.dtype != np.float64:
        raise ValueError(f"the mesh must have float64 coordinates, not {mesh.geometry.x.dtype}")


def check_unknown(name: str, f: object, *, bounded: bool) -> None:
    """Raise unless this function can be solved for, within nodal bounds if ``bounded``."""
    if not isinstance(f, fem.Function):
        raise TypeError(f"{name} must be a dolfinx.fem.Function, not {type(f).__name__}")
    V = f.function_space
    check_mesh(V.mesh)
    if f.x.array.dtype != np.float64:
        raise ValueError(f"{name} must be real and in double precision, not {f.x.array.dtype}")
    if len(V.component()):
        raise ValueError(f"{name} is a part of another function: collapse its space")
    if bounded and not is_linear_lagrange(V):
        raise ValueError(
            f"{name} has the unsupported element {V.ufl_element()}. Bounds are imposed at the "
            "nodes, which is sound only for scalar, continuous Lagrange elements of degree 1 (P1 "
            "or Q1): higher degrees overshoot between nodes, and discontinuous ones are not in H¹."
        )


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
        W = getattr(bc.function_space, "_cpp_object", bc.function_space)
        if V._cpp_object.contains(W):
            continue
        twin = W.mesh is V.mesh._cpp_object and W.element == V._cpp_object.element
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


def check_scalar(name: str, value: Expr, mesh: Mesh) -> None:
    """Raise unless this is a number or a scalar UFL expression on the mesh."""
    if isinstance(value, Real):
        if math.isnan(value):
            raise ValueError(f"{name} is NaN")
    elif not symbolic.is_ufl(value):
        raise TypeError(
            f"{name} must be a number, a Constant, a Function or a UFL expression, "
            f"not {type(value).__name__}"
        )
    elif value.ufl_shape != () or value.ufl_free_indices:
        raise ValueError(f"{name} must be scalar, but has the shape {value.ufl_shape}")
    elif ufl.algorithms.extract_arguments(value):
        raise ValueError(f"{name} must not contain a test or trial function")
    else:
        check_domain(name, value, mesh)


def check_bound(name: str, bound: Bound, mesh: Mesh) -> None:
    """Raise unless this is a bound."""
    if bound is None or (not symbolic.is_ufl(bound) and isinstance(bound, ObstacleMap)):
        return
    if callable(bound) and not symbolic.is_ufl(bound) and not isinstance(bound, ufl.Form):
        raise TypeError(
            f"{name} is a callable without the method derivative(u, h) of an ObstacleMap. "
            "If it is a function of x, interpolate it into a Function."
        )
    check_scalar(name, bound, mesh)

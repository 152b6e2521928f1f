"""Checks on the expressions that users give."""

import math
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_type
from ufl.geometry import GeometricFacetQuantity

from dolfinx_qvi._constraints.clauses import On, is_list, is_map, leaves, region_of
from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.types import Expr


def check_domain(name: str, form: ufl.Form | Expr, mesh: Mesh) -> None:
    """Raise unless everything in a form or expression lives on this mesh."""
    domains = list(ufl.domain.extract_domains(form))
    domains += [
        datum.ufl_domain() for datum in symbolic.data_of(form) if isinstance(datum, fem.Constant)
    ]
    if any(domain != mesh.ufl_domain() for domain in domains):
        raise ValueError(f"{name} is defined on another mesh than the unknown")


def check_scalar(name: str, value: Expr, mesh: Mesh, shape: tuple[int, ...] = ()) -> None:
    """Raise unless this is a number, or a UFL expression on the mesh, scalar or of this shape."""
    check_expression(name, value, mesh)
    if getattr(value, "ufl_shape", ()) not in ((), shape):
        other = f" or have the shape {shape}" if shape else ""
        raise ValueError(f"{name} must be scalar{other}, but has the shape {value.ufl_shape}")


def check_expression(name: str, value: Expr, mesh: Mesh) -> None:
    """Raise unless this is a number, or a UFL expression on the mesh."""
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


def check_leaf(name: str, bound: object, mesh: Mesh) -> None:
    """Raise unless this is one of those, or a map."""
    if is_map(bound):
        return
    if callable(bound) and not symbolic.is_ufl(bound) and not isinstance(bound, ufl.Form):
        raise TypeError(
            f"{name} is a callable without the method derivative(u, h) of an ObstacleMap. "
            "If it is a function of x, interpolate it into a Function."
        )
    check_expression(name, bound, mesh)


def check_nodal(name: str, bound: object, on: On | None, part: Part) -> None:
    """Raise unless a scalar or a map has values at the nodes of a component, where it is ``on``."""
    mesh = part.V.mesh
    check_leaf(name, bound, mesh)
    if not is_map(bound):
        check_scalar(name, bound, mesh)
    if symbolic.is_ufl(bound) and extract_type(bound, GeometricFacetQuantity):
        raise ValueError(f"{name} holds a quantity of facets, which has no value at a node")
    if (
        on is not None
        and region_of(on, mesh).dim < mesh.topology.dim
        and part.element.discontinuous
    ):
        raise ValueError(f"{name} is for DG0, which has nodes only in cells: give On cells")


def unwrapped_bound(bound: object) -> tuple[object, On | None]:
    """A scalar bound without any ``On``, and that."""
    return (bound.bound, bound) if isinstance(bound, On) else (bound, None)


def check_vector(name: str, vector: Any, body: Part) -> None:
    """Raise unless this is a list or a vector in UFL, with the shape of a displacement."""
    if callable(vector) and not symbolic.is_ufl(vector):
        raise TypeError(f"{name} is a callable: interpolate it into a vector Function")
    for entry in leaves(vector):
        check_expression(name, entry, body.V.mesh)
    shape = np.shape(vector) if isinstance(vector, np.ndarray) else _shape(vector)
    if shape != body.shape:
        raise ValueError(f"{name} must have the shape {body.shape}, not {shape}")


def _shape(value: Any) -> tuple[int, ...]:
    if is_list(value):
        return len(value), *max(map(_shape, value), default=())
    return getattr(value, "ufl_shape", ())

"""Checks on what the user gives a problem."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_qvi._constraints.clauses import Bound, On, clauses, is_list
from dolfinx_qvi._constraints.contact import Contact
from dolfinx_qvi._constraints.expressions import check_domain, check_nodal, check_scalar
from dolfinx_qvi._constraints.imposed import Constraint
from dolfinx_qvi._errors import require_count
from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.components import Part, displacement
from dolfinx_qvi._fem.measures import check_tags
from dolfinx_qvi._fem.versions import unwrapped
from dolfinx_qvi._inner.damping import Damping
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


def check_bound(name: str, bound: Bound, unknown: fem.Function) -> None:
    """Raise unless this is a bound for the unknown."""
    V = unknown.function_space
    if isinstance(bound, Constraint):
        keyword = "contact=" if isinstance(bound, Contact) else "one of its constraints="
        raise TypeError(f"{name} is a {type(bound).__name__}: pass that to Problem as {keyword}")
    for clause in clauses(name, bound, Part.whole(V)):
        check_nodal(name, clause.bound, clause.on, clause.part)


def check_body(body: object, u: fem.Function) -> None:
    """Raise unless this can be said of the unknown."""
    if not isinstance(body, bool | None):
        raise TypeError(f"body must be True, False or None, not {body!r}")
    if body and displacement(u.function_space) is None:
        raise ValueError(
            "body=True needs a displacement: u, or a part of it, must be a continuous Lagrange "
            "vector with an entry for each coordinate, or with one more on a flat mesh"
        )


def check_damping(damping: object, u: fem.Function, contacts: Sequence[Contact]) -> None:
    """Raise unless this can lead the unknown."""
    if damping is None:
        return
    if not isinstance(damping, Damping):
        raise TypeError(f"damping must be a Damping or None, not {type(damping).__name__}")
    body = displacement(u.function_space)
    if body is None or body.path:
        raise ValueError("Damping needs a u that is a displacement, and no part of a mixed space")
    check_scalar("the coefficient of Damping", damping.coefficient, u.function_space.mesh)
    if any(own.previous is not None for own in contacts):
        raise ValueError(
            "a Contact of a damped problem takes no previous: its slip counts from each move"
        )


def as_contacts(contact: object) -> list[Contact]:
    """Those of the argument ``contact``."""
    given: Sequence[Any] = (
        [] if contact is None else contact if isinstance(contact, list | tuple) else [contact]
    )
    for own in given:
        if not isinstance(own, Contact):
            raise TypeError(
                f"contact must be a Contact or a list of them, not {type(own).__name__}"
            )
    return list(given)


def as_constraints(constraints: object) -> tuple[Constraint, ...]:
    """Those of the argument ``constraints``."""
    if not isinstance(constraints, Iterable | None) or symbolic.is_ufl(constraints):
        raise TypeError(f"constraints must be a list, not {type(constraints).__name__}")
    for own in (given := tuple(constraints or ())):
        if isinstance(own, Contact):
            raise TypeError("constraints holds a Contact: pass that to Problem as contact=")
        if not isinstance(own, Constraint):
            raise TypeError(f"constraints may hold a NormBound or a Simplex, not {own!r}")
    return given


def snapshot(value: object) -> object:
    """A copy that keeps what any lists hold now, for :func:`check_unchanged`."""
    if isinstance(value, On):
        return value, snapshot(value.bound)
    if isinstance(value, Contact):
        return value, snapshot(value.gap), snapshot(value.direction)
    return tuple(map(snapshot, value)) if is_list(value) else value  # type: ignore[call-overload]

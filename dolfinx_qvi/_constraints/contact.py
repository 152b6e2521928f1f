"""Contact as users state it, and contact along directions that belong to the undeformed mesh."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_type
from ufl.constantvalue import Zero
from ufl.geometry import GeometricFacetQuantity

from dolfinx_qvi._constraints.clauses import (
    On,
    is_map,
    kept_region,
    leaves,
    located,
    region_of,
)
from dolfinx_qvi._constraints.expressions import (
    check_leaf,
    check_scalar,
    check_vector,
    unwrapped_bound,
)
from dolfinx_qvi._constraints.field import Subfield
from dolfinx_qvi._constraints.imposed import (
    Constraint,
    Imposed,
    Planes,
    Site,
    Term,
    across,
    rows_of,
)
from dolfinx_qvi._constraints.obstacle_maps import ObstacleMap
from dolfinx_qvi._constraints.obstacles.obstacle import (
    Obstacle,
    Outside,
    Solid,
    check_obstacle,
    data_of,
)
from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.boundary import boundary_facets
from dolfinx_qvi._fem.components import Part, displacement
from dolfinx_qvi._fem.nodes import Nodes
from dolfinx_qvi._fem.regions import Region
from dolfinx_qvi._fem.spaces import load, owned, storage_of
from dolfinx_qvi._fem.types import Expr, Scalar
from dolfinx_qvi._fem.versions import unwrapped
from dolfinx_qvi._runtime.parallel import Array, count

# A share of a direction that is only the rounding of a mesh, and of the normals of small facets.
_NONE = 1e-10


@dataclass(frozen=True, eq=False)
class Contact(Constraint):
    """Contact with a rigid obstacle, at the nodes of some boundary facets or of a sheet.

    With an :class:`Obstacle`, x + u stays outside that. Otherwise u·direction ≤ gap. In a mixed
    space it acts on the first vector field that has an entry for each coordinate. On a flat mesh,
    a vector with one entry more is a sheet that moves in space.

    Attributes:
        gap: An :class:`Obstacle`, or any scalar bound, which may hold x, u and the state.
        facets: Local indices, as ``tags.find`` and ``locate_entities_boundary`` give them. By
            default the whole boundary of a solid, or all of a sheet.
        direction: A list of numbers, or a vector in UFL that holds no unknown. By default the
            outward unit normal, averaged to the nodes, for which ``ufl.FacetNormal`` stands here
            and in the gap. An :class:`Obstacle` takes none.
        friction: Coulomb's coefficient: a number, ``Constant`` or UFL expression, which may hold x
            and the state. With ``math.inf``, a node sticks wherever there is pressure.
        previous: The ``Function`` that the slip is measured from, in the space of u or of its
            displacement. By default it is zero. :func:`evolve` keeps it up to date in either case.
    """

    gap: Scalar | ObstacleMap | Obstacle | On
    facets: Array | None = None
    direction: Sequence[Scalar] | Array | Expr | None = None
    _: KW_ONLY
    friction: Scalar = 0.0
    previous: fem.Function | None = None

    def _check(self, unknowns: Sequence[fem.Function]) -> None:
        V = unknowns[0].function_space
        mesh, body = V.mesh, displacement(V)
        if body is None or not body.can_be_bounded:
            raise ValueError(
                f"Contact needs a displacement: u, or a part of it, must be a vector of "
                f"{mesh.geometry.dim} continuous Lagrange components of degree 1 or 2. For a "
                f"scalar, use On{': it has no direction for friction' * has_friction(self)}."
            )
        _check_friction(self.friction, mesh)
        if self.previous is not None:
            whole_previous(self.previous, unknowns[0])
        gap, region = unwrapped_bound(self.gap)[0], self._region(body)
        if isinstance(gap, Obstacle):
            if self.direction is not None:
                raise ValueError("Contact with an Obstacle takes no direction: that has its normal")
            check_obstacle(gap, body, unknowns[0])
            return
        check_leaf("the gap of Contact", gap, mesh)
        if not is_map(gap):
            check_scalar("the gap of Contact", gap, mesh)
        if self.direction is not None:
            _check_direction(self.direction, body, unknowns)
        has_normal = region.dim < mesh.topology.dim and len(body.parts) == mesh.geometry.dim
        if not has_normal and (self.direction is None or _holds_a_normal(self._data(unknowns[0]))):
            raise ValueError(
                "a sheet has no outward normal: give Contact a direction without FacetNormal, or "
                "an Obstacle"
            )

    def _data(self, u: fem.Function) -> list[object]:
        gap, body = unwrapped_bound(self.gap)[0], displacement(u.function_space)
        if isinstance(gap, Obstacle) and body is not None:
            return data_of(gap, body)
        return leaves([gap, self.direction])

    def _imposed(self, site: Site) -> Imposed:
        """Its nodes are those of a scalar space, which is also that of the pressure."""
        stated = displacement(site.stated.function_space)
        assert stated is not None
        body, region, (gap, on) = site.part(stated), self._region(stated), unwrapped_bound(self.gap)
        scalar = fem.Function(fem.functionspace(region.mesh, body.parts[0].element))
        nodes = region.nodes(scalar, whole := Part.whole(scalar.function_space))
        if on is not None:
            nodes = nodes.among(region_of(on, region.mesh).nodes(scalar, whole))
        if isinstance(gap, Obstacle):
            return Outside(gap, site, body, nodes, region)
        return _AlongADirection(gap, self.direction, site, body, nodes, region)

    def _region(self, body: Part) -> Region:
        mesh = body.V.mesh
        if self.facets is not None:
            return kept_region(self, mesh, lambda: _on_the_boundary(mesh, self.facets))
        if len(body.parts) > mesh.topology.dim:
            return Region.whole(mesh)
        return Region(mesh, mesh.topology.dim - 1, boundary_facets(mesh))


def has_friction(contact: Contact) -> bool:
    """A ``Constant`` that is zero counts, since it may change."""
    return not (isinstance(contact.friction, Real) and contact.friction == 0)


def shift_of(contact: Contact) -> Any:
    """That of its obstacle, if it has one."""
    gap = unwrapped_bound(contact.gap)[0]
    return gap.shift if isinstance(gap, Obstacle) else None


def whole_previous(previous: object, u: fem.Function) -> fem.Function:
    """A contact's ``previous``, or the function that it is a part of. Collective."""
    name, V, body = "the previous of Contact", u.function_space, displacement(u.function_space)
    assert body is not None
    if not isinstance(previous, fem.Function):
        raise TypeError(f"{name} must be a Function, not {type(previous).__name__}")
    if storage_of(previous) == storage_of(u):
        raise ValueError(f"{name} is u itself, which never slips from there: give it u.copy()")
    W = previous.function_space
    if W.mesh is not V.mesh:
        raise ValueError(f"{name} lies in another space than u: it is on another mesh")
    if not len(W.component()):
        if W.ufl_element() in (V.ufl_element(), body.element):
            return previous
    elif tuple(W.component()) == body.path and unwrapped(V).contains(unwrapped(W)):
        return fem.Function(V, previous.x, previous.name)
    raise ValueError(
        f"{name} lies in another space than u: it has the element {W.ufl_element()}, and the "
        f"displacement has {body.element}. Interpolate it into a whole Function of that element."
    )


def has_walls(contact: Contact) -> bool:
    """Whether it keeps track of the way by which its nodes have come."""
    gap = unwrapped_bound(contact.gap)[0]
    return isinstance(gap, Obstacle) and isinstance(gap.distance, Solid)


def _check_friction(friction: Any, mesh: Mesh) -> None:
    name = "the friction of Contact"
    if isinstance(friction, bool):
        raise TypeError(f"{name} must be a coefficient, not {friction}")
    check_scalar(name, friction, mesh)
    if isinstance(friction, Real | fem.Constant) and float(friction) < 0:
        raise ValueError(f"{name} is negative: {float(friction):g}")
    if symbolic.is_ufl(friction) and extract_type(friction, GeometricFacetQuantity):
        raise ValueError(f"{name} holds a quantity of facets, which has no value at a node")


def _on_the_boundary(mesh: Mesh, facets: object) -> Region:
    region = located(mesh, mesh.topology.dim - 1, facets, "the facets of Contact")
    if inner := count(mesh.comm, ~np.isin(region.entities, boundary_facets(mesh))):
        raise ValueError(f"{inner} of the facets of Contact are not on the boundary")
    return region


def _holds_a_normal(data: list[object]) -> bool:
    expressions = filter(symbolic.is_ufl, data)
    return any(extract_type(own, ufl.FacetNormal) for own in expressions)


def _check_direction(direction: Any, body: Part, unknowns: Sequence[fem.Function]) -> None:
    name, entries = "the direction of Contact", leaves(direction)
    check_vector(name, direction, body)
    if all(isinstance(entry, Zero) or (isinstance(entry, Real) and not entry) for entry in entries):
        raise ValueError(f"{name} is zero")
    if any(symbolic.contains(entries, f) for f in unknowns):
        raise ValueError(
            f"{name} must not depend on u or the state. It belongs to the undeformed mesh: for a "
            "body that slides far along a curved surface, use an Obstacle"
        )


class _AlongADirection(Imposed):
    def __init__(
        self, gap: Any, direction: Any, site: Site, body: Part, nodes: Nodes, region: Region
    ) -> None:
        self._assembler, mesh = site.equation.assembler, region.mesh
        direction = ufl.FacetNormal(mesh) if direction is None else direction
        data = [gap, *(ufl.as_ufl(direction[i]) for i in range(len(body.parts)))]
        self._normal, self._measured = None, -1
        if _holds_a_normal(data):
            self._normal = site.equation.unknown.copy()
            normal = {ufl.FacetNormal(mesh): body.of(self._normal)}
            data = [ufl.replace(own, normal) if symbolic.is_ufl(own) else own for own in data]
        super().__init__(
            Subfield.of(body), nodes, region, [site.source(own, nodes) for own in data]
        )
        self.limit = self.sources[0]

    def refresh(self) -> None:
        """Follow the mesh and the direction."""
        if self._normal is not None and self._measured != self._assembler.geometry_version:
            assert self.region is not None
            self._measured, normals = self._assembler.geometry_version, 0 * owned(self._normal)
            every = self.region.nodes(self.nodes.like, self.nodes.part)
            normals[rows_of(every, self.field.parts)] = self.region.normals(every)
            load(self._normal, normals)
        d = np.column_stack([entry.values() for entry in self.sources[1:]])
        if where := self.nodes.where(~np.isfinite(d).all(axis=1)):
            raise ValueError(f"the direction of Contact is NaN or infinite {where}")
        length = np.linalg.norm(d, axis=1, keepdims=True)
        if where := self.nodes.where(length[:, 0] == 0):
            raise ValueError(f"the direction of Contact is zero {where}")
        self._normals, self._scale = d * (np.abs(d) > _NONE * length) / length, 1 / length[:, 0]

    def scale(self) -> Array:
        return self._scale

    def planes(self, y: Array, *, afresh: bool) -> Planes:
        levels = self._scale * self.sources[0].values()
        return Planes(self._normals[:, None], levels[:, None], self._terms)

    def absent(self, y: Array) -> Planes:
        """The normals stay, since a fingerprint is taken along them."""
        return replace(super().absent(y), normals=self._normals[:, None])

    def _terms(self, y: Array) -> list[Term]:
        (gap, *direction), scale = self.sources, self._scale
        turns = across(self._normals, scale[:, None, None] * np.eye(len(direction)))
        by_direction = (Term(d, 0, -scale * y[:, i], turns[:, i]) for i, d in enumerate(direction))
        return [Term(gap, 0, scale), *by_direction]

"""Bounds as users give them, and what they say of each component."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_qvi._constraints.obstacle_maps import ObstacleMap
from dolfinx_qvi._errors import require_count
from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.regions import Region
from dolfinx_qvi._fem.spaces import same_layout
from dolfinx_qvi._fem.types import Scalar
from dolfinx_qvi._runtime.failures import collective
from dolfinx_qvi._runtime.parallel import Array, count

NO_BOUND = 1e10
"""Where a function cannot be bounded, a number this large is taken to mean that it is not."""


@dataclass(frozen=True, eq=False)
class On:
    """A bound that holds only at the nodes of some mesh entities, their boundaries included.

    Attributes:
        bound: Any other bound, or a list of them.
        dim: That of the entities: 0 for vertices, and up to that of the cells.
        entities: Their local indices, as ``tags.find`` and ``locate_entities`` give them.
    """

    bound: "Bound"
    dim: int
    entities: Array


Bound: TypeAlias = Scalar | ObstacleMap | On | Sequence["Bound"] | None


# An On or a Contact is tied to the mesh on which it is first used.
_regions: WeakKeyDictionary[object, Region] = WeakKeyDictionary()


def region_of(on: On, mesh: Mesh) -> Region:
    """Its entities. The first call is collective."""
    require_count("the dim of On", on.dim)
    if on.dim > mesh.topology.dim:
        raise ValueError(f"the dim of On must be at most {mesh.topology.dim}, as the mesh's")
    return kept_region(on, mesh, lambda: located(mesh, on.dim, on.entities, "the entities of On"))


def kept_region(owner: object, mesh: Mesh, find: Callable[[], Region]) -> Region:
    """The region that was found for this object at its first use."""
    if owner not in _regions:
        _regions[owner] = find()
    if _regions[owner].mesh is not mesh:
        kind = type(owner).__name__
        raise ValueError(f"this {kind} was used on another mesh: make a new one for each mesh")
    return _regions[owner]


def located(mesh: Mesh, dim: int, entities: object, name: str) -> Region:
    """The region of a user's indices. Collective."""
    mesh.topology.create_entities(dim)
    local = mesh.topology.index_map(dim)
    with collective(mesh.comm):
        indices = np.asarray(entities)
        if indices.ndim != 1 or (len(indices) and indices.dtype.kind not in "iu"):
            raise TypeError(f"{name} must be a list of integer indices, such as tags.find(1)")
        if ((indices < 0) | (indices >= local.size_local + local.num_ghosts)).any():
            raise ValueError(f"{name} are out of the range of local entities of dimension {dim}")
    if not count(mesh.comm, len(indices)):
        warnings.warn(f"{name} are empty on every rank, so nothing is bounded there", stacklevel=2)
    return Region(mesh, dim, indices.astype(np.int32))


@dataclass(frozen=True)
class Clause:
    """What a bound says of one component.

    Attributes:
        bound: A scalar, or a map.
        part: The component.
        on: Where it holds, or ``None`` for everywhere.
        given_for: The part that the bound was written for.
    """

    bound: Scalar | ObstacleMap
    part: Part
    on: On | None
    given_for: Part


def is_list(bound: object) -> bool:
    """Whether it gives one entry for each part."""
    return isinstance(bound, list | tuple) or (isinstance(bound, np.ndarray) and bound.ndim > 0)


def is_map(bound: object) -> bool:
    """Whether it is an ``ObstacleMap``. UFL expressions can be called, too."""
    return not symbolic.is_ufl(bound) and isinstance(bound, ObstacleMap)


def leaves(bound: object) -> list[object]:
    """The numbers, expressions and maps in a bound."""
    if isinstance(bound, On):
        return leaves(bound.bound)
    if is_list(bound):
        return [leaf for item in bound for leaf in leaves(item)]  # type: ignore[attr-defined]
    return [] if bound is None else [bound]


def clauses(name: str, bound: Bound, part: Part, on: On | None = None) -> Iterator[Clause]:
    """Those of a bound on this part of the unknown. Raises if the shapes do not fit. Collective."""
    where = "the unknown" if not part.path else part.name("V")
    if isinstance(bound, On):
        if on is not None:
            raise ValueError(f"{name} has an On within an On: intersect their entities instead")
        yield from clauses(name, bound.bound, part, bound)
    elif is_list(bound):
        if len(entries := list(bound)) != len(part.parts) or not part.parts:  # type: ignore[arg-type]
            wanted = (
                f"{len(part.parts)} parts, with one entry for each" if part.parts else "no parts"
            )
            raise (ValueError if part.parts else _NotScalar)(
                f"{name} has the wrong shape: it gives a list of {len(entries)} entries for "
                f"{where}, which has {wanted}"
            )
        for entry, own in zip(entries, part.parts, strict=True):
            yield from clauses(name, entry, own, on)
    elif bound is not None:
        shape = bound.ufl_shape if symbolic.is_ufl(bound) else ()  # type: ignore[union-attr]
        if shape not in ((), part.shape):
            wanted = f"scalar or have the shape {part.shape} of {where}" if part.shape else "scalar"
            raise ValueError(f"{name} must be {wanted}, but has the shape {shape}")
        for component in part.components():
            if not component.can_be_bounded:
                _require_absent(name, bound, component)
                continue
            scalar = component.within(part, bound) if shape else bound
            yield Clause(scalar, component, on, part)


class _NotScalar(TypeError, ValueError):
    """A list for a scalar has both the wrong type and the wrong shape."""


def _require_absent(name: str, bound: object, part: Part) -> None:
    """A function in the unknown's own space has values for the parts that it leaves free, too."""
    if isinstance(bound, fem.Function) and same_layout(part.V, bound.function_space):
        if not count(part.V.mesh.comm, np.abs(bound.x.array[part.dofs()]) < NO_BOUND):
            return
    elif isinstance(bound, Real) and math.isinf(bound):
        return
    what = part.name("V") if part.path else "the unknown"
    raise ValueError(
        f"{name} is given for {what}, which has the unsupported element {part.element}. Bounds are "
        "imposed at the nodes of continuous Lagrange elements of degree 1 or 2, or of DG0: higher "
        "degrees overshoot between nodes, and other discontinuous ones are not in H¹. Leave such "
        "a part free, by None in a list or by infinite values in a Function."
    )

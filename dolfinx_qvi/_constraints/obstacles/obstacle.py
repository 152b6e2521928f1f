"""A rigid body in space, and the planes by which it keeps the nodes of a contact outside."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_qvi._constraints.clauses import leaves
from dolfinx_qvi._constraints.expressions import check_scalar, check_vector
from dolfinx_qvi._constraints.field import Subfield
from dolfinx_qvi._constraints.imposed import Imposed, Planes, Site, Term
from dolfinx_qvi._constraints.obstacles.facets import Facets
from dolfinx_qvi._constraints.obstacles.level_set import LevelSet
from dolfinx_qvi._constraints.obstacles.shape import Shape
from dolfinx_qvi._constraints.obstacles.tracking import Track, Tracker
from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.nodes import Nodes
from dolfinx_qvi._fem.regions import Region
from dolfinx_qvi._fem.spaces import bounding_box, storage_of
from dolfinx_qvi._fem.types import Expr
from dolfinx_qvi._runtime.failures import collective
from dolfinx_qvi._runtime.parallel import Array, count
from dolfinx_qvi._runtime.precision import ROUNDING

# Of the body's size: above the rounding of a file, and below the size of its cells and of facets.
_NEAR = 1e-5
_STRIDE = 0.25  # Likewise how far a falling body goes at first, before it looks again.


class Solid(ABC):
    """What stands for the distance of an obstacle from a file.

    Attributes:
        box: Two rows, with its lowest and its highest x, y and z.
    """

    box: Array

    @abstractmethod
    def shape(self, dimension: int) -> Facets:
        """That which a body of this dimension meets."""


@dataclass(frozen=True, eq=False)
class Obstacle:
    """A rigid body in space, as the gap of a :class:`Contact`. x + u then stays outside it.

    Attributes:
        distance: Takes a position as a UFL vector, and returns a UFL scalar that is positive
            outside. Only its zero set must be exact, and it must have a slope there. It may hold
            ``Constant`` objects and the state.
        shift: A vector ``Constant`` that moves the body.
    """

    distance: Callable[[Expr], Expr] | Solid
    _: KW_ONLY
    shift: fem.Constant | Expr | Sequence[float] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.distance, Solid) and (
            not callable(self.distance) or symbolic.is_ufl(self.distance)
        ):
            raise TypeError(
                "the distance of Obstacle must be a function of the position, such as "
                f"lambda y: y[1] - 0.5, not {type(self.distance).__name__}"
            )


def data_of(obstacle: Obstacle, body: Part) -> list[object]:
    """Its shift, and its distance at a position that stands for those of a displacement."""
    found = leaves(obstacle.shift)
    if not isinstance(obstacle.distance, Solid):
        found.append(obstacle.distance(fem.Constant(body.V.mesh, np.zeros(body.shape))))
    return found


def check_obstacle(obstacle: Obstacle, body: Part, u: fem.Function) -> None:
    """Raise unless a displacement, which is a part of u, can meet it. Collective."""
    mesh, dimension = body.V.mesh, len(body.parts)
    if obstacle.shift is not None:
        check_vector("the shift of Obstacle", obstacle.shift, body)
    with collective(mesh.comm):
        data = data_of(obstacle, body)
        if isinstance(obstacle.distance, Solid):
            obstacle.distance.shape(dimension)
    if not isinstance(obstacle.distance, Solid):
        check_scalar("the distance of Obstacle", data[-1], mesh)
    functions = [f for f in symbolic.data_of(data) if isinstance(f, fem.Function)]
    if storage_of(u) in map(storage_of, functions):
        raise ValueError("an Obstacle must not hold u. Its distance is taken at y = x + u")


class _Seen(NamedTuple):
    y: Array
    track: Track


class Outside(Imposed):
    """The constraint that some nodes of a body, in a scalar space, stay outside an obstacle."""

    can_be_passed = True

    def __init__(
        self, obstacle: Obstacle, site: Site, body: Part, nodes: Nodes, region: Region
    ) -> None:
        assembler, dimension = site.equation.assembler, len(body.parts)
        self._assembler, self._size = assembler, np.ptp(bounding_box(region.mesh), axis=0).max()
        self._shape: Shape
        if isinstance(obstacle.distance, Solid):
            self._shape = obstacle.distance.shape(dimension)
        else:
            self._shape = LevelSet(obstacle.distance, site, nodes, dimension, self._size)
        entries = [] if obstacle.shift is None else [obstacle.shift[i] for i in range(dimension)]
        self._shift = [site.source(entry, nodes) for entry in entries]
        super().__init__(Subfield.of(body), nodes, region, [*self._shift, *self._shape.sources])
        self._fixed, self._measured = site.equation.fixed[self.rows], -1
        self._whence = None if site.whence is None else site.whence[self.rows]
        self.refresh()
        self.planes_each = self._tracker.planes_each
        self.is_straight = not (self._shape.is_curved or self._shape.has_creases)

    def refresh(self) -> None:
        """Follow the mesh."""
        if self._measured != self._assembler.geometry_version:
            nodes, axes, context = self.nodes, range(self.rows.shape[1]), self._assembler.context
            self._measured, self._seen = self._assembler.geometry_version, list[_Seen]()
            self._x = np.column_stack([nodes.coordinate(axis) for axis in axes])
            by_cell = (nodes.coordinate(axis, by_cell=True) for axis in axes)
            inwards = np.column_stack([nodes.mean(x.mean(axis=1)[:, None] - x) for x in by_cell])
            inwards /= np.maximum(np.linalg.norm(inwards, axis=1), _NEAR * self._size)[:, None]
            around = self._fixed, inwards, _NEAR * self._size
            self._tracker = Tracker(context.comm, context.native, self._shape, *around)
        self._is_starting = True

    def planes(self, y: Array, *, afresh: bool) -> Planes:
        origins, tracker = self._origins(), self._tracker
        before = None if afresh else self._recalled(y, origins - self._x)
        track = tracker.track(origins + y, tracker.inwards, before, recalls=False)
        return self._planes(origins, y, track, afresh)

    def landings(self, y: Array) -> Array:
        points = self._origins() + y
        ways = self._shape.landings(points) - points
        is_held = self._fixed & (np.abs(ways) > self._tracker.near)
        return y + ways * ~(self._fixed | is_held.any(axis=1, keepdims=True))

    def _origins(self) -> Array:
        """Where the nodes are without a displacement, as the shape sees them."""
        origins = self._x.copy()
        for axis, entry in enumerate(self._shift):
            origins[:, axis] -= entry.values()
        return origins

    def _recalled(self, y: Array, offsets: Array) -> Track | None:
        """If the nodes are where they were last, or when a solve began, no wall may have passed."""
        tracker, comm = self._tracker, self.nodes.mesh.comm
        if self._whence is not None:
            track = tracker.track(self._whence + offsets, tracker.inwards, None, recalls=False)
            self._seen, self._whence = [_Seen(y, track)], None
        for seen in reversed(self._seen):
            if not count(comm, ~self._fixed & (np.abs(y - seen.y) > tracker.near)):
                self._seen = [seen] if self._is_starting else self._seen
                self._is_starting = False
                return seen.track
        last = replace(self._seen[-1].track, anchors=None) if self._seen else None
        self._seen, self._is_starting = [] if self._is_starting else self._seen, False
        return last

    def _renewed(self, origins: Array, before: Track, afresh: bool, y: Array, r: Array) -> Planes:
        r = r * ~self._fixed
        sizes = np.linalg.norm(r, axis=1, keepdims=True)
        support = np.divide(r, sizes, out=self._tracker.inwards.copy(), where=sizes > 0)
        track = self._tracker.track(origins + y, support, before, recalls=True)
        return self._planes(origins, y, track, afresh)

    def _planes(self, origins: Array, y: Array, track: Track, afresh: bool) -> Planes:
        if not afresh:
            self._seen[1:] = [_Seen(y, track)]
        bends = [self._shape.hessians(track.plane(i)) for i in range(self.planes_each)]
        curved = [own for own in bends if own is not None]
        hessians = np.stack(curved, axis=1) if curved else None
        return Planes(
            -track.faces.normals,
            track.faces.gaps(origins[:, None]),
            lambda _: self._terms(track, hessians),
            slack=max(self._shape.slack, ROUNDING * self._size),
            hessians=None if hessians is None else hessians.__getitem__,
            secants=partial(_secants, track),
            hollows=lambda nodes: self._shape.hollows(track.nearest.feet[nodes])[:, None],
            renewed=partial(self._renewed, origins, track, afresh),
            reach=_STRIDE * self._size,
        )

    def _terms(self, track: Track, hessians: Array | None) -> list[Term]:
        terms = []
        for plane in range(self.planes_each):
            terms += self._shape.terms(faces := track.plane(plane), plane)
            for axis, entry in enumerate(self._shift):
                turn = None if hessians is None else -hessians[:, plane, axis]
                terms.append(Term(entry, plane, -faces.normals[:, axis], turn))
        return terms


def _secants(track: Track, nodes: Array) -> Array:
    normals = track.faces.normals[nodes]
    along = np.eye(normals.shape[2]) - normals[:, :, :, None] * normals[:, :, None, :]
    return track.bends[nodes, None, None, None] * along

"""Follows the faces of an obstacle that each node may rest on, as the nodes move.

The nearest face is not enough. In a groove or a corner a node rests on two or three at once, and
would go to and fro between them. And beyond a thin wall, the nearest face is on the wrong side.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_qvi._constraints.obstacles.shape import Patches, Shape
from dolfinx_qvi._constraints.polytopes import Polytopes
from dolfinx_qvi._native.routines import Routines
from dolfinx_qvi._petsc.block_diagonal import DEPENDENT
from dolfinx_qvi._runtime.parallel import Array, count

_BENDING = 4  # A probe on a curved face sinks in by less than this many times the estimate.
# A new face takes the place of an old one whose normal has a larger cosine with it than this,
# rather than an empty place. It then starts with that one's side.
_SUCCESSOR = 0.5


@dataclass(frozen=True)
class Track:
    """What is known of the nodes at some positions, which are taken before the obstacle's shift.

    Attributes:
        faces: By node and plane.
        anchors: For each node, a point just outside from which it can reach its position.
    """

    faces: Patches
    anchors: Array | None

    def plane(self, number: int) -> Patches:
        """That of each node."""
        return Patches(*(own[:, number] for own in self.faces))


@dataclass(frozen=True)
class Tracker:
    """Its methods are collective.

    Attributes:
        comm: The ranks.
        native: The compiled loops.
        shape: The obstacle.
        fixed: For each node, the components that have Dirichlet values.
        near: A distance at which a node counts as touching, and at which it probes around itself.
    """

    comm: MPI.Comm
    native: Routines | None
    shape: Shape
    fixed: Array
    near: float

    @property
    def planes_each(self) -> int:
        """Enough for a corner, and for one face that is new."""
        return self.fixed.shape[1] + 1 if self.shape.has_creases else 1

    def track(self, points: Array, support: Array, before: Track | None, *, recalls: bool) -> Track:
        """That for these positions.

        Args:
            points: The positions.
            support: The direction of the force that each node needs, or zero.
            before: An earlier one, whose faces keep their places.
            recalls: Whether those faces are still the obstacle's.
        """
        nearest = self.shape.nearest(points, np.ones(len(points), bool), support)
        if not self.shape.has_creases:
            return Track(Patches(*(own[:, None] for own in nearest)), None)
        if before is not None and before.anchors is not None:
            self._stop_at_walls(points, nearest, before.anchors)
        faces = _Faces(points, self.planes_each, before.faces if before else None)
        if before is not None and recalls:
            faces.keep(self._still_of_use(points, nearest, before.faces))
        faces.add(nearest, nearest.normals.any(axis=1))
        touches = nearest.gaps(points) < self.near
        several = np.count_nonzero(faces.found.normals.any(axis=2), axis=1) > 1
        doubtful = touches & (several | (nearest.smooth < 2 * self.near)) & ~self.fixed.all(axis=1)
        if count(self.comm, doubtful):
            self._probe(points, support, nearest, faces, doubtful)
        anchors = np.where(touches[:, None], nearest.feet + self.near * nearest.normals, points)
        close = faces.found.gaps(anchors[:, None]) > -2 * self.near
        beside = faces.found._replace(normals=faces.found.normals * close[:, :, None])
        return Track(faces.found, self._clear(anchors, beside, doubtful, self.near, False))

    def _stop_at_walls(self, points: Array, nearest: Patches, anchors: Array) -> None:
        """Give each node that has gone through a wall the face at which it has gone in."""
        gaps, shape = nearest.gaps(points), self.shape
        lift = np.where(np.abs(gaps) < self.near, self.near - gaps, 0.0)
        ends = points + lift[:, None] * nearest.normals
        if (met := shape.first_met(anchors, ends, ~self.fixed.all(axis=1))) is None:
            return
        entered = np.einsum("ki,ki->k", met.normals, ends - anchors) < 0
        # Just below the surface, on the side of its entry, the nearest face is the better one.
        shallow = entered & (gaps < 0) & (np.einsum("ki,ki->k", met.normals, nearest.normals) > 0)
        again = shape.first_met(met.feet - shape.slack * met.normals, ends, shallow)
        assert again is not None
        nearest.take(entered & ~(shallow & ~again.normals.any(axis=1)), met)

    def _still_of_use(self, points: Array, nearest: Patches, old: Patches) -> Array:
        """Those in front of the nearest face, as in a groove.

        One that the node has come to rest on may have ended before that place. So it goes, and a
        probe finds it again if it is there.
        """
        beside = Patches(*(own[:, None] for own in nearest))
        in_front = beside.gaps(old.feet) > -self.shape.slack
        is_other = np.linalg.norm(old.normals - beside.normals, axis=2) > DEPENDENT
        is_outside = beside.gaps(points[:, None]) > -self.near
        return in_front & is_other & ~(is_outside & (old.gaps(points[:, None]) < self.near))

    def _probe(
        self, points: Array, support: Array, nearest: Patches, faces: "_Faces", wanted: Array
    ) -> None:
        """Push each node a little, with its load and then all around, and add what it runs into."""
        dimension, least = points.shape[1], np.full(len(points), DEPENDENT * self.near)
        if (hessians := self.shape.hessians(nearest)) is not None:
            least += _BENDING * self.near**2 * np.abs(hessians).max(axis=(1, 2))
        around = np.zeros((dimension, *points.shape))
        normals = nearest.normals[wanted]
        around[:, wanted] = np.linalg.svd(normals[:, None])[2].swapaxes(0, 1)
        loads = [-support] * dimension
        for way in *loads, *around[1:], *-around[1:]:
            pushed = self._clear(points, faces.found, wanted) + self.near * way * ~self.fixed
            pushed = self._clear(pushed, faces.found, wanted)
            met = self.shape.nearest(pushed, wanted, 0 * way)
            faces.add(met, met.gaps(pushed) < -least)

    def _clear(
        self, points: Array, faces: Patches, wanted: Array, margin: float = 0.0, holds: bool = True
    ) -> Array:
        """The nearest points that are so far in front of the faces, and may keep fixed entries."""
        y, faces = points[wanted], Patches(*(own[wanted] for own in faces))
        room, infinite = faces.gaps(y[:, None]) - margin, np.full(y.shape, np.inf)
        fixed = self.fixed[wanted] & holds
        ways = Polytopes(
            -infinite, infinite, fixed, -faces.normals, room, np.zeros(room.shape, bool)
        )
        cleared = points.copy()
        cleared[wanted] += ways.nearest(0 * y, self.native).points
        return cleared


class _Faces:
    """Those of each node, in a fixed number of places."""

    def __init__(self, points: Array, places: int, before: Patches | None) -> None:
        self._points = points[:, None]
        self.found = Patches(*(np.repeat(own[:, None], places, 1) for own in Patches.none(points)))
        self._before, self._is_new = before or self.found, np.zeros((len(points), places), bool)

    def keep(self, flags: Array) -> None:
        """Some of the earlier ones."""
        self.found.take(flags, self._before)

    def add(self, new: Patches, flags: Array) -> None:
        """If a node has no place left, its furthest old face gives way."""
        nodes = np.flatnonzero(flags & ~self._is_new.all(axis=1))
        own = Patches(*(a[nodes] for a in self.found))
        gaps, former = own.gaps(self._points[nodes]), self._before.normals[nodes]
        likeness = np.einsum("kpi,ki->kp", former, new.normals[nodes])
        likeness[~former.any(axis=2)] = _SUCCESSOR
        rank = np.where(np.isinf(gaps), 3 + likeness, np.tanh(gaps))
        places = nodes, np.where(self._is_new[nodes], -np.inf, rank).argmax(axis=1)
        for whole, values in zip(self.found, new, strict=True):
            whole[places] = values[nodes]
        self._is_new[places] = True

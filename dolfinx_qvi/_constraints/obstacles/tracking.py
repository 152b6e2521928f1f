"""Follows the faces of an obstacle that each node may rest on, as the nodes move.

The nearest face is not enough. In a groove or a corner a node rests on two or three at once, and
would go to and fro between them. And beyond a thin wall, the nearest face is on the wrong side.
"""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from dolfinx_qvi._constraints.obstacles.shape import Patches, Shape
from dolfinx_qvi._constraints.polytopes import Polytopes
from dolfinx_qvi._native.routines import Routines
from dolfinx_qvi._petsc.block_diagonal import DEPENDENT
from dolfinx_qvi._runtime.parallel import Array, count

_BENDING = 4  # Two probes meet one face less than so many touches apart.
# A new face takes the place of an old one whose normal has a larger cosine with it than this,
# rather than an empty place. It then starts with that one's side.
_SUCCESSOR = 0.5
_EXACTLY = 1e-5  # Of a touch: a gap that is only the error of a solve.
_UNMOVED = 1e-8  # Likewise a move that is only rounding.
_GENTLE = 0.5  # A normal that turns by less than this angle in a move has passed no corner.
# A face whose normal has less than this share in a node's free components is out of its way. One
# that is in its way lies within so many doublings of the node's depth.
_GRAZING, _DOUBLINGS = 1e-2, 18
_RECEDING = 0.02, 0.5  # The shares of a slide by which a face falls away: gently, and steeply.
# A point lies further behind one face of a groove than behind the others, if it is pushed in by so
# many times the node's own depth, and by this share of a touch, which is more than a curved face
# recedes from the tangent that a probe has found. The normal there is that near.
_DEEPER, _JUST_INSIDE, _NEIGHBOURS = 10, 1e-3, 0.1
_ALIKE = 1e-3  # The angle below which a face that is seen from afar adds nothing.


@dataclass(frozen=True)
class Track:
    """What is known of the nodes at some positions, which are taken before the obstacle's shift.

    Attributes:
        faces: By node and plane.
        anchors: For each node, a point just outside from which it can reach its position.
        nearest: The face that is nearest to each.
        ways: The last move of each node's foot on that.
        bends: How hollow the surface was along that move, as a curvature.
        plain: The position of each node that lies on one face, away from its creases, and
            NaN for the others.
    """

    faces: Patches
    anchors: Array | None
    nearest: Patches
    ways: Array
    bends: Array
    plain: Array | None = None

    def plane(self, number: int) -> Patches:
        """That of each node."""
        return Patches(*(own[:, number] for own in self.faces))

    def __getitem__(self, rows: Array) -> "Track":
        return self._of([own[rows] for own in self.arrays()])

    def merged(self, rows: Array, others: "Track") -> "Track":
        """One in which some nodes have another, and the rest have not moved."""
        still = replace(self, ways=0 * self.ways, bends=0 * self.bends)
        arrays = [own.copy() for own in still.arrays()]
        for whole, own in zip(arrays, others.arrays(), strict=True):
            whole[rows] = own
        return self._of(arrays)

    def arrays(self) -> list[Array]:
        """All that it holds."""
        assert self.anchors is not None and self.plain is not None
        return [*self.faces, *self.nearest, self.anchors, self.ways, self.bends, self.plain]

    @classmethod
    def _of(cls, arrays: list[Array]) -> "Track":
        anchors, *others = arrays[6:]
        return cls(Patches(*arrays[:3]), anchors, Patches(*arrays[3:6]), *others)


@dataclass(frozen=True)
class Tracker:
    """Its methods are collective.

    Attributes:
        comm: The ranks.
        native: The compiled loops.
        shape: The obstacle.
        fixed: For each node, the components that have Dirichlet values.
        inwards: For each node, a direction into the body.
        near: A distance at which a node counts as touching, and at which it probes around itself.
    """

    comm: MPI.Comm
    native: Routines | None
    shape: Shape
    fixed: Array
    inwards: Array
    near: float

    @property
    def planes_each(self) -> int:
        """Enough for all faces around a usual vertex, or for a groove and one face more."""
        return max(3 * (self.fixed.shape[1] - 1), 2) if self.shape.has_creases else 1

    def track(self, points: Array, support: Array, before: Track | None, *, recalls: bool) -> Track:
        """That for these positions.

        Args:
            points: The positions.
            support: The direction of the force that each node needs, or zero.
            before: An earlier one, whose faces keep their places.
            recalls: Whether those faces are still the obstacle's.
        """
        if before is None or before.plain is None or before.anchors is None or self.shape.sources:
            return self.anew(points, support, before, recalls)
        # Most nodes of a sheet may stick, and nothing is new to those.
        stays = (np.abs(points - before.plain) <= _UNMOVED * self.near).all(axis=1)
        rows = np.flatnonzero(~stays)
        some = replace(self, fixed=self.fixed[rows], inwards=self.inwards[rows])
        return before.merged(rows, some.anew(points[rows], support[rows], before[rows], recalls))

    def anew(self, points: Array, support: Array, before: Track | None, recalls: bool) -> Track:
        """The same, with a look at every node."""
        nearest = self.shape.nearest(points, np.ones(len(points), bool), support)
        self._find_ways_out(points, nearest)
        still = np.zeros(points.shape), np.zeros(len(points))
        if not self.shape.has_creases:
            return Track(Patches(*(own[:, None] for own in nearest)), None, nearest, *still)
        entries = Patches.none(points)
        if before is not None and before.anchors is not None:
            entries = self._stop_at_walls(points, nearest, before.anchors)
        faces = _Faces(points, self.planes_each, before.faces if before else None)
        if before is not None and recalls:
            kept, reached = self._sorted_out(points, nearest, before.faces)
            faces.keep(kept)
        faces.add(nearest, nearest.normals.any(axis=1))
        faces.add(entries, entries.normals.any(axis=1) & faces.lacks(entries, DEPENDENT))
        if before is not None and recalls and count(self.comm, reached):
            self._look_beyond(points, before.faces, reached, faces)
        touches = nearest.gaps(points) < self.near
        several = np.count_nonzero(faces.found.normals.any(axis=2), axis=1) > 1
        doubtful = touches & (several | (nearest.smooth < 2 * self.near)) & ~self.fixed.all(axis=1)
        if count(self.comm, doubtful):
            self._probe(points, support, nearest, faces, doubtful)
            for place in range(self.planes_each if self.shape.is_curved else 0):
                self._bring_home(points, faces.found, place, doubtful)
        anchors = np.where(touches[:, None], nearest.feet + self.near * nearest.normals, points)
        close = faces.found.gaps(anchors[:, None]) > -2 * self.near
        beside = faces.found._replace(normals=faces.found.normals * close[:, :, None])
        anchors = self._clear(anchors, beside, doubtful, self.near, False)
        ways, bends = _moved(before, nearest) if before is not None and recalls else still
        is_plain = touches & ~doubtful & (nearest.gaps(points) > -self.near)
        plain = np.where(is_plain[:, None], points, np.nan)
        return Track(faces.found, anchors, nearest, ways, bends, plain)

    def _find_ways_out(self, points: Array, nearest: Patches) -> None:
        """A node inside, whose Dirichlet values keep it from the nearest face, needs another.

        So does one on a face at which the obstacle is cut off with the body, by a symmetry plane.
        """
        gaps, reach = nearest.gaps(points), np.linalg.norm(nearest.normals * ~self.fixed, axis=1)
        is_cut = np.einsum("ki,ki->k", nearest.normals, self.inwards) < -_GRAZING
        stuck = gaps < np.where(is_cut, self.near, -self.near)
        stuck &= (reach < _GRAZING) & ~self.fixed.all(axis=1)
        length = np.where(stuck, np.maximum(-gaps, self.near), 0.0)[:, None]
        for _ in range(_DOUBLINGS):
            for way in *np.eye(points.shape[1]), *-np.eye(points.shape[1]):
                if not count(self.comm, stuck):
                    return
                ends = points + length * way * ~self.fixed
                met = self.shape.nearest(ends, stuck, 0 * ends)
                is_open = np.linalg.norm(met.normals * ~self.fixed, axis=1) >= _GRAZING
                nearest.take(found := stuck & is_open & (met.gaps(points) < self.near), met)
                stuck = stuck & ~found
            length *= 2

    def _stop_at_walls(self, points: Array, nearest: Patches, anchors: Array) -> Patches:
        """The faces at which nodes have gone in. Beyond a wall, that becomes the nearest one."""
        gaps, shape = nearest.gaps(points), self.shape
        lift = np.where(np.abs(gaps) < self.near, self.near - gaps, 0.0)
        ends = points + lift[:, None] * nearest.normals
        if (met := shape.first_met(anchors, ends, ~self.fixed.all(axis=1))) is None:
            return Patches.none(points)
        entered = np.einsum("ki,ki->k", met.normals, ends - anchors) < 0
        # Just below the surface, on the side of its entry, the nearest face is the better one.
        shallow = entered & (gaps < 0) & (np.einsum("ki,ki->k", met.normals, nearest.normals) > 0)
        again = shape.first_met(met.feet - shape.slack * met.normals, ends, shallow)
        assert again is not None
        nearest.take(entered & ~(shallow & ~again.normals.any(axis=1)), met)
        return met._replace(normals=met.normals * entered[:, None])

    def _sorted_out(self, points: Array, nearest: Patches, old: Patches) -> tuple[Array, Array]:
        """Of the other faces in front of the nearest, those to keep and those that are reached.

        A plane that the node has come to rest on may have left its face before that place.
        """
        beside = Patches(*(own[:, None] for own in nearest))
        is_other = np.linalg.norm(old.normals - beside.normals, axis=2) > DEPENDENT
        in_front = is_other & (beside.gaps(old.feet) > -self.shape.slack)
        is_outside = beside.gaps(points[:, None]) > -_EXACTLY * self.near
        reached = in_front & is_outside & (old.gaps(points[:, None]) < _EXACTLY * self.near)
        return in_front & ~reached, reached

    def _look_beyond(self, points: Array, old: Patches, reached: Array, faces: "_Faces") -> None:
        """Add what lies behind each plane that is reached, as far as its face may have receded."""
        for place in range(self.planes_each):
            slid = np.linalg.norm(points - old.feet[:, place], axis=1, keepdims=True)
            wanted = reached[:, place] & (slid[:, 0] > self.near)
            for share in _RECEDING:
                if not count(self.comm, wanted):
                    break
                way = share * slid * old.normals[:, place] * ~self.fixed
                pushed = self._clear(points - way, faces.found, wanted)
                met = self.shape.nearest(pushed, wanted, 0 * way)
                found = (met.gaps(pushed) < -DEPENDENT * self.near) & (
                    met.gaps(points) > -self.near
                )
                faces.add(met, found & faces.lacks(met, _ALIKE))
                wanted = wanted & ~found

    def _probe(
        self, points: Array, support: Array, nearest: Patches, faces: "_Faces", wanted: Array
    ) -> None:
        """Push each node a little, with its load and then all around, and add what it runs into."""
        dimension = points.shape[1]
        around = np.zeros((dimension, *points.shape))
        normals = nearest.normals[wanted]
        around[:, wanted] = np.linalg.svd(normals[:, None])[2].swapaxes(0, 1)
        loaded = wanted
        for _ in range(self.planes_each):
            if count(self.comm, loaded):
                loaded = self._push(points, -support, faces, loaded)
        for way in *around[1:], *-around[1:]:
            self._push(points, way, faces, wanted)

    def _push(self, points: Array, way: Array, faces: "_Faces", wanted: Array) -> Array:
        """Flags for the nodes that it has given a new face."""
        pushed = self._clear(points, faces.found, wanted) + self.near * way * ~self.fixed
        pushed = self._clear(pushed, faces.found, wanted)
        met = self.shape.nearest(pushed, wanted, 0 * way)
        if count(self.comm, cuts := met.gaps(pushed) < -DEPENDENT * self.near):
            hessians = self.shape.hessians(met)
            bend = 0.0 if hessians is None else np.linalg.norm(hessians, axis=(1, 2))
            faces.add(met, cuts := cuts & faces.lacks(met, _BENDING * self.near * bend))
        return cuts

    def _bring_home(self, points: Array, faces: Patches, place: int, wanted: Array) -> None:
        """Take the tangent of a curved face at the node, and not where a probe has met it."""
        own, gaps = Patches(*(a[:, place] for a in faces)), faces.gaps(points[:, None])
        wanted = wanted & (gaps[:, place] < self.near)
        if count(self.comm, wanted := wanted & ((gaps < self.near).sum(axis=1) > 1)):
            depth = np.abs(np.where(gaps < self.near, gaps, 0.0)).max(axis=1, keepdims=True)
            way = (_DEEPER * depth + _JUST_INSIDE * self.near) * own.normals
            met = self.shape.nearest(points - way, wanted, 0 * way)
            apart = np.linalg.norm(faces.normals - met.normals[:, None], axis=2)
            own.take(
                wanted & (apart.argmin(axis=1) == place) & (apart[:, place] < _NEIGHBOURS), met
            )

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


def _moved(before: Track, new: Patches) -> tuple[Array, Array]:
    """The ways and the bends of the next track.

    A move over many facets shows the curvature of the surface that they stand for. A node that goes
    to and fro is looking for a crease, and gets ever stiffer until it has found that.
    """
    ways, turns = new.feet - before.nearest.feet, new.normals - before.nearest.normals
    squares, closing, onwards = (
        np.einsum("ki,ki->k", ways, a) for a in (ways, -turns, before.ways)
    )
    secants = np.divide(closing, squares, out=np.zeros(len(ways)), where=closing > 0)
    is_far = squares > (before.nearest.smooth + new.smooth) ** 2
    is_gentle = np.linalg.norm(turns, axis=1) < _GENTLE
    returns = (onwards < 0) & (closing > 0)
    stiffer = np.maximum(secants, 2 * before.bends)
    return ways, np.where(returns, stiffer, secants * (is_far & is_gentle))


class _Faces:
    """Those of each node, in a fixed number of places."""

    def __init__(self, points: Array, places: int, before: Patches | None) -> None:
        self._points = points[:, None]
        self.found = Patches(*(np.repeat(own[:, None], places, 1) for own in Patches.none(points)))
        self._before, self._is_new = before or self.found, np.zeros((len(points), places), bool)

    def lacks(self, new: Patches, angle: Array | float) -> Array:
        """Whether each is at more than this angle to all of its node's."""
        return np.linalg.norm(self.found.normals - new.normals[:, None], axis=2).min(axis=1) > angle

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

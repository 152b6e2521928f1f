"""The shape of an obstacle that triangles enclose. libigl finds the nearest one."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_qvi._constraints.obstacles.shape import ASKEW, Patches, Shape
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._runtime.precision import FILE_ROUNDING

_ON_THE_RIM = 1e-11  # Of the largest coordinate: a foot this near to an edge lies on that.
_LEANING = 1e-9  # Likewise a move that decides a tie, and that no tolerance would notice.
_SHARP = 0.5  # Faces that meet at a larger angle, in radians, stand for no smooth surface.
_FACES_OUT = 6  # From behind a corner, twice as many as meet there lead out of all bodies.


class Shells:
    """Closed surfaces that face outwards and do not meet. Positions have three coordinates.

    Args:
        points: The vertices.
        triangles: Their numbers, anticlockwise as seen from outside.
    """

    def __init__(self, points: Array, triangles: Array) -> None:
        # A power of two rounds nothing, and libigl's tolerances are for a size of about 1.
        self._unit = 2.0 ** np.ceil(np.log2(np.abs(points).max()))
        self._points = np.ascontiguousarray(points / self._unit)
        corners = self._points[triangles]
        sides = corners[:, [1, 2, 0]] - corners
        normals = np.cross(sides[:, 0], sides[:, 1])
        areas = np.sqrt(np.einsum("ti,ti->t", normals, normals))
        longest = np.sqrt(np.einsum("tci,tci->tc", sides, sides).max(axis=1))
        kept = areas > _ON_THE_RIM * longest  # A sliver's normal is only rounding.
        self._triangles = np.ascontiguousarray(triangles[kept], np.int64)
        self._normals = normals[kept] / areas[kept, None]

    @cached_property
    def _tree(self) -> Any:
        import igl  # It is slow to import.

        tree = igl.AABB()
        tree.init(self._points, self._triangles)
        return tree

    @cached_property
    def _stars(self) -> tuple[Array, Array]:
        """The corners of all triangles in the order of their vertices, and where each begins."""
        corners = self._triangles.ravel()
        counts = np.bincount(corners, minlength=len(self._points))
        return np.argsort(corners, kind="stable"), np.append(0, np.cumsum(counts))

    @cached_property
    def _hollows(self) -> Array:
        """For each triangle, the turns at its hollow sides, spread over the triangles there."""
        import igl

        neighbours = igl.triangle_triangle_adjacency(self._triangles)[0]
        corners, beyond = self._points[self._triangles], self._normals[neighbours]
        sides = corners[:, [1, 2, 0]] - corners
        outwards = np.cross(sides, self._normals[:, None])
        turns = -np.einsum("tci,tci->tc", beyond, outwards) / np.linalg.norm(sides, axis=2)
        is_gentle = np.einsum("tci,ti->tc", beyond, self._normals) > np.cos(_SHARP)
        areas = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 2
        weights = np.maximum(turns, 0) * is_gentle * (neighbours >= 0)
        weights /= self._unit * np.linalg.norm(sides, axis=2) * (areas[:, None] + areas[neighbours])
        return np.einsum("tc,tci,tcj->tij", weights, outwards, outwards)

    def hollows(self, points: Array) -> tuple[Array, Array]:
        """As for a :class:`Shape`, and the squared distances."""
        y = np.ascontiguousarray(points / self._unit)
        squares, faces, _ = self._tree.squared_distance(self._points, self._triangles, y)
        return self._hollows[faces], self._unit**2 * squares

    def nearest(self, points: Array, leaning: Array) -> tuple[Patches, Array]:
        """As for a :class:`Shape`, and the signed distances. Each patch is a triangle."""
        y = np.ascontiguousarray(points / self._unit + _LEANING * leaning)
        squares, faces, feet = self._tree.squared_distance(self._points, self._triangles, y)
        corners, normals = self._points[self._triangles[faces]], self._normals[faces]
        inwards = np.cross(normals[:, None], corners[:, [2, 0, 1]] - corners[:, [1, 2, 0]])
        depths = np.einsum("kci,kci->kc", inwards, feet[:, None] - corners[:, [1, 2, 0]])
        depths /= np.linalg.norm(inwards, axis=2)  # From the edge opposite to each corner.
        inside = np.einsum("ki,ki->k", normals, y - feet) < 0
        if len(rim := np.flatnonzero(depths.min(axis=1) <= _ON_THE_RIM)):
            normals[rim], inside[rim] = self._on_a_crease(faces[rim], depths[rim], (y - feet)[rim])
        found = Patches(normals, self._unit * feet, self._unit * depths.min(axis=1))
        return found, self._unit * np.where(inside, -1, 1) * np.sqrt(squares)

    def _on_a_crease(self, faces: Array, depths: Array, ways: Array) -> tuple[Array, Array]:
        """Of the faces at an edge or a vertex, the normal of the one that is furthest from a point.

        Also whether the point is inside, by the angle-weighted normal of Bærentzen and Aanæs.
        """
        order, starts = self._stars
        ranked = np.take_along_axis(self._triangles[faces], np.argsort(-depths, axis=1), axis=1)
        vertex, on_an_edge = ranked[:, 0], (depths > _ON_THE_RIM).sum(axis=1) == 2
        counts = starts[vertex + 1] - starts[vertex]
        point = np.arange(len(faces)).repeat(counts)
        within = np.arange(len(point)) - (np.cumsum(counts) - counts)[point]
        face, corner = np.divmod(order[starts[vertex][point] + within], 3)
        shares = ~on_an_edge[point] | (self._triangles[face] == ranked[point, 1:2]).any(axis=1)
        point, face, corner = point[shares], face[shares], corner[shares]
        tip, a, b = (self._points[self._triangles[face, (corner + i) % 3]] for i in range(3))
        sines = np.linalg.norm(np.cross(a - tip, b - tip), axis=1)
        angles = np.arctan2(sines, np.einsum("ki,ki->k", a - tip, b - tip))
        gaps = np.einsum("ki,ki->k", self._normals[face], ways[point])
        inside = np.bincount(point, np.where(on_an_edge[point], 1.0, angles) * gaps) < 0
        best = np.lexsort([np.where(inside[point], gaps, -gaps), point])
        return self._normals[face[best[np.searchsorted(point, np.arange(len(faces)))]]], inside

    def first_met(self, starts: Array, ends: Array) -> tuple[Patches, Array]:
        """As for a :class:`Shape`, and how far from each start it is."""
        lengths = np.linalg.norm(ends - starts, axis=1)
        ways = np.ascontiguousarray((ends - starts) / lengths[:, None])
        origins = np.ascontiguousarray(starts / self._unit + _LEANING * ASKEW)
        furthest = lengths.max() / self._unit
        faces, far, _ = self._tree.intersect_ray_first(
            self._points, self._triangles, origins, ways, furthest
        )
        far = np.where(met := (faces >= 0) & (self._unit * far <= lengths), self._unit * far, 0.0)
        normals, feet = self._normals[faces] * met[:, None], starts + far[:, None] * ways
        corners = self._unit * self._points[self._triangles[faces, 0]]
        feet -= np.einsum("ki,ki->k", normals, feet - corners)[:, None] * normals
        return Patches(normals, feet, np.zeros(len(far))), np.where(met, far, np.inf)


class Facets(Shape):
    """The union of some shells. In the plane they are walls that stand on it."""

    def __init__(self, parts: Sequence[Shells], extent: float) -> None:
        self._parts, self.slack, self._across = parts, FILE_ROUNDING * extent, 4 * extent

    def nearest(self, points: Array, wanted: Array, leaning: Array) -> Patches:
        if not wanted.any():
            return Patches.none(points)
        y = _in_space(points[wanted])
        answers = [own.nearest(y, _in_space(leaning[wanted])) for own in self._parts]
        found = _least(answers)
        if len(answers) > 1:
            first, second = np.sort([distances for _, distances in answers], axis=0)[:2]
            np.minimum(found.smooth, second - np.abs(first), out=found.smooth)
            if len(buried := self._buried(found, np.flatnonzero(first < self.slack))):
                self._dig_out(y[buried], found, buried, points.shape[1])
        return _among(points, wanted, found)

    def hollows(self, points: Array) -> Array:
        if not len(points):
            return super().hollows(points)
        answers = (own.hollows(_in_space(points)) for own in self._parts)
        found, squares = map(np.array, zip(*answers, strict=True))
        dimension = points.shape[1]
        return found[squares.argmin(axis=0), np.arange(len(points)), :dimension, :dimension]

    def landings(self, points: Array) -> Array:
        met = self.nearest(points, np.ones(len(points), bool), 0 * points)
        return np.where((met.gaps(points) > self.slack)[:, None], met.feet, points)

    def _buried(self, found: Patches, rows: Array) -> Array:
        """Those of these rows from which one nearest face after another leads to no outside."""
        feet, normals = found.feet[rows], found.normals[rows]
        for _ in range(_FACES_OUT):
            if not len(rows):
                break
            beyond = feet + 2 * self.slack * normals
            answers = [own.nearest(beyond, 0 * beyond) for own in self._parts]
            is_in = np.min([distances for _, distances in answers], axis=0) < -self.slack
            (normals, feet, _), rows = (own[is_in] for own in _least(answers)), rows[is_in]
        return rows

    def distances(self, y: Array) -> Array:
        """Those of points in space, which are negative inside."""
        if not len(y):
            return np.empty(0)
        return np.min([own.nearest(y, 0 * y)[1] for own in self._parts], axis=0)

    def _dig_out(self, y: Array, found: Patches, rows: Array, dimension: int) -> None:
        """Replace faces that lie within another body, by the nearest way out along an axis."""
        shortest, step = np.full(len(y), np.inf), 2 * self.slack
        ways = np.vstack([np.eye(3)[:dimension], -np.eye(3)[:dimension]])
        # Any other point only lies in a sharp groove.
        is_in = np.all([self.distances(y + step * way) < self.slack for way in ways], axis=0)
        for way in ways:
            going, at = np.flatnonzero(is_in), y[is_in]
            while len(going):
                met = _least([own.first_met(at, at + self._across * way) for own in self._parts])
                is_met, at = met.normals.any(axis=1), met.feet + step * way
                is_out = is_met & (self.distances(at) > 0)
                lengths = np.linalg.norm(met.feet - y[going], axis=1)
                better = is_out & (lengths < shortest[going])
                shortest[going[better]] = lengths[better]
                for whole, own in zip(found, met, strict=True):
                    whole[rows[going[better]]] = own[better]
                going, at = going[is_met & ~is_out], at[is_met & ~is_out]

    def first_met(self, starts: Array, ends: Array, wanted: Array) -> Patches:
        if not (wanted := wanted & (starts != ends).any(axis=1)).any():
            return Patches.none(starts)
        ways = _in_space(starts[wanted]), _in_space(ends[wanted])
        return _among(starts, wanted, _least([own.first_met(*ways) for own in self._parts]))


def _in_space(points: Array) -> Array:
    return np.pad(points, [(0, 0), (0, 3 - points.shape[1])])


def _least(answers: list[tuple[Patches, Array]]) -> Patches:
    found, least = answers[0]
    for other, measure in answers[1:]:
        found.take(measure < least, other)
        least = np.minimum(least, measure)
    return found


def _among(points: Array, wanted: Array, found: Patches) -> Patches:
    whole, dimension = Patches.none(points), points.shape[1]
    whole.normals[wanted], whole.feet[wanted] = (own[:, :dimension] for own in found[:2])
    whole.smooth[wanted] = found.smooth
    return whole

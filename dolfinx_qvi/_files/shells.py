"""Makes closed surfaces of a file's triangles, and cuts them by a plane."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_qvi._runtime.parallel import Array, mix
from dolfinx_qvi._runtime.precision import FILE_ROUNDING

_TALL = -2.1, 1.3  # The ends of a wall, in sizes. They put no diagonal through a simple fraction.


class Triangles(NamedTuple):
    """Some vertices, and the numbers of three for each triangle."""

    points: Array
    corners: Array

    @property
    def edges(self) -> tuple[Array, Array]:
        """The start and the end of each side of each triangle."""
        return self.corners.ravel(), self.corners[:, [1, 2, 0]].ravel()

    def place(self, vertices: Array) -> str:
        """That amid some vertices, for a message."""
        return f"({', '.join(f'{c:.6g}' for c in self.points[vertices].mean(axis=0))})"


def joined(corners: Array) -> Triangles:
    """Triangles that share their vertices, where those are equal or close a gap of rounding."""
    points = np.ascontiguousarray(corners.reshape(-1, 3) + 0.0)
    x, y, z = points.view(np.uint64).T
    _, first, numbers = np.unique(mix(mix(mix(x) + y) + z), return_index=True, return_inverse=True)
    surface = _merged(points[first], numbers.reshape(-1, 3))
    return _sewn(surface, np.unique(_unmatched(surface)))


def _merged(points: Array, corners: Array) -> Triangles:
    return Triangles(points, corners[(corners != corners[:, [1, 2, 0]]).all(axis=1)])


def _sewn(surface: Triangles, vertices: Array) -> Triangles:
    """Merge those of these vertices that only rounding keeps apart."""
    if not len(vertices):
        return surface
    from scipy.spatial import KDTree

    reach = FILE_ROUNDING * np.abs(surface.points).max()
    pairs = KDTree(surface.points[vertices]).query_pairs(reach, output_type="ndarray")
    labels, numbers = _connected(len(vertices), *pairs.T), np.arange(len(surface.points))
    numbers[vertices] = vertices[np.unique(labels, return_index=True)[1]][labels]
    return _merged(surface.points, numbers[surface.corners])


def _connected(size: int, a: Array, b: Array) -> Array:
    """For each of so many items, the number of its set, if each pair is in one."""
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(len(a), bool), (a, b)), (size, size))
    return csgraph.connected_components(graph, directed=False)[1]


def _by_edge(surface: Triangles) -> tuple[Array, Array]:
    """The triangles' sides in order of their edges and directions, and where each edge begins."""
    a, b = surface.edges
    keys = np.minimum(a, b) * len(surface.points) + np.maximum(a, b)
    order = np.argsort(2 * keys + (a < b), kind="stable")
    return order, np.flatnonzero(np.diff(keys[order], prepend=-1))


def _unmatched(surface: Triangles) -> Array:
    """The ends of each edge that an odd number of triangles have, as the first of them has it."""
    order, starts = _by_edge(surface)
    sides = order[starts[np.diff(starts, append=len(order)) % 2 == 1]]
    return np.column_stack([own[sides] for own in surface.edges])


def bodies(surface: Triangles) -> list[Triangles]:
    """The solid that they enclose, as sets of shells that do not meet within a set.

    Raises:
        ValueError: The surface is open, or does not face outwards.
    """
    (order, starts), (a, b) = _by_edge(surface), surface.edges
    counts = np.diff(starts, append=len(order))
    if len(rim := order[starts[counts % 2 == 1]]):
        raise ValueError(
            f"its surface is open along {len(rim)} edges, such as at "
            f"{surface.place(np.r_[a[rim[0]], b[rim[0]]])}, and so has no inside. Export a closed "
            "solid. A thin wall needs a thickness"
        )
    if len(odd := order[starts[np.add.reduceat(np.sign(b - a)[order], starts) != 0]]):
        raise ValueError(
            "its surface is inside out in places: two triangles face opposite ways at "
            f"{surface.place(np.r_[a[odd[0]], b[odd[0]]])}. Recalculate its normals"
        )
    # Where several bodies share an edge, each comes in its turn in the file.
    forth = np.flatnonzero((a < b)[order])
    back = forth - (counts // 2).repeat(counts // 2)
    labels = _connected(len(surface.corners), order[forth] // 3, order[back] // 3)
    groups = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    shells = [_Shell.of(Triangles(surface.points, surface.corners[own])) for own in groups]
    return [Triangles(surface.points, np.concatenate(own)) for own in _apart(shells)]


class _Shell(NamedTuple):
    surface: Triangles
    volume: float
    low: Array
    high: Array

    @classmethod
    def of(cls, surface: Triangles) -> "_Shell":
        corners = surface.points[surface.corners]
        a, b, c = (corners - corners[0, 0]).swapaxes(0, 1)
        volume = np.einsum("ti,ti", a, np.cross(b, c)) / 6
        return cls(surface, volume, corners.min(axis=(0, 1)), corners.max(axis=(0, 1)))

    def meets(self, other: "_Shell") -> bool:
        """Whether their boxes do."""
        return bool(((self.low <= other.high) & (other.low <= self.high)).all())

    def encloses(self, other: "_Shell") -> bool:
        import igl

        if not ((self.low <= other.low) & (other.high <= self.high)).all():
            return False
        middle = other.surface.points[other.surface.corners[0]].mean(axis=0, keepdims=True)
        return bool(igl.winding_number(*self.surface, middle)[0] > 0.5)


def _apart(shells: list[_Shell]) -> Iterator[list[Array]]:
    """A shell that faces inwards is a cavity, and goes with the smallest one around it."""
    solids = sorted((shell for shell in shells if shell.volume > 0), key=lambda own: own.volume)
    members = [[solid.surface.corners] for solid in solids]
    for shell in (shell for shell in shells if not shell.volume > 0):
        around = next((i for i, solid in enumerate(solids) if solid.encloses(shell)), None)
        if around is None:
            raise ValueError(
                f"its surface is inside out at {shell.surface.place(shell.surface.corners[0])}: "
                "the triangles must run anticlockwise as seen from outside. Flip its normals. A "
                "container needs an outer surface too"
            )
        members[around].append(shell.surface.corners)
    sets: list[list[int]] = []
    for i, solid in enumerate(solids):
        free = (own for own in sets if not any(solid.meets(solids[j]) for j in own))
        if (own := next(free, None)) is None:
            sets.append(own := [])
        own.append(i)
    return ([corners for i in own for corners in members[i]] for own in sets)


def section(surface: Triangles, height: float) -> Array:
    """The segments in which a closed surface meets a level plane, with the solid to their left."""
    above = surface.points[:, 2] > height
    cut = surface.corners[above[surface.corners].sum(axis=1) % 3 > 0]
    a, b = Triangles(surface.points, cut).edges
    ends = []
    for crosses in above[a] & ~above[b], above[b] & ~above[a]:
        p, q = (surface.points[pick(a, b)[crosses]] for pick in (np.minimum, np.maximum))
        ends.append(p + (q - p) * ((height - p[:, 2]) / (q - p)[:, 2])[:, None])
    return np.stack(ends, axis=1)[:, :, :2]


def outline(corners: Array) -> Array:
    """The same for triangles that lie in a level plane, whichever way they face."""
    (ax, ay), (bx, by) = (corners[:, 1:, :2] - corners[:, :1, :2]).transpose(1, 2, 0)
    surface = joined(np.where((ax * by < ay * bx)[:, None, None], corners[:, ::-1], corners))
    return surface.points[_unmatched(surface)][:, :, :2]


def level_loops(surface: Triangles, rounding: float) -> Iterator[tuple[Array, float]]:
    """The points of each simple loop that bounds a level face on top, with that face's area."""
    from scipy.sparse import coo_array, csgraph

    corners, size = surface.points[surface.corners], len(surface.points)
    areas = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])[:, 2] / 2
    is_level = (np.ptp(corners[:, :, 2], axis=1) <= rounding) & (areas > 0)
    level = Triangles(surface.points, surface.corners[is_level])
    if not is_level.any():
        return
    faces = _connected(size, *level.edges)
    face_areas = np.bincount(faces[level.corners[:, 0]], areas[is_level], size)
    a, b = _unmatched(level).T
    onwards = coo_array((np.ones(len(a)), (a, b)), (size, size)).tocsr()
    loops = _connected(size, a, b)
    forks = np.bincount(loops, np.bincount(a, minlength=size) > 1)
    for loop, first in zip(*np.unique(loops[a], return_index=True), strict=True):
        if not forks[loop]:
            order = csgraph.depth_first_order(onwards, a[first], return_predecessors=False)
            yield surface.points[order], float(face_areas[faces[a[first]]])


def walls(segments: Array) -> Triangles:
    """Upright ones through the plane z = 0, which face to the right of the segments."""
    size = np.abs(segments).max()
    low, high = (
        np.pad(segments, [(0, 0), (0, 0), (0, 1)], constant_values=z * size) for z in _TALL
    )
    first, second = (low[:, 0], low[:, 1], high[:, 1]), (low[:, 0], high[:, 1], high[:, 0])
    return joined(np.concatenate([np.stack(first, axis=1), np.stack(second, axis=1)]))

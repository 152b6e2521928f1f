"""Finds the triangles that may lie over some points of the plane, by DOLFINx's tree of boxes.

CAD programs write fans and strips of long, thin triangles, and a point lies in the boxes of
thousands of those. So they are gathered into bundles. Each is turned to lie along the x axis,
stretched until its triangles are plump, and put at a height of its own in the tree.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np

from dolfinx_qvi._mesh.patch import Patch
from dolfinx_qvi._runtime.parallel import Array

_SLACK = 12  # The square around a triangle may have so many times its area. It has 2 at least.
_FEW = 16  # Testing so many triangles is quicker than dividing them further.
_AT_ONCE = 2**15  # Points in one search, whose candidates then stay in the processor's cache.


@dataclass
class _Bundle:
    """Triangles within a box, in the plane as a complex factor turns it.

    Attributes:
        storey: The number of its height in the tree, unless it has two halves.
        stretch: The factor of y in the tree.
    """

    turn: complex
    box: tuple[Array, Array]
    storey: int = 0
    stretch: float = 1.0
    halves: list["_Bundle"] = field(default_factory=list)


class TriangleSearch:
    """The triangles with these corners x + iy, each widened by ``margin``."""

    def __init__(self, corners: Array, margin: float) -> None:
        self._corners, self._margin = corners, margin
        self._storeys: list[tuple[Array, Array, Array]] = []
        low, high = self._boxes(corners)
        size = high.max(axis=1) - low.min(axis=1)
        edges = corners[:, [1, 2, 0]] - corners
        # No box matters that is about as small as the mean share of the whole.
        areas = np.abs((edges[:, 0].conj() * edges[:, 1]).imag) / 2
        self._room = np.maximum(areas, size.prod() / len(corners))
        slender = np.maximum(*(high - low)) ** 2 > _SLACK * self._room
        self._roots = []
        if len(plump := np.flatnonzero(~slender)):
            self._roots.append(self._stored(plump, 1, 1.0, low[:, plump], high[:, plump]))
        if len(thin := np.flatnonzero(slender)):
            edges, longest = edges[thin], np.abs(edges[thin]).argmax(axis=1)
            self._roots.append(self._gathered(thin, edges[np.arange(len(thin)), longest]))
        self._triangles = np.concatenate([chosen for chosen, _, _ in self._storeys])
        self._tree = self._planted()
        del self._corners, self._room, self._storeys

    def pairs(self, points: Array) -> Iterator[tuple[Array, Array]]:
        """The numbers of points x + iy, and of triangles whose boxes hold them, in batches."""
        everyone = np.arange(len(points))
        found = [row for root in self._roots for row in self._reached(root, points, everyone)]
        if not found:
            return
        numbers, places = map(np.concatenate, zip(*found, strict=True))
        for first in range(0, len(numbers), _AT_ONCE):
            batch = slice(first, first + _AT_ONCE)
            hits = dolfinx.geometry.compute_collisions_points(self._tree, places[batch])
            yield numbers[batch].repeat(np.diff(hits.offsets)), self._triangles[hits.array]

    def _boxes(self, corners: Array) -> tuple[Array, Array]:
        """The lowest and the highest x and y of each."""
        a, b, c = np.stack([corners.real.T, corners.imag.T], axis=1)
        low, high = np.minimum(np.minimum(a, b), c), np.maximum(np.maximum(a, b), c)
        return low - self._margin, high + self._margin

    def _stored(
        self, chosen: Array, turn: complex, stretch: float, low: Array, high: Array
    ) -> _Bundle:
        self._storeys.append((chosen, low * [[1], [stretch]], high * [[1], [stretch]]))
        return _Bundle(turn, (low.min(axis=1), high.max(axis=1)), len(self._storeys) - 1, stretch)

    def _gathered(self, chosen: Array, spines: Array) -> _Bundle:
        """Halve these triangles until each part lies along one direction, that of its spines."""
        turn = np.exp(-0.5j * np.angle((spines**2).sum()))  # A square forgets the sign.
        low, high = self._boxes(self._corners[chosen] * turn)
        size = high - low
        stretch = size[0].sum() / size[1].sum()
        squares = np.maximum(size[0], stretch * size[1]) ** 2
        if len(chosen) <= _FEW or squares.sum() <= _SLACK * stretch * self._room[chosen].sum():
            return self._stored(chosen, turn, stretch, low, high)
        (along, across), turned = (low + high) / 2, spines * turn
        keys = [across, np.where(turned.real < 0, -turned.imag, turned.imag)]
        if np.ptp(along) > size[0].mean():  # Otherwise both halves would cover the same points.
            keys.append(along)
        order = np.argsort(max(keys, key=np.ptp))
        halves = [self._gathered(chosen[half], spines[half]) for half in np.array_split(order, 2)]
        return _Bundle(turn, (low.min(axis=1), high.max(axis=1)), halves=halves)

    def _planted(self) -> dolfinx.geometry.BoundingBoxTree:
        """The tree of a mesh whose cells are the diagonals of the boxes."""
        low, high = (np.hstack([storey[i] for storey in self._storeys]) for i in (1, 2))
        ends = np.empty((low.shape[1], 2, 3))
        ends[:, 0, :2], ends[:, 1, :2] = low.T, high.T
        sizes = [len(chosen) for chosen, _, _ in self._storeys]
        self._height = 2 * (high.max() - low.min())  # The tree then parts the storeys first.
        ends[:, :, 2] = self._height * np.arange(len(sizes)).repeat(sizes)[:, None]
        cells = np.arange(2 * len(ends), dtype=np.int32).reshape(-1, 2)
        no_ghosts = np.empty(0, np.int64), np.zeros(cells.size, bool)
        patch = Patch(MPI.COMM_SELF, cells, ends.reshape(-1, 3), *no_ghosts)
        mesh, boxes = patch.in_place(basix.ufl.element("Lagrange", "interval", 1, shape=(3,)))
        self._triangles = self._triangles[boxes]
        return dolfinx.geometry.bb_tree(mesh, 1)

    def _reached(
        self, bundle: _Bundle, points: Array, numbers: Array
    ) -> Iterator[tuple[Array, Array]]:
        """For each storey, the numbers of the points within its box and their places there."""
        turned, (low, high) = points * bundle.turn, bundle.box
        x, y = turned.real, turned.imag
        inside = np.flatnonzero((low[0] <= x) & (x <= high[0]) & (low[1] <= y) & (y <= high[1]))
        if not len(inside):
            return
        points, numbers = points[inside], numbers[inside]
        if not bundle.halves:
            z = np.full(len(inside), self._height * bundle.storey)
            yield numbers, np.column_stack([x[inside], bundle.stretch * y[inside], z])
        for half in bundle.halves:
            yield from self._reached(half, points, numbers)

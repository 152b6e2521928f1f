"""Finds where lines in the plane pass through no triangle.

Turned anticlockwise, neighbouring triangles pass their common edge in opposite directions. Few
edges are left when those cancel, and counting them along a line gives the number of layers over
each point. That needs no closed surface, and no common vertices.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_qvi._runtime.parallel import Array, mix

_AT_ONCE = 2**15  # Triangles whose intermediate arrays stay in the processor's cache.
_SIEVE = 2**22  # Flags for the last bits of a key. So few pass by chance that searching is quick.


@dataclass(frozen=True)
class Gaps:
    """The stretches of some lines x = constant that lie under no triangle, by line and then by y.

    Attributes:
        line: The number of each one's line.
        low: The y at which each begins. The first of a line begins at minus infinity.
        high: The y at which each ends. The last of a line ends at infinity.
        edges: Two rows, with the numbers of the edges at these ends, or -1.
    """

    line: Array
    low: Array
    high: Array
    edges: Array

    def holding(self, line: Array, y: Array) -> Array:
        """The number of the gap at each y of these lines, or -1."""
        found = self.last_from(line, y)
        return np.where(y <= self.high[found], found, -1)

    def last_from(self, line: Array, y: Array) -> Array:
        """The number of the last gap of each line that begins at y or before."""
        return np.searchsorted(_keys(self.line, self.low), _keys(line, y), side="right") - 1

    def links(self) -> tuple[Array, Array]:
        """The pairs of gaps on neighbouring lines that overlap, or lie between the same edges."""
        left = np.flatnonzero(self.line < self.line[-1])
        first = self.last_from(self.line[left] + 1, self.low[left])
        first += self.high[first] < self.low[left]
        owner, right = _ranges(first, self.last_from(self.line[left] + 1, self.high[left]) + 1)
        order = np.lexsort(self.edges)
        a, b = order[:-1], order[1:]
        same = (self.edges[:, a] == self.edges[:, b]).all(axis=0)
        apart = (self.high[a] < self.low[b]) | (self.high[b] < self.low[a])
        oblique = same & apart & (self.line[b] == self.line[a] + 1)
        return np.append(left[owner], a[oblique]), np.append(right, b[oblique])


@dataclass(frozen=True)
class Contour:
    """Edges from ``start`` to ``end``, each x + iy.

    Attributes:
        layers: How many more triangles lie to the left of each than to the right.
        triangle: The number of a triangle that has this edge.
    """

    start: Array
    end: Array
    layers: Array
    triangle: Array

    def transposed(self) -> "Contour":
        """The same with x and y exchanged."""
        return Contour(transposed(self.start), transposed(self.end), -self.layers, self.triangle)

    def between(self, edges: Array, x: Array) -> Array:
        """The y midway from the first row of edges up to the second. NaN if they end or cross."""
        start, step = self.start[edges], self.end[edges] - self.start[edges]
        shares = (x - start.real) / np.where(edges < 0, np.nan, step.real)
        low, high = np.where((shares >= 0) & (shares <= 1), start.imag + shares * step.imag, np.nan)
        return np.where(low < high, (low + high) / 2, np.nan)

    def gaps(self, x: Array, margin: float) -> Gaps:
        """Those longer than ``margin``, on the lines through these ascending x."""
        first, last = np.searchsorted(x, self.start.real), np.searchsorted(x, self.end.real)
        edge, line = _ranges(np.minimum(first, last), np.maximum(first, last))
        start, step = self.start[edge], (self.end - self.start)[edge]
        y = start.imag + (x[line] - start.real) / step.real * step.imag
        line = np.concatenate([line, np.arange(len(x)).repeat(2)])
        y = np.concatenate([y, np.tile([-np.inf, np.inf], len(x))])
        order = np.argsort(y)
        # NumPy sorts short integers by their digits, which is several times quicker than lexsort.
        order = order[np.argsort(line[order].astype(np.min_scalar_type(len(x))), kind="stable")]
        line, y, edge = line[order], y[order], np.append(edge, np.full(2 * len(x), -1))[order]
        layers = np.append(self.layers * np.sign(last - first), 0)[edge].cumsum()
        bare = np.flatnonzero((layers[:-1] <= 0) & (y[1:] > y[:-1] + margin))
        return Gaps(line[bare], y[bare], y[bare + 1], edge[np.array([bare, bare + 1])])


def contour_of(corners: Array) -> Contour:
    """The edges of the triangles with these corners x + iy that no neighbour cancels."""
    batches = range(0, len(corners), _AT_ONCE)
    keys = np.concatenate([_edge_keys(corners[first : first + _AT_ONCE]) for first in batches])
    ordered = np.sort(keys)  # Several times quicker than finding the order.
    names, directions = ordered >> np.uint64(1), 2 * (ordered & np.uint64(1)).view(np.int64) - 1
    firsts = np.flatnonzero(np.append(True, names[1:] != names[:-1]))
    layers = np.add.reduceat(directions, firsts)
    names, layers = names[firsts[layers != 0]], layers[layers != 0]

    sieve, bits = np.zeros(_SIEVE, bool), np.uint64(_SIEVE - 1)
    sieve[names & bits] = True
    likely = np.flatnonzero(sieve[((keys >> np.uint64(1)) & bits).view(np.int64)])
    found, firsts = np.unique(keys[likely] >> np.uint64(1), return_index=True)
    triangle, corner = np.divmod(likely[firsts[np.searchsorted(found, names)]], 3)
    start, end = corners[triangle, corner], corners[triangle, (corner + 1) % 3]
    return Contour(start, end, np.where(_names(start) < _names(end), layers, -layers), triangle)


def bodies_of(contour: Contour, corners: Array, margin: float) -> Array:
    """The number of the body that each edge belongs to. Triangles join where they share a corner.

    Faces that were cut into triangles one by one share their corners only within ``margin``.
    """
    from scipy.spatial import KDTree

    names, vertices = np.unique(_names(corners).ravel(), return_inverse=True)
    ends = np.unique(np.append(contour.start, contour.end))
    close = KDTree(np.column_stack([ends.real, ends.imag])).query_pairs(
        margin, output_type="ndarray"
    )
    welds = np.searchsorted(names, _names(ends))[close]
    triangles = vertices.reshape(-1, 3)
    pairs = np.concatenate([triangles[:, :2], triangles[:, 1:], welds])
    return components(len(names), *pairs.T)[triangles[contour.triangle, 0]]


def components(size: int, left: Array, right: Array) -> Array:
    """The number of the connected part that each node of a graph with these links lies in."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(left), bool), (left, right)), shape=(size, size))
    return connected_components(graph, directed=False)[1]


def transposed(points: Array) -> Array:
    """The points y + ix."""
    return 1j * points.conj()


def _edge_keys(corners: Array) -> Array:
    """A hash of each edge. Its last bit says on which side the triangle lies."""
    starts = _names(corners)
    ends, sides = starts[:, [1, 2, 0]], corners[:, 1:] - corners[:, :1]
    clockwise = (sides[:, 0].conj() * sides[:, 1]).imag < 0
    return (((starts + ends) << np.uint64(1)) | ((starts < ends) != clockwise[:, None])).ravel()


def _names(points: Array) -> Array:
    """A hash of each point. Adding zero removes the sign of a zero."""
    x, y = ((axis + 0.0).view(np.uint64) for axis in (points.real, points.imag))
    return mix(mix(x) + y)


def _keys(line: Array, y: Array) -> Array:
    """Numbers that sort by line and then by y. Multiplying by i would spoil an infinite y."""
    return np.column_stack([line, y]).view(complex).ravel()


def _ranges(first: Array, stop: Array) -> tuple[Array, Array]:
    """For all members of these ranges, the number of the range and the member."""
    sizes = stop - first
    owner = np.arange(len(sizes)).repeat(sizes)
    return owner, np.arange(len(owner)) + (stop - sizes.cumsum())[owner]

"""The height of a set of triangles over each point of the plane, with their vents bridged."""

from functools import cached_property

import numpy as np
import numpy.typing as npt

from dolfinx_qvi._files.holes import BEYOND, VENT, Holes
from dolfinx_qvi._files.triangle_search import TriangleSearch
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._runtime.precision import FILE_ROUNDING

# A node that is meant to lie on an edge misses it by the file's rounding. For a part far from the
# origin, the margin for that stays within this share of its size.
_WIDEST_MARGIN = 1e-4
_EDGE_ON = 1e-6  # Of the margin. A narrower triangle has an area that is mostly rounding.
# An edge beside a point counts only if it is higher than the surface at the point by more than
# this slope explains. It is then the top of a wall.
_WALL = 100.0
_LARGEST = 1e100  # Products of three larger coordinates would overflow.


class HeightField:
    """One side of a surface or of a solid.

    Attributes:
        name: That of its file, for messages.
        sign: 1 for the top, and -1 for the bottom.
        outside: The height where there is no surface, if one is given.
        extent: Two rows, with the lowest and the highest x, y and z.
    """

    def __init__(self, name: str, triangles: Array, sign: float, outside: float | None) -> None:
        self.name, self.sign, self.outside = name, sign, outside
        axes = triangles.reshape(-1, 3).T
        self.extent: Array = np.array([(axis.min(), axis.max()) for axis in axes]).T
        plan = self.extent[:, :2]
        if not np.ptp(plan, axis=0).all():
            raise ValueError("it covers no area in x and y. Name the axis of its heights (up)")
        if np.abs(self.extent).max() > _LARGEST:
            raise ValueError(
                f"it is damaged: a coordinate is as large as {abs(self.extent).max():g}"
            )
        size, self._origin = np.ptp(plan, axis=0).max(), complex(*plan[0])
        self._margin = min(FILE_ROUNDING * max(size, np.abs(plan).max()), _WIDEST_MARGIN * size)
        self._corners = triangles[:, :, 0] + 1j * triangles[:, :, 1] - self._origin
        self._heights = sign * triangles[:, :, 2]
        self._search = TriangleSearch(self._corners, self._margin)

    def filled(self, x: npt.ArrayLike) -> tuple[Array, Array]:
        """The heights, with ``outside`` where there is no surface, and the kinds of those gaps."""
        x = np.asarray(x, float)
        if not x.ndim or not 1 <= len(x) <= 3:
            raise ValueError(f"x must have a row for each coordinate, but has the shape {x.shape}")
        if not np.isfinite(x[:2]).all():
            raise ValueError("x is NaN or infinite")
        points = np.ravel(x[0] + 1j * (x[1] if len(x) > 1 else 0.0))
        heights, kinds = self.bridged(points)
        if (beyond := np.isnan(heights)).any():
            if self.outside is None:
                raise ValueError(self._misfit(points, beyond))
            heights[beyond] = self.outside
        return heights.reshape(x.shape[1:]), kinds

    def bridged(self, points: Array) -> tuple[Array, Array]:
        """The heights over x + iy, NaN in any gap but a vent, and the kind of each point's gap."""
        heights, kinds = self.seen(points), np.full(len(points), BEYOND)
        bare = np.flatnonzero(np.isnan(heights))
        bare = bare[self._may_enclose(points[bare])]
        if len(bare):
            kinds[bare] = self._holes.kinds(points[bare] - self._origin)
        if len(vents := np.flatnonzero(kinds == VENT)):
            over = self._holes.bridged(points[vents] - self._origin, self._highest)
            heights[vents] = self.sign * over
        return heights, kinds

    def pillars(self, kinds: Array, side: float) -> list[str]:
        """A warning, if ``outside`` fills any of these gaps to beyond its rim towards ``side``."""
        if self.outside is None or not len(numbers := np.unique(kinds[kinds > BEYOND])):
            return []
        rounding = FILE_ROUNDING * np.abs(self.extent).max()
        holes = [
            f"at ({centre.real:.4g}, {centre.imag:.4g}) with its rim at z = {rim:.4g}"
            for opening in self._holes.openings(numbers, self._highest)
            for centre, rim in [(opening.centre + self._origin, self.sign * opening.rim)]
            if side * (self.outside - rim) > rounding
        ]
        more = f", and {len(holes) - 1} more" * (len(holes) > 1)
        return [
            f"the mould {self.name} has a hole that is no vent {hole}{more}. "
            f"outside={self.outside:g} fills it with a pillar, which holds the sheet back. Close "
            "the hole in the file, or choose an outside that lies past its rim."
            for hole in holes[:1]
        ]

    def seen(self, points: Array, *, from_behind: bool = False) -> Array:
        """The heights over x + iy of the surface, or of the one opposite it. NaN in any gap."""
        side = -1.0 if from_behind else 1.0
        return side * self.sign * self._highest(points - self._origin, side)

    def is_steeper(self, points: Array, slope: float) -> Array:
        """Whether there is surface over each x + iy, and it rises by more than this slope."""
        triangles = self._topmost(points - self._origin)[1]
        (a, b), (p, q) = (np.diff(own[triangles]).T for own in (self._corners, self._heights))
        return (triangles >= 0) & (np.abs(p * b - q * a) > slope * np.abs((a.conj() * b).imag))

    def centroids(self) -> Array:
        """The x + iy of each triangle."""
        return self._corners.mean(axis=1) + self._origin

    def _may_enclose(self, points: Array) -> Array:
        (left, front, _), (right, back, _) = self.extent
        x, y = points.real, points.imag
        return (left < x) & (x < right) & (front < y) & (y < back)

    @cached_property
    def _holes(self) -> Holes:
        return Holes(self._corners, complex(*self.extent[1, :2]) - self._origin, self._margin)

    def _highest(self, points: Array, side: float = 1.0) -> Array:
        return self._topmost(points, side)[0]

    def _topmost(self, points: Array, side: float = 1.0) -> tuple[Array, Array]:
        """The height and the number of the triangle that counts, or else NaN and -1."""
        best, heights = np.full(len(points), -np.inf), np.full(len(points), np.nan)
        found = np.full(len(points), -1)
        for numbers, triangles in self._search.pairs(points):
            corners = self._corners[triangles] - points[numbers, None]
            pairs, z, distances = _touched(corners, self._heights, triangles, self._margin)
            z *= side
            numbers, merits = numbers[pairs], z - _WALL * distances
            np.maximum.at(best, numbers, merits)
            wins = merits == best[numbers]
            heights[numbers[wins]], found[numbers[wins]] = z[wins], triangles[pairs[wins]]
        return heights, found

    def _misfit(self, points: Array, beyond: Array) -> str:
        def box(x: Array, y: Array) -> str:
            return (
                f"x from {x.min():.7g} to {x.max():.7g} and y from {y.min():.7g} to {y.max():.7g}"
            )

        stray = points[beyond.argmax()]
        return (
            f"the mould {self.name} has no surface over ({stray.real:.7g}, {stray.imag:.7g}). It "
            f"spans {box(*self.extent.T[:2])}, and the points span "
            f"{box(points.real, points.imag)}. Check the units (scale), or give the height beyond "
            "its outline (outside)."
        )


def _touched(
    corners: Array, heights: Array, triangles: Array, margin: float
) -> tuple[Array, Array, Array]:
    """Which triangles lie over the origin or within ``margin`` of it, how high, and how far off."""
    ends = corners[:, [1, 2, 0]]
    edges, areas = ends - corners, (corners.conj() * ends).imag  # Each is opposite a corner.
    total = areas[:, 0] + areas[:, 1] + areas[:, 2]
    areas *= np.where(total < 0, -1.0, 1.0)[:, None]
    strips = margin * np.abs(edges)
    near = np.flatnonzero((areas >= -strips).all(axis=1))
    areas, total, z = areas[near], np.abs(total[near]), heights[triangles[near]]
    # The plane of a wall says nothing of the height, so only its edges count.
    inside = (areas >= 0).all(axis=1) & (total > _EDGE_ON * strips[near].sum(axis=1))
    rises = z[inside][:, [2, 0, 1]] - z[inside, :1]
    planes = z[inside, 0] + np.einsum("pi,pi->p", areas[inside], rises) / total[inside]

    rim, z = near[~inside], z[~inside]
    starts, edges = corners[rim], edges[rim]
    squares = np.maximum(np.abs(edges) ** 2, np.finfo(float).tiny)
    shares = np.clip(-(starts.conj() * edges).real, 0, squares) / squares
    distances = np.abs(starts + shares * edges)
    row, edge = np.nonzero(distances <= margin)
    z = z + shares * (z[:, [1, 2, 0]] - z)
    return (
        np.concatenate([near[inside], rim[row]]),
        np.concatenate([planes, z[row, edge]]),
        np.concatenate([np.zeros(len(planes)), distances[row, edge]]),
    )

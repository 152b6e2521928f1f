"""Tells a mould's vents from its large openings and from what lies beyond it, and bridges them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_qvi._files.scanlines import (
    Contour,
    Gaps,
    bodies_of,
    components,
    contour_of,
    transposed,
)
from dolfinx_qvi._runtime.parallel import Array

# No wider circle fits in a vent, as a share of the mould's shorter side. Vents are drilled with a
# millimetre or two, and a sheet hardly sags into a hole of this width.
_WIDEST_VENT = 0.05
_MOST_LINES = 2**14  # They resolve 0.06 mm in a mould of a metre.
_FEWEST_LINES = 2**9  # Two dozen of them still cross the widest vent of a square mould.
_CROSSINGS = 2**19  # Of lines and edges. A ragged surface gets fewer lines, to bound the time.
# The facets of a round wall jut into the hole below its rim. So the rim's height is taken further
# out, by this share of the hole's width.
_CLEARANCE = 0.02
VENT, BEYOND = -2, -1


@dataclass(frozen=True)
class Opening:
    """An enclosed gap that is too wide for a vent, or that lies between separate bodies.

    Attributes:
        centre: A point x + iy in it, far from its rim.
        rim: The height at which a bridge would pass over that point.
    """

    centre: complex
    rim: float


class Holes:
    """The connected parts of the plane that lie under no triangle.

    Args:
        corners: Those of the triangles, as x + iy, from 0 to ``size``.
        size: The corner of their box.
        margin: The rounding of a coordinate.
    """

    def __init__(self, corners: Array, size: complex, margin: float) -> None:
        self._corners, self._contour, self._margin = corners, contour_of(corners), margin
        self._widest = _WIDEST_VENT * min(size.real, size.imag)
        steps = self._contour.end - self._contour.start
        self._x, self._y = _lines(size.real, steps.real), _lines(size.imag, steps.imag)
        self._gaps = self._contour.gaps(self._x, margin)
        self._links = self._gaps.links()
        self._parts = components(len(self._gaps.line), *self._links)

    def kinds(self, points: Array) -> Array:
        """``VENT``, ``BEYOND`` or the number of an opening, for bare points within the box."""
        lines = np.searchsorted(self._x, points.real) - np.array([[1], [0]])
        found = np.array([self._gaps.holding(line, points.imag) for line in lines])
        kinds = np.full(len(points), VENT)
        if len(unmet := np.flatnonzero((found < 0).all(axis=0))):
            # Each is in an oblique slit, or in a hole that lies wholly between two lines.
            edges = _gaps_at(self._contour, points[unmet], self._margin).edges
            found[:, unmet] = [self._followed(edges, line) for line in lines[:, unmet]]
            below, above = self._bodies[edges]
            kinds[unmet[below != above]] = BEYOND
        parts = self._parts[found]
        if ((found >= 0) & (parts == self._parts[0])).any(axis=0).all():
            return np.full(len(points), BEYOND)  # Which saves sorting the holes.
        return np.where(found < 0, kinds, self._classes[0][parts]).max(axis=0)

    def openings(self, numbers: Array, surface: Callable[[Array], Array]) -> list[Opening]:
        """Those with these numbers, in a surface with these heights."""
        centres = self._classes[1][numbers]
        return list(map(Opening, centres, self.bridged(centres, surface)))

    def bridged(self, points: Array, surface: Callable[[Array], Array]) -> Array:
        """The heights of straight lines from rim to rim along x and y, which continue a plane.

        The line with the nearer ends counts more. The height is NaN if a line finds no rim.
        """
        along_x = _reach(self._contour.transposed(), transposed(points), self._margin)
        reach = np.array([along_x, _reach(self._contour, points, self._margin)])
        enclosed = np.isfinite(reach).all(axis=(0, 1))
        heights = np.full(len(points), np.nan)
        points, reach = points[enclosed], reach[..., enclosed]
        directions = np.array([[-1, 1], [-1j, 1j]])[..., None]

        def heights_at(distances: Array) -> Array:
            return surface((points + directions * distances).ravel()).reshape(distances.shape)

        further = reach + _CLEARANCE * reach.sum(axis=1).min(axis=0)
        reach = np.where(np.isnan(heights_at(further)), reach, further)  # A web may be thinner.
        weights = 1 / (reach * reach.sum(axis=1, keepdims=True))
        heights[enclosed] = np.average(heights_at(reach), axis=(0, 1), weights=weights)
        return heights

    def _followed(self, edges: Array, line: Array) -> Array:
        """The gap between each pair of edges on these lines, or -1."""
        y = self._contour.between(edges, self._x[line])
        return np.where(np.isnan(y), -1, self._gaps.holding(line, np.nan_to_num(y)))

    @cached_property
    def _bodies(self) -> Array:
        return bodies_of(self._contour, self._corners, self._margin)

    @cached_property
    def _classes(self) -> tuple[Array, Array]:
        """The kind of each part of the plane, and the centre of each opening."""
        gaps, parts, parting = self._gaps, self._parts, self._between_bodies()
        kinds = np.full(len(parting), VENT)
        kinds[parts[0]] = BEYOND
        suspect = (parts != parts[0]) & ((gaps.high - gaps.low > self._widest) | parting[parts])
        middles = self._x[gaps.line[suspect]] + 0.5j * (gaps.low[suspect] + gaps.high[suspect])
        owners, widths = parts[suspect], 2 * self._distances_to_rim(middles)
        order = np.lexsort([-widths, owners])
        best = order[np.unique(owners[order], return_index=True)[1]]
        best = best[(widths[best] > self._widest) | parting[owners[best]]]
        kinds[owners[best]] = np.arange(len(best))
        return kinds, middles[best]

    def _between_bodies(self) -> Array:
        """Whether each part of the plane borders on several bodies."""
        bodies = self._bodies[self._gaps.edges]
        one = np.empty(self._parts.max() + 1, int)
        one[self._parts] = bodies[0]
        strangers = (bodies != one[self._parts]).any(axis=0)
        if np.ptp(self._bodies):
            strangers[self._blocked()] = True
        return np.bincount(self._parts, strangers) > 0

    def _blocked(self) -> Array:
        """The slits that end though their edges go on, since a body crosses them between lines."""
        gaps, blocked = self._gaps, []
        for linked, step in zip(self._links, (1, -1), strict=True):
            links = np.bincount(linked, minlength=len(gaps.line))
            last = np.flatnonzero((gaps.edges >= 0).all(axis=0) & (links == 0))
            y = self._contour.between(gaps.edges[:, last], self._x[gaps.line[last] + step])
            blocked.append(last[~np.isnan(y)])
        return np.concatenate(blocked)

    def _distances_to_rim(self, points: Array) -> Array:
        from scipy.spatial import KDTree

        across = self._contour.transposed().gaps(self._y, self._margin)
        rim = np.concatenate([_ends(self._gaps, self._x), _ends(across, self._y)[:, ::-1]])
        # From the middle of a circle, a tree would have to look at each of its many points.
        cells = np.round(rim / (_CLEARANCE * self._widest)) @ [1, 1j]
        tree = KDTree(rim[np.unique(cells, return_index=True)[1]])
        return tree.query(np.column_stack([points.real, points.imag]))[0]


def _lines(side: float, steps: Array) -> Array:
    """Where to cut a side, along which the edges take these steps. A line passes by each end."""
    crossings = max(np.abs(steps).sum() / side, 1)
    count = max(min(_MOST_LINES, int(_CROSSINGS / crossings)), _FEWEST_LINES)
    return side * (np.arange(-1, count + 1) + 0.5) / count


def _ends(gaps: Gaps, x: Array) -> Array:
    """A row of x and y for each finite end."""
    ends = np.column_stack([np.tile(x[gaps.line], 2), np.concatenate([gaps.low, gaps.high])])
    return ends[np.isfinite(ends[:, 1])]


def _gaps_at(contour: Contour, points: Array, margin: float) -> Gaps:
    """The gap of each bare point, on its own line."""
    x, line = np.unique(points.real, return_inverse=True)
    gaps = contour.gaps(x, margin)
    found = gaps.last_from(line, points.imag)
    return Gaps(line, gaps.low[found], gaps.high[found], gaps.edges[:, found])


def _reach(contour: Contour, points: Array, margin: float) -> Array:
    """How far the rim is from each bare point, towards lower and towards higher y."""
    gaps = _gaps_at(contour, points, margin)
    return np.maximum([points.imag - gaps.low, gaps.high - points.imag], margin)

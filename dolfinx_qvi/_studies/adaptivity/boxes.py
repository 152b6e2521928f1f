"""Boxes within cells or facets. Each entity is the image of a unit cube, a simplex by collapse."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import basix
import numpy as np

from dolfinx_qvi._fem.points import Points
from dolfinx_qvi._fem.regions import Batch
from dolfinx_qvi._fem.spaces import cell_sizes
from dolfinx_qvi._fem.versions import cell_points
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._runtime.precision import ROUNDING

_WIDEST_MARGIN = 1e-3  # In a cell so tiny that its coordinates are mostly rounding.


class Cubes:
    """The entities of a batch, as images of the unit cube."""

    def __init__(self, batch: Batch) -> None:
        self.batch, self.dim, self.mesh = batch, batch.dim, batch.part.V.mesh
        corners = basix.geometry(self.mesh.basix_cell())[batch.corners]
        self._is_simplex, self._centre = len(corners) == self.dim + 1, corners.mean(axis=0)
        self._origin, self.axes = batch.frame()

    @cached_property
    def margins(self) -> Array:
        """For each entity, the share of it within which two places count as one."""
        cells, geometry = self.batch.cells.astype(np.int32), self.mesh.geometry
        far = np.abs(geometry.x[cell_points(geometry)[cells, 0]]).max(axis=1)
        return np.minimum(ROUNDING * (1 + far / cell_sizes(self.mesh, cells)), _WIDEST_MARGIN)

    def at(self, entities: Array, places: Array) -> Points:
        """The points at these places of these cubes. They keep a margin from the sides."""
        reference = self._reference(places)
        reference += (
            len(self.batch.corners) * self.margins[entities, None] * (self._centre - reference)
        )
        return Points(self.mesh, self.batch.cells[entities], reference, self.batch.local)

    def tangents(self, points: Points, places: Array) -> Array:
        """The derivatives of x along the axes of the cube, in each of which the map is linear."""
        steps = [
            self._reference(np.where(axis, 1.0, places)) - self._reference(places * ~axis)
            for axis in np.eye(self.dim, dtype=bool)
        ]
        return np.stack(steps, axis=1) @ points.tangents

    def _reference(self, places: Array) -> Array:
        if self._is_simplex:
            places = places.copy()
            for axis in range(1, self.dim):
                places[:, :axis] *= 1 - places[:, axis, None]
        return self._origin + places @ self.axes


@dataclass(frozen=True)
class Boxes:
    """Each has an entity, and limits along each axis of its cube. They may be flat."""

    cubes: Cubes
    entities: Array
    low: Array
    high: Array

    @classmethod
    def whole(cls, batch: Batch) -> "Boxes":
        """One for each entity."""
        shape = len(batch.cells), batch.dim
        return cls(Cubes(batch), np.arange(shape[0]), np.zeros(shape), np.ones(shape))

    @classmethod
    def joined(cls, several: list["Boxes"]) -> "Boxes":
        columns = zip(*((b.entities, b.low, b.high) for b in several), strict=True)
        return cls(several[0].cubes, *map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.entities)

    def __getitem__(self, which: Array | slice) -> "Boxes":
        return Boxes(self.cubes, self.entities[which], self.low[which], self.high[which])

    @property
    def corners(self) -> Array:
        """Those of any box, as shares of its sides."""
        return np.array(list(product((0.0, 1.0), repeat=self.cubes.dim)))

    def points(self, shares: Array) -> Points:
        """The first of these places in each box, then the second, and so on."""
        return self.cubes.at(np.tile(self.entities, len(shares)), self._places(shares))

    def sides(self, shares: Array) -> Array:
        """By place, box and axis, the vector that crosses the box there."""
        tangents = self.cubes.tangents(self.points(shares), self._places(shares))
        by_place = tangents.reshape(len(shares), len(self), *tangents.shape[1:])
        return by_place * (self.high - self.low)[:, :, None]

    def part(self, axes: Array, start: Array | float, end: Array | float) -> "Boxes":
        """What lies between two shares of each box, along its flagged axes."""
        low, high = (
            self.low + np.reshape(s, (-1, 1)) * (self.high - self.low) for s in (start, end)
        )
        return replace(
            self, low=np.where(axes, low, self.low), high=np.where(axes, high, self.high)
        )

    def _places(self, shares: Array) -> Array:
        places = self.low + shares.reshape(len(shares), 1, -1) * (self.high - self.low)
        return places.reshape(-1, self.cubes.dim)

"""The law of plain bounds, whose conditions are just the coefficients."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dolfinx_qvi._constraints.law import Coordinates, Law, Springs, Sweeps
from dolfinx_qvi._native.routines import Routines
from dolfinx_qvi._petsc.block_diagonal import BlockDiagonal, Projector
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._runtime.precision import ROUNDING


@dataclass(frozen=True)
class Box(Law):
    """Limits for each entry, which are infinite where there are none."""

    lower: Array
    upper: Array

    @staticmethod
    @lru_cache
    def everything(size: int) -> "Box":
        """No limits. The arrays are read-only, and take no memory."""
        return Box(np.broadcast_to(-np.inf, size), np.broadcast_to(np.inf, size))

    @property
    def shut(self) -> Array:
        """Whether the two limits of each entry leave it no room beyond their rounding."""
        with np.errstate(invalid="ignore"):
            return (self.upper - self.lower < ROUNDING * np.abs(self.upper)) | (
                self.upper == self.lower
            )

    @property
    def limits(self) -> "Box":
        return self

    @property
    def box(self) -> "Box":
        return self

    def values(self, x: Array) -> Array:
        return x

    def spread(self, forces: Array) -> Array:
        return forces

    def by_condition(self, nodal: Array) -> Array:
        return nodal

    def by_coefficient(self, side: Array) -> Array:
        return side

    def guess(self, nodal: Array) -> Array:
        return self.possible(nodal)

    def alike(self, stiffness: Array) -> Array:
        return stiffness

    def clip(self, x: Array) -> Array:
        inside = np.maximum(x, self.lower)
        return np.minimum(inside, self.upper, out=inside)

    def side(self, x: Array) -> Array:
        return (x > self.upper).view(np.int8) - (x < self.lower).view(np.int8)

    def relaxed(self, x: Array, r: Array, stiffness: Array) -> Array:
        """A row without stiffness gives way to any force, as far as its limit."""
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            return self.clip(x - np.where(r == 0, 0.0, r / stiffness))

    def sweep(self, native: Routines, sweeps: Sweeps, d: Array) -> None:
        native.relax(*sweeps, self.lower, self.upper, d)

    def near(self, x: Array, margin: Array | float = 0.0) -> tuple[Array, Array]:
        with np.errstate(invalid="ignore"):
            return x - self.lower <= margin, self.upper - x <= margin

    def pressed(self, x: Array, r: Array, margin: Array | float = 0.0) -> Array:
        low, high = self.near(x, margin)
        return (high & (r < 0)).view(np.int8) - (low & (r > 0))

    def reduced(self, x: Array, r: Array) -> Array:
        return np.where(((x <= self.lower) & (r > 0)) | ((x >= self.upper) & (r < 0)), 0.0, r)

    def snap(self, x: Array, side: Array | None) -> Array:
        if side is None:
            return x
        return np.where(side > 0, self.upper, np.where(side < 0, self.lower, x))

    def free(self, side: Array | None, held: Array) -> Projector:
        return Projector(~held if side is None else (side == 0) & ~held)

    def forces(self, side: Array, r: Array) -> Array:
        return np.where(side != 0, -r, 0.0)

    def lifted(self, side: Array, changes: Array) -> Array:
        return np.where(side != 0, changes, 0.0)

    def springs(self, weights: Array) -> Springs:
        return Springs(BlockDiagonal(weights), Projector(weights == 0))

    def around(self, x: Array, fixed: Array) -> "Box":
        return Box(
            np.where(fixed, -np.inf, self.lower - x), np.where(fixed, np.inf, self.upper - x)
        )

    def shifted(self, motion: Array) -> "Box":
        return Box(self.lower - motion, self.upper - motion)

    def as_box(self, bounded: Array | None = None) -> Coordinates:
        same = BlockDiagonal(np.broadcast_to(1.0, len(self.lower)))
        return Coordinates(self, same, same)

    def breaks(self, x: Array) -> Array:
        return (x < self.lower) | (x > self.upper)

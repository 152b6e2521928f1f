"""Bounds as arrays, and solutions within them."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._runtime.precision import ROUNDING


@dataclass(frozen=True)
class Box:
    """Nodal bounds, infinite where there are none. A node's *side* is −1, 0 or 1."""

    lower: Array
    upper: Array

    @staticmethod
    @lru_cache
    def everything(size: int) -> "Box":
        """No bounds. The arrays are read-only, and take no memory."""
        return Box(np.broadcast_to(-np.inf, size), np.broadcast_to(np.inf, size))

    @property
    def shut(self) -> Array:
        """Whether the two bounds of each entry leave it no room beyond their rounding."""
        with np.errstate(invalid="ignore"):
            return (self.upper - self.lower < ROUNDING * np.abs(self.upper)) | (
                self.upper == self.lower
            )

    def clip(self, x: Array) -> Array:
        """The nearest point inside."""
        inside = np.maximum(x, self.lower)
        return np.minimum(inside, self.upper, out=inside)

    def side(self, x: Array) -> Array:
        """Which bound each entry violates."""
        return (x > self.upper).view(np.int8) - (x < self.lower).view(np.int8)

    def snap(self, x: Array, side: Array) -> Array:
        """Put the active entries on their bounds."""
        return np.where(side > 0, self.upper, np.where(side < 0, self.lower, x))

    def possible(self, side: Array) -> Array:
        """The sides, less those that have no bound."""
        return side * np.isfinite(self.snap(np.zeros(len(side)), side))

    def around(self, x: Array, fixed: Array) -> "Box":
        """The bounds on a step from x. The fixed nodes take no step, and need none."""
        return Box(
            np.where(fixed, -np.inf, self.lower - x), np.where(fixed, np.inf, self.upper - x)
        )

    def reduced(self, x: Array, r: Array) -> Array:
        """The residual, but zero where it pushes x into a bound that x is on."""
        return np.where(((x <= self.lower) & (r > 0)) | ((x >= self.upper) & (r < 0)), 0.0, r)

    def relaxed(self, x: Array, r: Array, stiffness: Array) -> Array:
        """Where each node would go alone: the projected Jacobi update.

        A row without stiffness gives way to any force, as far as its bound.
        """
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            return self.clip(x - np.where(r == 0, 0.0, r / stiffness))


@dataclass(frozen=True)
class Solution:
    """A solution x, its residual without any penalty, its active set and its bounds."""

    x: Array
    residual: Array
    side: Array
    box: Box

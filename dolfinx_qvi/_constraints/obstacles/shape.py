"""What contact asks of an obstacle's shape."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from dolfinx_qvi._constraints.imposed import Term
from dolfinx_qvi._constraints.sources import Source
from dolfinx_qvi._runtime.parallel import Array

ASKEW = np.array([0.8, 0.5, 0.33])
"""A direction that lies along no face or edge of a usual obstacle."""


class Patches(NamedTuple):
    """A small part of the surface for each of some points.

    Attributes:
        normals: Its unit normal out of the obstacle, or 0 if there is no patch.
        feet: A point on it.
        smooth: A distance from there, within which the surface has no crease.
    """

    normals: Array
    feet: Array
    smooth: Array

    @classmethod
    def none(cls, points: Array) -> "Patches":
        """No patch for any of them."""
        return cls(np.zeros(points.shape), points.copy(), np.full(len(points), np.inf))

    def gaps(self, points: Array) -> Array:
        """How far each point is in front of its plane."""
        gaps = np.einsum("...i,...i->...", self.normals, points - self.feet)
        return np.where(self.normals.any(axis=-1), gaps, np.inf)

    def take(self, rows: Array, others: "Patches") -> None:
        """Replace the flagged ones."""
        for own, other in zip(self, others, strict=True):
            own[rows] = other[rows]


class Shape(ABC):
    """An obstacle before its shift, as the nodes of one contact see it.

    The arrays have a row for each node. Every rank calls each method, with flags for the rows that
    are ``wanted``.

    Attributes:
        has_creases: Whether a node can rest on several faces.
        is_curved: Whether its faces may be.
        slack: How far the rounding of a file may have moved the surface.
        sources: What the shape follows.
    """

    has_creases, is_curved, slack = True, False, 0.0
    sources: tuple[Source, ...] = ()

    @abstractmethod
    def nearest(self, points: Array, wanted: Array, leaning: Array) -> Patches:
        """Near each point, a patch that has it behind its plane only if it is inside.

        Where two would do, it is the one for a point just beside, in the direction ``leaning``.
        """

    @abstractmethod
    def landings(self, points: Array) -> Array:
        """For each point outside, the nearest one on it. One that faces no edge may stay."""

    def first_met(self, starts: Array, ends: Array, wanted: Array) -> Patches | None:
        """The first patch on each straight way, or ``None`` if the shape cannot tell."""
        return None

    def hessians(self, patches: Patches) -> Array | None:
        """Those of their planes, as :class:`Planes` has them, or ``None`` if all are flat."""
        return None

    def hollows(self, points: Array) -> Array:
        """The curvature that its flat faces stand for near any points, as far as that is hollow."""
        return np.zeros((*points.shape, points.shape[1]))

    def terms(self, patches: Patches, plane: int) -> list[Term]:
        """Likewise the terms."""
        return []

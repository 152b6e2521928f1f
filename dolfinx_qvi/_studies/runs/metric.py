"""The lengths and angles of moves along a branch, whatever the units of its fields."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from dolfinx_qvi._runtime.parallel import Array

_HIDDEN = 0.1  # A direction that has less than this share of the branch's extent needs a focus.
_NOISE = 1e-7  # Of a tangent, which is a difference quotient.


class Fields(Protocol):
    """What splits a move into its fields and its parameter. Its methods are collective."""

    def products(self, a: Array, b: Array) -> Array:
        """The Euclidean product in each."""

    def sizes(self, move: Array) -> Array:
        """The length in each."""


@dataclass(frozen=True)
class Metric:
    """Its methods are collective.

    A small part of a field may fold while the rest goes on. The two arms of that fold would look
    like one, so the direction in which the branch bends may count once more, in its own unit.

    Attributes:
        fields: Splits the moves.
        units: One for each field, and one for the parameter. A unit of 0 leaves that out.
        focus: That direction, with the length 1 in those units.
        depth: Its unit.
    """

    fields: Fields
    units: Array
    focus: Array | None = None
    depth: float = 0.0

    def dot(self, a: Array, b: Array) -> float:
        """The inner product."""
        if self.focus is None:
            return self._plain(a, b)
        return (
            self._plain(a, b)
            + self._plain(self.focus, a) * self._plain(self.focus, b) / self.depth**2
        )

    def norm(self, a: Array) -> float:
        """Its norm."""
        return self.dot(a, a) ** 0.5

    def cosine(self, a: Array, b: Array) -> float:
        """That of the angle between two moves."""
        return self.dot(a, b) / (self.norm(a) * self.norm(b) or np.inf)

    def including(self, move: Array) -> "Metric":
        """One in which no part of this move is longer than 1."""
        wider = replace(self, units=np.maximum(self.units, self.fields.sizes(move)))
        if self.focus is None:
            return wider
        return replace(wider, depth=max(self.depth, abs(self._plain(self.focus, move))))

    def focused(self, before: Array, after: Array, extent: Array) -> "Metric":
        """On the change between two tangents for the same change of the parameter, if it hides."""
        bend = after - before
        if (size := self._plain(bend, bend) ** 0.5) <= _NOISE * self._plain(after, after) ** 0.5:
            return self
        depth = max(abs(self._plain(bend, extent)) / size, _NOISE)
        return replace(self, focus=bend / size if depth < _HIDDEN else None, depth=depth)

    def _plain(self, a: Array, b: Array) -> float:
        squares = self.units**2
        return float((self.fields.products(a, b) / np.where(squares > 0, squares, np.inf)).sum())

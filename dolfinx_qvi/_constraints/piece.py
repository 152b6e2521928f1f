"""One scalar bound, and the coordinates of the unknown that it holds."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from dolfinx_qvi._constraints.box import Box
from dolfinx_qvi._constraints.sources import Source
from dolfinx_qvi._fem.regions import Region
from dolfinx_qvi._petsc.operators import Operator
from dolfinx_qvi._runtime.parallel import Array

SIDES = {"lower": -1, "upper": 1}


def side_name(side: Array | int) -> str:
    """That of a piece which has only one."""
    return "upper" if side > 0 else "lower"


@dataclass(frozen=True, eq=False)
class Piece:
    """The bounds ``scale`` · source on the coordinates ``rows``, one for each of its nodes.

    Attributes:
        source: Gives the values.
        rows: The coordinates.
        side: −1 where it bounds them from below, and 1 from above.
        region: Where it holds, or ``None`` for all cells.
        scale: Only contact has one.
        placement: The same as a linear map, from the space of the source's nodes.
    """

    source: Source
    rows: Array | slice
    side: Array | int
    region: Region | None
    scale: Array | None = None
    placement: Operator = field(default_factory=Operator.of)

    def values(self) -> Array:
        """The bounds for the present data."""
        return self.source.values() if self.scale is None else self.scale * self.source.values()

    def narrow(self, limits: dict[str, Array], values: Array) -> None:
        """Tighten the "lower" and "upper" limits by these of its values."""
        if isinstance(self.rows, slice):  # It is the only one on its side.
            limits[side_name(self.side)] = values
            return
        for (name, sign), tighter in zip(SIDES.items(), (np.maximum, np.minimum), strict=True):
            if not np.any(self.side == sign):
                continue
            limit = limits[name] = np.array(limits[name])
            own = np.where(self.side == sign, values, sign * np.inf)
            limit[self.rows] = tighter(limit[self.rows], own)

    def pick(self, by_side: Mapping[str, Array]) -> Array:
        """For each node, its entry in the "lower" or in the "upper" array."""
        if isinstance(self.side, int):
            return by_side[side_name(self.side)][self.rows]
        return np.where(self.side > 0, by_side["upper"][self.rows], by_side["lower"][self.rows])

    def binds(self, box: Box) -> Array:
        """Whether it is this piece that gives each of its rows its bound, for the present data."""
        return self.side * self.values() <= self.side * self.pick(vars(box))

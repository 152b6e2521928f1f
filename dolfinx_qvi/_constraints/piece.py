"""One scalar limit, and the conditions that it holds."""

from dataclasses import dataclass

from dolfinx_qvi._constraints.sources import Source
from dolfinx_qvi._fem.regions import Region
from dolfinx_qvi._runtime.parallel import Array

SIDES = {"lower": -1, "upper": 1}


@dataclass(frozen=True, eq=False)
class Piece:
    """The limits ``scale`` · source on the conditions ``rows``, one for each of its nodes.

    Attributes:
        source: Gives the values.
        rows: The conditions. Those of a plain bound are coefficients.
        side: −1 where it bounds them from below, and 1 from above.
        region: Where it holds, or ``None`` for all cells.
        scale: It is positive.
    """

    source: Source
    rows: Array | slice
    side: int
    region: Region | None
    scale: Array | float = 1.0

    @property
    def name(self) -> str:
        """That of its side."""
        return "upper" if self.side > 0 else "lower"

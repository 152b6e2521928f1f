"""What the data hide from the richer solution too, and how much of the state's reaches u."""

from typing import NamedTuple

import numpy as np

from dolfinx_qvi._accuracy.layers import Layers
from dolfinx_qvi._accuracy.outright import Outright
from dolfinx_qvi._accuracy.peaks import Peaks
from dolfinx_qvi._accuracy.two_grid import TwoGrid
from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.spaces import function_like, owned_cell_count
from dolfinx_qvi._runtime.parallel import Array


class Hidden(NamedTuple):
    """That of one equation, for each owned cell.

    Attributes:
        squares: Those of the error within the cell.
        causes: How much the richer problem has been changed there, to show the error elsewhere.
        is_doubtful: Whether the data may not be smooth there.
    """

    squares: Array
    causes: Array
    is_doubtful: Array


def uncover(own: Outright, *, slips: bool) -> Hidden:
    """Find it for a solved equation, and change that to match. Collective.

    The slip across a soft layer is far less than the error within it. But of a state's error only
    the slip may reach u, so its equation ``slips``.
    """
    part, equation = own.part, own.equation
    layers = Layers(equation, part.origin, own.side)
    peaks = Peaks(part, equation.frame.into(own.x), own.side)
    part.bounds.tighten(peaks.limits)
    equation.bias = layers.force * slips
    return Hidden(
        layers.squares + peaks.squares,
        layers.squares * slips + peaks.depths,
        equation.is_doubtful | peaks.is_doubtful,
    )


def reach(grid: TwoGrid, u: Outright) -> Array | float:
    """For each owned cell, how far u follows the state there, by lying on a bound that does."""
    derivatives, V = grid.system.derivatives, u.part.embedding.plain.function_space
    if not (lift := derivatives["obstacle"].lift.get("state")):
        return 0.0
    slopes = lift(np.ones(len(derivatives["state"].defect))) * (grid.sides[0] != 0)
    nodal = function_like(u.part.embedding.plain, np.abs(slopes), "slopes").x.array
    return nodal[Part.whole(V).dofs(slice(owned_cell_count(V.mesh)))].max(axis=1)

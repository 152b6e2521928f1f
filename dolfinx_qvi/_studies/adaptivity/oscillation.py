"""What the data hide from the richer solution too, and how much of the state's reaches u."""

from typing import NamedTuple

import numpy as np

from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.spaces import function_like, owned_cell_count
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._studies.adaptivity.layers import Layers
from dolfinx_qvi._studies.adaptivity.peaks import Peaks
from dolfinx_qvi._studies.adaptivity.richer_solve import RicherSolve
from dolfinx_qvi._studies.adaptivity.two_grid import TwoGrid


class Oscillation(NamedTuple):
    """That of one equation, for each owned cell.

    Attributes:
        squares: Those of the error within the cell.
        causes: How much the richer problem has been changed there, to show the error elsewhere.
        is_doubtful: Whether the data may not be smooth there.
    """

    squares: Array
    causes: Array
    is_doubtful: Array


def oscillation(own: RicherSolve, *, slips: bool) -> Oscillation:
    """Find it for a solved equation, and change that to match. Collective.

    The slip across a soft layer is far less than the error within it. But of a state's error only
    the slip may reach u, so its equation ``slips``.
    """
    richer, equation = own.richer, own.equation
    layers = Layers(equation, richer.origin, own.side)
    peaks = Peaks(richer, own.x, own.side)
    equation.bias = layers.force * slips
    return Oscillation(
        layers.squares + peaks.squares,
        layers.squares * slips + peaks.depths,
        equation.is_doubtful | peaks.is_doubtful,
    )


def reach(grid: TwoGrid, u: RicherSolve) -> Array | float:
    """For each owned cell, how far u follows the state there, by lying on a bound that does."""
    derivatives, V = grid.system.derivatives, u.richer.embedding.plain.function_space
    if not (lift := derivatives["obstacle"].lift.get("state")):
        return 0.0
    slopes = lift(np.ones(len(derivatives["state"].defect))) * (grid.sides[0] != 0)
    nodal = function_like(u.richer.embedding.plain, np.abs(slopes), "slopes").x.array
    return nodal[Part.whole(V).dofs(slice(owned_cell_count(V.mesh)))].max(axis=1)

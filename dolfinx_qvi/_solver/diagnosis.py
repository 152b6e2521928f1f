"""Faults of a problem's statement that show in how its solve has ended."""

from contextlib import suppress

import numpy as np

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._fem.spaces import owned
from dolfinx_qvi._fixed_point.loop import Outcome
from dolfinx_qvi._maps.solution_map import SolutionMap
from dolfinx_qvi._runtime.parallel import Array, count, dot, largest, seeded
from dolfinx_qvi._solver.qvi_map import QVIMap

# Of the iterate: far above its rounding, and too little to leave where it is defined.
_NUDGE = 1e-3


def is_defined(H: QVIMap) -> bool:
    """Whether each residual is finite for what the problem holds."""
    for part in H.parts():
        equation = part.equation
        r = equation.unchecked_residual(equation.frame.into(owned(equation.unknown).copy()))
        if count(H.comm, ~np.isfinite(r)):
            return False
    return True


def wrong_sign(H: QVIMap, outcome: Outcome) -> str | None:
    """Says which form has the wrong sign, if the solve has failed or a bound then pulls."""
    for part in H.parts():
        touching = None
        if outcome.converged and outcome.point:
            touching = getattr(outcome.point.data, part.equation.name).side != 0
        if not (part.bounds and part.linear.matrix.version):
            continue
        if touching is None and not count(H.comm, part.linear.matrix.diagonal):
            _linearize_nearby(part)
        if _is_reversed(part, touching):
            form = "F" if part is H.obstacle else "G"
            return (
                f"{form} seems to have the wrong sign: its derivative is negative at every bounded "
                "node, so a bound pulls where it should push. Write a diffusion as "
                f"+inner(grad(u), grad(v)) and a load as -f*v, or pass -{form}."
            )
    return None


def _linearize_nearby(part: SolutionMap) -> None:
    """A degenerate equation has no derivative at a flat iterate, and so no sign."""
    equation = part.equation
    x = equation.frame.into(owned(equation.unknown).copy())
    nudge = _NUDGE * (largest(equation.comm, np.abs(x)) or 1.0)
    with suppress(StepFailure):
        equation.update_jacobian(x + nudge * seeded(equation.comm).random(len(x)))
    equation.load(x)


def _is_reversed(part: SolutionMap, touching: Array | None) -> bool:
    matrix, comm = part.linear.matrix, part.equation.comm
    if not count(comm, matrix.diagonal < 0):
        return False
    for piece in part.bounds.pieces:
        rows = np.zeros(len(matrix.diagonal), bool)
        rows[piece.rows] = ~part.equation.fixed[piece.rows]
        diagonal = matrix.diagonal[rows]
        if count(comm, diagonal > 0) or not count(comm, diagonal < 0):
            continue
        if touching is None:
            return True
        # A concave reaction is most negative for an even move, and a reversed diffusion least.
        even = rows.astype(float)
        is_diffusion = dot(comm, even, matrix.diagonal) < 2 * dot(comm, even, matrix @ even)
        if is_diffusion and count(comm, rows & touching):
            return True
    return False

"""Faults of a problem's statement that show in how its solve has ended."""

from contextlib import suppress

import numpy as np

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._fem.spaces import owned
from dolfinx_qvi._inner.solution_map import SolutionMap
from dolfinx_qvi._outer.loop import Outcome
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._qvi.qvi_map import QVIMap
from dolfinx_qvi._runtime.parallel import Array, count, dot, largest, seeded

# Of the iterate: far above its rounding, and too little to leave where it is defined.
_NUDGE = 1e-3


def is_defined(H: QVIMap) -> bool:
    """Whether each residual is finite for what the problem holds."""
    for inner in H.maps():
        equation = inner.equation
        r = equation.unchecked_residual(owned(equation.unknown).copy())
        if count(H.comm, ~np.isfinite(r)):
            return False
    return True


def wrong_sign(H: QVIMap, outcome: Outcome) -> str | None:
    """Says which form has the wrong sign, if the solve has failed or a bound then pulls."""
    for inner in H.maps():
        touching = None
        if outcome.converged and outcome.point:
            touching = getattr(outcome.point.data, inner.equation.name).nodal_side != 0
        if not (inner.constraints and inner.linear.matrix.version):
            continue
        if touching is None and not count(H.comm, inner.linear.matrix.diagonal):
            _linearize_nearby(inner)
        if _is_reversed(inner, touching):
            form = "F" if inner is H.obstacle else "G"
            return (
                f"{form} seems to have the wrong sign: its derivative is negative at every bounded "
                "node, so a bound pulls where it should push. Write a diffusion as "
                f"+inner(grad(u), grad(v)) and a load as -f*v, or pass -{form}."
            )
    return None


def is_reversed_diffusion(matrix: Matrix, even: Array) -> bool:
    """A concave reaction is most negative for an even move, and a reversed diffusion least."""
    comm = matrix.context.comm
    return dot(comm, even, matrix.diagonal) < 2 * dot(comm, even, matrix @ even)


def _linearize_nearby(inner: SolutionMap) -> None:
    """A degenerate equation has no derivative at a flat iterate, and so no sign."""
    equation = inner.equation
    x = owned(equation.unknown).copy()
    nudge = _NUDGE * (largest(equation.comm, np.abs(x)) or 1.0)
    with suppress(StepFailure):
        equation.update_jacobian(x + nudge * seeded(equation.comm).random(len(x)))
    equation.load(x)


def _is_reversed(inner: SolutionMap, touching: Array | None) -> bool:
    matrix, comm = inner.linear.matrix, inner.equation.comm
    if not count(comm, matrix.diagonal < 0):
        return False
    for own in inner.constraints.rows():
        rows = np.zeros(len(matrix.diagonal), bool)
        rows[own] = ~inner.equation.fixed[own]
        diagonal = matrix.diagonal[rows]
        if count(comm, diagonal > 0) or not count(comm, diagonal < 0):
            continue
        if touching is None:
            return True
        if is_reversed_diffusion(matrix, rows.astype(float)) and count(comm, rows & touching):
            return True
    return False

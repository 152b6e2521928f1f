"""A second look, which measures the error by an accurate Newton correction."""

from dataclasses import replace

import numpy as np

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._maps.floating import along
from dolfinx_qvi._runtime.parallel import count, largest
from dolfinx_qvi._solver.looks.correction import Correction
from dolfinx_qvi._solver.looks.null_space import Unheld
from dolfinx_qvi._solver.looks.rows import Finding, Rows, relative
from dolfinx_qvi._solver.looks.units import sizes_without, with_cancellation

_FAR = 0.5  # No defect is above 1, so from here on a closer look could at most double it.
_NEWTON_STEPS, _SETTLED = 5, 0.05  # From near a solution, they leave less than this of the error.


def careful_look(rows: Rows, rtol: float, *, measure: bool) -> Finding:
    """The errors. Unless it must ``measure`` them, it stops as soon as it can refuse."""
    equation = rows.equation
    matrix = equation.update_jacobian(rows.x)
    side = rows.resting(matrix.stiffness, equation.spread(equation.sizes(rows.x)), rtol)
    unheld = Unheld(rows, (side == 0) & ~equation.fixed)
    rigid = unheld.null_space()[1]
    sizes = sizes_without(equation, rows.x, along(equation.comm, rigid, rows.x))
    units = equation.spread(with_cancellation(rows, sizes))
    # No errors that are all smaller than this could put so large a force on the row.
    rough = Finding(equation, relative(rows.alone(matrix.full_stiffness(units)), units), units)
    fall = Finding(equation, relative(unheld.fall(units), units), units)
    rough = max(rough, fall, key=lambda found: found.defect)
    if rough.defect > _FAR or not count(equation.comm, rows.r * ~equation.fixed):
        return rough
    if rough.defect > rtol and not measure:
        return replace(rough, measured=False)
    correction = Correction(rows, units, rtol)
    found = correction.finding()
    if not equation.linear and (not found.conclusive or (measure and found.defect > rtol)):
        found = _with_further_steps(rows, correction, found, rtol) or found
    if not found.conclusive and rough.defect > rtol:
        return replace(rough, measured=False, isolated=False)
    return replace(found, errors=np.maximum(rough.errors, found.errors))


def _with_further_steps(
    rows: Rows, correction: Correction, found: Finding, rtol: float
) -> Finding | None:
    """The errors by Newton's method, if it settles.

    One step may be far off in a multiplier. And a symmetry gives a null space only at a solution.
    """
    equation, units, y = rows.equation, found.units, rows.x
    try:
        for _ in range(_NEWTON_STEPS):
            y = y + correction.step
            if count(equation.comm, ~np.isfinite(r := rows.residual(y))):
                return None
            equation.update_jacobian(y)
            correction = Correction(replace(rows, x=y, r=r, prescribed=y), units, rtol)
            left, errors = correction.finding(), correction.errors(y + correction.step - rows.x)
            allowed = _SETTLED * max(rtol, largest(equation.comm, errors))
            if left.conclusive and left.defect <= allowed:
                return replace(left, errors=errors)
    except StepFailure:
        return None
    finally:
        equation.update_jacobian(rows.x)
    return None

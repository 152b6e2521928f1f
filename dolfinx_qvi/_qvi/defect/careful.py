"""A second look, which measures the error by an accurate Newton correction."""

from dataclasses import replace

import numpy as np

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._inner.floating import along
from dolfinx_qvi._qvi.defect.correction import Correction
from dolfinx_qvi._qvi.defect.iterate import Finding, Iterate, relative
from dolfinx_qvi._qvi.defect.null_space import Unheld
from dolfinx_qvi._qvi.defect.units import sizes_without, with_cancellation
from dolfinx_qvi._runtime.parallel import count, largest

_FAR = 0.5  # No defect is above 1, so from here on a closer look could at most double it.
_NEWTON_STEPS, _SETTLED = 5, 0.05  # From near a solution, they leave less than this of the error.


def careful_look(iterate: Iterate, rtol: float, *, measure: bool) -> Finding:
    """The errors. Unless it must ``measure`` them, it stops as soon as it can refuse."""
    equation = iterate.equation
    matrix = equation.update_jacobian(iterate.x)
    side = iterate.resting(matrix.stiffness, equation.spread(equation.sizes(iterate.x)), rtol)
    unheld = Unheld(iterate.facing(side, matrix.stiffness), side, equation.fixed)
    rigid = unheld.null_space()[1]
    sizes = sizes_without(equation, iterate.x, along(equation.comm, rigid, iterate.x))
    units = equation.spread(with_cancellation(iterate, sizes))
    # No errors that are all smaller than this could put so large a force on the row.
    rough = Finding(equation, relative(iterate.alone(matrix.full_stiffness(units)), units), units)
    fall = Finding(equation, relative(unheld.fall(units), units), units)
    rough = max(rough, fall, key=lambda found: found.defect)
    if rough.defect > _FAR or not count(equation.comm, iterate.r * ~equation.fixed):
        return rough
    if rough.defect > rtol and not measure:
        return replace(rough, measured=False)
    correction = Correction(iterate, units, rtol)
    found = correction.finding()
    if not equation.linear and (not found.conclusive or (measure and found.defect > rtol)):
        found = _with_further_steps(iterate, correction, found, rtol) or found
    if not found.conclusive and rough.defect > rtol:
        return replace(rough, measured=False, isolated=False)
    return replace(found, errors=np.maximum(rough.errors, found.errors))


def _with_further_steps(
    iterate: Iterate, correction: Correction, found: Finding, rtol: float
) -> Finding | None:
    """The errors by Newton's method, if it settles.

    One step may be far off in a multiplier. And a symmetry gives a null space only at a solution.
    """
    equation, units, y = iterate.equation, found.units, iterate.x
    try:
        for _ in range(_NEWTON_STEPS):
            y = y + correction.step
            if count(equation.comm, ~np.isfinite(r := iterate.residual(y))):
                return None
            equation.update_jacobian(y)
            correction = Correction(replace(iterate, x=y, r=r, prescribed=y), units, rtol)
            left, errors = correction.finding(), correction.errors(y + correction.step - iterate.x)
            allowed = _SETTLED * max(rtol, largest(equation.comm, errors))
            if left.conclusive and left.defect <= allowed:
                return replace(left, errors=errors)
    except StepFailure:
        return None
    finally:
        equation.update_jacobian(iterate.x)
    return None

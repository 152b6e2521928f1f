"""A first look, with the solver's preconditioner, and with its Jacobian if that is still right.

It may pass an equation, but never refuse it. And it passes only where it can trust those two.
"""

import numpy as np

from dolfinx_qvi._constraints.law import plus
from dolfinx_qvi._inner.floating import along
from dolfinx_qvi._qvi.defect.iterate import Finding, Iterate, reach, relative
from dolfinx_qvi._qvi.defect.null_space import Unheld
from dolfinx_qvi._qvi.defect.units import sizes_without
from dolfinx_qvi._runtime.parallel import Array, count, largest, seeded
from dolfinx_qvi._runtime.precision import EPSILON, TWO_DIGITS

_PROBE = 1e-7  # A relative difference step, about as far from rounding as from curvature.
_AGREEMENT = 1e-2  # A Jacobian this near the true one in each row gives a defect to two digits.
_HALF = 0.5  # One that gets a smooth move half right gives it to within a factor of 2.
_OVERSHOOT = 2  # A node that is alone takes on its neighbours' errors too, which doubles its own.
_SOFTEST = 1e-3 / EPSILON  # Beyond this amplification, the rounding of the matrix itself counts.
# A cycle may find only a small part of an error. For a scalar whose rows are alike to within the
# first factor, it is not worth measuring whether that part is smaller than the second.
_ALIKE, _LEAST_SEEN = 1e3, 1e-5


def quick_look(iterate: Iterate, units: Array, rtol: float) -> Finding | None:
    """The errors, if they pass."""
    equation, linear, law = iterate.equation, iterate.inner.linear, iterate.law
    if not _holds_the_jacobian(iterate, units):
        equation.update_jacobian(iterate.x)
    stiffness = np.abs(linear.matrix.diagonal)
    # On a fine mesh some free node lies very near its bound by chance, and its gap is no error.
    side = iterate.resting(stiffness, units, within=0.0)
    iterate = iterate.facing(side, stiffness)
    unheld = Unheld(iterate, side, equation.fixed | ~(law.alike(stiffness) > 0))
    free, rigid = unheld.null_space()
    if rigid.shape[1]:
        if count(equation.comm, unheld.fall(units)):
            return None
        units = equation.spread(
            sizes_without(equation, iterate.x, along(equation.comm, rigid, iterate.x))
        )
    rough = relative(iterate.alone(stiffness), units)
    if largest(equation.comm, rough) > rtol:
        return None
    iterate.restrict(free)
    r = plus(iterate.r, iterate.law.drag(side, iterate.x))
    goal = law.snap(law.clip(iterate.x - linear.solve_roughly(r)), side)
    smooth = relative(goal - iterate.x, units)
    if (found := largest(equation.comm, smooth)) > rtol:
        return None
    least, most = linear.matrix.extremes
    is_even = not equation.unknown.ufl_shape and most < _ALIKE * least
    if linear.direct or not is_even or found > _LEAST_SEEN * rtol:
        smooth *= _understatement(iterate, stiffness, units, rtol)
    errors = np.maximum(rough / _OVERSHOOT, smooth)
    return None if count(equation.comm, ~(errors <= rtol)) else Finding(equation, errors, units)


def _holds_the_jacobian(iterate: Iterate, units: Array) -> bool:
    """Whether the matrix is the Jacobian at x in each row. This costs less than assembling it."""
    equation, matrix = iterate.equation, iterate.inner.linear.matrix
    if equation.jacobian.is_current():
        return not count(equation.comm, ~np.isfinite(matrix.diagonal))
    if not matrix.version:
        return False
    probe = _PROBE * units * seeded(equation.comm).uniform(-1, 1, len(units)) * ~equation.fixed
    agrees = np.abs(_misfit(iterate, probe)) < _AGREEMENT * _PROBE * units * np.abs(matrix.diagonal)
    return not count(equation.comm, ~agrees & ~equation.fixed)


def _understatement(iterate: Iterate, stiffness: Array, units: Array, rtol: float) -> float:
    """The factor by which the preconditioner falls short on a test load. NaN if none will do."""
    equation, linear = iterate.equation, iterate.inner.linear
    load = iterate.test_load(stiffness, units)
    response = linear.solve_roughly(load)
    if not (seen := reach(equation, response, units)):
        return np.nan if count(equation.comm, linear.free @ load) else 1.0
    if not linear.direct:
        response = linear.solve(load, TWO_DIGITS)
    # The response is also that to the rounding of the rows, which may then hide an error.
    if not (amplification := reach(equation, response, units)) < min(rtol / EPSILON, _SOFTEST):
        return np.nan
    equation.load(iterate.x)
    if amplification and not equation.jacobian.is_current():
        left = linear.solve_roughly(_misfit(iterate, _PROBE / amplification * response))
        if not reach(equation, left, units) * amplification / seen <= _HALF * _PROBE:
            return np.nan
    return max(amplification / seen, 1.0) if amplification else np.nan


def _misfit(iterate: Iterate, probe: Array) -> Array:
    """The part of the change of the residual that the matrix does not predict."""
    predicted = iterate.sprung(iterate.inner.linear.matrix @ probe, probe)
    return iterate.residual(iterate.x + probe) - iterate.r - predicted

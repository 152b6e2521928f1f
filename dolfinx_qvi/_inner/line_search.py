"""How far to go along a Newton step."""

from collections.abc import Callable

import numpy as np

from dolfinx_qvi._constraints.law import Law, plus
from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._inner.complementarity import Complementarity
from dolfinx_qvi._runtime.parallel import Array, count, dot, length
from dolfinx_qvi._runtime.precision import DECREASE, ROUNDING

Residual = Callable[[Array], Array]
# A step length, and the residual there.
Found = tuple[float, Array] | None

_TRIALS = 50  # So many halvings reach the rounding of the step.
_FLAT = 0.3  # A slope that has fallen to this share is near enough to the minimum.
_FAR_OUT = 0.2  # A step that overshoots even at this length may do so by decades: quarter it.


def on_energy(x: Array, lcp: Complementarity, residual: Residual, load: Array | None) -> Found:
    """Look for the zero of the energy's slope. A symmetric Jacobian shows that there is one.

    The law's resistance at the end of the step has no energy, and counts as a further ``load``.
    """
    slope = dot(lcp.comm, plus(lcp.r0, load), lcp.d)
    t, low, high, descended = 1.0, 0.0, 1.0, None
    for _ in range(_TRIALS):
        if t < 1 and _is_lost(x, t, lcp):
            break
        trial = _unless_undefined(residual, x + t * lcp.d)
        with np.errstate(over="ignore", invalid="ignore"):
            now = np.inf if trial is None else dot(lcp.comm, plus(trial, load), lcp.d)
        if trial is None or not now <= -_FLAT * slope:
            high = t
        elif t == 1 or now >= _FLAT * slope:
            return t, trial
        else:
            low, descended = t, (t, trial)
        t = (low + high) / 2 if low or high > _FAR_OUT else high / 4
    return descended


def on_residual(
    x: Array, lcp: Complementarity, law: Law, residual: Residual, units: Array
) -> Found:
    """Backtrack on the reduced residual, with each row on its own scale.

    A node that the step brings into contact gets there only at full length. Until then its future
    contact force is taken off in proportion, which makes each Newton step one of descent.

    The residual may fall as it is, or in the ``units`` of its fields. The first alone would
    overlook a small field, and the second alone would magnify the noise in one that is zero.

    A good step leaves a curved constraint, which either would count heavily against it. So in a
    saddle point it is also enough if the next Newton step would be shorter than this one.
    """
    stiffness = lcp.linear.matrix.stiffness
    weights = ~lcp.fixed / np.where(stiffness > 0, stiffness, np.inf)

    def merits(r: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.array([length(lcp.comm, weights * r / unit) for unit in (1.0, units)])

    contact_before = lcp.r0 - law.reduced(x, lcp.r0)
    contact_after = -lcp.law.borne(lcp.side, lcp.r)
    before = merits(lcp.r0 - contact_before)
    for t in (0.5**k for k in range(_TRIALS)):
        if t < 1 and _is_lost(x, t, lcp):
            break
        y = x + t * lcp.d
        if (trial := _unless_undefined(residual, y)) is None:
            continue
        on_the_way = trial - (1 - t) * contact_before - t * contact_after
        resting = law.reduced(law.snap(y, lcp.side) if t == 1 else y, trial)
        now = merits(np.minimum(np.abs(on_the_way), np.abs(resting)))
        if ((now <= (1 - DECREASE * t) * before) & ((now < before) | (t == 1))).any():
            return t, trial
        if lcp.linear.matrix.has_constraints and _contracts(lcp, t, on_the_way, units):
            return t, trial
    return None


def _contracts(lcp: Complementarity, t: float, r: Array, units: Array) -> bool:
    """Deuflhard's natural monotonicity test, which no scaling of the rows affects."""
    with np.errstate(over="ignore", invalid="ignore"):
        after, before = (length(lcp.comm, d / units) for d in (lcp.linear.solve_roughly(r), lcp.d))
    return after < (1 - t / 2) * before


def _is_lost(x: Array, t: float, lcp: Complementarity) -> bool:
    """Whether a step of this length would change nothing but the last digits."""
    return not count(lcp.comm, t * np.abs(lcp.d) > ROUNDING * np.abs(x))


def _unless_undefined(residual: Residual, x: Array) -> Array | None:
    try:
        return residual(x)
    except StepFailure:
        return None

"""The judge: how far the problem's u and state are from solving it.

It knows nothing of how they were found. It assembles each residual and evaluates each bound at
the point that it is given, and finds the correction that they call for. That is a length in the
unknown's own units, whatever the scale of a row or a bound.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dolfinx_qvi._constraints.box import Box
from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._fem.spaces import owned, position
from dolfinx_qvi._inner.solution_map import SolutionMap
from dolfinx_qvi._outer.protocol import Point
from dolfinx_qvi._outer.verdict import USUAL_FEEDBACK, Certificate
from dolfinx_qvi._qvi.defect.balance import imbalance
from dolfinx_qvi._qvi.defect.careful import careful_look
from dolfinx_qvi._qvi.defect.feedback import STRONGEST, with_feedback
from dolfinx_qvi._qvi.defect.iterate import Finding, Iterate
from dolfinx_qvi._qvi.defect.quick import quick_look
from dolfinx_qvi._qvi.defect.units import with_cancellation
from dolfinx_qvi._qvi.qvi_map import QVIMap
from dolfinx_qvi._runtime.parallel import Array, count
from dolfinx_qvi._runtime.precision import TWO_DIGITS

_NEAR = 0.5  # Further from a solution, finding the feedback would take a whole solve.
_CLOSE = 1e-3  # Of a field's size. A node this near to a curved limit may well rest on it.
_FAIR = 2.0  # An amplification within this factor of the strongest may have been cut off.
_SIX_DIGITS = 1e-6  # Of the Newton correction, to measure the feedback and not only to decide.

_Look = Callable[[Iterate, Array], Finding]  # It gets the size of each row's field too.


def certify(
    H: QVIMap, rtol: float, at: Array | None = None, feedback: float = USUAL_FEEDBACK
) -> Certificate:
    """Decide whether each equation holds to this tolerance. A refusal may understate the defect.

    If so much ``feedback`` would take the defect beyond the tolerance, the true feedback is found,
    and raises the two alike. In a ball, ``at`` is the projection that u depends on.
    """
    with H.context.meter.phase("judge", whole=True):
        found = _each_alone(H, at, rtol, lambda iterate, units: _decided(iterate, units, rtol))
        alone = _without_feedback(H, found)
        is_near = rtol / feedback < alone.defect <= rtol
        if is_near and (together := _together(H, at, found, TWO_DIGITS)):
            return _certificate(together, rtol * max(together.defect / alone.defect, 1))
        return _certificate(alone, rtol)


def each_equation(H: QVIMap, rtol: float, at: Array | None = None) -> Certificate:
    """The same decision, with a defect that leaves out any feedback."""
    with H.context.meter.phase("judge", whole=True):
        found = _each_alone(H, at, rtol, lambda iterate, units: _decided(iterate, units, rtol))
        return _certificate(_without_feedback(H, found), rtol)


def examine(H: QVIMap, rtol: float, at: Array | None = None) -> Certificate:
    """Measure its defect, with no shortcut. That costs about as much as a Newton step."""
    with H.context.meter.phase("judge", whole=True):
        found = _each_alone(
            H, at, rtol, lambda iterate, _: careful_look(iterate, rtol, measure=True)
        )
        worst = _without_feedback(H, found)
        if rtol / STRONGEST < worst.defect <= _NEAR:
            together = _together(H, at, found, _SIX_DIGITS)
            # The whole problem passes only if each of its equations does too.
            if together and not together.defect <= rtol < worst.defect:
                worst = together
        return _certificate(worst, rtol)


def field_sizes(H: QVIMap, point: Point) -> list[float]:
    """What the errors of a solution are relative to, for each field of u and then of any state."""
    sizes = []
    H.show(point.x, point.data)
    for inner in H.maps()[::-1]:
        equation, own = inner.equation, getattr(point.data, inner.equation.name)
        x = owned(equation.unknown).copy()
        equation.update_jacobian(x)
        iterate = Iterate(inner, x, own.residual, own.law, x, None)
        sizes += with_cancellation(iterate, equation.sizes(x))
    return sizes


def _decided(iterate: Iterate, units: Array, rtol: float) -> Finding:
    with suppress(StepFailure):
        if found := quick_look(iterate, units, rtol):
            return found
    return careful_look(iterate, rtol, measure=False)


def _each_alone(H: QVIMap, at: Array | None, rtol: float, look: _Look) -> list[Finding]:
    x, found = owned(H.problem.u).copy(), []
    for inner in H.maps():
        H.hold(x if at is None else at)
        values = x if inner is H.obstacle else owned(inner.equation.unknown).copy()
        found.append(_finding(inner, values, rtol, look))
    H.hold(x)
    return found


def _finding(inner: SolutionMap, x: Array, rtol: float, look: _Look) -> Finding:
    equation, undefined = inner.equation, ~np.isfinite(x)
    if not count(equation.comm, undefined):
        try:
            law = inner.constraints.law(x, afresh=True)
            undefined = np.isnan(law.box.lower) | np.isnan(law.box.upper)
        except StepFailure:
            undefined = np.ones(len(x), bool)
    if not count(equation.comm, undefined):
        equation.doubt_assembly()
        undefined = ~np.isfinite(r := equation.unchecked_residual(x))
    if count(equation.comm, undefined):
        return Finding(equation, np.where(undefined, math.inf, 0.0), np.ones(len(x)))
    sizes, prescribed = equation.sizes(x), equation.with_boundary_values(x)
    units = equation.spread(sizes)
    try:
        law = inner.constraints.admissible(law := law.at(x, r), prescribed, sizes)
    except StepFailure:
        broken = law.breaks(prescribed)
        return Finding(equation, 1.0 * (broken | (not count(equation.comm, broken))), units)
    if penalty := inner.penalty(law):
        r, law = r + penalty.force(x), Box.everything(len(x))
    loaded = law.pressed(x, r, _CLOSE * law.by_condition(units)) if law.is_curved else None
    iterate = Iterate(inner, x, r, law, prescribed, penalty)
    try:
        with equation.bent(None if loaded is None else law.curvature(loaded, r), x):
            found = look(iterate, units)
            return (found.defect <= rtol and imbalance(iterate, units, rtol)) or found
    except StepFailure:
        return Finding(equation, np.full(len(x), math.inf), units)
    finally:
        equation.load(x)


def _together(H: QVIMap, at: Array | None, alone: list[Finding], accuracy: float) -> Finding | None:
    """The defect of the whole problem, at the place where an equation is furthest from solved."""
    projected = at is not None and count(H.comm, at != owned(H.problem.u))
    if H.is_constant or projected or not all(f.conclusive and f.isolated for f in alone):
        return None
    if (defect := with_feedback(H, [found.units for found in alone], accuracy)) is None:
        return None
    worst = _worst(alone)
    is_whole = defect < STRONGEST / _FAIR * worst.defect
    errors = worst.errors / worst.defect * defect
    return replace(worst, errors=errors, measured=worst.measured and is_whole)


def _without_feedback(H: QVIMap, found: list[Finding]) -> Finding:
    worst = _worst(found)
    return worst if H.is_constant or worst.defect > _NEAR else replace(worst, lacks_feedback=True)


def _worst(found: list[Finding]) -> Finding:
    return max(found, key=lambda finding: finding.defect)


def _certificate(found: Finding, rtol: float) -> Certificate:
    comm, V = found.equation.comm, found.equation.unknown.function_space
    worst = comm.allgather(float(found.errors.max(initial=-1.0)))
    owner = int(np.argmax(worst))
    point = comm.bcast(position(V, int(found.errors.argmax())) if comm.rank == owner else (), owner)
    passed = found.conclusive and worst[owner] <= rtol
    measured = found.measured and not found.lacks_feedback
    qualities = found.conclusive, measured, found.lacks_feedback
    return Certificate(passed, worst[owner], found.equation.name, point, rtol, *qualities)

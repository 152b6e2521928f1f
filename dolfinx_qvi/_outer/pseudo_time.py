"""Pseudo-time continuation for the fixed-point equation itself."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from dolfinx_qvi._errors import EquationFailure, StepFailure
from dolfinx_qvi._outer.methods import Method, fixed_point_step
from dolfinx_qvi._outer.protocol import Point
from dolfinx_qvi._outer.run import Run, Sequence, Step
from dolfinx_qvi._runtime.pacing import Pace

# The error of the linearisation, relative to the residual, that is accepted and that is aimed at.
# A moving free boundary causes one of about 1 however short the step is.
_ACCEPTED, _AIMED_AT = 3.0, 1.5
_MOST_GROWTH = 4.0  # A rejected step costs an evaluation of H, so they grow with care.
_SHORTEST = 0.1  # A fixed-point step, whose duration is 1, is better than any shorter one.
_FORCING = 0.03  # Well below the error of the linearisation.
_RUNAWAY = 1e6  # Beside an iterate that has grown so much, any residual would soon look small.


@dataclass(frozen=True, kw_only=True)
class Relaxation(Method):
    """Implicit Euler steps for ẋ = H(x) − x, which grow into Newton steps.

    It follows the path of fixed-point iteration, uphill too, but takes many of its steps at once.
    """

    accuracy: Sequence = 1e-2

    def _steps(self, run: Run, point: Point) -> Iterator[Step]:
        pace, scale = Pace(1.0, _MOST_GROWTH), max(point.size, point.residual_norm)
        while point.size <= _RUNAWAY * scale:
            step = run.attempt(_euler_step, point, duration := 1 / pace.rate)
            error = math.inf if step is None else _surprise(run, point, step.point, duration)
            if step is not None and error <= _ACCEPTED:
                pace.accept(_AIMED_AT / error if error else math.inf)
            elif duration > _SHORTEST:
                pace.reject()
                continue
            else:
                step, pace = _plain_step(run, point, scale), Pace(1.0, _MOST_GROWTH)
            yield step
            point = step.point
        raise StepFailure("stalled", "the iterates grow without bound")


def _plain_step(run: Run, point: Point, scale: float) -> Step:
    """A fixed-point step. One that outgrows the start fails by the path, not by the tactic."""
    try:
        return fixed_point_step(run, point)
    except EquationFailure as failure:
        if point.residual_norm <= scale:
            raise
        raise StepFailure("stalled", f"the iterates have strayed to where {failure}") from None


def _euler_step(run: Run, point: Point, duration: float) -> Step:
    weight, rho = duration / (1 + duration), min(_FORCING, 1 / duration)
    z = run.H.linearize(point).solve(weight * (point.image - point.x), rho, weight=weight)
    return Step(run.evaluate(point.x + z, point), "damped", rho)


def _surprise(run: Run, before: Point, after: Point, duration: float) -> float:
    """The error of the linearised step, relative to the residual.

    A step that is too long for an unstable direction goes backwards, and counts as infinite.
    """
    norm, velocity = run.H.norm, (after.x - before.x) / duration
    speed, drift = norm(velocity), (before.image - before.x) / before.residual_norm
    if not speed or norm(velocity / speed - drift) ** 2 > 2:
        return math.inf
    return norm(after.image - after.x - velocity) / max(before.residual_norm, speed)

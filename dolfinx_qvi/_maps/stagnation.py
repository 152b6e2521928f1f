"""Notices when Newton's method has nothing left to work on but rounding.

How large that rounding is depends on the form, so it is measured. The iterate then goes to the
judge, which alone can say whether it is a solution.
"""

import math
from collections.abc import Callable

import numpy as np

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._maps.equation import Equation
from dolfinx_qvi._petsc.masked import MaskedSolver
from dolfinx_qvi._runtime.parallel import Array, length, seeded

_IDLE_STEPS = 2  # After so many without progress, it is worth an assembly to ask why.
# Progress is a residual or a step below this share of the smallest so far. Steps scatter more.
_HALVED, _SHRUNK = 0.5, 0.1
_NOISY = 0.1  # A residual that its derivative predicts no better than this is mostly rounding.
_STRAIGHT = 1e-6  # Over a relative move this small, no curvature can pass for rounding.
_DRIFT = 1e-9  # Idle steps that move a field further than this wander along a null space.


class Stagnation:
    """Watches the steps of one solve.

    Args:
        equation: The equation.
        linear: Holds its Jacobian and its free rows.
        residual: That of the equation, with any penalty.
    """

    def __init__(
        self, equation: Equation, linear: MaskedSolver, residual: Callable[[Array], Array]
    ) -> None:
        self._equation, self._linear, self._residual = equation, linear, residual
        self._least_residual = self._least_step = math.inf
        self._idle = 0

    def progresses(self, r: Array, step: float) -> bool:
        """Note the residual of an iterate and the size of the step from it. Is either a gain?"""
        residual = length(self._equation.comm, self._alone(r))
        gains = residual < _HALVED * self._least_residual or step < _SHRUNK * self._least_step
        if gains:
            self._least_residual = min(residual, self._least_residual)
        self._least_step, self._idle = min(step, self._least_step), 0 if gains else self._idle + 1
        return gains

    @property
    def is_idle(self) -> bool:
        """Whether the last steps have gained nothing."""
        return self._idle >= _IDLE_STEPS

    def is_rounding(self, x: Array, r: Array, springs: Array | None) -> bool:
        """Whether a move as small as the one that r calls for changes r unpredictably."""
        equation, linear = self._equation, self._linear
        units = equation.spread([size or 1.0 for size in equation.sizes(x)])
        probe = np.abs(self._alone(r)) * seeded(equation.comm).choice([-1.0, 1.0], len(x))
        if not max(equation.sizes(probe / units)) <= _STRAIGHT:
            return False
        predicted = linear.matrix @ probe + (0 if springs is None else springs * probe)
        try:
            misfit = self._alone(self._residual(x + probe) - r - predicted)
        except StepFailure:
            return False
        return length(equation.comm, misfit / units) >= _NOISY * length(
            equation.comm, probe / units
        )

    def has_drifted(self, x: Array, y: Array) -> bool:
        """Whether steps on rounding have led from x to a y that is really another point."""
        moves, sizes = self._equation.sizes(y - x), self._equation.sizes(x)
        return any(move > _DRIFT * size > 0 for move, size in zip(moves, sizes, strict=True))

    def _alone(self, r: Array) -> Array:
        stiffness = self._linear.matrix.stiffness
        rows = self._linear.free & (stiffness > 0)
        with np.errstate(over="ignore"):
            return np.divide(r, stiffness, out=np.zeros(len(r)), where=rows)

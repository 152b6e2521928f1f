"""Notices when Newton's method has nothing left to work on but rounding.

How large that rounding is depends on the form, so it is measured. The iterate then goes to the
judge, which alone can say whether it is a solution.
"""

from collections.abc import Callable

import numpy as np

from dolfinx_qvi._constraints.law import Law
from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._inner.equation import Equation
from dolfinx_qvi._linear.restricted import RestrictedSolver
from dolfinx_qvi._runtime.pacing import Stall
from dolfinx_qvi._runtime.parallel import Array, count, length, seeded
from dolfinx_qvi._runtime.precision import NOISE_SAMPLES, VANISHED

# It is worth an assembly to ask why, if so many steps have not halved the residual, or if a step
# is so much longer than any row alone calls for. It may then run along a null space.
_IDLE_STEPS, _AMPLIFIED = 2, 1e9
_NOISY = 0.1  # What rounding changes by this share is mostly rounding.
_STRAIGHT = 1e-6  # Over a relative move this small, no curvature can pass for rounding.


class Stagnation:
    """Watches the steps of one solve.

    Args:
        equation: The equation.
        linear: Holds its Jacobian and its free rows.
        residual: That of the equation, with any penalty.
        wary: Whether to suspect the first step too, since the last solve has ended on rounding.
    """

    def __init__(
        self,
        equation: Equation,
        linear: RestrictedSolver,
        residual: Callable[[Array], Array],
        *,
        wary: bool,
    ) -> None:
        self._wary = wary
        self._equation, self._linear, self._residual = equation, linear, residual
        self._comm, self._stall = equation.comm, Stall()
        self._stiffness = -1, np.empty(0)

    def suspects(self, x: Array, r: Array, step: Array) -> bool:
        """Note an iterate, its residual and its Newton step. Might those be rounding?"""
        units = self._units(x)
        with np.errstate(over="ignore"):
            alone, whole = (length(self._comm, d / units) for d in (self._alone(x, r), step))
        idle, wary, self._wary = self._stall.note(alone), self._wary, False
        return wary or idle >= _IDLE_STEPS or whole > _AMPLIFIED * alone

    def rounding(self, x: Array, r: Array) -> list[Array]:
        """Samples of the rounding of the residual at x, or none if r is well above it.

        Each is the unpredictable part of its change, over a move as small as it calls for.
        """
        equation, random, samples = self._equation, seeded(self._comm), []
        units = self._units(x)
        reach = np.abs(self._alone(x, r))
        if not max(equation.sizes(reach / units)) <= _STRAIGHT:
            return []
        for _ in range(NOISE_SAMPLES):
            probe = reach * random.choice([-1.0, 1.0], len(x))
            probe = self._linear.free @ probe
            try:
                samples.append(self._residual(x + probe) - r - self._linear.product(probe))
            except StepFailure:
                return []
            noise = length(self._comm, self._alone(x, samples[0]) / units)
            if noise < _NOISY * length(self._comm, reach / units):
                return []
        return samples

    def explains(self, rounding: list[Array], x: Array, step: Array) -> bool:
        """Whether that rounding alone would give a step like this one."""
        units = self._units(x)
        noise = max(length(self._comm, self._linear.solve_roughly(r) / units) for r in rounding)
        return noise >= _NOISY * length(self._comm, (self._linear.free @ step) / units)

    def resting(self, x: Array, r: Array, law: Law, side: Array) -> Array | None:
        """The part of a step's active set that x is on, unless a force drives it to the rest."""
        near, values = law.by_condition(VANISHED * self._units(x)), law.values(x)
        away = np.abs(law.limits.snap(values, side) - values) > near
        driven = np.abs(law.forces(side, r)) > near * law.by_condition(self._stiffness[1])
        if count(self._comm, away & driven):
            return None
        return side * ~away

    def _units(self, x: Array) -> Array:
        return self._equation.spread([size or 1.0 for size in self._equation.sizes(x)])

    def _alone(self, x: Array, r: Array) -> Array:
        """How far each free node would move. The diagonal of a pressure says little of that."""
        matrix = self._linear.matrix
        if self._stiffness[0] != matrix.version:
            mixed = self._linear.strategy.mixed
            stiffness = matrix.full_stiffness(self._units(x)) if mixed else matrix.stiffness
            self._stiffness = matrix.version, stiffness
        free, rows = self._linear.free, self._stiffness[1] > 0
        with np.errstate(over="ignore"):
            moves = np.divide(free.tests @ r, self._stiffness[1], out=np.zeros(len(r)), where=rows)
        return free @ moves if free.blocks else moves

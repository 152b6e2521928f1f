"""Solves an equation with a penalty in place of its law, once or along the paper's path."""

from dataclasses import replace

from dolfinx_qvi._constraints.law import Law, Solution
from dolfinx_qvi._inner.huber import Huber
from dolfinx_qvi._inner.linearized import Linearized
from dolfinx_qvi._inner.newton import InnerNewton
from dolfinx_qvi._runtime.parallel import Array

_PATH = tuple(10.0**-j for j in range(7))  # The paper's widths. The last is each stage's accuracy.
_RESTING = 1e-2  # The accuracy of a start that only has to show where the contact is.
_TOO_LOW = 1e-4  # A stiff penalty makes Newton's estimate of its error too low by this factor.


class Penalized:
    """Newton's method for the penalised equation. The ``steps`` are those within the law."""

    def __init__(self, steps: Linearized, *, lags: bool) -> None:
        self._steps, self._newton = steps, InnerNewton(replace(steps, backend=None), lags=lags)
        self.linearize = self._newton.linearize

    def solve(self, x: Array, penalty: Huber, accuracy: float) -> Solution:
        """Solve from x, which has the boundary values."""
        return self._solve(x, penalty, _TOO_LOW * accuracy)

    def active_set(self, x: Array, law: Law, measure: Array) -> Array:
        """The one that the path ends with."""
        for rho in _PATH:
            x = self._solve(x, penalty := Huber(rho, law, measure), _PATH[-1]).x
        return penalty.side(x)

    def _solve(self, x: Array, penalty: Huber, accuracy: float) -> Solution:
        """A body that only its limits hold starts where it rests on them, and sunk in a little."""
        equation, law = self._steps.equation, penalty.law
        if floating := equation.floating:
            matrix = equation.update_jacobian(x)
            if floating.unheld(matrix, penalty.springs(x).loose).shape[1]:
                lcp = self._steps.solve(x, equation.residual(x), law, None, _RESTING)
                x = x + lcp.d + penalty.sinking(lcp.side, lcp.r)
        return self._newton.solve(x, law, None, accuracy, penalty)

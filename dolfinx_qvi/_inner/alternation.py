"""Solves a mixed equation one field at a time, until Newton's method can finish it.

Where an energy is convex in each field but not in all, as in fracture, each turn lowers it. So a
crack runs on from where it is, and does not leap to some other stationary point.
"""

from dataclasses import replace

from dolfinx_qvi._constraints.law import Law, Solution
from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._inner.active_set import step_limit
from dolfinx_qvi._inner.linearized import Linearized
from dolfinx_qvi._inner.newton import InnerNewton
from dolfinx_qvi._runtime.parallel import Array

_TURN = 1e-2  # The accuracy of one turn, which the next field's turn disturbs by more.
_ROUNDS = 5  # Times the steps allowed for a front: a crack takes several rounds to cross a cell.
# Relative to each field: the change in a round from which Newton's method is tried, the factor by
# which that falls after each failure, and the farthest that it may go without leaving the path.
_SETTLED, _STRICTER, _NEAR = 3e-3, 0.2, 0.1
_GROWTH = 1e6  # Rounds that change a field by this much more than the first one diverge.


class Alternation:
    """Gauss-Seidel over the fields of the unknown."""

    def __init__(self, steps: Linearized) -> None:
        self._steps, self._equation = steps, steps.equation
        self._whole = InnerNewton(steps, lags=False)

    def solve(self, x: Array, law: Law, side: Array | None, accuracy: float) -> Solution:
        """Solve from x, which has the boundary values."""
        equation, settled, x = self._equation, _SETTLED, self._steps.inside(x, law)
        turns = [InnerNewton(replace(self._steps, only=f), lags=False) for f in equation.fields]
        side, first = law.inactive() if side is None else side, 0.0
        for _ in range(_ROUNDS * step_limit(equation)):
            before = x
            for turn, field in zip(turns, equation.fields, strict=True):
                found = turn.solve(x, law, side, _TURN)
                x, side = found.x, law.merged(side, found.side, field)
            first = first or max(equation.sizes(x))
            if max(equation.sizes(x)) > _GROWTH * first:
                break
            if (change := self._distance(before, x)) <= settled:
                if solution := self._finished(x, law, side, accuracy):
                    return solution
                if not change:
                    break
                settled = _STRICTER * change
        raise StepFailure("inner_solver", f"the fields of the {equation.name} equation never agree")

    def linearize(self, x: Array) -> None:
        """Bring the Jacobian up to date at a solution."""
        self._equation.update_jacobian(x)

    def _finished(self, x: Array, law: Law, side: Array, accuracy: float) -> Solution | None:
        try:
            solution = self._whole.solve(x, law, side, accuracy)
        except StepFailure:
            return None
        return solution if self._distance(x, solution.x) <= _NEAR else None

    def _distance(self, x: Array, y: Array) -> float:
        moves, *sizes = map(self._equation.sizes, (y - x, x, y))
        return max(move and move / max(a, b) for move, a, b in zip(moves, *sizes, strict=True))

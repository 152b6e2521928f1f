"""Steadies Newton's method for nodes that slide on the flat faces of a hollow surface.

A pressure draws each of them along its face towards a crease. So the matrix is indefinite, but for
the few nodes that the creases hold, and which those are is not known beforehand. The stiffness of
the smooth surface mends that. It acts on each step alone, and is taken out as the steps shrink.
"""

import math

from mpi4py import MPI

from dolfinx_qvi._constraints.constraints import Constraints
from dolfinx_qvi._constraints.law import Law, Solution
from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._inner.linearized import Linearized
from dolfinx_qvi._inner.sequential import FlatSolve, Sequential
from dolfinx_qvi._inner.tactics import Fast
from dolfinx_qvi._petsc.block_diagonal import BlockDiagonal
from dolfinx_qvi._runtime.parallel import Array, count

_WHOLE = 2.0  # A share of 1 would only just cancel the pressure, with forces that lag behind it.
_LESS, _MORE, _LEAST_AGAIN = 0.5, 4.0, 0.1  # After a step, and after one that is taken back.
# A step with less than the whole is taken back if it is so many times as long as the last, or
# takes so many linear solves.
_GROWS, _SOLVES = 3.0, 6
_USEFUL = 0.05  # The accuracy of a step, since its matrix is not the equation's own.


def slides_in_a_hollow(comm: MPI.Comm, solution: Solution) -> bool:
    """Whether any node is pressed onto such faces, and is not held there. Collective."""
    law, side, r = solution.law, solution.side, solution.residual
    none, whole = (law.damping(side, r, convex=False, smoothing=share) for share in (0.0, 1.0))
    return bool(none and whole and count(comm, none.unlike(whole)))


class Smoothed(Sequential):
    """One solve. Unless the stiffness ``fades``, it is good only for a few steps."""

    def __init__(
        self, steps: Linearized, constraints: Constraints, flat: FlatSolve, *, fades: bool
    ) -> None:
        super().__init__(steps, constraints, flat, Fast())
        self._less = _LESS if fades else 1.0
        self._share, self._size, self._solves = _WHOLE, math.inf, 0

    def watch(self) -> None:
        """Count a linear solve of the present step, and raise if that is to be taken back."""
        self._solves += 1
        if self._solves > _SOLVES and self._share < _WHOLE:
            raise StepFailure("inner_solver", "the nodes find no rest in the creases")

    def _damping(self, law: Law, side: Array, r: Array) -> BlockDiagonal | None:
        return law.damping(side, r, convex=not self._trusts, smoothing=self._share)

    def _within(
        self, law: Law, x: Array, r: Array, side: Array | None, accuracy: float
    ) -> Solution:
        while True:
            self._solves = 0
            try:
                found = super()._within(law, x, r, side, max(accuracy, _USEFUL))
            except StepFailure:
                if self._share == _WHOLE:
                    raise
            else:
                size = self._steps.linear.norm(found.x - x)
                if size <= _GROWS * self._size or self._share == _WHOLE:
                    self._share, self._size = self._less * self._share, size
                    return found
            self._share = min(max(_MORE * self._share, _LEAST_AGAIN), _WHOLE)

"""A body that no Dirichlet condition holds, in the steps of the active-set method."""

import math

import numpy as np

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._inner.complementarity import Complementarity
from dolfinx_qvi._inner.equation import Equation
from dolfinx_qvi._inner.escape import escape
from dolfinx_qvi._inner.floating import STILL
from dolfinx_qvi._petsc.block_diagonal import Projector
from dolfinx_qvi._runtime.parallel import Array, largest, length, smallest
from dolfinx_qvi._runtime.precision import EPSILON, ROUNDING


class Falling(StepFailure):
    """A body has fallen so ``far``, and nothing stops it from going on in this ``direction``.

    Attributes:
        is_endless: Whether it is known to overcome friction in the equation itself, and not only in
            a linearisation.
    """

    def __init__(self, direction: Array, far: Array, what: str, is_endless: bool = False) -> None:
        super().__init__("singular", f"no boundary condition or {what} resists the force")
        self.direction, self.far, self.is_endless = direction, far, is_endless


class FreeBody:
    """Takes the steps of one linear problem. For a body that is held, those are all it does."""

    def __init__(self, equation: Equation, lcp: Complementarity) -> None:
        floating = equation.floating
        self._floating = floating if floating.undeformed is None else floating.undeformed
        self._equation, self._lcp, self._is_falling = equation, lcp, False

    def require_balance(self) -> None:
        """Raise if no resistance could hold it. Newton's method would only run away with it."""
        lcp, floating, matrix = self._lcp, self._floating, self._lcp.linear.matrix
        if lcp.law.is_a_set or lcp.law.has_equations or not lcp.law.is_whole:
            return
        if not floating or not matrix.symmetric:
            return
        for own in [floating] if self._equation.linear else [self._equation.translations, floating]:
            motions = own.unheld(matrix, Projector(~lcp.fixed))
            is_driven = motions.shape[1] and own.load(motions, matrix, lcp.x, lcp.r0) is not None
            if is_driven and (way := escape(lcp.comm, lcp.law, motions, lcp.r0)) is not None:
                raise Falling(way, 0 * way, "friction", self._is_alike or own is not floating)

    def step(self, rtol: float, atol: float) -> None:
        """What a law that is no set resists depends on the solution, so a fall is solved for."""
        self._is_falling = False
        try:
            self._anchor()
        except Falling:
            if self._lcp.law.is_a_set:
                raise
            self._is_falling = True
        floating = self._equation.floating
        self._lcp.solve_on_free_nodes(floating, rtol, atol, falling=self._is_falling)

    def falls_on(self) -> bool:
        """Whether such a fall, once solved for, leads to another rest. It raises if none does."""
        side = self._lcp.side
        if self._is_falling:
            self._anchor()
        return self._lcp.side is not side

    @property
    def _is_alike(self) -> bool:
        """Whether the load on its rigid motions is the same wherever it is."""
        return self._equation.linear and self._lcp.linear.matrix.symmetric

    def _anchor(self) -> None:
        """Let it fall along its load, until enough of it rests on its bounds."""
        lcp, floating = self._lcp, self._floating
        comm, matrix = lcp.comm, lcp.linear.matrix
        while floating:
            lcp.face()
            if not (motions := floating.unheld(matrix, lcp.free())).shape[1]:
                return
            if (fall := floating.load(motions, matrix, lcp.x, lcp.drive)) is None:
                return
            fall /= largest(comm, np.abs(fall))
            gap, way = lcp.law.ahead(lcp.side, lcp.d, fall, 2 * STILL)
            nearest = smallest(comm, gap)
            if nearest == math.inf:
                far = 0 * fall if lcp.offset is None else lcp.offset
                if lcp.law.is_a_set:
                    raise Falling(fall, far, "bound")
                raise Falling(fall, far, "friction", self._is_alike)
            # Such a bound is most likely a stand-in for infinity.
            if not EPSILON * nearest * length(comm, matrix.diagonal) <= length(comm, lcp.r0):
                raise StepFailure(
                    "singular",
                    f"no boundary condition or bound resists the force within {nearest:.3g}, and "
                    "that far away the rounding of u would outweigh it",
                )
            # Nodes that land together do so only up to the rounding of the way.
            lcp.side = np.where(gap <= nearest + ROUNDING * abs(nearest), way, lcp.side)
            lcp.fall(nearest * fall)

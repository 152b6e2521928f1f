"""One Newton step of an equation: the linear problem, with bounds or with a penalty."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_qvi._constraints.box import Box
from dolfinx_qvi._constraints.law import Law, Springs
from dolfinx_qvi._inner.active_set import MARGIN, REFINEMENTS, ActiveSet, stuck
from dolfinx_qvi._inner.complementarity import Complementarity
from dolfinx_qvi._inner.equation import Equation
from dolfinx_qvi._linear.restricted import RestrictedSolver
from dolfinx_qvi._runtime.parallel import Array, count
from dolfinx_qvi._runtime.precision import EPSILON, ROUNDING

_STORED = 0.2 * EPSILON  # The root mean square of the relative error in storing a number.
_UNNOTICED = 1e-6  # A step that leaves this share of a residual is as good as an exact one.


@dataclass(frozen=True)
class Linearized:
    """Solves the linearisations of an equation, with the Jacobian that ``linear`` holds.

    Attributes:
        backend: Solves linear obstacle problems, or is ``None`` where there are no bounds.
        only: The coefficients that may move, or ``None`` for all but the Dirichlet nodes.
    """

    equation: Equation
    linear: RestrictedSolver
    backend: ActiveSet | None
    only: Array | slice | None = None

    @cached_property
    def _fixed(self) -> Array:
        if self.only is None:
            return self.equation.fixed
        fixed = np.ones_like(self.equation.fixed)
        fixed[self.only] = self.equation.fixed[self.only]
        return fixed

    def solve(
        self,
        x: Array,
        r: Array,
        law: Law,
        side: Array | None,
        reduction: float,
        atol: float = 0.0,
        springs: Springs | None = None,
    ) -> Complementarity:
        """The step from x, to an error of ``reduction`` times its size, or ``atol``.

        ``side`` is a guess at its active set. The ``springs`` are those of a penalty.
        """
        linear, fixed, floor = self.linear, self._fixed, max(atol, self.floor(x))
        if self.backend is not None:
            return self._within(self.backend, x, r, law, side, reduction, floor)
        none = Box.everything(len(x))
        lcp = Complementarity(linear, x, r, none, fixed, none.inactive())
        free, shift = none.free(None, fixed), springs.stiffness if springs else None
        if springs:
            free = self.equation.floating.pinned(linear.matrix, free, x, r, springs)
        lcp.meter.step(linear.name, penalty=shift is not None)
        linear.restrict(free, shift)
        rtol = MARGIN * reduction
        for _ in range(REFINEMENTS):
            left = lcp.r if shift is None else lcp.r + shift @ lcp.d
            lcp.move_to(lcp.d - linear.solve(left, rtol, MARGIN * atol))
            atol, rtol = max(floor, reduction * lcp.size()), 0.0
            if linear.error <= atol:
                self._clear_noise(x, lcp)
                return lcp
        raise stuck(linear)

    def _within(
        self,
        backend: ActiveSet,
        x: Array,
        r: Array,
        law: Law,
        side: Array | None,
        reduction: float,
        floor: float,
    ) -> Complementarity:
        """The step within bounds. Where those are equal, they act as Dirichlet values."""
        shut = law.box.shut & ~self._fixed
        fixed, any_shut = self._fixed | shut, count(self.equation.comm, shut)
        lift = np.where(shut, law.box.upper - x, 0.0) if any_shut else None
        start, r0 = (x, r) if lift is None else (x + lift, r + self.linear.matrix @ lift)
        steps = law.around(start, fixed)
        guess = steps.inactive() if side is None else steps.possible(side)
        lcp = Complementarity(self.linear, x, r0, steps, fixed, guess, lift)
        backend.solve(lcp, side is not None, reduction, floor)
        lcp.finish(r)
        if floating := self.equation.floating:
            lcp.drop_drift(floating)
        if any_shut:
            lcp.side = law.with_shut(lcp.side, lcp.r, shut)
        return lcp

    def _clear_noise(self, x: Array, lcp: Complementarity) -> None:
        """Step to exactly zero in each field whose rows that solves, if no other field minds.

        Pivoting leaks rounding from field to field, and beside zero no error is ever small.
        """
        fields, free, matrix = self.equation.fields, ~lcp.fixed, self.linear.matrix
        if len(fields) == 1:
            return
        sizes = self.equation.sizes
        terms, forces = sizes(free * matrix.diagonal * x), sizes(free * lcp.r0)
        for i, field in enumerate(fields):
            d = lcp.d.copy()
            d[field] = -(free * x)[field]
            r = matrix @ d + lcp.r0
            if sizes(free * r)[i] <= ROUNDING * terms[i]:
                changes = sizes(free * (r - lcp.r))
                if all(j == i or changes[j] <= _UNNOTICED * f for j, f in enumerate(forces)):
                    lcp.move_to(d)

    def inside(self, x: Array, law: Law, side: Array | None = None) -> Array:
        """The nearest point that keeps the law, exactly on the active limits."""
        if self.backend is None:
            return x
        return np.where(self.equation.fixed, x, law.clip(law.snap(x, side)))

    def floor(self, x: Array) -> float:
        """An error too small to be stored in x."""
        return _STORED * self.linear.rough_norm(x)

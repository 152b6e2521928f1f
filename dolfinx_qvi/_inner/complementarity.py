"""The linear obstacle problem for a Newton step."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_qvi._constraints.law import Law, plus
from dolfinx_qvi._inner.floating import STILL, Floating, along
from dolfinx_qvi._linear.restricted import RestrictedSolver
from dolfinx_qvi._petsc.block_diagonal import Projector
from dolfinx_qvi._runtime.parallel import Array, count, largest, smallest
from dolfinx_qvi._runtime.precision import EPSILON, VANISHED

_UNDERFLOW = 1e-150  # A diagonal below this counts as zero: dividing by it could overflow.


@dataclass
class Complementarity:
    """Find a d that keeps the law, such that the limits which it is on bear all of r = r₀ + Kd.

    The fixed nodes keep d = 0. Solving for the step keeps round-off proportional to the step, not
    to the solution.

    Attributes:
        linear: Holds K.
        x: The point that the step starts from.
        r0: The residual at d = 0.
        law: That of d.
        fixed: The Dirichlet nodes.
        d: The current step.
        r: Its residual.
        side: Its active set.
        drag: That of the law at d, as the last linear system has it.
        offset: A move from x that comes before d, and that ``r0`` and the law allow for.
    """

    linear: RestrictedSolver
    x: Array
    r0: Array
    law: Law
    fixed: Array
    side: Array
    offset: Array | None = None

    def __post_init__(self) -> None:
        self.comm = self.linear.matrix.context.comm
        self.meter = self.linear.matrix.context.meter
        self.d, self.r = np.zeros(len(self.r0)), self.r0
        self._relaxed: Array | None = None
        self.drag: Array | None = None

    def move_to(self, d: Array) -> None:
        """Set the step and its residual."""
        self.d, self.r, self._relaxed = d, self.linear.matrix @ d, None
        self.r += self.r0

    @property
    def drive(self) -> Array:
        """What may drive a free rigid motion. A symmetric K adds only its rounding to that."""
        r = self.r0 if self.linear.matrix.symmetric else self.r
        return plus(r, self.law.resistance(self.side, self.r))

    def face(self) -> None:
        """Linearise the law for the present step."""
        self.law = self.law.facing(self.side, self.d, self.r, self.linear.matrix.stiffness)

    def misfit(self) -> float:
        """About the norm of the error that this linearisation has left."""
        law = self.law.facing(self.side, self.d, self.r, self.linear.matrix.stiffness)
        if law is self.law:
            return 0.0
        new, old = (
            own.unbalanced(self.side, self.d, self.r, self.fixed) for own in (law, self.law)
        )
        return self.linear.rough_norm(self.compliance * (new - old))

    def is_noise(self, error: float) -> bool:
        """Whether it may be only rounding. That of x turns a short slip, and so its friction."""
        return error <= VANISHED * self.linear.rough_norm(self.x)

    def fall(self, motion: Array) -> None:
        """Count d from the end of a motion that no stiffness resists.

        As a part of d, its rounding in the product with K could outweigh the load.
        """
        self.offset = motion if self.offset is None else self.offset + motion
        self.law, self._relaxed = self.law.shifted(motion), None

    def finish(self, r0: Array) -> None:
        """Count d from x again, which has this residual."""
        if (offset := self.offset) is not None:
            self.law = self.law.shifted(-offset)
            self.d, self.r0, self.offset, self._relaxed = self.d + offset, r0, None, None
        self.face()

    def drop_drift(self, floating: Floating) -> None:
        """Take out of the finished step what it has of free rigid motions, if the law allows."""
        motions = floating.unheld(self.linear.matrix, self.free())
        drift = along(self.comm, motions, self.d)
        if not self.law.is_a_set and motions.shape[1]:
            drift *= np.clip(
                smallest(self.comm, self.law.ahead(self.side, self.d, -drift, 0.0)[0]), 0, 1
            )
        inside = self.law.clip(self.d - drift)
        cut = np.abs(inside - (self.d - drift)) * (drift != 0)
        if largest(self.comm, cut) <= STILL * largest(self.comm, np.abs(drift)):
            self.d, self._relaxed = np.where(drift != 0, inside, self.d), None

    def free(self) -> Projector:
        """The directions that the active set leaves."""
        return self.law.free(self.side, self.fixed)

    def size(self) -> float:
        """The norm of the step."""
        return self.linear.norm(self.d, self.r - self.r0)

    def relaxed(self) -> Array:
        """The Jacobi update of d, which crosses a bound where that bound should be active."""
        if self._relaxed is None:
            self._relaxed = self.d - self.r * self.compliance
        return self._relaxed

    def wanted(self, *, leaps: bool = True) -> Array:
        """The active set that this update suggests.

        The diagonal of a mixed system says little about how far a node would go. So there, as
        without ``leaps``, a node comes free before it may go over to its other bound.
        """
        wanted = self.law.arresting(self.d, self.relaxed())
        wanted = self.law.following(self.side, wanted, leaps=leaps)
        if leaps and not self.linear.strategy.mixed:
            return wanted
        return wanted * (wanted * self.side >= 0)

    @cached_property
    def compliance(self) -> Array:
        """A row without stiffness gives way to any force, and so finds its bound."""
        stiffness = self.law.alike(self.linear.matrix.stiffness)
        next_to_none = EPSILON**2 * (self.linear.matrix.extremes[1] or 1.0)
        return ~self.fixed / np.where(stiffness > _UNDERFLOW, stiffness, next_to_none)

    def solve_on_free_nodes(
        self, floating: Floating, rtol: float, atol: float, *, falling: bool = False
    ) -> None:
        """One primal-dual active-set step. The inertia of a ``falling`` body loads it too."""
        self.meter.step(self.linear.name)
        self.law = self.law.taking(self.side)
        self.face()
        snapped, matrix = self.law.snap(self.d, self.side), self.linear.matrix
        if count(self.comm, snapped != self.d):
            self.move_to(snapped)
        idle = (self.law.alike(matrix.stiffness) == 0) & (self.r == 0)
        free = self.law.free(self.side, self.fixed | idle)
        r = plus(self.r, self.law.drag(self.side, self.d))
        if falling:
            motions = floating.unheld(matrix, free)
            free, r = floating.pin(motions, free), r - along(self.comm, motions, self.drive)
        elif floating:
            free = floating.pinned(matrix, free, self.x, self.drive)
        self.linear.restrict(free)
        self.move_to(self.d - self.linear.solve(r, rtol, atol))
        self.drag = self.law.drag(self.side, self.d)

    def make_feasible(self) -> None:
        """Clip what little still breaks the law."""
        outside = self.law.side(self.d)
        if count(self.comm, outside):
            self.side = np.where((outside != 0) & (outside * self.side <= 0), outside, self.side)
            self.move_to(self.law.clip(self.d))

"""An equation at the point that is being judged, and what is found there."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dolfinx_qvi._constraints.law import Law, Springs
from dolfinx_qvi._inner.equation import Equation
from dolfinx_qvi._inner.huber import Huber
from dolfinx_qvi._inner.solution_map import SolutionMap
from dolfinx_qvi._petsc.block_diagonal import Projector
from dolfinx_qvi._runtime.parallel import Array, largest, seeded
from dolfinx_qvi._runtime.precision import ROUNDING

_TOGETHER = 1e5  # A patch that is some hundred nodes wide moves this much further than each alone.


@dataclass(frozen=True)
class Finding:
    """The relative error of each row of an equation.

    Attributes:
        equation: The equation.
        errors: Those errors.
        units: What they are relative to.
        conclusive: Whether they decide. If not, rounding could hide errors of this size.
        measured: Whether they are the errors themselves, and not only a bound on them.
        isolated: Whether the correction is the only one, but for rigid motions.
        lacks_feedback: Whether they stand for those of a QVI, though its inputs were held.
    """

    equation: Equation
    errors: Array
    units: Array
    conclusive: bool = True
    measured: bool = True
    isolated: bool = True
    lacks_feedback: bool = False

    @property
    def defect(self) -> float:
        """The largest error on any rank."""
        return largest(self.equation.comm, self.errors)


@dataclass(frozen=True)
class Iterate:
    """An equation at x.

    Attributes:
        inner: Its map.
        x: The point.
        r: The residual there, with any penalty.
        law: Its law, unless a penalty replaces that.
        prescribed: The point with the Dirichlet values.
        penalty: If there is one.
    """

    inner: SolutionMap
    x: Array
    r: Array
    law: Law
    prescribed: Array
    penalty: Huber | None

    @property
    def equation(self) -> Equation:
        """That of the map."""
        return self.inner.equation

    @cached_property
    def springs(self) -> Springs | None:
        """Those of any penalty."""
        return self.penalty.springs(self.x) if self.penalty else None

    def sprung(self, force: Array, motion: Array) -> Array:
        """The force of a motion, with that of any springs."""
        return force + self.springs.stiffness @ motion if self.springs else force

    def restrict(self, free: Projector) -> None:
        """Have the linear solver hold the matrix for these directions, with any springs."""
        self.inner.linear.restrict(free, self.springs.stiffness if self.springs else None)

    def residual(self, y: Array) -> Array:
        """As ``r``, at another point."""
        r = self.equation.unchecked_residual(y)
        return r + self.penalty.force(y) if self.penalty else r

    def alone(self, stiffness: Array) -> Array:
        """The move of each node, if it alone had to restore its row."""
        if self.springs:
            stiffness = stiffness + self.springs.stiffness.pivots
        goal = self.law.relaxed(self.x, self.r, stiffness)
        return np.where(self.equation.fixed, self.prescribed, goal) - self.x

    def resting(self, stiffness: Array, units: Array, within: float) -> Array:
        """The side of each condition that seems to rest on a limit."""
        x, law, fixed = self.x, self.law, self.equation.fixed
        low, high = law.near(law.relaxed(x, self.r, stiffness), ROUNDING * law.by_condition(units))
        # It rests if no more than rounding pulls it off its limit. So does one that is pushed
        # towards a limit ``within`` this share, hard enough to get there with its neighbours.
        r = law.values(law.free(None, fixed) @ self.r)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            reached = _TOGETHER * np.abs(r) / law.by_condition(stiffness)
            pushed = law.pressed(x, self.r, np.minimum(within * law.by_condition(units), reached))
        low, high = low | (pushed < 0), high | (pushed > 0)
        high &= ~low | (r < 0)
        side = ((high.view(np.int8) - (low & ~high)) * ~law.by_condition(fixed)).astype(np.int8)
        return law.graded(side, x, self.r, stiffness)

    def facing(self, side: Array, stiffness: Array) -> "Iterate":
        """The same, with the law linearised on an active set."""
        return replace(self, law=self.law.facing(side, self.x, self.r, stiffness))

    def test_load(self, stiffness: Array, units: Array) -> Array:
        """One that would move each node alone by about its field's size, and excites every mode."""
        comm = self.equation.comm
        shape, alike = seeded(comm).uniform(-1, 1, len(self.x)), np.random.default_rng(0)
        for motion in self.equation.rigid_motions():
            shape += alike.uniform(0.5, 1) * motion
        return shape * stiffness * units


def relative(move: Array, units: Array) -> Array:
    """A move beyond the field's whole size counts as 1, as does any move of a zero field."""
    shares = np.abs(move)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        np.divide(shares, units, out=shares, where=move != 0)
    return np.fmin(shares, 1.0, out=shares)


def reach(equation: Equation, move: Array, units: Array) -> float:
    """The largest relative move, however large, in the fields that have a size."""
    with np.errstate(over="ignore", invalid="ignore"):
        shares = np.divide(np.abs(move), units, out=np.zeros(len(move)), where=units > 0)
    return largest(equation.comm, np.nan_to_num(shares, nan=np.inf, posinf=np.inf))

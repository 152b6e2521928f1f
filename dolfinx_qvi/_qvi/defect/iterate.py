"""An equation at the point that is being judged, and what is found there."""

from dataclasses import dataclass

import numpy as np

from dolfinx_qvi._constraints.box import Box
from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.modes import rigid_motions
from dolfinx_qvi._inner.equation import Equation
from dolfinx_qvi._inner.huber import Huber
from dolfinx_qvi._inner.solution_map import SolutionMap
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
        box: The bounds, unless a penalty replaces them.
        prescribed: The point with the Dirichlet values.
        penalty: If there is one.
    """

    inner: SolutionMap
    x: Array
    r: Array
    box: Box
    prescribed: Array
    penalty: Huber | None

    @property
    def equation(self) -> Equation:
        """That of the map."""
        return self.inner.equation

    @property
    def springs(self) -> Array | None:
        """The slope of any penalty."""
        return self.penalty.slope(self.x) if self.penalty else None

    def residual(self, y: Array) -> Array:
        """As ``r``, at another point."""
        r = self.equation.unchecked_residual(y)
        return r + self.penalty.force(y) if self.penalty else r

    def alone(self, stiffness: Array) -> Array:
        """The move of each node, if it alone had to restore its row."""
        springs = self.springs
        goal = self.box.relaxed(
            self.x, self.r, stiffness if springs is None else stiffness + springs
        )
        return np.where(self.equation.fixed, self.prescribed, goal) - self.x

    def resting(self, stiffness: Array, units: Array, within: float) -> Array:
        """The side of each node that seems to rest on a bound."""
        x, r, box = self.x, self.r, self.box
        goal = box.relaxed(x, r, stiffness)
        # A node rests if no more than rounding pulls it off its bound. So does one that is pushed
        # towards a bound ``within`` this share, hard enough to get there with its neighbours.
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            way = np.minimum(within * units, _TOGETHER * np.abs(r) / stiffness)
            low = (goal - box.lower <= ROUNDING * units) | ((r > 0) & (x - box.lower <= way))
            high = (box.upper - goal <= ROUNDING * units) | ((r < 0) & (box.upper - x <= way))
        high &= ~low | (r < 0)
        return ((high.view(np.int8) - (low & ~high)) * ~self.equation.fixed).astype(np.int8)

    def test_load(self, stiffness: Array, units: Array) -> Array:
        """One that would move each node alone by about its field's size, and excites every mode."""
        unknown, comm = self.equation.unknown, self.equation.comm
        shape, alike = seeded(comm).uniform(-1, 1, len(self.x)), np.random.default_rng(0)
        for motion in rigid_motions(unknown, Part.whole(unknown.function_space)):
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

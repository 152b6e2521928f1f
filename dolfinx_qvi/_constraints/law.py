"""What the algorithms know of the constraints: a law at each node, as arrays."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dolfinx_qvi._native.routines import Routines, Rows
from dolfinx_qvi._petsc.block_diagonal import BlockDiagonal, Projector
from dolfinx_qvi._runtime.parallel import Array

if TYPE_CHECKING:
    from dolfinx_qvi._constraints.box import Box
    from dolfinx_qvi._constraints.sources import Source

_INSIDE = 0.9  # Where an interpolated contact set has this value, all around is in contact.


class Springs(NamedTuple):
    """The stiffness of a penalty, and the directions in which it has none."""

    stiffness: BlockDiagonal
    loose: Projector


class Sweeps(NamedTuple):
    """Gauss-Seidel sweeps for the residual r0 + Kd, over some ``rows`` or all ``many``."""

    K: Rows
    r0: Array
    compliance: Array
    rows: Array | None
    many: int
    times: int
    weight: float


class Approach(NamedTuple):
    """Where the nodes of a move start, how far their residuals push each, and their last way."""

    start: Array
    pushes: Array
    way: Array


class Coordinates(NamedTuple):
    """Those in which a law is a ``box``, with the maps ``into`` them and ``back``."""

    box: "Box"
    into: BlockDiagonal
    back: BlockDiagonal


class Law(ABC):
    """The x whose *conditions* Ax lie within limits. Each row of A is a unit vector at one node.

    The first conditions are the coefficients themselves. A condition's *side* is −1 on its lower
    limit, 1 on its upper and else 0, and an array of sides is an active set. An equation among the
    conditions always holds, and has neither limits nor a side.

    A law is flat. That of a curved constraint is its tangent at one point, and :meth:`at` gives
    the next. No method communicates, but for that one.

    A law may also resist motion along its limits, as friction does. An active condition may then
    have other positive sides too, and that resistance is linearised by :meth:`facing` a point.
    """

    reach = 0.0
    """For a curved law, a distance over which it may change altogether."""
    is_whole = True
    """Whether its tangents at all points are the same."""
    is_a_set = True
    """Whether its limits bear only forces along their normals."""

    @property
    @abstractmethod
    def limits(self) -> "Box":
        """Those of the conditions."""

    @property
    @abstractmethod
    def box(self) -> "Box":
        """Those of the coefficients alone."""

    @abstractmethod
    def values(self, x: Array) -> Array:
        """Ax."""

    @abstractmethod
    def spread(self, forces: Array) -> Array:
        """The product with the transpose of A."""

    @abstractmethod
    def by_condition(self, nodal: Array) -> Array:
        """For each condition, the entry of the coefficient that moves it most."""

    @abstractmethod
    def by_coefficient(self, side: Array) -> Array:
        """An active set as −1, 0 or 1 for each coefficient, which can pass to another space."""

    @abstractmethod
    def guess(self, nodal: Array) -> Array:
        """An active set that would give such an array."""

    @abstractmethod
    def alike(self, stiffness: Array) -> Array:
        """One that is the same for all coefficients which a condition joins."""

    @abstractmethod
    def clip(self, x: Array) -> Array:
        """The nearest point that keeps the law."""

    @abstractmethod
    def side(self, x: Array) -> Array:
        """The active set that holds x back at that point."""

    @abstractmethod
    def relaxed(self, x: Array, r: Array, stiffness: Array) -> Array:
        """Where each node would go alone: the projected Jacobi update."""

    @abstractmethod
    def sweep(self, native: Routines, sweeps: Sweeps, d: Array) -> None:
        """Relax the nodes of d in turn, in place."""

    @abstractmethod
    def near(self, x: Array, margin: Array | float = 0.0) -> tuple[Array, Array]:
        """Which conditions are within a margin of their lower limits, and which of their upper."""

    @abstractmethod
    def pressed(self, x: Array, r: Array, margin: Array | float = 0.0) -> Array:
        """The active set of those of them that bear the residual."""

    @abstractmethod
    def reduced(self, x: Array, r: Array) -> Array:
        """The residual, less what the limits that x is on can bear."""

    @abstractmethod
    def snap(self, x: Array, side: Array | None) -> Array:
        """The nearest point at which the active conditions are on their limits."""

    @abstractmethod
    def free(self, side: Array | None, held: Array) -> Projector:
        """The directions that change neither an active condition nor a ``held`` coefficient."""

    @abstractmethod
    def forces(self, side: Array, r: Array) -> Array:
        """What each active condition bears of a residual. It is positive on an upper limit."""

    @abstractmethod
    def lifted(self, side: Array, changes: Array) -> Array:
        """The least move that changes each active condition so. This is minus forces' transpose."""

    @abstractmethod
    def springs(self, weights: Array) -> Springs:
        """Those of this stiffness on each condition."""

    @abstractmethod
    def around(self, x: Array, fixed: Array) -> "Law":
        """The law of a step from x, in which the fixed coefficients take no part."""

    @abstractmethod
    def shifted(self, motion: Array) -> "Law":
        """That of x − motion."""

    @abstractmethod
    def as_box(self, bounded: Array | None = None) -> Coordinates | None:
        """Coordinates in which it is a box, if each node has some.

        A coefficient that is ``bounded`` remains one. By default those are the ones with limits.
        """

    @abstractmethod
    def breaks(self, x: Array) -> Array:
        """Flags for the coefficients at which x does not keep the law."""

    @property
    def is_curved(self) -> bool:
        """Whether it is only a tangent."""
        return self.reach > 0

    @property
    def has_equations(self) -> bool:
        """Whether some of its conditions are equations."""
        return False

    def at(self, x: Array, r: Array) -> "Law":
        """The tangent at a point, for the same data. The residual tells what x rests on."""
        return self

    def curvature(self, side: Array, r: Array) -> BlockDiagonal | None:
        """The stiffness that comes of forces which turn as the nodes slide."""
        return None

    def damping(
        self, side: Array, r: Array, *, convex: bool, smoothing: float | None = None
    ) -> BlockDiagonal | None:
        """That which a step should allow for, over creases too. It may be only the convex part.

        With ``smoothing``, hollows have about that share of the stiffness of one smooth surface.
        """
        return None

    def arrested(self, x: Array, y: Array) -> Array:
        """Where each node comes to rest, if a spring draws it from x towards y."""
        return self.clip(y)

    def arresting(self, x: Array, y: Array) -> Array:
        """The active set that holds it there."""
        return self.side(y)

    def carried(self, x: Array, side: Array, approach: Approach) -> tuple[Array, Array]:
        """Where a move takes the nodes that are held at its start, and the active set for that."""
        return x, side

    def taking(self, side: Array) -> "Law":
        """The same law, once it has learnt that a linear system is solved for an active set."""
        return self

    def following(self, side: Array, wanted: Array, *, leaps: bool) -> Array:
        """The active set to try after one, for another. Without ``leaps`` it goes half the way."""
        return wanted

    def graded(self, side: Array, x: Array, r: Array, stiffness: Array) -> Array:
        """The same active conditions, each with the side that suits this point and residual."""
        return side

    def bearing(self, side: Array, r: Array) -> Array:
        """The same, without any that would pull where friction can bear the force instead."""
        return side

    def facing(self, side: Array, x: Array, r: Array, stiffness: Array) -> "Law":
        """The same law, with its resistance on an active set linearised for such a point."""
        return self

    def resistance(self, side: Array, r: Array) -> Array | None:
        """What it bears of a residual beside the :meth:`forces`."""
        return None

    def drag(self, side: Array, x: Array) -> Array | None:
        """The part of its linearised resistance at x that follows x, and not the residual."""
        return None

    def kinks(self, side: Array, x: Array, r: Array, stiffness: Array, margin: Array) -> Array:
        """Flags for the active conditions that are within a margin of another nonzero side."""
        return np.zeros(len(side), bool)

    def jumps(self, side: Array, moves: Callable[["Source"], bool]) -> Array:
        """Flags for those that leave their side at the least change of a source that ``moves``."""
        return np.zeros(len(side), bool)

    def borne(self, side: Array, r: Array) -> Array:
        """All that the active conditions bear of a residual, by coefficient."""
        return plus(self.spread(self.forces(side, r)), self.resistance(side, r))

    def unbalanced(self, side: Array, x: Array, r: Array, held: Array) -> Array:
        """What is left of a residual in the :meth:`free` directions."""
        return self.free(side, held).tests @ plus(r, self.drag(side, x))

    def ahead(self, side: Array, x: Array, motion: Array, still: float) -> tuple[Array, Array]:
        """The multiple of a motion at which each condition gets a new side, and that side.

        One that it moves by no more than ``still`` never does.
        """
        rates, values = self.values(motion), self.values(x)
        way = (np.sign(rates) * (np.abs(rates) > still)).astype(np.int8)
        room = self.limits.snap(values, way) - values
        return np.divide(room, rates, out=np.full(len(room), np.inf), where=way != 0), way

    def opposing(self, motion: Array) -> Array:
        """Of the unit forces that it could bear at one node, that which most opposes a motion."""
        rates, limits = self.values(motion), self.limits
        rates = rates * np.isfinite(np.where(rates > 0, limits.upper, limits.lower))
        forces = np.zeros(len(rates))
        if len(rates):
            most = np.abs(rates).argmax()
            forces[most] = np.sign(rates[most])
        return self.spread(forces)

    def inactive(self) -> Array:
        """The empty active set."""
        return np.zeros(len(self.limits.lower), np.int8)

    def possible(self, side: Array) -> Array:
        """The sides, less those that have no limit."""
        return side * np.isfinite(self.limits.snap(np.zeros(len(side)), side))

    def touching(self, x: Array) -> Array:
        """The side of each condition that is on just one of its limits, or beyond it."""
        low, high = self.near(x)
        return high.view(np.int8) - low

    def suggested(self, x: Array, r: Array, stiffness: Array) -> Array:
        """The conditions on which the nodes would come to rest alone."""
        return self.touching(self.relaxed(x, r, stiffness))

    def merged(self, side: Array, other: Array, rows: Array | slice) -> Array:
        """An active set that follows the other one at some coefficients."""
        chosen = np.zeros(len(self.box.lower), bool)
        chosen[rows] = True
        return np.where(self.by_condition(chosen), other, side)

    def with_shut(self, side: Array, r: Array, shut: Array) -> Array:
        """The active set in which each coefficient that is ``shut`` in is on its loaded side."""
        side = side.astype(np.int8)
        own = side[: len(shut)]
        own[shut] = 1
        own[shut & (self.forces(side, r)[: len(shut)] < 0)] = -1
        return side


def plus(r: Array, force: Array | None) -> Array:
    """A residual with a force, if there is one."""
    return r if force is None else r + force


def sides_of(interpolated: Array) -> Array:
    """An active set by coefficient, from its interpolant in a finer space."""
    return (np.sign(interpolated) * (np.abs(interpolated) > _INSIDE)).astype(np.int8)


@dataclass(frozen=True)
class Solution:
    """A solution x, its residual without any penalty, its active set and its law."""

    x: Array
    residual: Array
    side: Array
    law: Law

    @property
    def nodal_side(self) -> Array:
        """The active set, by coefficient."""
        return self.law.by_coefficient(self.side)

"""Sticking in the moves of a damped body.

With an infinite coefficient, a node that is pulled off and then comes back would graze the
obstacle, with no pressure but some shear. Its row is then not symmetric, and may be singular. In a
motion it can simply slide until the move ends, and stick again in the next. The equilibrium that
this leads to solves Coulomb's law too, for a slip that is counted from itself.
"""

from copy import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dolfinx_qvi._constraints.box import Box
from dolfinx_qvi._constraints.friction.cones import STICKS
from dolfinx_qvi._constraints.friction.rough import Rough
from dolfinx_qvi._constraints.friction.rough_tangent import RoughTangent
from dolfinx_qvi._constraints.law import Approach, Solution, Sweeps
from dolfinx_qvi._constraints.polyhedra import Group, Polyhedra
from dolfinx_qvi._constraints.sensitivity import Sensitivity
from dolfinx_qvi._constraints.tangent import Tangent
from dolfinx_qvi._native.routines import Routines
from dolfinx_qvi._petsc.block_diagonal import BlockDiagonal, Projector
from dolfinx_qvi._runtime.parallel import Array

_TOUCHES = 1e-2  # A gap of this share of a node's own move comes of a tangent, or of rounding.
_SKIMS = 3e-3  # Of its way: a gap, or a push against a plane, that is only the error of a move.


@dataclass
class Tack:
    """What all the laws of one move share. Each array has a row for each node.

    Attributes:
        planes: Flags for the planes that can hold it. Once it has been pulled off, none can.
        has_sliding: Whether any rank has a coefficient between 0 and infinity.
        held: Flags for the nodes that were tacked in the last linear system.
    """

    planes: Array
    has_sliding: bool
    held: Array | None = None

    def note(self, tacked: Array) -> Array:
        """Take in those of the next. Returns flags for the ones that have just landed."""
        before, self.held = tacked if self.held is None else self.held, tacked
        self.planes[before & ~tacked] = False
        return tacked & ~before


class Tacky(Rough):
    """A node that is *tacked* to a plane stays where it is. One that lands goes to its anchor.

    The others obey :class:`Rough`, for which those planes have no friction.
    """

    tack: Tack
    landing: Array | None = None

    def _from(self, x: Array, box: Box, fixed: Array) -> "Tacky":
        law = Tacky(box, super()._from(x, box, fixed).groups, fixed, self.reach, self._native)
        law.is_whole, law.tack = self.is_whole, self.tack
        return law

    def _tacked(self, side: Array) -> Array:
        return _any((self.group.of(side) == STICKS) & self.tack.planes)

    def _others(self, side: Array) -> Array:
        """The active set without the nodes that are tacked."""
        side = side.copy()
        self.group.of(side)[self._tacked(side)] = 0
        return side

    def _tacking(self, side: Array) -> Array:
        """The active set in which each node is tacked that can be."""
        side = side.copy()
        planes = self.group.of(side)
        planes[(planes != 0) & self.tack.planes] = STICKS
        return side

    def _arrest(self, x: Array, y: Array) -> tuple[Array, Array]:
        (points, side), rows, own = self._projection(y), self.group.rows, self._cones
        before, after = (own.polytopes.heights(z[rows]) - own.polytopes.levels for z in (x, y))
        planes, holds = self.group.of(side), (after > 0) & (before >= -_TOUCHES * after)
        tacked = _any(holds := holds & self.tack.planes)
        if self.tack.has_sliding and len(nodes := np.flatnonzero(_any(planes != 0) & ~tacked)):
            points[rows[nodes]], sides = own[nodes].arrested(x[rows[nodes]], y[rows[nodes]])
            side[rows[nodes]], planes[nodes] = np.hsplit(sides, [rows.shape[1]])
        nodes = np.flatnonzero(tacked)
        planes[nodes], side[rows[nodes]] = 0, 0
        planes[nodes, np.where(holds, before, -np.inf)[nodes].argmax(axis=1)] = STICKS
        points[rows[nodes]] = self._put_down(nodes, x[rows[nodes]])
        return points, self._tacking(side)

    def _put_down(self, nodes: Array, points: Array) -> Array:
        """Each onto the nearest of the planes that can hold it, and within all its limits."""
        own = self._cones.polytopes[nodes]
        depths = np.where(self.tack.planes[nodes], own.heights(points) - own.levels, -np.inf)
        nearest = np.arange(len(nodes)), depths.argmax(axis=1)
        ways = own.normals[nearest] * ~own.fixed
        ways *= (depths[nearest] / np.einsum("ki,ki->k", ways, ways))[:, None]
        return own.nearest(points - ways, self._native).points

    def snap(self, x: Array, side: Array | None) -> Array:
        if side is None:
            return super().snap(x, side)
        x, nodes = super().snap(x, self._others(side)), np.flatnonzero(self._tacked(side))
        rows, points = self.group.rows[nodes], x[self.group.rows[nodes]]
        if self.landing is not None:
            anchors = self._cones.anchors[nodes, self.group.of(side)[nodes].argmax(axis=1)]
            points = np.where(self.landing[nodes, None] & ~self.fixed[rows], anchors, points)
        x[rows] = self._put_down(nodes, points)
        return x

    def following(self, side: Array, wanted: Array, *, leaps: bool) -> Array:
        """A node that stays tacked keeps its plane, if it may rest on several."""
        stays = self._tacked(side) & self._tacked(wanted)
        wanted = super().following(self._others(side), wanted, leaps=leaps)
        self.group.of(wanted)[stays] = self.group.of(side)[stays]
        return wanted

    def graded(self, side: Array, x: Array, r: Array, stiffness: Array) -> Array:
        side = self._tacking(side)
        tacked, graded = self._tacked(side), super().graded(self._others(side), x, r, stiffness)
        self.group.of(graded)[tacked] = self.group.of(side)[tacked]
        return graded

    def facing(self, side: Array, x: Array, r: Array, stiffness: Array) -> Self:
        others = self._others(side)
        return super().facing(others, x, r, stiffness) if self.tack.has_sliding else self

    def taking(self, side: Array) -> Self:
        taken = copy(self)
        taken.landing = self.tack.note(self._tacked(side))
        return taken

    def free(self, side: Array | None, held: Array) -> Projector:
        side, held = self.inactive() if side is None else side, held.copy()
        held[self.group.rows[self._tacked(side)]] = True
        return (Rough if self.tack.has_sliding else Polyhedra).free(self, self._others(side), held)

    def drag(self, side: Array, x: Array) -> Array:
        return super().drag(self._others(side), x) if self.tack.has_sliding else np.zeros(len(x))

    def resistance(self, side: Array, r: Array) -> Array:
        """That of a tacked node is the whole of its residual, which leaves it no other force."""
        forces = super().resistance(self._others(side), r) if self.tack.has_sliding else 0 * r
        rows = self.group.rows[self._tacked(side)]
        forces[rows] = -r[rows]
        return forces

    def forces(self, side: Array, r: Array) -> Array:
        return Polyhedra.forces(self, self._others(side), r + self.resistance(side, r))

    def sweep(self, native: Routines, sweeps: Sweeps, d: Array) -> None:
        """The nodes that are tacked stay where they are."""
        grip = self.group.grip
        assert grip is not None
        held = np.ones(len(self.group.rows), bool) if self.tack.held is None else self.tack.held
        anchors = np.where(held[:, None, None], d[self.group.rows][:, None], grip.anchors)
        coefficients = np.where(self.tack.planes, np.inf, grip.coefficients)
        law, grip = copy(self), grip._replace(coefficients=coefficients, anchors=anchors)
        law.groups = [replace(own, grip=grip) if own.grip else own for own in self.groups]
        Polyhedra.sweep(law, native, sweeps, d)


class TackyTangent(Tacky, RoughTangent):
    """That of constraints near one point."""

    def _groups(self, fixed: Array) -> list[Group]:
        groups = super()._groups(fixed)
        grip = next(group.grip for group in groups if group.grip)
        frictions = [cuts.friction for _, _, cuts in self.members() if cuts.friction]
        slides = any(own.in_motion == "slides" for own in frictions)
        self.tack = Tack(grip.coefficients == np.inf, slides)
        grip.coefficients[self.tack.planes] = 0.0
        return groups

    def at(self, x: Array, r: Array) -> Tangent:
        law = super().at(x, r)
        assert isinstance(law, Tacky)
        law.tack = self.tack
        return law

    def curvature(self, side: Array, r: Array) -> BlockDiagonal | None:
        return super().curvature(self._others(side), r)

    def sensitivities(
        self, solution: Solution, side: Array, smooth: list[Sensitivity]
    ) -> list[Sensitivity]:
        """A node that is tacked follows its plane along the normal, as one without friction."""
        if not self.tack.has_sliding:
            return smooth
        return super().sensitivities(solution, self._others(side), smooth)

    def possible(self, side: Array) -> Array:
        """A node stays tacked to its obstacle, though its face may have got another place."""
        kept = super().possible(side)
        lost = self._tacked(side) & ~self._tacked(kept)
        if lost.any():
            self.group.of(kept)[lost] = self.group.of(self._regained(side))[lost]
        return kept

    def carried(self, x: Array, side: Array, approach: Approach) -> tuple[Array, Array]:
        """A node that skims along a plane cannot stick. Only rounding would say where it does."""
        (start, pushes, ways), rows, own = approach, self.group.rows, self._cones.polytopes
        reach = np.maximum(own.levels - own.heights(start[rows]), own.heights(pushes[rows]))
        skims = reach < _SKIMS * np.linalg.norm(ways[rows], axis=1, keepdims=True)
        self.tack.planes[_any(skims & self.tack.planes) & ~self._tacked(side)] = False
        side, x = self._tacking(self._regained(side)), x.copy()
        nodes = np.flatnonzero(self._tacked(side))
        origins = self._origins[nodes, self.group.of(side)[nodes].argmax(axis=1)]
        x[rows[nodes]] = np.where(self.fixed[rows[nodes]], x[rows[nodes]], origins)
        return x, side


def _any(flags: Array) -> Array:
    """By row. NumPy is slow to reduce over so short an axis."""
    return flags.view(np.int8) @ np.ones(flags.shape[1], np.int8) != 0

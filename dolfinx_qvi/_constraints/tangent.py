"""The law of all of an unknown's constraints, near one point."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from dolfinx_qvi._constraints.box import Box
from dolfinx_qvi._constraints.imposed import Imposed, Planes
from dolfinx_qvi._constraints.law import Approach, Solution
from dolfinx_qvi._constraints.layout import Layout, Place
from dolfinx_qvi._constraints.polyhedra import Group, Polyhedra
from dolfinx_qvi._constraints.sensitivity import Sensitivity
from dolfinx_qvi._native.routines import Routines
from dolfinx_qvi._petsc.block_diagonal import DEPENDENT, BlockDiagonal, Blocks
from dolfinx_qvi._runtime.parallel import Array


class Tangent(Polyhedra):
    """It remembers which constraint each plane has come from.

    Attributes:
        given: The plain bounds.
        joint: Those and the constraints' own limits on components. They may cross.
    """

    def __init__(
        self,
        layout: Layout,
        given: Box,
        planes: Sequence[Planes],
        fixed: Array,
        native: Routines | None,
    ) -> None:
        self._layout, self.given, self._planes = layout, given, planes
        lower, upper = np.array(given.lower), np.array(given.upper)
        for own, _, cuts in self.members():
            if np.isfinite(cuts.lower).any() or np.isfinite(cuts.upper).any():
                lower[own.rows] = np.maximum(lower[own.rows], cuts.lower)
                upper[own.rows] = np.minimum(upper[own.rows], cuts.upper)
        self.joint, box = Box(lower, upper), Box(np.minimum(lower, upper), upper)
        reach = max(own.reach for own in planes)
        super().__init__(box, self._groups(fixed), fixed, reach, native)
        self.is_whole = all(own.is_straight or not cuts.reach for own, _, cuts in self.members())

    def _groups(self, fixed: Array) -> list[Group]:
        return self._layout.groups(self._planes)

    def members(self) -> Iterator[tuple[Imposed, Place, Planes]]:
        """Each constraint, with its place and its planes."""
        return zip(self._layout.imposed, self._layout.places, self._planes, strict=True)

    def at(self, x: Array, r: Array) -> "Tangent":
        if not self.is_curved:
            return self
        planes = [
            cuts.renewed(x[own.rows], r[own.rows]) if cuts.renewed else cuts
            for own, _, cuts in self.members()
        ]
        return type(self)(self._layout, self.given, planes, self.fixed, self._native)

    def carried(self, x: Array, side: Array, approach: Approach) -> tuple[Array, Array]:
        return x, self._regained(side)

    def _regained(self, side: Array) -> Array:
        """The possible active set, in which a node whose plane has got another place keeps it."""
        kept = super().possible(side)
        for _, place, _ in self.members():
            lost = place.conditions[(side != kept)[place.conditions].any(axis=1)]
            has_plane = np.isfinite(self.limits.upper[lost])
            nodes = np.flatnonzero(has_plane.any(axis=1) & ~kept[lost].any(axis=1))
            kept[lost[nodes, has_plane[nodes].argmax(axis=1)]] = side[lost[nodes]].max(axis=1)
        return kept

    def curvature(self, side: Array, r: Array) -> BlockDiagonal | None:
        return self._stiffness(side, r, [cuts.hessians for cuts in self._planes], convex=False)

    def damping(
        self, side: Array, r: Array, *, convex: bool, smoothing: float | None = None
    ) -> BlockDiagonal | None:
        bends = [_bends(cuts, smoothing) for cuts in self._planes]
        return self._stiffness(side, r, bends, convex=convex)

    def _stiffness(
        self, side: Array, r: Array, bends: list[Callable[[Array], Array] | None], *, convex: bool
    ) -> BlockDiagonal | None:
        if not any(bends):
            return None
        forces, blocks = np.maximum(self.forces(side, r), 0.0), []
        for (own, place, _), of_nodes in zip(self.members(), bends, strict=True):
            if of_nodes is None:
                continue
            nodes = np.flatnonzero(forces[place.conditions].any(axis=1))
            values = np.einsum("kp,kpij->kij", forces[place.conditions[nodes]], of_nodes(nodes))
            if convex:
                values *= _is_hollow(values)
            blocks.append(Blocks(own.rows[nodes], values))
        return BlockDiagonal(np.zeros(len(r)), tuple(blocks))

    def sensitivities(
        self, solution: Solution, side: Array, smooth: list[Sensitivity]
    ) -> list[Sensitivity]:
        """All that a solution has, from those that it would have without friction."""
        return smooth

    def frictions(self, side: Array, r: Array) -> Iterator[tuple[Array, Array]]:
        """For each constraint, what its friction bears at each node, and where that sticks."""
        for own, _, _ in self.members():
            yield np.zeros(own.rows.shape), np.zeros(len(own.rows), bool)

    def breaks(self, x: Array) -> Array:
        return super().breaks(x) | self.joint.breaks(x)

    def owners(self, side: Array) -> list[Array]:
        """For each constraint, flags for the components that its own limits hold."""
        found, taken = [], np.zeros(len(self.fixed), bool)
        for own, _, cuts in self.members():
            sides, rows = side[own.rows], own.rows
            low = (sides < 0) & (cuts.lower >= self.joint.lower[rows])
            found.append(
                (low | ((sides > 0) & (cuts.upper <= self.joint.upper[rows]))) & ~taken[rows]
            )
            taken[rows] |= found[-1]
        return found


def _bends(planes: Planes, smoothing: float | None) -> Callable[[Array], Array] | None:
    hessians, hollows = planes.hessians, planes.hollows
    if smoothing is None or hollows is None:
        return hessians or planes.secants
    if hessians is None:
        return lambda nodes: smoothing * hollows(nodes)
    return lambda nodes: (own := hessians(nodes)) * (1 + smoothing / 2 * _is_hollow(own))


def _is_hollow(matrices: Array) -> Array:
    """A flag in the shape of each. This is the test for semidefiniteness up to the rank 2."""
    sizes = np.sqrt(np.einsum("...ij,...ij->...", matrices, matrices))
    return (np.einsum("...ii->...", matrices) >= (1 - DEPENDENT) * sizes)[..., None, None]

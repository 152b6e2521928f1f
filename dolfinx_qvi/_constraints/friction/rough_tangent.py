"""The law of constraints with friction near one point, and how that friction follows their data.

A node's slip on a plane is s = x − a, where the *anchor* a is its origin, moved onto the plane.
While it sticks, it follows the anchor. While it slides, its friction turns with s.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from dolfinx_qvi._constraints.friction.cones import STICKS, directions_of, has_room
from dolfinx_qvi._constraints.friction.rough import Rough
from dolfinx_qvi._constraints.imposed import Imposed, Planes
from dolfinx_qvi._constraints.law import Solution
from dolfinx_qvi._constraints.layout import Place
from dolfinx_qvi._constraints.polyhedra import Grip, Group
from dolfinx_qvi._constraints.sensitivity import Sensitivity, at_nodes
from dolfinx_qvi._constraints.sources import Source
from dolfinx_qvi._constraints.tangent import Tangent
from dolfinx_qvi._petsc.block_diagonal import DEPENDENT, BlockDiagonal, Blocks
from dolfinx_qvi._runtime.parallel import Array


class _Slopes(NamedTuple):
    """Matrices for each node of the group and each plane. They vanish where that is not active.

    Attributes:
        follows: The node's move for one of the anchor.
        springs: The change of its friction for one of its slip.
        ways: The anchor's move for a rise of the plane. This is a vector.
        by_turn: That for a turn of the plane around the node.
        held: The change of the force of sticking for such a turn.
        drags: The friction for a unit coefficient. This is a vector.
    """

    follows: Array
    springs: Array
    ways: Array
    by_turn: Array
    held: Array
    drags: Array


class RoughTangent(Rough, Tangent):
    """That of constraints of which some have friction."""

    def _groups(self, fixed: Array) -> list[Group]:
        groups = super()._groups(fixed)
        rough = [(place, cuts.friction) for _, place, cuts in self.members() if cuts.friction]
        group = groups[number := rough[0][0].group]
        mu, rates = np.zeros(group.levels.shape), np.ones(group.levels.shape)
        (origins, points), noise = np.zeros((2, *group.normals.shape)), np.zeros(len(mu))
        for place, friction in rough:
            if len(place.components) < group.rows.shape[1]:
                raise ValueError(
                    "a displacement that has friction must not share a constraint with other fields"
                )
            own, order = (place.nodes, place.planes), np.argsort(place.components)
            mu[own], rates[own] = friction.coefficients[:, None], friction.rates
            origins[own], points[own] = (
                friction.origins[..., order],
                friction.points[:, None, order],
            )
            noise[place.nodes] = np.maximum(noise[place.nodes], friction.noise)
        anchors, feet = (_onto(group, fixed, own) for own in (origins, points))
        # Where the slip would run out at its present rate. Its direction stays what it is.
        anchors += (1 - 1 / rates[:, :, None]) * (feet - anchors)
        groups[number] = replace(group, grip=Grip(mu, anchors, noise))
        self._origins, self._rates = origins, rates[:, :, None, None]
        return groups

    def curvature(self, side: Array, r: Array) -> BlockDiagonal | None:
        if (smooth := super().curvature(side, r)) is None or self.sliding is None:
            return smooth
        slopes = self._slopes(side, self.sliding.faced, r)
        turned = slopes.held - slopes.springs @ slopes.by_turn
        values = (turned @ self._hessians() + (1 - self._rates) * slopes.springs).sum(axis=1)
        nodes = np.flatnonzero(values.any(axis=(1, 2)))
        blocks = *smooth.blocks, Blocks(self.group.rows[nodes], values[nodes])
        return BlockDiagonal(smooth.diagonal, blocks)

    def sensitivities(
        self, solution: Solution, side: Array, smooth: list[Sensitivity]
    ) -> list[Sensitivity]:
        slopes, rows = self._slopes(side, solution.x, solution.residual), self.group.rows
        onwards = (slopes.follows @ slopes.by_turn @ self._hessians()).sum(axis=1)
        unit = np.eye(rows.shape[1])
        ones = np.ones(len(solution.x))
        along = BlockDiagonal(ones, (Blocks(rows, np.linalg.inv(unit - onwards) - unit),)).operator
        rough = (self._of_anchors(*own, solution.x, slopes) for own in self.members())
        return [own._replace(lift=along @ own.lift) for own in chain(smooth, *rough)]

    def kinks(self, side: Array, x: Array, r: Array, stiffness: Array, margin: Array) -> Array:
        """The nodes on the point of slipping, and those that stick in a groove or met an edge."""
        flags, own = np.zeros(len(side), bool), self.resting(side)
        nodes, _, _, rest = self._at_rest(side, x, r, stiffness)
        left = (
            np.linalg.norm(self.shears(side, r)[nodes], axis=2)
            / stiffness[self.group.rows[nodes]].max(axis=1)[:, None]
        )
        room = np.where(rest.sticks, rest.bounds - left, rest.slips)
        is_rough = (self.group.of(side)[nodes] != 0) & (self._cones.coefficients[nodes] > 0)
        is_free = has_room(own.free[np.searchsorted(own.nodes, nodes)])
        is_near = is_free[:, None] & (room <= self.group.of(margin)[nodes])
        several = np.count_nonzero(self.group.of(side)[nodes], axis=1, keepdims=True) > 1
        self.group.of(flags)[nodes] = is_rough & (is_near | (several & rest.sticks))
        for _, place, cuts in self.members():
            if cuts.friction is not None:
                flags[place.conditions] |= cuts.friction.on_edges & (side[place.conditions] != 0)
        return flags

    def jumps(self, side: Array, moves: Callable[[Source], bool]) -> Array:
        """A node cannot stick to an origin that moves along one of its fixed components."""
        flags = np.zeros(len(side), bool)
        for own, place, cuts in self.members():
            if cuts.friction is not None:
                is_torn = (self.fixed[own.rows] & [*map(moves, cuts.friction.origin)]).any(axis=1)
                flags[place.conditions] = is_torn[:, None] & (side[place.conditions] == STICKS)
        return flags

    def frictions(self, side: Array, r: Array) -> Iterator[tuple[Array, Array]]:
        shears = self.shears(side, r)
        smooth = super().frictions(side, r)
        for (_, place, cuts), none in zip(self.members(), smooth, strict=True):
            if cuts.friction is None:
                yield none
                continue
            total = shears[place.nodes, place.planes].sum(axis=1)[:, place.components]
            yield total, (side[place.conditions] == STICKS).any(axis=1)

    def _of_anchors(
        self, own: Imposed, place: Place, cuts: Planes, x: Array, slopes: _Slopes
    ) -> Iterator[Sensitivity]:
        """Those that one constraint has by its friction."""
        if cuts.friction is None:
            return
        mine = _Slopes(*(a[place.nodes, place.planes] for a in slopes))
        normals, rows = self.group.normals[place.nodes, place.planes], self.group.rows[place.nodes]

        def moved(source: Source, planes: slice, ways: Array, more: Array | float) -> Sensitivity:
            lift = np.einsum("kpij,kpj->ki", mine.follows[:, planes], ways)
            force = more - np.einsum("kpij,kpj->ki", mine.springs[:, planes], ways)
            return Sensitivity(source, *(at_nodes(own, rows, a, len(x)) for a in (lift, force)))

        yield moved(cuts.friction.coefficient, slice(None), 0 * normals, mine.drags.sum(axis=1))
        for source, i in zip(cuts.friction.origin, place.components, strict=True):
            ways = np.eye(rows.shape[1])[i] - mine.ways * normals[:, :, [i]]
            yield moved(source, slice(None), ways, 0.0)
        for source, plane, rise, turn in cuts.terms(x[own.rows]):
            ways, more = mine.ways[:, plane] * np.reshape(rise, (-1, 1)), np.zeros(rows.shape)
            if turn is not None:
                turn = turn[:, np.argsort(place.components)]
                ways = ways + np.einsum("kij,kj->ki", mine.by_turn[:, plane], turn)
                more = np.einsum("kij,kj->ki", mine.held[:, plane], turn)
            yield moved(source, slice(plane, plane + 1), ways[:, None], more)

    def _slopes(self, side: Array, x: Array, r: Array) -> _Slopes:
        group, own = self.group, self.resting(side)
        ways, nodes, unit = _ways(group, self.fixed), own.nodes, np.eye(group.rows.shape[1])
        follows, springs, held = np.zeros((3, *ways.shape, len(unit)))
        first = own.sticks & (own.sticks.cumsum(axis=1) == 1)
        follows[nodes], springs[nodes] = first[:, :, None, None] * own.free[:, None], own.springs
        springs /= self._rates
        shear = np.einsum("kp,kpi->ki", 1.0 * own.sticks, self.shears(side, r)[nodes])
        held[nodes] = -own.moves[:, :, :, None] * shear[:, None, None]
        movable, squares = ~self.fixed[group.rows], np.einsum("kpi,kpi->kp", ways, ways)
        arms = x[group.rows][:, None] - self._origins
        below = np.einsum("kpi,kpi->kp", group.normals, arms)[:, :, None, None]
        swing = squares[:, :, None, None] * (movable[:, None, None] * unit)
        swing -= 2 * ways[:, :, :, None] * ways[:, :, None]
        by_turn = below * swing + ways[:, :, :, None] * arms[:, :, None]
        drags = np.zeros(ways.shape)
        # Where the coefficient is zero, the law has had no use for the slip's direction.
        cones = self._cones[nodes]
        slips = directions_of(x[own.rows][:, None] - cones.anchors, cones.noise[:, None, None])
        directions = np.where(cones.coefficients[:, :, None] == 0, slips, own.directions)
        drags[nodes] = group.of(self.forces(side, r))[nodes, :, None] * directions
        return _Slopes(follows, springs, ways, by_turn, held, drags)

    def _hessians(self) -> Array:
        """Those of the planes that have friction."""
        found = np.zeros((*self.group.normals.shape, self.group.rows.shape[1]))
        for own, place, cuts in self.members():
            if cuts.friction and cuts.hessians:
                order = np.argsort(place.components)
                values = cuts.hessians(np.arange(len(own.rows)))
                found[place.nodes, place.planes] = values[:, :, order][:, :, :, order]
        return found


def _onto(group: Group, fixed: Array, points: Array) -> Array:
    """For each plane, a point moved onto it by its free components."""
    below = group.levels - np.einsum("kpi,kpi->kp", group.normals, points)
    return points + _ways(group, fixed) * np.where(np.isfinite(below), below, 0.0)[:, :, None]


def _ways(group: Group, fixed: Array) -> Array:
    """For each plane, the least move of a node's free components that raises it by 1."""
    normals = group.normals * ~fixed[group.rows][:, None]
    squares = np.einsum("kpi,kpi->kp", normals, normals)
    return normals / np.where(squares > DEPENDENT**2, squares, np.inf)[:, :, None]

"""The law of constraints that join the components of a node: a box, cut by planes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from dolfinx_qvi._constraints.box import Box
from dolfinx_qvi._constraints.law import Coordinates, Law, Springs, Sweeps
from dolfinx_qvi._constraints.polytopes import Polytopes, dual_basis
from dolfinx_qvi._constraints.shear import sheared
from dolfinx_qvi._native.routines import Routines
from dolfinx_qvi._petsc.block_diagonal import DEPENDENT, BlockDiagonal, Blocks, Projector
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._runtime.precision import ROUNDING

_PLAIN, _ELSEWHERE = -1, -2  # As in polytopes.c.


class Grip(NamedTuple):
    """The friction of a group, as :class:`Cones` has it."""

    coefficients: Array
    anchors: Array
    noise: Array


@dataclass(frozen=True, eq=False)
class Group:
    """The planes of all constraints that share components. Each array has a row for each node.

    Attributes:
        rows: Its coefficients.
        conditions: Where the planes lie among all conditions, node by node.
        normals: As for :class:`Polytopes`.
        levels: Likewise.
        equal: For each plane, whether it is an equation.
        grip: Their friction, which only a :class:`Rough` law heeds.
    """

    rows: Array
    conditions: slice
    normals: Array
    levels: Array
    equal: Array
    grip: Grip | None = None

    def of(self, by_condition: Array) -> Array:
        """A view of the entries for its planes."""
        return by_condition[self.conditions].reshape(self.levels.shape)


class ActivePlanes(NamedTuple):
    """The nodes of a group that have an active plane, with what :func:`dual_basis` gives there."""

    nodes: Array
    rows: Array
    normals: Array
    moves: Array
    free: Array


class Polyhedra(Law):
    """Its conditions are the coefficients, and then the planes of each group.

    The ``fixed`` coefficients never move. So a plane that only they could meet has no limit.
    """

    def __init__(
        self, box: Box, groups: Sequence[Group], fixed: Array, reach: float, native: Routines | None
    ) -> None:
        self._box, self.groups, self.fixed, self._native = box, groups, fixed, native
        self._size, self.reach = len(fixed), reach
        self._actives: tuple[Array, list[ActivePlanes]] | None = None  # For the last active set.
        self._free: Projector | None = None  # Likewise.

    @cached_property
    def polytopes(self) -> list[Polytopes]:
        """Those of each group."""
        found = []
        for group in self.groups:
            fixed, normals = self.fixed[group.rows], group.normals
            within_reach = np.einsum("kpi,kpi,ki->kp", normals, normals, 1.0 * ~fixed)
            levels = np.where(within_reach > DEPENDENT**2, group.levels, np.inf)
            equal = group.equal & (levels < np.inf)
            lower, upper = self._box.lower[group.rows], self._box.upper[group.rows]
            found.append(Polytopes(lower, upper, fixed, normals, levels, equal))
        return found

    def _each(self) -> Iterator[tuple[Group, Polytopes]]:
        return zip(self.groups, self.polytopes, strict=True)

    def _joined(self, nodal: Array, by_group: Iterator[Array]) -> Array:
        return np.concatenate([nodal, *(own.ravel() for own in by_group)])

    @cached_property
    def limits(self) -> Box:
        levels = (np.where(own.equal, np.inf, own.levels) for own in self.polytopes)
        upper = self._joined(self._box.upper, levels)
        return Box(np.append(self._box.lower, np.full(len(upper) - self._size, -np.inf)), upper)

    @property
    def box(self) -> Box:
        return self._box

    @property
    def has_equations(self) -> bool:
        return any(group.equal.any() for group in self.groups)

    @cached_property
    def _homes(self) -> tuple[Array, Array]:
        """For each plane, the coefficient that moves it most, and the sign of that."""
        homes, signs = [], []
        for group, own in self._each():
            most = (np.abs(own.normals) * ~own.fixed[:, None]).argmax(axis=2)
            homes.append(np.take_along_axis(group.rows, most, axis=1).ravel())
            signs.append(np.sign(np.take_along_axis(own.normals, most[:, :, None], 2)).ravel())
        return np.concatenate(homes), np.concatenate(signs).astype(np.int8)

    def values(self, x: Array) -> Array:
        return self._joined(x, (own.heights(x[group.rows]) for group, own in self._each()))

    def spread(self, forces: Array) -> Array:
        nodal = forces[: self._size].astype(float)
        for group in self.groups:
            nodal[group.rows] += np.einsum("kp,kpi->ki", group.of(forces), group.normals)
        return nodal

    def by_condition(self, nodal: Array) -> Array:
        return np.append(nodal, nodal[self._homes[0]])

    def by_coefficient(self, side: Array) -> Array:
        (homes, signs), active = self._homes, side[self._size :] != 0
        nodal = side[: self._size].copy()
        nodal[homes[active]] = signs[active]
        return nodal

    def guess(self, nodal: Array) -> Array:
        homes, signs = self._homes
        side = self.possible(np.append(nodal, nodal[homes] * signs > 0).astype(np.int8))
        side[homes[side[self._size :] != 0]] = 0
        return side

    def alike(self, stiffness: Array) -> Array:
        stiffness = stiffness.copy()
        for group in self.groups:
            stiffness[group.rows] = reduce(np.maximum, stiffness[group.rows.T])[:, None]
        return stiffness

    def _projection(self, x: Array) -> tuple[Array, Array]:
        y, side, planes = self._box.clip(x), self._box.side(x), []
        for group, own in self._each():
            y[group.rows], side[group.rows], cuts = own.nearest(x[group.rows], self._native)
            planes.append(cuts)
        return y, self._joined(side, iter(planes))

    def clip(self, x: Array) -> Array:
        return self._projection(x)[0]

    def side(self, x: Array) -> Array:
        return self._projection(x)[1]

    def relaxed(self, x: Array, r: Array, stiffness: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            return self.arrested(x, self._drawn(x, r, stiffness))

    def _drawn(self, x: Array, r: Array, stiffness: Array) -> Array:
        return x - np.where((r == 0) | self.fixed, 0.0, r / self.alike(stiffness))

    def sweep(self, native: Routines, sweeps: Sweeps, d: Array) -> None:
        for numbers, (group, own) in zip(self._numbers, self._each(), strict=True):
            alone = self._box.lower, self._box.upper
            grip = group.grip[:2] if group.grip else (None, None)
            nodes = numbers, group.rows, *own.arrays, *grip
            native.relax_nodes(*sweeps, *alone, *nodes, ROUNDING, d)

    @cached_property
    def _numbers(self) -> list[Array]:
        """For each group, the array ``node`` of polytopes.c. The first sweeps the plain rows."""
        tables = [np.full(self._size, _ELSEWHERE - self._size) for _ in self.groups]
        tables[0][:] = _PLAIN
        for table, group in zip(tables, self.groups, strict=True):
            tables[0][group.rows] = _ELSEWHERE - self._size
            table[group.rows] = _ELSEWHERE - np.arange(len(group.rows))[:, None]
            table[group.rows[:, 0]] = np.arange(len(group.rows))
        return tables

    def near(self, x: Array, margin: Array | float = 0.0) -> tuple[Array, Array]:
        sizes = (np.abs(x[g.rows.T]).sum(axis=0).repeat(len(g.equal)) for g in self.groups)
        rounding = ROUNDING * self._joined(np.zeros(self._size), sizes)
        return self.limits.near(self.values(x), margin + rounding)

    def _cone(self, x: Array, margin: Array | float) -> "Polyhedra":
        """The directions in which x may move."""
        low, high = self.near(x, margin)
        upper = np.where(high, 0.0, np.inf)
        box = Box(np.where(low[: self._size], 0.0, -np.inf), upper[: self._size])
        groups = [replace(g, levels=np.where(g.equal, 0.0, g.of(upper))) for g in self.groups]
        return Polyhedra(box, groups, self.fixed, self.reach, self._native)

    def pressed(self, x: Array, r: Array, margin: Array | float = 0.0) -> Array:
        return self._cone(x, margin).side(np.where(self.fixed, 0.0, -r))

    def reduced(self, x: Array, r: Array) -> Array:
        return np.where(self.fixed, r, -self._cone(x, 0.0).clip(np.where(self.fixed, 0.0, -r)))

    def active_planes(self, side: Array | None) -> list[ActivePlanes]:
        """Those of each group for an active set."""
        side = self.inactive() if side is None else side
        if self._actives is None or not np.array_equal(side, self._actives[0]):
            actives = []
            for group, own in self._each():
                holds = (group.of(side) != 0) | own.equal
                nodes = np.flatnonzero(holds.any(axis=1))
                rows, normals = group.rows[nodes], own.normals[nodes] * holds[nodes, :, None]
                movable = ~own.fixed[nodes] & (side[rows] == 0)
                actives.append(ActivePlanes(nodes, rows, normals, *dual_basis(normals, movable)))
            self._actives, self._free = (side.copy(), actives), None
        return self._actives[1]

    def _raised(self, x: Array, side: Array | None, heights: Sequence[Array]) -> Array:
        """Move x, in place, until the active planes have these heights."""
        for own, wanted in zip(self.active_planes(side), heights, strict=True):
            has_move = own.moves.any(axis=2)
            now = np.einsum("kpi,ki->kp", own.normals, x[own.rows])
            lacking = np.where(has_move, wanted[own.nodes], now) - now
            x[own.rows] += np.einsum("kp,kpi->ki", lacking, own.moves)
        return x

    def snap(self, x: Array, side: Array | None) -> Array:
        x = x.copy() if side is None else self._box.snap(x, side[: self._size])
        return self._raised(x, side, [own.levels for own in self.polytopes])

    def lifted(self, side: Array, changes: Array) -> Array:
        x = self._box.lifted(side[: self._size], changes[: self._size])
        return self._raised(x, side, [group.of(changes) for group in self.groups])

    def free(self, side: Array | None, held: Array) -> Projector:
        actives = self.active_planes(side)
        if self._free is None:
            mask = ~self.fixed if side is None else ~self.fixed & (side[: self._size] == 0)
            for own in actives:
                mask[own.rows] = False
            self._free = Projector.of(mask, [Blocks(own.rows, own.free) for own in actives])
        return self._free.holding(held)

    def forces(self, side: Array, r: Array) -> Array:
        forces, left = np.zeros(len(side)), r.copy()
        for group, own in zip(self.groups, self.active_planes(side), strict=True):
            group.of(forces)[own.nodes] = borne = -np.einsum("kpi,ki->kp", own.moves, r[own.rows])
            left[own.rows] += np.einsum("kp,kpi->ki", borne, own.normals)
        forces[: self._size] = self._box.forces(side[: self._size], left)
        return forces

    def springs(self, weights: Array) -> Springs:
        blocks = []
        for group in self.groups:
            nodes = np.flatnonzero(group.of(weights).any(axis=1))
            normals = group.normals[nodes]
            values = np.einsum("kp,kpi,kpj->kij", group.of(weights)[nodes], normals, normals)
            blocks.append(Blocks(group.rows[nodes], values))
        loose = self.free((weights != 0).view(np.int8), self.fixed)
        return Springs(BlockDiagonal.of(weights[: self._size], blocks), loose)

    def around(self, x: Array, fixed: Array) -> "Polyhedra":
        return self._from(x, self._box.around(x, fixed), fixed)

    def shifted(self, motion: Array) -> "Polyhedra":
        return self._from(motion, self._box.shifted(motion), self.fixed)

    def _from(self, x: Array, box: Box, fixed: Array) -> "Polyhedra":
        """The law of a move from x."""
        groups = [replace(g, levels=own.levels - own.heights(x[g.rows])) for g, own in self._each()]
        return Polyhedra(box, groups, fixed, self.reach, self._native)

    def as_box(self, bounded: Array | None = None) -> Coordinates | None:
        return None if self.has_equations else sheared(self._box, self.groups, self.fixed, bounded)

    def has_room(self, x: Array) -> bool:
        """Whether each node can keep the law, if the fixed coefficients are those of x."""
        for group, own in self._each():
            limited = np.isfinite(own.lower) | np.isfinite(own.upper) | own.fixed
            planes = np.isfinite(group.levels) @ np.ones(len(group.equal))
            nodes = np.flatnonzero(planes + limited @ np.ones(limited.shape[1]) > 1)
            y = (crowded := own[nodes]).nearest(x[group.rows[nodes]], self._native).points
            if not crowded.holds(y, group.levels[nodes], group.equal).all():
                return False
        return True

    def breaks(self, x: Array) -> Array:
        flags = self._box.breaks(x)
        for group, own in self._each():
            flags[group.rows] |= ~own.holds(x[group.rows], group.levels, group.equal)[:, None]
        return flags

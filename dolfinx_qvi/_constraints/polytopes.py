"""The geometry of many small polytopes at once: for each node, a box that some planes cut."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_qvi._native.routines import Routines
from dolfinx_qvi._petsc.block_diagonal import DEPENDENT
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._runtime.precision import ROUNDING

_STEPS_EACH = 4  # A projection takes in and lets go of each condition at most about twice.


class Nearest(NamedTuple):
    """For each node, the nearest point of its polytope, and the sides of its box and its planes."""

    points: Array
    sides: Array
    planes: Array


@dataclass(frozen=True, eq=False)
class Polytopes:
    """The y with lower ≤ y ≤ upper and normals·y ≤ levels. Each array has a row for each node.

    Attributes:
        lower: By component.
        upper: Likewise.
        fixed: The components that keep their values, whatever their limits.
        normals: By plane and component. They have the length 1, or 0 where there is no plane.
        levels: By plane, and infinite where there is none.
        equal: The planes that y must lie on.
    """

    lower: Array
    upper: Array
    fixed: Array
    normals: Array
    levels: Array
    equal: Array

    def __iter__(self) -> Iterator[Array]:
        return (getattr(self, own.name) for own in fields(self))

    def __getitem__(self, nodes: Array) -> "Polytopes":
        return Polytopes(*(own[nodes] for own in self))

    @cached_property
    def arrays(self) -> tuple[object, ...]:
        """As the loops in C take them."""
        return *self.normals.shape[1:], *map(np.ascontiguousarray, self)

    def heights(self, y: Array) -> Array:
        """Those of the points along the normals."""
        return np.einsum("kpi,ki->kp", self.normals, y)

    def holds(self, y: Array, levels: Array, equal: Array) -> Array:
        """Whether each point is in its box, and up to rounding within planes of these levels."""
        over, noise = self.heights(y) - levels, ROUNDING * np.abs(y).sum(axis=1, keepdims=True)
        within = (np.where(equal, np.abs(over), over) <= noise).all(axis=1)
        return within & ((self.lower <= y) & (y <= self.upper)).all(axis=1)

    def nearest(self, z: Array, native: Routines | None = None) -> Nearest:
        """The projection of each point. A limit that conflicts with others is left broken."""
        found = Nearest(z.copy(), np.zeros(z.shape, np.int8), np.zeros(self.levels.shape, np.int8))
        left = np.ones(len(z), bool)
        if native:
            native.project(*self.arrays, len(z), ROUNDING, *found, left)
        rest = np.flatnonzero(left)
        if len(rest := rest[np.isfinite(z[rest]).all(axis=1)]):
            for whole, own in zip(found, self[rest].searched(z[rest]), strict=True):
                whole[rest] = own
        return found

    def searched(self, z: Array) -> Nearest:
        """The same by the dual active-set method of Goldfarb and Idnani."""
        width = z.shape[1]
        axes = np.broadcast_to(np.eye(width), (len(z), width, width))
        lower, upper = (np.where(self.fixed, z, limit) for limit in (self.lower, self.upper))
        search = _Search(
            np.concatenate([axes, self.normals], axis=1),
            np.hstack([lower, np.where(self.equal, self.levels, -np.inf)]),
            np.hstack([upper, self.levels]),
            ~self.fixed,
            z,
        )
        sides, planes = np.hsplit(search.run(), [width])
        y = np.where(sides > 0, upper, np.where(sides < 0, lower, search.y))
        return Nearest(np.minimum(np.maximum(y, lower), upper), sides, planes * ~self.equal)


def dual_basis(normals: Array, movable: Array) -> tuple[Array, Array]:
    """By Greville's method: for each plane the least move that raises it by 1 and no other.

    Also the projector onto the moves that raise none. A plane that depends on those before it, or
    on the components that are not movable, gets no move.
    """
    moves = np.zeros(normals.shape)
    free = movable[:, :, None] * np.eye(movable.shape[1])
    for j in range(normals.shape[1]):
        normal = normals[:, j]
        if not normal.any():
            continue
        along = np.einsum("kij,kj->ki", free, normal)
        if j:  # Once is not enough for planes that are nearly parallel.
            along = np.einsum("kij,kj->ki", free, along)
        square = np.einsum("ki,ki->k", along, along)
        move = along / np.where(square > DEPENDENT**2, square, np.inf)[:, None]
        moves[:, :j] -= np.einsum("kpi,ki->kp", moves[:, :j], normal)[:, :, None] * move[:, None]
        moves[:, j] = move
        free -= along[:, :, None] * move[:, None, :]
    return moves, free


class _Search:
    """Takes in the most violated condition, and lets go of those whose forces that undoes."""

    def __init__(self, rows: Array, lower: Array, upper: Array, movable: Array, z: Array) -> None:
        self._rows, self._lower, self._upper, self._movable = rows, lower, upper, movable
        self.y, self._noise = z.copy(), ROUNDING * np.abs(z).max(axis=1, initial=0.0)
        self._side: Array = np.zeros(lower.shape, np.int8)
        self._force, self._hopeless = np.zeros(lower.shape), np.zeros(lower.shape, bool)

    def run(self) -> Array:
        """The active set."""
        nodes: Array = np.arange(len(self.y))
        for _ in range(_STEPS_EACH * self._side.shape[-1]):
            values = np.einsum("kci,ki->kc", self._rows[nodes], self.y[nodes])
            above, below = values - self._upper[nodes], self._lower[nodes] - values
            excess = np.maximum(above, below) - ROUNDING * np.abs(values)
            is_open = (self._side[nodes] == 0) & ~self._hopeless[nodes]
            begun = is_open & (self._force[nodes] > 0)
            wanted = np.where(begun, np.inf, np.where(is_open, excess, 0.0))
            worst: Array = wanted.argmax(axis=1)
            going: Array = wanted.max(axis=1) > self._noise[nodes]
            if not going.any():
                break
            new = worst[going]
            at = np.flatnonzero(going), new
            sign, nodes = np.where(above[at] >= below[at], 1, -1), nodes[going]
            self._step(nodes, new, sign, np.maximum(above[at], below[at]))
        return self._side

    def _step(self, nodes: Array, new: Array, sign: Array, excess: Array) -> None:
        side, force = self._side[nodes], self._force[nodes]
        moves, free = dual_basis(self._rows[nodes] * side[:, :, None], self._movable[nodes])
        normal = sign[:, None] * self._rows[nodes, new]
        along, relief = (np.einsum("kij,kj->ki", matrix, normal) for matrix in (free, moves))
        square = np.einsum("ki,ki->k", along, along)
        can_move, relieved = square > DEPENDENT**2, relief > DEPENDENT
        full = np.divide(excess, square, out=np.full(len(nodes), np.inf), where=can_move)
        undone = np.divide(force, relief, out=np.full(force.shape, np.inf), where=relieved)
        length = np.minimum(full, undone.min(axis=1))
        stuck = np.isinf(length)
        length[stuck] = 0.0
        self.y[nodes] -= (length * can_move)[:, None] * along
        self._force[nodes] = np.maximum(force - length[:, None] * relief, 0.0)
        self._force[nodes, new] += length
        self._hopeless[nodes, new] = stuck
        self._side[nodes, new] = sign * (length == full)
        freed = ~stuck & (length < full)
        let_go = nodes[freed], undone[freed].argmin(axis=1)
        self._side[let_go], self._force[let_go] = 0, 0.0

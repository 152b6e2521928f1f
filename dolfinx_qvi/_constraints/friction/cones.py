"""Where each of many nodes comes to rest alone, among planes that have Coulomb friction.

A unit spring draws a node towards y. A plane that it rests on pushes back by p·(n + μq), where q is
the direction of the node's slip on that plane, or else holds it. So forces are lengths here.
"""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from dolfinx_qvi._constraints.polytopes import Polytopes, dual_basis
from dolfinx_qvi._petsc.block_diagonal import DEPENDENT
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._runtime.precision import ROUNDING

SLIDES, STICKS = 1, 2
"""The sides of an active plane."""

STEEP = 100.0
"""Beyond this coefficient, the pressure of a sliding node is too small to tell its friction by."""

_INFINITE = 1e30  # It stands for an infinite coefficient in products with pressures of zero.
_HALVINGS = 55  # So many find a root to the last digit.
_CHANGES = 8  # A node takes in at most three limits, and may let go of each on the way.


class Rest(NamedTuple):
    """Nodes on some of their limits, whether or not those push.

    Attributes:
        points: Where they lie.
        forces: That of each component's bound and then of each plane. It is positive if it pushes.
        directions: For each plane, that in which the node slides, or would.
        slips: Likewise how far it does.
        bounds: And the size of the friction while it does.
        sticks: Flags for the planes on which it does not.
    """

    points: Array
    forces: Array
    directions: Array
    slips: Array
    bounds: Array
    sticks: Array


@dataclass(frozen=True, eq=False)
class Cones:
    """Each array has a row for each node. Its *sides* are those of its box and then of its planes.

    Attributes:
        polytopes: The limits.
        coefficients: That of each plane.
        anchors: For each plane, the point on it at which the node has not slipped.
        noise: A slip that is only the rounding of those.
    """

    polytopes: Polytopes
    coefficients: Array
    anchors: Array
    noise: Array

    def __getitem__(self, nodes: Array) -> "Cones":
        return Cones(*(getattr(self, own.name)[nodes] for own in fields(self)))

    def arrested(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The points at which nodes come to rest on their way from x to y, and their sides there.

        A node takes in the broken limit that is nearest to x, and lets go of one that pulls. If
        friction jams it, so that this never ends, it gets the point y.
        """
        before, width = self._excess(x), x.shape[1]
        points, sides = y.copy(), np.zeros(before.shape, np.int8)
        added = _nearest(self.broken(y) | self._steep(), before)
        nodes = np.flatnonzero(added >= 0)
        added = added[nodes]
        for _ in range(_CHANGES if len(nodes) else 0):
            own, side = self[nodes], sides[nodes]
            new = np.flatnonzero(added >= 0), added[added >= 0]
            side[new] = own.outward(points[nodes])[new]
            rest = own.rest(side, x[nodes], y[nodes])
            side[:, width:] = (side[:, width:] != 0) * np.where(rest.sticks, STICKS, SLIDES)
            sides[nodes], points[nodes] = side, rest.points
            pulls = (rest.forces < 0) & (side != 0)
            last, added = added, _nearest(own.broken(rest.points) & (side == 0), before[nodes])
            added[pulling := pulls.any(axis=1)] = -1
            worst = np.where(pulls, rest.forces, 0.0).argmin(axis=1)
            dropped = pulling[:, None] & (np.arange(side.shape[1]) == worst[:, None])
            # Friction can turn a corner inside out. The newest limit then holds without the others.
            dropped[(worst == last) & pulling & (np.count_nonzero(side, axis=1) > 1)] ^= True
            sides[nodes] *= ~dropped
            going = pulling | (added >= 0)
            if not len(nodes := nodes[going]):
                break
            added = added[going]
        points[nodes] = y[nodes]
        return points, sides

    def rest(self, sides: Array, x: Array, y: Array) -> Rest:
        """That on the limits which have a side."""
        own, (box, planes) = self.polytopes, np.hsplit(sides, [x.shape[1]])
        holds = (planes != 0) | own.equal
        moves, free = dual_basis(own.normals * holds[:, :, None], ~own.fixed & (box == 0))
        start = np.where(box > 0, own.upper, np.where(box < 0, own.lower, y))
        lift = _sum(np.where(holds, own.heights(start) - own.levels, 0.0), moves)
        pressures, smooth = np.einsum("kpi,ki->kp", moves, lift), start - lift
        mu = np.minimum(self.coefficients, _INFINITE) * moves.any(axis=2)
        line = _Line.of(self, smooth, free, mu > 0)
        if (steep := (mu > STEEP) & line.is_plain[:, None] & _is_alone(mu > 0)).any():
            sliding = np.einsum("kij,kj->ki", free, x - _sum(1.0 * steep, self.anchors))
            friction = _along_the_slip(np.einsum("kij,kj->ki", free, y - x), sliding)
            # With this pressure and that coefficient, the same x solves the law.
            pressures += steep * friction[:, None] * (1 / STEEP - 1 / np.maximum(mu, STEEP))
            mu = np.where(steep, STEEP, mu)
        back = np.minimum(line.along.max(axis=1), (mu * np.maximum(pressures, 0.0)).sum(axis=1))
        if (odd := ~line.is_plain).any():
            back[odd], pressures[odd] = line[odd].root(moves[odd], mu[odd], pressures[odd])
        directions, slips = line.slips(back)
        points, bounds = smooth - back[:, None] * line.way, mu * np.maximum(pressures, 0.0)
        sticks = (mu > 0) & (slips == 0)
        borne = _sum(pressures, own.normals) + _sum(bounds * ~sticks, directions)
        forces = np.hstack([box * (y - points - borne), pressures])
        return Rest(points, forces, directions, slips, bounds, sticks)

    def _excess(self, y: Array) -> Array:
        """How far each point is beyond each limit."""
        own = self.polytopes
        beyond = np.where(own.fixed, -np.inf, np.maximum(y - own.upper, own.lower - y))
        return np.hstack([beyond, np.where(own.equal, -np.inf, own.heights(y) - own.levels)])

    def broken(self, y: Array) -> Array:
        """Flags for the limits that each point is beyond."""
        return self._excess(y) > ROUNDING * np.abs(y).max(axis=1, keepdims=True)

    def outward(self, y: Array) -> Array:
        """The side that each limit would have."""
        own = self.polytopes
        return np.hstack([np.where(y < own.lower, -1, 1), np.full(own.levels.shape, SLIDES)])

    def _steep(self) -> Array:
        """The limits that may hold a node without any pressure."""
        own = self.polytopes
        return np.hstack([own.fixed & False, (self.coefficients > STEEP) & (own.levels < np.inf)])


@dataclass(frozen=True, eq=False)
class _Line:
    """That along which friction moves a node back, from where it would rest without.

    Attributes:
        way: Its direction, or zero if the node has no room.
        rough: Flags for the planes that have friction.
        along: For each of those, the slip in that direction.
        forced: And the rest of the slip, which Dirichlet values or other limits force on the node.
        is_plain: Whether none is forced, and all the planes agree on the slip.
    """

    way: Array
    rough: Array
    along: Array
    forced: Array
    is_plain: Array

    @classmethod
    def of(cls, cones: Cones, points: Array, free: Array, rough: Array) -> "_Line":
        """From those points, and the projectors onto their free directions."""
        slips = np.where(rough[:, :, None], points[:, None] - cones.anchors, 0.0)
        own = np.einsum("kij,kpj->kpi", free, slips)
        normals = cones.polytopes.normals
        # Each anchor is on its plane, but for the rounding of their level.
        slips -= np.einsum("kpi,kpi->kp", slips, normals)[:, :, None] * normals
        noise = (cones.noise + ROUNDING * np.abs(points).max(axis=1))[:, None]
        lengths = _lengths(own) * has_room(free)[:, None]
        longest = np.arange(len(own)), lengths.argmax(axis=1)
        way = own[longest] / np.where(lengths[longest] > 0, lengths[longest], np.inf)[:, None]
        is_forced = (_lengths(slips - own) > noise) & (cones.coefficients < np.inf)
        along, farthest = np.einsum("kpi,ki->kp", own, way), lengths[longest][:, None]
        agrees = ~rough | (np.abs(along - farthest) <= noise)
        along, forced = np.where(agrees, farthest, along), (slips - own) * is_forced[:, :, None]
        return cls(way, rough, along, forced, (agrees & ~is_forced).all(axis=1))

    def __getitem__(self, nodes: Array) -> "_Line":
        return _Line(*(getattr(self, own.name)[nodes] for own in fields(self)))

    def slips(self, back: Array) -> tuple[Array, Array]:
        """Their directions and lengths, for nodes that have gone so far back."""
        slips = self.forced + (self.along - back[:, None])[:, :, None] * self.way[:, None]
        lengths = _lengths(slips)
        units = slips / np.where(lengths > 0, lengths, 1.0)[:, :, None]
        directions = np.where((lengths > 0)[:, :, None], units, self.way[:, None])
        return directions * self.rough[:, :, None], lengths

    def root(self, moves: Array, mu: Array, smooth: Array) -> tuple[Array, Array]:
        """How far back the spring balances the friction, and the pressures there.

        Friction against a forced slip leans on the other limits, and so changes those that are
        ``smooth``.
        """

        def pressures(back: Array) -> tuple[Array, Array]:
            directions = self.slips(back)[0]
            leaning = (mu * self.forced.any(axis=2))[:, :, None] * directions
            found = np.einsum("kpq,kq->kp", shares(moves, leaning), smooth)
            along = np.einsum("kpi,ki->kp", directions, self.way)
            return found, (mu * np.maximum(found, 0.0) * along).sum(axis=1)

        low, high = np.minimum(self.along.min(axis=1), 0.0), self.along.max(axis=1)
        near = ROUNDING * (high - low)
        for _ in range(_HALVINGS if near.any() else 0):
            middle = (low + high) / 2
            is_short = middle < pressures(middle)[1]
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        kinks = self.rough & ~self.forced.any(axis=2)
        kinks &= np.abs(self.along - low[:, None]) <= near[:, None]
        back = np.where(
            kinks.any(axis=1), self.along[np.arange(len(low)), kinks.argmax(axis=1)], low
        )
        return back, pressures(back)[0]


def directions_of(slips: Array, noise: Array | float) -> Array:
    """Unit vectors, or zero for a slip that is no longer than the noise."""
    lengths = np.linalg.norm(slips, axis=2, keepdims=True)
    return slips / np.where(lengths > noise, lengths, np.inf)


def has_room(free: Array) -> Array:
    """Flags for the projectors that leave any direction. The trace counts those."""
    return np.rint(np.einsum("kii->k", free)) > 0


def shares(moves: Array, friction: Array) -> Array:
    """The matrices from the pressures without friction to those with it.

    Args:
        moves: As :func:`dual_basis` gives them.
        friction: For each plane, that which a unit pressure makes.
    """
    unit = np.eye(moves.shape[1])
    matrices = unit + np.einsum("kpi,kqi->kpq", moves, friction)
    matrices[np.abs(np.linalg.det(matrices)) < ROUNDING] = -unit  # Jammed: no pressure will do.
    return np.linalg.inv(matrices)


def _nearest(flags: Array, excess: Array) -> Array:
    """For each node the flagged limit with the largest excess, or −1."""
    return np.where(flags.any(axis=1), np.where(flags, excess, -np.inf).argmax(axis=1), -1)


def _along_the_slip(friction: Array, slips: Array) -> Array:
    """Its size, which is negative where it drives a node that slides."""
    size, slid = _lengths(friction), _lengths(slips)
    slides = slid > DEPENDENT * size
    return np.where(
        slides, np.einsum("ki,ki->k", friction, slips) / np.where(slides, slid, 1), size
    )


def _is_alone(flags: Array) -> Array:
    return np.count_nonzero(flags, axis=1, keepdims=True) == 1


def _sum(weights: Array, vectors: Array) -> Array:
    return np.einsum("kp,kpi->ki", weights, vectors)


def _lengths(vectors: Array) -> Array:
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))

"""The law of planes that have Coulomb friction.

A sliding node feels μpq. Its pressure p is its own residual along the normal, so a Newton step for
it keeps the free directions of plain contact, and only adds the normal row to the others. That is
the *slant* of the projector. As in the method of Hüeber, Stadler and Wohlmuth, a node whose
force is still far from its new friction gets a spring along its slip.
"""

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dolfinx_qvi._constraints.box import Box
from dolfinx_qvi._constraints.friction.cones import (
    SLIDES,
    STEEP,
    STICKS,
    Cones,
    Rest,
    directions_of,
    shares,
)
from dolfinx_qvi._constraints.law import Coordinates
from dolfinx_qvi._constraints.polyhedra import Grip, Group, Polyhedra
from dolfinx_qvi._petsc.block_diagonal import DEPENDENT, Blocks, Projector
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._runtime.precision import ROUNDING

_AGREES = 0.9  # A force that is this share of its new friction has settled, and needs no spring.
_STIFFEST = 1e8  # Of a node's own stiffness. A stiffer spring would only drown that in rounding.
_SOFTEST = 1e-6  # Likewise that of a slip which is too long for any strain to reverse.
_FAR = 1e8  # A slip that is this many times a node's move keeps its direction to half the digits.
_TINY = np.finfo(float).tiny


class Sliding(NamedTuple):
    """How friction follows a node of the group. Each array has a row for each.

    Attributes:
        directions: For each plane that it slides on, that of its slip.
        springs: Likewise the change of the friction as it moves.
        points: Where the friction has just those directions.
        faced: The values of all coefficients that this holds for.
        before: The directions for the values before those.
    """

    directions: Array
    springs: Array
    points: Array
    faced: Array
    before: Array


class Resting(NamedTuple):
    """The nodes that rest on planes. An array has a row for each, and a column for each plane.

    Attributes:
        nodes: Their places in the group.
        rows: Their coefficients.
        moves: As :func:`dual_basis` gives them.
        free: Likewise.
        sticks: Flags for the planes that hold them.
        directions: Those of the slip on the others.
        springs: As for :class:`Sliding`, for the nodes that none holds.
        drags: The friction for a unit pressure.
        steep: Flags for the sliding planes whose friction is whatever the node needs.
        weights: The pressure is minus the product of these with the residual.
    """

    nodes: Array
    rows: Array
    moves: Array
    free: Array
    sticks: Array
    directions: Array
    springs: Array
    drags: Array
    steep: Array
    weights: Array


class Rough(Polyhedra):
    """One of its groups has friction. The side of a plane there is ``SLIDES`` or ``STICKS``.

    Until it is :meth:`facing` a point, the nodes that slide feel none.
    """

    is_a_set = False
    sliding: Sliding | None = None

    @cached_property
    def _number(self) -> int:
        return next(i for i, group in enumerate(self.groups) if group.grip)

    @property
    def group(self) -> Group:
        """That which has friction."""
        return self.groups[self._number]

    @cached_property
    def _cones(self) -> Cones:
        assert self.group.grip is not None
        return Cones(self.polytopes[self._number], *self.group.grip)

    def _from(self, x: Array, box: Box, fixed: Array) -> "Rough":
        groups, cones = [*super()._from(x, box, fixed).groups], self._cones
        own = x[self.group.rows]
        noise = cones.noise + ROUNDING * np.abs(own).max(axis=1)
        grip = Grip(cones.coefficients, cones.anchors - own[:, None], noise)
        groups[self._number] = replace(groups[self._number], grip=grip)
        law = Rough(box, groups, fixed, self.reach, self._native)
        law.is_whole = self.is_whole
        return law

    def _arrest(self, x: Array, y: Array) -> tuple[Array, Array]:
        (points, side), rows = self._projection(y), self.group.rows
        points[rows], sides = self._cones.arrested(x[rows], y[rows])
        side[rows], self.group.of(side)[:] = np.hsplit(sides, [rows.shape[1]])
        return points, side

    def arrested(self, x: Array, y: Array) -> Array:
        return self._arrest(x, y)[0]

    def arresting(self, x: Array, y: Array) -> Array:
        return self._arrest(x, y)[1]

    def following(self, side: Array, wanted: Array, *, leaps: bool) -> Array:
        """A steep plane is slid on only as a last resort: a Newton step for that may be wild."""
        wanted = wanted.copy()
        now, new = self.group.of(side), self.group.of(wanted)
        if leaps:
            begins = (self._cones.coefficients > STEEP) & (new == SLIDES) & (now != SLIDES)
            new[begins] = STICKS - now[begins]
        else:
            new[(now == STICKS) & (new == 0)] = SLIDES
        return wanted

    def _at_rest(
        self, side: Array, x: Array, r: Array, stiffness: Array
    ) -> tuple[Array, Array, Array, Rest]:
        """The nodes on planes, their stiffness, the moves that r calls for, and where those end."""
        nodes = np.flatnonzero(self.group.of(side).any(axis=1))
        rows = self.group.rows[nodes]
        sides = np.hstack([side[rows], self.group.of(side)[nodes]])
        c = stiffness[rows].max(axis=1, initial=0.0)
        c[~(c > 0)] = 1.0
        pull = -r[rows] * ~self.fixed[rows] / c[:, None]
        return nodes, c, pull, self._cones[nodes].rest(sides, x[rows], x[rows] + pull)

    def graded(self, side: Array, x: Array, r: Array, stiffness: Array) -> Array:
        """A node that neither sticks to a steep plane nor has slipped on it does not graze it."""
        (nodes, _, _, rest), side = self._at_rest(side, x, r, stiffness), side.copy()
        planes, own, here = self.group.of(side), self._cones[nodes], x[self.group.rows[nodes]]
        noise = own.noise + ROUNDING * np.abs(here).max(axis=1, initial=0.0)
        has_slipped = directions_of(here[:, None] - own.anchors, noise[:, None, None]).any(axis=2)
        slides = SLIDES * (has_slipped | (own.coefficients <= STEEP))
        planes[nodes] = (planes[nodes] != 0) * np.where(rest.sticks, STICKS, slides)
        return side

    def suggested(self, x: Array, r: Array, stiffness: Array) -> Array:
        """The place at which a node sticks may lie off its plane, by the rounding of that."""
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            points, side = self._arrest(x, self._drawn(x, r, stiffness))
        return np.where(side != 0, np.sign(side), self.touching(points))

    def bearing(self, side: Array, r: Array) -> Array:
        """Two planes that are nearly one could else share a shear, as vast opposite forces."""
        pressures, side = self.group.of(self.forces(side, r)), side.copy()
        planes, loads = self.group.of(side), np.abs(r[self.group.rows]).max(axis=1, keepdims=True)
        pulls = (planes != 0) & (pressures < -DEPENDENT * loads)
        grips = (pressures > 0) & (self._cones.coefficients > 0)
        nodes = (pulls.any(axis=1) & grips.any(axis=1) & (planes == STICKS).any(axis=1))[:, None]
        planes[nodes & pulls], planes[nodes & grips] = 0, STICKS
        return side

    def facing(self, side: Array, x: Array, r: Array, stiffness: Array) -> Self:
        nodes, c, pull, rest = self._at_rest(side, x, r, stiffness)
        q, shape, width = rest.directions, self.group.normals.shape, pull.shape[1]
        active = self.active_planes(side)[self._number]
        free = active.free[np.searchsorted(active.nodes, nodes)]
        old = np.einsum("kij,kj->ki", free, pull)
        new = np.einsum("kij,kp,kpj->ki", free, rest.bounds, q)
        sizes = [np.linalg.norm(own, axis=1) for own in (old, new)]
        scale = _AGREES * np.maximum(*sizes) * sizes[1]
        agreement = np.einsum("ki,ki->k", old, new) / np.where(scale > 0, scale, np.inf)
        # A sweep brings a force into line with a slip that has reversed, which is no settling.
        before = self._directions_before(x)
        turns = np.einsum("kpi,kpi->kp", before[nodes], q) / _AGREES
        turns[~before[nodes].any(axis=2)] = 1.0
        settled = np.clip(np.minimum(agreement[:, None], turns), 0, 1)
        settled[rest.sticks | (scale == 0)[:, None]] = 1.0
        secants = rest.bounds / np.maximum(rest.slips, rest.bounds / _STIFFEST + _TINY)
        settled[secants < _SOFTEST] = 1.0
        secants = c[:, None] * np.where(rest.sticks, 1.0, secants) * q.any(axis=2)
        sliding = Sliding(np.zeros(shape), np.zeros((*shape, width)), x[self.group.rows], x, before)
        sliding.directions[nodes], sliding.points[nodes] = q, rest.points
        along = np.einsum("kp,kpi,kpj->kpij", settled, q, q)
        sliding.springs[nodes] = secants[:, :, None, None] * (np.eye(width) - along)
        faced = copy(self)
        faced.sliding = sliding
        return faced

    def _directions_before(self, x: Array) -> Array:
        if self.sliding is None:
            return np.zeros(self.group.normals.shape)
        return self.sliding.before if self.sliding.faced is x else self.sliding.directions

    def resting(self, side: Array) -> Resting:
        """The nodes that are on planes of this active set."""
        nodes, rows, _, moves, free = self.active_planes(side)[self._number]
        sides, mu = self.group.of(side)[nodes], self._cones.coefficients[nodes]
        sticks, slides = sides == STICKS, (sides == SLIDES) & moves.any(axis=2)
        q, springs = np.zeros(moves.shape), np.zeros((*moves.shape, rows.shape[1]))
        if self.sliding is not None:
            q = self.sliding.directions[nodes] * slides[:, :, None]
            is_loose = slides & ~sticks.any(axis=1, keepdims=True)
            springs = self.sliding.springs[nodes] * is_loose[:, :, None, None]
        leans = np.abs(np.einsum("kpi,kqi->kpq", moves, q)).max(axis=1, initial=0.0) > ROUNDING
        steep = slides & q.any(axis=2) & (mu > STEEP) & (~leans | (mu == np.inf))
        drags, weights = np.where(slides & ~steep & (mu < np.inf), mu, 0.0)[:, :, None] * q, moves
        if (leaning := (leans & ~steep).any(axis=1)).any():
            weights = moves.copy()
            weights[leaning] = shares(moves[leaning], drags[leaning]) @ moves[leaning]
        return Resting(nodes, rows, moves, free, sticks, q, springs, drags, steep, weights)

    def shears(self, side: Array, r: Array) -> Array:
        """For each node of the group and each plane, what its friction bears of a residual."""
        own, found = self.resting(side), np.zeros(self.group.normals.shape)
        pressures = -np.einsum("kpi,ki->kp", own.weights, r[own.rows])
        shears = pressures[:, :, None] * own.drags
        left = -np.einsum("kij,kj->ki", own.free, r[own.rows] + shears.sum(axis=1))
        holds = own.sticks.any(axis=1, keepdims=True)
        parts = np.where(holds, own.sticks, own.steep) * np.maximum(pressures, _TINY)
        parts /= np.where(parts.any(axis=1), parts.sum(axis=1), 1.0)[:, None]
        along = np.einsum("kpi,ki->kp", own.directions, left)[:, :, None] * own.directions
        taken = np.where(holds[:, :, None], left[:, None], along)
        found[own.nodes] = shears + parts[:, :, None] * taken
        return found

    def resistance(self, side: Array, r: Array) -> Array:
        forces = np.zeros(len(r))
        forces[self.group.rows] = self.shears(side, r).sum(axis=1)
        return forces

    def forces(self, side: Array, r: Array) -> Array:
        return super().forces(side, r + self.resistance(side, r))

    def lifted(self, side: Array, changes: Array) -> Array:
        x, own = super().lifted(side, changes), self.resting(side)
        x[own.rows] -= np.einsum("kpi,ki,kpj->kj", own.drags, x[own.rows], own.weights)
        return x

    def drag(self, side: Array, x: Array) -> Array:
        own, forces = self.resting(side), np.zeros(len(x))
        if self.sliding is not None:
            ways = x[own.rows] - self.sliding.points[own.nodes]
            forces[own.rows] = np.einsum("kpij,kj->ki", own.springs, ways)
        return forces

    def free(self, side: Array | None, held: Array) -> Projector:
        """The row along a steep slip is divided by the coefficient, and so says that p = t/μ."""
        own, held = self.resting(side := self.inactive() if side is None else side), held.copy()
        held[own.rows[stuck := own.sticks.any(axis=1)]] = True
        slant = -np.einsum("kpi,kpj->kij", own.drags, own.weights)
        if own.steep.any():
            first = np.arange(len(own.rows)), own.steep.argmax(axis=1)
            q = own.directions[first] * own.steep[first][:, None]
            mu = np.maximum(self._cones.coefficients[own.nodes][first], STEEP)[:, None]
            row = (1 / mu - 1) * q - np.einsum("kp,kpi->ki", 1.0 * own.steep, own.weights)
            slant = np.where(q.any(axis=1)[:, None, None], q[:, :, None] * row[:, None], slant)
        rows, springs = own.rows[~stuck], own.springs[~stuck].sum(axis=1)
        plain = super().free(side, held)
        return replace(plain, slant=Blocks(rows, slant[~stuck]), springs=Blocks(rows, springs))

    def snap(self, x: Array, side: Array | None) -> Array:
        x = super().snap(x, side)
        if side is not None:
            nodes, rows, _, _, free = self.active_planes(side)[self._number]
            sticks = self.group.of(side)[nodes] == STICKS
            stuck = sticks.any(axis=1)
            anchors = self._cones.anchors[nodes[stuck], sticks[stuck].argmax(axis=1)]
            x[rows[stuck]] += np.einsum("kij,kj->ki", free[stuck], anchors - x[rows[stuck]])
        return x

    def ahead(self, side: Array, x: Array, motion: Array, still: float) -> tuple[Array, Array]:
        """A node sticks where it lands, and where its slip has run out."""
        (room, sides), own = super().ahead(side, x, motion, still), self.resting(side)
        self.group.of(sides)[(self.group.of(sides) > 0) & (self._cones.coefficients > 0)] = STICKS
        rates = -np.einsum("kpi,ki->kp", own.directions, motion[own.rows])
        slips = x[own.rows][:, None] - self._cones.anchors[own.nodes]
        slips = np.maximum(np.einsum("kpi,kpi->kp", own.directions, slips), 0.0)
        node, plane = np.nonzero(returns := rates > still)
        self.group.of(room)[own.nodes[node], plane] = slips[returns] / rates[returns]
        self.group.of(sides)[own.nodes[node], plane] = STICKS
        return room, sides

    def opposing(self, motion: Array) -> Array:
        smooth, cones, moves = super().opposing(motion), self._cones, motion[self.group.rows]
        normals, angles = cones.polytopes.normals, np.arctan(cones.coefficients)[:, :, None]
        slips = moves[:, None] - normals * cones.polytopes.heights(moves)[:, :, None]
        ways = directions_of(slips, ROUNDING * np.abs(motion).max(initial=0.0))
        edges = np.cos(angles) * normals + np.sin(angles) * ways
        powers = np.einsum("kpi,ki->kp", edges, moves) * (cones.polytopes.levels < np.inf)
        if powers.max(initial=0.0) <= smooth @ motion:
            return smooth
        force, most = np.zeros(len(motion)), np.unravel_index(powers.argmax(), powers.shape)
        force[self.group.rows[most[0]]] = edges[most]
        return force

    def reduced(self, x: Array, r: Array) -> Array:
        left, rows, cones = super().reduced(x, r), self.group.rows, self._cones
        cone, pull = self._cone(x, 0.0).polytopes[self._number], -r[rows] * ~self.fixed[rows]
        noise = cones.noise + ROUNDING * np.abs(x[rows]).max(axis=1)
        ways = directions_of(x[rows][:, None] - cones.anchors, noise[:, None, None])
        size = _FAR * np.abs(pull).max(axis=1)
        anchors = -ways * size[:, None, None]
        at = Cones(cone, cones.coefficients, anchors, ROUNDING * size)
        left[rows] = np.where(self.fixed[rows], r[rows], -at.arrested(0 * pull, pull)[0])
        return left

    def as_box(self, bounded: Array | None = None) -> Coordinates | None:
        return None

"""Constraints on the vector at each node, in NumPy, and a verdict on them by SciPy alone.

A rule takes a node's position, its vector, the state there and a margin. It returns how far the
vector breaks it, and the directions in which it could push the node.
"""

from dataclasses import dataclass

import numpy as np
import ufl
from files import ply, written
from scipy.optimize import nnls
from scipy.spatial import ConvexHull, HalfspaceIntersection

import dolfinx_qvi as qvi

MARGIN = 1e-9  # Of the solution. A node this near to a limit may bear a force.
# The corners of a polygon that is within 1e-5 of the unit circle, and of its like on a line.
CIRCLE = np.exp(2j * np.pi * np.arange(720) / 720).view(float).reshape(-1, 2) / np.cos(np.pi / 720)
SEGMENT = np.array([[1.0], [-1.0]])


def norm_bound(radius):
    def rule(x, u, T, margin):
        most, size = radius(x, T), np.linalg.norm(u)
        if most <= margin:
            return size - most, [*np.eye(len(u)), *-np.eye(len(u))]
        return size - most, [-u / size] if size >= most - margin else []

    return rule


def simplex(total):
    def rule(x, u, T, margin):
        ones = np.ones(len(u))
        return max(-u.min(), abs(u.sum() - total(x, T))), [
            ones,
            -ones,
            *np.eye(len(u))[u <= margin],
        ]

    return rule


@dataclass
class Ball:
    """Its radius grows with the state. A hollow one is all that lies outside."""

    centre: np.ndarray
    radius: float
    swelling: float = 0.0
    hollow: bool = False

    def faces(self, y, T):
        way, sign = y - self.centre, -1 if self.hollow else 1
        size = np.linalg.norm(way)
        return np.array([sign * (size - self.radius - self.swelling * T)]), [sign * way / size]

    def distance(self, y, number, T=0, exact=True):
        way, radius = y - number(self.centre), number(self.radius) + number(self.swelling) * T
        f = ufl.sqrt(ufl.dot(way, way)) - radius if exact else ufl.dot(way, way) - radius**2
        return -f if self.hollow else f


@dataclass
class Polytope:
    """The points with normals·y ≤ levels."""

    normals: np.ndarray
    levels: np.ndarray

    def faces(self, y, T):
        return self.normals @ y - self.levels, self.normals

    def distance(self, y, number, T=0, exact=True):
        gaps = [
            ufl.dot(number(n), y) - number(b)
            for n, b in zip(self.normals, self.levels, strict=True)
        ]
        for gap in gaps[1:]:
            gaps[0] = ufl.max_value(gaps[0], gap)
        return gaps[0]

    def nearest(self, y):
        """Its point that is nearest to y, by Lawson and Hanson's least distance programming."""
        gaps = self.normals @ y - self.levels
        if (size := gaps.max()) <= 0:
            return y
        E, f = np.vstack([-self.normals.T, gaps / size]), np.eye(len(y) + 1)[-1]
        left = E @ nnls(E, f)[0] - f
        return y - size * left[:-1] / left[-1]

    def triangles(self, inside, size):
        """Those of its part within a cube around a point inside. One in the plane is a prism."""
        normals, inside = (
            np.pad(a, [*[(0, 0)] * (a.ndim - 1), (0, 3 - a.shape[-1])])
            for a in (self.normals, inside)
        )
        sides = np.vstack([np.eye(3), -np.eye(3)])
        planes = np.vstack([normals, sides])
        levels = np.append(self.levels, sides @ inside + size) - planes @ inside
        x = HalfspaceIntersection(np.column_stack([planes, -levels / size]), np.zeros(3))
        hull = ConvexHull(x.intersections)
        corners = inside + size * hull.points[hull.simplices]
        turn = np.cross(*(corners[:, 1:] - corners[:, :1]).swapaxes(0, 1))
        outward = (turn * hull.equations[:, :3]).sum(axis=1) > 0
        return np.where(outward[:, None, None], corners, corners[:, ::-1])


def box(low, high):
    """The triangles of one."""
    low, high = np.array(low, float), np.array(high, float)
    planes = Polytope(np.vstack([np.eye(3), -np.eye(3)]), np.append(high, -low))
    return planes.triangles((low + high) / 2, (high - low).max()).round(12)


def from_a_file(path, *triangles, **options):
    """The obstacle of some triangles, in a format that keeps all their digits."""
    points = np.concatenate(triangles).reshape(-1, 3)
    text = ply(points, np.arange(len(points)).reshape(-1, 3), "<")
    return qvi.read_obstacle(written(path.with_suffix(".ply"), text), **options)


def outside(*solids, where=lambda x: True):
    """The rule of their union, for the nodes that are chosen by their positions."""

    def rule(x, u, T, margin):
        depth, ways = -np.inf, []
        for solid in solids if where(x) else ():
            gaps, normals = solid.faces(x[: len(u)] + u, T)
            depth = max(depth, -gaps.max())
            if gaps.max() <= margin:
                ways += [n for n, gap in zip(normals, gaps, strict=True) if gap >= -margin]
        return depth, ways

    rule.solids = solids
    return rule


def unbalanced(rules, x, u, T, moves, lower, upper, held, size):
    """For each node, what no constraint bears of the move that its force calls for."""
    axes, errors = np.eye(u.shape[1]), np.zeros(len(u))
    margin = MARGIN * size + 1e-14 * np.abs(x).max(initial=0)
    for k in range(len(u)):
        fixed = ~np.isnan(held[k])
        depth = max(*(lower[k] - u[k]), *(u[k] - upper[k]), *np.abs(u[k] - held[k])[fixed], 0)
        ways = [*axes[fixed | (u[k] <= lower[k] + margin)]]
        ways += [*-axes[fixed | (u[k] >= upper[k] - margin)]]
        for rule in rules:
            excess, own = rule(x[k], u[k], T[k], margin)
            depth, ways = max(depth, excess), ways + own
        left = (
            nnls(np.transpose(ways), -moves[k] / size)[1] * size
            if ways
            else np.linalg.norm(moves[k])
        )
        errors[k] = max(depth, left)
    return errors


def short_of(gap, direction, where):
    """The rule u·direction ≤ gap(x, T), for a unit vector."""

    def rule(x, u, T, margin):
        depth = u @ direction - gap(x, T) if where(x) else -np.inf
        return depth, [-direction] * bool(depth >= -margin)

    return rule


def with_friction(smooth, coefficient, origin, shift=lambda: 0.0):
    """Each direction of a rule's force becomes the edges of Coulomb's cone that the slip allows.

    The slip is u − shift() − origin(x), to within the margin. If the origin's nearest point on a
    polytope lies on the node's face, it counts from there.
    """
    ridges = [own for own in getattr(smooth, "solids", ()) if len(getattr(own, "levels", ())) > 1]

    def rule(x, u, T, margin):
        depth, normals = smooth(x, u := u - shift(), T, margin)
        mu, ways = coefficient(x, T) if normals else 0, []
        for n in normals:
            plane = np.linalg.svd([n])[2][1:]
            start = origin(x)
            for solid in ridges:
                foot = solid.nearest(x[: len(u)] + origin(x)) - x[: len(u)]
                start = foot if abs(n @ (u - foot)) <= 10 * margin else start
            slip, around = plane @ (u - start), CIRCLE if len(plane) == 2 else SEGMENT
            if np.linalg.norm(slip) > margin:
                around = -slip + margin * around[:: max(len(around) // 4, 1)]
                around /= np.linalg.norm(around, axis=1)[:, None]
            else:
                ways.append(n)
            ways += [*(n / np.hypot(1, mu) + np.sin(np.arctan(mu)) * around @ plane)]
        return depth, ways

    return rule

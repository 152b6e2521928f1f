"""The shape of an obstacle that is the zero set of a UFL expression."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices, extract_type
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.corealg.map_dag import map_expr_dag

from dolfinx_qvi._constraints.imposed import Geometry, Site, Term, across
from dolfinx_qvi._constraints.obstacles.edges import by_cutting
from dolfinx_qvi._constraints.obstacles.shape import ASKEW, Patches, Shape
from dolfinx_qvi._constraints.sources import Source, without_views
from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.nodes import Nodes
from dolfinx_qvi._fem.spaces import load
from dolfinx_qvi._fem.types import Expr
from dolfinx_qvi._runtime.parallel import Array, count
from dolfinx_qvi._runtime.precision import ROUNDING

NO_GRADIENT = (
    "the distance of Obstacle has no gradient {}. It must change with y, and pass through zero "
    "with a slope, as y[1] - 0.5 does"
)

_UNDER_A_ROOT = 1e-200  # Added there, it gives the length of a zero vector the slope 0, not NaN.
# Of the body's size. On the surface itself, a formula with a maximum may have no derivatives.
_OFF = 1e-7
_ON_IT = 1e-12  # Likewise a gap that is only rounding.
_STEPS = 60  # Newton's method may only halve the way to the surface, from afar or without a slope.
_LINEAR = 0.4  # At the surface, its steps shrink by more than this, unless there is no slope.
# A step has gone over to another face if the normal turns beyond this cosine, or if the point is
# left with less than this share of its gap.
_SAME_FACE, _SAME_GAP = 0.5, 0.1
_SHARPEST = 1e5  # A curvature, times the body's size, beyond which it is that around an edge.


class LevelSet(Shape):
    """Its distance is evaluated at each node with the state there.

    Args:
        distance: The user's.
        site: That of the contact.
        nodes: Its nodes, in a scalar space.
        dimension: That of a position.
        size: That of the body.
    """

    def __init__(
        self, distance: Callable[[Expr], Any], site: Site, nodes: Nodes, dimension: int, size: float
    ) -> None:
        self._site, self._nodes, self._size = site, nodes, size
        self._y = [nodes.like.copy() for _ in range(dimension)]
        f = site.change(ufl.as_ufl(distance(ufl.as_vector(self._y))))
        for own in site.inputs.values():
            f = without_views(f, own)
        self._f = f = _by_entries(f)
        self._slopes = [_slope(f, y) for y in self._y]
        if all(isinstance(slope, classes.Zero) for slope in self._slopes):
            raise ValueError(NO_GRADIENT.format("anywhere"))
        self._first = self.sources = self._evaluated([f, *self._slopes], self._y)
        second = [_slope(g, y) for i, g in enumerate(self._slopes) for y in self._y[: i + 1]]
        self._second = self._evaluated(second, self._y)
        self.is_curved = not all(isinstance(entry, classes.Zero) for entry in second)
        kinks = extract_type(
            f, (classes.MinValue, classes.MaxValue, classes.Abs, classes.Condition)
        )
        self.has_creases = any(symbolic.contains([*kinks], y) for y in self._y)
        self._at_rest: dict[int, tuple[list[fem.Function], tuple[Source, ...]]] = {}

    def nearest(self, points: Array, wanted: Array, leaning: Array) -> Patches:
        """By Newton's method along the gradient."""
        comm, off = self._nodes.mesh.comm, _OFF * self._size
        found, values = self._newton_step(points)
        if where := self._nodes.where(wanted & np.isnan(values)):
            raise StepFailure("not_finite", f"the distance of Obstacle is NaN {where}")
        lost = wanted & ~found.normals.any(axis=1)
        if where := self._nodes.where(lost & (values <= 0)):
            raise ValueError(NO_GRADIENT.format(where))
        gaps, first = found.gaps(points), found.normals.copy()
        steps, going = np.abs(gaps), wanted & ~lost
        for _ in range(_STEPS):
            if not count(comm, going := going & (steps > off**2 / self._size)):
                break
            new, _ = self._newton_step(found.feet)
            lengths = np.linalg.norm(new.feet - found.feet, axis=1)
            going &= (np.einsum("ki,ki->k", new.normals, first) > _SAME_FACE) & (lengths < steps)
            if self.has_creases:  # No face turns so far in so short a step.
                turns = np.linalg.norm(new.normals - found.normals, axis=1)
                going &= turns <= _SHARPEST / self._size * steps
            with np.errstate(invalid="ignore", divide="ignore"):
                going &= new.gaps(points) / gaps > _SAME_GAP
            creeps = going & (lengths > _LINEAR * steps) & (off / _SHARPEST < steps) & (steps < off)
            creeps &= steps > ROUNDING * np.abs(found.feet).max(axis=1)
            if not self.has_creases and (where := self._nodes.where(creeps)):
                raise ValueError(NO_GRADIENT.format(where))
            found.take(going, new)
            steps = lengths
        found.normals[~wanted] = 0.0
        return found

    def landings(self, points: Array) -> Array:
        if not self.has_creases:
            return points
        comm, least = self._nodes.mesh.comm, _ON_IT * self._size
        return by_cutting(comm, lambda y: self._newton_step(y)[0], points, least)

    def hessians(self, patches: Patches) -> Array | None:
        return self._geometry(patches).hessians if self.is_curved else None

    def terms(self, patches: Patches, plane: int) -> list[Term]:
        normals, scales, _, leans = self._geometry(patches)
        if plane not in self._at_rest:
            y = [own.copy() for own in self._y]
            self._at_rest[plane] = y, self._evaluated([self._f, *self._slopes], y)
        y, (f, *slopes) = self._at_rest[plane]
        self._place(y, self._beside(patches))
        turns = across(normals, -scales[:, None, None] * np.eye(len(y)))
        by_slopes = (Term(slope, plane, 0.0, turns[:, i]) for i, slope in enumerate(slopes))
        return [Term(f, plane, scales, leans * scales[:, None]), *by_slopes]

    def _newton_step(self, points: Array) -> tuple[Patches, Array]:
        """The zero sets of the linearisations at the points, and the values there."""
        at, askew = points.copy(), _OFF * self._size * ASKEW[: points.shape[1]]
        values, gradients = self._jet(at)
        for nudge in askew, -askew:
            if not count(self._nodes.mesh.comm, level := ~gradients.any(axis=1)):
                break
            at[level] = points[level] + nudge
            values, gradients = self._jet(at)
        lengths = np.linalg.norm(gradients, axis=1)
        lengths[lengths == 0] = np.inf
        normals, ways = (
            gradients / lengths[:, None],
            np.where(lengths < np.inf, values, 0) / lengths,
        )
        smooth = np.full(len(points), 0.0 if self.has_creases else np.inf)
        return Patches(normals, at - ways[:, None] * normals, smooth), values

    def _jet(self, points: Array) -> tuple[Array, Array]:
        """The values and the gradients. One that is of no use counts as zero."""
        self._place(self._y, points)
        values, *slopes = (source.values() for source in self._first)
        gradients = np.column_stack(slopes)
        gradients[~(np.isfinite(gradients).all(axis=1) & np.isfinite(values))] = 0.0
        return values, gradients

    def _geometry(self, patches: Patches) -> Geometry:
        gradients = self._jet(self._beside(patches))[1] * patches.normals.any(axis=1)[:, None]
        second, (i, j) = np.zeros((*gradients.shape, len(self._y))), np.tril_indices(len(self._y))
        second[:, i, j] = second[:, j, i] = np.column_stack([own.values() for own in self._second])
        sharpest = _SHARPEST / self._size * np.linalg.norm(gradients, axis=1)
        second[~(np.abs(second).max(axis=(1, 2)) <= sharpest)] = 0.0
        return Geometry.of(-gradients, -second)

    def _beside(self, patches: Patches) -> Array:
        """Points at which the formula is that of their own faces. In a groove they lie inside."""
        way = _OFF * self._size * patches.normals
        if not self.has_creases:
            return patches.feet + way
        outer, inner = (
            np.einsum("ki,ki->k", self._newton_step(patches.feet + own)[0].normals, patches.normals)
            for own in (way, -way)
        )
        return patches.feet + np.where(inner > outer + _OFF, -1, 1)[:, None] * way

    def _place(self, y: Sequence[fem.Function], points: Array) -> None:
        for own, values in zip(y, points.T, strict=True):
            load(own, self._nodes.spread(values))

    def _evaluated(self, expressions: list[Expr], y: list[fem.Function]) -> tuple[Source, ...]:
        """Sources, for the positions that these functions hold."""
        moved = dict(zip(self._y, y, strict=True))
        return tuple(self._site.source(ufl.replace(own, moved), self._nodes) for own in expressions)


def _by_entries(f: Expr) -> Expr:
    """The same without tensors, which NumPy can then evaluate, and with safe roots."""

    def safe(node: Expr, *operands: Expr) -> Expr:
        if isinstance(node, classes.Sqrt) or _is_a_root(node):
            operands = operands[0] + _UNDER_A_ROOT, *operands[1:]
        return node._ufl_expr_reconstruct_(*operands) if operands else node

    return map_expr_dag(safe, expand_indices(expand_derivatives(apply_algebra_lowering(f))))


def _is_a_root(node: Expr) -> bool:
    exponent = node.ufl_operands[1] if isinstance(node, classes.Power) else None
    return isinstance(exponent, classes.ScalarValue) and float(exponent) % 1 != 0


def _slope(f: Expr, y: fem.Function) -> Expr:
    if not symbolic.contains(f, y):
        return ufl.zero()
    return expand_derivatives(ufl.derivative(f, y, ufl.as_ufl(1.0)))

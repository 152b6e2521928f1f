"""A bound on the Euclidean norm of a vector or tensor at each node."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from dolfinx_qvi._constraints.clauses import NO_BOUND, On
from dolfinx_qvi._constraints.expressions import check_nodal, unwrapped_bound
from dolfinx_qvi._constraints.field import field_of
from dolfinx_qvi._constraints.imposed import Constraint, Geometry, Imposed, Planes, Site, Term
from dolfinx_qvi._constraints.obstacle_maps import ObstacleMap
from dolfinx_qvi._fem.types import Expr, Scalar
from dolfinx_qvi._runtime.parallel import Array, largest
from dolfinx_qvi._runtime.precision import ROUNDING


@dataclass(frozen=True, eq=False)
class NormBound(Constraint):
    """At each node the Euclidean norm of ``field`` is at most ``upper``.

    Attributes:
        field: The problem's u, or a vector or tensor part of it, such as ``ufl.split(u)[1]``.
        upper: Any scalar bound. It may hold x, u and the state, and may be 0 or infinite.
    """

    field: Expr
    upper: Scalar | ObstacleMap | On

    def _check(self, unknowns: Sequence[fem.Function]) -> None:
        field = field_of("NormBound", self.field, unknowns[0])
        check_nodal("the bound of NormBound", *unwrapped_bound(self.upper), field.parts[0])

    def _imposed(self, site: Site) -> Imposed:
        return _WithinABall(self, site)


class _WithinABall(Imposed):
    """Each node has the plane that touches its ball straight out from the centre."""

    def __init__(self, bound: NormBound, site: Site) -> None:
        field = site.field(field_of("NormBound", bound.field, site.stated))
        upper, on = unwrapped_bound(bound.upper)
        nodes, region = site.nodes(field.parts[0], on)
        self.limit = site.source(upper, nodes)
        super().__init__(field, nodes, region, [self.limit])
        self._fixed, self._repeats = (
            site.equation.fixed[self.rows],
            1.0 * np.bincount(field.entries),
        )

    def planes(self, y: Array, *, afresh: bool) -> Planes:
        comm, radii = self.nodes.mesh.comm, np.array(self.sources[0].values())
        usual = largest(comm, radii[radii < NO_BOUND]) or largest(comm, radii[radii < np.inf])
        return self._touching(y, radii, usual or 1.0)

    def _touching(self, y: Array, radii: Array, reach: float) -> Planes:
        """Dirichlet values leave the other components a smaller ball, or only its centre."""
        held, free = y * self._fixed, y * ~self._fixed
        with np.errstate(invalid="ignore", over="ignore"):
            room = np.sqrt(np.maximum(radii**2 - self._norms(held) ** 2, 0.0))
        noise = ROUNDING * largest(self.nodes.mesh.comm, np.abs(y))
        is_shut, norms = (room <= noise) | (radii < 0), self._norms(free)
        is_round = ~is_shut & (room < np.inf) & (norms > 0)
        feet = held + free * np.divide(room, norms, out=0 * norms, where=is_round)[:, None]
        sizes, slopes = self._norms(feet), self._repeats * feet
        has_plane, lengths = (sizes > 0) & (room < np.inf), np.sqrt(slopes**2 @ np.ones(y.shape[1]))
        inverse = np.divide(1.0, lengths, out=0 * sizes, where=has_plane)
        levels = np.where(has_plane, np.where(has_plane, radii, 0.0) * sizes * inverse, np.inf)
        limits: Array | float = np.inf
        if is_shut.any():
            limits = np.where(is_shut[:, None] & ~self._fixed, np.fmin(radii, 0)[:, None], np.inf)
        return Planes(
            (slopes * inverse[:, None])[:, None],
            np.where(np.isnan(radii), np.nan, levels)[:, None],
            lambda _: self._terms(feet),
            lower=-limits,
            upper=limits,
            hessians=lambda nodes: self._geometry(feet[nodes]).hessians[:, None],
            renewed=lambda y, _: self._touching(y, radii, reach),
            reach=reach,
        )

    def _geometry(self, feet: Array) -> Geometry:
        sizes = self._norms(feet)
        inverse = np.divide(1.0, sizes, out=0 * sizes, where=sizes > 0)
        slopes = self._repeats * feet * inverse[:, None]
        bends = np.diag(self._repeats) - slopes[:, :, None] * slopes[:, None, :]
        return Geometry.of(slopes, bends * inverse[:, None, None])

    def _terms(self, feet: Array) -> list[Term]:
        _, scales, _, leans = self._geometry(feet)
        return [Term(self.sources[0], 0, scales, leans * scales[:, None])]

    def _norms(self, y: Array) -> Array:
        return np.sqrt(y**2 @ self._repeats)

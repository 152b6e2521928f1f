"""Entries that are not negative and have a given sum, as the shares of several phases."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from dolfinx_qvi._constraints.expressions import check_nodal
from dolfinx_qvi._constraints.field import field_of
from dolfinx_qvi._constraints.imposed import Constraint, Imposed, Planes, Site, Term
from dolfinx_qvi._fem.types import Expr, Scalar
from dolfinx_qvi._runtime.parallel import Array


@dataclass(frozen=True, eq=False)
class Simplex(Constraint):
    """At each node the entries of ``field`` are not negative, and add up to ``total``.

    Attributes:
        field: The problem's u or a vector part of it, such as ``ufl.split(u)[1]``.
        total: A number, or a pointwise UFL expression of x, u and the state.
    """

    field: Expr
    total: Scalar = 1.0

    def _check(self, unknowns: Sequence[fem.Function]) -> None:
        field = field_of("Simplex", self.field, unknowns[0])
        if len(field.shape) != 1 or len(field.parts) < max(field.shape[0], 2):
            raise ValueError(
                "the field of Simplex must be a vector of two or more different components, but "
                f"has the shape {field.shape} and {len(field.parts)} of them"
            )
        check_nodal("the total of Simplex", self.total, None, field.parts[0])

    def _imposed(self, site: Site) -> Imposed:
        return _OnTheSimplex(self, site)


class _OnTheSimplex(Imposed):
    equal = True

    def __init__(self, simplex: Simplex, site: Site) -> None:
        field = site.field(field_of("Simplex", simplex.field, site.stated))
        nodes, region = site.nodes(field.parts[0], None)
        super().__init__(field, nodes, region, [site.source(simplex.total, nodes)])

    def planes(self, y: Array, *, afresh: bool) -> Planes:
        (total,), slope = self.sources, y.shape[1] ** -0.5
        normals = np.broadcast_to(slope, y[:, None].shape)
        levels = slope * total.values()[:, None]
        return Planes(normals, levels, lambda _: [Term(total, 0, slope)], lower=0.0)

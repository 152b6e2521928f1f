"""How far the richer solution passes through a bound between its nodes.

In degree 2 the error gathers at the free boundary. Where that lies close to a vertex, the nodes of
one degree more miss it too, and only this shows that the cell is in error.
"""

import basix
import numpy as np

from dolfinx_qvi._constraints.piece import SIDES
from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.embedding import values_at
from dolfinx_qvi._fem.regions import Batch
from dolfinx_qvi._fem.spaces import function_like, owned_cell_count
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._studies.adaptivity.richer import RicherMap

_RULES = {1: 99, 2: 12, 3: 6}  # Degrees of quadrature: the fewer cells a front cuts, the finer.
_NEAR = 0.3  # Between nodes, a cubic falls below its least value by less than this of its range.
# At a kink or a jump, a bound's interpolant is itself in error: by at most this many times its
# distance from that of one degree less.
_DOUBT = 2.0


def penetration(part: RicherMap, x: Array) -> Array:
    """For each owned cell, the square of the H¹ seminorm of what lies beyond the given bounds."""
    like = part.equation.unknown
    squares = np.zeros(owned_cell_count(like.function_space.mesh))
    quadratic = [
        (plain, richer)
        for plain, richer in part.embedding.pairs()
        if plain.can_be_bounded and plain.element.degree == 2
    ]
    if not quadratic or not part.constraints.bounds.pieces:
        return squares
    values, given = function_like(like, x, "x").x.array, part.embedding.plain
    box, plain_box = (own.constraints.box() for own in (part, part.plain))
    for name in part.constraints.bounds.names:
        limits = function_like(like, getattr(box, name), name).x.array
        plain_limits = function_like(given, getattr(plain_box, name), name).x.array
        for plain, richer in quadratic:
            dofs = richer.dofs(slice(len(squares)))
            gaps = SIDES[name] * (limits[dofs] - values[dofs])
            cells = np.flatnonzero(gaps.min(axis=1) < _NEAR * np.ptp(gaps, axis=1))
            lower_degree = plain_limits[plain.dofs(cells)] @ values_at(plain, richer).T
            doubt = _DOUBT * np.abs(limits[dofs[cells]] - lower_degree).max(axis=1, keepdims=True)
            squares[cells] += _below_zero(np.maximum(gaps[cells], 0) + doubt, richer, cells)
    return squares


def _below_zero(values: Array, part: Part, cells: Array) -> Array:
    """The integral of the squared gradient over where these polynomials are negative."""
    mesh, dimension = part.V.mesh, part.V.mesh.topology.dim
    points, weights = basix.make_quadrature(mesh.basix_cell(), _RULES[dimension])
    table = part.element.basix_element.tabulate(1, points)[..., 0]
    cell, point = np.nonzero(values @ table[0].T < 0)
    slopes = np.einsum("tkn,kn->kt", table[1:, point], values[cell])
    tangents = Batch(part, dimension, 0, cells).tangents(points.mean(axis=0)[None])[:, 0]
    metric = tangents @ tangents.swapaxes(1, 2)
    scaled = np.linalg.inv(metric) * np.sqrt(np.linalg.det(metric))[:, None, None]
    terms = weights[point] * np.einsum("ks,kst,kt->k", slopes, scaled[cell], slopes)
    return np.bincount(cell, terms, len(cells))

"""Guesses, from a function of degree k, the smooth one that it interpolates.

Its k-th derivative is about constant on each cell or facet. The means at the vertices show how that
derivative varies, and so give the next one, which is all that interpolation loses at first order.
"""

import math
from dataclasses import dataclass
from itertools import product

import basix
import numpy as np
from dolfinx import fem, la

from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.embedding import Embedding, values_at
from dolfinx_qvi._fem.nodes import summed, tabulate
from dolfinx_qvi._fem.regions import Batch, Region
from dolfinx_qvi._fem.spaces import owned
from dolfinx_qvi._fem.versions import cell_points
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._runtime.precision import ROUNDING

_CREASE = 0.1  # The mean of two tangent projectors loses this much if they differ by 27°.
# The vertices of one entity see smooth data vary alike, within this factor. Beyond it, one of them
# lies on a kink or a jump that the entity has no part in.
_ALIKE = 4.0
# Data whose derivative varies by this share of their range are rough, and must not overshoot it.
_ROUGH = 0.1


def recover(embedding: Embedding, f: fem.Function, regions: list[Region | None]) -> Array:
    """The coefficients of ``f`` in the richer space, improved on a region for each component.

    Infinite values spread to the nodes that depend on them. Collective.
    """
    x = owned(f)
    values = embedding.up(np.where(np.isinf(x), 0.0, x))
    for (part, richer), region in zip(embedding.pairs(), regions, strict=True):
        if region is not None and part.can_be_bounded and part.element.degree:
            pieces = [_Piece.of(f, batch) for batch in region.batches(part)]
            means = _means_at_vertices(part, region.dim, pieces)
            dofs, guesses = [np.empty(0, np.int32)], [np.empty(0)]
            for piece in pieces:
                own, guess = piece.improved(richer, means)
                dofs.append(own.ravel())
                guesses.append(guess.ravel())
            nodes, all_guesses = np.concatenate(dofs), np.concatenate(guesses)
            total, many = (
                owned(summed(embedding.richer, nodes, terms))
                for terms in (all_guesses, np.ones(len(nodes)))
            )
            np.divide(total, many, out=values, where=many > 0)
    return _with_infinities(embedding, f, values)


def _with_infinities(embedding: Embedding, f: fem.Function, values: Array) -> Array:
    if not np.isinf(f.x.array).any():
        return values
    richer = embedding.richer.copy()
    owned(richer)[:] = values
    for part, target in embedding.pairs():
        for infinity in (np.inf, -np.inf) if part.is_lagrange else ():
            flags = f.x.array[part.dofs()] == infinity
            cells = np.flatnonzero(flags.any(axis=1))
            reached = flags[cells] @ (np.abs(values_at(part, target)) > ROUNDING).T
            richer.x.array[target.dofs(cells)[reached]] = infinity
    return owned(richer)


@dataclass(frozen=True)
class _Piece:
    """The entities of a batch on which the data are finite.

    Attributes:
        batch: Those entities.
        values: The data at the nodes of each.
        tangents: The derivatives of x along its reference axes, at its centre.
        derivative: The k-th derivative of the data along those axes, flattened.
    """

    batch: Batch
    values: Array
    tangents: Array
    derivative: Array

    @classmethod
    def of(cls, f: fem.Function, batch: Batch) -> "_Piece":
        part = batch.part
        values = f.x.array[part.dofs(batch.cells)[:, batch.nodes]]
        finite = np.isfinite(values).all(axis=1)
        batch = Batch(part, batch.dim, batch.local, batch.cells[finite])
        degree, axes = part.element.degree, batch.frame()[1]
        centre = part.points[batch.nodes].mean(axis=0, keepdims=True)
        table = part.element.basix_element.tabulate(degree, centre)[:, 0, batch.nodes, 0]
        orders = np.eye(axes.shape[1], dtype=int)
        rows = [basix.index(*np.sum(own, axis=0)) for own in product(orders, repeat=degree)]
        slopes = _power(axes[None], degree)[0] @ table[rows]
        values = values[finite]
        return cls(batch, values, axes @ batch.tangents(centre)[:, 0], values @ slopes.T)

    @property
    def vertices(self) -> Array:
        """Those of each entity, among the points of the geometry."""
        return cell_points(self.batch.part.V.mesh.geometry)[self.batch.cells][:, self.batch.corners]

    def in_space(self) -> Array:
        """For each entity: 1, the projector onto its tangents, and the derivative by x."""
        tangents, degree = self.tangents, self.batch.part.element.degree
        inverse = np.linalg.solve(tangents @ tangents.swapaxes(1, 2), tangents).swapaxes(1, 2)
        derivative = np.einsum("cxa,ca->cx", _power(inverse, degree), self.derivative)
        projector = (inverse @ tangents).reshape(-1, tangents.shape[2] ** 2)
        return np.column_stack([np.ones(len(tangents)), projector, derivative])

    def improved(self, richer: Part, means: tuple[Array, Array]) -> tuple[Array, Array]:
        """The coefficients of the richer component on each entity, and their values."""
        batch, part = self.batch, self.batch.part
        nodes = Batch(richer, batch.dim, batch.local, batch.cells).nodes
        basis = values_at(part, richer)[np.ix_(nodes, batch.nodes)]
        changes, trust = self._changes(*means)
        weights = self._remainder(richer.points[nodes], basis)
        remainder = changes.reshape(len(changes), weights.shape[1]) @ weights.T
        guess = self.values @ basis.T + trust[:, None] * remainder
        rough = np.abs(changes).max(axis=(1, 2)) > _ROUGH * np.ptp(self.values, axis=1)
        # In degree 2 the nodes that count against a point are the far ones.
        values, near = self.values[rough, None], (basis > 0) | (part.element.degree == 1)
        low, high = (sign * np.where(near, sign * values, -np.inf).max(axis=2) for sign in (-1, 1))
        guess[rough] = guess[rough].clip(low, high)
        return richer.dofs(batch.cells)[:, nodes], guess

    def _changes(self, means: Array, telling: Array) -> tuple[Array, Array]:
        """Those of the derivative from each entity's centre to its vertices, and their credit."""
        vertices, pull = self.vertices, _power(self.tangents, self.batch.part.element.degree)
        known = telling[vertices]
        changes = means[vertices] @ pull.swapaxes(1, 2) - self.derivative[:, None]
        changes *= known[:, :, None]
        sizes = np.linalg.norm(changes, axis=2)
        most = sizes.max(axis=1)
        least = np.where(known, sizes, most[:, None]).min(axis=1)
        # The changes of a linear function add up to zero, which gives those that are not known.
        shares = ~known / np.maximum((~known).sum(axis=1, keepdims=True), 1)
        changes -= shares[:, :, None] * changes.sum(axis=1, keepdims=True)
        return changes, np.minimum(_ALIKE * least / np.where(most > 0, most, 1.0), 1.0)

    def _remainder(self, points: Array, basis: Array) -> Array:
        """What interpolation loses at these points, for each change, by Taylor's formula."""
        batch, part = self.batch, self.batch.part
        linear = basix.create_element(basix.ElementFamily.P, part.V.mesh.basix_cell(), 1)
        nodes, degree = part.points[batch.nodes], part.element.degree
        at_nodes, at_points = (tabulate(linear, p)[:, batch.corners] for p in (nodes, points))
        steps = (nodes - points[:, None]) @ np.linalg.pinv(batch.frame()[1])
        powers = _power(steps.reshape(-1, 1, batch.dim), degree).reshape(*basis.shape, -1)
        terms = np.einsum("pn,pnv,pna->pva", basis, at_nodes - at_points[:, None], powers)
        return -terms.reshape(len(points), -1) / math.factorial(degree + 1)


def _power(matrices: Array, degree: int) -> Array:
    """Each matrix or, for degree 2, its Kronecker product with itself."""
    if degree == 1:
        return matrices
    many, rows, columns = matrices.shape
    return np.einsum("cax,cby->cabxy", matrices, matrices).reshape(many, rows**2, columns**2)


def _means_at_vertices(part: Part, dim: int, pieces: list[_Piece]) -> tuple[Array, Array]:
    """The mean derivative, and whether it tells anything: not at an end, nor on a crease."""
    geometry = part.V.mesh.geometry
    start = 1 + geometry.dim**2
    width = start + geometry.dim**part.element.degree
    vector = la.vector(geometry.index_map(), width)
    sums = vector.array.reshape(-1, width)
    for piece in pieces:
        vertices = piece.vertices
        for column, terms in zip(sums.T, piece.in_space().T, strict=True):
            np.add.at(column, vertices.ravel(), terms.repeat(vertices.shape[1]))
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    means = sums / np.maximum(sums[:, :1], 1)
    flat = (means[:, 1:start] ** 2).sum(axis=1) > dim - _CREASE
    return means[:, start:], flat & (sums[:, 0] > 1)

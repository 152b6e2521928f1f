"""Chosen cells, facets or vertices: their nodes, each node's share of them, and their normals."""

from collections.abc import Iterator
from dataclasses import dataclass

import basix
import dolfinx
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.nodes import Nodes, geometry_element, summed, tabulate
from dolfinx_qvi._fem.spaces import owned, owned_cells
from dolfinx_qvi._fem.symbolic import with_fixed_measures
from dolfinx_qvi._fem.versions import cell_points
from dolfinx_qvi._runtime.parallel import Array

_BATCH = 20_000  # Entities whose Jacobians are held at once.
_CANCELLED = 1e-8  # Unit normals whose mean is this short are opposite, as at the tip of a slit.
_LEAST = 0.1  # In a badly bent cell an integral may vanish, so it gets this share of the other.
_NO_INTEGRAL = 1e-10  # A basis function's integral that is zero comes out below this.


def entities_of_cells(topology: dolfinx.mesh.Topology, dimension: int) -> Array:
    """The local facets of each local cell, or the cell itself."""
    topology.create_connectivity(topology.dim, dimension)
    count = len(basix.topology(basix.CellType[topology.cell_type.name])[dimension])
    return topology.connectivity(topology.dim, dimension).array.reshape(-1, count)


class Region:
    """Mesh entities of one dimension. Creating it is collective.

    Args:
        mesh: The mesh.
        dim: Their dimension.
        entities: Local indices. One that several ranks have may be given on any of them. By
            default all cells.

    Attributes:
        entities: Those of them that this rank owns.
    """

    def __init__(self, mesh: Mesh, dim: int, entities: Array | None = None) -> None:
        self.mesh, self.dim, topology = mesh, dim, mesh.topology
        self.entities = owned_cells(mesh)
        if entities is not None:
            flags = la.vector(topology.index_map(dim))
            flags.array[entities] = 1.0
            flags.scatter_reverse(la.InsertMode.add)
            self.entities = np.flatnonzero(flags.array[: flags.index_map.size_local])
        self._cells, self._local = self.entities, np.zeros(len(self.entities), np.int8)
        if dim < topology.dim:
            topology.create_connectivity(dim, topology.dim)
            topology.create_connectivity(topology.dim, dim)
            up, down = (
                topology.connectivity(*d) for d in ((dim, topology.dim), (topology.dim, dim))
            )
            self._cells = up.array[up.offsets[self.entities]]
            around = down.array.reshape(-1, len(basix.topology(mesh.basix_cell())[dim]))
            self._local = (around[self._cells] == self.entities[:, None]).argmax(axis=1)

    @classmethod
    def whole(cls, mesh: Mesh) -> "Region":
        """All cells."""
        return cls(mesh, mesh.topology.dim)

    def nodes(self, like: fem.Function, part: Part) -> Nodes:
        """Those of a component that lie on the entities or on their boundaries. Collective."""
        marks = self._sum(like, part, ((b, np.ones(len(b.nodes))) for b in self.batches(part)))
        marks.x.scatter_forward()
        inside = self.dim == self.mesh.topology.dim
        return Nodes(
            like, part, marks.x.array > 0, self._cells.astype(np.int32) if inside else None
        )

    def weights(self, nodes: Nodes) -> Array:
        """Each node's share of the entities' length, area or volume, which is positive."""
        shares = ((batch, batch.weights()) for batch in self.batches(nodes.part))
        return owned(self._sum(nodes.like, nodes.part, shares))[nodes.rows]

    def integrals(self, nodes: Nodes) -> Array:
        """That of each node's basis function, by the rule that UFL would choose for it."""
        f = ufl.Coefficient(ufl.FunctionSpace(self.mesh.ufl_domain(), nodes.part.element))
        form = with_fixed_measures(f * (ufl.dx if self.dim == self.mesh.topology.dim else ufl.ds))
        degree = form.integrals()[0].metadata()["quadrature_degree"]
        shares = ((batch, batch.integrals(degree)) for batch in self.batches(nodes.part))
        return owned(self._sum(nodes.like, nodes.part, shares))[nodes.rows]

    def normals(self, nodes: Nodes) -> Array:
        """For facets: their mean outward normal at each node, of length 1, or 0 if it has none."""
        part = nodes.part
        terms = [(b, b.weights()[:, :, None] * b.normals()) for b in self.batches(part)]
        sums = [
            owned(self._sum(nodes.like, part, ((b, term[:, :, axis]) for b, term in terms)))
            for axis in range(self.mesh.geometry.dim)
        ]
        means = np.array(sums).T[nodes.rows] / self.weights(nodes)[:, None]
        lengths = np.linalg.norm(means, axis=1, keepdims=True)
        return means / np.where(lengths > _CANCELLED, lengths, np.inf)

    def lumps(self, part: Part) -> bool:
        """Whether the weights are the integrals of the basis functions."""
        empty, kinds = self._cells[:0], basix.topology(self.mesh.basix_cell())[self.dim]
        return all(Batch(part, self.dim, k, empty).lumps() for k in range(len(kinds)))

    def batches(self, part: Part) -> Iterator["Batch"]:
        """The owned entities, in groups of one local number."""
        for local in np.flatnonzero(np.bincount(self._local)).tolist():
            cells = self._cells[self._local == local]
            for start in range(0, len(cells), _BATCH):
                yield Batch(part, self.dim, local, cells[start : start + _BATCH])

    def _sum(
        self, like: fem.Function, part: Part, terms: Iterator[tuple["Batch", Array]]
    ) -> fem.Function:
        dofs, values = [np.empty(0, np.int32)], [np.empty(0)]
        for batch, term in terms:
            own = part.dofs(batch.cells)[:, batch.nodes]
            dofs.append(own.ravel())
            values.append(np.broadcast_to(term, own.shape).ravel())
        return summed(like, np.concatenate(dofs), np.concatenate(values))


@dataclass(frozen=True)
class Batch:
    """The entity of one local number, in each of some cells."""

    part: Part
    dim: int
    local: int
    cells: Array

    @property
    def nodes(self) -> list[int]:
        """Those of the cell that lie on the entity."""
        return self.part.element.basix_element.entity_closure_dofs[self.dim][self.local]

    @property
    def corners(self) -> list[int]:
        """Likewise the vertices."""
        return basix.topology(self._mesh.basix_cell())[self.dim][self.local]

    def rule(self, degree: int | None = None) -> tuple[Array, Array, Array]:
        """Reference points, and their weights by each basis function and by its square."""
        origin, axes = self.frame()
        points, weights = np.zeros((1, 0)), np.ones(1)
        if self.dim:
            kind = basix.cell.subentity_types(self._mesh.basix_cell())[self.dim][self.local]
            degree = 2 * max(self.part.element.degree, 1) if degree is None else degree
            points, weights = basix.make_quadrature(kind, degree)
        points = origin + points @ axes
        values = tabulate(self.part.element.basix_element, points)[:, self.nodes]
        squares = weights[:, None] * values**2
        return points, weights[:, None] * values, squares * weights.sum() / squares.sum()

    def lumps(self) -> bool:
        """On simplices, a quadratic function at a vertex has no positive integral."""
        return bool((self.rule()[1].sum(axis=0) > _NO_INTEGRAL).all())

    def weights(self) -> Array:
        plain, squares = self._integrated(*self.rule())
        return np.maximum(plain, _LEAST * squares) if self.lumps() else squares

    def integrals(self, degree: int) -> Array:
        return self._integrated(*self.rule(degree)[:2])[0]

    def _integrated(self, points: Array, *tables: Array) -> list[Array]:
        if self._mesh.ufl_domain().is_piecewise_linear_simplex_domain():
            points, tables = points[:1], tuple(table.sum(axis=0)[None] for table in tables)
        tangents = self.frame()[1] @ self.tangents(points)
        density = np.sqrt(np.abs(np.linalg.det(tangents @ tangents.swapaxes(2, 3))))
        return [density @ table for table in tables]

    def normals(self) -> Array:
        tangents = self.tangents(self.part.points[self.nodes])
        outward = basix.cell.facet_outward_normals(self._mesh.basix_cell())[self.local]
        normals = np.linalg.pinv(tangents) @ outward
        return normals / np.linalg.norm(normals, axis=2, keepdims=True)

    @property
    def _mesh(self) -> Mesh:
        return self.part.V.mesh

    def frame(self) -> tuple[Array, Array]:
        """The entity's first vertex in the reference cell, and the edges that span it."""
        corners = basix.geometry(self._mesh.basix_cell())[self.corners]
        inside = self.dim == corners.shape[1]
        return corners[0], np.eye(self.dim) if inside else corners[1 : self.dim + 1] - corners[0]

    def tangents(self, points: Array) -> Array:
        """The derivatives of x along the reference axes, by cell and point."""
        geometry = self._mesh.geometry
        slopes = geometry_element(self._mesh).tabulate(1, points)[1:, :, :, 0]
        x = geometry.x[cell_points(geometry)[self.cells], : geometry.dim]
        return np.einsum("tpn,cnx->cptx", slopes, x - x[:, :1], optimize=True)

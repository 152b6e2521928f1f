"""Uniform refinement, and what follows it from the coarse mesh: functions and tags."""

import basix
import dolfinx
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from dolfinx_qvi._fem.components import components
from dolfinx_qvi._fem.nodes import geometry_element, tabulate
from dolfinx_qvi._fem.spaces import (
    global_indices,
    input_numbers,
    is_lagrange,
    owned_cell_count,
    owned_size,
)
from dolfinx_qvi._fem.subdivision import children, subdivide
from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._runtime.exchange import fetch
from dolfinx_qvi._runtime.parallel import Array, offset

_NOISE = 1e-12  # Basis functions are exact up to this, after their rounding.
_BALANCED = 1.05  # The most cells on a rank over the mean. Graph partitioners promise about this.
# Up to so many cells a rank, repartitioning takes a fraction of a second. On a larger mesh the
# partition is the user's, and all its refinements are as well balanced as it is.
_SMALL = 20_000


class Refinement:
    """One uniform refinement. Cells stay on their parents' ranks, unless it pays to move them.

    Attributes:
        mesh: The fine mesh, which has ghost cells at the facets between ranks.
    """

    def __init__(self, coarse: Mesh) -> None:
        self._cell = coarse.basix_cell()
        self._linear = basix.create_element(basix.ElementFamily.P, self._cell, 1)
        self._parents, family = owned_cell_count(coarse), len(children(self._cell))
        sizes, patch = family * np.array(coarse.comm.allgather(self._parents)), subdivide(coarse)
        move = sizes.mean() <= _SMALL and sizes.max() > _BALANCED * sizes.mean() + 1
        self.mesh, numbers = (patch.repartitioned if move else patch.in_place)(coarse)
        self._parent = numbers // family
        self._child = (numbers - family * self._parent).astype(np.int8)
        if geometry_element(coarse).degree > 1:
            self._bend(coarse)
        inherited = self._inherit(input_numbers(coarse))
        self.mesh.topology._cpp_object.original_cell_index = family * inherited + self._child

    def prolongator(
        self, coarse: fem.FunctionSpace, fine: fem.FunctionSpace, context: Context
    ) -> Matrix | None:
        """The matrix that embeds a Lagrange space in the same on the fine mesh, or ``None``."""
        if coarse.ufl_element() != fine.ufl_element() or not is_lagrange(fine):
            return None
        size = owned_size(fine)
        width = max(len(part.local) for part in components(coarse))
        columns_of = global_indices(coarse).astype(PETSc.IntType)
        columns, values = np.zeros((size, width), PETSc.IntType), np.zeros((size, width))
        for source, target in zip(components(coarse), components(fine), strict=True):
            element, dofs = source.element.basix_element, target.dofs()
            weights = np.array([tabulate(element, p) for p in self._in_parent(element.points)])
            weights[np.abs(weights) < _NOISE] = 0.0
            # Any one of a coefficient's cells gives its row.
            place = np.full(max(size, dofs.max(initial=0) + 1), -1)
            place[dofs.ravel()] = np.arange(dofs.size)
            rows = np.flatnonzero(place[:size] >= 0)
            cell, local = np.divmod(place[rows], dofs.shape[1])
            where = rows if len(rows) < size else slice(None), slice(element.dim)
            kind = self._child[cell].astype(np.intp) * element.dim + local
            values[where] = weights.reshape(-1, element.dim).take(kind, axis=0)
            columns[where] = self._inherit(columns_of[source.dofs()], cell)
        return Matrix.from_rows(
            context, owned_size(coarse), columns, values, fine.dofmap.index_map_bs
        )

    def tags(self, tags: dolfinx.mesh.MeshTags) -> dolfinx.mesh.MeshTags:
        """Cell or facet tags of the coarse mesh, on the fine one."""
        topology, dimension = self.mesh.topology, self.mesh.topology.dim
        if tags.dim == dimension:
            on = np.zeros((len(self._child), 1), np.int8)
        else:
            on = self._parent_facets()[self._child]
        coarse, fine = (_entities_of_cells(t, tags.dim) for t in (tags.topology, topology))
        # Users may tag only the entities that a rank owns, so each rank asks the owners.
        entity_map = tags.topology.index_map(tags.dim)
        table = np.zeros(entity_map.size_local + entity_map.num_ghosts, tags.values.dtype)
        marked = np.zeros(len(table), bool)
        table[tags.indices], marked[tags.indices] = tags.values, True
        for column in table, marked:
            owners = fetch(self.mesh.comm, column[: entity_map.size_local], entity_map.ghosts)
            np.copyto(
                column[entity_map.size_local :], owners, where=~marked[entity_map.size_local :]
            )
        cell, local = np.nonzero(on >= 0)
        tagged, values = (self._inherit(c[coarse])[cell, on[cell, local]] for c in (marked, table))
        entities, first = np.unique(fine[cell, local][tagged], return_index=True)
        values = values[tagged][first]
        refined = dolfinx.mesh.meshtags(self.mesh, tags.dim, entities, values)
        refined.name = tags.name
        topology.create_connectivity(tags.dim, dimension)
        return refined

    def _bend(self, coarse: Mesh) -> None:
        """Give the straight children the shape of their curved parents."""
        element, geometry = geometry_element(coarse), coarse.geometry
        self.mesh = fem.interpolate_geometry(self.mesh, geometry.cmaps[0])
        fine = self.mesh.geometry
        weights = np.array([tabulate(element, p) for p in self._in_parent(element.points)])
        nodes = self._inherit(geometry.x[geometry.dofmaps[0]])
        for child, own in enumerate(weights):
            cells = self._child == child
            fine.x[fine.dofmaps[0][cells]] = own @ nodes[cells]

    def _inherit(self, rows: Array, cells: Array | slice = slice(None)) -> Array:
        """For these fine cells, their parents' rows of an array over the coarse cells."""
        comm, rows = self.mesh.comm, rows[: self._parents]
        parents = self._parent[cells]
        if comm.size == 1:
            return rows.take(parents, axis=0)
        local = parents - offset(comm, len(rows))
        away = np.flatnonzero((local < 0) | (local >= len(rows)))
        local[away] = len(rows) + np.arange(len(away))
        return np.concatenate([rows, fetch(comm, rows, parents[away])]).take(local, axis=0)

    def _in_parent(self, points: Array) -> Array:
        """Reference points of each child, in the parent's reference cell."""
        return tabulate(self._linear, points) @ children(self._cell)

    def _parent_facets(self) -> Array:
        """For each child and each of its facets, the parent's facet that it lies in, or −1."""
        facets = basix.topology(self._cell)[-2]
        vertices = basix.geometry(self._cell)
        midpoints = np.array([vertices[facet].mean(axis=0) for facet in facets])
        weights = np.array([tabulate(self._linear, p) for p in self._in_parent(midpoints)])
        inside = np.stack(
            [weights[:, :, facet].sum(axis=2) > 1 - _NOISE for facet in facets], axis=2
        )
        return np.where(inside.any(axis=2), inside.argmax(axis=2), -1)


def _entities_of_cells(topology: dolfinx.mesh.Topology, dimension: int) -> Array:
    """The local facets of each local cell, or the cell itself."""
    topology.create_connectivity(topology.dim, dimension)
    count = dolfinx.cpp.mesh.cell_num_entities(topology.cell_type, dimension)
    return topology.connectivity(topology.dim, dimension).array.reshape(-1, count)

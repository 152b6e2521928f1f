"""Uniform refinement, and what follows it from the coarse mesh: functions and tags."""

from functools import cache

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from dolfinx_qvi._fem.spaces import (
    cell_dofs,
    components,
    global_indices,
    is_lagrange,
    owned_cells,
    owned_size,
)
from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._runtime.parallel import Array, count

_NOISE = 1e-12  # Basis functions and coordinates are exact up to this, after their rounding.
_SAMPLE = 1009  # Cells to test. A prime, so that the stride meets every kind of child.


def _split(mesh: Mesh) -> tuple[Mesh, Array, Array]:
    """The refined mesh, each of its cells' parent, and which child of that parent it is."""
    dimension = mesh.topology.dim
    if dimension == 1:
        fine = dolfinx.mesh.refine(mesh)[0]
    else:
        for entities in range(1, dimension):
            mesh.topology.create_entities(entities)
        fine = _with_dimension(dolfinx.mesh.uniform_refine(mesh), mesh.geometry.dim)
    parent, child = np.divmod(fine.topology.original_cell_index[owned_cells(fine)], 2**dimension)
    first = mesh.topology.index_map(dimension).local_range[0]
    return fine, (parent - first).astype(np.int32), child.astype(np.int8)


def _with_dimension(mesh: Mesh, dimension: int) -> Mesh:
    """DOLFINx 0.11 gives a refined planar mesh three coordinates, but its forms only two."""
    old = mesh.geometry
    if old.dim == dimension:
        return mesh
    x = np.ascontiguousarray(old.x[:, :dimension])
    geometry = dolfinx.mesh.create_geometry(
        old.index_map(), old.dofmaps[0], old.cmaps[0], x, old.input_global_indices
    )
    wrapped = type(mesh._cpp_object)(mesh.comm, mesh.topology._cpp_object, geometry._cpp_object)
    return dolfinx.mesh.Mesh(wrapped, ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element()))


@cache
def _children(cell: basix.CellType) -> Array:
    """The vertices of each child in the reference cell, found by refining that cell."""
    vertices = basix.geometry(cell)
    element = basix.ufl.element("Lagrange", cell, 1, shape=(vertices.shape[1],))
    mesh = dolfinx.mesh.create_mesh(
        MPI.COMM_SELF, np.arange(len(vertices))[None], element, vertices
    )
    fine, _, child = _split(mesh)
    return fine.geometry.x[fine.geometry.dofmaps[0][np.argsort(child)], : vertices.shape[1]]


def _tabulate(element: basix.finite_element.FiniteElement, points: Array) -> Array:
    return element.tabulate(0, points)[0, :, :, 0]


class Refinement:
    """One uniform refinement. Each cell stays on its parent's rank.

    Attributes:
        mesh: The fine mesh.
    """

    def __init__(self, coarse: Mesh) -> None:
        self._cell = coarse.basix_cell()
        self._linear = basix.create_element(basix.ElementFamily.P, self._cell, 1)
        if coarse.geometry.dofmaps[0].shape[1] != self._linear.dim:
            raise ValueError(
                "only meshes with straight cells (geometry of degree 1) can be refined"
            )
        self.mesh, self._parent, self._child = _split(coarse)
        self._check_pattern(coarse)

    def prolongator(
        self, coarse: fem.FunctionSpace, fine: fem.FunctionSpace, context: Context
    ) -> Matrix | None:
        """The matrix that embeds a Lagrange space in the same on the fine mesh, or ``None``."""
        if coarse.ufl_element() != fine.ufl_element() or not is_lagrange(fine):
            return None
        size = owned_size(fine)
        width = max(part.element.space_dimension for part in components(coarse))
        columns_of = global_indices(coarse).astype(PETSc.IntType)
        columns, values = np.zeros((size, width), PETSc.IntType), np.zeros((size, width))
        for source, target in zip(components(coarse), components(fine), strict=True):
            element, dofs = source.element.basix_element, cell_dofs(target)[: len(self._parent)]
            weights = np.array([_tabulate(element, p) for p in self._in_parent(element.points)])
            weights[np.abs(weights) < _NOISE] = 0.0
            # Any one of a coefficient's cells gives its row.
            place = np.full(max(size, dofs.max(initial=0) + 1), -1)
            place[dofs.ravel()] = np.arange(dofs.size)
            rows = np.flatnonzero(place[:size] >= 0)
            cell, local = np.divmod(place[rows], dofs.shape[1])
            where = rows if len(rows) < size else slice(None), slice(element.dim)
            kind = self._child[cell].astype(np.intp) * element.dim + local
            values[where] = weights.reshape(-1, element.dim).take(kind, axis=0)
            columns[where] = columns_of[cell_dofs(source)].take(self._parent[cell], axis=0)
        return Matrix.from_rows(context, owned_size(coarse), columns, values)

    def tags(self, tags: dolfinx.mesh.MeshTags) -> dolfinx.mesh.MeshTags:
        """Cell or facet tags of the coarse mesh, on the fine one."""
        topology, dimension = self.mesh.topology, self.mesh.topology.dim
        if tags.dim == dimension:
            entities, parents = owned_cells(self.mesh), self._parent
        else:
            topology.create_connectivity(dimension, tags.dim)
            tags.topology.create_connectivity(dimension, tags.dim)
            on = self._parent_facets()[self._child]
            cell, local = np.nonzero(on >= 0)
            fine, coarse = (
                t.connectivity(dimension, tags.dim).array.reshape(-1, on.shape[1])
                for t in (topology, tags.topology)
            )
            entities, parents = fine[cell, local], coarse[self._parent[cell], on[cell, local]]
        tagged = np.isin(parents, tags.indices)
        entities, first = np.unique(entities[tagged], return_index=True)
        values = tags.values[np.searchsorted(tags.indices, parents[tagged][first])]
        refined = dolfinx.mesh.meshtags(self.mesh, tags.dim, entities, values)
        refined.name = tags.name
        topology.create_connectivity(tags.dim, dimension)
        return refined

    def _in_parent(self, points: Array) -> Array:
        """Reference points of each child, in the parent's reference cell."""
        return _tabulate(self._linear, points) @ _children(self._cell)

    def _parent_facets(self) -> Array:
        """For each child and each of its facets, the parent's facet that it lies in, or −1."""
        facets = basix.topology(self._cell)[-2]
        vertices = basix.geometry(self._cell)
        midpoints = np.array([vertices[facet].mean(axis=0) for facet in facets])
        weights = np.array([_tabulate(self._linear, p) for p in self._in_parent(midpoints)])
        inside = np.stack(
            [weights[:, :, facet].sum(axis=2) > 1 - _NOISE for facet in facets], axis=2
        )
        return np.where(inside.any(axis=2), inside.argmax(axis=2), -1)

    def _check_pattern(self, coarse: Mesh) -> None:
        """DOLFINx does not promise the numbering of children used here, so test a sample."""
        cells = owned_cells(self.mesh)[:: max(1, len(self._parent) // _SAMPLE)]
        weights = np.array([_tabulate(self._linear, p) for p in _children(self._cell)])
        parents = coarse.geometry.x[coarse.geometry.dofmaps[0][self._parent[cells]]]
        actual = self.mesh.geometry.x[self.mesh.geometry.dofmaps[0][cells]]
        error = np.abs(weights[self._child[cells]] @ parents - actual)
        if count(coarse.comm, error > _NOISE * np.abs(actual).max(initial=0)):
            raise RuntimeError("this version of DOLFINx numbers refined cells in an unknown way")

"""Refinement, and what follows it from the coarse mesh: functions and tags."""

from typing import Any

import basix
import dolfinx
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from dolfinx_qvi._fem.components import components
from dolfinx_qvi._fem.nodes import bent, geometry_element, tabulate
from dolfinx_qvi._fem.spaces import (
    cell_count,
    global_indices,
    input_numbers,
    is_lagrange,
    owned_cell_count,
    owned_size,
)
from dolfinx_qvi._fem.versions import cell_points
from dolfinx_qvi._mesh.bisection import bisect, halving_points
from dolfinx_qvi._mesh.subdivision import children, subdivide
from dolfinx_qvi._mesh.tags import Tags, by_cell, from_cells, grouped, ungrouped
from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._runtime.capacity import require_capacity
from dolfinx_qvi._runtime.exchange import take
from dolfinx_qvi._runtime.parallel import Array

_NOISE = 1e-12  # Basis functions are exact up to this, after their rounding.
_BALANCED = 1.05  # The most cells on a rank over the mean. Graph partitioners promise about this.
# Up to so many cells a rank, repartitioning takes a fraction of a second. On a larger mesh the
# partition is the user's, and all its refinements are as well balanced as it is.
_SMALL = 20_000
_CELLS_PER_NODE = {"triangle": 2, "tetrahedron": 6}


def require_room_to_refine(mesh: Mesh, times: int) -> None:
    """Raise unless a problem might fit on the mesh after so many uniform refinements."""
    topology = mesh.topology
    cells = cell_count(mesh) * 2 ** (topology.dim * min(times, 64))
    nodes = cells // _CELLS_PER_NODE.get(topology.cell_type.name, 1)
    require_capacity(mesh.comm, nodes, topology.dim)


class Refinement:
    """One refinement. Creating it is collective.

    Args:
        coarse: The mesh.
        marked: For simplices, whether to split each owned cell. The new cells are then spread
            evenly. By default all are split, and stay on their ranks unless it pays to move them.

    Attributes:
        mesh: The fine mesh, which has ghost cells at the facets between ranks.
    """

    def __init__(self, coarse: Mesh, marked: Array | None = None) -> None:
        self._cell, self._parents = coarse.basix_cell(), owned_cell_count(coarse)
        self._linear = basix.create_element(basix.ElementFamily.P, self._cell, 1)
        if marked is None:
            self._split_all(coarse)
        else:
            self._split_marked(coarse, marked)
        if geometry_element(coarse).degree > 1:
            self._bend(coarse)

    def _split_all(self, coarse: Mesh) -> None:
        """Make the straight mesh. The input number of each cell follows from its parent's."""
        self._children = children(self._cell)
        family = len(self._children)
        sizes, patch = family * np.array(coarse.comm.allgather(self._parents)), subdivide(coarse)
        move = sizes.mean() <= _SMALL and sizes.max() > _BALANCED * sizes.mean() + 1
        inputs = (family * input_numbers(coarse)[:, None] + np.arange(family)).ravel()
        build = patch.repartitioned if move else patch.in_place
        self.mesh, numbers = build(_coordinates(coarse), inputs)
        self._parent = numbers // family
        self._child = (numbers - family * self._parent).astype(np.int8)

    def _split_marked(self, coarse: Mesh, marked: Array) -> None:
        """Likewise, but the cells are numbered anew."""
        patch, parents, places = bisect(coarse, marked)
        self.mesh, numbers = patch.in_place(_coordinates(coarse))
        self._parent, places = (take(coarse.comm, rows, numbers) for rows in (parents, places))
        points = halving_points(self._cell)
        shape = (len(points),) * places.shape[1]
        kinds, self._child = np.unique(np.ravel_multi_index(places.T, shape), return_inverse=True)
        self._children = points[np.transpose(np.unravel_index(kinds, shape))]

    def carry(self, old: fem.Function, new: fem.Function, *, nearest: bool = False) -> None:
        """Give a fine function's Lagrange components the coarse one's values, or nearest nodes'."""
        if old.ufl_element() != new.ufl_element():
            return
        parts = (components(f.function_space) for f in (old, new))
        for source, target in zip(*parts, strict=True):
            if source.is_lagrange:
                values = self.inherit(old.x.array[source.dofs()])
                element = source.element.basix_element
                new.x.array[target.dofs()] = self._in_children(element, values, nearest=nearest)
        new.x.scatter_forward()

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
            weights = self._tabulate(element, element.points)
            weights[np.abs(weights) < _NOISE] = 0.0
            # Any one of a coefficient's cells gives its row.
            place = np.full(max(size, dofs.max(initial=0) + 1), -1)
            place[dofs.ravel()] = np.arange(dofs.size)
            rows = np.flatnonzero(place[:size] >= 0)
            cell, local = np.divmod(place[rows], dofs.shape[1])
            where = rows if len(rows) < size else slice(None), slice(element.dim)
            kind = self._child[cell].astype(np.intp) * element.dim + local
            values[where] = weights.reshape(-1, element.dim).take(kind, axis=0)
            columns[where] = self.inherit(columns_of[source.dofs()], cell)
        return Matrix.from_rows(
            context, owned_size(coarse), columns, values, fine.dofmap.index_map_bs
        )

    def tags(self, tags: dolfinx.mesh.MeshTags) -> dolfinx.mesh.MeshTags:
        """Cell or facet tags of the coarse mesh, on the fine one."""
        if tags.dim == self.mesh.topology.dim:
            on = np.zeros((len(self._child), 1), np.int8)
        else:
            on = self._parent_facets()[self._child]
        tags, groups = ungrouped(tags)
        tagged, values = (np.take_along_axis(self.inherit(c), on, axis=1) for c in by_cell(tags))
        fine = from_cells(self.mesh, tags.dim, tagged & (on >= 0), values, tags.name)
        return grouped(self.mesh, fine, groups)

    def all_tags(self, tags: Tags) -> Tags:
        """The same for each."""
        return {name: self.tags(own) for name, own in tags.items()}

    def _bend(self, coarse: Mesh) -> None:
        """Give the straight children the shape of their curved parents."""
        element, geometry = geometry_element(coarse), coarse.geometry
        nodes = self.inherit(geometry.x[cell_points(geometry)])
        self.mesh = bent(self.mesh, element, self._in_children(element, nodes))

    def inherit(self, rows: Array, cells: Array | slice = slice(None)) -> Array:
        """For these fine cells, their parents' rows of an array over the coarse cells."""
        return take(self.mesh.comm, rows[: self._parents], self._parent[cells])

    def _tabulate(self, element: basix.finite_element.FiniteElement, points: Array) -> Array:
        """The parent's basis functions at these reference points of each kind of child."""
        in_parent = tabulate(self._linear, points) @ self._children
        values = tabulate(element, in_parent.reshape(-1, points.shape[1]))
        return values.reshape(-1, len(points), element.dim)

    def _in_children(
        self, element: basix.finite_element.FiniteElement, values: Array, *, nearest: bool = False
    ) -> Array:
        """The values at the nodes of each cell, from those at its parent's."""
        weights = self._tabulate(element, element.points).swapaxes(0, 1)
        if nearest:
            weights = np.eye(element.dim)[weights.argmax(axis=2)]
        return np.stack([np.einsum("cn,cn...->c...", w[self._child], values) for w in weights], 1)

    def _parent_facets(self) -> Array:
        """For each child and each of its facets, the parent's facet that it lies in, or −1."""
        facets = basix.topology(self._cell)[-2]
        vertices = basix.geometry(self._cell)
        midpoints = np.array([vertices[facet].mean(axis=0) for facet in facets])
        weights = self._tabulate(self._linear, midpoints)
        inside = np.stack(
            [weights[:, :, facet].sum(axis=2) > 1 - _NOISE for facet in facets], axis=2
        )
        return np.where(inside.any(axis=2), inside.argmax(axis=2), -1)


def _coordinates(mesh: Mesh) -> Any:
    return mesh.ufl_domain().ufl_coordinate_element()

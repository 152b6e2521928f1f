"""Makes a DOLFINx mesh with ghost cells from the cells that each rank holds."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_qvi._fem.versions import ANY_NUMBER_OF_CELLS, knows_meshes, with_geometry
from dolfinx_qvi._mesh.partition import balanced_ranks
from dolfinx_qvi._runtime.exchange import Route, fetch, meet
from dolfinx_qvi._runtime.parallel import Array, largest, offset

_VERTEX_TAG, _CELL_TAG = 7301, 7302  # Keep the messages of the two index maps apart.


@dataclass(frozen=True)
class Patch:
    """One rank's cells. The global numbers of cells and owned vertices run through the ranks.

    Attributes:
        comm: The ranks.
        cells: The local vertices of each cell. The owned vertices come first.
        x: The coordinates of the owned vertices.
        ghosts: The global numbers of the other vertices.
        shared: Whether another rank has each vertex too.
    """

    comm: MPI.Comm
    cells: Array
    x: Array
    ghosts: Array
    shared: Array

    @classmethod
    def joined(
        cls, comm: MPI.Comm, cells: Array, x: Array, suspects: Array, names: Array
    ) -> "Patch":
        """Give each vertex that several ranks have made to the lowest, and number all of them.

        The ``suspects`` are the vertices that others may have too, under the same row of ``names``.
        """
        which, ranks, _ = meet(comm, names, suspects)
        shared, foreign = np.zeros((2, len(x)), bool)
        shared[suspects[which]] = True
        foreign[suspects[which[ranks < comm.rank]]] = True
        order = np.argsort(foreign, kind="stable")
        place = np.empty(len(x), np.int32)
        place[order] = np.arange(len(x), dtype=np.int32)

        size = len(x) - int(foreign.sum())
        first = offset(comm, size)
        mine = np.where(foreign[suspects], -1, first + place[suspects].astype(np.int64))
        which, _, numbers = meet(comm, names, mine)
        ghosts = np.empty(len(x) - size, np.int64)
        ghosts[place[suspects[which[numbers >= 0]]] - size] = numbers[numbers >= 0]
        return cls(comm, place[cells], x.take(order[:size], axis=0), ghosts, shared[order])

    @classmethod
    def balanced(cls, comm: MPI.Comm, vertices: Array, x: Array) -> tuple["Patch", Route]:
        """Spread cells evenly, given the global numbers and the places of their vertices.

        Returns:
            The cells that arrive here, and the route by which they came.
        """
        route = Route(comm, balanced_ranks(comm, x.mean(axis=1)))
        numbers, cells = np.unique(route.send(vertices), return_inverse=True)
        cells, points = cells.reshape(-1, vertices.shape[1]), np.empty((len(numbers), 3))
        points[cells] = route.send(x)
        return cls.joined(comm, cells, points, np.arange(len(numbers)), numbers[:, None]), route

    def repartitioned(self, like: Any, inputs: Array | None = None) -> tuple[Mesh, Array]:
        """The mesh as DOLFINx's partitioner spreads it, and each local cell's number here.

        Args:
            like: A coordinate element. The cells are straight, and otherwise of its kind.
            inputs: The ``original_cell_index`` of each cell, by default its number here.
        """
        comm, cells = self.comm, self._vertex_numbers()[self.cells]
        numbers = offset(comm, len(cells)) + np.arange(len(cells))
        if inputs is not None:  # DOLFINx numbers the cells in the order in which it gets them.
            route = Route(comm, inputs * comm.size // (int(largest(comm, inputs)) + 1))
            order = np.argsort(route.send(inputs))
            cells, numbers = route.send(cells)[order], route.send(numbers)[order]
        ghosts, most = dolfinx.mesh.GhostMode.shared_facet, ANY_NUMBER_OF_CELLS
        partitioner = dolfinx.mesh.create_cell_partitioner(ghosts, most)
        x = self.x[:, : like.reference_value_size]
        mesh = dolfinx.mesh.create_mesh(comm, cells, _straight(like), x, partitioner, most)
        return mesh, fetch(comm, numbers, mesh.topology.original_cell_index)

    def in_place(self, like: Any, inputs: Array | None = None) -> tuple[Mesh, Array]:
        """Likewise, but each cell stays on its rank, unless DOLFINx's internals are unknown.

        DOLFINx's ``create_mesh`` would take ten times as long, to find out what is known already.
        """
        if not knows_meshes():
            return self.repartitioned(like, inputs)
        comm, numbers, cells, x = self.comm, self._vertex_numbers(), self.cells, self.x
        neighbours = np.empty(0, np.int64)
        first = offset(comm, len(cells))
        if comm.size > 1:
            neighbours, corners = self._neighbours(like.cell_type, numbers, first)
            numbers = np.concatenate([numbers, np.setdiff1d(corners, numbers[self.shared])])
            near = np.r_[np.flatnonzero(self.shared), len(self.shared) : len(numbers)]
            near = near[np.argsort(numbers[near])].astype(np.int32)
            cells = np.concatenate([cells, near[np.searchsorted(numbers[near], corners)]])
            x = np.concatenate([x, fetch(comm, x, numbers[len(x) :])])
        kind = dolfinx.mesh.CellType[like.cell_type.name]
        vertex_map = _index_map(comm, len(self.x), numbers[len(self.x) :], _VERTEX_TAG)
        cell_map = _index_map(comm, len(self.cells), neighbours, _CELL_TAG)
        cell_numbers = np.concatenate([first + np.arange(len(self.cells)), neighbours])
        if inputs is not None:
            inputs = np.concatenate([inputs, fetch(comm, inputs, neighbours)])
        topology = dolfinx.cpp.mesh.Topology(
            kind,
            vertex_map,
            cell_map,
            dolfinx.cpp.graph.AdjacencyList_int32(cells),
            cell_numbers if inputs is None else inputs,
        )
        mesh = with_geometry(comm, topology, _straight(like), (vertex_map, cells), x, numbers)
        return mesh, cell_numbers

    def _vertex_numbers(self) -> Array:
        first = offset(self.comm, len(self.x))
        return np.concatenate([np.arange(first, first + len(self.x)), self.ghosts])

    def _neighbours(self, kind: basix.CellType, numbers: Array, first: int) -> tuple[Array, Array]:
        """The numbers and global vertices of other ranks' cells that share a facet with ours."""
        facets = basix.topology(kind)[-2]
        widest = max(map(len, facets))
        padded = np.array([facet + facet[:1] * (widest - len(facet)) for facet in facets])
        near = np.unique(np.flatnonzero(self.shared[self.cells]) // self.cells.shape[1])
        corners = self.cells[near][:, padded]
        cell, facet = np.nonzero(self.shared[corners].all(axis=2))
        names = numbers[corners[cell, facet]]
        repeated = np.arange(widest) >= np.array([len(f) for f in facets])[facet, None]
        names = np.sort(np.where(repeated, -1, names))
        gifts = np.column_stack([first + near[cell], numbers[self.cells[near[cell]]]])
        received = np.unique(meet(self.comm, names, gifts)[2], axis=0)
        return received[:, 0].copy(), received[:, 1:]


def _index_map(comm: MPI.Comm, size: int, ghosts: Array, tag: int) -> dolfinx.common.IndexMap:
    owners = np.searchsorted(np.cumsum(comm.allgather(size)), ghosts, side="right")
    return dolfinx.common.IndexMap(comm, size, ghosts, owners.astype(np.intc), tag)


def _straight(like: Any) -> Any:
    """The coordinate element of straight cells of the same kind as this one's."""
    if like.degree == 1:
        return like
    return basix.ufl.element("Lagrange", like.cell_type, 1, shape=like.reference_value_shape)

"""The coefficients on the boundary of a mesh."""

from functools import reduce

import basix
import dolfinx
import numpy as np
from dolfinx import fem, la

from dolfinx_qvi._fem.spaces import global_numbers, is_linear_lagrange, owned_cell_count
from dolfinx_qvi._runtime.parallel import Array, mix


def boundary_nodes(V: fem.FunctionSpace) -> Array:
    """The local nodes on the boundary, ghosts included. Collective."""
    topology, scalar = V.mesh.topology, V.sub(0) if V.dofmap.bs > 1 else V
    if is_linear_lagrange(scalar) and topology.dim == V.mesh.geometry.dim > 1:
        return _on_unpaired_facets(V)
    return fem.locate_dofs_topological(V, topology.dim - 1, boundary_facets(V.mesh))


def boundary_facets(mesh: dolfinx.mesh.Mesh) -> Array:
    """DOLFINx's own list takes a cut between ranks for a boundary, on intervals without ghosts."""
    topology, dimension = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dimension - 1, dimension)
    facets = topology.connectivity(dimension, dimension - 1)
    cells = la.vector(topology.index_map(dimension - 1))
    np.add.at(cells.array, facets.array[: facets.offsets[owned_cell_count(mesh)]], 1.0)
    cells.scatter_reverse(la.InsertMode.add)
    cells.scatter_forward()
    return np.flatnonzero(cells.array == 1).astype(np.int32)


def _on_unpaired_facets(V: fem.FunctionSpace) -> Array:
    """Find them without numbering the facets, which costs as much as a matrix.

    Each cell marks the nodes of each of its facets with a 64-bit hash of that facet, by exclusive
    or. An interior facet has two cells, whose marks cancel.
    """
    comm, nodes = V.mesh.comm, V.dofmap.index_map
    keys = mix(global_numbers(nodes).astype(np.uint64) + np.uint64(1)) | np.uint64(1)
    cells, marks = V.dofmap.list[: owned_cell_count(V.mesh)], np.zeros(len(keys), np.uint64)
    own_keys, by_corner = keys.take(cells.T), np.zeros(cells.T.shape, np.uint64)
    for facet in basix.topology(V.mesh.basix_cell())[-2]:
        mark = reduce(np.multiply, [own_keys[corner] for corner in facet])
        for corner in facet:
            by_corner[corner] ^= mark
    for corner, mark in zip(cells.T, by_corner, strict=True):
        np.bitwise_xor.at(marks, corner.astype(np.intp), mark)

    owners, ghost_marks = nodes.owners, marks[nodes.size_local :]
    letters = [(nodes.ghosts[owners == r], ghost_marks[owners == r]) for r in range(comm.size)]
    for indices, received in comm.alltoall(letters):
        marks[indices - nodes.local_range[0]] ^= received
    flags = la.vector(nodes)
    flags.array[:] = marks != 0
    flags.scatter_forward()
    return np.flatnonzero(flags.array).astype(np.int32)

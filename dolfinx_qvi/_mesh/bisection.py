"""Splits chosen simplices, and as many others as keep the mesh conforming."""

import basix
import dolfinx
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_qvi._fem.nodes import geometry_element
from dolfinx_qvi._fem.spaces import global_numbers, owned_cell_count
from dolfinx_qvi._fem.versions import cell_points, interpolate_geometry
from dolfinx_qvi._mesh.patch import Patch
from dolfinx_qvi._runtime.parallel import Array, offset

_BATCH = 4000  # Cells whose distances fit into the cache.


def bisect(coarse: Mesh, marked: Array) -> tuple[Patch, Array, Array]:
    """Halve all edges of the marked owned cells, and spread the new cells evenly. Collective.

    Returns:
        This rank's new cells, the global number of each one's parent, and for each of its
        vertices the place in the parent, as an index into :func:`halving_points`.
    """
    comm, fine, parents = coarse.comm, *_refined(coarse, marked)
    geometry, corners = fine.geometry, cell_points(fine.geometry)
    places = _places(coarse, parents, x := geometry.x[corners])
    parents = parents + np.int64(offset(comm, owned_cell_count(coarse)))
    if comm.size == 1:
        alone = np.empty(0, np.int64), np.zeros(len(geometry.x), bool)
        return Patch(comm, corners, geometry.x, *alone), parents, places
    patch, route = Patch.balanced(comm, global_numbers(geometry.index_map())[corners], x)
    return patch, route.send(parents), route.send(places)


def halving_points(cell: basix.CellType) -> Array:
    """The vertices of the reference cell, and the midpoints of its edges."""
    return basix.geometry(cell)[_ends(cell)].mean(axis=1)


def _ends(cell: basix.CellType) -> Array:
    vertices, edges = basix.topology(cell)[:2]
    return np.array([vertex * 2 for vertex in vertices] + edges)


def _refined(coarse: Mesh, marked: Array) -> tuple[Mesh, Array]:
    """DOLFINx's straight children, which stay on their ranks, and their local parents."""
    topology = coarse.topology
    if geometry_element(coarse).degree > 1:
        coarse = interpolate_geometry(coarse, fem.coordinate_element(topology.cell_type, 1))
    topology.create_entities(1)
    topology.create_connectivity(topology.dim, 1)
    cells = np.flatnonzero(marked).astype(np.int32)
    edges = dolfinx.mesh.compute_incident_entities(topology, cells, topology.dim, 1)
    fine, parents, _ = dolfinx.mesh.refine(coarse, edges, partitioner=None)
    return fine, parents[fine.topology.original_cell_index - offset(fine.comm, len(parents))]


def _places(coarse: Mesh, parents: Array, vertices: Array) -> Array:
    """For each vertex, the nearest of its parent's halving points."""
    ends, geometry = _ends(coarse.basix_cell()), coarse.geometry
    corners = cell_points(geometry)[:, : vertices.shape[1]].T
    places = np.zeros(vertices.shape[:2], np.int8)
    for start in range(0, len(parents), _BATCH):
        batch, distances = slice(start, start + _BATCH), 0.0
        for axis in range(geometry.dim):
            x = geometry.x[corners[:, parents[batch]], axis]
            gaps = (x[ends[:, 0], None] + x[ends[:, 1], None]) / 2 - vertices[batch, :, axis].T
            distances += gaps * gaps
        places[batch] = np.argmin(distances, axis=0).T
    return places

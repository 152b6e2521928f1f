"""Splits each cell into its children, on the rank that owns it."""

from functools import cache

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh

from dolfinx_qvi._fem.spaces import global_numbers, owned_cell_count
from dolfinx_qvi._fem.versions import cell_points
from dolfinx_qvi._mesh.patch import Patch
from dolfinx_qvi._runtime.parallel import Array

_MOST_CORNERS = 4  # Of anything that two cells share.


@cache
def children(cell: basix.CellType) -> Array:
    """The vertices of each child in the reference cell, as DOLFINx would split it."""
    vertices = basix.geometry(cell)
    dimension = vertices.shape[1]
    if dimension == 1:
        return np.array([[[0.0], [0.5]], [[0.5], [1.0]]])
    element = basix.ufl.element("Lagrange", cell, 1, shape=(dimension,))
    corners = np.arange(len(vertices))[None]
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, corners, element, vertices)
    for entities in range(1, dimension):
        mesh.topology.create_entities(entities)
    fine = dolfinx.mesh.uniform_refine(mesh)
    order = np.argsort(fine.topology.original_cell_index)
    return fine.geometry.x[cell_points(fine.geometry)[order], :dimension]


@cache
def _pattern(cell: basix.CellType) -> tuple[list[Array], Array]:
    """Each vertex of a child is the centre of some of the parent's corners.

    Returns:
        Those sets of corners, in groups of one size, and the sets that each child has.
    """
    points = children(cell)
    linear = basix.create_element(basix.ElementFamily.P, cell, 1)
    weights = linear.tabulate(0, points.reshape(-1, points.shape[2]))[0, :, :, 0]
    wanted = [tuple(np.flatnonzero(row.round(3))) for row in weights]
    sets = sorted(set(wanted), key=lambda corners: (len(corners), corners))
    groups = [np.array([s for s in sets if len(s) == size]) for size in sorted({*map(len, sets)})]
    return groups, np.array([sets.index(s) for s in wanted]).reshape(points.shape[:2])


def subdivide(coarse: Mesh) -> Patch:
    """The children of the owned cells, in the order of their parents. Collective."""
    comm, geometry = coarse.comm, coarse.geometry
    groups, pattern = _pattern(coarse.basix_cell())
    corners = cell_points(geometry)[: owned_cell_count(coarse), : pattern.shape[1]]
    shared = _shared_vertices(coarse, corners)
    numbers = global_numbers(geometry.index_map())

    slots, points, on_cut, names, total = [], [], [], [], 0
    for sets in groups:
        inside = sets.shape[1] == corners.shape[1]
        entities, index = _distinct(corners, sets, len(numbers))
        slots.append(index + total)
        points.append(_centres(geometry.x, entities, inside=inside))
        if comm.size > 1 and not inside:
            suspects = np.flatnonzero(shared[entities[:, 0]])
            suspects = suspects[shared[entities[suspects]].all(axis=1)]
            on_cut.append(suspects + total)
            names.append(
                np.sort(numbers[entities[suspects]]).repeat(_MOST_CORNERS // sets.shape[1], axis=1)
            )
        total += len(entities)
    cells = np.hstack(slots).take(pattern.ravel(), axis=1).reshape(-1, pattern.shape[1])
    x = np.concatenate(points)
    if comm.size == 1:
        return Patch(comm, cells, x, np.empty(0, np.int64), np.zeros(total, bool))
    return Patch.joined(comm, cells, x, np.concatenate(on_cut), np.concatenate(names))


def _shared_vertices(mesh: Mesh, corners: Array) -> Array:
    """Whether the owned cells of several ranks touch each vertex."""
    ranks = la.vector(mesh.geometry.index_map())
    if mesh.comm.size > 1:
        ranks.array[corners.ravel()] = 1
        ranks.scatter_reverse(la.InsertMode.add)
        ranks.scatter_forward()
    return ranks.array > 1


def _distinct(corners: Array, sets: Array, vertices: int) -> tuple[Array, Array]:
    """The distinct entities among these sets of each cell's corners, and the index of each set."""
    size, shape = sets.shape[1], (len(corners), len(sets))
    if size == corners.shape[1]:
        return corners, np.arange(len(corners), dtype=np.int32)[:, None]
    if size == 1:
        used = np.zeros(vertices, bool)
        used[corners.ravel()] = True
        return np.flatnonzero(used)[:, None], (used.cumsum(dtype=np.int32) - 1)[corners]
    entities = corners.take(sets.ravel(), axis=1).reshape(-1, size)
    # Its lowest corner and the opposite one tell an edge or a quadrilateral from all others.
    ends = entities[:, : size // 2], entities[:, : size // 2 - 1 : -1]
    keys = (np.minimum(*ends).astype(np.int64) * vertices + np.maximum(*ends)).min(axis=1)
    order = np.argsort(keys)
    new = np.diff(keys[order], prepend=-1) != 0
    index = np.empty(len(keys), np.int32)
    index[order] = new.cumsum(dtype=np.int32) - 1
    return entities.take(order[new], axis=0), index.reshape(shape)


def _centres(x: Array, entities: Array, *, inside: bool) -> Array:
    """Means of corners, rounded alike however the mesh is partitioned."""
    terms = [x.take(corner, axis=0) for corner in entities.T]
    if len(terms) == _MOST_CORNERS and not inside:
        # Two cells list the corners of their face in different orders, but agree on its diagonals.
        terms = [terms[0] + terms[3], terms[1] + terms[2]]
    total = terms[0]
    for term in terms[1:]:
        total += term
    total /= entities.shape[1]
    return total

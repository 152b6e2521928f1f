"""The Dirichlet conditions in the richer space.

A ``DirichletBC`` knows only its nodes and the values there. Both its facets and its data between
the nodes have to be inferred.
"""

import numpy as np
from dolfinx import la

from dolfinx_qvi._fem.boundary import boundary_facets
from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.embedding import Embedding
from dolfinx_qvi._fem.recovery import recover
from dolfinx_qvi._fem.regions import Region, entities_of_cells
from dolfinx_qvi._fem.spaces import function_like, owned
from dolfinx_qvi._fem.versions import is_real
from dolfinx_qvi._runtime.parallel import Array, count, largest, smallest


def richer_conditions(embedding: Embedding, fixed: Array) -> tuple[Array, Array]:
    """The richer Dirichlet nodes, and the plain function with better values there. Collective."""
    f, mesh = embedding.plain, embedding.plain.function_space.mesh
    if not count(mesh.comm, fixed):
        return np.zeros(len(owned(embedding.richer)), bool), embedding.up(owned(f))
    held = function_like(f, fixed, "held").x.array > 0
    marks, facet_dim, outer = embedding.richer.copy(), mesh.topology.dim - 1, boundary_facets(mesh)
    marks.x.array[:] = 0.0
    facets = entities_of_cells(mesh.topology, facet_dim)
    regions: list[Region | None] = []
    for part, richer in embedding.pairs():
        if part.element.is_quadrature or is_real(part.element):
            marks.x.array[richer.dofs()] = held[part.dofs()]
            regions.append(None)
            continue
        cells = np.flatnonzero(held[part.dofs()].any(axis=1))
        is_outer = np.isin(facets[cells], outer)
        whole = _held_entities(embedding, part, cells, held, is_outer)
        for flags, closures in zip(whole, _closures(richer), strict=True):
            for own, closure in zip(flags.T, closures, strict=True):
                marks.x.array[richer.dofs(cells[own])[:, closure]] = 1.0
        values = f.x.array[part.dofs(cells)][held[part.dofs(cells)]]
        varies = facet_dim and smallest(mesh.comm, values) < largest(mesh.comm, values, -np.inf)
        walls = facets[cells][whole[facet_dim] & is_outer]
        regions.append(Region(mesh, facet_dim, walls) if varies else None)
    marks.x.scatter_reverse(la.InsertMode.add)
    return owned(marks) > 0, recover(embedding, f, regions)


def _closures(part: Part) -> list[list[list[int]]]:
    return part.element.basix_element.entity_closure_dofs


def _held_entities(
    embedding: Embedding, part: Part, cells: Array, held: Array, is_outer: Array
) -> list[Array]:
    """By dimension, whether all coefficients of each entity of these cells are held.

    In degree 1 that is also true of an edge which cuts off a corner. So an entity whose vertices
    all lie on the boundary counts only if it is a facet of the boundary.
    """
    dofs, closures = part.dofs(cells), _closures(part)

    def on_all(flags: Array, dim: int) -> Array:
        return np.column_stack([flags[dofs[:, c]].all(axis=1) & bool(c) for c in closures[dim]])

    whole = [on_all(held, dim) for dim in range(len(closures))]
    if any(closures[0]) and len(closures[1][0]) == 2:
        rim = embedding.plain.copy()
        rim.x.array[:] = 0.0
        for own, closure in zip(is_outer.T, closures[-2], strict=True):
            rim.x.array[dofs[own][:, closure]] = 1.0
        rim.x.scatter_reverse(la.InsertMode.add)
        rim.x.scatter_forward()
        for dim in range(1, len(closures)):
            whole[dim] &= ~on_all(rim.x.array > 0, dim) | (dim == len(closures) - 2 and is_outer)
    return whole

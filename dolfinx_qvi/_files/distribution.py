"""Spreads a mesh that the first rank holds over all ranks, with its curved cells and its tags."""

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_qvi._fem.nodes import bent
from dolfinx_qvi._fem.versions import cell_points, knows_meshes, untested, with_geometry
from dolfinx_qvi._files.raw_mesh import widened
from dolfinx_qvi._files.shapes import lagrange
from dolfinx_qvi._files.tidy_mesh import TidyMesh
from dolfinx_qvi._mesh.patch import Patch
from dolfinx_qvi._mesh.tags import grouped
from dolfinx_qvi._runtime.exchange import fetch
from dolfinx_qvi._runtime.parallel import count, mix


class Distribution:
    """Creating it is collective. The other ranks pass the mesh without any rows.

    Attributes:
        mesh: It has ghost cells, so that forms may integrate over interior facets.
    """

    def __init__(self, comm: MPI.Comm, tidy: TidyMesh) -> None:
        self._comm, self._tidy = comm, tidy
        self._element = basix.ufl.element("Lagrange", tidy.cell, 1, shape=(tidy.points.shape[1],))
        most, doublets, apart = comm.bcast(self._neighbourhood())
        if doublets and not knows_meshes():
            raise ValueError(
                "two cells of the mesh share two facets, which is valid but unsupported here, "
                f"since {untested()}. Merge those cells, or mesh with triangles or tetrahedra."
            )
        bisects = doublets or (apart and comm.size > 1 and knows_meshes())
        self.mesh = self._straight = self._bisected() if bisects else self._partitioned(most)
        if tidy.curved is not None:
            x = fetch(comm, tidy.curved, self.mesh.topology.original_cell_index)
            self.mesh = bent(self.mesh, lagrange(tidy.cell, tidy.order), x)

    def tags(self, dimension: int, name: str) -> tuple[MeshTags, int]:
        """The tags, and how many of the marked elements are no entities of the mesh."""
        mesh, marks = self.mesh, self._tidy.marks[dimension]
        mesh.topology.create_connectivity(dimension, mesh.topology.dim)
        attached = (marks.vertices >= 0).all(axis=1)
        entities, values = dolfinx.io.distribute_entity_data(
            self._straight, dimension, marks.vertices[attached], marks.values[attached]
        )
        adjacency = dolfinx.graph.adjacencylist(entities)
        tags = dolfinx.mesh.meshtags_from_entities(mesh, dimension, adjacency, values)
        tags.name = name
        kept = count(self._comm, tags.indices < mesh.topology.index_map(dimension).size_local)
        return grouped(mesh, tags, marks.groups), self._comm.bcast(len(attached)) - kept

    def _neighbourhood(self) -> tuple[int, bool, bool]:
        """The most cells at a facet, and whether two cells share several facets, or none any."""
        cells, facets = self._tidy.cells, basix.topology(self._element.cell_type)[-2]
        keys = mix(cells.astype(np.uint64) + np.uint64(1))[:, facets].sum(axis=2).ravel()
        order = np.argsort(keys, kind="stable")
        keys, owners, pairs = keys[order], order // len(facets), [np.empty(0, int)]
        while (same := keys[len(pairs) :] == keys[: -len(pairs)]).any():
            pairs.append(owners[len(pairs) :][same] * len(cells) + owners[: -len(pairs)][same])
        doublets = not np.diff(np.sort(np.concatenate(pairs))).all()
        return max(len(pairs), 2), doublets, len(pairs) == 1

    def _partitioned(self, most: int) -> Mesh:
        ghosts = dolfinx.mesh.GhostMode.shared_facet
        partitioner = dolfinx.mesh.create_cell_partitioner(ghosts, most)
        cells, points = self._tidy.cells, self._tidy.points
        return dolfinx.mesh.create_mesh(self._comm, cells, self._element, points, partitioner, most)

    def _bisected(self) -> Mesh:
        """Without DOLFINx's ``create_mesh``, which two kinds of mesh defeat.

        It corrupts the memory if two cells share two facets, and with ParMETIS it
        fails if no cell has a neighbour.
        """
        comm, cells, points = self._comm, self._tidy.cells, self._tidy.points
        corners = widened(points)[cells]
        patch, route = Patch.balanced(comm, cells, corners)
        mesh, numbers = patch.in_place(self._element, route.send(np.arange(len(cells))))
        old, topology = mesh.geometry, mesh.topology
        inputs = np.empty(len(old.x), np.int64)
        inputs[cell_points(old)] = fetch(comm, route.send(cells), numbers)
        layout = old.index_map(), cell_points(old)
        return with_geometry(comm, topology, self._element, layout, old.x, inputs)

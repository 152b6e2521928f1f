"""Reads a user's mesh on one rank, and distributes it."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_qvi._files.archive import read_stored_mesh
from dolfinx_qvi._files.msh import read_msh
from dolfinx_qvi._files.raw_mesh import UNTAGGED, Block, cleaned
from dolfinx_qvi._files.xdmf import read_xdmf
from dolfinx_qvi._runtime import signals
from dolfinx_qvi._runtime.failures import collective
from dolfinx_qvi._runtime.parallel import Array

_READERS = {".msh": read_msh, ".xdmf": read_xdmf, ".xmf": read_xdmf}


@dataclass(frozen=True)
class TaggedMesh:
    """A mesh with its tags, which are ``None`` where the file has none.

    Attributes:
        mesh: The mesh.
        cell_tags: The groups of its cells.
        facet_tags: Those of its facets.
        tag_names: The number of each named Gmsh group.
    """

    mesh: dolfinx.mesh.Mesh
    cell_tags: dolfinx.mesh.MeshTags | None
    facet_tags: dolfinx.mesh.MeshTags | None
    tag_names: dict[str, int]


@signals.held()
def read_mesh(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> TaggedMesh:
    """Read a Gmsh (2.2 or 4.1) or XDMF file of first-order cells of one kind. Collective.

    A constant last coordinate, unused nodes and untagged lower elements are dropped. It also
    reads the mesh in the .qvi file of an adaptive solve.

    Raises:
        FileNotFoundError: On every rank.
        ValueError: The file is damaged or unsupported. On every rank.
    """
    if Path(path).suffix.lower() == ".qvi":
        stored = read_stored_mesh(comm, Path(path))[1]
        mesh, tags = stored.build(comm)
        return TaggedMesh(
            mesh, tags.get("cell_tags"), tags.get("facet_tags"), stored.header["tag_names"]
        )
    found: Any = None
    with collective(comm):
        if comm.rank == 0:
            found = _read(Path(path))
    empty = comm.bcast(found and (found[0][:0], _emptied(found[1]), _emptied(found[2]), found[3]))
    points, cells, facets, names = found or empty
    element = basix.ufl.element("Lagrange", cells.shape.name, 1, shape=(points.shape[1],))
    # Ghost cells, so that forms may integrate over interior facets.
    partitioner = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)
    nodes = np.ascontiguousarray(cells.nodes)
    mesh = dolfinx.mesh.create_mesh(comm, nodes, element, points, partitioner)
    return TaggedMesh(
        mesh, _tags(mesh, cells, "cell_tags"), _tags(mesh, facets, "facet_tags"), names
    )


def _read(path: Path) -> tuple[Array, Block, Block | None, dict[str, int]]:
    if not path.is_file():
        raise FileNotFoundError(f"the mesh file {path} does not exist")
    if path.suffix.lower() not in _READERS:
        raise ValueError(f"the mesh file {path} has an unsupported format: use .msh or .xdmf")
    try:
        if path.stat().st_size == 0:
            raise ValueError("it is empty")
        raw = _READERS[path.suffix.lower()](path)
        return *cleaned(raw), raw.names
    except ValueError as error:
        raise ValueError(f"cannot read the mesh file {path}: {error}") from None


def _emptied(block: Block | None) -> Block | None:
    return block and Block(block.shape, block.nodes[:0], block.tags[:0])


def _tags(mesh: Mesh, block: Block | None, name: str) -> dolfinx.mesh.MeshTags | None:
    if block is None or not mesh.comm.bcast(bool((block.tags != UNTAGGED).any())):
        return None
    dimension, tagged = block.shape.dimension, block.tags != UNTAGGED
    mesh.topology.create_connectivity(dimension, mesh.topology.dim)
    nodes = np.ascontiguousarray(block.nodes[tagged])
    entities, values = dolfinx.io.distribute_entity_data(mesh, dimension, nodes, block.tags[tagged])
    adjacency = dolfinx.graph.adjacencylist(entities)
    tags = dolfinx.mesh.meshtags_from_entities(mesh, dimension, adjacency, values)
    tags.name = name
    return tags

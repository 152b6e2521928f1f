"""Reads a user's mesh on one rank, and distributes it."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx

from dolfinx_qvi._files.archive import read_stored_mesh
from dolfinx_qvi._files.distribution import Distribution
from dolfinx_qvi._files.facet_file import refuse_facets_alone, with_facets
from dolfinx_qvi._files.formats.abaqus import read_abaqus
from dolfinx_qvi._files.formats.medit import read_medit
from dolfinx_qvi._files.formats.meshb import read_meshb
from dolfinx_qvi._files.formats.msh import read_msh
from dolfinx_qvi._files.formats.source import reading
from dolfinx_qvi._files.formats.vtk import read_vtk
from dolfinx_qvi._files.formats.vtu import read_pvtu, read_vtu
from dolfinx_qvi._files.formats.xdmf import read_xdmf
from dolfinx_qvi._files.tidy_mesh import TidyMesh, tidied
from dolfinx_qvi._runtime import signals
from dolfinx_qvi._runtime.failures import collective

READERS = {
    ".msh": read_msh,
    ".xdmf": read_xdmf,
    ".xmf": read_xdmf,
    ".inp": read_abaqus,
    ".vtu": read_vtu,
    ".pvtu": read_pvtu,
    ".vtk": read_vtk,
    ".mesh": read_medit,
    ".meshb": read_meshb,
}


@dataclass(frozen=True)
class TaggedMesh:
    """A mesh with its tags, which are ``None`` where the file has none.

    An entity may be in several groups. ``tags.find(number)`` and measures such as ``ds(number)``
    then take all of a group's members, while ``tags.values`` has the first group of each.

    Attributes:
        mesh: The mesh.
        cell_tags: The groups of its cells.
        facet_tags: Those of its facets.
        tag_names: The number of each group that the file names.
        edge_tags: The groups of its edges, which in 2D are the facets.
        vertex_tags: Those of its vertices.
    """

    mesh: dolfinx.mesh.Mesh
    cell_tags: dolfinx.mesh.MeshTags | None
    facet_tags: dolfinx.mesh.MeshTags | None
    tag_names: dict[str, int]
    edge_tags: dolfinx.mesh.MeshTags | None = None
    vertex_tags: dolfinx.mesh.MeshTags | None = None


@signals.held()
def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    facets: str | os.PathLike[str] | None = None,
) -> TaggedMesh:
    """Read a mesh with straight or curved cells, and its groups. Collective.

    A constant last coordinate, unused nodes and untagged lower elements are dropped. Cells of
    several kinds are split into triangles or tetrahedra, with a warning. A warning also tells of a
    seam, along which cells touch without sharing their nodes.

    Args:
        path: A file of Gmsh (.msh), XDMF (.xdmf, .xmf), Abaqus (.inp), VTK (.vtu, .pvtu, .vtk) or
            Medit (.mesh, .meshb), or the .qvi file of an adaptive solve.
        comm: The ranks that share the mesh.
        facets: A second file, whose facet tags replace those of the first.

    Raises:
        FileNotFoundError: On every rank.
        ValueError: A file is damaged or unsupported. On every rank.
    """
    if Path(path).suffix.lower() == ".qvi":
        if facets is not None:
            raise ValueError(f"{path} holds its own tags, so it takes no file of facets")
        stored = read_stored_mesh(comm, Path(path))[1]
        mesh, tags = stored.build(comm)
        return TaggedMesh(
            mesh, tags.get("cell_tags"), tags.get("facet_tags"), stored.header["tag_names"]
        )
    found: Any = None
    with collective(comm):
        if comm.rank == 0:
            found = _read(Path(path), None if facets is None else Path(facets))
    empty = comm.bcast(found and found.emptied())
    tidy: TidyMesh = found or empty
    spread, notices, by_dimension = Distribution(comm, tidy), tidy.notices[:], {}
    mesh, top = spread.mesh, spread.mesh.topology.dim
    for dimension in tidy.marks:
        name = {0: "vertex", 1: "edge", top - 1: "facet", top: "cell"}[dimension]
        by_dimension[dimension], lost = spread.tags(dimension, f"{name}_tags")
        if lost and facets is not None and name == "facet":
            raise ValueError(f"{lost} of the facets in {facets} are no facets of the mesh {path}")
        if lost:
            notices.append(f"{lost} of its {name} tags are on no cell, and are left out")
    for notice in notices:
        warnings.warn(f"{path}: {notice}", stacklevel=3)
    cells, sides, edges, vertices = map(by_dimension.get, (top, top - 1, 1, 0))
    return TaggedMesh(mesh, cells, sides, tidy.names, edges, vertices)


def _read(path: Path, facets: Path | None) -> TidyMesh:
    with reading(path, "mesh", READERS):
        raw = READERS[path.suffix.lower()](path)
        refuse_facets_alone(path, raw)
    if facets is not None:
        with reading(facets, "facet", READERS):
            raw = with_facets(raw, READERS[facets.suffix.lower()](facets))
    with reading(path, "mesh", READERS):
        return tidied(raw)

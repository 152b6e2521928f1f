"""A mesh and its tags as one record for each cell, which any rank may write or read."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_qvi._fem.nodes import bent, geometry_element
from dolfinx_qvi._fem.spaces import cell_count, global_numbers, input_numbers, owned_cell_count
from dolfinx_qvi._fem.versions import cell_points
from dolfinx_qvi._files.keys import Naming, digest
from dolfinx_qvi._mesh import tags as tables
from dolfinx_qvi._mesh.patch import Patch
from dolfinx_qvi._mesh.tags import Tags
from dolfinx_qvi._runtime.exchange import fetch
from dolfinx_qvi._runtime.parallel import Array, mix


@dataclass(frozen=True)
class StoredMesh:
    """This rank's records, and what a file's header says of them all."""

    header: dict[str, Any]
    records: Array

    @classmethod
    def of(cls, mesh: Mesh, tags: Tags, tag_names: dict[str, int]) -> "StoredMesh":
        """That of the owned cells. Collective."""
        element, geometry, size = geometry_element(mesh), mesh.geometry, owned_cell_count(mesh)
        plain = {key: tables.ungrouped(own) for key, own in tags.items()}
        header = {
            "cell": element.cell_type.name,
            "degree": element.degree,
            "variant": element.lagrange_variant.name,
            "dimension": geometry.dim,
            "size": cell_count(mesh),
            "tags": {key: [own.name, own.values.dtype.name] for key, own in tags.items()},
            "tag_names": tag_names,
            "groups": {key: groups for key, (_, groups) in plain.items() if groups},
        }
        records, nodes = np.empty(size, record_type(header)), cell_points(geometry)[:size]
        records["number"], records["x"] = input_numbers(mesh), geometry.x[nodes, : geometry.dim]
        vertices = nodes[:, : records["vertices"].shape[1]]
        records["vertices"] = global_numbers(geometry.index_map())[vertices]
        for key, (own, _) in plain.items():
            records[key] = _tag_rows(mesh, own)
        return cls(header | {"checksum": checksum(mesh.comm, records)}, records)

    def build(self, comm: MPI.Comm) -> tuple[Mesh, Tags]:
        """The mesh, spread evenly over these ranks, and its tags. Collective."""
        header, records, element = self.header, self.records, _element(self.header)
        corners = np.zeros((*records["vertices"].shape, 3))
        corners[:, :, : header["dimension"]] = records["x"][:, : corners.shape[1]]
        patch, route = Patch.balanced(comm, records["vertices"], corners)
        mesh, numbers = patch.in_place(element, route.send(records["number"]))

        def column(name: str) -> Array:
            return fetch(comm, route.send(np.ascontiguousarray(records[name])), numbers)

        if element.degree > 1:
            mesh = bent(mesh, element.basix_element, column("x"))
        tags = {}
        for key, (name, kind) in header["tags"].items():
            values, dim = column(key), tables.dimension_of(key, mesh)
            tagged, values = ~np.isnan(values), np.nan_to_num(values).astype(kind)
            plain = tables.from_cells(mesh, dim, tagged, values, name)
            tags[key] = tables.grouped(mesh, plain, header.get("groups", {}).get(key))
        return mesh, tags


def record_type(header: dict[str, Any]) -> np.dtype:
    """That of one cell. NaN stands for no tag."""
    element = _element(header).basix_element
    entities = basix.topology(element.cell_type)
    widths = {"cell_tags": 1, "facet_tags": len(entities[-2])}
    return np.dtype(
        [
            ("number", "<i8"),
            ("vertices", "<i8", (len(entities[0]),)),
            ("x", "<f8", (element.dim, header["dimension"])),
            *((key, "<f8", (widths[key],)) for key in header["tags"]),
        ]
    )


def checksum(comm: MPI.Comm, records: Array) -> str:
    """One that ignores the order of the records and their ranks."""
    return _of_rows(comm, records.view("<u8").reshape(-1, records.itemsize // 8))


def identity(mesh: Mesh, tags: Tags) -> str:
    """A checksum of the cells and their tags, which no partition changes. Collective."""
    columns = [Naming.safe(mesh).corner_keys(mesh)]
    columns += [_tag_rows(mesh, tags[key]).view(np.uint64) for key in sorted(tags)]
    return _of_rows(mesh.comm, np.hstack(columns))


def _tag_rows(mesh: Mesh, tags: MeshTags) -> Array:
    """The tags of each owned cell's entities, with NaN for none. Collective."""
    return np.where(*tables.by_cell(tags), np.nan)[: owned_cell_count(mesh)].astype(float)


def _of_rows(comm: MPI.Comm, words: Array) -> str:
    hashes = np.zeros(len(words), np.uint64)
    for column in words.T:
        hashes = mix(hashes + column + np.uint64(1))
    return digest(comm, hashes)


def _element(header: dict[str, Any]) -> Any:
    variant = basix.LagrangeVariant[header["variant"]]
    shape = (header["dimension"],)
    return basix.ufl.element("Lagrange", header["cell"], header["degree"], variant, shape=shape)

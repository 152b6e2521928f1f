"""Mesh tags as a table with a row for each cell, which can follow the cell anywhere."""

from collections.abc import Sequence

import dolfinx
import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_qvi._fem.regions import entities_of_cells
from dolfinx_qvi._fem.versions import unwrapped
from dolfinx_qvi._runtime.exchange import fetch
from dolfinx_qvi._runtime.parallel import Array

Tags = dict[str, MeshTags]
"""Any "cell_tags" and "facet_tags" of a mesh, as keywords for ``make_problem``."""

Groups = Sequence[Sequence[int]]
"""Each combination of groups that some entity is in."""


class OverlappingTags(MeshTags):
    """Tags of entities that may be in several groups. ``values`` has the first of each.

    DOLFINx allows an entity one value, but asks :meth:`find` where to integrate.

    Attributes:
        codes: Plain tags, whose values are the numbers of entries of ``groups``.
    """

    def __init__(self, mesh: Mesh, codes: MeshTags, groups: Groups) -> None:
        first = np.array([own[0] for own in groups], np.int32)[codes.values]
        self.__dict__.update(vars(dolfinx.mesh.meshtags(mesh, codes.dim, codes.indices, first)))
        self.name, self.codes, self.groups = codes.name, codes, groups

    def find(self, value: int) -> Array:
        """All entities in this group."""
        return self.indices[np.array([value in own for own in self.groups])[self.codes.values]]


def grouped(mesh: Mesh, tags: MeshTags, groups: Groups | None) -> MeshTags:
    """The tags that these stand for, if their values are the numbers of entries of ``groups``."""
    return tags if groups is None else OverlappingTags(mesh, tags, groups)


def ungrouped(tags: MeshTags) -> tuple[MeshTags, Groups | None]:
    """The inverse."""
    if not isinstance(tags, OverlappingTags):
        return tags, None
    tags.codes.name = tags.name
    return tags.codes, tags.groups


def dimension_of(name: str, mesh: Mesh) -> int:
    """That of the entities which tags of this name mark."""
    return mesh.topology.dim - (name == "facet_tags")


def checked_tags(mesh: Mesh, **given: MeshTags | None) -> Tags:
    """Those that are not ``None``. Raises unless they suit their names and the mesh."""
    tags = {name: value for name, value in given.items() if value is not None}
    for name, value in tags.items():
        dimension = dimension_of(name, mesh)
        if not isinstance(value, MeshTags) or value.dim != dimension:
            raise TypeError(f"{name} must be MeshTags of dimension {dimension}")
        if unwrapped(value.topology) is not unwrapped(mesh.topology):
            raise ValueError(f"{name} belong to another mesh")
        mesh.topology.create_connectivity(dimension, mesh.topology.dim)  # As on the finer meshes.
    return tags


def by_cell(tags: MeshTags) -> tuple[Array, Array]:
    """For each entity of each local cell, whether it has a tag, and which. Collective."""
    entities = entities_of_cells(tags.topology, tags.dim)
    # Users may tag only the entities that a rank owns, so each rank asks the owners.
    entity_map = tags.topology.index_map(tags.dim)
    size = entity_map.size_local
    values = np.zeros(size + entity_map.num_ghosts, tags.values.dtype)
    tagged = np.zeros(len(values), bool)
    values[tags.indices], tagged[tags.indices] = tags.values, True
    for column in values, tagged:
        owners = fetch(entity_map.comm, column[:size], entity_map.ghosts)
        np.copyto(column[size:], owners, where=~tagged[size:])
    return tagged[entities], values[entities]


def from_cells(mesh: Mesh, dim: int, tagged: Array, values: Array, name: str) -> MeshTags:
    """The inverse."""
    entities, first = np.unique(entities_of_cells(mesh.topology, dim)[tagged], return_index=True)
    tags = dolfinx.mesh.meshtags(mesh, dim, entities, values[tagged][first])
    tags.name = name
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    return tags

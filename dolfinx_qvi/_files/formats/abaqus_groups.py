"""Abaqus keeps the names of surfaces, element sets and node sets apart, but a mesh has one list."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_qvi._files.formats.abaqus_elements import Elements, free_sides, tagged
from dolfinx_qvi._files.raw_mesh import UNTAGGED, Block
from dolfinx_qvi._files.shapes import straight
from dolfinx_qvi._runtime.parallel import Array

# The first that marks any entities of a dimension owns its name there.
_ORIGINS = {"surface": "surface", "elset": "element set", "nset": "node set"}
_MOST_CORNERS = 8  # Those of a hexahedron.


@dataclass
class Group:
    """What one card puts under a name.

    Attributes:
        origin: ``"surface"``, ``"elset"`` or ``"nset"``.
        tag: The number of the name.
        blocks: Its elements, or sides of them.
        nodes: Those that mark the boundary facets between them.
    """

    origin: str
    tag: int
    blocks: list[Block]
    nodes: Array


class Namesakes:
    """Settles which group owns a name, in a mesh of these elements."""

    def __init__(self, lists: list[Elements]) -> None:
        self._lists, self._top = lists, max(own.shape.dimension for own in lists)

    def settle(self, name: str, groups: list[Group]) -> list[str]:
        """Take from the groups of one name what differs from its owner's, with a notice each."""
        notices, words = [], {1: "edges", self._top - 1: "facets", self._top: "cells"}
        for dimension, word in words.items():
            rivals = {
                origin: own
                for origin in _ORIGINS
                if (own := [g for g in groups if g.origin == origin and self._has(g, dimension)])
            }
            if len(rivals) < 2:
                continue
            marks = {origin: self._marks(own, dimension) for origin, own in rivals.items()}
            marking = [origin for origin in marks if len(marks[origin])]
            for origin in marking[1:]:
                if not np.array_equal(marks[origin], marks[owner := marking[0]]):
                    for group in rivals[origin]:
                        self._withdraw(group, dimension)
                    notices.append(
                        f"its {_ORIGINS[owner]} and its {_ORIGINS[origin]} named {name} mark "
                        f"different {word}, and the name has only those of the {_ORIGINS[owner]}. "
                        "Rename one of them to use both"
                    )
        return notices

    def _has(self, group: Group, dimension: int) -> bool:
        """Whether it may mark entities of this dimension."""
        by_nodes = dimension == self._top - 1 and len(group.nodes) > 0
        return by_nodes or any(block.shape.dimension == dimension for block in group.blocks)

    def _marks(self, groups: list[Group], dimension: int) -> Array:
        """The sorted corners of each entity that these mark."""
        blocks = [b for group in groups for b in group.blocks if b.shape.dimension == dimension]
        corners = [block.nodes[:, block.shape.corners] for block in blocks]
        if dimension == self._top - 1:
            nodes = np.concatenate([group.nodes for group in groups])
            corners += [own[np.isin(own, nodes).all(axis=1)] for own in self._rim]
        rows = [
            np.pad(np.sort(own), [(0, 0), (0, _MOST_CORNERS - own.shape[1])], constant_values=-1)
            for own in corners
        ]
        return np.unique(np.concatenate(rows), axis=0)

    def _withdraw(self, group: Group, dimension: int) -> None:
        """Leave it all that it marks in the other dimensions."""
        if dimension == self._top - 1:
            points = np.intersect1d(group.nodes, self._vertices)[:, None]
            group.blocks.append(Block(straight("point"), points, np.full(len(points), group.tag)))
            group.nodes = group.nodes[:0]
        group.blocks = [block for block in group.blocks if block.shape.dimension != dimension]

    @cached_property
    def _vertices(self) -> Array:
        cells = [own for own in self._lists if own.shape.dimension == self._top]
        return np.unique(np.concatenate([own.nodes[:, own.shape.corners].ravel() for own in cells]))

    @cached_property
    def _rim(self) -> list[Array]:
        """The corners of the facets that nodes can mark."""
        if self._top == 1:
            return [self._vertices[:, None]]
        sides = (
            tagged(self._lists, free, side, UNTAGGED) for side, free in free_sides(self._lists)
        )
        return [block.nodes for blocks in sides for block in blocks if len(block.nodes)]

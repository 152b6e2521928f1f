"""A mesh as a file gives it, and its reduction to what DOLFINx can use."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from dolfinx_qvi._runtime.parallel import Array

_THIN = 1e-12  # A coordinate that varies by this share of the extent varies only by rounding.
_FLAT = 1e-15  # The squared sine between a cell's edges that is lost in a determinant's rounding.


@dataclass(frozen=True)
class Shape:
    """A kind of element, and how to get from Gmsh's and VTK's order of vertices to DOLFINx's."""

    name: str
    dimension: int
    order: tuple[int, ...]


POINT = Shape("point", 0, (0,))
INTERVAL = Shape("interval", 1, (0, 1))
TRIANGLE = Shape("triangle", 2, (0, 1, 2))
QUADRILATERAL = Shape("quadrilateral", 2, (0, 1, 3, 2))
TETRAHEDRON = Shape("tetrahedron", 3, (0, 1, 2, 3))
HEXAHEDRON = Shape("hexahedron", 3, (0, 1, 3, 2, 4, 5, 7, 6))
SUPPORTED = "use first-order intervals, triangles, quadrilaterals, tetrahedra or hexahedra"
UNTAGGED = np.iinfo(np.int32).min


@dataclass(frozen=True)
class Block:
    """Elements of one shape, by rows of ``points``, each with a tag or ``UNTAGGED``."""

    shape: Shape
    nodes: Array
    tags: Array


@dataclass
class RawMesh:
    """Points, elements, and the tags' numbers by name."""

    points: Array
    blocks: list[Block]
    names: dict[str, int] = field(default_factory=dict)


def runs(words: Array, width: Callable[[Array], int], same: slice) -> Iterator[Array]:
    """Cut records of varying width into tables, in which the columns ``same`` are constant."""
    while len(words):
        size = width(words)
        if not 0 < size <= len(words):
            raise ValueError("its list of elements is truncated or damaged")
        table = words[: size * min(len(words) // size, 4096)].reshape(-1, size)
        differs = (table[:, same] != table[0, same]).any(axis=1)
        table = table[: differs.argmax()] if differs.any() else table
        yield table
        words = words[table.size :]


def cleaned(raw: RawMesh) -> tuple[Array, Block, Block | None]:
    """The points in use, the distinct cells, and the tagged facets."""
    blocks = [block for block in raw.blocks if len(block.nodes)]
    dimension = max((block.shape.dimension for block in blocks), default=0)
    if dimension == 0:
        raise ValueError("it holds no cells")
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(raw.points) for block in blocks):
        raise ValueError("an element refers to a node that does not exist")
    cells = _merged([block for block in blocks if block.shape.dimension == dimension])
    used = np.unique(cells.nodes)
    number = np.full(len(raw.points), -1, dtype=np.int64)
    number[used] = np.arange(len(used))
    points = _flattened(raw.points[used], dimension)
    cells = Block(cells.shape, number[cells.nodes], cells.tags)
    _refuse_flat_cells(points, cells)

    facets, corners = None, {TETRAHEDRON: 3, HEXAHEDRON: 4}.get(cells.shape, dimension)
    sides = [
        b for b in blocks if (b.shape.dimension, len(b.shape.order)) == (dimension - 1, corners)
    ]
    if sides:
        merged = _merged(sides)
        nodes = number[merged.nodes]
        keep = (merged.tags != UNTAGGED) & (nodes >= 0).all(axis=1)
        facets = Block(merged.shape, nodes[keep], merged.tags[keep])
    return points, cells, facets


def _merged(blocks: list[Block]) -> Block:
    """Each element once, with its first tag. Files repeat it for each of its groups."""
    shape, *others = {block.shape for block in blocks}
    if others:
        kinds = " and ".join(sorted(item.name for item in (shape, *others)))
        raise ValueError(f"it mixes {kinds} cells, but a mesh must have one kind")
    nodes = np.concatenate([block.nodes for block in blocks])[:, shape.order]
    tags = np.concatenate([block.tags for block in blocks]).astype(np.int32)
    vertices = np.sort(nodes, axis=1)
    order = np.lexsort([tags == UNTAGGED, *vertices.T])
    is_new = np.append(True, np.diff(vertices[order], axis=0).any(axis=1))
    keep = np.sort(order[is_new])
    return Block(shape, nodes[keep], tags[keep])


def _flattened(points: Array, dimension: int) -> Array:
    """Drop the last coordinates for as long as they are constant."""
    if not np.isfinite(points).all():
        raise ValueError("a node's coordinates are NaN or infinite")
    extent = np.ptp(points, axis=0)
    varying = np.flatnonzero(extent > _THIN * extent.max())
    kept = max(dimension, int(varying.max(initial=0)) + 1)
    if dimension == 1 and kept > 1:
        raise ValueError(
            "it holds only curves. Once there are physical groups, Gmsh saves nothing else: put "
            "the surface into one too"
        )
    return np.ascontiguousarray(points[:, :kept], dtype=float)


def _refuse_flat_cells(points: Array, cells: Block) -> None:
    ends = {QUADRILATERAL: [1, 2], HEXAHEDRON: [1, 2, 4]}.get(cells.shape, slice(1, None))
    edges = points[cells.nodes[:, ends]] - points[cells.nodes[:, :1]]
    gram = edges @ edges.transpose(0, 2, 1)
    flat = np.linalg.det(gram) <= _FLAT * np.diagonal(gram, axis1=1, axis2=2).prod(axis=1)
    if flat.any():
        where = ", ".join(f"{c:.6g}" for c in points[cells.nodes[flat.argmax(), 0]])
        raise ValueError(f"{flat.sum()} of its cells are degenerate, such as one at ({where})")

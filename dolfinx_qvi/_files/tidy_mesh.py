"""Reduces the mesh of a file to what DOLFINx can use: cells of one kind, and their tags."""

from dataclasses import dataclass, replace

import basix
import numpy as np

from dolfinx_qvi._files.groups import Marked, distinct, marked, numbers_by_name
from dolfinx_qvi._files.raw_mesh import UNTAGGED, Block, RawMesh, require_finite
from dolfinx_qvi._files.seams import seam_notices
from dolfinx_qvi._files.shapes import Shape, lagrange, straight
from dolfinx_qvi._files.splitting import SIMPLICES, repeats, split
from dolfinx_qvi._runtime.parallel import Array

_THIN = 1e-12  # A coordinate that varies by this share of the extent varies only by rounding.
_FLAT = 1e-15  # The squared sine between a cell's edges that is lost in a determinant's rounding.
_BOXES = "point", "interval", "quadrilateral", "hexahedron"


@dataclass(frozen=True)
class TidyMesh:
    """The points in use, and the distinct cells.

    Attributes:
        cell: The kind of the cells.
        order: The degree of their coordinates.
        points: The vertices.
        cells: The vertices of each cell, in DOLFINx's order.
        curved: The coordinates of each cell's nodes, unless the cells are straight.
        marks: The tagged entities, by dimension.
        names: The number of each named group.
        notices: What the user should know.
    """

    cell: str
    order: int
    points: Array
    cells: Array
    curved: Array | None
    marks: dict[int, Marked]
    names: dict[str, int]
    notices: list[str]

    def emptied(self) -> "TidyMesh":
        """The same without any rows, for the ranks that have not read the file."""
        marks = {d: Marked(m.vertices[:0], m.values[:0], m.groups) for d, m in self.marks.items()}
        curved = None if self.curved is None else self.curved[:0]
        return replace(
            self, points=self.points[:0], cells=self.cells[:0], curved=curved, marks=marks
        )


def tidied(raw: RawMesh) -> TidyMesh:
    """Raises ``ValueError`` unless the elements of the highest dimension make a mesh."""
    points, dimension, notices = raw.checked_points().astype(float), raw.dimension, raw.notices[:]
    if dimension == 0:
        raise ValueError("it holds no cells")
    blocks, names = _named(raw)
    top = _by_shape([block for block in blocks if block.shape.dimension == dimension])
    in_use = np.zeros(len(points), bool)
    for block in top:
        in_use[block.nodes] = True
    points = points[:, : spanned(points[in_use], dimension)]
    cell, order = _kind(top, notices)

    parts = [_cells(block, cell, points) for block in top]
    cells, x = map(np.concatenate, zip(*parts, strict=True))
    first, _ = distinct(cells)
    cells, curved = cells[first], x[first] if order > 1 else None
    used = np.flatnonzero(np.bincount(cells.ravel()))
    number = np.full(len(points), -1)
    number[used] = np.arange(len(used))
    _refuse_flat_cells(cell, points, cells)
    if curved is not None:
        _refuse_folded_cells(cell, order, curved)

    blocks += _between_nodes(raw.node_sets, cell, cells, number >= 0)
    marks = {}
    for d in range(dimension + 1):
        own = [b for b in blocks if b.shape.dimension == d and (b.tags != UNTAGGED).any()]
        kind = (SIMPLICES if cell in SIMPLICES else _BOXES)[d]
        if found := _marks(_by_shape(own), kind, points if d == dimension else None, notices):
            marks[d] = replace(found, vertices=number[found.vertices])
    points, cells = np.ascontiguousarray(points[used]), number[cells]
    notices += seam_notices(cell, points, cells, is_curved=order > 1)
    return TidyMesh(cell, order, points, cells, curved, marks, names, notices)


def spanned(points: Array, dimension: int) -> int:
    """How many coordinates are left, once the last are dropped for as long as they are constant."""
    require_finite(points)
    if points.shape[1] < dimension:
        raise ValueError(f"its cells have {dimension} dimensions, but its points have fewer")
    extent = np.ptp(points, axis=0)
    return max(dimension, int(np.flatnonzero(extent > _THIN * extent.max()).max(initial=0)) + 1)


def _named(raw: RawMesh) -> tuple[list[Block], dict[str, int]]:
    """The blocks, with each group under the number of its name too."""
    blocks = [block for block in raw.blocks if len(block.nodes)]
    taken = {(b.shape.dimension, n) for b in blocks for n in np.unique(b.tags).tolist()}
    names, aliases = numbers_by_name(raw.names, taken)
    for dimension, own, alias in aliases:
        for block in (b for b in raw.blocks if b.shape.dimension == dimension):
            if len(nodes := block.nodes[block.tags == own]):
                blocks.append(Block(block.shape, nodes, np.full(len(nodes), alias)))
    return blocks, names


def _by_shape(blocks: list[Block]) -> list[Block]:
    """Few large blocks in place of many small ones."""
    alike: dict[tuple[Shape, bool], list[Block]] = {}
    for block in blocks:
        alike.setdefault((block.shape, block.yields), []).append(block)
    return [
        Block(shape, np.vstack([b.nodes for b in own]), np.hstack([b.tags for b in own]), yields)
        for (shape, yields), own in alike.items()
    ]


def _kind(top: list[Block], notices: list[str]) -> tuple[str, int]:
    """The cell and the order of the mesh."""
    (order, *others), shape = {block.shape.order for block in top}, top[0].shape
    if others:
        raise ValueError("it mixes cells of different orders: mesh it again with one order")
    kinds = {block.shape.cell for block in top}
    if kinds <= {*SIMPLICES}:
        return shape.cell, order
    if any(repeats(block.nodes[:, block.shape.corners]).any() for block in top):
        kinds.add("collapsed")
    if len(kinds) == 1 and shape.cell in _BOXES:
        return shape.cell, order
    simplices = "triangles" if shape.dimension == 2 else "tetrahedra"
    notices.append(f"its {' and '.join(sorted(kinds))} cells have been split into {simplices}")
    return SIMPLICES[shape.dimension], order


def _pieces(block: Block, cell: str, points: Array | None) -> tuple[Array, Array, Array | None]:
    """The vertices of its elements as such cells, their parents, and their corners in those."""
    vertices = block.nodes[:, block.shape.corners]
    if block.shape.cell == cell:
        return vertices, np.arange(len(vertices)), None
    parents, corners = split(block.shape.cell, vertices, points)
    return vertices[parents[:, None], corners], parents, corners


def _cells(block: Block, cell: str, points: Array) -> tuple[Array, Array]:
    """Their vertices, and the coordinates of their nodes if they are curved."""
    shape, (vertices, parents, corners) = block.shape, _pieces(block, cell, points)
    if not np.bincount(parents, minlength=len(block.nodes)).all():
        raise ValueError("some of its cells are degenerate: they have too few distinct vertices")
    if shape.order == 1:
        return vertices, np.empty(0)
    nodes, x = lagrange(cell, shape.order).points, points[block.nodes[parents]]
    if corners is None:
        return vertices, shape.weights(nodes) @ x
    linear = lagrange(cell, 1).tabulate(0, nodes)[0, :, :, 0]
    cuts, which = np.unique(corners, axis=0, return_inverse=True)
    weights = np.array([shape.weights(linear @ shape.nodes[shape.corners][cut]) for cut in cuts])
    return vertices, weights[which.ravel()] @ x


def _marks(
    blocks: list[Block], cell: str, points: Array | None, notices: list[str]
) -> Marked | None:
    """The tags of the entities of this kind."""
    rows = []
    for block in blocks:
        if block.shape.cell == cell or cell in SIMPLICES:
            vertices, parents, _ = _pieces(block, cell, points)
            rows.append((vertices, block.tags[parents], np.full(len(parents), block.yields)))
        else:
            notices.append(
                f"its tagged {block.shape.cell}s are no sides of its cells, and are left out"
            )
    found, lost = marked(*map(np.concatenate, zip(*rows, strict=True))) if rows else (None, 0)
    if lost:
        notices.append(
            f"two of its sets of tags use the same numbers, so {lost} {cell} elements that are in "
            "both keep only the first set's tag"
        )
    return found


def _between_nodes(
    sets: dict[int, Array], cell: str, cells: Array, is_vertex: Array
) -> list[Block]:
    """The vertices in each set of nodes, and the boundary facets that have no others."""
    if not sets:
        return []
    facets = basix.topology(basix.CellType[cell])[-2]
    sides = cells[:, facets].reshape(-1, len(facets[0]))
    first, which = distinct(sides)
    outer, blocks = sides[first[np.bincount(which) == 1]], []
    shape = straight(basix.cell.subentity_types(basix.CellType[cell])[-2][0].name)
    for tag, nodes in sets.items():
        between = outer[np.isin(outer, nodes).all(axis=1)][:, shape.corners]
        for own, rows in (shape, between), (straight("point"), nodes[is_vertex[nodes], None]):
            blocks.append(Block(own, rows, np.full(len(rows), tag)))
    return blocks


def _refuse_flat_cells(cell: str, points: Array, cells: Array) -> None:
    ends = {"quadrilateral": [1, 2], "hexahedron": [1, 2, 4]}.get(cell, slice(1, None))
    edges = points[cells[:, ends]] - points[cells[:, :1]]
    gram = edges @ edges.transpose(0, 2, 1)
    flat = np.linalg.det(gram) <= _FLAT * np.diagonal(gram, axis1=1, axis2=2).prod(axis=1)
    _refuse(flat, "degenerate", points[cells[flat.argmax(), 0]])


def _refuse_folded_cells(cell: str, order: int, x: Array) -> None:
    """Integrals over a cell that turns inside out somewhere would count a part of it twice."""
    inside, _ = basix.make_quadrature(basix.CellType[cell], 2 * order)
    if x.shape[2] == inside.shape[1]:
        slopes = lagrange(cell, order).tabulate(1, inside)[1:, :, :, 0].swapaxes(0, 1)
        signs = sum((np.sign(np.linalg.det(slope @ x)) for slope in slopes), np.zeros(len(x)))
        folded = np.abs(signs) < len(slopes)
        _refuse(folded, "so curved that they turn inside out", x[folded.argmax(), 0])


def _refuse(faulty: Array, fault: str, point: Array) -> None:
    if faulty.any():
        where = ", ".join(f"{c:.6g}" for c in point)
        raise ValueError(f"{faulty.sum()} of its cells are {fault}, such as one at ({where})")

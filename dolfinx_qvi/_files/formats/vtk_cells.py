"""Makes a mesh of VTK's cells, which its XML format and its older one describe alike."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from dolfinx_qvi._files.formats.records import by_length
from dolfinx_qvi._files.formats.source import require_memory
from dolfinx_qvi._files.raw_mesh import Block, RawMesh, likely_tags, widened
from dolfinx_qvi._files.shapes import SUPPORTED, Shape, straight, vtk_shape
from dolfinx_qvi._runtime.parallel import Array

Arrays = Mapping[str, Callable[[], Array]]  # By name. Each is decoded only if it is needed.

EMPTY, POLY_VERTEX, LINE, POLY_LINE, STRIP, POLYGON, PIXEL, VOXEL = 0, 2, 3, 4, 6, 7, 8, 11
GHOSTS, DUPLICATE, HIDDEN = "vtkGhostType", 1, 32  # An array of VTK's, and two bits of its cells.
_ORDERS = "HigherOrderDegrees"  # The array with those of each Lagrange cell.
_BYTES_PER_POINT = 24  # At least, however well the file has compressed or implied them.
_SLIVER = 1e-6  # Of a polygon's area. A smaller triangle may be a line but for the file's rounding.
_FIXED = {
    "point": {1: 1},
    "interval": {LINE: 2, 21: 3, 35: 4},
    "triangle": {5: 3, 22: 6},
    "quadrilateral": {PIXEL: 4, 9: 4, 23: 8, 28: 9},
    "tetrahedron": {10: 4, 24: 10},
    "hexahedron": {VOXEL: 8, 12: 8, 25: 20, 29: 27},
    "prism": {13: 6},
    "pyramid": {14: 5},
}
_ELEMENTS = {code: (cell, size) for cell, own in _FIXED.items() for code, size in own.items()}
_LAGRANGE = dict(enumerate([*_FIXED][1:], 68))
_OTHERS = {
    "triangle strip": [STRIP],
    "prism over a pentagon or a hexagon": [15, 16],
    "curved prism or pyramid": [26, 27, 31, 32, 37],
    "cell with an order for each direction": [30, 33],
    "triangle with 7 nodes": [34],
    "curved polygon": [36],
    "polyhedron": [41, 42],
    "Bézier cell": range(75, 82),
}
_REMEDY = "convert its cells with triangulate() in PyVista, or with Tetrahedralize in ParaView"


@dataclass(frozen=True)
class Cells:
    """VTK's code for each cell, and where in one long list its nodes are."""

    codes: Array
    starts: Array
    sizes: Array
    nodes: Array


def require_points(count: int) -> None:
    """Raise unless so many points or cells might fit into the memory."""
    require_memory(_BYTES_PER_POINT * count)


def vtk_mesh(points: Array, cells: Cells, data: Arrays, left_out: int = HIDDEN) -> RawMesh:
    """The cells with the tags among their ``data``, but for ghosts with these bits."""
    count, mesh = len(cells.codes), RawMesh(points, [])
    _check(cells)
    _require_one_order(cells, data)
    tags = likely_tags(data, lambda name: data[name](), count)
    shown = cells.codes != EMPTY
    if GHOSTS in data and len(ghosts := data[GHOSTS]()) == count:
        shown &= ghosts.astype(int) & left_out == 0
    for code in np.unique(cells.codes[shown]).tolist():
        chosen = np.flatnonzero(shown & (cells.codes == code))
        for rows, places in by_length(cells.starts[chosen], cells.sizes[chosen]):
            shape, nodes = _elements(mesh, code, cells.nodes[places])
            own = tags[chosen[rows]].repeat(len(nodes) // len(rows))
            mesh.blocks.append(Block(shape, nodes, own))
    return mesh


def _check(cells: Cells) -> None:
    if len(cells.codes) != len(cells.sizes):
        raise ValueError(
            f"it is truncated or damaged: it has {len(cells.codes)} types for "
            f"{len(cells.sizes)} cells"
        )
    within = (cells.starts >= 0) & (cells.sizes >= 0) & (cells.sizes <= len(cells.nodes))
    if not within.all() or (cells.starts + cells.sizes > len(cells.nodes)).any():
        raise ValueError("it is truncated or damaged: its cells reach beyond their list of nodes")


def _require_one_order(cells: Cells, data: Arrays) -> None:
    """The number of its nodes does not tell a cell of the orders 2 and 3 from one of order 3."""
    if _ORDERS in data and len(values := data[_ORDERS]()) == 3 * len(cells.codes):
        orders = values.reshape(-1, 3)
        for code, dimension in (70, 2), (72, 3):
            if np.diff(orders[cells.codes == code, :dimension]).any():
                raise _unsupported("cell with an order for each direction")


def _unsupported(name: str) -> ValueError:
    return ValueError(f"it has cells of a valid but unsupported type, the {name}: {_REMEDY}")


def _elements(mesh: RawMesh, code: int, nodes: Array) -> tuple[Shape, Array]:
    """What these cells consist of. Each gives equally many elements."""
    size = nodes.shape[1]
    if code == POLY_VERTEX:
        return straight("point"), nodes.reshape(-1, 1)
    if code == POLY_LINE:
        return straight("interval"), np.stack([nodes[:, :-1], nodes[:, 1:]], 2).reshape(-1, 2)
    if code == POLYGON and size > 4:
        return straight("triangle"), _around_centres(mesh, nodes)
    if code == POLYGON:
        return vtk_shape("quadrilateral" if size == 4 else "triangle", size), nodes
    if code in _LAGRANGE:
        shape = vtk_shape(_LAGRANGE[code], size)
        return shape, _in_new_order(mesh, shape, nodes) if shape.cell == "hexahedron" else nodes
    if code not in _ELEMENTS:
        name = next((name for name, codes in _OTHERS.items() if code in codes), None)
        unknown = ValueError(f"it has cells of the unsupported type {code}: {SUPPORTED}")
        raise _unsupported(name) if name else unknown
    cell, expected = _ELEMENTS[code]
    if size != expected:
        raise ValueError(f"it is damaged: a cell of type {code} has {size} nodes, not {expected}")
    shape = vtk_shape(cell, size)
    return shape, nodes[:, shape.corners] if code in (PIXEL, VOXEL) else nodes


def _places(mesh: RawMesh, nodes: Array) -> Array:
    points = mesh.checked_points()
    if nodes.min() < 0 or nodes.max() >= len(points):
        raise ValueError("an element refers to a node that does not exist")
    return widened(points[nodes.ravel()].astype(float)).reshape(*nodes.shape, 3)


def _around_centres(mesh: RawMesh, polygons: Array) -> Array:
    """Triangles that meet in new nodes. A fan from a corner is flat along a straight side."""
    x, points = _places(mesh, polygons), mesh.checked_points()
    centres = x.mean(axis=1, keepdims=True)
    normals = np.cross(x - centres, np.roll(x, -1, axis=1) - centres)
    whole = normals.sum(axis=1, keepdims=True)
    if ((normals * whole).sum(axis=2) <= _SLIVER * (whole**2).sum(axis=2)).any():
        raise _unsupported("polygon whose centre does not see all its sides")
    new = np.broadcast_to(len(points) + np.arange(len(x))[:, None], polygons.shape)
    mesh.points = np.concatenate([points, centres[:, 0, : points.shape[1]]])
    mesh.notices[:] = ["its polygons have been split into triangles"]
    return np.stack([polygons, np.roll(polygons, -1, axis=1), new], axis=2).reshape(-1, 3)


def _in_new_order(mesh: RawMesh, shape: Shape, nodes: Array) -> Array:
    """VTK 9 swapped the last two edges of a Lagrange hexahedron, and not every file tells which.

    So the order is taken in which the first of them lies beside its corners, 2 and 6.
    """
    if not (inner := shape.order - 1):
        return nodes
    last_two = np.arange(8 + 10 * inner, 8 + 12 * inner)
    first, second, a, b = _places(mesh, nodes[:, [*last_two[::inner], 2, 3]]).swapaxes(0, 1)
    if np.sign(((first - second) * (a - b)).sum(axis=1)).sum() < 0:
        nodes[:, last_two] = nodes[:, np.roll(last_two, inner)]
    return nodes

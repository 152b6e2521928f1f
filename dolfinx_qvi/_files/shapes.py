"""The kinds of element in mesh files, each known by where its nodes lie in DOLFINx's cell."""

from dataclasses import dataclass
from functools import cache

import basix
import dolfinx
import numpy as np

from dolfinx_qvi._runtime.parallel import Array

SUPPORTED = (
    "use intervals, triangles, quadrilaterals, tetrahedra or hexahedra of order 1, 2 or 3, or "
    "prisms and pyramids of order 1"
)
# For each cell, the order that each number of nodes has. Negative ones lack the inner nodes.
_ORDERS = {
    "point": {1: 1},
    "interval": {2: 1, 3: 2, 4: 3},
    "triangle": {3: 1, 6: 2, 10: 3},
    "quadrilateral": {4: 1, 9: 2, 16: 3, 8: -2, 12: -3},
    "tetrahedron": {4: 1, 10: 2, 20: 3},
    "hexahedron": {8: 1, 27: 2, 64: 3, 20: -2, 32: -3},
    "prism": {6: 1},
    "pyramid": {5: 1},
}
# Files go around a quadrilateral, and DOLFINx goes across it.
_CORNERS = {
    "quadrilateral": [0, 1, 3, 2],
    "pyramid": [0, 1, 3, 2, 4],
    "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6],
}
# The edges, faces and interiors by their corners, in the order in which Gmsh lists their nodes.
_GMSH_ENTITIES = {
    "interval": "01",
    "triangle": "01 12 20 012",
    "quadrilateral": "01 12 23 30 0123",
    "tetrahedron": "01 12 20 30 32 31 021 013 032 312",
    "hexahedron": "01 03 04 12 15 23 26 37 45 47 56 67 0321 0154 0473 1265 2376 4567 01234567",
}


@dataclass(frozen=True, eq=False)
class Shape:
    """A kind of element.

    Attributes:
        cell: DOLFINx's name of its cell.
        order: The degree of its coordinates.
        nodes: Their reference coordinates, in the file's order. The corners come first.
    """

    cell: str
    order: int
    nodes: Array

    @property
    def size(self) -> int:
        """The number of its nodes."""
        return len(self.nodes)

    @property
    def dimension(self) -> int:
        """That of its cell."""
        return self.nodes.shape[1]

    @property
    def corners(self) -> list[int]:
        """Their places among its nodes, in DOLFINx's order."""
        return _corners(self.cell)

    def weights(self, points: Array) -> Array:
        """For each of these reference points, the share of each node in its place."""
        complete = _ORDERS[self.cell][self.size] > 0
        element = lagrange(self.cell, self.order) if complete else _serendipity(self)
        there, own = (element.tabulate(0, at)[0, :, :, 0] for at in (points, self.nodes))
        return there @ np.linalg.inv(own)


def lagrange(cell: str, order: int) -> basix.finite_element.FiniteElement:
    """The element with evenly spaced nodes, which files have."""
    variant = basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, basix.CellType[cell], order, variant)


@cache
def gmsh_shape(cell: str, size: int) -> Shape:
    """That of Gmsh's element with so many nodes."""
    order, corners = _order(cell, size), _vertices(cell)
    nodes = [corners]
    for entity in _GMSH_ENTITIES[cell].split() if order > 1 else ():
        own = corners[list(map(int, entity))]
        middle = own.mean(axis=0, keepdims=True)
        if len(own) == 3:
            nodes += [middle] * (order == 3)
        else:
            nodes.append(middle if order == 2 else middle + (own - middle) / 3)
    return Shape(cell, order, np.concatenate(nodes)[:size])


@cache
def vtk_shape(cell: str, size: int) -> Shape:
    """That of VTK's, XDMF's and Abaqus's element with so many nodes."""
    if (order := _order(cell, size)) == 1:
        return gmsh_shape(cell, size)
    points = lagrange(cell, order).points
    places = dolfinx.io.utils.cell_perm_vtk(dolfinx.mesh.CellType[cell], len(points))
    return Shape(cell, order, points[np.argsort(places)][:size])


def straight(cell: str) -> Shape:
    """The shape of order 1, which all formats share."""
    return gmsh_shape(cell, min(_ORDERS[cell]))


def _order(cell: str, size: int) -> int:
    if size not in _ORDERS[cell]:
        raise ValueError(f"its {cell} elements with {size} nodes are unsupported: {SUPPORTED}")
    return abs(_ORDERS[cell][size])


def _corners(cell: str) -> list[int]:
    return _CORNERS.get(cell) or list(range(min(_ORDERS[cell])))


def _vertices(cell: str) -> Array:
    if cell == "point":
        return np.empty((1, 0))
    return basix.geometry(basix.CellType[cell])[_corners(cell)]


def _serendipity(shape: Shape) -> basix.finite_element.FiniteElement:
    family, cell = basix.ElementFamily.serendipity, basix.CellType[shape.cell]
    variants = basix.LagrangeVariant.legendre, basix.DPCVariant.legendre
    return basix.create_element(family, cell, shape.order, *variants)

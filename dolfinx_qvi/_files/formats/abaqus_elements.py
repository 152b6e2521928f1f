"""The types of element in Abaqus, and their numbered sides."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dolfinx_qvi._files.formats.abaqus_cards import Card
from dolfinx_qvi._files.formats.source import integers
from dolfinx_qvi._files.groups import distinct
from dolfinx_qvi._files.raw_mesh import Block
from dolfinx_qvi._files.shapes import SUPPORTED, Shape, straight, vtk_shape
from dolfinx_qvi._runtime.parallel import Array

# The families of elements, whose names go on with their number of nodes.
_SOLID = re.compile(r"(?:[ad]?c3d|dcc3d|emc3d|q3d|coh3d|f3d|sc|css)(\d+)")
_PLANE = re.compile(r"(?:cp[se]g?|cg?ax|[ad]c(?:2d|ax)|coh(?:2d|ax)|s?f?m3d|r3d|d?s|stri)(\d)")
_LINE = re.compile(r"(?:t[23]d|dc1d|r2d|rb[23]d|b[23]|pipe[23]|[sm]ax|rax)\d")
_LUMPED = re.compile("mass|rotaryi|heatcap|spring|dashpot|conn|dcoup|gap|joint")
_SOLIDS = {4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 20: "hexahedron"}
_SOLIDS |= {5: "pyramid", 6: "prism"}
_PLANES = {3: "triangle", 6: "triangle"} | dict.fromkeys((4, 8, 9), "quadrilateral")
_SIDES = {  # The corners of the sides S1, S2 and so on.
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30",
    "tetrahedron": "012 031 132 230",
    "pyramid": "0123 041 142 243 340",
    "prism": "012 354 0143 1254 2035",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
}
_SIDE_CELLS = {2: "interval", 3: "triangle", 4: "quadrilateral"}
LABELS = 10**10  # More than Abaqus allows in one instance. The next one's are counted from there.


@dataclass(frozen=True)
class Elements:
    """Those of one card, with their labels and their nodes."""

    shape: Shape
    labels: Array
    nodes: Array


def element_table(card: Card) -> tuple[Shape | None, Array]:
    """The shape, unless they are springs or the like, and rows of a label and the nodes."""
    kind = card.label("type")
    if _LUMPED.match(kind):
        return None, np.array([[int(row[0]) % LABELS] for row in card.rows()], int).reshape(-1, 1)
    cell, size = None, 0
    if _LINE.match(kind):  # A beam may have a further node for its orientation.
        table = card.table(2)
        size = 3 if re.match(r"(.+d3|b.2|pipe.2|.ax2)", kind) and table.shape[1] > 3 else 2
        size = table.shape[1] - 1 if kind.startswith("b33") else size  # As meshio writes it.
        return vtk_shape("interval", size), integers(table[:, : 1 + size], "a list of elements")
    for pattern, cells in (_SOLID, _SOLIDS), (_PLANE, _PLANES):
        if cell is None and (found := pattern.match(kind)):
            cell, size = cells.get(int(found[1])), int(found[1])
    if cell is None:
        raise ValueError(f"it has elements of the unsupported type {kind.upper()}: {SUPPORTED}")
    words = card.integers()
    if len(words) % (1 + size):
        raise ValueError(f"its list of {kind.upper()} elements is truncated or damaged")
    return vtk_shape(cell, size), words.reshape(-1, 1 + size)


def middle_last(own: Elements, nodes: Array, points: Array) -> Array:
    """Abaqus lists the middle of a curved line second, and meshio writes it third."""
    if (own.shape.cell, own.shape.size) != ("interval", 3):
        return nodes
    second, third = (np.abs(points[nodes[:, i]] - points[nodes[:, 0]]).sum(axis=1) for i in (1, 2))
    return np.where((second < third)[:, None], nodes[:, [0, 2, 1]], nodes)


def tagged(lists: list[Elements], members: Array, side: str, tag: int) -> Iterator[Block]:
    """These elements or, if a side such as S2 is named, that side of each."""
    for own in lists:
        shape, nodes = own.shape, own.nodes[np.isin(own.labels, members)]
        if len(nodes) and re.fullmatch(r"[se]\d", side):
            sides = _SIDES.get(shape.cell, "").split()
            if not 0 < int(side[1]) <= len(sides):
                raise ValueError(f"it names the side {side.upper()} of a {shape.cell}")
            corners = list(map(int, sides[int(side[1]) - 1]))
            shape, nodes = straight(_SIDE_CELLS[len(corners)]), nodes[:, corners]
        yield Block(shape, nodes, np.full(len(nodes), tag))


def free_sides(lists: list[Elements]) -> Iterator[tuple[str, Array]]:
    """Names of sides, each with elements of the highest dimension that have no neighbour there."""
    top = max(own.shape.dimension for own in lists)
    sides = [
        (f"s{number}", own.labels, own.nodes[:, list(map(int, corners))])
        for own in lists
        for number, corners in enumerate(_SIDES.get(own.shape.cell, "").split(), 1)
        if own.shape.dimension == top
    ]
    for size in {nodes.shape[1] for *_, nodes in sides}:
        alike = [side for side in sides if side[2].shape[1] == size]
        _, which = distinct(np.concatenate([nodes for *_, nodes in alike]))
        cuts = np.cumsum([len(labels) for _, labels, _ in alike[:-1]], dtype=int)
        alone = np.split(np.bincount(which)[which] == 1, cuts)
        yield from ((name, own[free]) for (name, own, _), free in zip(alike, alone, strict=True))

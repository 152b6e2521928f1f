"""Reads the mesh in an input file of Abaqus or CalculiX, with its sets and surfaces as groups.

meshio's reader keeps only the last list of nodes, and knows no instances and no surfaces.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dolfinx_qvi._files.formats.abaqus_cards import Card, instances, read_cards
from dolfinx_qvi._files.formats.source import integers
from dolfinx_qvi._files.raw_mesh import UNTAGGED, Block, Labels, RawMesh, widened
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
_LABELS = 10**10  # More than Abaqus allows in one instance. The next one's are counted from there.


@dataclass(frozen=True)
class _Elements:
    shape: Shape
    labels: Array
    nodes: Array


class _Model:
    """The nodes, elements and sets of all instances, with labels that tell the instances apart."""

    def __init__(self) -> None:
        self.labels, self.points = [np.empty(0, int)], [np.empty((0, 3))]
        self.elements: list[_Elements] = []
        self.lumped: list[Array] = []
        self.scopes: dict[str, int] = {}
        # The members by kind, instance and name, and what the user's names stand for.
        self.sets: dict[tuple[str, str, str], list[Array]] = {}
        self.groups: list[tuple[str, str, Array]] = []

    def add(self, card: Card, scope: str, motion: Array) -> None:
        """Take in a card of this instance, whose points a matrix turns and shifts."""
        first = self.scopes.setdefault(scope, _LABELS * len(self.scopes))
        if card.keyword == "node":
            labels, points = _nodes(card)
            self.labels.append(first + labels)
            self.points.append(points @ motion[:, :3].T + motion[:, 3])
            self._note("nset", card, scope, first + labels)
        elif card.keyword == "element":
            shape, table = _elements(card)
            if shape is None:
                self.lumped.append(first + table[:, 0])
            else:
                self.elements.append(_Elements(shape, first + table[:, 0], first + table[:, 1:]))
            self._note("elset", card, scope, first + table[:, 0])
        elif card.keyword in ("nset", "elset"):
            self._note(card.keyword, card, scope, self._listed(card, scope))
        elif card.keyword == "surface":
            self._add_surface(card, scope)

    def _add_surface(self, card: Card, scope: str) -> None:
        """One group for each side, since a file may give every face a row of its own."""
        kind, by_side = card.options.get("type", "element").lower(), defaultdict(list)
        for member, side, *_ in card.rows() if kind in ("element", "node") else ():
            among, side = ("nset", "nset") if kind == "node" else ("elset", side.lower())
            by_side[side].append(self._members(among, scope, member))
        name = card.options.get("name", "")
        self.groups += [(name, side, _union(members)) for side, members in by_side.items()]

    def _note(self, kind: str, card: Card, scope: str, members: Array) -> None:
        if name := card.options.get(kind):
            self.sets.setdefault((kind, scope, name.lower()), []).append(members)
            if "internal" not in card.options:
                self.groups.append((name, kind, members))

    def _listed(self, card: Card, scope: str) -> Array:
        scope = card.options.get("instance", scope).lower()
        first = self._first(scope)
        if card.keyword == "nset" and "elset" in card.options:
            chosen = self._members("elset", scope, card.options["elset"])
            return _union([own.nodes[np.isin(own.labels, chosen)] for own in self.elements])
        if "generate" in card.options:
            known = self.labels if card.keyword == "nset" else [e.labels for e in self.elements]
            labels, found = _union(known) - first, []
            for start, end, step, *_ in card.rows():
                low, high, stride = (min(int(word or 1), _LABELS) for word in (start, end, step))
                within = labels[(low <= labels) & (labels <= high)]
                found.append(first + within[(within - low) % max(stride, 1) == 0])
            return _union(found)
        if not re.search(rb"[^\d\s,]", card.data):
            return first + card.integers()
        words = [word for row in card.rows() for word in row if word]
        return _union([self._members(card.keyword, scope, word) for word in words])

    def _first(self, scope: str) -> int:
        if scope not in self.scopes:
            raise ValueError(f"it refers to the instance {scope}, which does not exist")
        return self.scopes[scope]

    def _members(self, kind: str, scope: str, word: str) -> Array:
        """Those that a label or the name of a set stands for. It may begin with its instance."""
        name = word.lower()
        if (prefix := name.partition(".")[0]) in self.scopes and "." in name:
            scope, name = prefix, name.partition(".")[2]
        if name.isdecimal():
            return np.array([self._first(scope) + min(int(name), _LABELS)])
        if (kind, scope, name) not in self.sets:
            raise ValueError(f"it refers to the set {word}, which does not exist")
        return _union(self.sets[kind, scope, name])


def read_abaqus(path: Path) -> RawMesh:
    """All instances, each in its place. The groups are numbered from 1, in the file's order."""
    model = _Model()
    for card, scope, motion in instances(read_cards(path)):
        model.add(card, scope, motion)
    if not model.elements:
        raise ValueError(
            "it has no *ELEMENT of a solid, a plane or a line, so it is no Abaqus mesh"
        )
    points = np.concatenate(model.points)
    rows = Labels(np.concatenate(model.labels), points).rows
    lists = [
        _Elements(e.shape, e.labels, _middle_last(e, rows(e.nodes), points)) for e in model.elements
    ]
    mesh = RawMesh(
        points, [Block(e.shape, e.nodes, np.full(len(e.nodes), UNTAGGED)) for e in lists]
    )
    known = _union([own.labels for own in lists] + model.lumped)
    numbers: dict[str, int] = {}
    for name, kind, members in model.groups:
        if name.lower() not in numbers:
            numbers[name.lower()] = len(numbers) + 1
            mesh.names.append((name, -1, len(numbers)))
        tag, nodes = numbers[name.lower()], []
        if kind == "nset":
            nodes = [rows(members, f"the set {name}")]
        elif not np.isin(members, known).all():
            raise ValueError(f"it is truncated or damaged: {name} has elements that do not exist")
        elif not kind:  # A surface without a side is the outside of its elements.
            nodes = [own.nodes[np.isin(own.labels, members)] for own in lists]
        else:
            mesh.blocks += _tagged(lists, members, kind, tag)
        if nodes:
            mesh.node_sets[tag] = _union([*nodes, mesh.node_sets.get(tag, np.empty(0, int))])
    return mesh


def _union(arrays: list[Array]) -> Array:
    return np.unique(np.concatenate([np.empty(0, int), *map(np.ravel, arrays)]))


def _tagged(lists: list[_Elements], members: Array, side: str, tag: int) -> Iterator[Block]:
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


def _nodes(card: Card) -> tuple[Array, Array]:
    table = card.table()
    if table.shape[1] not in (2, 3, 4, 7):  # The last three may give a normal.
        raise ValueError(
            f"its nodes have {table.shape[1] - 1} coordinates. A decimal needs a point"
        )
    points = widened(table[:, 1:4])
    return integers(table[:, 0], "its list of nodes"), points


def _elements(card: Card) -> tuple[Shape | None, Array]:
    """The shape, unless they are springs or the like, and rows of a label and the nodes."""
    kind = card.options.get("type", "").lower()
    if _LUMPED.match(kind):
        return None, np.array([[int(row[0]) % _LABELS] for row in card.rows()], int).reshape(-1, 1)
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


def _middle_last(own: _Elements, nodes: Array, points: Array) -> Array:
    """Abaqus lists the middle of a curved line second, and meshio writes it third."""
    if (own.shape.cell, own.shape.size) != ("interval", 3):
        return nodes
    second, third = (np.abs(points[nodes[:, i]] - points[nodes[:, 0]]).sum(axis=1) for i in (1, 2))
    return np.where((second < third)[:, None], nodes[:, [0, 2, 1]], nodes)

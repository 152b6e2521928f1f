"""Reads the mesh in an input file of Abaqus or CalculiX, with its sets and surfaces as groups.

meshio's reader keeps only the last list of nodes, and knows no instances and no surfaces.
"""

import re
from collections import defaultdict
from collections.abc import Callable
from functools import reduce
from pathlib import Path

import numpy as np

from dolfinx_qvi._files.formats.abaqus_cards import Card, instances, read_cards
from dolfinx_qvi._files.formats.abaqus_elements import (
    LABELS,
    Elements,
    element_table,
    free_sides,
    middle_last,
    tagged,
)
from dolfinx_qvi._files.formats.abaqus_groups import Group, Namesakes
from dolfinx_qvi._files.formats.abaqus_keywords import ADJUSTERS, label
from dolfinx_qvi._files.formats.source import integers
from dolfinx_qvi._files.raw_mesh import UNTAGGED, Block, Labels, RawMesh, widened
from dolfinx_qvi._runtime.parallel import Array

_Surface = dict[str, Array]  # The elements by side, with "" for any free one, or nodes as "nset".
_COMBINATIONS: dict[str, Callable[[Array, Array], Array]] = {
    "union": np.union1d,
    "intersection": np.intersect1d,
    "difference": np.setdiff1d,
}
_STAGES = {"elset": 1, "nset": 2, "surface": 3}  # A card may name what a later one defines.
_NONE = np.empty(0, int)


class _Model:
    """The nodes, elements and sets of all instances, with labels that tell the instances apart."""

    def __init__(self) -> None:
        self.labels, self.points = [_NONE], [np.empty((0, 3))]
        self.elements: list[Elements] = []
        self.lumped: list[Array] = []
        self.scopes: dict[str, int] = {}
        self.sets: dict[tuple[str, str, str], list[Array]] = {}  # By kind, instance and name.
        self.surfaces: dict[tuple[str, str], _Surface | None] = {}  # None if it is unsupported.
        self.notices: list[str] = []

    def add(self, card: Card, scope: str, motion: Array) -> list[tuple[str, str, Array]]:
        """Take in a card of this instance, whose points a matrix turns and shifts.

        Returns:
            The groups that it makes: their names, their kinds or sides, and their members.
        """
        first = self.scopes.setdefault(scope, LABELS * len(self.scopes))
        if card.keyword == "node":
            labels, points = _nodes(card)
            self.labels.append(first + labels)
            self.points.append(points @ motion[:, :3].T + motion[:, 3])
            return self._add_set("nset", card, scope, first + labels)
        if card.keyword == "element":
            shape, table = element_table(card)
            if shape is None:
                self.lumped.append(first + table[:, 0])
            else:
                self.elements.append(Elements(shape, first + table[:, 0], first + table[:, 1:]))
            return self._add_set("elset", card, scope, first + table[:, 0])
        if card.keyword in ("nset", "elset"):
            return self._add_set(card.keyword, card, scope, self._listed(card, scope))
        if card.keyword == "surface":
            return self._add_surface(card, scope)
        if card.keyword in ADJUSTERS:
            self.notices.append(f"its *{card.keyword.upper()} is unsupported, and moves no nodes")
        return []

    def _add_set(
        self, kind: str, card: Card, scope: str, members: Array
    ) -> list[tuple[str, str, Array]]:
        if not (name := card.options.get(kind)):
            return []
        self.sets.setdefault((kind, scope, label(name)), []).append(members)
        return [] if "internal" in card.options else [(name, kind, members)]

    def _add_surface(self, card: Card, scope: str) -> list[tuple[str, str, Array]]:
        name, derived = card.options.get("name", ""), _is_derived(card)
        surface = self._combined(card, scope) if derived else self._sides(card, scope)
        self.surfaces[scope, label(name)] = surface
        if derived and surface is None:
            self.notices.append(
                f"its surface {name} is left out: cropped and analytical surfaces are unsupported"
            )
        return [(name, side, members) for side, members in (surface or {}).items()]

    def _sides(self, card: Card, scope: str) -> _Surface | None:
        """One group for each side, since a file may give every face a row of its own."""
        kind, by_side = card.choice("type", ("element", "node")), defaultdict(list)
        if kind not in ("element", "node"):
            return None
        for member, side, *_ in card.rows():
            among, side = ("nset", "nset") if kind == "node" else ("elset", label(side))
            by_side[re.sub(r"e(?=\d)", "s", side)].append(self._members(among, scope, member))
        return {side: _union(members) for side, members in by_side.items()}

    def _combined(self, card: Card, scope: str) -> _Surface | None:
        if "crop" in card.options:
            return None
        if (how := card.choice("combine", (*_COMBINATIONS,))) not in _COMBINATIONS:
            raise ValueError(f"it has COMBINE={how.upper()}: use UNION, INTERSECTION or DIFFERENCE")
        named = [self._surface(scope, word) for row in card.rows() for word in row if word]
        parts = [part for part in named if part is not None]
        if len(parts) < len(named):
            return None
        parts = parts if how == "union" else list(map(self._with_named_sides, parts))
        return {
            side: reduce(_COMBINATIONS[how], [part.get(side, _NONE) for part in parts])
            for side in dict.fromkeys(side for part in parts for side in part)
        }

    def _with_named_sides(self, surface: _Surface) -> _Surface:
        named = {side: members for side, members in surface.items() if side}
        for side, free in free_sides(self.elements) if "" in surface and self.elements else ():
            named[side] = _union([named.get(side, _NONE), np.intersect1d(free, surface[""])])
        return named

    def _surface(self, scope: str, word: str) -> _Surface | None:
        if (key := self._scoped(scope, word)) not in self.surfaces:
            raise ValueError(f"it refers to the surface {word}, which does not exist")
        return self.surfaces[key]

    def _listed(self, card: Card, scope: str) -> Array:
        scope = card.label("instance", scope)
        first = self._first(scope)
        if card.keyword == "nset" and "elset" in card.options:
            chosen = self._members("elset", scope, card.options["elset"])
            return _union([own.nodes[np.isin(own.labels, chosen)] for own in self.elements])
        if "generate" in card.options:
            if re.search(rb"[^\d\s,+-]", card.data):
                raise ValueError(f"its *{card.line} needs whole numbers: first, last and step")
            known = self.labels if card.keyword == "nset" else [e.labels for e in self.elements]
            labels, found = _union(known) - first, []
            for start, end, step, *_ in card.rows():
                low, high, stride = (min(int(word or 1), LABELS) for word in (start, end, step))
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

    def _scoped(self, scope: str, word: str) -> tuple[str, str]:
        """The instance and the name in a word, which may begin with another instance than this."""
        prefix, dot, name = label(word).partition(".")
        return (prefix, name) if dot and prefix in self.scopes else (scope, label(word))

    def _members(self, kind: str, scope: str, word: str) -> Array:
        """Those that a label or the name of a set stands for."""
        scope, name = self._scoped(scope, word)
        if name.isdecimal():
            return np.array([self._first(scope) + min(int(name), LABELS)])
        if (kind, scope, name) not in self.sets:
            raise ValueError(f"it refers to the set {word}, which does not exist")
        return _union(self.sets[kind, scope, name])


def read_abaqus(path: Path) -> RawMesh:
    """All instances, each in its place. The groups are numbered from 1, in the file's order."""
    model, cards = _Model(), list(instances(read_cards(path)))
    order = sorted(range(len(cards)), key=lambda i: _stage(cards[i][0]))
    groups = {i: model.add(*cards[i]) for i in order}
    if not model.elements:
        raise ValueError(
            "it has no *ELEMENT of a solid, a plane or a line, so it is no Abaqus mesh"
        )
    return _mesh(model, [(cards[i][0], *group) for i in sorted(groups) for group in groups[i]])


def _is_derived(card: Card) -> bool:
    """Whether it makes a surface of others."""
    return "combine" in card.options or "crop" in card.options


def _stage(card: Card) -> tuple[int, bool]:
    return _STAGES.get(card.keyword, 0), _is_derived(card)


def _mesh(model: _Model, listed: list[tuple[Card, str, str, Array]]) -> RawMesh:
    points = np.concatenate(model.points)
    rows = Labels(np.concatenate(model.labels), points).rows
    lists = [
        Elements(e.shape, e.labels, middle_last(e, rows(e.nodes), points)) for e in model.elements
    ]
    blocks = [Block(e.shape, e.nodes, np.full(len(e.nodes), UNTAGGED)) for e in lists]
    mesh = RawMesh(points, blocks, notices=list(dict.fromkeys(model.notices)))
    known = _union([own.labels for own in lists] + model.lumped)
    numbers: dict[str, int] = {}
    groups, by_tag = [], defaultdict(list)
    for card, name, kind, members in listed:
        if label(name) not in numbers:
            numbers[label(name)] = len(numbers) + 1
            mesh.names.append((name.strip(' \t"'), -1, len(numbers)))
        group = Group(
            "surface" if card.keyword == "surface" else kind, numbers[label(name)], [], _NONE
        )
        if kind == "nset":
            group.nodes = rows(members, f"the set {name}")
        elif not np.isin(members, known).all():
            raise ValueError(f"it is truncated or damaged: {name} has elements that do not exist")
        elif not kind:  # A surface without a side is the outside of its elements.
            group.nodes = _union([own.nodes[np.isin(own.labels, members)] for own in lists])
        else:
            group.blocks = [b for b in tagged(lists, members, kind, group.tag) if len(b.nodes)]
        groups.append(group)
        by_tag[group.tag].append(group)
    namesakes = Namesakes(lists)
    for name, _, tag in mesh.names:
        mesh.notices += namesakes.settle(name, by_tag[tag])
        if len(nodes := _union([group.nodes for group in by_tag[tag]])):
            mesh.node_sets[tag] = nodes
    mesh.blocks += [block for group in groups for block in group.blocks]
    return mesh


def _union(arrays: list[Array]) -> Array:
    return np.unique(np.concatenate([_NONE, *map(np.ravel, arrays)]))


def _nodes(card: Card) -> tuple[Array, Array]:
    table = card.table()
    if table.shape[1] not in (2, 3, 4, 7):  # The last three may give a normal.
        raise ValueError(
            f"its nodes have {table.shape[1] - 1} coordinates. A decimal needs a point"
        )
    points = widened(table[:, 1:4])
    return integers(table[:, 0], "its list of nodes"), points

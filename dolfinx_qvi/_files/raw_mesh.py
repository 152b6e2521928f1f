"""A mesh as a file gives it, and what several formats need to make one."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dolfinx_qvi._files.shapes import Shape
from dolfinx_qvi._runtime.parallel import Array

UNTAGGED = np.iinfo(np.int32).min
_LONGEST_RUN = 4096  # Records that are compared at once. More would slow down alternating kinds.
_SEAM = 1e-12  # Of the largest coordinate. Two pieces write a shared node alike, up to rounding.
_LARGEST = 1e40  # The squared volume of a cell with larger coordinates could overflow.
_LIKELY = re.compile("physical|name_to_read|tag|marker|region|material|mat_id|ref|entityid", re.I)
_NEVER = re.compile("geometrical|^vtk")


@dataclass(frozen=True)
class Block:
    """Elements of one shape, by rows of ``points``, each with a tag or ``UNTAGGED``.

    An element comes once for each of its groups.

    Attributes:
        yields: Whether its tags count only for elements that have none from an earlier block.
    """

    shape: Shape
    nodes: Array
    tags: Array
    yields: bool = False


@dataclass
class RawMesh:
    """Points and elements.

    Attributes:
        points: They are ``None`` in a file of tags that relies on those of its mesh.
        names: The name, the dimension (−1 for any) and the number of each named group.
        node_sets: The nodes with each number. It also marks the boundary facets between them.
        notices: What the user should know of how the file was read.
    """

    points: Array | None
    blocks: list[Block]
    names: list[tuple[str, int, int]] = field(default_factory=list)
    node_sets: dict[int, Array] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)

    @property
    def dimension(self) -> int:
        """The highest of its elements'."""
        return max((block.shape.dimension for block in self.blocks if len(block.nodes)), default=0)

    def checked_points(self) -> Array:
        """The points, once all elements are found to refer to them."""
        if self.points is None:
            raise ValueError(
                "it holds no points. If it holds the facet tags of a mesh, pass it with that "
                "mesh's file, as facets= or --facets"
            )
        if self.points.ndim != 2 or not 1 <= self.points.shape[1] <= 3:
            raise ValueError(f"its points have the shape {self.points.shape}")
        for nodes in (block.nodes for block in self.blocks if len(block.nodes)):
            if nodes.min() < 0 or nodes.max() >= len(self.points):
                raise ValueError("an element refers to a node that does not exist")
        return self.points


def require_finite(points: Array) -> None:
    """Raise unless one can compute with these coordinates."""
    if not (np.abs(points, dtype=float) < _LARGEST).all():
        raise ValueError("a node's coordinates are NaN, infinite or absurdly large")


def widened(points: Array, width: int = 3) -> Array:
    """The points with zeros for the coordinates that they lack."""
    return np.pad(points, [(0, 0), (0, width - points.shape[1])])


def runs(words: Array, width: Callable[[Array], int], same: slice) -> Iterator[Array]:
    """Cut records of varying width into tables, in which the columns ``same`` are constant."""
    most = _LONGEST_RUN
    while len(words):
        size = width(words)
        if not 0 < size <= len(words):
            raise ValueError("its list of elements is truncated or damaged")
        table = words[: size * min(len(words) // size, most)].reshape(-1, size)
        differs = (table[:, same] != table[0, same]).any(axis=1)
        table = table[: differs.argmax()] if differs.any() else table
        yield table
        words, most = words[table.size :], min(8 * len(table), _LONGEST_RUN)


class Labels:
    """Finds the rows of points by the numbers that a file gives them."""

    def __init__(self, labels: Array, points: Array) -> None:
        self._labels, self._first, again = np.unique(labels, return_index=True, return_inverse=True)
        if len(self._labels) < len(labels) and (points[self._first[again]] != points).any():
            raise ValueError("it gives one node's number to two different points")

    def rows(self, labels: Array, user: str = "an element") -> Array:
        """Those of the points with these labels."""
        places = np.searchsorted(self._labels, labels)
        if (places == len(self._labels)).any() or (self._labels[places] != labels).any():
            raise ValueError(f"{user} refers to a node that does not exist")
        return self._first[places]


def likely_tags(names: Iterable[str], values_of: Callable[[str], Array], count: int) -> Array:
    """Of a file's values for so many cells, the whole numbers that are most likely to be tags."""
    for name in sorted(names, key=lambda name: not _LIKELY.search(name)):
        if not _NEVER.search(name):
            values = np.ravel(values_of(name))
            small = len(values) == count and (np.abs(values, dtype=float) < -UNTAGGED).all()
            if small and (values == np.rint(values)).all():
                return values.astype(np.int64)
    return np.full(count, UNTAGGED)


def tagged_blocks(tables: Sequence[tuple[Shape, Array]], tags: Array) -> list[Block]:
    """Share out one array of tags over several tables of elements."""
    parts = np.split(tags, np.cumsum([len(nodes) for _, nodes in tables], dtype=int))
    return [Block(*table, part) for table, part in zip(tables, parts, strict=False)]


def joined(pieces: Sequence[RawMesh]) -> RawMesh:
    """One mesh, in which the points that several pieces have are the same."""
    if len(pieces) == 1:
        return pieces[0]
    own = [piece.checked_points() for piece in pieces]
    width, starts = max(x.shape[1] for x in own), np.cumsum([0, *map(len, own)])
    points = np.concatenate([widened(x, width) for x in own])
    same = _welded(points.astype(float), np.repeat(np.arange(len(own)), np.diff(starts)))
    blocks = [
        replace(block, nodes=same[start + block.nodes])
        for piece, start in zip(pieces, starts, strict=False)
        for block in piece.blocks
    ]
    kept, number = np.unique(same, return_inverse=True)
    blocks = [replace(block, nodes=number[block.nodes]) for block in blocks]
    notices = dict.fromkeys(notice for piece in pieces for notice in piece.notices)
    return RawMesh(points[kept], blocks, notices=list(notices))


def _welded(points: Array, pieces: Array) -> Array:
    """For each point, the first of an earlier piece that lies in the same place, or itself."""
    from scipy.spatial import KDTree

    require_finite(points)
    same, reach = np.arange(len(points)), _SEAM * np.abs(points).max(initial=0)
    places, first, again = np.unique(points, axis=0, return_index=True, return_inverse=True)
    earliest = first.copy()
    for a, b in (near := KDTree(places).query_pairs(reach, output_type="ndarray").T), near[::-1]:
        np.minimum.at(earliest, a, first[b])
    twins = earliest[again.ravel()]
    return np.where(pieces[twins] < pieces, twins, same)

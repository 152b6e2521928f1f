"""Quadrature that resolves jumps and layers, however thin they are.

An entity is halved until the data in each box are smooth, or vary along one direction only. Each
box is then crossed by a few *chords*, and each chord is cut into segments on which the data are
smooth. So the work grows with the logarithm of a layer's width, and not with its inverse.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import pairwise

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_qvi._fem.points import Points, inverted, volumes
from dolfinx_qvi._fem.regions import Batch
from dolfinx_qvi._fem.terms import evaluate
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._studies.adaptivity.boxes import Boxes
from dolfinx_qvi._studies.adaptivity.interval_arithmetic import Findings, IntervalTest

_LEAST_ORDER = 4  # The Gauss points on a segment, on which the scales of a doubt rest.
_ALIGNED = 0.8  # The cosine of the angle by which the normals of one layer may differ in a box.
_DEEPEST = 24  # Halvings of an entity. A patch of that size holds 1e-14 of its area.
# Only the edge of a feature in 3D, or a ripple far too fine, keeps so many boxes of one entity, or
# segments of one chord, in doubt at once. They are then sampled as they are.
_MOST_BOXES, _MOST_SEGMENTS = 48, 256
_MOST_CUTS = 100  # In a row. Half as many halvings reach rounding.
_STEP = 1e-3  # Of a box, for a difference quotient that need only give a direction.
_THIN = 0.1  # Of a box. A smooth layer that is narrower is like a jump to the chords beside it.
_SLIVER = 1e-4  # Of a box. Chords through less of it than this would weigh nothing.
# So many entities are examined at once, by dimension, and so many segments are evaluated.
_ENTITIES, _SEGMENTS = {1: 4000, 2: 2000, 3: 500}, 4000


def has_chords_everywhere(mesh: Mesh) -> bool:
    """Whether smooth data need them too.

    One degree more adds a single function to an interval, and symmetry about its centre can hide
    any error from that. No neighbour would ever split such a cell, as it would a triangle.
    """
    return mesh.topology.dim == 1


def doubtful_cells(test: IntervalTest, batch: Batch) -> Array:
    """The cells of those entities in which the data may not be smooth."""
    if not test:
        return batch.cells[:0]
    flags = [_examined(test, Boxes.whole(few)).doubtful for few in _in_groups(batch)]
    return batch.cells[np.concatenate([np.empty(0, bool), *flags])]


def covers(test: IntervalTest, batch: Batch, degree: int) -> list["Cover"]:
    """Those of all its entities, for products of two functions of this degree."""
    return [Cover(test, few, degree) for few in _in_groups(batch)]


def _in_groups(batch: Batch) -> Iterator[Batch]:
    many = _ENTITIES[batch.dim]
    for start in range(0, len(batch.cells), many):
        yield replace(batch, cells=batch.cells[start : start + many])


@cache
def gauss(order: int) -> tuple[Array, Array]:
    """The points and weights of the rule on (0, 1)."""
    points, weights = np.polynomial.legendre.leggauss(order)
    return (points + 1) / 2, weights / 2


@dataclass(frozen=True)
class Chords:
    """All chords of some entities, in the order of those, and their segments in order along each.

    Attributes:
        lines: The chords, as boxes that have a length along one axis only.
        boxes: The number of the box that each crosses.
        widths: The share of the cube's cross-section that each stands for.
        normals: For each, the direction in which the data vary.
        owners: The chord of each segment.
        limits: The start and the end of each segment, as shares of its chord.
        order: The number of Gauss points on a segment.
    """

    lines: Boxes
    boxes: Array
    widths: Array
    normals: Array
    owners: Array
    limits: Array
    order: int

    @cached_property
    def cells(self) -> Array:
        """That of each chord."""
        return self.lines.cubes.batch.cells[self.lines.entities]

    @cached_property
    def firsts(self) -> Array:
        """The first segment of each chord."""
        return np.flatnonzero(np.diff(self.owners, prepend=-1))

    @cached_property
    def leaders(self) -> Array:
        """The first chord of each entity."""
        return np.flatnonzero(np.diff(self.cells, prepend=-1))

    @cached_property
    def spans(self) -> Array:
        """The vector from the start of each chord to its end."""
        ends = self.lines.points(np.array([0.0, 1.0])).x
        return ends[len(self.lines) :] - ends[: len(self.lines)]

    def shares(self, within: Array | None = None) -> Array:
        """By segment, how far along the chord its Gauss points lie, or else these shares of it."""
        within = gauss(self.order)[0] if within is None else within
        return self.limits[:, :1] + within * np.diff(self.limits)

    def points(self, within: Array | None = None) -> Points:
        """Those, segment after segment."""
        places = self._places(self.shares(within))
        entities = self.lines.entities[self.owners].repeat(len(places) // len(self.owners))
        return self.lines.cubes.at(entities, places)

    @cached_property
    def steps(self) -> Array:
        """By segment, the share of the chord that each Gauss point stands for."""
        return gauss(self.order)[1] * np.diff(self.limits)

    @cached_property
    def weights(self) -> Array:
        """Likewise the length, area or volume."""
        lines = self.lines
        density = volumes(lines.cubes.tangents(self.points(), self._places(self.shares())))
        whole = self.widths * (lines.high - lines.low).max(axis=1)
        return whole[self.owners, None] * self.steps * density.reshape(-1, self.order)

    def sum(self, values: Array) -> Array:
        """For each chord, that of its points' values."""
        return np.add.reduceat(values.sum(axis=1), self.firsts)

    def max(self, values: Array) -> Array:
        """Likewise the largest."""
        return np.maximum.reduceat(values.max(axis=1), self.firsts)

    def _places(self, shares: Array) -> Array:
        lines = self.lines[self.owners]
        places = lines.low[:, None] + shares[:, :, None] * (lines.high - lines.low)[:, None]
        return places.reshape(-1, places.shape[2])


class Cover:
    """The boxes and chords of some entities.

    Attributes:
        boxes: All of them, parents before their children.
        parents: That of each box, or −1 for a whole entity.
        generations: Where each begins among the boxes, and where the last ends.
        chords: Those of the boxes without children, in groups of a handy size.
    """

    def __init__(self, test: IntervalTest, batch: Batch, degree: int) -> None:
        self._test, order = test, max(_LEAST_ORDER, degree + 1)
        leaves, masks, axes = self._subdivide(Boxes.whole(batch))
        # A cross-section in 3D has many chords, but a small box needs fewer than a whole cell.
        halvings = np.searchsorted(self.generations, leaves, side="right") - 1
        many = np.maximum(max(degree + 1, 3) - halvings // 2, 2) if batch.dim == 3 else order
        lines, crossed, widths = self._lines(self.boxes[leaves], axes, many + 0 * leaves)
        in_order = np.argsort(lines.entities, kind="stable")
        lines, crossed, widths = lines[in_order], crossed[in_order], widths[in_order]
        normals = self._normals(lines, self.boxes[leaves[crossed]], masks[crossed])
        owners, limits = _between(len(lines), *_cuts(test, lines)[:2], 0.0)
        entities = np.unique(lines.entities[owners[::_SEGMENTS]])
        ends = [*np.searchsorted(lines.entities, entities), len(lines)]
        self.chords = []
        for start, end in pairwise(ends):
            own, its = slice(start, end), slice(*np.searchsorted(owners, [start, end]))
            columns = lines[own], leaves[crossed[own]], widths[own], normals[own]
            self.chords.append(Chords(*columns, owners[its] - start, limits[its], order))

    def _subdivide(self, boxes: Boxes) -> tuple[Array, Array, Array]:
        """The numbers of the boxes without children, their masks, and the axes of their chords."""
        everything, parents, leaves = [], [np.full(len(boxes), -1)], []
        self.generations = [0]
        while len(boxes):
            numbers = self.generations[-1] + np.arange(len(boxes))
            everything.append(boxes)
            self.generations.append(self.generations[-1] + len(boxes))
            mask = _examined(self._test, boxes).mask
            is_layered, axes = self._directions(boxes, mask)
            crowd = np.bincount(boxes.entities, ~is_layered)[boxes.entities]
            final = is_layered | (crowd > _MOST_BOXES) | (len(everything) > _DEEPEST)
            leaves.append((numbers[final], mask[final], axes[final]))
            boxes, halved = _halves(boxes[~final])
            parents.append(numbers[~final][halved])
        self.boxes, self.parents = Boxes.joined(everything), np.concatenate(parents)
        numbers, masks, axes = map(np.concatenate, zip(*leaves, strict=True))
        return numbers, masks, axes

    def _directions(self, boxes: Boxes, mask: Array) -> tuple[Array, Array]:
        """Whether the data vary along one direction, and flags for the axis that is nearest."""
        dim = boxes.cubes.dim
        if dim == 1:
            return np.ones(len(boxes), bool), np.ones((len(boxes), 1), bool)
        inner = 0.5 + (boxes.corners - 0.5) * (1 - 10 * _STEP)
        sides = _unit(boxes.sides(inner))
        first, agreement = np.zeros(sides[0, :, 0].shape), np.ones(len(boxes))
        slant = np.ones((len(boxes), dim))
        for normals in self._gradients(boxes.points(inner), boxes, mask):
            known = normals.any(axis=2)
            for normal in normals:
                first = np.where(first.any(axis=1, keepdims=True), first, normal)
            cosines = np.where(known, np.abs((normals * first).sum(axis=2)), 1.0)
            agreement = np.minimum(agreement, cosines.min(axis=0))
            along = np.einsum("cbax,cbx->cba", sides, normals)
            along *= np.sign((normals * first).sum(axis=2))[:, :, None]
            along *= np.sign(along.sum(axis=0))  # An axis that turns through the layer is no use.
            slant = np.minimum(slant, np.where(known[:, :, None], along, 1.0).min(axis=0))
        return agreement > _ALIGNED, np.eye(dim, dtype=bool)[slant.argmax(axis=1)]

    def _gradients(self, points: Points, boxes: Boxes, mask: Array) -> Iterator[Array]:
        """For each cause, by place and box, the direction of its argument's gradient, or zero."""
        arguments = list(self._test.arguments(mask))
        axes, places = boxes.cubes.axes, len(points.cells) // len(boxes)
        step = _STEP * np.tile((boxes.high - boxes.low).min(axis=1), places)[:, None]
        moved = np.concatenate([points.reference + step * axis for axis in (0 * axes[0], *axes)])
        near = Points(points.mesh, np.tile(points.cells, len(axes) + 1), moved, points.facet)
        values = evaluate((term for term, _ in arguments), near)
        inverse = inverted(axes @ points.tangents)
        for term, flags in arguments:
            here, *there = values[term].reshape(len(axes) + 1, -1)
            gradients = np.einsum("pxt,tp->px", inverse, there - here)
            yield _unit(gradients).reshape(places, len(boxes), -1) * flags[:, None]

    def _normals(self, lines: Boxes, boxes: Boxes, mask: Array) -> Array:
        """That of the first cause at the middle of each chord, or else the chord's direction."""
        middle = np.array([0.5])
        normals = _unit(lines.sides(middle)[0].sum(axis=1))
        for own in list(self._gradients(lines.points(middle), boxes, mask))[::-1]:
            normals = np.where(own[0].any(axis=1, keepdims=True), own[0], normals)
        return normals

    def _lines(self, boxes: Boxes, axes: Array, many: Array) -> tuple[Boxes, Array, Array]:
        """So many chords along each side of these boxes, the box of each, and its width."""
        crossed = np.arange(len(boxes))
        if boxes.cubes.dim == 2:  # The integrals along chords have a kink where a jump leaves.
            ends = Boxes.joined([boxes.part(axes, end, end) for end in (0.0, 1.0)])
            line, share, is_sharp = _cuts(self._test, ends)
            crossed, limits = _between(
                len(boxes), line[is_sharp] % len(boxes), share[is_sharp], _SLIVER
            )
            boxes, axes = boxes[crossed].part(~axes[crossed], *limits.T), axes[crossed]
        widths, rules = np.ones(len(boxes)), [gauss(n) for n in range(1, many.max() + 1)]
        points, weights = map(np.concatenate, zip(*rules, strict=True))
        for turn in range(1, boxes.cubes.dim):
            own = many[crossed]
            each, point = np.nonzero(np.arange(len(rules)) < own[:, None])
            point += own[each] * (own[each] - 1) // 2  # After all the shorter rules.
            boxes, axes, crossed = boxes[each], axes[each], crossed[each]
            across = np.roll(axes, turn, axis=1)
            widths = widths[each] * (boxes.high - boxes.low)[across] * weights[point]
            boxes = boxes.part(across, points[point], points[point])
        return boxes, crossed, widths


def _examined(test: IntervalTest, boxes: Boxes) -> Findings:
    places = np.vstack([boxes.corners, np.full(boxes.cubes.dim, 0.5)])
    return test.about(boxes.points(places), len(boxes))


def _halves(boxes: Boxes) -> tuple[Boxes, Array]:
    """The children, and the parent of each. A short side stays whole."""
    parents = np.arange(len(boxes))
    if not len(boxes):
        return boxes, parents
    lengths = np.linalg.norm(boxes.sides(np.array([0.5]))[0], axis=2)
    is_long = 2 * lengths > lengths.max(axis=1, keepdims=True)
    for axis in np.eye(boxes.cubes.dim, dtype=bool):
        cut = is_long[parents] & axis
        twice = cut.any(axis=1)
        boxes = Boxes.joined([boxes.part(cut, 0.0, 0.5), boxes[twice].part(cut[twice], 0.5, 1.0)])
        parents = np.concatenate([parents, parents[twice]])
    return boxes, parents


def _cuts(test: IntervalTest, lines: Boxes) -> tuple[Array, Array, Array]:
    """Where to cut so that the data are smooth in between: line, share, and whether it is sharp."""
    margins = lines.cubes.margins[lines.entities] / (lines.high - lines.low).max(axis=1)
    line, start, end = np.arange(len(lines)), np.zeros(len(lines)), np.ones(len(lines))
    cuts = [(line[:0], start[:0], np.empty(0, bool), start[:0])]
    for _ in range(_MOST_CUTS):
        room = end - start > 4 * margins[line]
        room &= np.bincount(line, minlength=1)[line] <= _MOST_SEGMENTS
        if not len(line := line[room]):
            break
        start, end = start[room], end[room]
        first, last = start + margins[line], end - margins[line]
        segments = lines[line].part(np.array(True), first, last)
        found = test.about(segments.points(np.array([0.0, 1.0, 0.5])), len(line))
        switch, again = test.switches(found), found.doubtful
        cut = (first + np.nan_to_num(switch, nan=0.5).clip(0, 1) * (last - first))[again]
        cuts.append((line[again], cut, ~np.isnan(switch[again]), (end - start)[again]))
        line, start, end = np.tile(line[again], 2), np.r_[start[again], cut], np.r_[cut, end[again]]
    line, shares, is_sharp, lengths = map(np.concatenate, zip(*cuts, strict=True))
    # The last cut of a line lies in the core of a smooth layer.
    last_cuts = len(line) - 1 - np.unique(line[::-1], return_index=True)[1]
    is_sharp[last_cuts] |= lengths[last_cuts] < _THIN
    return line, shares, is_sharp


def _between(many: int, owners: Array, cuts: Array, least: float) -> tuple[Array, Array]:
    """The pieces of so many unit intervals: the owner of each, and its limits, in order."""
    inner = (least < cuts) & (cuts < 1 - least)
    owners, starts = np.r_[np.arange(many), owners[inner]], np.r_[np.zeros(many), cuts[inner]]
    order = np.lexsort((starts, owners))
    owners, starts = owners[order], starts[order]
    kept = (starts == 0) | (np.diff(starts, prepend=0) > least)
    owners, starts = owners[kept], starts[kept]
    ends = np.roll(starts, -1)
    return owners, np.column_stack([starts, np.where(ends == 0, 1.0, ends)])


def _unit(vectors: Array) -> Array:
    """Those that are zero or not finite become zero."""
    scaled = vectors / np.abs(vectors).max(axis=-1, keepdims=True)
    return np.nan_to_num(scaled / np.linalg.norm(scaled, axis=-1, keepdims=True))

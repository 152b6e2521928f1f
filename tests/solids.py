"""The triangles of simple moulds, whose heights are known."""

from itertools import pairwise

import numpy as np
from files import binary_stl, written
from mapbox_earcut import triangulate_float64

import dolfinx_qvi as qvi


def rectangle(a, b, centre=0):
    """The outline x + iy with these half widths."""
    return centre + np.array([-a - b * 1j, a - b * 1j, a + b * 1j, -a + b * 1j])


def circle(radius, centre=0, sides=24):
    return centre + radius * np.exp(2j * np.pi * np.arange(sides) / sides)


def lifted(points, z):
    """Points x + iy at a height, which may be a function of x and y."""
    heights = z([points.real, points.imag]) if callable(z) else np.full(points.shape, z)
    return np.stack([points.real, points.imag, heights], axis=-1)


def face(z, outline, *holes):
    points = np.concatenate([outline, *holes])
    ends = np.cumsum([len(ring) for ring in (outline, *holes)], dtype=np.uint32)
    corners = triangulate_float64(np.column_stack([points.real, points.imag]), ends)
    return lifted(points[corners.reshape(-1, 3)], z)


def wall(lower, low, upper, high):
    a, b = lifted(lower, low), lifted(upper, high)
    c, d = np.roll(a, 1, axis=0), np.roll(b, 1, axis=0)
    return np.concatenate([np.stack([a, b, c], axis=1), np.stack([b, c, d], axis=1)])


def slab(z, outline, *holes):
    """A solid from 0 up to z, with holes right through it."""
    walls = [wall(ring, 0, ring, z) for ring in (outline, *holes)]
    return np.concatenate([face(0, outline, *holes), face(z, outline, *holes), *walls])


def block(outline=None, pocket=None, holes=()):
    """By default 200 x 120 x 40, with a pocket whose floor is at 15. The holes are in that."""
    outline = rectangle(100, 60) if outline is None else outline
    lip = rectangle(40, 30) if pocket is None else pocket
    foot = lip.mean() + 0.8 * (lip - lip.mean())
    faces = [face(0, outline, *holes), face(40, outline, lip), face(15, foot, *holes)]
    walls = [wall(outline, 0, outline, 40), wall(foot, 15, lip, 40)]
    return np.concatenate([*faces, *walls, *(wall(hole, 0, hole, 15) for hole in holes)])


def bored(*rings, lip=None):
    """A block with a bore from below, through these outlines and heights.

    It ends in the floor of the pocket if the last height is 15, and is blind otherwise.
    """
    (mouth, _), (end, top), outline = rings[0], rings[-1], rectangle(100, 60)
    lip = rectangle(40, 30) if lip is None else lip
    floor = [face(15, lip, end)] if top == 15 else [face(15, lip), face(top, end)]
    faces = [face(0, outline, mouth), face(40, outline, lip), *floor]
    walls = [wall(outline, 0, outline, 40), wall(lip, 15, lip, 40)]
    return np.concatenate([*faces, *walls, *(wall(*a, *b) for a, b in pairwise(rings))])


def mould_of(triangles, folder, **options):
    return qvi.read_mould(written(folder / "part.stl", binary_stl(triangles)), **options)

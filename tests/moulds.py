"""Moulds and plugs as closed surfaces, with a test of their inside that needs no package."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import trimesh
from mapbox_earcut import triangulate_float64


class Feature(NamedTuple):
    """A pocket, or with a negative depth a boss. It is a polygon with rounded corners.

    Its sides have these distances from the centre, in directions that are evenly spread.
    """

    centre: tuple
    sides: tuple
    corner: float
    depth: float
    draft: float = 0.0
    lip: float = 0.0
    fillet: float = 0.0
    turn: float = 0.0

    def ring(self, inset, z):
        count, radius = len(self.sides), max(self.corner - inset, 0.2 * self.corner)
        radius = min(radius, 0.98 * (min(self.sides) - inset)) if self.corner else 0.0
        angles = self.turn + 2 * np.pi * np.arange(count + 1) / count
        normals = np.column_stack([np.cos(angles), np.sin(angles)])
        reach = np.append(self.sides, self.sides[0]) - inset - radius
        points = []
        for k in range(count):
            middle = np.linalg.solve(normals[k : k + 2], reach[k : k + 2])
            arc = np.linspace(*angles[k : k + 2], 64 // count + 1 if self.corner else 1)
            points += [middle + radius * np.array([np.cos(a), np.sin(a)]) for a in arc]
        return np.column_stack([np.array(points) + self.centre, np.full(len(points), z)])

    def rings(self):
        slope, depth = np.radians(90 - self.draft), abs(self.depth)
        arc, back = np.linspace(0, slope, 9), np.tan(slope / 2)
        floor = depth / np.tan(slope)
        top = [(self.lip * (np.sin(a) - back), self.lip * (1 - np.cos(a))) for a in arc]
        bottom = [
            (floor + self.fillet * (back - np.sin(a)), depth - self.fillet * (1 - np.cos(a)))
            for a in arc[::-1]
        ]
        profile = top[: 9 if self.lip else 1] + bottom[: 9 if self.fillet else 1]
        return [self.ring(inset, -np.sign(self.depth) * down) for inset, down in profile]


def round_one(radius, depth, draft=0.0, centre=(0, 0), **more):
    return Feature(centre, (radius,) * 16, radius, depth, draft, **more)


def _face(*loops):
    """Level triangles that face up, within the first loop and around the others."""
    points = np.vstack(loops)
    ends = np.cumsum([len(loop) for loop in loops]).astype(np.uint32)
    return points[triangulate_float64(np.ascontiguousarray(points[:, :2]), ends).reshape(-1, 3)]


def _band(outer, inner):
    a, b = (np.roll(ring, -1, axis=0) for ring in (outer, inner))
    return np.concatenate([np.stack([outer, a, b], 1), np.stack([outer, b, inner], 1)])


def block(half_sides, features, through=False):
    """A block whose top lies at z = 0. The pockets may go right through it."""
    bottom = -max([f.depth for f in features] + [0]) - (0 if through else 0.1 * max(half_sides))
    rim = Feature((0, 0), tuple(half_sides) * 2, 0, 0)
    top, under = rim.ring(0, 0), rim.ring(0, bottom)
    rings = [feature.rings() for feature in features]
    faces = [_face(top, *(own[0] for own in rings)), _band(under, top)]
    faces += [_band(a, b) for own in rings for a, b in pairwise(own)]
    floors = [own[-1] for own in rings]
    faces += [_face(under, *floors)[:, ::-1]] if through else [_face(under)[:, ::-1]]
    return np.concatenate(faces + ([] if through else [*map(_face, floors)]))


def plug(feature, tip):
    """The solid that would fill a pocket, with its tip at this height."""
    rings = feature.rings()
    faces = [_band(b, a) for a, b in pairwise(rings)]
    whole = np.concatenate([*faces, _face(rings[0]), _face(rings[-1])[:, ::-1]])
    return whole + np.array([0, 0, tip + feature.depth])


def write(path, triangles, scale=1.0):
    corners = np.arange(3 * len(triangles)).reshape(-1, 3)
    trimesh.Trimesh(scale * triangles.reshape(-1, 3), corners, process=False).export(path)
    return str(path)


def depth_inside(triangles, points):
    """How far the deepest point is inside, by the winding number and the nearest triangle."""
    deepest = 0.0
    for batch in np.array_split(points, max(len(points) * len(triangles) // 1_000_000, 1)):
        a, b, c = (triangles[None, :, i] - batch[:, None] for i in range(3))
        la, lb, lc = (np.linalg.norm(own, axis=2) for own in (a, b, c))
        below = la * lb * lc + (a * b).sum(2) * lc + (b * c).sum(2) * la + (c * a).sum(2) * lb
        turns = np.arctan2((a * np.cross(b, c)).sum(2), below).sum(axis=1) / (2 * np.pi)
        for point in batch[turns > 0.99]:
            near = trimesh.triangles.closest_point(triangles, np.tile(point, (len(triangles), 1)))
            deepest = max(deepest, np.linalg.norm(near - point, axis=1).min())
    return deepest


CUP = block((45, 45), [round_one(33, 50, 5, fillet=4)])
PLUG = plug(round_one(26, 60, 5, fillet=8), 5)
TRAY = block(
    (80, 55),
    [
        Feature((x, y), (21, 22) * 2, 8, 24, 8, fillet=3)
        for x in (-50, 0, 50)
        for y in (-25.5, 25.5)
    ],
)
BLISTER = block((50, 40), [Feature((0, 0), (25, 16) * 2, 8, -18, 10, fillet=3)])


def random_mould(seed):
    """Its triangles, the arguments of ``form`` beside the file, and a description."""
    random = np.random.default_rng([seed, 28])
    kind = random.choice(["pocket", "pockets", "boss"], p=[0.5, 0.3, 0.2])
    width, count = 10 ** random.uniform(-2, 2), random.integers(2, 5) if kind == "pockets" else 1
    features, length = [], width * random.uniform(1, 1.6)
    pitch = np.array([length, width]) * random.uniform(1.25, 1.5) * (1.4 if kind == "boss" else 1)
    columns, rows = min(count, 2), (count + 1) // 2
    for i in range(count):
        sides = random.choice([4, 4, 6, 16])
        half = (length / 2, width / 2) * 2 if sides == 4 else (width / 2,) * sides
        draft = random.choice([0, *random.uniform(0, 30, 4)])
        depth = min(random.uniform(0.15, 1), 0.4 / np.tan(np.radians(draft + 1e-9))) * width
        floor = width / 2 - depth * np.tan(np.radians(draft))
        corner = (
            width / 2 if sides == 16 else random.choice([0, *random.uniform(0.05, 0.3, 3)]) * width
        )
        lip, fillet = (
            random.choice([0, 1]) * random.uniform(0.1, 0.4) * min(most, depth)
            for most in (0.12 * width, floor)
        )
        centre = (np.array([i % 2, i // 2]) - (np.array([columns, rows]) - 1) / 2) * pitch
        sign = -1 if kind == "boss" else 1
        features.append(Feature(tuple(centre), half, corner, sign * depth, draft, lip, fillet))
    modulus, thickness = 10 ** random.uniform(-1, 6), width * 10 ** random.uniform(-2.5, -1.5)
    pressure = random.uniform(8, 30) * modulus * thickness / width
    options = {"thickness": thickness, "modulus": modulus, "pressure": pressure}
    triangles = block(tuple(pitch * [columns, rows] / 2), features)
    shapes = ", ".join(
        f"{len(f.sides)} sides {abs(f.depth) / width:.2f} deep at {f.draft:.0f}°" for f in features
    )
    text = f"{kind}: {shapes}, load {pressure * width / (modulus * thickness):.0f}"
    return triangles, [f"--{name}={value!r}" for name, value in options.items()], text

"""Seeded random problems with norm bounds, simplices and obstacles in space, in random units."""

import tempfile
from functools import reduce
from pathlib import Path

import numpy as np
import rules
import ufl
from dolfinx import fem
from random_bodies import Box
from random_problems import listed
from random_systems import System
from support import WORLD
from ufl import dot, inner

import dolfinx_qvi as qvi

NODAL, OBSTACLES = {}, {}


def slope(d, mean, amplitude):
    """A linear function of x, in UFL and for a rule."""
    k = amplitude * d.direction().value / d.L
    expression = d.number(mean) + dot(d.number(k), ufl.SpatialCoordinate(d.mesh))
    return expression, lambda x: mean + k @ x[: d.dimension]


def warmed(d, source):
    """A state between 0 and 1, which that feeds."""
    W = fem.functionspace(d.mesh, ("Lagrange", d.degree))
    T, q = fem.Function(W), ufl.TestFunction(W)
    G = d.between(0.01, 1) * inner(d.grad(T), d.grad(q)) + (T - ufl.tanh(source) ** 2) * q
    d.notes.append("a state")
    return qvi.State(G * d.dx, T)


def vector_field(d, width):
    """A convex energy for a vector, which may be a part of a mixed unknown."""
    if mixed := d.chance(0.2):
        z, test = d.unknown(d.element(width), d.element(degree=1))
        (u, c), (v, q) = ufl.split(z), ufl.split(test)
        d.notes.append("mixed")
    else:
        u, v = d.unknown(d.element(width))
    w, size = u / d.number(d.U), float(d.between(1, 300).value)
    F = inner(d.grad(w), d.grad(v)) - dot(
        ufl.as_vector([d.field(0.2 * size, 2 * size) for _ in w]), v
    )
    if d.chance(0.3):
        F += d.between(0.1, 30) * dot(w, w) * dot(w, v)
        d.notes.append("cubic")
    if mixed:
        F += inner(d.grad(c), d.grad(q)) + (c - w[0]) * q + d.number(0.5) * c * v[0]
    d.own = d.W.sub(0) if mixed else d.W
    return u, v, w, F, (lambda bound: [bound, None]) if mixed else (lambda bound: bound)


@listed(NODAL)
def norm_bound(d):
    u, v, w, F, on_it = vector_field(d, width := 2 + d.chance(0.3))
    line, value = slope(d, d.random.uniform(0.2, 1.5), 0.15)
    floor, parts = 0.3 * d.chance(0.25), {}  # With it, the bound may vanish in places.
    upper, gain = d.number(d.U) * ufl.max_value(line - d.number(floor), 0), 0.0
    d.notes.append(how := d.pick({"clamped": 3, "one entry held": 1, "on springs": 1, "free": 1}))
    if how == "on springs":
        F += d.between(1e-2, 10) * dot(w, v)
    elif how != "free":
        parts["bcs"] = [d.hold(d.own.sub(0) if how != "clamped" else d.own, d.side(0, 0))]
    if d.chance(0.3):
        parts["state"], gain = warmed(d, w[0]), d.random.uniform(-0.5, 0.5)
        upper *= 1 + d.number(gain) * parts["state"].T
    if d.chance(0.25):
        parts["lower"] = on_it([None] * (width - 1) + [-d.number(d.U * d.random.uniform(0, 0.5))])
        d.notes.append("a bound")
    rule = rules.norm_bound(lambda x, T: d.U * max(value(x) - floor, 0) * (1 + gain * T))
    return F * d.dx, parts | {"constraints": [qvi.NormBound(u, upper)]}, [rule]


@listed(NODAL)
def simplex(d):
    u, v, w, F, on_it = vector_field(d, width := int(d.random.integers(2, 7)))
    line, value = slope(d, 1.0, 0.1 * d.chance(0.3))
    total, gain, parts = d.number(d.U) * line, 0.0, {}
    F += d.between(1e-2, 100) * d.number(d.chance(0.8)) * dot(w, v)
    if d.chance(0.25):
        parts["state"], gain = warmed(d, w[0]), d.random.uniform(-0.3, 0.3)
        total *= 1 + d.number(gain) * parts["state"].T
    if d.chance(0.3):
        parts["bcs"] = [d.hold(d.own.sub(0), d.side(0, 0), d.U * 0.3 * d.chance(0.5))]
        d.notes.append("one entry held")
    if d.chance(0.3) and width > 2:
        parts["upper"] = on_it([None] * (width - 1) + [d.number(d.U * d.random.uniform(0.1, 1))])
        d.notes.append("a bound")
    constraints = [qvi.Simplex(u, total)]
    own = [rules.simplex(lambda x, T: d.U * value(x) * (1 + gain * T))]
    if width > 3 and d.chance(0.2):
        constraints.append(qvi.NormBound(u, d.number(0.85) * total))
        own.append(rules.norm_bound(lambda x, T: 0.85 * d.U * value(x) * (1 + gain * T)))
        d.notes.append("a norm bound")
    d.notes.append(f"{width} phases")
    return F * d.dx, parts | {"constraints": constraints}, own


def solid(d):
    """A block, linear or neo-Hookean, whose frame is that of the shapes below."""
    d.block(1 + d.chance(0.25))
    d.U, (u, v) = d.L, d.unknown(d.element(d.dimension))
    d.sides = np.linalg.norm(d._map, axis=1)
    d.place = lambda *y: d.L * np.array(y) @ d.turn
    if d.chance(0.5):
        return u, v, d.hooke(u / d.length, v, d.between(0.1, 10)) * d.dx
    F = ufl.Identity(len(u)) + ufl.grad(u)
    volume = ufl.ln(ufl.det(F))
    energy = inner(F, F) / 2 - volume + d.between(0.1, 10) / 2 * volume**2
    d.notes.append("neo-Hookean")
    return u, v, d.length * ufl.derivative(energy * d.dx, u, v)


def contacts(d, solids, facets=None, T=0):
    """Those with a union of solids: one for each, one by a formula, or one from a file."""
    has_triangles = all(isinstance(own, rules.Polytope) for own in solids)
    how = d.pick({"one each": 1, "one formula": 1, "a file": 2 * has_triangles})
    d.notes.append(how)
    exact = d.chance(0.6) or len(solids) > 1
    distances = [lambda y, own=own: own.distance(y, d.number, T, exact) for own in solids]
    if how == "one each":
        return [qvi.Contact(qvi.Obstacle(own), facets) for own in distances]
    if how == "one formula":
        union = qvi.Obstacle(lambda y: reduce(ufl.min_value, [own(y) for own in distances]))
        return [qvi.Contact(union, facets)]
    with tempfile.TemporaryDirectory() as folder:
        triangles = [own.triangles(own.inside, 40 * d.L) for own in solids]
        path = Path(WORLD.bcast(folder), "obstacle")
        obstacle = rules.from_a_file(path, *triangles)
        WORLD.Barrier()
    return [qvi.Contact(obstacle, facets)]


def polytope(d, normals, point, inside):
    """That with these faces through one point. All are given in the block's frame."""
    normals = np.array(normals, float) @ d.turn
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    found = rules.Polytope(normals, normals @ d.place(*point))
    found.inside = d.place(*inside)
    return found


def pushed(d, depth, slide):
    """The condition that moves the top down and aside."""
    aside = slide * d.turn[0]
    return [d.hold(d.W, d.side(d.dimension - 1, 1), d.L * (aside - depth * d.up))]


@listed(OBSTACLES, 2)
def on_a_ball(d):
    u, _, F = solid(d)
    radius, below = d.random.uniform(0.4, 3), d.sides[:-1] * d.random.uniform(0.3, 0.7)
    ball, parts = rules.Ball(d.place(*below, -radius), d.L * radius), {}
    if d.chance(0.3):
        parts["state"], ball.swelling = warmed(d, 8 * dot(u, d.number(d.up)) / d.length), 0.03 * d.L
    parts["bcs"] = pushed(d, d.random.uniform(0.01, 0.2), d.random.uniform(-0.25, 0.25))
    parts["contact"] = contacts(d, [ball], T=parts["state"].T if "state" in parts else 0)
    return F, parts, [rules.outside(ball, where=d.on_the_boundary)]


@listed(OBSTACLES)
def on_a_ridge(d):
    """A blunt wedge or pyramid."""
    _, _, F = solid(d)
    up, slopes = np.eye(d.dimension)[-1], d.random.uniform(0.05, 0.4, (2, d.dimension - 1))
    axes = np.eye(d.dimension)[:-1]
    normals = [
        up + s * k * a
        for s, own in zip((1, -1), slopes, strict=True)
        for k, a in zip(own, axes, strict=True)
    ]
    tip = np.append(d.sides[:-1] * d.random.uniform(0.3, 0.7), 0)
    wedge = polytope(d, normals, tip, tip - up)
    bcs = pushed(d, d.random.uniform(0.02, 0.12), d.random.uniform(-0.2, 0.2))
    return (
        F,
        {"bcs": bcs, "contact": contacts(d, [wedge])},
        [rules.outside(wedge, where=d.on_the_boundary)],
    )


@listed(OBSTACLES, 2)
def into_a_corner(d):
    """Nothing else holds it. The walls lean a little."""
    _, v, F = solid(d)
    tip, axes = -d.random.uniform(0.15, 1, d.dimension), np.eye(d.dimension)
    normals = axes + d.random.uniform(-0.04, 0.04, axes.shape) * d.chance(0.6)
    walls = [polytope(d, [n], tip, tip - n) for n in normals]
    load = d.random.uniform(0.2, 1, d.dimension) * float(d.between(1e-4, 0.03).value) @ d.turn
    F += dot(d.number(load), v) * d.dx
    return F, {"contact": contacts(d, walls)}, [rules.outside(*walls, where=d.on_the_boundary)]


@listed(OBSTACLES)
def in_a_bowl(d):
    _, _, F = solid(d)
    radius = np.linalg.norm(d.sides) * d.random.uniform(1, 4)
    height = (radius**2 - (d.sides[:-1] ** 2).sum() / 4) ** 0.5
    bowl = rules.Ball(d.place(*d.sides[:-1] / 2, height), d.L * radius, hollow=True)
    bcs = pushed(d, d.random.uniform(0.01, 0.12), d.random.uniform(-0.15, 0.15))
    return (
        F,
        {"bcs": bcs, "contact": contacts(d, [bowl])},
        [rules.outside(bowl, where=d.on_the_boundary)],
    )


@listed(OBSTACLES, 2)
def sheet(d):
    """A taut one that moves in space, and is blown into a trough or over a ball."""
    d.reshape([2, 2], [int(d.random.integers(6, 50))] * 2, 1)
    d.U, (u, v) = d.L, d.unknown(d.element(3))
    d.turn = np.block([[d.turn, np.zeros((2, 1))], [0, 0, 1]])
    d.place = lambda *y: d.L * np.array(y) @ d.turn
    F = (inner(d.grad(u / d.length), d.grad(v)) + d.between(1, 30) * v[2]) * d.dx
    if d.chance(0.5):
        tip, rise = np.array([d.random.uniform(0.8, 1.2), 1, -1]), d.random.uniform(0.3, 0.8)
        solids = [polytope(d, [[s * rise, 0, 1]], tip, tip - [0, 0, 1]) for s in (1, -1)]
    else:
        radius = d.random.uniform(0.5, 2)
        solids = [rules.Ball(d.place(1, 0.9, -radius - 0.1), d.L * radius)]
        solids.append(polytope(d, [[0, 0, 1]], [0, 0, -0.3], [0, 0, -1]))
    rim = np.concatenate([d.side(i, k) for i in range(2) for k in (0, 1)])
    return F, {"bcs": [d.hold(d.W, rim)], "contact": contacts(d, solids)}, [rules.outside(*solids)]


def random_constraints(family, seed, comm=WORLD):
    """As ``random_problem``, with the ``rules`` that judge it."""
    d = (Box if family == "obstacles" else System)(seed, comm)
    d.on_the_boundary = lambda x: np.abs(np.abs(d.reference(x) - 0.5) - 0.5).min() < 1e-9
    make = d.pick(OBSTACLES if family == "obstacles" else NODAL)
    F, parts, own = make(d)
    problem = qvi.Problem(d.number(d.E) * F, d.z, **parts)
    problem.unique, problem.unit, problem.rules = False, d.U, own
    problem.description = ", ".join([make.__name__, *d.notes])
    return problem

"""Seeded random problems and histories with Coulomb friction, in random units."""

from dataclasses import replace

import numpy as np
import oracle
import rules
import ufl
from dolfinx import fem
from random_bodies import Box, rubber_energy
from random_constraints import OBSTACLES, slope, solid, warmed
from random_problems import listed
from support import WORLD
from ufl import dot

import dolfinx_qvi as qvi

RUBBING = dict(OBSTACLES)


class Moving(Box):
    """A draw that remembers what a history may move: Dirichlet values, and an obstacle."""

    def __init__(self, seed, comm):
        super().__init__(seed, comm)
        self.held, self.shift = [], None

    def hold(self, W, facets, values=0.0):
        bc = super().hold(W, facets, values)
        if np.ndim(values):
            self.held.append((self.values, values))
        return bc

    def on_the_boundary(self, x):
        return np.abs(np.abs(self.reference(x) - 0.5) - 0.5).min() < 1e-9

    def wavy_floor(self, mean, amplitude, T=0):
        """A contact and its rule. The floor rises with any state."""
        k, phase = self.random.uniform(-6, 6, self.dimension) / self.L, self.random.uniform(0, 7)
        wave = ufl.sin(dot(self.number(k), ufl.SpatialCoordinate(self.mesh)) + self.number(phase))
        gap = self.length * (self.number(mean) + self.number(amplitude) * (wave - T))

        def value(x, T):
            return self.L * (mean + amplitude * (np.sin(k @ x[: len(k)] + phase) - T))

        rule = rules.short_of(value, -self.up, lambda x: self.reference(x)[-1] < 1e-9)
        return self.floor(gap), [rule]


def any_solid(d):
    """It may also be incompressible, with a pressure."""
    if d.chance(0.75):
        u, v, F = solid(d)
        return d.W, u, v, F
    d.block(2)
    z, test = d.unknown(d.element(d.dimension), d.element(degree=1))
    (u, p), (v, q), d.U = ufl.split(z), ufl.split(test), d.L
    d.notes.append(kind := d.pick({"Taylor-Hood": 1, "mixed rubber": 1}))
    F = (d.hooke(u / d.length, v, 0) - d.length * (p * ufl.div(v) + q * ufl.div(u))) * d.dx
    if kind == "mixed rubber":
        F = d.length * ufl.derivative(rubber_energy(d, z, d.between(1e-6, 1e-2)) * d.dx, z, test)
    return d.W.sub(0), u, v, F


@listed(RUBBING, 6)
def on_a_wavy_floor(d):
    W, u, _, F = any_solid(d)
    depth, parts, way = float(d.between(1e-4, 0.05).value), {}, d.direction().value
    if d.chance(0.25):
        parts["state"] = warmed(d, 2 / d.number(depth) * dot(u, d.number(d.up)) / d.length)
    T = parts["state"].T if parts else 0
    mean, has_a_wall = d.random.uniform(0, 0.6), d.chance(0.3)
    depth *= 0.05 if has_a_wall else 1  # The cell between the wall and the top takes all the move.
    floor = (0.4, 0.2) if has_a_wall else (mean, 0.4)  # It must leave room for the wall's values.
    parts["contact"], own = d.wavy_floor(*(depth * np.array(floor)), T)
    move = d.L * depth * (d.random.uniform(0, 3) * (way - way @ d.up * d.up) - d.up)
    parts["bcs"] = [d.hold(W, d.side(d.dimension - 1, 1), move)]
    if has_a_wall:
        wall = W.sub(0) if d.turn[0, 0] == 1 else W  # Only one along an axis can have rollers.
        parts["bcs"].insert(0, d.hold(wall, d.side(0, 0)))
        d.notes.append("a wall")
    return F, parts, own


@listed(RUBBING, 3)
def on_an_incline(d):
    """Only friction holds it, and has room to spare."""
    _, _, v, F = any_solid(d)
    weight, way = float(d.between(1e-5, 0.01).value), d.direction().value
    way = (way - way @ d.up * d.up) * d.random.uniform(0, 0.65) * min(d.mu, 1)
    F += dot(d.number(weight * (d.up + way)), v) * d.dx
    contact, own = d.wavy_floor(weight * d.random.uniform(0, 10), weight * 0.3 * d.chance(0.5))
    return F, {"contact": contact}, own


@listed(RUBBING, 2)
def under_a_moving_ball(d):
    _, _, F = solid(d)
    radius = d.random.uniform(0.5, 3)
    ball = rules.Ball(d.place(*d.sides[:-1] * d.random.uniform(0.3, 0.7), -radius), d.L * radius)
    d.shift = d.number(d.L * d.random.uniform(0.01, 0.1) * (d.up + 0.7 * d.direction().value))
    obstacle = qvi.Obstacle(lambda y: ball.distance(y, d.number), shift=d.shift)
    parts = {"bcs": [d.hold(d.W, d.side(d.dimension - 1, 1))], "contact": qvi.Contact(obstacle)}
    return F, parts, [rules.outside(ball, where=d.on_the_boundary)]


def coefficient(d, state):
    """It in UFL, and for a rule."""
    if d.mu > 1 or d.chance(0.6):
        return d.number(d.mu), lambda x, T: d.mu
    (line, value), loss = slope(d, 0.9, 0.025), 0.2 * bool(state)
    d.notes.append("varying")
    mu = d.number(d.mu) * line * (1 - d.number(loss) * state.T if state else 1)
    return mu, lambda x, T: d.mu * value(x) * (1 - loss * T)


def history(d, problem):
    """Whatever moves goes to its place in one unit of time, and then round in loops for two."""
    t, moved = (
        d.number(0.0),
        [*d.held, *([(d.shift, d.shift.value.copy())] if d.shift is not None else [])],
    )
    sway, data = d.random.uniform(0.2, 1), {}
    for target, full in moved:
        aside = np.linalg.norm(full) * sway * d.turn[d.random.integers(d.dimension - 1)]
        late = ufl.pi * ufl.max_value(t - 1, 0)
        data[target] = d.number(full) * (ufl.min_value(t, 1) - 0.2 * (1 - ufl.cos(late)))
        data[target] += d.number(aside) * ufl.sin(late)
    problem.time, problem.until, problem.steps = t, 3.0, {"step": 1 / 3, "data": data}
    d.notes.append("a history")


def random_friction(seed, most, comm=WORLD):
    """As ``random_constraints``. A coefficient above 1 is taken as it is."""
    d = Moving(seed, comm)
    d.mu = most if most > 1 else d.random.uniform(0.02, most)
    make = d.pick(RUBBING)
    F, parts, smooth = make(d)
    previous, (mu, value) = fem.Function(d.W), coefficient(d, parts.get("state"))
    contacts = np.ravel(parts["contact"])
    parts["contact"] = [replace(own, friction=mu, previous=previous) for own in contacts]
    problem = qvi.Problem(d.number(d.E) * F, d.z, **parts)
    if (d.held or d.shift is not None) and d.chance(0.35):
        history(d, problem)
    problem.unique, problem.unit, problem.constraint = False, d.U, -1
    problem.rules = [
        rules.with_friction(smooth[0], value, *slip_origin(problem, previous, d.shift))
    ]
    problem.description = ", ".join([make.__name__, f"friction {d.mu:.2f}", *d.notes])
    return problem


def slip_origin(problem, previous, shift=None):
    """What ``rules.with_friction`` takes for it. That must see each step of a history."""
    rows, x, _ = oracle.vector_nodes(problem)
    row, shifts = dict(zip(map(tuple, x), rows, strict=True)), {None: 0.0}

    def now():
        time = float(problem.time) if hasattr(problem, "time") else 0
        return shifts.setdefault(time, 0.0 if shift is None else shift.value.copy())

    return lambda x: previous.x.array[row[tuple(x)]] - [*shifts.values()][-2], now

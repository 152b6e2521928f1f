"""Seeded random problems whose matrices are singular or nearly so, in random units."""

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from random_problems import listed
from random_systems import System
from support import WORLD
from ufl import dot, inner

import dolfinx_qvi as qvi

BODIES = {}


class Box(System):
    """A draw on a box of chosen proportions, turned by any angle. Its height is the unit."""

    def __init__(self, seed, comm):
        self._comm = comm
        super().__init__(seed, comm)
        self.notes.clear()

    def reshape(self, sides, counts, degree):
        self.dimension, self.degree, random = len(sides), degree, self.random
        cell = self.pick(dict.fromkeys(CELLS[self.dimension], 1))
        make = {1: _interval, 2: dolfinx.mesh.create_unit_square, 3: dolfinx.mesh.create_unit_cube}
        self.mesh = make[self.dimension](self._comm, *counts, dolfinx.mesh.CellType[cell])
        self.turn = np.linalg.qr(random.normal(size=(self.dimension,) * 2))[0]
        self.turn = self.turn if self.chance(0.5) else np.eye(self.dimension)
        self._map = np.diag(sides) @ self.turn
        x = self.mesh.geometry.x[:, : self.dimension]
        x[:] = self.L * x @ self._map
        self.V = fem.functionspace(self.mesh, ("Lagrange", degree))
        self.length, self.dx = self.number(self.L), ufl.dx(domain=self.mesh, degree=2 * degree)
        self.up = self.turn[-1]
        self.notes.append(f"{cell} {' x '.join(map(str, counts))}")

    def block(self, degree):
        dimension = 2 + self.chance(0.25)
        n = int(self.random.integers(*{2: (4, 48), 3: (3, 9)}[dimension])) // degree + 1
        self.reshape([*self.random.uniform(1, 3, dimension - 1), 1], [n] * dimension, degree)

    def floor(self, gap):
        return qvi.Contact(gap, self.side(self.dimension - 1, 0), -self.up)

    def hooke(self, w, v, ratio):
        strain = ufl.sym(self.grad(w))
        return inner(2 * strain + ratio * ufl.tr(strain) * ufl.Identity(len(w)), self.grad(v))


CELLS = {1: ["interval"], 2: ["triangle", "quadrilateral"], 3: ["tetrahedron", "hexahedron"]}


def _interval(comm, n, _):
    return dolfinx.mesh.create_unit_interval(comm, n)


@listed(BODIES, 2)
def slender(d):
    """A cantilever, whose tip would sink by about U. The longer ones stay clear of the floor."""
    touches = d.chance(0.5)
    length = float(d.between(20, 150 if touches else 1500).value)
    d.reshape([length, 1], [int(d.random.integers(30, 200)), int(d.random.integers(1, 4))], 2)
    u, v = d.unknown(d.element(2))
    F = d.hooke(u / d.number(d.U), v, d.between(0.1, 5)) + dot(d.number(2 * d.up / length**4), v)
    gap = d.number(d.U * (d.random.uniform(0.1, 0.6) if touches else 10))
    d.notes.append(f"{length:.0f} times as long as thick")
    return F * d.dx, {"bcs": [d.hold(d.W, d.side(0, 0))], "contact": d.floor(gap)}


@listed(BODIES)
def nearly_incompressible(d):
    d.block(2)
    u, v = d.unknown(d.element(d.dimension))
    F = d.hooke(u / d.number(d.U), v, ratio := d.between(1e2, 1e6))
    d.notes.append(f"ratio {float(ratio.value):.0e}")
    top = d.hold(d.W, d.side(d.dimension - 1, 1), -d.U * d.up)
    return F * d.dx, {"bcs": [top], "contact": d.floor(d.field(0.6 * d.U, 0.6 * d.U))}


@listed(BODIES, 2)
def falling(d):
    """Nothing holds it but a floor, which may be uneven by about as much as the body sags."""
    d.block(1 + d.chance(0.3))
    u, v = d.unknown(d.element(d.dimension))
    F = d.hooke(u / d.number(d.U), v, d.between(0.1, 5)) + dot(d.number(d.up), v)
    fall = float(d.between(1e-1, 1e10).value)
    d.notes.append(f"from {fall:.0e} times its sag")
    return F * d.dx, {"contact": d.floor(d.field(d.U * fall, d.U * d.chance(0.5)))}


def rubber_energy(d, z, compliance):
    (u, p), d.U = ufl.split(z), d.L
    F, p = ufl.Identity(len(u)) + ufl.grad(u), p / d.between(1e-3, 1e3)
    J, invariant = ufl.det(F), inner(F, F) + 3 - len(u)
    return J ** (-2 / 3) * invariant / 2 + p * (J - 1) - compliance * p**2 / 2


@listed(BODIES, 2)
def squeezed_rubber(d):
    """Between two plates, along which it may slide and turn. It may be wholly incompressible."""
    d.block(2)
    z, test = d.unknown(d.element(d.dimension), d.element(degree=1))
    energy = rubber_energy(d, z, d.number(d.chance(0.6) * d.between(1e-7, 1e-2).value))
    plates = np.union1d(*(d.side(d.dimension - 1, k) for k in (0, 1)))
    height = dot(ufl.SpatialCoordinate(d.mesh), d.number(d.up)) / d.length
    direction = ufl.sign(height - 0.5) * d.number(d.up)
    contact = qvi.Contact(-d.between(1e-3 * d.L, 0.08 * d.L), plates, direction)
    return ufl.derivative(energy * d.dx, z, test), {"contact": contact}


@listed(BODIES)
def resting_rubber(d):
    d.block(2)
    z, test = d.unknown(d.element(d.dimension), d.element(degree=1))
    energy = rubber_energy(d, z, d.between(1e-6, 1e-2))
    energy += d.between(1e-3, 0.2) * dot(d.number(d.up), ufl.split(z)[0]) / d.length
    contact = d.floor(d.number(d.L * d.between(1e-3, 10).value))
    return ufl.derivative(energy * d.dx, z, test), {"contact": contact}


@listed(BODIES, 2)
def harmonic_map(d):
    """Into the sphere, with a multiplier for |u| = 1, and perhaps a cap on its last entry."""
    dimension = 1 + d.chance(0.5)
    d.reshape(
        [1] * dimension, [int(d.random.integers(8, 2000 if dimension == 1 else 40))] * dimension, 1
    )
    z, test = d.unknown(d.element(3), d.element())
    (u, pull), (v, q), d.U = ufl.split(z), ufl.split(test), 1.0
    angle, lift, pull = (
        d.random.uniform(0.5, 2.4),
        d.random.uniform(0, 0.5),
        pull * d.between(0.1, 10),
    )

    def guess(x):
        s = d.reference(x)
        y = [np.cos(angle * s[0]), np.sin(angle * s[0]), lift * np.prod(np.sin(np.pi * s), axis=0)]
        return np.array(y) / np.linalg.norm(y, axis=0)

    z.sub(0).interpolate(guess)
    rim = np.unique(np.concatenate([d.side(i, k) for i in range(dimension) for k in (0, 1)]))
    F = (inner(d.grad(u), d.grad(v)) - d.between(0.1, 3) * v[2]) * d.dx
    F += (pull * dot(u, v) + (dot(u, u) - 1) / 2 * q) * d.dx(scheme="vertex", degree=1)
    bcs = [fem.dirichletbc(z.copy(), fem.locate_dofs_topological(d.W, dimension - 1, rim))]
    cap = d.number(d.random.uniform(0.05, 0.3)) if d.chance(0.5) else None
    return F, {"bcs": bcs, "upper": [[None, None, cap], None]}


def random_body(seed, comm=WORLD):
    """As ``random_problem``."""
    d = Box(seed, comm)
    make = d.pick(BODIES)
    F, parts = make(d)
    problem = qvi.Problem(d.number(d.E) * F, d.z, **parts)
    problem.unique, problem.unit = False, d.U
    problem.constraint = -1  # In a mixed space, that field is a pressure or a multiplier.
    problem.description = ", ".join([make.__name__, *d.notes])
    return problem

"""Seeded random problems whose unknown is a vector or is mixed, in random units."""

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from random_problems import Draw, listed
from support import WORLD, function
from ufl import dot, inner

import dolfinx_qvi as qvi

FAMILIES = {"vector": (VECTOR := {}), "mixed": (MIXED := {})}
CELLS = {"triangle": 0.45, "quadrilateral": 0.35, "tetrahedron": 0.1, "hexahedron": 0.1}


class System(Draw):
    """A draw whose unknown is made on demand."""

    def __init__(self, seed, comm):
        super().__init__(seed, comm, degree=1 + (seed % 3 == 0), cells=CELLS, thinning=1.4)
        self.unique = False

    def element(self, size=None, family="Lagrange", degree=None):
        degree = self.degree if degree is None else degree
        return basix.ufl.element(family, self.mesh.basix_cell(), degree, shape=size and (size,))

    def unknown(self, *elements):
        element = basix.ufl.mixed_element(list(elements)) if elements[1:] else elements[0]
        self.W = fem.functionspace(self.mesh, element)
        self.z = fem.Function(self.W)
        return self.z, ufl.TestFunction(self.W)

    def side(self, axis, value):
        return dolfinx.mesh.locate_entities_boundary(
            self.mesh, self.dimension - 1, lambda x: abs(self.reference(x)[axis] - value) < 1e-9
        )

    def hold(self, W, facets, values=0.0):
        whole = not len(W.component())
        g = self.values = fem.Function(W if whole else W.collapse()[0])
        g.x.array.reshape(-1, W.value_size)[:] = values
        dofs = fem.locate_dofs_topological(
            W if whole else (W, g.function_space), self.dimension - 1, facets
        )
        return fem.dirichletbc(g, dofs) if whole else fem.dirichletbc(g, dofs, W)

    def stress(self, w):
        strain = ufl.sym(self.grad(w))
        return 2 * strain + self.between(0.1, 30) * ufl.tr(strain) * ufl.Identity(len(w))

    def support(self, W, w, v, unit):
        """A floor under the body, and whatever presses it down. Returns the load and the rest."""
        last, floor = self.dimension - 1, self.side(self.dimension - 1, 0)
        normal = -np.linalg.inv(self._map)[:, last]
        normal /= np.linalg.norm(normal)
        depth = float(self.between(1e-3, 0.05).value)
        gap = self.number(unit * depth) * self.field(self.random.uniform(-0.3, 1), 1.5)
        kinds = {"normal": None, "down": -np.eye(last + 1)[last]}
        kinds["oblique"] = normal + 0.4 * self.direction().value
        self.notes.append(kind := self.pick(dict.fromkeys(kinds, 1)))
        self.notes.append(how := self.pick({"pushed": 2, "on rollers": 1, "on springs": 1}))
        direction = kinds[kind]
        direction = None if direction is None else direction / np.linalg.norm(direction)
        parts = {"contact": qvi.Contact(gap, floor, direction), "bcs": []}
        load = -dot(self.number(depth * normal), v)
        if how == "pushed":
            parts["bcs"] = [self.hold(W, self.side(last, 1), unit * depth * normal)]
        elif how == "on rollers":
            parts["bcs"] = [self.hold(W.sub(i), self.side(i, 0)) for i in range(last)]
        else:
            load += self.between(1e-4, 1) * dot(w, v)
        return load, parts


@listed(VECTOR, 3)
def elastic(d):
    u, v = d.unknown(d.element(d.dimension))
    w = u / d.number(d.U)
    load, parts = d.support(d.W, w, v, d.U)
    return (d.field(1, 0.9) * inner(d.stress(w), d.grad(v)) + load) * d.dx, parts


@listed(VECTOR, 2)
def rubber(d):
    u, v = d.unknown(d.element(d.dimension))
    d.U, w = d.L, u / d.length
    F = ufl.variable(ufl.Identity(len(u)) + d.grad(w))
    volume = ufl.ln(ufl.det(F))
    energy = inner(F, F) / 2 - volume + d.between(0.3, 10) * volume**2
    load, parts = d.support(d.W, w, v, d.U)
    return (inner(ufl.diff(energy, F), d.grad(v)) + load) * d.dx, parts


@listed(VECTOR, 2)
def thermal_contact(d):
    u, v = d.unknown(d.element(d.dimension))
    w, T, size = u / d.number(d.U), fem.Function(d.V), d.between(1e-6, 1e6)
    load, parts = d.support(d.W, w, v, d.U)
    contact, t = parts["contact"], T / size
    gap = contact.gap - d.between(1e-4 * d.U, 1e-2 * d.U) * t
    tags = dolfinx.mesh.meshtags(d.mesh, d.dimension - 1, contact.facets, 1)
    closeness = 1 - ufl.tanh(d.between(10, 300) * (gap / d.number(d.U) + w[len(w) - 1]))
    G = (d.diffusion(1, t) + t * d.v) * d.dx
    G += 3 * closeness * (t - 1) * d.v * d.length * ufl.ds(1, subdomain_data=tags, degree=4)
    parts |= {"contact": qvi.Contact(gap, contact.facets, contact.direction)}
    swelling = d.between(1e-3, 0.03) * t * ufl.tr(d.grad(v))
    F = (inner(d.stress(w), d.grad(v)) - swelling + load) * d.dx
    return F, parts | {"state": qvi.State(G, T)}


@listed(VECTOR, 2)
def regimes(d):
    count = 2 + d.chance(0.6)
    u, v = d.unknown(d.element(count))
    w, cost, F, lower = u / d.number(d.U), d.between(1e-4 * d.U, 0.3 * d.U), 0, []
    for i in range(count):
        F += d.diffusion(d.between(0.02, 1), w[i], v[i]) + (w[i] - d.load(10)) * v[i]
        lower.append(ufl.max_value(u[(i + 1) % count], u[(i - 1) % count]) - cost)
    return F * d.dx, {"lower": lower, "bcs": qvi.clamped(d.W) if d.chance(0.5) else []}


@listed(VECTOR)
def species(d):
    u, v = d.unknown(d.element(3))
    w, F = u / d.number(d.U), 0
    for i in range(3):
        drift = (
            dot(d.direction(), d.grad(w[i])) + w[i] ** 3 + w[i] + w[(i + 1) % 3] - w[(i + 2) % 3]
        )
        F += d.diffusion(d.between(0.05, 1), w[i], v[i]) + (drift - d.load(5)) * v[i]
    roof = qvi.On(d.number(0.3 * d.U), d.dimension - 1, d.side(0, 1))
    return F * d.dx, {"lower": [0.0, None, 0.0], "upper": [roof, d.field(d.U, d.U), None]}


@listed(MIXED, 2)
def two_units(d):
    z, test = d.unknown(d.element(), d.element(degree=1 + d.chance(0.3)))
    other = d.between(1e-6, 1e6)
    (a, b), (p, q) = (z[0] / d.number(d.U), z[1] / other), test
    F = d.diffusion(d.between(0.03, 1), a, p) + (a + ufl.tanh(b) - d.load(10)) * p
    F += d.between(1e-3, 1e3) * (d.diffusion(0.1, b, q) + (b + b**3 - a - d.load(3)) * q)
    upper = d.number(d.U) * (0.3 + d.number(0.3 * d.chance(0.5)) * ufl.tanh(b))
    lower = [None, -other if d.chance(0.5) else None]
    return F * d.dx, {"upper": [upper, None], "lower": lower}


@listed(MIXED, 2)
def damage(d):
    z, test = d.unknown(d.element(d.dimension), d.element(degree=1))
    (u, a), unit, width = ufl.split(z), d.number(d.U), d.between(0.1, 0.3)
    strain = ufl.sym(d.grad(u / unit))
    energy = ((1 - a) ** 2 + 1e-4) * inner(strain, strain)
    energy += a**2 / width + width * inner(d.grad(a), d.grad(a))
    pull = d.U * d.random.uniform(0.2, 1.2) * d.direction().value
    bcs = [d.hold(d.W.sub(0), d.side(0, k), k * pull) for k in (0, 1)]
    wave = d.wave()
    before = function(d.W.sub(1).collapse()[0], lambda x: np.clip(2 * wave(x) - 0.5, 0, 0.9))
    return ufl.derivative(energy * d.dx, z, test), {
        "bcs": bcs,
        "lower": [None, before],
        "upper": [None, 1.0],
    }


@listed(MIXED)
def phase_separation(d):
    """One step of the Cahn-Hilliard equation with a double obstacle."""
    z, (p, q) = d.unknown(d.element(degree=1), d.element(degree=1))
    c, mu, before = z[0] / d.number(d.U), z[1] / d.between(1e-3, 1e3), d.field(0, 0.95)
    F = d.diffusion(d.between(1e-3, 1e-2), c, p) - (before + mu) * p
    F += d.diffusion(d.between(1e-3, 1e-1), mu, q) + (c - before) * q
    return F * d.dx, {"lower": [-d.U, None], "upper": [d.U, None]}


@listed(MIXED)
def dual_membrane(d):
    z, test = d.unknown(d.element(family="RT", degree=1), d.element(family="DG", degree=0))
    (flux, u), (tau, v) = ufl.split(z), ufl.split(test)
    flux, w = flux / d.between(1e-3, 1e3), u / d.number(d.U)
    F = inner(flux, tau) - w * d.length * ufl.div(tau) + (d.length * ufl.div(flux) - d.load()) * v
    return F * d.dx, {"upper": [None, d.field(0.3 * d.U, 0.2 * d.U)], "lower": [None, -0.3 * d.U]}


@listed(MIXED)
def incompressible(d):
    z, test = d.unknown(d.element(d.dimension, degree=2), d.element(degree=1))
    (u, p), (v, q) = ufl.split(z), ufl.split(test)
    w, p = u / d.number(d.U), p / d.between(1e-3, 1e3)
    load, parts = d.support(d.W.sub(0), w, v, d.U)
    F = 2 * inner(ufl.sym(d.grad(w)), d.grad(v)) - p * ufl.tr(d.grad(v)) - q * ufl.tr(d.grad(w))
    return (F + load) * d.dx(degree=4), parts


def random_system(family, seed, comm=WORLD):
    """As ``random_problem``."""
    d = System(seed, comm)
    make = d.pick(FAMILIES[family])
    F, parts = make(d)
    problem = qvi.Problem(d.number(d.E) * F, d.z, **parts)
    problem.unique, problem.unit = False, d.U
    problem.description = ", ".join([make.__name__, f"degree {d.degree}", *d.notes])
    return problem

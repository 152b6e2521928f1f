"""Seeded random problems. Each depends on its seed alone.

A problem is written without units, in w = u/U and ξ = x/L, and then given random units for u, for
the state, for length and for each equation. All numbers are Constants or Functions, so that forms
of one family are compiled once.

A few are ill posed, as a user's may be: flow that enters by a free side can leave no solution, and
the quadrature leaves a quadratic state on quadrilaterals singular.
"""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from support import WORLD, function, unit
from ufl import dot, inner

import dolfinx_qvi as qvi

OPERATORS, COUPLINGS = {}, {}
CELLS = {"interval": 0.15, "triangle": 0.45, "quadrilateral": 0.3, "tetrahedron": 0.1}
# Cells along each side: few enough to be factorised, or enough for multigrid.
SIDES = {1: ((8, 400), (400, 3000)), 2: ((4, 32), (46, 64)), 3: ((3, 8), (13, 15))}


class Draw:
    """The mesh, the units and the random data of one problem."""

    def __init__(self, seed, comm, degree=1, cells=CELLS, thinning=1):
        self.degree, self._thinning = degree, thinning * degree
        self.random = random = np.random.default_rng(seed)
        self.notes = []
        self.L, self.U, self.E = 10 ** random.uniform(-6, 6, 3) if self.chance(0.7) else (1, 1, 1)
        self.mesh = self._mesh(self.pick(cells), comm)
        self.V = fem.functionspace(self.mesh, ("Lagrange", degree))
        self.u, self.v = fem.Function(self.V), ufl.TestFunction(self.V)
        self.w = self.u / self.number(self.U)
        self.length, self.dx = self.number(self.L), ufl.dx(domain=self.mesh, degree=2 * degree + 1)
        self.lumped = self.dx(scheme="vertex", degree=1) if degree == 1 else self.dx
        self.coercive = self.positive = False
        self.unique = True

    def _mesh(self, cell, comm):
        dimension = {"interval": 1, "tetrahedron": 3, "hexahedron": 3}.get(cell, 2)
        n = self.random.integers(*SIDES[dimension][self.chance(0.3)])
        n = max(2, round(n / self._thinning))
        mesh = unit(cell, n, comm)
        x, self.dimension = mesh.geometry.x[:, :dimension], dimension
        jitter, grading, shear, squeeze = self.random.uniform(0, 1, 4) * self.chance(0.6)
        inside = (x > 1e-9) & (x < 1 - 1e-9)
        x += inside * 0.2 * jitter / n * np.sin(1e4 * x @ self.random.random((dimension,) * 2))
        x[:] = x ** (1 + grading)
        self._map = np.eye(dimension)
        if dimension > 1:
            self._map[1, :2] = 2 * shear, 1 - 0.9 * squeeze
        x[:] = self.L * x @ self._map
        self.notes.append(f"{cell} {n}")
        return mesh

    def chance(self, probability):
        return int(self.random.random() < probability)

    def pick(self, weights):
        shares = np.array(list(weights.values()), dtype=float)
        return list(weights)[self.random.choice(len(shares), p=shares / shares.sum())]

    def number(self, value):
        return fem.Constant(self.mesh, np.asarray(value, dtype=float))

    def between(self, low, high):
        """A Constant, uniform in its logarithm."""
        return self.number(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def direction(self):
        vector = self.random.normal(size=self.dimension)
        return self.number(vector / np.linalg.norm(vector))

    def reference(self, x):
        """The points in the unit square or cube that the mesh was made from."""
        return (x[: self.dimension].T / self.L @ np.linalg.inv(self._map)).T

    def wave(self, frequency=8):
        """A random function of x, with values in [−1, 1]."""
        k = self.random.uniform(-frequency, frequency, (3, self.dimension))
        phase = self.random.uniform(0, 7, (3, 1))
        return lambda x: np.sin(k @ self.reference(x) + phase).mean(axis=0)

    def field(self, mean, amplitude):
        wave = self.wave()
        return function(self.V, lambda x: mean + amplitude * wave(x))

    def load(self, largest=100):
        size = float(self.between(1, largest).value)
        return self.field(size * self.random.uniform(-1, 1), 2 * size)

    def grad(self, f):
        return self.length * ufl.grad(f)

    def diffusion(self, k, w=None, v=None):
        return k * inner(self.grad(self.w if w is None else w), self.grad(v or self.v))


def listed(table, weight=1):
    def register(make):
        table[make] = weight
        return make

    return register


@listed(OPERATORS, 2)
def jumping_coefficient(d):
    wave, contrast = d.wave(), 10 ** d.random.uniform(0, 5)
    linear = fem.functionspace(d.mesh, ("Lagrange", 1))  # A quadratic one would swing below zero.
    k = function(linear, lambda x: np.where(wave(x) > 0, contrast, 1.0))
    d.coercive = True
    return (d.diffusion(k) + (d.between(0.1, 1e3) * d.w - d.load()) * d.v) * d.dx


@listed(OPERATORS)
def anisotropic(d):
    a = d.direction()
    along = d.between(1, 1e3) * dot(a, d.grad(d.w)) * dot(a, d.grad(d.v))
    return (d.diffusion(1) + along - d.load() * d.v) * d.dx


@listed(OPERATORS, 2)
def advection(d):
    flow = dot(d.direction(), d.grad(d.w)) + d.between(0.1, 3) * d.w
    d.unique = False  # Without upwinding, the matrix need not be a P-matrix.
    return (d.diffusion(d.between(2e-3, 1)) + (flow - d.load(10)) * d.v) * d.dx


@listed(OPERATORS)
def minimal_surface(d):
    slope = inner(d.grad(d.w), d.grad(d.w))
    d.coercive = True
    return (d.diffusion(1 / ufl.sqrt(1 + slope)) + (d.between(1, 9) * d.w - d.load(3)) * d.v) * d.dx


@listed(OPERATORS, 2)
def p_laplacian(d):
    p = d.random.uniform(1.4, 5)
    slope = d.number(1e-4 if p < 2 else 1e-40) + inner(d.grad(d.w), d.grad(d.w))
    return (d.diffusion(slope ** d.number(p / 2 - 1)) - d.load(10) * d.v) * d.dx


@listed(OPERATORS)
def porous_medium(d):
    d.positive, d.unique = True, False
    storage = d.between(1, 100) * (d.w - d.field(0.2, 1)) * d.v * d.lumped
    return d.diffusion(d.w**2) * d.dx + storage


@listed(OPERATORS)
def shallow_ice(d):
    d.positive, d.unique = True, False
    k = d.w**5 * inner(d.grad(d.w), d.grad(d.w))
    return d.diffusion(k) * d.dx + (d.between(0.3, 10) * d.w - d.field(0, 2)) * d.v * d.lumped


@listed(OPERATORS)
def exponential_reaction(d):
    rate, d.coercive = d.between(1, 10), True
    return (d.diffusion(1) - d.load(1e3) * d.v) * d.dx + ufl.sinh(rate * d.w) * d.v * d.lumped


@listed(OPERATORS)
def double_well(d):
    d.coercive, d.unique = True, False
    return (d.diffusion(d.between(1e-3, 0.1)) + (d.w**3 - d.w - d.field(0, 0.5)) * d.v) * d.dx


@listed(OPERATORS)
def reynolds(d):
    d.positive, d.unique = True, False
    film = d.field(1, 0.8) + d.between(1e-3, 0.3) * d.w
    return (d.diffusion(film**3) - d.between(1, 10) * film * dot(d.direction(), d.grad(d.v))) * d.dx


@listed(OPERATORS)
def burgers(d):
    d.unique = False
    flow = d.w * dot(d.direction(), d.grad(d.w))
    return (d.diffusion(d.between(0.03, 1)) + (flow + d.w - d.load(5)) * d.v) * d.dx


def heat(d, element=("Lagrange", 1)):
    """A state that is warmer where u is large, with steep kinks and its own units."""
    W, size = fem.functionspace(d.mesh, element), d.between(1e-6, 1e6)
    T, q = fem.Function(W), ufl.TestFunction(W)
    source = ufl.max_value(0, ufl.min_value(1, d.between(0.3, 30) * (d.w - d.field(0, 0.5))))
    G = d.diffusion(d.between(0.01, 1), T / size, q) + (T / size - source) * q
    return T / size, qvi.State(d.between(1e-6, 1e6) * G * d.dx, T)


def widened(d, parts, by):
    """Move the bounds outwards by a positive amount, so that they never cross."""
    by = d.between(0.05 * d.U, d.U) * by
    for side, sign in (("lower", -1), ("upper", 1)):
        if parts[side] is not None:
            # DOLFINx, which checks the answer, cannot evaluate an expression with infinities.
            parts[side].x.array[:] = np.clip(parts[side].x.array, -1e30, 1e30)
            parts[side] = parts[side] + sign * by


@listed(COUPLINGS, 8)
def plain(d, parts):
    pass


@listed(COUPLINGS, 2)
def heated_bounds(d, parts):
    T, parts["state"] = heat(d, ("Lagrange", 1 + d.chance(0.25)))
    d.unique = False
    if d.positive:
        parts["F"] -= d.number(d.E) * T * d.v * d.dx
    else:
        widened(d, parts, 1 + ufl.tanh(T))


@listed(COUPLINGS)
def heated_load(d, parts):
    T, parts["state"] = heat(d)
    parts["F"] += d.number(d.E * d.random.uniform(-3, 10)) * T * d.v * d.dx
    d.unique = False


@listed(COUPLINGS)
def bounds_of_u(d, parts):
    if not d.positive:
        widened(d, parts, 0.4 * (1 + ufl.tanh(d.w)))


@listed(COUPLINGS)
def two_fields_in_different_units(d, parts):
    scalar = d.V.ufl_element()
    Z = fem.functionspace(d.mesh, basix.ufl.mixed_element([scalar, scalar]))
    z, (p, q) = fem.Function(Z), ufl.TestFunctions(Z)
    a, b = (f / d.between(1e-6, 1e6) for f in ufl.split(z))
    G = d.between(1e-3, 1e3) * (d.diffusion(0.1, a, p) + (a - ufl.tanh(d.w)) * p)
    G += d.between(1e-3, 1e3) * (d.diffusion(0.1, b, q) + (b + b**3 - 1 - a) * q)
    parts["state"], d.unique = qvi.State(G * d.dx, z), False
    parts["F"] += d.number(d.E) * b * d.v * d.dx


@listed(COUPLINGS)
def switching(d, parts):
    """Two modes, between which one may switch at a cost. It replaces the bounds."""
    if d.positive:
        return
    T, cost = fem.Function(d.V), d.between(1e-4 * d.U, 0.1 * d.U)
    t = T / d.number(d.U)
    G = (d.diffusion(d.between(0.1, 1), t) + (t - d.load(10)) * d.v) * d.dx
    parts["state"] = qvi.State(G, T, bcs=parts["bcs"], lower=d.u - cost)
    parts["lower"], parts["upper"], d.unique = T - cost, None, False


def _boundary(d, values):
    """Dirichlet conditions on all or one side, a penalty, or nothing. Also where they hold."""
    kinds = {"clamped": 4, "one side": 2, "penalty": 1, "free": 2 * d.coercive}
    d.notes.append(kind := d.pick(kinds))

    def where(x):
        xi = d.reference(x)
        on = np.minimum(xi, 1 - xi) < 1e-9
        return {"one side": xi[0] < 1e-9, "free": on[0] & False}.get(kind, on.any(axis=0))

    g = function(d.V, lambda x: d.U * values(x))
    penalty = d.between(1e8, 1e30) * (d.w - g / d.number(d.U)) * d.v * d.length * ufl.ds
    held = kind in ("clamped", "one side")
    bcs = [fem.dirichletbc(g, fem.locate_dofs_geometrical(d.V, where))] if held else []
    return bcs, penalty if kind == "penalty" else None, where


def _bounds(d, values, held):
    """One or two wavy bounds, which admit the boundary values and may be absent in places."""
    d.notes.append(kind := d.pick({"lower": 1, "upper": 1, "both": 1}))
    bounds = {"lower": None, "upper": None}
    middle, absent = d.wave(), d.pick({np.inf: 1, 1e20 * max(d.U, 1): 1})
    for side, sign in (("lower", -1), ("upper", 1)):
        gap, holes, width = d.wave(20), d.wave(), d.random.uniform(0.02, 0.5)
        hole_level = d.pick({0.3: 1, 9: 3})

        def bound(x, sign=sign, gap=gap, holes=holes, width=width, hole_level=hole_level):
            level = (0.6 if d.positive else 0) + 0.3 * middle(x) + sign * width * (1 + gap(x))
            level = np.where(held(x), sign * np.maximum(sign * level, sign * values(x)), level)
            return np.where(holes(x) > hole_level, sign * absent, d.U * level)

        if kind in (side, "both"):
            bounds[side] = function(d.V, bound)
    return bounds | ({"lower": function(d.V, lambda x: 0 * x[0])} if d.positive else {})


def _guess(d):
    d.notes.append("from " + (kind := d.pick({"zero": 3, "far": 1, "noise": 1, "a wave": 1})))
    size, wave = d.random.uniform(-1, 1), d.wave(1e4 if kind == "noise" else 8)
    guesses = {"zero": lambda x: 0 * x[0], "far": lambda x: 10 * size + 0 * x[0]}
    d.u.interpolate(lambda x: d.U * guesses.get(kind, lambda x: 3 * wave(x))(x))


def random_problem(seed, comm=WORLD, degree=1):
    """The problem, with a ``description``, u's ``unit``, and whether u is ``unique``."""
    d = Draw(seed, comm, degree)
    operator, coupling = d.pick(OPERATORS), d.pick(COUPLINGS)
    F, wave, height = operator(d), d.wave(3), d.pick({0: 1, 0.5: 1})

    def values(x):
        return height * (wave(x) + d.positive)

    bcs, penalty, held = _boundary(d, values)
    F = d.number(d.E) * (F if penalty is None else F + penalty)
    parts = {"F": F, "bcs": bcs, "state": None, **_bounds(d, values, held)}
    coupling(d, parts)
    _guess(d)
    if coupling is switching:  # The bounds for the guess must admit the boundary values.
        for bc in bcs:
            bc.set(d.u.x.array)
    problem = qvi.Problem(u=d.u, **parts)
    problem.unique, problem.unit = d.unique, d.U
    problem.description = ", ".join([operator.__name__, coupling.__name__, *d.notes])
    return problem

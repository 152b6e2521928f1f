"""One small problem for each kind of bound, operator, boundary condition and state."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from support import WORLD, function, interval, owned, square
from ufl import dx, grad, inner

import dolfinx_qvi as qvi

KINDS = {}


def kind(make):
    KINDS[make.__name__] = lambda comm=WORLD, n=16: make(Sheet(square(n, "triangle", comm)))
    return make


class Sheet:
    """A clamped membrane under the Constant ``load``."""

    def __init__(self, mesh):
        self.mesh, self.V = mesh, fem.functionspace(mesh, ("Lagrange", 1))
        self.u, self.v = fem.Function(self.V), ufl.TestFunction(self.V)
        self.x, self.load = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, 10.0)
        self.F = (inner(grad(self.u), grad(self.v)) - self.load * self.v) * dx

    def problem(self, F=None, **options):
        options.setdefault("bcs", qvi.clamped(self.V))
        problem = qvi.Problem(self.F if F is None else F, self.u, **options)
        problem.load = self.load
        return problem

    def heat(self, element=("Lagrange", 1), **options):
        W = fem.functionspace(self.mesh, element)
        T, w = fem.Function(W), ufl.TestFunction(W)
        G = (0.1 * inner(grad(T), grad(w)) + (T + T**3 - 3 * self.u**2) * w) * dx(degree=4)
        return T, qvi.State(G, T, **options)

    def heated(self, F=None, element=("Lagrange", 1), **options):
        T, state = self.heat(element)
        return self.problem(F, upper=0.2 + 0.11 * self.x[0] + 0.6 * T, state=state, **options)

    def tags(self, dimension, where):
        entities = dolfinx.mesh.locate_entities(self.mesh, dimension, where)
        return dolfinx.mesh.meshtags(self.mesh, dimension, entities, np.ones_like(entities))


class Mixed:
    """A screened Poisson equation in each component, or a projection where it is not in H¹."""

    def __init__(self, mesh, *elements):
        def element(kind):
            if isinstance(kind, list):
                return basix.ufl.mixed_element([element(entry) for entry in kind])
            family, degree, *shape = kind
            return basix.ufl.element(family, mesh.basix_cell(), degree, shape=(*shape,) or None)

        self.mesh, self.x = mesh, ufl.SpatialCoordinate(mesh)
        self.V = fem.functionspace(mesh, element(list(elements) if elements[1:] else elements[0]))
        self.u, self.v = u, v = fem.Function(self.V), ufl.TestFunction(self.V)
        waves = [ufl.sin((3 + i) * self.x[0] + i) for i in range(self.V.value_size)]
        load = ufl.as_vector(waves) if u.ufl_shape else waves[0]
        self.F = (0.01 * inner(grad(u), grad(v)) + inner(u - load, v)) * dx(degree=6)

    def problem(self, **bounds):
        return qvi.Problem(self.F, self.u, **bounds)


@kind
def upper_of_state(s):
    return s.heated()


@kind
def lower_of_state(s):
    T, state = s.heat()
    s.load.value = -10.0
    return s.problem(lower=-0.3 * ufl.exp(T) - 0.1 * s.x[1], state=state)


@kind
def both_bounds(s):
    T, state = s.heat()
    F = (inner(grad(s.u), grad(s.v)) - 5 * s.load * ufl.sin(6 * s.x[0]) * s.v) * dx(degree=2)
    return s.problem(F, lower=-0.3 - T, upper=0.25 + ufl.tanh(T), state=state)


@kind
def partly_infinite(s):
    T, state = s.heat()
    roof = ufl.conditional(s.x[0] < 0.47, 0.2 + 0.5 * T, fem.Constant(s.mesh, np.inf))
    return s.problem(lower=-np.inf, upper=roof, state=state)


@kind
def bound_of_u(s):
    return s.problem(upper=0.25 + 0.1 * s.x[0] + 0.5 * s.u**2)


@kind
def anisotropic(s):
    A = ufl.as_matrix([[1 + s.x[0], 0.2], [0.2, 0.1 + s.x[1] ** 2]])
    return s.heated((inner(A * grad(s.u), grad(s.v)) + (3 * s.u - s.load) * s.v) * dx)


@kind
def advection(s):
    return s.heated(s.F + inner(ufl.as_vector([12.0, -5.0]), grad(s.u)) * s.v * dx)


@kind
def minimal_surface(s):
    slope = grad(s.u) / ufl.sqrt(1 + inner(grad(s.u), grad(s.u)))
    return s.heated((inner(slope, grad(s.v)) - 0.36 * s.load * s.v) * dx(degree=1))


@kind
def force_of_state(s):
    T, state = s.heat()
    F = (inner(grad(s.u), grad(s.v)) / (1 + T) - s.load * (1 + T) * s.v) * dx(degree=2)
    return s.problem(F, upper=0.5, state=state)


@kind
def dirichlet_neumann_robin(s):
    ds = ufl.Measure("ds", s.mesh, subdomain_data=s.tags(1, lambda x: x[0] > 1 - 1e-9))
    left = fem.locate_dofs_geometrical(s.V, lambda x: x[0] < 1e-9)
    bc = fem.dirichletbc(function(s.V, lambda x: 0.1 * x[1]), left)
    return s.heated(s.F + (8 * s.u - 1) * s.v * ds(1), bcs=[bc])


@kind
def subdomains(s):
    cells = ufl.Measure("dx", s.mesh, subdomain_data=s.tags(2, lambda x: x[0] < 0.5 + 1e-9))
    T = fem.Function(s.V)
    G = (inner(grad(T), grad(s.v)) * dx) - 20 * s.u**2 * s.v * cells(1) + (T - 0.1) * s.v * ufl.ds
    top = fem.locate_dofs_geometrical(s.V, lambda x: x[1] > 1 - 1e-9)
    state = qvi.State(G, T, bcs=[fem.dirichletbc(0.05, top, s.V)])
    F = s.F + inner(grad(s.u), grad(s.v)) * cells(1)
    return s.problem(F, upper=0.2 + T, state=state)


@kind
def quadratic_state(s):
    return s.heated(element=("Lagrange", 2))


@kind
def vector_state(s):
    W = fem.functionspace(s.mesh, ("Lagrange", 1, (2,)))
    d, w = fem.Function(W), ufl.TestFunction(W)
    G = (inner(ufl.sym(grad(d)), grad(w)) + ufl.div(d) * ufl.div(w) - 10 * s.u**2 * w[1]) * dx
    return s.problem(upper=0.25 + d[1] + d[0] ** 2, state=qvi.State(G, d, bcs=qvi.clamped(W)))


@kind
def mixed_state(s):
    scalar, vector = (basix.ufl.element("P", "triangle", 1, shape=shape) for shape in ((), (2,)))
    W = fem.functionspace(s.mesh, basix.ufl.mixed_element([scalar, vector]))
    z = fem.Function(W)
    (T, d), (q, w) = ufl.split(z), ufl.TestFunctions(W)
    G = (0.1 * inner(grad(T), grad(q)) + (T - 6 * s.u**2) * q) * dx
    G += (inner(ufl.sym(grad(d)), grad(w)) - 0.5 * T * ufl.div(w)) * dx
    D = W.sub(1).collapse()[0]
    base = fem.locate_dofs_geometrical((W.sub(1), D), lambda x: x[1] < 1e-9)
    state = qvi.State(G, z, bcs=[fem.dirichletbc(fem.Function(D), base, W.sub(1))])
    return s.problem(upper=0.25 + d[1], state=state)


@kind
def constrained_state(s):
    T, state = s.heat(lower=0.15, upper=0.16 + 0.1 * s.u + 0.01 * s.x[0])
    return s.problem(upper=0.2 + T, state=state)


class MeanObstacle:
    """A profile times a function of the mean of u's coefficients."""

    def __init__(self, V):
        self.profile = function(V, lambda x: 1 + 0.3 * x[0])

    def __call__(self, u):
        return self._scaled(0.2 + 2 * self._mean(u) ** 2)

    def derivative(self, u, h):
        return self._scaled(4 * self._mean(u) * self._mean(h))

    def adjoint(self, u, w):
        result = u.copy()
        result.x.array[:] = 4 * self._mean(u) * self._mean(w, owned(self.profile))
        return result

    def _scaled(self, factor):
        result = self.profile.copy()
        result.x.array[:] *= factor
        return result

    def _mean(self, f, weights=1):
        V = f.function_space
        return V.mesh.comm.allreduce((weights * owned(f)).sum()) / V.dofmap.index_map.size_global


@kind
def nonlocal_bound(s):
    return s.problem(upper=MeanObstacle(s.V))


class Cubic:
    """p(u(0)), with fixed points at 0.2, 0.5 and 0.8."""

    def __init__(self, V):
        self.centre = (
            np.abs(V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, 0]) < 1e-9
        )
        self.p = np.polynomial.Polynomial([0, 1]) - np.polynomial.Polynomial.fromroots(
            [0.2, 0.5, 0.8]
        )

    def at_centre(self, f):
        return f.function_space.mesh.comm.allreduce(owned(f)[self.centre].sum(), MPI.SUM)

    def __call__(self, u):
        return self.p(self.at_centre(u))

    def derivative(self, u, h):
        return self.p.deriv()(self.at_centre(u)) * self.at_centre(h)


def three_heights(n=200):
    s = Sheet(interval(n, (-1, 1)))
    s.load.value = 2.0
    return s.problem(upper=Cubic(s.V))


def impulse_control(n=800, cost=0.1):
    s = Sheet(interval(n, (-2, 2)))
    F = (0.045 * inner(grad(s.u), grad(s.v)) + (0.02 * s.u - s.x[0] ** 2) * s.v) * dx
    return s.problem(F, bcs=[], upper=qvi.ImpulseControl(fem.Constant(s.mesh, cost)))


def pyramid_as_forms(mesh, sign=1):
    """The pyramid without ``Thermoforming``. With ``sign`` = −1 it is upside down."""
    s = Sheet(mesh)
    T, u, v, measure = fem.Function(s.V), s.u, s.v, dx(degree=3)
    mould = function(s.V, lambda x: 1 - 2 * np.maximum(abs(x[0] - 0.5), abs(x[1] - 0.5)))
    phi = function(s.V, lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    heat = 0.2 * ufl.max_value(0, ufl.min_value(1, 1 - (mould + phi * T - sign * u)))
    state = qvi.State((inner(grad(T), grad(v)) + (T - heat) * v) * measure, T)
    s.load.value = sign * 25.0
    return s.problem(state=state, **{"upper" if sign > 0 else "lower": sign * (mould + phi * T)})

"""Problems with known solutions. Each gives its mesh, and for any mesh the problem and u."""

from dataclasses import dataclass

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from bodies import stress
from dolfinx import fem
from support import WORLD, assemble, from_arrays, function, interval, square, unit
from ufl import div, dx, grad, inner, pi, sin

import dolfinx_qvi as qvi
from dolfinx_qvi._fem.boundary import boundary_facets
from dolfinx_qvi._fem.versions import cell_points

RADIUS, A, B = 0.697965148223374, -0.680259411891719, 0.471519893402112


def h1_error(u, exact):
    e = u - exact
    return assemble((inner(e, e) + inner(grad(e), grad(e))) * dx(degree=8)) ** 0.5


def unknown(mesh, degree, shape=None):
    V = fem.functionspace(mesh, ("Lagrange", degree, shape))
    return fem.Function(V), ufl.TestFunction(V)


def nodal(V, expression):
    return function(V, fem.Expression(expression, V.element.interpolation_points))


def held(V, expression, facets=None):
    mesh = V.mesh
    facets = boundary_facets(mesh) if facets is None else facets
    dofs = fem.locate_dofs_topological(V, mesh.topology.dim - 1, facets)
    return [fem.dirichletbc(nodal(V, expression), dofs)]


def radius(mesh, centre=0.0):
    return ufl.sqrt(sum((c - centre) ** 2 for c in ufl.SpatialCoordinate(mesh)))


@dataclass
class Known:
    degree: int = 1

    def mesh(self):
        return square(4, "triangle")

    def error(self, u):
        return h1_error(u, self.solution(u.function_space.mesh))


@dataclass
class OnAnyCells(Known):
    cell: str = "triangle"

    def mesh(self):
        return unit(self.cell, 4)


@dataclass
class Ball(Known):
    """With ``beyond``, the obstacle is a Function that has this value where the ball ends."""

    beyond: float | None = None

    def mesh(self):
        return dolfinx.mesh.create_rectangle(WORLD, [(-2, -2), (2, 2)], (8, 8))

    def solution(self, mesh):
        r = radius(mesh)
        return ufl.conditional(r < RADIUS, ufl.sqrt(1 - r**2), A * ufl.ln(r) + B)

    def __call__(self, mesh):
        (u, v), r = unknown(mesh, self.degree), radius(mesh)
        V = u.function_space
        lower = ufl.conditional(r < 0.9, ufl.sqrt(1 - r**2), (1 - 0.9 * r) / 0.19**0.5)
        if self.beyond is not None:
            lower = nodal(V, lower)
            lower.x.array[lower.x.array < 0.3] = self.beyond
        bcs = held(V, self.solution(mesh))
        return qvi.Problem(inner(grad(u), grad(v)) * dx, u, bcs=bcs, lower=lower)


class LShape(Known):
    """The problem of Bartels and Carstensen."""

    def mesh(self):
        grid = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [(-2, -2), (2, 2)], (8, 8)).geometry
        cells = cell_points(grid)
        x, y, _ = grid.x[cells].mean(axis=1).T
        used, cells = np.unique(cells[(x < 0) | (y > 0)], return_inverse=True)
        return from_arrays("triangle", cells.reshape(-1, 3), grid.x[used, :2])

    def _factors(self, mesh):
        (x, y), r = ufl.SpatialCoordinate(mesh), radius(mesh)
        q = ufl.max_value(0, ufl.min_value(1, 2 * r - 0.5))
        return r, q, sin(2 / 3 * (pi + ufl.atan2(-y, -x)))

    def solution(self, mesh):
        r, q, wave = self._factors(mesh)
        return r ** (2 / 3) * (1 - 10 * q**3 + 15 * q**4 - 6 * q**5) * wave

    def __call__(self, mesh):
        (u, v), (r, q, wave) = unknown(mesh, self.degree), self._factors(mesh)
        slope, bend = -60 * q**2 * (1 - q) ** 2, -240 * q * (1 - q) * (1 - 2 * q)
        force = -(r ** (2 / 3)) * wave * (bend + 7 / 3 * slope / r) - ufl.conditional(
            r > 1.25, 1, 0
        )
        F = inner(grad(u), grad(v)) * dx - force * v * dx(degree=2 * self.degree + 2)
        return qvi.Problem(F, u, bcs=qvi.clamped(u.function_space), lower=0.0)


class PapersFirst(Known):
    def mesh(self):
        return interval(5)

    def solution(self, mesh):
        return sin(pi * ufl.SpatialCoordinate(mesh)[0])

    def __call__(self, mesh):
        return qvi.cases.known_solution(mesh, degree=self.degree)


class Heated(OnAnyCells):
    """A sheet that touches its mould on a disc or a ball, where the temperature shapes it."""

    def solution(self, mesh):
        return np.prod([sin(pi * c) for c in ufl.SpatialCoordinate(mesh)]) - self._gap(mesh)

    def _gap(self, mesh):
        return 4 * ufl.max_value(self._level(mesh), 0) ** 2

    def _level(self, mesh):
        return sum((c - 0.5) ** 2 for c in ufl.SpatialCoordinate(mesh)) - 0.3**2

    def __call__(self, mesh):
        (u, v), x = unknown(mesh, self.degree), ufl.SpatialCoordinate(mesh)
        T, exact, gap = u.copy(), self.solution(mesh), self._gap(mesh)
        hot = 1 + 0.5 * np.prod([ufl.cos(pi * c) for c in x])
        upper = exact + gap + 0.5 * (T - hot)
        force = -div(grad(exact)) + ufl.conditional(self._level(mesh) < 0, 5, 0)
        heat = 1 / (1 + ufl.max_value(upper - u, 0)) - 1 / (1 + gap) + hot - div(grad(hot))
        rule = dx(degree=2 * self.degree + 2)
        F = inner(grad(u), grad(v)) * dx - force * v * rule
        G = (inner(grad(T), grad(v)) + (T - heat) * v) * rule
        bcs = held(u.function_space, exact)
        return qvi.Problem(F, u, bcs=bcs, upper=upper, state=qvi.State(G, T))


@dataclass
class Rippled(Known):
    """A quadratic u, and a state with ripples that reaches it through the bound or the force."""

    bound: float = 0.0
    force: float = 0.0

    def mesh(self):
        return square(12, "triangle")

    def solution(self, mesh):
        x, y = ufl.SpatialCoordinate(mesh)
        return 0.1 * x * y

    def __call__(self, mesh):
        (u, v), (x, y) = unknown(mesh, self.degree), ufl.SpatialCoordinate(mesh)
        T, hot, exact = u.copy(), (sin(2 * pi * x) * sin(pi * y)) ** 2, self.solution(mesh)
        bound, force = (fem.Constant(mesh, float(c)) for c in (self.bound, self.force))
        press, room = (fem.Constant(mesh, float(c)) for c in ((1e3, 0) if self.bound else (0, 1e3)))
        F = (inner(grad(u), grad(v)) - (press + force * (T - hot)) * v) * dx(degree=6)
        G = (inner(grad(T), grad(v)) + div(grad(hot)) * v) * dx(degree=6)
        V, upper = u.function_space, exact + room + bound * (T - hot)
        state = qvi.State(G, T, bcs=qvi.clamped(V))
        return qvi.Problem(F, u, bcs=held(V, exact), upper=upper, state=state)


class Strip(Known):
    """So thin that u is all but its Dirichlet values."""

    def mesh(self):
        return dolfinx.mesh.create_rectangle(WORLD, [(0, 0), (1, 0.002)], (16, 1))

    def solution(self, mesh):
        x, y = ufl.SpatialCoordinate(mesh)
        return sin(7 * x) * ufl.exp(7 * y)

    def __call__(self, mesh):
        u, v = unknown(mesh, self.degree)
        bcs = held(u.function_space, self.solution(mesh))
        return qvi.Problem(inner(grad(u), grad(v)) * dx, u, bcs=bcs)


class Pressed(OnAnyCells):
    """An elastic body, half of whose bottom is pressed onto a floor along an oblique direction."""

    def solution(self, mesh):
        x = ufl.SpatialCoordinate(mesh)
        return ufl.as_vector([sin(2 * x[0] + (i + 1) * x[len(x) - 1]) for i in range(len(x))])

    def __call__(self, mesh):
        last, x, n = mesh.topology.dim - 1, ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
        (u, v), exact = unknown(mesh, self.degree, (last + 1,)), self.solution(mesh)
        bottom, top = (
            dolfinx.mesh.locate_entities_boundary(mesh, last, lambda x, y=y: x[last] == y)
            for y in (0, 1)
        )
        d = ufl.as_vector([0.6, *[0] * (last - 1), -0.8])
        pressure = ufl.conditional(n[last] < -0.5, 5 * ufl.max_value(0.45 - x[0], 0), 0)
        F = (inner(stress(u), grad(v)) + inner(div(stress(exact)), v)) * dx(degree=4)
        F -= inner(stress(exact) * n + pressure * d, v) * ufl.ds(degree=4)
        gap = inner(exact, d) + ufl.max_value(x[0] - 0.45, 0) ** 2
        bcs = held(u.function_space, exact, top)
        return qvi.Problem(F, u, bcs=bcs, contact=qvi.Contact(gap, bottom, d))


class TwoFields(Known):
    """A bounded field of this degree, and a linear one, that drive each other."""

    def solution(self, mesh):
        x, y = ufl.SpatialCoordinate(mesh)
        bubble = sin(pi * x) * sin(pi * y)
        return ufl.as_vector([bubble, 0.1 * bubble * x])

    def __call__(self, mesh):
        parts = [basix.ufl.element("Lagrange", mesh.basix_cell(), k) for k in (self.degree, 1)]
        V = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
        u, v, exact, x = (
            fem.Function(V),
            ufl.TestFunction(V),
            self.solution(mesh),
            radius(mesh, 0.5),
        )
        e, push = u - exact, ufl.conditional(x < 0.3, 3, 0)
        F = (inner(grad(e), grad(v)) + e[1] * v[0] - 2 * e[0] * v[1] - push * v[0]) * dx(degree=6)
        upper = [exact[0] + ufl.max_value(x - 0.3, 0) ** 2, None]
        return qvi.Problem(F, u, bcs=qvi.clamped(V), upper=upper)


class Dual(Known):
    """A saddle point: the flux in Raviart and Thomas's space, and a bounded height in DG0."""

    def solution(self, mesh):
        x, y = ufl.SpatialCoordinate(mesh)
        return sin(pi * x) * sin(pi * y)

    def error(self, u):
        exact = self.solution(u.function_space.mesh)
        e = u - ufl.as_vector([*grad(exact), exact])
        return assemble(inner(e, e) * dx(degree=6)) ** 0.5

    def __call__(self, mesh):
        parts = [basix.ufl.element(f, mesh.basix_cell(), k) for f, k in (("RT", 1), ("DG", 0))]
        V = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
        u, exact, r = fem.Function(V), self.solution(mesh), radius(mesh, 0.5)
        (flux, height), (tau, v) = ufl.split(u), ufl.TestFunctions(V)
        force = 2 * pi**2 * exact + ufl.conditional(r < 0.2, 10, 0)
        F = (inner(flux, tau) + height * div(tau) - (div(flux) + force) * v) * dx(degree=4)
        return qvi.Problem(F, u, upper=[None, exact + ufl.max_value(r - 0.2, 0) ** 2])


class Sagging(Known):
    """A string on a floor. In degree 2, it errs only at the free boundary."""

    def mesh(self):
        return interval(5)

    def solution(self, mesh):
        return ufl.max_value(0.3137 - ufl.SpatialCoordinate(mesh)[0], 0) ** 2

    def error(self, u):
        e = u - self.solution(u.function_space.mesh)
        return assemble((e**2 + e.dx(0) ** 2) * dx(degree=200)) ** 0.5

    def __call__(self, mesh):
        u, v = unknown(mesh, self.degree)
        bcs = held(u.function_space, self.solution(mesh))
        return qvi.Problem((inner(grad(u), grad(v)) + 2 * v) * dx, u, bcs=bcs, lower=0.0)


@dataclass
class Stiff(Known):
    """An elastic strip with Lamé's λ = ``ratio``·μ, clamped at one end, whose flow locks it."""

    ratio: float = 1.5
    height: float = 1.0

    def mesh(self):
        return dolfinx.mesh.create_rectangle(WORLD, [(0, 0), (1, self.height)], (6, 2))

    def solution(self, mesh):
        x, y = ufl.SpatialCoordinate(mesh)
        stream = x**2 * ufl.cos(x) * ufl.cos(2 * y - self.height)
        return ufl.as_vector([stream.dx(1), -stream.dx(0)])

    def __call__(self, mesh):
        (u, v), exact = unknown(mesh, self.degree, (2,)), self.solution(mesh)
        ratio, e = fem.Constant(mesh, float(self.ratio)), u - exact
        F = (2 * inner(ufl.sym(grad(e)), grad(v)) + ratio * div(e) * div(v)) * dx(degree=4)
        end = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] == 0)
        return qvi.Problem(F, u, bcs=held(u.function_space, exact, end))


@dataclass
class Drifting(Known):
    """Diffusion that is weaker across x, with a wind and a decay, under a roof that it touches."""

    across: float = 1.0
    wind: float = 0.0
    decay: float = 0.0

    def solution(self, mesh):
        x, y = ufl.SpatialCoordinate(mesh)
        return sin(pi * x) * sin(pi * y) * ufl.exp(x * y)

    def __call__(self, mesh):
        (u, v), exact, r = unknown(mesh, self.degree), self.solution(mesh), radius(mesh, 0.4)
        across, wind, decay = fem.Constant(mesh, np.array([self.across, self.wind, self.decay]))
        e, d = u - exact, ufl.as_vector([0.9, 0.436])
        flux = across * grad(e) + (1 - across) * inner(d, grad(e)) * d
        push = ufl.conditional(r < 0.2, 3, 0)
        F = (inner(flux, grad(v)) + (wind * e.dx(0) + decay * e - push) * v) * dx(degree=6)
        upper = exact + ufl.max_value(r - 0.2, 0) ** 2
        return qvi.Problem(F, u, bcs=qvi.clamped(u.function_space), upper=upper)

"""Elastic bodies and their meshes."""

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from support import WORLD, square, unit
from ufl import grad, inner

import dolfinx_qvi as qvi
from dolfinx_qvi._fem.versions import interpolate_geometry

POISSON = 0.3
MU, LAMBDA = 1 / (2 + 2 * POISSON), POISSON / (1 + POISSON) / (1 - 2 * POISSON)
REDUCED = 1 / (1 - POISSON**2)  # E*, for Young's modulus 1.


def stress(u):
    return 2 * MU * ufl.sym(grad(u)) + LAMBDA * ufl.div(u) * ufl.Identity(len(u))


def neo_hookean(u):
    F = ufl.Identity(len(u)) + grad(u)
    volume = ufl.ln(ufl.det(F))
    return MU / 2 * (inner(F, F) - len(u)) - MU * volume + LAMBDA / 2 * volume**2


def curved(mesh):
    return interpolate_geometry(mesh, fem.coordinate_element(mesh.topology.cell_type, 2))


def rotation(dimension, angle):
    """About the z axis, and in 3D about the x axis too."""
    c, s = np.cos(angle), np.sin(angle)
    about_z = np.array([[c, -s, 0], [s, c, 0], [0, 0, 1]])
    about_x = np.array([[1, 0, 0], [0, c, -s], [0, s, c]])
    return about_z[:2, :2] if dimension == 2 else about_x @ about_z


class Body:
    """A unit square or cube, whose sides keep their numbers when it is reshaped.

    Side 2i is where coordinate i is 0, and side 2i + 1 is where it is 1. The last axis points up.
    """

    def __init__(self, mesh, degree=1, element=None):
        self.mesh, self.dim = mesh, mesh.geometry.dim
        self.sides = [
            dolfinx.mesh.locate_entities_boundary(
                mesh, self.dim - 1, lambda x, k=k: np.isclose(x[k // 2], k % 2)
            )
            for k in range(2 * self.dim)
        ]
        self.bottom, self.top = self.sides[-2:]
        self.vector = basix.ufl.element("Lagrange", mesh.basix_cell(), degree, shape=(self.dim,))
        mixed = element and basix.ufl.element(element[0], mesh.basix_cell(), element[1])
        self.V = fem.functionspace(
            mesh, basix.ufl.mixed_element([self.vector, mixed]) if mixed else self.vector
        )
        self.u, self.v = fem.Function(self.V), ufl.TestFunction(self.V)
        self.x, self.up = ufl.SpatialCoordinate(mesh), np.eye(self.dim)[-1]

    def reshape(self, move):
        x = self.mesh.geometry.x[:, : self.dim]
        x[:] = move(x.copy())

    def constant(self, value):
        return fem.Constant(self.mesh, np.array(value, dtype=float, order="C"))

    def ds(self, facets):
        tags = dolfinx.mesh.meshtags(self.mesh, self.dim - 1, np.sort(facets), 1)
        return ufl.ds(1, domain=self.mesh, subdomain_data=tags)

    def hold(self, facets, value, *path):
        """A Dirichlet condition on the part of u that ``sub`` reaches along the path."""
        W = self.V
        for i in path:
            W = W.sub(i)
        if not path or not W.value_shape:
            dofs = fem.locate_dofs_topological(W, self.dim - 1, facets)
            return fem.dirichletbc(self.constant(value), dofs, W)
        g = fem.Function(W.collapse()[0])
        g.x.array.reshape(-1, self.dim)[:] = value
        dofs = fem.locate_dofs_topological((W, g.function_space), self.dim - 1, facets)
        return fem.dirichletbc(g, dofs, W)

    def rollers(self):
        """Symmetry planes, which leave the body free to move up and down."""
        return [self.hold(self.sides[2 * i], 0, i) for i in range(self.dim - 1)]

    def elastic(self):
        return inner(stress(self.u), grad(self.v)) * ufl.dx

    def bowl(self, curvature=0.1):
        """The gap to a round punch under the corner at the origin."""
        return curvature * sum(self.x[i] ** 2 for i in range(self.dim - 1))


def ring(cell, n, degree):
    """A quarter of a pipe between the radii 1 and 2, with curved cells in degree 2."""
    b = Body(curved(square(n, cell)) if degree == 2 else square(n, cell), degree)
    b.reshape(lambda x: (1 + x[:, 1:]) * np.sin(np.pi / 2 * (x[:, :1] + [0, 1])))
    return b


def pressed(mesh, degree=1, depth=0.03):
    """A block, pushed from above onto a round punch, along a direction that is no axis."""
    b = Body(mesh, degree)
    direction = -b.up + 0.3 * np.eye(b.dim)[0]
    contact = qvi.Contact(b.bowl(), b.bottom, direction / np.linalg.norm(direction))
    return qvi.Problem(b.elastic(), b.u, bcs=[b.hold(b.top, -depth * b.up)], contact=contact)


def hot(mesh, degree=1, **bounds):
    """A block that its weight presses onto a punch, which swells with the block's heat."""
    b = Body(mesh, degree)
    W = fem.functionspace(mesh, ("Lagrange", 1))
    T, q, weight = fem.Function(W), ufl.TestFunction(W), b.constant(0.02)
    gap = b.bowl() - 0.05 * T
    exchange = 3 * ufl.exp(-10 * (gap + b.u[b.dim - 1])) * (T - 1) * q
    G = (inner(grad(T), grad(q)) + T * q) * ufl.dx + exchange * b.ds(b.bottom)(degree=4)
    F = b.elastic() + (weight * b.v[b.dim - 1] - 0.02 * T * ufl.div(b.v)) * ufl.dx
    contact = qvi.Contact(gap, b.bottom, -b.up + 0.2 * np.eye(b.dim)[0])
    problem = qvi.Problem(F, b.u, bcs=b.rollers(), contact=contact, state=qvi.State(G, T), **bounds)
    problem.control = weight
    return problem


def hertz(cell, n, degree=1, angle=0.0, radius=40.0, comm=WORLD):
    """A rigid cylinder or sphere under a large block, which is pushed down from above."""
    b = Body(unit(cell, n, comm), degree)
    turn = rotation(b.dim, angle)

    def graded(x):
        x[:, :-1] = 2 * x[:, :-1] - 1
        return np.sinh(4.5 * x) / np.sinh(4.5) @ turn.T

    b.reshape(graded)
    x = ufl.dot(b.x, b.constant(turn))
    gap = sum(x[i] ** 2 for i in range(b.dim - 1)) / b.constant(2 * radius)
    depth = (1e-4 if b.dim == 2 else 4e-5) * 40 / radius
    bcs = [b.hold(b.top, -depth * turn @ b.up)]
    return qvi.Problem(b.elastic(), b.u, bcs=bcs, contact=qvi.Contact(gap, b.bottom))


def hertz_peak(dimension, load, radius=40.0):
    if dimension == 2:
        return 2 * load / (np.pi * (4 * load * radius / (np.pi * REDUCED)) ** 0.5)
    return 3 * load / (2 * np.pi * (3 * load * radius / (4 * REDUCED)) ** (2 / 3))


def switching(mesh, cost=0.01, regimes=3, degree=1):
    """Each regime's value is at least the best other one, less the cost of switching."""
    V = fem.functionspace(mesh, ("Lagrange", degree, (regimes,)))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    cost, y, F, lower = fem.Constant(mesh, cost), x[len(x) - 1], 0, []
    for i in range(regimes):
        profit = 5 * ufl.sin(2 * np.pi * (x[0] + i / regimes)) * ufl.cos(np.pi * y * i) + 1
        F += 0.05 * (1 + i) * inner(grad(u[i]), grad(v[i])) + (u[i] - profit) * v[i]
        best, *others = (u[j] for j in range(regimes) if j != i)
        for other in others:
            best = ufl.max_value(best, other)
        lower.append(best - cost)
    problem = qvi.Problem(F * ufl.dx(degree=2 * degree + 1), u, bcs=qvi.clamped(V), lower=lower)
    problem.control = cost
    return problem

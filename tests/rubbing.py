"""Bodies with Coulomb friction whose solutions are known.

The shear modulus is 1. A body lies below z = 0, where z is its last coordinate, and meets the
obstacle on top. A set-up may be turned as a whole.
"""

import basix.ufl
import dolfinx
import numpy as np
import rules
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary
from random_friction import slip_origin
from support import WORLD, unit
from ufl import div, dot, ds, dx, grad, inner, sym

import dolfinx_qvi as qvi


def graded(h, reach, ratio, end):
    """Cells of size h up to the reach, and then ever larger ones."""
    points = [*np.arange(round(reach / h) + 1) * h]
    while points[-1] + 1.5 * (h := h * ratio) < end:
        points.append(points[-1] + h)
    return np.array([*points, end])


def both_ways(axis):
    return np.concatenate([-axis[:0:-1], axis])


def grid(*axes, cell=None, comm=WORLD):
    cell = dolfinx.mesh.CellType[cell or {2: "quadrilateral", 3: "hexahedron"}[len(axes)]]
    make = dolfinx.mesh.create_unit_square if len(axes) == 2 else dolfinx.mesh.create_unit_cube
    mesh = make(comm, *(len(axis) - 1 for axis in axes), cell)
    for x, axis in zip(mesh.geometry.x.T, axes, strict=False):
        x[:] = axis[np.rint(x * (len(axis) - 1)).astype(int)]
    return mesh


def turning(dimension, seed):
    """A random rotation, or none for the seed None."""
    if seed is None:
        return np.eye(dimension)
    turn = np.linalg.qr(np.random.default_rng(seed).normal(size=(dimension, dimension)))[0]
    return turn * np.append(np.ones(dimension - 1), np.sign(np.linalg.det(turn)))


class Body:
    """The rows of ``turn`` are its axes. ``nu`` is Poisson's ratio, or None for ∇u:∇v."""

    def __init__(self, mesh, nu=0.3, degree=1, turn=None):
        self.mesh, self.d = mesh, mesh.geometry.dim
        self.turn, x = turning(self.d, turn), mesh.geometry.x[:, : self.d]
        x[:] = x @ self.turn
        element = basix.ufl.element("P", mesh.basix_cell(), degree, shape=(self.d,))
        if nu == 0.5:
            pressure = basix.ufl.element("P", mesh.basix_cell(), 1)
            element = basix.ufl.mixed_element([element, pressure])
        self.V = fem.functionspace(mesh, element)
        self.z, test = fem.Function(self.V), ufl.TestFunction(self.V)
        self.W, self.u, self.v = self.V, self.z, test
        if nu == 0.5:
            self.W, (self.u, p), (self.v, q) = self.V.sub(0), ufl.split(self.z), ufl.split(test)
            self.F = (inner(2 * sym(grad(self.u)), grad(self.v)) - p * div(self.v)) * dx
            self.F -= q * div(self.u) * dx
        elif nu is None:
            self.F = inner(grad(self.u), grad(self.v)) * dx
        else:
            lam = self.constant(2 * nu / (1 - 2 * nu))
            self.F = inner(2 * sym(grad(self.u)), grad(self.v)) * dx
            self.F += lam * div(self.u) * div(self.v) * dx
        self.x, self.up = dot(self.constant(self.turn), ufl.SpatialCoordinate(mesh)), self.turn[-1]
        self.top = self.facets(lambda x: np.isclose(x[-1], 0))

    def constant(self, value):
        return fem.Constant(self.mesh, np.array(value, float))

    def vector(self, entries):
        return self.constant(np.array(entries) @ self.turn)

    def facets(self, where):
        return locate_entities_boundary(self.mesh, self.d - 1, lambda x: where(self.local(x)))

    def local(self, x):
        return self.turn @ x[: self.d]

    def moved(self, facets, entries):
        """A Dirichlet condition. Its value is ``self.move``."""
        if self.W is self.V:
            self.move = self.vector(entries)
            dofs = fem.locate_dofs_topological(self.V, self.d - 1, facets)
            return fem.dirichletbc(self.move, dofs, self.V)
        self.move = fem.Function(self.W.collapse()[0])
        self.move.x.array.reshape(-1, self.d)[:] = np.array(entries) @ self.turn
        dofs = fem.locate_dofs_topological((self.W, self.move.function_space), self.d - 1, facets)
        return fem.dirichletbc(self.move, dofs, self.W)

    def held(self, facets, axis, value=0.0):
        W = self.W.sub(axis)
        dofs = fem.locate_dofs_topological(W, self.d - 1, facets)
        return fem.dirichletbc(self.constant(value), dofs, W)

    def problem(self, gap, friction, bcs=(), facets=None, previous=None, **more):
        direction = None if isinstance(gap, qvi.Obstacle) else self.constant(self.up)
        facets = self.top if facets is None else facets
        contact = qvi.Contact(gap, facets, direction, friction=friction, previous=previous)
        problem = qvi.Problem(self.F, self.z, bcs=bcs, contact=contact, **more)
        problem.model, problem.constraint = self, -1
        return problem

    def nodes(self, f):
        """The positions of all nodes of a function, and its values, in the body's own axes."""
        f = f.sub(0).collapse() if f.ufl_element().is_mixed else f
        V = f.function_space
        size = V.dofmap.index_map.size_local
        x = V.tabulate_dof_coordinates()[:size, : self.d] @ self.turn.T
        values = f.x.array.reshape(-1, V.dofmap.index_map_bs)[:size]
        values = values @ self.turn.T if f.ufl_shape else values[:, 0]
        x, values = (np.concatenate(self.mesh.comm.allgather(own)) for own in (x, values))
        order = np.lexsort(x.round(9).T)
        return x[order], values[order]

    def integral(self, integrand):
        form = fem.form(
            integrand * ufl.conditional(abs(self.x[-1 + self.d]) < 1e-9, 1, 0) * ds(degree=6)
        )
        return self.mesh.comm.allreduce(fem.assemble_scalar(form))


def block(cell, n, comm=WORLD, sides=None):
    """The unit square or cube, or a box with these sides."""
    mesh = unit(cell, n, comm)
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    x[:, -1] -= 1
    x *= 1 if sides is None else sides
    return mesh


def uniform(mesh, mu, d, degree=1, turn=None):
    """A constant stress. Returns the problem and the exact u at some points."""
    body = Body(mesh, 0.25, degree, turn)
    e, tau = np.array([1.0] if body.d == 2 else [0.8, 0.6]), min(d, 0.03 * mu)
    stress = np.diag([*[-0.01] * len(e), -0.03])
    stress[-1, :-1] = stress[:-1, -1] = -tau * e
    n, stress = ufl.FacetNormal(mesh), body.constant(body.turn.T @ stress @ body.turn)
    is_a_side = ufl.conditional(abs(dot(n, body.constant(body.up))) < 0.5, 1, 0)
    body.F -= is_a_side * dot(dot(stress, n), body.v) * ds
    base = body.moved(body.facets(lambda x: np.isclose(x[-1], -1)), [*(d * e), 0.01])

    def exact(x):
        return np.column_stack([np.outer(d - tau * (x[:, -1] + 1), e), -0.01 * x[:, -1]])

    return body.problem(0.0, body.constant(mu), [base]), exact


def incline(mesh, share, spring=0.0, degree=1, turn=None, gap=0.0):
    """A block that only friction holds, where tan θ is this share of its coefficient ½."""
    body, angle = Body(mesh, 0.3, degree, turn), np.arctan(0.5 * share)
    e = np.array([1.0] if body.d == 2 else [0.8, 0.6])
    body.F -= dot(body.vector([*(0.01 * np.sin(angle) * e), 0.01 * np.cos(angle)]), body.v) * dx
    if spring:
        along = body.vector([*e, 0])
        body.F += body.constant(spring) * dot(body.u, along) * dot(body.v, along) * dx
    return body.problem(body.constant(gap), body.constant(0.5))


def punch(mesh, mu, push=(0.01, 0.02), nu=0.3, degree=1, turn=None, ball=False, rubber=False):
    """A block is pushed onto a round punch, and sideways. It has the ``rules`` that judge it."""
    body = Body(mesh, nu, degree, turn)
    if rubber:
        stretch = ufl.Identity(body.d) + grad(body.u)
        volume = ufl.ln(ufl.det(stretch))
        body.F = ufl.derivative(
            (inner(stretch, stretch) / 2 - volume + volume**2) * dx(degree=3), body.z
        )
    e = np.array([1.0] if body.d == 2 else [0.8, 0.6])
    base = body.moved(body.facets(lambda x: np.isclose(x[-1], -1)), [*(push[0] * e), push[1]])
    body.curvature, body.mu, body.previous = body.constant(0.2), body.constant(mu), body.z.copy()

    def on_top(x):
        return np.isclose(body.local(x)[-1], 0)

    gap, body.shift = body.curvature * sum((body.x[i] - 0.5) ** 2 for i in range(len(e))), None
    rule = rules.short_of(
        lambda x, T: 0.2 * ((body.local(x)[:-1] - 0.5) ** 2).sum(), body.up, on_top
    )
    if ball:
        solid, body.shift = (
            rules.Ball(np.array([*[0.5] * len(e), 2.5]) @ body.turn, 2.5),
            body.vector([0] * body.d),
        )
        gap = qvi.Obstacle(lambda y: solid.distance(y, body.constant), shift=body.shift)
        rule = rules.outside(solid, where=on_top)
    problem = body.problem(gap, body.mu, [base], previous=body.previous)
    origin = slip_origin(problem, body.previous, body.shift)
    problem.rules = [rules.with_friction(rule, lambda x, T: float(body.mu), *origin)]
    return problem


def _half_space(body, size, move, radius=1.25):
    def is_far(x):
        return np.isclose(np.abs(x), size).any(axis=0)

    near = body.facets(lambda x: np.isclose(x[-1], 0) & (np.abs(x) <= radius + 1e-9).all(axis=0))
    gap = sum(body.x[i] ** 2 for i in range(body.d - 1)) / 200
    return body.problem(gap, body.constant(0.5), [body.moved(body.facets(is_far), move)], near)


def cattaneo(h, nu, turn=None, comm=WORLD):
    """A cylinder of radius 100. With ν = ½ it takes Taylor-Hood elements."""
    axes = both_ways(graded(h, 1.25, 1.3, 50)), -graded(h, 0, 1.3, 50)[::-1]
    body = Body(grid(*axes, comm=comm), nu, 2 if nu else 1, turn)
    return _half_space(body, 50, (0.0095, 0.02 if nu else 0.026))


def mindlin(h, turn=None, comm=WORLD):
    """A sphere of radius 100."""
    across, down = both_ways(graded(h, 1.25, 1.6, 20)), -graded(h, 0, 1.6, 20)[::-1]
    body = Body(grid(across, across, down, comm=comm), None, 1, turn)
    return _half_space(body, 20, (0.0024, 0.0018, 0.01))


def traction_errors(problem, result, modulus):
    """Those of the pressure and of the shear in L¹, beside Hertz's, Cattaneo's and Mindlin's."""
    body, found = problem.model, result.contacts[0]
    force = -body.turn @ found.force
    P, Q, r2 = force[-1], np.linalg.norm(force[:-1]), sum(body.x[i] ** 2 for i in range(body.d - 1))
    a = (400 * P / (np.pi * modulus)) ** 0.5 if body.d == 2 else (75 * P / modulus) ** (1 / 3)
    c, peak = a * (1 - 2 * Q / P) ** (1 / body.d), body.d * P / ((body.d - 1) * np.pi * a**body.d)
    p, inner_part = (
        body.constant(peak) * ufl.sqrt(ufl.max_value(body.constant(size**2) - r2, 0))
        for size in (a, c)
    )
    miss = found.shear + body.vector([*force[:-1] / Q, 0]) * (p - inner_part) / 2
    errors = body.integral(abs(found.pressure - p)), body.integral(ufl.sqrt(dot(miss, miss)))
    return P, c, errors[0] / P, errors[1] / Q


def spence(h, comm=WORLD):
    """Half of a flat punch of half-width 1."""
    size = 1e4
    body = Body(grid(graded(h, 1, 1.2, size), -graded(h, 0, 1.2, size)[::-1], comm=comm))
    far = body.moved(body.facets(lambda x: np.isclose(np.abs(x), size).any(axis=0)), (0, 0.01))
    axis = body.held(body.facets(lambda x: np.isclose(x[0], 0)), 0)
    face = body.facets(lambda x: np.isclose(x[1], 0) & (x[0] <= 1 + 1e-9))
    return body.problem(0.0, 0.237, [axis, far], face)

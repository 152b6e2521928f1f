"""Problems for evolve and follow, whose answers are known."""

from inspect import isfunction
from types import SimpleNamespace

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from support import WORLD, function, interval, square
from ufl import dx, grad, inner

import dolfinx_qvi as qvi

BRATU_FOLD = 3.513830719
BRATU_KINK = 8 * np.exp(-3) * np.arctanh(np.sqrt(1 - np.exp(-3))) ** 2


def scalar(mesh, degree=1):
    V = fem.functionspace(mesh, ("Lagrange", degree))
    return V, fem.Function(V), ufl.TestFunction(V)


def on_a_line(residual, start, *, n=60, degree=1, clamped=True, **bounds):
    """The problem of the residual(u, v, c), and its constant c. A bound may be a function of c."""
    V, u, v = scalar(interval(n), degree)
    c = fem.Constant(V.mesh, float(start))
    bounds = {name: bound(c) if isfunction(bound) else bound for name, bound in bounds.items()}
    bcs = qvi.clamped(V) if clamped else []
    return qvi.Problem(residual(u, v, c) * dx(degree=4), u, bcs=bcs, **bounds), c


def bratu(start=0.0, upper=3.0, **sizes):
    def residual(u, v, c):
        return u.dx(0) * v.dx(0) - c * ufl.exp(u) * v

    return on_a_line(residual, start, upper=upper, **sizes)


def membrane(start=0.0, upper=0.1):
    return on_a_line(lambda u, v, c: u.dx(0) * v.dx(0) - c * v, start, upper=upper)


def wave(x, t):
    """It solves u_t − u_xx = −1 where u > 0, and its front moves at the speed 2."""
    behind = np.maximum(0.2 + 2 * t - x[0], 0)
    return (np.expm1(2 * behind) - 2 * behind) / 4


def front(n=100, step=0.01):
    """The wave, with the keywords that evolve needs."""
    V, u, v = scalar(interval(n))
    time, dt = fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, step)
    old, rim = (function(V, lambda x: wave(x, 0)) for _ in range(2))
    ends = fem.locate_dofs_geometrical(V, lambda x: abs(x[0] - 0.5) > 0.4999)
    F = (((u - old) / dt + 1) * v + u.dx(0) * v.dx(0)) * dx
    problem = qvi.Problem(F, u, bcs=[fem.dirichletbc(rim, ends)], lower=0.0)
    keywords = {"step": dt, "previous": old, "data": {rim: lambda x: wave(x, float(time))}}
    return SimpleNamespace(problem=problem, time=time, dt=dt, old=old, rim=rim, keywords=keywords)


def put(n=400, step=0.01):
    """An American put in x = ln S, with the strike 1, a rate of 5% and a volatility of 30%."""
    V, u, v = scalar(interval(n, (-2, 2)))
    time, dt = fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, step)
    payoff, old = (function(V, lambda x: np.maximum(1 - np.exp(x[0]), 0)) for _ in range(2))
    F = (((u - old) / dt - 0.005 * u.dx(0) + 0.05 * u) * v + 0.045 * u.dx(0) * v.dx(0)) * dx
    ends = fem.locate_dofs_geometrical(V, lambda x: abs(x[0]) > 1.9999)
    problem = qvi.Problem(F, u, bcs=[fem.dirichletbc(payoff, ends)], lower=payoff)
    return SimpleNamespace(problem=problem, time=time, keywords={"step": dt, "previous": old})


def ode(rate, start, step=0.1, comm=WORLD):
    """The equation u′ = rate(u, t), at each node of a tiny mesh."""
    V, u, v = scalar(interval(6, comm=comm))
    time, dt, old = fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, step), fem.Function(V)
    u.x.array[:] = old.x.array[:] = start
    problem = qvi.Problem(((u - old) / dt - rate(u, time)) * v * dx(degree=2), u)
    keywords = {"step": dt, "previous": old}
    return SimpleNamespace(problem=problem, time=time, dt=dt, old=old, keywords=keywords)


def creeping_sheet(n=6, comm=WORLD):
    """A QVI in time. The mould warms, and the sheet creeps by a strain at the quadrature points."""
    mesh = square(n, "triangle", comm)
    V, u, v = scalar(mesh)
    Q = fem.functionspace(mesh, basix.ufl.quadrature_element("triangle", (2,), degree=2))
    T, old_T, creep = fem.Function(V), fem.Function(V), fem.Function(Q)
    time, dt, taken = (fem.Constant(mesh, value) for value in (0.0, 0.05, 0.0))
    x, measure = ufl.SpatialCoordinate(mesh), dx(degree=2)
    new_creep = (creep + dt * grad(u)) / (1 + dt)
    load = 12 * ufl.sin(2 * time) * (1 + x[0])
    F = (inner(2 * grad(u) - new_creep, grad(v)) - load * v) * measure
    G = (((T - old_T) / dt + T - u) * v + 0.1 * inner(grad(T), grad(v))) * measure
    problem = qvi.Problem(F, u, bcs=qvi.clamped(V), upper=0.3 + T, state=qvi.State(G, T))
    previous = {old_T: T, creep: new_creep, taken: taken + 1}
    keywords = {"step": dt, "previous": previous}
    return SimpleNamespace(problem=problem, time=time, creep=creep, taken=taken, keywords=keywords)


def rubber(n, *, mixed=True, radius=1.0):
    """A block of 2 × 1 with ν = 0.49, and the depth of the cylinder that indents it."""
    cell = "triangle" if mixed else "quadrilateral"
    mesh = dolfinx.mesh.create_rectangle(
        WORLD, [[-1, 0], [1, 1]], [2 * n, n], dolfinx.mesh.CellType[cell]
    )
    vector = basix.ufl.element("P", cell, 1 + mixed, shape=(2,))
    element = basix.ufl.mixed_element([vector, basix.ufl.element("P", cell, 1)])
    w = fem.Function(V := fem.functionspace(mesh, element if mixed else vector))
    u, p = ufl.split(w) if mixed else (w, None)
    F = ufl.Identity(2) + grad(u)
    swelling = ufl.ln(ufl.det(F))
    energy = (
        inner(F, F) / 2 - swelling + (p * swelling - p**2 / 98 if mixed else 24.5 * swelling**2)
    )
    base = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[1] < 1e-9)
    held = fem.locate_dofs_topological(V.sub(0) if mixed else V, 1, base)
    bc = fem.dirichletbc(fem.Function(V), held)
    depth = fem.Constant(mesh, 0.0)
    punch = qvi.Obstacle(
        lambda y: ufl.sqrt(y[0] ** 2 + (y[1] - 1 - radius) ** 2) - radius, shift=[0, -depth]
    )
    top = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[1] > 1 - 1e-9)
    residual = ufl.derivative(energy * dx(degree=4), w)
    return qvi.Problem(residual, w, bcs=[bc], contact=qvi.Contact(punch, top)), depth


def sliding_block(gap=0.0):
    """A linear body under its weight on a floor, along which nothing holds it."""
    V = fem.functionspace(square(4, "triangle"), ("P", 1, (2,)))
    u, weight = fem.Function(V), fem.Constant(V.mesh, 0.1)
    strain = ufl.sym(grad(u))
    energy = inner(strain, strain) + ufl.tr(strain) ** 2 / 2 + weight * u[1]
    floor = dolfinx.mesh.locate_entities_boundary(V.mesh, 1, lambda x: x[1] < 1e-9)
    contact = qvi.Contact(gap(u) if callable(gap) else gap, floor)
    return qvi.Problem(ufl.derivative(energy * dx, u), u, contact=contact), weight

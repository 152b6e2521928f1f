"""Unlike problems for the benchmarks. Each is a function of a mesh of the unit square or cube."""

import tempfile
from collections.abc import Callable
from functools import cache

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, locate_entities_boundary, meshtags
from ufl import dx, grad, inner

import dolfinx_qvi as qvi
from dolfinx_qvi.cases import steep, thermoforming

Shape = Callable[[np.ndarray], np.ndarray]


def polar(shape: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Shape:
    """A function of x, from one of the radius and the angle about the square's centre."""
    return lambda x: shape(np.hypot(x[0] - 0.5, x[1] - 0.5), np.arctan2(x[1] - 0.5, x[0] - 0.5))


# Each is an obstacle from below, with the force that presses a clamped membrane onto it.
OBSTACLES: dict[str, tuple[Shape, float]] = {
    "broad": (lambda x: -0.3 + 0 * x[0], 10),
    "thin": (lambda x: -0.2 - 3 * np.abs(x[0] - 0.5), 10),
    "scattered": (lambda x: -0.4 - 0.2 * np.sin(40 * x[0]) * np.sin(37 * x[1]), 10),
    "fluted cone": (polar(lambda r, t: 1 - 3 * r + 0.2 * r * np.cos(12 * t)), 0),
    "wavy ridge": (polar(lambda r, t: 0.3 - 6 * abs(r - 0.25 - 0.08 * np.sin(5 * t))), 0),
    "spiral": (polar(lambda r, t: 0.1 * np.sin(t + 50 * r) * np.minimum(10 * r, 1) + 0.4 - r), 0),
}


def _unknown(mesh: Mesh, degree: int = 1) -> tuple[fem.Function, ufl.Argument]:
    V = fem.functionspace(mesh, ("Lagrange", degree))
    return fem.Function(V), ufl.TestFunction(V)


def membrane(mesh: Mesh, obstacle: str) -> qvi.Problem:
    """A plain obstacle problem, on one of ``OBSTACLES``."""
    (u, v), (shape, force) = _unknown(mesh), OBSTACLES[obstacle]
    lower = u.copy()
    lower.interpolate(shape)
    F = (inner(grad(u), grad(v)) + fem.Constant(mesh, float(force)) * v) * dx
    return qvi.Problem(F, u, bcs=qvi.clamped(u.function_space), lower=lower)


def wavy(mesh: Mesh) -> qvi.Problem:
    """A mould with a dozen bumps, which expands by half its depth where the sheet heats it."""
    return qvi.Thermoforming(
        mesh,
        force=40.0,
        mould=lambda x: 0.5 + 0.15 * np.sin(5 * np.pi * x[0]) * np.cos(4 * np.pi * x[1]),
        expansion=lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]),
        heating=lambda gap: 2 * ufl.max_value(0, ufl.min_value(1, 1 - gap / 0.02)),
        cooling=2.0,
    )


def rippled(mesh: Mesh) -> qvi.Problem:
    """A mould with circular ripples, whose heat stays local and falls off smoothly with the gap."""
    return qvi.Thermoforming(
        mesh,
        force=30.0,
        mould=polar(lambda r, _: 0.6 + 0.05 * np.cos(30 * r)),
        expansion=0.5,
        heating=lambda gap: 40 / (1 + (ufl.max_value(gap, 0) / 0.05) ** 2),
        cooling=50.0,
    )


def drift(mesh: Mesh) -> qvi.Problem:
    """A nonsymmetric operator, under a bound that rises with a diffused copy of u."""
    u, v = _unknown(mesh)
    T, (x, y) = u.copy(), ufl.SpatialCoordinate(mesh)
    wind = 40 * ufl.as_vector([0.5 - y, x - 0.3])
    F = (inner(grad(u), grad(v)) + (inner(wind, grad(u)) - 20) * v) * dx
    G = (0.05 * inner(grad(T), grad(v)) + (T - u) * v) * dx
    upper = 0.2 + 0.2 * x + 0.5 * T
    return qvi.Problem(F, u, bcs=qvi.clamped(u.function_space), upper=upper, state=qvi.State(G, T))


def soap_film(mesh: Mesh) -> qvi.Problem:
    """A nonlinear operator: a minimal surface over two bumps."""
    u, v = _unknown(mesh)
    x, y = ufl.SpatialCoordinate(mesh)
    lower = ufl.max_value(
        0.25 - 5 * ((x - 0.35) ** 2 + (y - 0.4) ** 2), 0.2 - 8 * ((x - 0.7) ** 2 + (y - 0.65) ** 2)
    )
    F = inner(grad(u), grad(v)) / ufl.sqrt(1 + inner(grad(u), grad(u))) * dx(degree=2)
    return qvi.Problem(F, u, bcs=qvi.clamped(u.function_space), lower=lower)


def ball_solution(x: np.ndarray) -> np.ndarray:
    """The exact solution of :func:`ball`."""
    r = 4 * np.hypot(x[0] - 0.5, x[1] - 0.5)
    outside = 0.471519893402112 - 0.680259411891719 * np.log(np.maximum(r, 0.5))
    return np.where(r < 0.697965148223374, np.sqrt(np.maximum(1 - r**2, 0)), outside)


def ball(mesh: Mesh, degree: int = 1) -> qvi.Problem:
    """The problem of PETSc's SNES tutorial ex9, with its square (−2, 2)² scaled to the unit one."""
    u, v = _unknown(mesh, degree)
    V, rim = u.function_space, u.copy()
    edge = qvi.clamped(V)[0].dof_indices()[0]
    rim.x.array[edge] = ball_solution(V.tabulate_dof_coordinates()[edge].T)
    x, y = ufl.SpatialCoordinate(mesh)
    r = 4 * ufl.sqrt((x - 0.5) ** 2 + (y - 0.5) ** 2)
    lower = ufl.conditional(r < 0.9, ufl.sqrt(1 - r**2), (1 - 0.9 * r) / 0.19**0.5)
    return qvi.Problem(
        inner(grad(u), grad(v)) * dx, u, bcs=[fem.dirichletbc(rim, edge)], lower=lower
    )


def time_step(mesh: Mesh) -> tuple[qvi.Problem, fem.Function, fem.Constant, float]:
    """One implicit Euler step under a travelling load, with the last solution, t and dt."""
    u, v = _unknown(mesh)
    before, roof, t, dt = u.copy(), u.copy(), fem.Constant(mesh, 0.0), 2e-3
    roof.interpolate(lambda x: 0.1 + 0.3 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))
    x, _ = ufl.SpatialCoordinate(mesh)
    load = 20 * (0.6 + ufl.sin(40 * t) * (2 * x - 1))
    F = (((u - before) / dt - load) * v + inner(grad(u), grad(v))) * dx
    return qvi.Problem(F, u, bcs=qvi.clamped(u.function_space), upper=roof), before, t, dt


def stress(u: fem.Function) -> ufl.core.expr.Expr:
    """That of a linear material with Young's modulus 1 and Poisson's ratio 0.3."""
    return ufl.sym(grad(u)) / 1.3 + 0.3 / 0.52 * ufl.div(u) * ufl.Identity(len(u))


def side(mesh: Mesh, axis: int, value: float) -> np.ndarray:
    """The facets at which one coordinate has this value."""
    return locate_entities_boundary(mesh, mesh.topology.dim - 1, lambda x: x[axis] == value)


def pushed_down(V: fem.FunctionSpace) -> list[fem.DirichletBC]:
    """The condition on the top of a block."""
    last = V.mesh.topology.dim - 1
    dofs = fem.locate_dofs_topological(V, last, side(V.mesh, last, 1))
    return [fem.dirichletbc(-0.02 * np.eye(last + 1)[last], dofs, V)]


def _block(mesh: Mesh, degree: int) -> tuple[fem.Function, ufl.Argument, ufl.core.expr.Expr]:
    """A displacement, and the gap to a round punch below the block's middle."""
    V, x = (
        fem.functionspace(mesh, ("Lagrange", degree, (mesh.geometry.dim,))),
        ufl.SpatialCoordinate(mesh),
    )
    return (
        fem.Function(V),
        ufl.TestFunction(V),
        0.2 * sum((x[i] - 0.5) ** 2 for i in range(len(x) - 1)),
    )


def punch(mesh: Mesh, degree: int = 1) -> qvi.Problem:
    """An elastic block that is pushed onto the punch."""
    u, v, gap = _block(mesh, degree)
    contact = qvi.Contact(gap, side(mesh, len(u) - 1, 0))
    F = inner(stress(u), grad(v)) * dx
    return qvi.Problem(F, u, bcs=pushed_down(u.function_space), contact=contact)


def rough_punch(mesh: Mesh, degree: int = 1, friction: float = 0.5) -> qvi.Problem:
    """The block is also pushed along the punch, so that a part of it sticks and a part slides."""
    u, v, gap = _block(mesh, degree)
    V, last = u.function_space, len(u) - 1
    top = fem.locate_dofs_topological(V, last, side(mesh, last, 1))
    bcs = [fem.dirichletbc(np.array([*([0.025], [0.016, 0.012])[last - 1], -0.02]), top, V)]
    contact = qvi.Contact(gap, side(mesh, last, 0), friction=friction)
    return qvi.Problem(inner(stress(u), grad(v)) * dx, u, bcs=bcs, contact=contact)


def resting(mesh: Mesh, degree: int = 1) -> qvi.Problem:
    """A block that only a bumpy, oblique floor holds up against its weight."""
    u, v, _ = _block(mesh, degree)
    V, x, last = u.function_space, ufl.SpatialCoordinate(mesh), len(u) - 1
    rollers = [
        fem.dirichletbc(
            0.0, fem.locate_dofs_topological(V.sub(i), last, side(mesh, i, 0)), V.sub(i)
        )
        for i in range(last)
    ]
    gap = 0.003 * (1 + ufl.cos(20 * x[0]))
    contact = qvi.Contact(gap, side(mesh, last, 0), [0.28, *[0] * (last - 1), -0.96])
    F = (inner(stress(u), grad(v)) + 0.02 * v[last]) * dx
    return qvi.Problem(F, u, bcs=rollers, contact=contact)


def hot_punch(mesh: Mesh, degree: int = 1) -> qvi.Problem:
    """The punch is hot, and swells as the block lets it. The block expands where it is heated."""
    u, v, gap = _block(mesh, degree)
    (T, q), last = _unknown(mesh), len(u) - 1
    bottom = side(mesh, last, 0)
    ds = ufl.ds(1, domain=mesh, subdomain_data=meshtags(mesh, last, bottom, 1), degree=4)
    gap -= 0.01 * T
    exchange = 5 / (1 + 100 * ufl.max_value(gap + u[last], 0)) * (T - 1)
    G = (inner(grad(T), grad(q)) + 2 * T * q) * dx + exchange * q * ds
    F = (inner(stress(u), grad(v)) - 0.01 * T * ufl.div(v)) * dx
    bcs, contact = pushed_down(u.function_space), qvi.Contact(gap, bottom)
    return qvi.Problem(F, u, bcs=bcs, contact=contact, state=qvi.State(G, T))


def on_a_ball(mesh: Mesh, degree: int = 1, obstacle: qvi.Obstacle | None = None) -> qvi.Problem:
    """An elastic block that is pushed onto a ball of radius 1/2, and far along it."""
    u, v, _ = _block(mesh, degree)
    V, last = u.function_space, len(u) - 1
    centre = ufl.as_vector([0.5] * last + [-0.5])
    obstacle = obstacle or qvi.Obstacle(lambda y: ufl.sqrt(inner(y - centre, y - centre)) - 0.5)
    top = fem.locate_dofs_topological(V, last, side(mesh, last, 1))
    bcs = [fem.dirichletbc(np.array([0.1, *[0] * (last - 1), -0.15]), top, V)]
    contact = qvi.Contact(obstacle, side(mesh, last, 0))
    return qvi.Problem(inner(stress(u), grad(v)) * dx, u, bcs=bcs, contact=contact)


def on_triangles(mesh: Mesh, degree: int = 1) -> qvi.Problem:
    """The same ball in space, from a file of 1.3 million triangles, which is read only once."""
    return on_a_ball(mesh, degree, _faceted_ball(mesh.geometry.dim))


@cache
def _faceted_ball(dimension: int) -> qvi.Obstacle:
    import trimesh

    ball = trimesh.creation.icosphere(8, 0.5)
    ball.apply_translation([0.5, 0.5, -0.5] if dimension == 3 else [0.5, -0.5, 0])
    with tempfile.TemporaryDirectory() as folder:
        ball.export(path := f"{folder}/ball.stl")
        return qvi.read_obstacle(path)


def _vector(mesh: Mesh, degree: int, width: int) -> tuple[fem.Function, ufl.Argument]:
    V = fem.functionspace(mesh, ("Lagrange", degree, (width,)))
    return fem.Function(V), ufl.TestFunction(V)


def saturated(mesh: Mesh, degree: int = 1) -> qvi.Problem:
    """A vector under a load that turns. Its length is at its bound in a fifth of the square."""
    (u, v), (x, y) = _vector(mesh, degree, WIDTHS["saturated"]), ufl.SpatialCoordinate(mesh)
    load = 40 * ufl.as_vector([ufl.cos(3 * x + y), ufl.sin(3 * x * y) + 0.3])
    F = (inner(grad(u), grad(v)) - inner(load, v)) * dx(degree=2 * degree)
    bound = qvi.NormBound(u, 1 + 0.3 * x)
    return qvi.Problem(F, u, bcs=qvi.clamped(u.function_space), constraints=[bound])


def phases(mesh: Mesh, degree: int = 1) -> qvi.Problem:
    """Four phases, each of which is drawn to a point of its own."""
    (u, v), (x, y) = _vector(mesh, degree, WIDTHS["phases"]), ufl.SpatialCoordinate(mesh)
    homes = (0.2, 0.3), (0.8, 0.2), (0.7, 0.8), (0.3, 0.7)
    costs = ufl.as_vector([(x - a) ** 2 + (y - b) ** 2 for a, b in homes])
    F = (0.002 * inner(grad(u), grad(v)) + inner(0.01 * u + costs, v)) * dx(degree=2 * degree)
    return qvi.Problem(F, u, constraints=[qvi.Simplex(u)])


WIDTHS = {"saturated": 2, "phases": 4}
VECTORS = {f.__name__: f for f in (saturated, phases)}
BODIES = {f.__name__: f for f in (punch, rough_punch, resting, hot_punch, on_a_ball, on_triangles)}
CASES = {f.__name__: f for f in (thermoforming, steep, wavy, rippled, drift, soap_film, ball)}

"""The inner methods know when they are done, and a solve that fails says why."""

from types import SimpleNamespace

import basix.ufl
import numpy as np
import pytest
import stress
import ufl
from bodies import Body, neo_hookean
from catalogue import Sheet
from dolfinx import fem
from support import WORLD, assemble, function, gathered, interval, square, unit
from ufl import dot, dx, grad, inner

import dolfinx_qvi as qvi
from dolfinx_qvi._constraints.box import Box
from dolfinx_qvi._inner import line_search


def first_rung(result):
    return {record.step for record in result.history} <= {"start", "fixed_point", "newton"}


@pytest.mark.parallel
@pytest.mark.parametrize("n", [60, 1500, 8000])
def test_an_arc_of_a_great_circle_is_found_without_steps_on_rounding(n):
    mesh, angle = interval(n), 2.0
    parts = [basix.ufl.element("Lagrange", "interval", 1, shape=shape) for shape in ((3,), None)]
    z = fem.Function(Z := fem.functionspace(mesh, basix.ufl.mixed_element(parts)))

    def guess(x):
        y = np.array([np.cos(angle * x[0]), np.sin(angle * x[0]), x[0] * (1 - x[0])])
        return y / np.linalg.norm(y, axis=0)

    z.sub(0).interpolate(guess)
    (u, pull), (v, q) = ufl.split(z), ufl.TestFunctions(Z)
    F = inner(grad(u), grad(v)) * dx
    F += (pull * dot(u, v) + (dot(u, u) - 1) * q) * dx(scheme="vertex", degree=1)
    bcs = [fem.dirichletbc(z.copy(), qvi.clamped(Z)[0].dof_indices()[0])]
    result = qvi.solve(qvi.Problem(F, z, bcs=bcs))
    assert assemble(inner(grad(u), grad(u)) * dx) == pytest.approx((2 * n * np.sin(1 / n)) ** 2)
    assert first_rung(result) and result.work.obstacle_steps <= 25


def test_a_strain_so_small_that_the_identity_swallows_half_of_its_digits():
    b = Body(square(6))
    F = ufl.derivative((neo_hookean(b.u) + 1e-7 * b.u[1]) * dx(degree=2), b.u)
    result = qvi.solve(qvi.Problem(F, b.u, bcs=b.rollers(), contact=qvi.Contact(0.0, b.bottom)))
    assert assemble(result.multiplier * b.ds(b.bottom)) == pytest.approx(1e-7, rel=1e-6)
    assert first_rung(result) and result.work.obstacle_steps <= 20


@pytest.mark.parametrize("level", [1e2, 1e3])
def test_rounding_that_reaches_u_only_through_a_far_larger_state(level):
    mesh = interval(400)
    V = fem.functionspace(mesh, ("Lagrange", 2))
    u, T, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    cold = function(V, lambda x: level * np.cos(3 * x[0]))
    G = (inner(grad(T - cold), grad(v)) + (T - cold - 0.3 * u) * v) * dx
    F = (inner(grad(u), grad(v)) + u * v) * dx
    result = qvi.solve(qvi.Problem(F, u, lower=T - cold + 7e-3, state=qvi.State(G, T)))
    assert gathered(u) == pytest.approx(1e-2, rel=1e-7)
    assert first_rung(result) and result.iterations <= 6


@pytest.mark.slow
@pytest.mark.parametrize("seed", [10, 16, 30, 238, 242])
def test_rubber_that_is_free_to_slide_and_to_turn(seed):
    report = stress.trial(seed, family="bodies")
    assert (report["verdict"], report["rung"]) == ("solved", "first") and report["steps"] <= 30


def test_no_line_search_accepts_a_step_that_moves_nothing():
    x, r, side = np.ones(3), np.full(3, 1e-3), np.zeros(3, np.int8)
    matrix = SimpleNamespace(stiffness=np.ones(3), has_constraints=False)
    lcp = SimpleNamespace(comm=WORLD, d=-r, r0=r, r=0 * r, side=side, fixed=side > 0)
    lcp.linear, lcp.law = SimpleNamespace(matrix=matrix), Box.everything(3)
    assert line_search.on_residual(x, lcp, lcp.law, lambda _: r, x) is None
    assert line_search.on_energy(x, lcp, lambda y: r if (y == x).all() else -r, None) is None


@pytest.mark.parallel
@pytest.mark.parametrize("backend", ["auto", "snes", "path_following"])
@pytest.mark.parametrize("room", [0.0, 2e-16])
def test_unknowns_between_equal_bounds_are_held(room, backend):
    """Left of the middle u sticks at 1, and its force at 0. Either row alone would be singular."""
    V = fem.functionspace(interval(20, (0, 2)), ("Lagrange", 1, (2,)))
    w, (v, q) = fem.Function(V), ufl.TestFunction(V)
    F = (w[0].dx(0) * v.dx(0) - 0.5 * v) * dx
    F += (w[1] * v + (1 - w[0]) * q) * dx(scheme="vertex", degree=1)
    lower = function(V, lambda x: np.where(x[0] < 1.01, [[1 - room], [0]], [[-np.inf], [0]]))
    upper = function(V, lambda x: np.where(x[0] < 1.01, [[1], [0]], np.inf))
    end = fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, lambda x: x[0] > 1.99), V)
    problem = qvi.Problem(F, w, bcs=[end], lower=lower, upper=upper)
    result, s = qvi.solve(problem, obstacle_solver=backend), np.linspace(2, 0, 21).clip(max=1)
    assert gathered(w.sub(0).collapse()) == pytest.approx(s + s * (1 - s) / 4, abs=1e-12)
    assert first_rung(result) or backend == "path_following"


@pytest.mark.parametrize("gap", [1e-4, 1e-2, 10.0])
@pytest.mark.parametrize(
    ("cell", "n"),
    [
        pytest.param("triangle", 5, marks=pytest.mark.parallel),
        pytest.param("hexahedron", 3, marks=pytest.mark.slow),
        pytest.param("quadrilateral", 60, marks=pytest.mark.slow),
    ],
)
def test_a_light_stiff_body_falls_from_any_height(cell, n, gap):
    b, weight = Body(unit(cell, n)), 1e-10
    F = b.elastic() + b.constant(weight) * b.v[b.dim - 1] * dx
    result = qvi.solve(qvi.Problem(F, b.u, contact=qvi.Contact(gap, b.bottom)))
    drop = -gathered(b.u.sub(b.dim - 1).collapse())
    assert drop == pytest.approx(gap, abs=weight) and result.work.obstacle_steps <= 8
    assert assemble(result.multiplier * b.ds(b.bottom)) == pytest.approx(weight, rel=1e-3)


@pytest.mark.parallel
def test_a_residual_that_is_lost_on_the_way_is_a_failure_and_not_bad_input():
    s = Sheet(interval(8))
    F = (s.u.dx(0) * s.v.dx(0) + ufl.ln(1 + s.u) * s.v) * dx
    problem = s.problem(F, bcs=[], upper=-2.0)
    result = qvi.solve(problem, raise_on_failure=False)
    assert (result.converged, result.reason) == (False, "not_finite") and not s.u.x.array.any()
    with pytest.raises(qvi.ConvergenceError, match="not_finite"):
        qvi.solve(problem)
    s.u.x.array[:] = -3.0
    with pytest.raises(ValueError, match="NaN or infinite"):
        qvi.solve(problem)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_form_with_the_wrong_sign_is_named():
    s = Sheet(interval(6))
    F = (10 * s.v - s.u.dx(0) * s.v.dx(0)) * dx
    with pytest.raises(qvi.ConvergenceError, match=r"F seems to have the wrong sign.*pass -F"):
        qvi.solve(s.problem(F, upper=0.3))
    with pytest.warns(UserWarning, match="wrong sign"):
        qvi.solve(s.problem(F, lower=-0.1, upper=0.3))


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_concave_reaction_or_a_bound_that_is_not_touched_is_no_wrong_sign():
    s = Sheet(interval(6))
    stiffness = s.u.dx(0) * s.v.dx(0)
    s.u.x.array[:] = 0.9
    qvi.solve(s.problem((1e-4 * stiffness - (s.u + 2) * s.v) * dx, bcs=[], lower=-1.0, upper=1.0))
    assert gathered(s.u) == pytest.approx(1.0)
    assert gathered(qvi.solve(s.problem((8 * s.v - stiffness) * dx, upper=9.0)).u).max() > 0.99


@pytest.mark.slow
def test_the_wrong_sign_of_a_degenerate_form_is_named():
    s = Sheet(interval(6))
    with pytest.raises(qvi.ConvergenceError, match="F seems to have the wrong sign"):
        qvi.solve(s.problem((10 * s.v - s.u.dx(0) ** 3 * s.v.dx(0)) * dx, upper=0.1))

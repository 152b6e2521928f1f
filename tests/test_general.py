"""Every kind of problem in the catalogue, through the same four checks."""

from mpi4py import MPI

import catalogue
import dolfinx
import numpy as np
import oracle
import pytest
import ufl
from catalogue import KINDS, Sheet
from dolfinx import fem
from support import (
    assemble,
    function,
    gathered,
    h1,
    h10,
    integral,
    interval,
    owned,
    residuals,
    square,
    unit,
)
from ufl import dx, grad, inner

import dolfinx_qvi as qvi

EACH_KIND = pytest.mark.parametrize("kind", KINDS)


@pytest.mark.parallel
@pytest.mark.slow
@EACH_KIND
@pytest.mark.parametrize(
    "options", [{}, {"linear_solver": "multigrid"}, {"obstacle_solver": "snes"}], ids=str
)
def test_complementarity_and_independence_of_ranks(kind, options):
    problem, alone = KINDS[kind](), KINDS[kind](MPI.COMM_SELF)
    result = qvi.solve(problem, **options)
    oracle.assert_complementarity(problem)
    assert 0 < gathered(result.active).sum() < 15 * 17
    assert gathered(result.u) == pytest.approx(gathered(qvi.solve(alone).u), abs=1e-8)


@EACH_KIND
def test_newton_is_superlinear(kind):
    result = qvi.solve(KINDS[kind](), method="newton", rtol=1e-12)
    r = residuals(result)
    assert 2 <= result.iterations <= 7
    assert (r[1:] / r[:-1]).min() < 1e-2 * r[1] / r[0]


@pytest.mark.parametrize("kind", [*KINDS, "thermoforming", "semilinear"])
def test_taylor_remainder_of_the_derivative(kind):
    cases = {"thermoforming": square, "semilinear": interval}
    problem = getattr(qvi.cases, kind)(cases[kind](16)) if kind in cases else KINDS[kind]()
    h = owned(function(problem.u.function_space, lambda x: np.sin(3 * x[0] + 0.3) * (1 + x[1])))
    with qvi.Solver(problem) as solver:
        x = 0.85 * owned(solver.solve().u)
        with solver.fixed_point_map() as H:
            point = H.evaluate(x, 1e-12)
            slope = H.linearize(point).apply(h)
            remainders = [
                H.norm(H.evaluate(x + t * h, 1e-12).image - point.image - t * slope)
                for t in (2e-4, 1e-4)
            ]
            # The block system must be that of the same derivative.
            z = H.linearize(point).solve(h - slope, 1e-12)
            assert H.norm(z - h) < 1e-8
            assert remainders[1] < 1e-2 * 1e-4 * H.norm(slope)
    assert remainders[1] < max(remainders[0] / 3.5, 1e-11)


@pytest.mark.parallel
def test_a_constrained_state_touches_both_bounds():
    problem = KINDS["constrained_state"]()
    qvi.solve(problem)
    T = problem.state.T
    for bound in (problem.state.lower, problem.state.upper):
        touching = np.abs(owned(T) - oracle.nodal(bound, problem.u, T, 0)) < 1e-10
        assert problem.mesh.comm.allreduce(touching.sum()) > 0


def test_a_function_may_be_infinite_in_places():
    s, expected = Sheet(square(16, "triangle")), qvi.solve(KINDS["partly_infinite"]())
    T, state = s.heat()
    roof = function(s.V, lambda x: np.where(x[0] < 0.47, 0.2, np.inf))
    result = qvi.solve(s.problem(upper=roof + 0.5 * T, state=state))
    assert gathered(result.upper) == pytest.approx(gathered(expected.upper))


def test_a_bound_may_hold_vectors_of_numbers():
    s = Sheet(square(8))
    offset = ufl.SpatialCoordinate(s.mesh) - ufl.as_vector([0.25, 0.5])
    result = qvi.solve(s.problem(upper=0.1 + abs(offset[0])))
    expected = function(s.V, lambda x: 0.1 + abs(x[0] - 0.25))
    assert owned(result.upper) == pytest.approx(owned(expected))


@pytest.mark.parallel
def test_impulse_control():
    problem = catalogue.impulse_control()
    result = qvi.solve(problem)
    x = np.linspace(-2, 2, 801)
    assert gathered(result.u)[400] == pytest.approx(3.846485, abs=2e-5)
    assert np.abs(x[gathered(result.active) == 1]).min() == pytest.approx(0.483303, abs=0.005)
    assert result.iterations <= 11


@pytest.mark.parallel
@pytest.mark.parametrize(("start", "height"), [(0.1, 0.2), (0.48, 0.5), (0.9, 0.8)])
def test_nonlocal_obstacle(start, height):
    problem = catalogue.three_heights()
    problem.u.x.array[:] = start
    x = np.linspace(-1, 1, 201)
    exact = height - np.maximum(np.abs(x) - 1 + height**0.5, 0) ** 2
    assert gathered(qvi.solve(problem).u) == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize(
    ("cell", "sizes"), [("triangle", (16, 32, 64)), ("hexahedron", (6, 12, 24))]
)
def test_manufactured_solution_converges_at_first_order(cell, sizes):
    errors = []
    for n in sizes:
        s = Sheet(unit(cell, n))
        dimension = s.mesh.topology.dim
        exact = np.prod([ufl.sin(np.pi * s.x[i]) for i in range(dimension)])
        heat = np.prod([ufl.cos(np.pi * s.x[i]) for i in range(dimension)])
        # Contact in a ball, with a pressure inside it and a gap outside.
        level = sum((s.x[i] - 0.5) ** 2 for i in range(dimension)) - 0.1
        force = dimension * np.pi**2 * exact + 100 * ufl.max_value(-level, 0)
        T = fem.Function(s.V)
        source = (1 + dimension * np.pi**2) * heat + s.u**2 - exact**2
        G = (inner(grad(T), grad(s.v)) + (T - source) * s.v) * dx(degree=3)
        F = (inner(grad(s.u), grad(s.v)) - force * s.v) * dx(degree=3)
        upper = exact + ufl.max_value(level, 0) ** 2 + 0.3 * exact * (T - heat)
        result = qvi.solve(s.problem(F, upper=upper, state=qvi.State(G, T)))
        assert gathered(result.active).any()
        error = s.u - exact
        errors.append(assemble(inner(grad(error), grad(error)) * dx(degree=4)) ** 0.5)
    assert -np.diff(np.log2(errors)) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_pyramid_as_forms_costs_the_same(sign):
    model = qvi.solve(qvi.cases.thermoforming(square(64)))
    forms = qvi.solve(catalogue.pyramid_as_forms(square(64), sign))
    assert sign * integral(forms.u) == pytest.approx(integral(model.u), abs=1e-9)
    for name, counted in vars(model.work).items():
        if name != "seconds":
            assert abs(getattr(forms.work, name) - counted) <= 0.1 * counted


def test_a_plain_vi_takes_one_evaluation():
    problem = Sheet(square(64)).problem(upper=0.3)
    result = qvi.solve(problem)
    assert (result.work.evaluations, result.iterations, result.state) == (1, 1, None)
    oracle.assert_complementarity(problem, 1e-10)


@pytest.mark.parallel
def test_a_floating_membrane_rests_on_its_obstacle():
    s = Sheet(square(20))
    problem = s.problem(bcs=[], upper=1 + 9 * (s.x[0] - 0.4) ** 2)
    qvi.solve(problem)
    oracle.assert_complementarity(problem)


def test_a_solver_follows_its_data_without_compiling(monkeypatch):
    mesh = square(50)
    height = fem.Constant(mesh, 0.3)
    x, _ = ufl.SpatialCoordinate(mesh)
    expansion = function(fem.functionspace(mesh, ("Lagrange", 1)), lambda x: x[1])

    def make():
        return qvi.Thermoforming(
            mesh,
            force=10,
            mould=height * (1 + x),
            expansion=expansion,
            heating=lambda s: ufl.exp(-s) / 9,
        )

    problem = make()
    with qvi.Solver(problem) as solver:
        cold = solver.solve()
        height.value, problem.force.value, problem.cooling.value = 0.301, 10.1, 1.01
        expansion.x.array[:] *= 1.01
        with monkeypatch.context() as patch:
            patch.delattr(dolfinx.jit, "ffcx_jit")
            warm, again = solver.solve(), solver.solve()
    fresh = make()
    fresh.force.value, fresh.cooling.value = 10.1, 1.01
    assert h1(qvi.solve(fresh).u - warm.u) < 1e-8
    assert warm.work.obstacle_steps < cold.work.obstacle_steps
    assert again.iterations == 0


@pytest.mark.slow
@pytest.mark.parallel
def test_a_solver_follows_its_boundary_values_and_its_mesh():
    s = Sheet(square(12))
    edge = fem.Constant(s.mesh, 0.0)
    problem = s.heated(bcs=[fem.dirichletbc(edge, qvi.clamped(s.V)[0].dof_indices()[0], s.V)])
    with qvi.Solver(problem) as solver:
        solver.solve()
        edge.value = 0.1
        s.mesh.geometry.x[:, 0] *= 1.5
        solver.solve()
    oracle.assert_complementarity(problem)


@pytest.mark.parametrize("seed", range(4))
def test_the_obstacle_map_is_monotone_and_1_lipschitz(seed):
    s, random = Sheet(square(14, "triangle")), np.random.default_rng(seed)
    low, bump = random.uniform(0.5, 9, (2, 3))
    roofs = [function(s.V, lambda x: 0.3 + 0.2 * np.sin(low @ x * 3))]
    roofs.append(roofs[0].copy())
    roofs[1].x.array[:] += function(
        s.V, lambda x: np.sin(bump @ x) ** 2 * np.prod(x[:2] * (1 - x[:2]), 0)
    ).x.array
    a, b = (qvi.solve(s.problem(upper=roof)).u.copy() for roof in roofs)
    rise = gathered(b) - gathered(a)
    assert (
        -1e-12 <= rise.min() < rise.max() <= (gathered(roofs[1]) - gathered(roofs[0])).max() + 1e-12
    )
    assert h10(b - a) <= h10(roofs[1] - roofs[0])

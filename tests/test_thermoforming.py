"""The main job, against an independent implementation's values and against direct solves."""

from mpi4py import MPI

import numpy as np
import oracle
import pytest
import ufl
from dolfinx import fem
from support import (
    WORLD,
    function,
    gathered,
    h1,
    integral,
    interval,
    one_square,
    owned,
    residuals,
    scatter_into,
    square,
    unit,
    unstructured,
)

import dolfinx_qvi as qvi
from dolfinx_qvi.cases import steep, thermoforming

# n: ∫u, ∫T, max u, active nodes
PYRAMID = {
    25: (0.406435032, 0.198667591, 1.032394557, 424),
    50: (0.406949662, 0.198659428, 1.035513313, 1688),
    100: (0.407042836, 0.198650828, 1.034845360, 6708),
    200: (0.407065615, 0.198648582, 1.034706967, 26772),
}
BACKENDS = pytest.mark.parametrize("obstacle_solver", ["active_set", "snes"])
LINEAR = pytest.mark.parametrize("linear_solver", ["multigrid", "direct"])


@BACKENDS
@LINEAR
@pytest.mark.parametrize(
    "n", [25, 50, *(pytest.param(n, marks=pytest.mark.slow) for n in (100, 200))]
)
def test_pyramid(n, obstacle_solver, linear_solver):
    problem = thermoforming(square(n))
    result = qvi.solve(problem, obstacle_solver=obstacle_solver, linear_solver=linear_solver)
    found = integral(result.u), integral(result.state), gathered(result.u).max()
    assert found == pytest.approx(PYRAMID[n][:3], abs=1e-8)
    assert gathered(result.active).sum() == PYRAMID[n][3]
    assert result.converged and result.iterations <= 4


@pytest.mark.slow
@BACKENDS
@LINEAR
def test_steep(obstacle_solver, linear_solver):
    problem = steep(square(100))
    result = qvi.solve(problem, obstacle_solver=obstacle_solver, linear_solver=linear_solver)
    assert integral(result.u) == pytest.approx(0.58721, abs=1e-5)
    assert integral(result.state) == pytest.approx(0.6672, abs=1e-4)
    assert result.iterations <= 12
    oracle.assert_complementarity(problem)


@pytest.mark.slow
@pytest.mark.parallel
def test_back_ends_agree_on_multiplier_and_active_set():
    names = "active_set", "snes", "path_following"
    first, *others = (qvi.solve(thermoforming(square(30)), obstacle_solver=name) for name in names)
    for other in others:
        assert np.array_equal(gathered(first.active), gathered(other.active))
        assert gathered(other.multiplier) == pytest.approx(gathered(first.multiplier), abs=1e-6)
        assert (gathered(other.u) <= gathered(other.upper) + 1e-9).all()


@pytest.mark.parallel
def test_multiplier_is_the_contact_pressure():
    problem = thermoforming(square(30))
    result = qvi.solve(problem)
    mass = oracle.residual(ufl.TestFunction(problem.u.function_space) * ufl.dx)
    inside = np.isnan(oracle.boundary_values(problem.u, problem.bcs))
    expected = -oracle.residual(problem.F) / mass * inside
    assert owned(result.multiplier) == pytest.approx(expected, abs=1e-6)
    assert not owned(result.multiplier)[owned(result.active) == 0].any()


@pytest.mark.slow
@pytest.mark.parametrize("case", [thermoforming, steep])
@pytest.mark.parametrize("method", ["auto", "newton"])
def test_reported_residuals_are_true(case, method):
    problem, twin = case(square(48)), case(square(48, comm=MPI.COMM_SELF))
    seen = []

    def monitor(record):
        seen.append((record.residual_norm, gathered(problem.u), gathered(problem.T)))

    qvi.solve(problem, method=method, linear_solver="multigrid", monitor=monitor)
    for reported, u, T in seen:
        scatter_into(twin.u, u)
        scatter_into(twin.T, T)
        assert reported == pytest.approx(oracle.true_residual(twin), rel=0.03, abs=2e-12)


def scaled_pyramid(height, degree):
    mesh = square(48)
    x, y = ufl.SpatialCoordinate(mesh)
    U, K = (fem.Constant(mesh, value) for value in (height, degree))
    return qvi.Thermoforming(
        mesh,
        force=25 * U,
        mould=U * (1 - 2 * ufl.max_value(abs(x - 0.5), abs(y - 0.5))),
        expansion=U / K * ufl.sin(np.pi * x) * ufl.sin(np.pi * y),
        heating=lambda gap: 0.2 * K * ufl.max_value(0, ufl.min_value(1, 1 - gap / U)),
    )


@BACKENDS
@pytest.mark.parametrize(("height", "degree"), [(1e-9, 1e3), (1e8, 1e-6)])
def test_units_change_nothing(height, degree, obstacle_solver):
    plain, scaled = (
        qvi.solve(scaled_pyramid(*units), obstacle_solver=obstacle_solver)
        for units in ((1.0, 1.0), (height, degree))
    )
    assert scaled.iterations == plain.iterations
    assert gathered(scaled.u) / height == pytest.approx(gathered(plain.u), abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("case", "most"), [(thermoforming, 10), (steep, 20)])
@pytest.mark.parametrize("n", [64, pytest.param(128, marks=pytest.mark.serial)])
def test_block_gmres_iterations(case, most, n):
    """Ranks that smooth side by side take 11 for the pyramid on the finer mesh."""
    totals = []
    with qvi.Solver(
        case(square(n)),
        petsc_options={"newton_ksp_rtol": 1e-8},
        monitor=lambda _: totals.append(solver._context.meter.work.krylov_iterations),
    ) as solver:
        solver.solve()
    assert 0 < np.diff(totals).max() <= most


@BACKENDS
@LINEAR
@pytest.mark.parametrize("stretch", [1.0, 3.7])
def test_unstructured_and_obtuse_meshes(stretch, obstacle_solver, linear_solver):
    problem = thermoforming(unstructured(40, stretch=stretch))
    result = qvi.solve(problem, obstacle_solver=obstacle_solver, linear_solver=linear_solver)
    oracle.assert_complementarity(problem)
    assert integral(result.u) == pytest.approx(0.407, abs=0.01)


@pytest.mark.parametrize("cell", ["interval", "triangle", "tetrahedron", "hexahedron"])
def test_other_cells(cell):
    problem = thermoforming(unit(cell, 10))
    assert gathered(qvi.solve(problem, linear_solver="multigrid").active).any()
    oracle.assert_complementarity(problem)


@BACKENDS
@LINEAR
@pytest.mark.parametrize(("force", "active"), [(0.0, 0), (1.0, 0), (1e5, 23**2)])
def test_no_contact_and_full_contact(force, active, obstacle_solver, linear_solver):
    problem = thermoforming(square(24), force=force)
    result = qvi.solve(problem, obstacle_solver=obstacle_solver, linear_solver=linear_solver)
    assert gathered(result.active).sum() == active
    oracle.assert_complementarity(problem)


@BACKENDS
@LINEAR
@pytest.mark.parametrize("make", [lambda c: interval(2, comm=c), one_square])
def test_ranks_without_cells(make, obstacle_solver, linear_solver):
    options = {"obstacle_solver": obstacle_solver, "linear_solver": linear_solver}
    results = [qvi.solve(thermoforming(make(comm)), **options) for comm in (WORLD, MPI.COMM_SELF)]
    assert gathered(results[0].state) == pytest.approx(gathered(results[1].state))


def test_methods_and_their_rates():
    results = {
        method: qvi.solve(thermoforming(square(25)), method=method, rtol=0, atol=1e-12)
        for method in ("newton", "globalized", "armijo", "fixed_point")
    }
    for result in results.values():
        assert integral(result.u) == pytest.approx(PYRAMID[25][0], abs=1e-8)
    linear = results.pop("fixed_point")
    assert abs(linear.iterations - 11) <= 1
    assert qvi.guarantees.convergence_orders(residuals(linear))[2:-1] == pytest.approx(1, abs=0.05)
    for result in results.values():
        assert result.iterations <= 3
        assert qvi.guarantees.convergence_orders(residuals(result))[0] > 1.5


def test_data_of_every_type_give_the_same_answer():
    mesh = square(12)
    x, y = ufl.SpatialCoordinate(mesh)
    V = fem.functionspace(mesh, ("Lagrange", 2))
    moulds = [0.3 + x * y, lambda x: 0.3 + x[0] * x[1], function(V, lambda x: 0.3 + x[0] * x[1])]
    forces = [20, fem.Constant(mesh, 20.0), lambda x: np.full(x.shape[1], 20.0)]
    norms = [
        h1(
            qvi.solve(
                qvi.Thermoforming(
                    mesh, force=f, mould=m, expansion=1, heating=lambda s: ufl.exp(-s) / 9
                )
            ).u
        )
        for f, m in zip(forces, moulds, strict=True)
    ]
    assert norms == pytest.approx([norms[0]] * 3, rel=1e-9)


def test_thermoforming_takes_boundary_conditions():
    def left(value):
        return lambda V: [
            fem.dirichletbc(value, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
        ]

    problem = qvi.Thermoforming(
        square(12),
        force=20,
        mould=0.3,
        expansion=1,
        heating=lambda s: ufl.exp(-s) / 9,
        bcs=left(0.1),
        temperature_bcs=left(0.5),
    )
    qvi.solve(problem)
    oracle.assert_complementarity(problem)
    assert (gathered(problem.u)[0], gathered(problem.T)[0]) == (0.1, 0.5)
    assert gathered(problem.u)[-1] > 0.3

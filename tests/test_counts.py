"""The counts of steps, iterations and assemblies that speed rests on."""

import numpy as np
import oracle
import pytest
import ufl
from catalogue import Sheet
from dolfinx import fem
from support import function, integral, square
from ufl import dx

import dolfinx_qvi as qvi
from dolfinx_qvi._linear import block_sweep, blocks
from dolfinx_qvi._linear.block_sweep import BlockSweep
from dolfinx_qvi.cases import steep, thermoforming


def polar(shape):
    return lambda x: shape(np.hypot(x[0] - 0.5, x[1] - 0.5), np.arctan2(x[1] - 0.5, x[0] - 0.5))


def bumpy(mesh):
    return qvi.Thermoforming(
        mesh,
        force=35.0,
        mould=lambda x: 0.5 + 0.1 * np.sin(11 * x[0]) * np.sin(14 * x[1]),
        expansion=lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]),
        heating=lambda gap: 1.5 * ufl.max_value(0, ufl.min_value(1, 1 - gap / 0.03)),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "cell", "most"),
    [
        (thermoforming, "quadrilateral", (1, 6, 5, 8, 16)),
        (steep, "quadrilateral", (3, 12, 12, 20, 40)),
        (bumpy, "triangle", (3, 12, 12, 20, 40)),
    ],
)
def test_work_that_the_finest_level_adds(make, cell, most):
    coarse, fine = (qvi.solve_nested(make, square(16, cell), k) for k in (3, 4))
    names = "obstacle_steps", "matrix_assemblies", "krylov_iterations", "vector_assemblies"
    added = fine.iterations, *(getattr(fine.work, k) - getattr(coarse.work, k) for k in names)
    assert np.all(np.less_equal(added, most)), added


@pytest.mark.slow
def test_a_strong_coupling_takes_one_newton_step_on_large_coarse_levels(monkeypatch):
    solve, sizes = qvi.Solver.solve, []

    def recorded(solver):
        sizes.append(solver.problem.u.function_space.dofmap.index_map.size_global)
        return solve(solver)

    monkeypatch.setattr(qvi.Solver, "solve", recorded)
    result = qvi.solve_nested(steep, square(13), 5)
    assert sizes[-2:] == [105**2, 417**2] and result.iterations <= 3


@pytest.mark.parallel
@pytest.mark.slow
@pytest.mark.parametrize("refinements", [0, 4])
@pytest.mark.parametrize(("sweeps", "enough"), [(block_sweep._SWEEPS, True), (1, False)])
def test_large_weakly_coupled_solves_start_without_a_krylov_basis(
    sweeps, enough, refinements, monkeypatch
):
    mesh = square(16 if refinements else 128)
    usual = qvi.solve_nested(thermoforming, mesh, refinements)
    sweep, sufficed = BlockSweep.solve, []

    def recorded(*arguments):
        sufficed.append(sweep(*arguments))
        return sufficed[-1]

    monkeypatch.setattr(BlockSweep, "solve", recorded)
    monkeypatch.setattr(blocks, "_LARGE", 0)
    monkeypatch.setattr(block_sweep, "_SWEEPS", sweeps)
    result = qvi.solve_nested(thermoforming, mesh, refinements)
    assert sufficed[-1] == enough and result.iterations == usual.iterations
    assert result.work.krylov_iterations <= 1.7 * usual.work.krylov_iterations
    assert integral(result.u) == pytest.approx(integral(usual.u), abs=1e-10)


@pytest.mark.parallel
@pytest.mark.slow
@pytest.mark.parametrize(
    ("roof", "load"),
    [
        (lambda x: 0.3 + 0 * x[0], 10),
        (lambda x: 0.2 + 3 * np.abs(x[0] - 0.5), 10),
        (lambda x: 0.4 + 0.2 * np.sin(40 * x[0]) * np.sin(37 * x[1]), 10),
        (polar(lambda r, t: 3 * r - 1 + 0.25 * r * np.sin(9 * t)), 0),
        (polar(lambda r, t: 5 * abs(r - 0.3 - 0.06 * np.cos(7 * t)) - 0.2), 0),
    ],
    ids=["broad", "thin", "scattered", "fluted", "winding"],
)
def test_cold_obstacle_steps(roof, load):
    s = Sheet(square(256, "triangle"))
    s.load.value = load
    problem = s.problem(upper=function(s.V, roof))
    assert qvi.solve(problem).work.obstacle_steps <= 15
    oracle.assert_complementarity(problem)


@pytest.mark.parallel
@pytest.mark.parametrize("n", [16, 48, 96])
def test_the_work_of_a_time_step(n):
    s = Sheet(square(n, "triangle"))
    before = fem.Function(s.V)
    with qvi.Solver(s.problem(s.F + 200 * (s.u - before) * s.v * dx, upper=0.1)) as solver:
        solver.solve()
        for _ in range(8):
            before.x.array[:] = s.u.x.array
            result = solver.solve()
            work = result.work
            assert (work.matrix_assemblies, work.vector_assemblies) == (0, 3)
            assert work.obstacle_steps <= 8 and work.inner_krylov_iterations <= 25
    assert integral(result.active) > 0.1

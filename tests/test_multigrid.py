"""Multigrid on many ranks: where its levels live, and what they hold."""

import json

import numpy as np
import oracle
import pytest
import ufl
from catalogue import Sheet
from dolfinx import fem
from petsc4py import PETSc
from support import WORLD, cli, h1, square, unstructured
from ufl import dx, grad, inner

import dolfinx_qvi as qvi
from dolfinx_qvi._linear import galerkin, multigrid
from dolfinx_qvi._linear.concentration import ROWS_PER_RANK, _merged
from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._petsc.storage import clear_zero_pivots
from dolfinx_qvi._petsc.versions import HAS_HYPRE
from dolfinx_qvi.cases import thermoforming

needs_hypre = pytest.mark.skipif(not HAS_HYPRE, reason="this PETSc has no hypre")


def operators(ksp):
    """Those of the levels, coarsest first."""
    pc = ksp.getPC()
    return [pc.getMGSmoother(k).getOperators()[0] for k in range(pc.getMGLevels())]


def most_rows_factorised(ksp):
    """On any rank, not counting matrices that are diagonal."""
    pc = ksp.getPC()
    pc = pc.getMGCoarseSolve().getPC() if pc.getType() == "mg" else pc
    assert pc.getType() == "bjacobi"
    mat = pc.getOperators()[0]
    diagonal = mat.getInfo()["nz_used"] == mat.getSize()[0]
    return 0 if diagonal else np.diff(mat.getOwnershipRanges()).max()


@pytest.mark.parametrize("seed", range(10))
def test_merged_ranges_keep_the_rows_and_the_balance(seed):
    random = np.random.default_rng(seed)
    sizes = random.integers(50, 100, 200) * (random.random(200) < 0.8) * (1 + seed)
    merged = np.diff(_merged(np.cumsum([0, *sizes])))
    assert merged.sum() == sizes.sum() and not merged[sizes == 0].any()
    assert np.count_nonzero(merged) <= sizes.sum() / ROWS_PER_RANK
    assert merged.max() <= 4 * ROWS_PER_RANK


@pytest.mark.parallel
def test_coarse_levels_live_on_fewer_ranks():
    with qvi.Solver(thermoforming(square(128))) as solver:
        solver.solve()
        for equation in "obstacle", "state":
            *coarse, _ = operators(solver.ksp(equation))
            sizes = [np.diff(mat.getOwnershipRanges()) for mat in coarse]
            assert np.count_nonzero(sizes[0]) == 1
            assert all(np.count_nonzero(s) <= max(1, s.sum() / ROWS_PER_RANK) for s in sizes)


@pytest.mark.parametrize("rule", [{"scheme": "vertex", "degree": 1}, {}], ids=["lumped", "full"])
def test_a_tiny_time_step_is_coarsened_and_so_ready_for_a_long_one(rule, monkeypatch):
    monkeypatch.setattr(multigrid, "_WORTH_HYPRE", 0)
    V = fem.functionspace(square(100, "triangle"), ("Lagrange", 1))
    u, v, dt = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 1e-7)
    F = (u / dt - 10) * v * dx(**rule) + inner(grad(u), grad(v)) * dx
    problem = qvi.Problem(F, u, bcs=qvi.clamped(V), upper=dt * 0.5)
    with qvi.Solver(problem) as solver:
        for dt.value in 1e-7, 1.0:
            work = solver.solve().work
            oracle.assert_complementarity(problem)
            assert most_rows_factorised(solver.ksp("obstacle")) <= 1200
            assert work.inner_krylov_iterations <= 15 * max(work.obstacle_steps, 1)


def test_a_pointwise_state_stays_where_it_is():
    mesh = square(70, "triangle")
    V, D = (fem.functionspace(mesh, element) for element in (("Lagrange", 1), ("DG", 0)))
    u, T, v, w = fem.Function(V), fem.Function(D), ufl.TestFunction(V), ufl.TestFunction(D)
    F, state = (inner(grad(u), grad(v)) - (10 + T) * v) * dx, qvi.State((T - u) * w * dx, T)
    problem = qvi.Problem(F, u, bcs=qvi.clamped(V), upper=0.3, state=state)
    with qvi.Solver(problem) as solver:
        solver.solve()
        assert most_rows_factorised(solver.ksp("state")) == 0
    oracle.assert_complementarity(problem)


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(4))
def test_a_split_galerkin_product_is_petscs_own(seed, monkeypatch):
    """A band with a few far entries, whose zeros fill up later, and an uneven prolongator."""
    monkeypatch.setattr(galerkin, "_WORTH_SPLITTING", 0)
    context, random = Context(WORLD), np.random.default_rng(seed)
    fine, coarse = (random.integers(n, 1.1 * n, WORLD.size) for n in (900, 300))
    n, m, rank = fine.sum(), coarse.sum(), WORLD.rank

    def matrix(widths, rows, columns, values):
        mine = slice(rank, None, WORLD.size)
        shape = fine[rank], widths[rank]
        return Matrix.from_entries(context, shape, rows[mine], columns[mine], values[mine]).mat

    i = np.r_[np.arange(n), np.arange(n - 2), random.integers(n, size=20)]
    j = np.r_[np.arange(n), np.arange(2, n), random.integers(n, size=20)]
    values = random.normal(size=(2, 2 * len(i)))
    values[0, random.random(2 * len(i)) < 0.5] = 0.0
    A, later = (matrix(fine, np.r_[i, j], np.r_[j, i], entries) for entries in values)
    i = np.tile(np.arange(n), 2)
    j = np.clip(i * m // n + random.integers(-2, 3, 2 * n), 0, m - 1)
    j[:10] = random.integers(m, size=10)
    P = matrix(coarse, i, j, random.normal(size=2 * n))

    product = galerkin.Galerkin(context, A, P)
    assert (product._seam is None) == (WORLD.size == 1)
    for _ in range(2):
        whole = context.own(A.ptap(P))
        size = whole.norm()
        whole.axpy(-1, product.mat)
        assert whole.norm() < 1e-14 * size
        later.copy(A, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        product.renew()
    product.release()
    context.close()


@pytest.mark.parallel
@pytest.mark.parametrize("wind", [0.0, 30.0])
def test_the_smoother_sweeps_and_leaves_the_true_residual(wind):
    """It does so after its solver has been closed, too."""
    s = Sheet(square(70))
    problem = s.problem(s.F + fem.Constant(s.mesh, wind) * s.u.dx(0) * s.v * dx, upper=0.1)
    with qvi.Solver(problem) as solver:
        solver.solve()
        ksp = solver.ksp("obstacle")
    pc, A = ksp.getPC(), ksp.getOperators()[0]
    top = pc.getMGLevels() - 1
    (x, b), ours = A.createVecs(), A.createVecRight()
    b.array[:] = np.random.default_rng(WORLD.rank).normal(size=b.local_size) * A.getDiagonal()
    pc.getMGSmootherDown(top).solve(b, ours)
    A.SOR(b, x, sortype=A.SORType.LOCAL_FORWARD_SWEEP)
    assert (ours - x).norm() < 1e-13 * x.norm()
    residual = pc.getMGSmootherDown(top).getPythonContext()._sweep.__self__._residual
    assert residual == pytest.approx((b - A * x).array, abs=1e-12)
    pc.getMGSmootherUp(top).solve(b, ours)
    A.SOR(b, x, sortype=A.SORType.LOCAL_BACKWARD_SWEEP)
    assert (ours - x).norm() < 1e-13 * x.norm()
    ksp.destroy()


@pytest.mark.parallel
def test_a_small_symmetric_system_takes_one_iteration_unless_it_is_indefinite():
    problem = Sheet(square(50)).problem(upper=0.3)
    work = qvi.solve(problem).work
    assert 0 < work.inner_krylov_iterations <= work.obstacle_steps
    oracle.assert_complementarity(problem)
    s = Sheet(square(50))
    problem = s.problem(s.F - 60 * s.u * s.v * dx, lower=-10.0)
    qvi.solve(problem)
    oracle.assert_complementarity(problem)


@needs_hypre
@pytest.mark.parametrize(
    ("options", "expected"),
    [({}, ["hmg"] * 2), ({"obstacle_hierarchy_pc_gamg_threshold": 0.02}, ["gamg", "hmg"])],
)
def test_hypre_coarsens_large_matrices_unless_gamg_is_configured(options, expected, monkeypatch):
    def make():
        return thermoforming(unstructured(90), cooling=1e4)  # Too unlike to share prolongators.

    plain, coarsen, used = qvi.solve(make()), multigrid.Hierarchy._coarsen, []

    def noting(hierarchy, mat, part, settings):
        used.append(settings["pc_type"])
        return coarsen(hierarchy, mat, part, settings)

    monkeypatch.setattr(multigrid, "_WORTH_HYPRE", 0)
    monkeypatch.setattr(multigrid.Hierarchy, "_coarsen", noting)
    result = qvi.solve(make(), petsc_options=options)
    assert sorted(used) == expected
    assert h1(result.u) == pytest.approx(h1(plain.u), rel=1e-9)


@needs_hypre
def test_hypres_own_cycles():
    mesh = unstructured(90)
    result = qvi.solve(thermoforming(mesh), petsc_options={"obstacle_pc_type": "hypre"})
    assert h1(result.u) == pytest.approx(h1(qvi.solve(thermoforming(mesh)).u), rel=1e-9)


@pytest.mark.slow
@pytest.mark.serial
def test_inner_iterations_hardly_grow_on_eight_ranks(tmp_path):
    def summary(ranks):
        out = tmp_path / str(ranks)
        cli("steep", "--n", 128, "--out", out, ranks=ranks, MPIR_CVAR_CH4_PROGRESS_THROTTLE="1")
        return json.loads((out / "summary.json").read_text())

    one, eight = summary(1), summary(8)
    assert eight["integral_u"] == pytest.approx(one["integral_u"], abs=1e-9)
    assert eight["work"]["inner_krylov_iterations"] <= 1.3 * one["work"]["inner_krylov_iterations"]


def test_a_zero_pivot_is_forgotten_with_its_values():
    mat = PETSc.Mat().createAIJ([(2, None), (2, None)], bsize=2, nnz=2, comm=WORLD)
    rows = np.arange(*mat.getOwnershipRange(), dtype=PETSc.IntType)
    has_failed = []
    for diagonal in 0.0, 1.0:
        mat.setValues(rows, rows, diagonal * np.eye(2))
        mat.assemble()
        pc = PETSc.PC().create(WORLD)
        pc.setType("sor")
        pc.setOperators(mat)
        pc.apply(*mat.createVecs())
        has_failed.append(bool(pc.getFailedReason()))
        clear_zero_pivots(mat)
    assert has_failed == [True, False]

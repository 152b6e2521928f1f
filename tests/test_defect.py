"""The defect is the relative error, where matrices are soft or singular too, or says it is not."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from catalogue import KINDS, Sheet
from dolfinx import fem
from support import WORLD, from_arrays, function, gathered, interval, square
from ufl import dx, grad, inner, sym

import dolfinx_qvi as qvi
from dolfinx_qvi._fem.versions import cell_points
from dolfinx_qvi._qvi.judge import certify


def assert_defect(problem, error, **options):
    certificate = qvi.verify(problem, **options)
    assert certificate.conclusive and not certificate.passed and "refused" in str(certificate)
    assert error / 3 < certificate.defect < 3 * error


def add(f, values):
    f.x.array[:] += function(f.function_space, values).x.array


def strip(length, cells=(100, 2), clamped=True):
    """Its tip sinks by 1.5. A free one is bent by a load that has no resultant and no moment."""
    kind = dolfinx.mesh.CellType.quadrilateral
    mesh = dolfinx.mesh.create_rectangle(WORLD, [[0, 0], [length, 1]], cells, kind)
    V = fem.functionspace(mesh, ("Lagrange", 2, (2,)))
    u, v, s = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)[0]
    s, weight = s / fem.Constant(mesh, float(length)), fem.Constant(mesh, float(length) ** -4)
    load = weight if clamped else 500 * weight * (6 * s * (1 - s) - 1)
    F = (inner(sym(grad(u)), grad(v)) + load * v[1]) * dx
    wall = fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, lambda x: x[0] == 0), V)
    return qvi.Problem(F, u, bcs=[wall] * clamped, lower=-10.0)


def beam(x, length):
    """Euler and Bernoulli's answer."""
    s = x[0] / length
    slope = -2 * (3 * s - 3 * s**2 + s**3) / length
    return np.array([(0.5 - x[1]) * slope, -(6 * s**2 - 4 * s**3 + s**4) / 2])


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("length", "cells"), [(2000, (100, 2)), pytest.param(300, (300, 4), marks=pytest.mark.slow)]
)
def test_a_slender_strip(length, cells):
    problem = strip(length, cells)
    solution = qvi.solve(problem).u.x.array.copy()
    assert gathered(problem.u.sub(1).collapse()).min() == pytest.approx(-1.5, rel=1e-3)
    assert qvi.verify(problem).passed
    for error in 1e-2, 1e-6:
        problem.u.x.array[:] = (1 + error) * solution
        assert_defect(problem, error)


@pytest.mark.slow
def test_a_cycle_that_is_blind_to_bending_understates_no_defect():
    problem = strip(60, (120, 3))
    solution = qvi.solve(problem, linear_solver="direct").u.x.array.copy()
    with qvi.Solver(problem, linear_solver="multigrid") as solver:
        solver.solve()
        problem.u.x.array[:] = (1 + 1e-5) * solution
        with solver.fixed_point_map() as H:
            assert not certify(H, 3e-6).passed and 3e-6 < certify(H, 1e-2).defect < 3e-5


@pytest.mark.parallel
def test_a_strip_whose_bending_is_lost_in_the_rounding_of_its_matrix():
    problem = strip(length := 1e5)
    problem.u.interpolate(lambda x: 1.01 * beam(x, length))
    certificate = qvi.verify(problem, rtol=1e-3)
    assert not certificate.passed and not certificate.conclusive
    assert certificate.defect > certificate.tolerance == 1e-3 and "cannot tell" in str(certificate)


@pytest.mark.parametrize("n", [16, pytest.param(96, marks=pytest.mark.slow)])
@pytest.mark.parametrize("contrast", [1e6, 1e11])
def test_a_stiff_island_at_the_wrong_height(contrast, n):
    s = Sheet(square(n))

    def island(x):
        return 1.0 * (np.abs(x[:2] - 0.5).max(axis=0) < 0.2501)

    k = function(fem.functionspace(s.mesh, ("DG", 0)), lambda x: 1 + contrast * island(x))
    problem = s.problem((k * inner(grad(s.u), grad(s.v)) - s.v) * dx, upper=1.0)
    size = gathered(qvi.solve(problem).u).max()
    assert qvi.verify(problem).passed
    add(s.u, lambda x: 1e-5 * size * np.clip(2 - 4 * np.abs(x[:2] - 0.5).max(axis=0), 0, 1))
    assert_defect(problem, 1e-5)


@pytest.mark.parametrize("n", [16, pytest.param(80, marks=pytest.mark.slow)])
def test_an_error_along_a_weak_direction(n):
    s = Sheet(square(n))
    weak = fem.Constant(s.mesh, 1e-8)
    F = (s.u.dx(0) * s.v.dx(0) + weak * (s.u.dx(1) * s.v.dx(1) - 8 * s.v)) * dx
    ends = fem.locate_dofs_geometrical(s.V, lambda x: np.isclose(abs(x[1] - 0.5), 0.5))
    problem = s.problem(F, bcs=[fem.dirichletbc(0.0, ends, s.V)], upper=2.0)
    s.u.interpolate(lambda x: 4 * x[1] * (1 - x[1]))
    assert qvi.verify(problem).passed
    add(s.u, lambda x: 1e-5 * np.sin(3 * np.pi * x[1]))
    assert_defect(problem, 1e-5)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_free_strip_may_move_as_a_whole_but_not_bend():
    problem = strip(length := 1000, clamped=False)
    solution = qvi.solve(problem).u.x.array.copy()
    size = WORLD.allreduce(np.abs(solution).max(), max)
    add(problem.u, lambda x: size * np.array([1 - x[1] / length, x[0] / length]))
    assert qvi.verify(problem).passed
    problem.u.x.array[:] += 1e-4 * solution
    assert_defect(problem, 1e-4 * size / WORLD.allreduce(np.abs(problem.u.x.array).max(), max))


def insulated(mesh, spring=0.0):
    """With a spring its mean is 0. Without one, each piece of the mesh may have any level."""
    s = Sheet(mesh)
    load = ufl.cos(2 * np.pi * s.x[0]) * s.v * dx(degree=3)
    F = (inner(grad(s.u), grad(s.v)) + fem.Constant(mesh, spring) * s.u * s.v) * dx - 40 * load
    return s.problem(F, bcs=[], upper=np.inf)


@pytest.mark.parallel
def test_a_long_drift_in_the_null_space_dwarfs_no_error():
    qvi.solve(problem := insulated(square(12)))
    problem.u.x.array[:] += 1e5
    assert qvi.verify(problem).passed
    add(problem.u, lambda x: 1e-4 * x[1])
    assert not qvi.verify(problem).passed


@pytest.mark.parametrize("spring", [1e-5, 1e-11, 1e-16])
def test_a_weak_spring_is_no_null_space(spring):
    qvi.solve(problem := insulated(square(12), 1e-5))
    weak = insulated(problem.mesh, spring)
    weak.u.x.array[:] = problem.u.x.array + 0.01
    certificate = qvi.verify(weak)
    assert not certificate.passed and certificate.defect > 0.003
    assert certificate.conclusive or spring < 1e-12


@pytest.mark.parallel
def test_two_pieces_may_each_have_their_level():
    grid = square(8, "triangle", MPI.COMM_SELF).geometry
    cells, x = cell_points(grid), grid.x[:, :2]
    mesh = from_arrays(
        "triangle", np.vstack([cells, cells + len(x)]), np.vstack([x, np.add(x, [2, 0])])
    )
    problem = insulated(mesh)
    qvi.solve(regular := insulated(mesh, 1e-9), rtol=1e-3)
    problem.u.x.array[:] = regular.u.x.array
    add(problem.u, lambda x: 1.0 * (x[0] > 1.5))
    assert qvi.verify(problem).passed
    add(problem.u, lambda x: 2e-5 * np.cos(np.pi * x[1]) * (x[0] > 1.5))
    assert_defect(problem, 1e-5)


def following(slope):
    """A free string under a roof that follows it. The solution is 1."""
    s = Sheet(interval(40))
    slope, T = fem.Constant(s.mesh, slope), s.u.copy()
    state = qvi.State((T - s.u) * s.v * dx, T)
    F = (s.u.dx(0) * s.v.dx(0) - 1e4 * s.v) * dx
    return s.problem(F, bcs=[], upper=1 - slope + slope * T, state=state)


@pytest.mark.parallel
@pytest.mark.parametrize("slope", [0.9999, -300.0])
def test_feedback_neither_hides_an_error_nor_inflates_it(slope):
    problem = following(slope)
    problem.u.x.array[:] = problem.state.T.x.array[:] = 1 + 1e-5
    assert_defect(problem, 1e-5)


def test_a_loose_solve_reports_the_error_that_it_has_left():
    exact, loose = KINDS["upper_of_state"](), KINDS["upper_of_state"]()
    qvi.solve(exact)
    certificate = qvi.solve(loose, method="fixed_point", rtol=1e-4).certificate
    pairs = (exact.u, loose.u), (exact.state.T, loose.state.T)
    error = max(np.abs(gathered(a) - gathered(b)).max() / gathered(a).max() for a, b in pairs)
    assert certificate.defect == pytest.approx(error, rel=0.3)
    assert certificate.passed and certificate.defect <= certificate.tolerance


@pytest.mark.slow
def test_the_certificate_of_a_failure_says_what_its_figures_say():
    found = set()
    for steps in range(1, 50, 8):
        options = {"method": "fixed_point", "max_it": steps, "rtol": 1e-14}
        result = qvi.solve(KINDS["upper_of_state"](), raise_on_failure=False, **options)
        certificate = result.certificate
        word = "refused" if certificate.defect > certificate.tolerance else "withheld"
        assert not certificate.passed and str(certificate).startswith(word)
        found.add(word)
    assert len(found) == 2


def test_a_start_whose_residual_hides_its_error_passes_only_a_loose_tolerance():
    problem = following(1 - 2e-5)
    for rtol, error in (1e-8, 8e-6), (1.9e-10, 0.0):
        problem.u.x.array[:] = problem.state.T.x.array[:] = 1 + 8e-6
        certificate = qvi.solve(problem, rtol=rtol).certificate
        assert gathered(problem.u) == pytest.approx(1 + error, abs=1e-7)
        assert certificate.defect == pytest.approx(error, rel=0.3, abs=1e-7)


def test_a_refusal_beyond_all_precision_claims_only_a_lower_bound():
    s = Sheet(interval(40))
    k = ufl.conditional(abs(s.x[0] - 0.5) < 0.25, 1e20, 1)
    problem = s.problem((k * inner(grad(s.u), grad(s.v)) - s.v) * dx, upper=1.0)
    s.u.interpolate(lambda x: 1.01 * np.minimum(x[0] * (1 - x[0]) / 2, 3 / 32))
    certificate = qvi.verify(problem)
    assert certificate.conclusive and not certificate.measured and certificate.defect < 0.01
    assert str(certificate).startswith("refused") and "at least" in str(certificate)


@pytest.mark.parallel
def test_a_change_of_the_data_that_feedback_hides_from_the_residual_is_followed():
    s, slope = Sheet(interval(8)), 1 - 1e-5
    offset = fem.Constant(s.mesh, 1 - slope)
    F = (s.u.dx(0) * s.v.dx(0) - s.v) * dx
    with qvi.Solver(s.problem(F, bcs=[], upper=offset + slope * s.u)) as solver:
        solver.solve()
        offset.value *= 1 + 5e-6
        solver.solve()
    assert gathered(s.u) == pytest.approx(1 + 5e-6, abs=1e-8)


@pytest.mark.parametrize(
    "error", [pytest.param(NotImplementedError, marks=pytest.mark.parallel), RuntimeError]
)
def test_the_feedback_of_a_map_without_a_derivative_is_found(error):
    class Roof:
        def __call__(self, u):
            return 1 + 0.9999 * (gathered(u).mean() - 1)

        def derivative(self, u, h):
            raise error

    s = Sheet(interval(8))
    problem = s.problem((s.u.dx(0) * s.v.dx(0) - s.v) * dx, bcs=[], upper=Roof())
    s.u.x.array[:] = 1 - 5e-4
    assert_defect(problem, 5e-4)


def test_a_defect_that_may_lack_some_feedback_is_not_called_measured():
    problem = following(1 - 1e-8)
    problem.u.x.array[:] = problem.state.T.x.array[:] = 1.01
    assert "refused" in (text := str(qvi.verify(problem))) and "at least" in text
    certificate = qvi.solve(following(0.5)).certificate
    assert not certificate.measured and str(certificate).endswith("before any feedback")


@pytest.mark.slow
def test_a_solve_that_rounding_defeats_ends_with_the_judge_and_not_with_a_remedy():
    V = fem.functionspace(mesh := square(10, "triangle"), ("Lagrange", 1, (2,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = (inner(sym(grad(u)), grad(v)) + v[1] + 1e-14 * u[0] * v[0]) * dx
    floor = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[1] < 1e-9)
    with pytest.raises(
        qvi.ConvergenceError, match=r"^No convergence \(refused\).*residual is small"
    ):
        qvi.solve(qvi.Problem(F, u, contact=qvi.Contact(0.0, floor)))


@pytest.mark.parametrize("weight", [1e-6, pytest.param(1e-16, marks=pytest.mark.parallel)])
def test_a_body_that_hovers_is_refused_however_light_it_is(weight):
    V = fem.functionspace(mesh := square(6, "triangle"), ("Lagrange", 1, (2,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = (inner(sym(grad(u)), grad(v)) + fem.Constant(mesh, weight) * v[1]) * dx
    floor = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[1] < 1e-9)
    u.x.array[1::2] = -0.5
    assert_defect(qvi.Problem(F, u, contact=qvi.Contact(1.0, floor)), 1.0)


@pytest.mark.parallel
@pytest.mark.parametrize("gap", [1e-9, 2e-8])
def test_the_gap_of_a_free_node_is_no_error(gap):
    """The parabola passes just under a ceiling, and an error of 1e-11 pushes it towards that."""
    V = fem.functionspace(interval(8), ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    ends = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] % 1 == 0), V)
    F = (inner(grad(u), grad(v)) - 8 * v) * dx
    with qvi.Solver(qvi.Problem(F, u, bcs=[ends], upper=1 + gap)) as solver:
        solver.solve()
        u.interpolate(lambda x: (1 - 1e-11) * 4 * x[0] * (1 - x[0]))
        with solver.fixed_point_map() as H:
            assert certify(H, 1e-7).defect == pytest.approx(1e-11, rel=0.1)

"""The judge passes solutions, whoever found them, and nothing else, whatever the units."""

from contextlib import suppress

import basix.ufl
import numpy as np
import peer
import pytest
import ufl
from catalogue import KINDS, Sheet, three_heights
from dolfinx import fem
from support import WORLD, function, gathered, h1, interval, owned, square
from ufl import dx, grad, inner

import dolfinx_qvi as qvi
from dolfinx_qvi.cases import thermoforming

METHODS = "auto", "newton", "globalized", "armijo", "fixed_point"


def move(f, point, by):
    """Change one coefficient, and its copies on other ranks."""
    x = f.function_space.tabulate_dof_coordinates()
    f.x.array[np.linalg.norm(x[:, : len(point)] - point, axis=1) < 1e-9] += by


@pytest.fixture(scope="module")
def pyramid():
    problem = thermoforming(square(48))
    qvi.solve(problem)
    return problem


@pytest.mark.parametrize("by", [1e-5, -1e-5])
@pytest.mark.parametrize("point", [(0.5, 0.5), (0.125, 0.125), (0.25, 0.5), (0.0, 0.5)], ids=str)
@pytest.mark.parametrize("equation", ["obstacle", "state"])
def test_one_moved_node_is_found(pyramid, equation, point, by):
    f = pyramid.u if equation == "obstacle" else pyramid.T
    kept = f.x.array.copy()
    move(f, point, by)
    certificate = qvi.verify(pyramid)
    f.x.array[:] = kept
    assert (certificate.passed, certificate.equation) == (False, equation)
    assert certificate.point == pytest.approx(point)
    assert certificate.defect == pytest.approx(abs(by) / gathered(f).max(), rel=0.1)
    assert qvi.verify(pyramid).passed


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_it_passes_what_snes_vi_has_found_and_refuses_it_when_disturbed(kind):
    problem = KINDS[kind]()
    assert not qvi.verify(problem).passed
    peer.snes_vi(problem, sweeps=300, steps=3000)
    assert qvi.verify(problem).passed
    for f in (problem.u, problem.state.T) if problem.state else (problem.u,):
        kept = f.x.array.copy()
        owned(f)[:1] += 1e-5 * (WORLD.rank == WORLD.size - 1)
        f.x.scatter_forward()
        assert not qvi.verify(problem).passed
        f.x.array[:] = kept


@pytest.mark.parallel
def test_a_smooth_error_that_no_row_shows():
    s = Sheet(interval(4000))
    problem = s.problem(upper=5.0)
    s.u.interpolate(lambda x: 5 * x[0] * (1 - x[0]))
    assert qvi.verify(problem).passed
    s.u.interpolate(lambda x: 5 * x[0] * (1 - x[0]) + 1e-3 * np.sin(np.pi * x[0]))
    assert peer.defect(problem) < 1e-9
    assert qvi.verify(problem).defect == pytest.approx(1e-3 / 1.25, rel=0.02)
    assert not qvi.verify(problem).passed and qvi.verify(problem, rtol=1e-3).passed


@pytest.mark.parallel
def test_it_changes_nothing_and_sees_the_present_data():
    problem = KINDS["upper_of_state"]()
    qvi.solve(problem)
    before = problem.u.x.array.copy(), problem.state.T.x.array.copy()
    problem.load.value = 10.01
    assert "refused: the obstacle equation" in str(qvi.verify(problem))
    assert (problem.u.x.array == before[0]).all() and (problem.state.T.x.array == before[1]).all()


@pytest.mark.parallel
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_what_is_not_a_number_is_refused(value):
    problem = Sheet(square(8)).problem(upper=0.3)
    qvi.solve(problem)
    move(problem.u, (0.25, 0.5), value)
    certificate = qvi.verify(problem)
    assert (certificate.passed, certificate.defect) == (False, np.inf)
    assert certificate.point == pytest.approx((0.25, 0.5))


@pytest.mark.parametrize("max_it", [0, 1, 100])
@pytest.mark.parametrize("method", METHODS)
def test_the_certificate_has_passed_if_and_only_if_the_solve_has_converged(method, max_it):
    problem = KINDS["upper_of_state"]()
    result = qvi.solve(problem, method=method, max_it=max_it, raise_on_failure=False)
    assert result.converged == result.certificate.passed == (max_it == 100)
    assert qvi.verify(problem).passed == result.converged


def in_units(length=1.0, u=1.0, T=1.0, F=1.0, G=1.0, floor=-np.inf):
    """One floating, heated membrane. Only its units differ."""
    mesh = square(10, "triangle")
    mesh.geometry.x[:] *= length
    s, (L, U, H, a, b) = Sheet(mesh), (fem.Constant(mesh, c) for c in (length, u, T, F, G))
    heat = fem.Function(s.V)
    w, t = s.u / U, heat / H
    state = qvi.State(b * (L**2 * inner(grad(t), grad(s.v)) + (t - w / 2) * s.v) * dx, heat)
    form = a * (L**2 * inner(grad(w), grad(s.v)) + (w**3 / 20 - 3) * s.v) * dx
    return s.problem(form, bcs=[], lower=floor, upper=U * (1 + s.x[0] / L + t), state=state)


UNITS = [{name: size} for name in ("length", "u", "T", "F", "G") for size in (1e-9, 1e9)]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "fixed_point"])
@pytest.mark.parametrize("units", [*UNITS, {"floor": -1e20}], ids=str)
def test_units_change_neither_the_answer_nor_the_verdict(units, method):
    plain, scaled = in_units(), in_units(**units)
    steps = [qvi.solve(problem, method=method).iterations for problem in (plain, scaled)]
    assert abs(steps[0] - steps[1]) <= 1
    assert gathered(scaled.u) / units.get("u", 1) == pytest.approx(gathered(plain.u), rel=1e-8)
    for problem in (plain, scaled):
        problem.u.x.array[:] *= 1 + 1e-5
    assert not qvi.verify(scaled).passed
    assert qvi.verify(scaled).defect == pytest.approx(qvi.verify(plain).defect, rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("n", [16, 48])
@pytest.mark.parametrize("penalty", [1e14, 1e22, 1e30])
@pytest.mark.parametrize("curvature", [0.0, 1.0])
def test_a_penalty_row_loosens_no_other(curvature, penalty, n):
    s = Sheet(square(n, "triangle"))
    k = 1 / ufl.sqrt(1 + fem.Constant(s.mesh, curvature) * inner(grad(s.u), grad(s.u)))
    F = k * inner(grad(s.u), grad(s.v)) * dx(degree=1)
    dome = function(s.V, lambda x: 2.3 - 3 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))
    edge = fem.dirichletbc(2.0, qvi.clamped(s.V)[0].dof_indices()[0], s.V)
    expected = gathered(qvi.solve(s.problem(F, bcs=[edge], lower=dome)).u)
    s.u.x.array[:] = 0
    F += fem.Constant(s.mesh, penalty) * (s.u - 2) * s.v * ufl.ds
    problem = s.problem(F, bcs=[], lower=dome)
    assert gathered(qvi.solve(problem).u) == pytest.approx(expected, abs=1e-8)
    move(s.u, (0.125, 0.125), 1e-5)
    assert not qvi.verify(problem).passed


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("start", [-30.0, 25.0, 45.0])
def test_a_far_start_loosens_nothing(start, method):
    def solved(start, method):
        problem = qvi.SemilinearVI(interval(30), source=lambda u: 8 - ufl.exp(u), upper=0.6)
        problem.u.x.array[:] = start
        return gathered(qvi.solve(problem, method=method).u)

    assert solved(start, method) == pytest.approx(solved(0.0, "auto"), abs=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("n", [12, 48])
@pytest.mark.parametrize("height", [25.0, 55.0])
def test_rows_that_differ_by_twenty_decades(height, n):
    s = Sheet(square(n, "triangle"))
    F = inner(grad(s.u), grad(s.v)) * dx + ufl.sinh(s.u) * s.v * dx(scheme="vertex", degree=1)
    hot = fem.dirichletbc(height, fem.locate_dofs_geometrical(s.V, lambda x: x[1] < 1e-9), s.V)
    problem = s.problem(F, bcs=[hot], lower=function(s.V, lambda x: 3 * x[0]))
    qvi.solve(problem)
    assert peer.defect(problem) < 1e-10


@pytest.mark.parametrize("method", METHODS)
def test_a_solution_that_is_zero(method):
    s = Sheet(square(12))
    s.load.value = 0.0
    problem = s.heated()
    s.u.interpolate(lambda x: 0.1 * np.sin(3 * x[0]))
    assert qvi.solve(problem, method=method).certificate.defect == 0
    assert not s.u.x.array.any()


@pytest.mark.parametrize("units", [(1.0, 1e6), (1e-6, 1.0), (1e6, 1e-6)], ids=str)
def test_a_field_of_a_mixed_state_that_nothing_drives_is_exactly_zero(units):
    s = Sheet(square(50, "triangle"))
    Z = fem.functionspace(s.mesh, basix.ufl.mixed_element([s.V.ufl_element()] * 2))
    z, (p, q) = fem.Function(Z), ufl.TestFunctions(Z)
    a, b = (f / fem.Constant(s.mesh, unit) for f, unit in zip(ufl.split(z), units, strict=True))
    G = 0.1 * inner(grad(a), grad(p)) + (a - ufl.max_value(s.u - 5, 0)) * p
    G += 0.1 * inner(grad(b), grad(q)) + (b - s.u - 300 * a) * q
    problem = s.problem(upper=0.3 + b / 2, state=qvi.State(G * dx(degree=2), z))
    assert qvi.solve(problem, max_it=5).converged and peer.defect(problem) < 1e-9
    assert not z.sub(0).collapse().x.array.any()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["upper_of_state", "both_bounds", "bound_of_u", "minimal_surface"])
@pytest.mark.parametrize("loose", [1e-2, 1e-5])
@pytest.mark.parametrize("name", ["rtol", "atol"])
def test_a_loose_tolerance_ends_the_solve_when_it_is_met(name, loose, kind):
    problem = KINDS[kind](n=48)
    result = qvi.solve(problem, method="fixed_point", **{name: loose})
    wanted = loose * (h1(problem.u) if name == "rtol" else 1)
    assert result.certificate.passed and result.residual_norm <= 1.02 * wanted
    assert sum(record.residual_norm <= wanted for record in result.history) <= 2


@pytest.mark.parametrize(
    "options", [{"state_ksp_atol": 1e10}, {"obstacle_ksp_atol": 1e10}], ids=str
)
def test_an_inner_solver_that_does_nothing_and_reports_success(options):
    problem = KINDS["upper_of_state"]()
    result = qvi.solve(
        problem, linear_solver="multigrid", petsc_options=options, raise_on_failure=False
    )
    assert result.converged == (peer.defect(problem) < 1e-7)


STUDIES = {
    "nested": lambda: [qvi.solve_nested(thermoforming, square(12), 2)],
    "several": lambda: qvi.find_solutions(three_heights(40)),
    "minimal": lambda: [qvi.minimal_solution(three_heights(40))],
    "maximal": lambda: [qvi.maximal_solution(three_heights(40))],
}


@pytest.mark.parallel
@pytest.mark.slow
@pytest.mark.parametrize("study", STUDIES)
def test_no_study_gets_past_the_judge(study, monkeypatch):
    results = STUDIES[study]()
    assert results and all(r.certificate.passed and r.certificate.defect < 1e-7 for r in results)
    refusal = qvi.Certificate(False, 0.5, "obstacle", (0.0,))
    monkeypatch.setattr("dolfinx_qvi._qvi.solver.certify", lambda *_: refusal)
    with suppress(qvi.ConvergenceError):
        assert not STUDIES[study]()

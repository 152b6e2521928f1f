"""The paper's experiments and bounds. The counts are those of an independent implementation."""

from itertools import pairwise

import numpy as np
import pytest
import ufl
from support import function, gathered, h10, integral, interval, owned, residuals, sine, square

import dolfinx_qvi as qvi
from dolfinx_qvi import cases, guarantees

CASE = {"I": {}, "II": {"alpha1": 0.01, "alpha2": 0.01}}


def known_solution(case, start):
    problem = cases.known_solution(interval(2000), **CASE[case])
    if start == "poisson":
        qvi.solve(qvi.Problem(problem.F, problem.u, bcs=problem.bcs))
    return problem


def distance_to_sine(problem):
    return h10(problem.u - function(problem.u.function_space, sine))


@pytest.mark.parallel
@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "start", "method", "steps"),
    [
        ("I", "zero", "fixed_point", 17),
        ("I", "poisson", "fixed_point", 11),
        *(("I", "zero", method, 4) for method in ("globalized", "newton", "armijo")),
        *(("I", "poisson", method, 3) for method in ("globalized", "newton", "armijo")),
        ("II", "zero", "newton", 5),
        ("II", "poisson", "newton", 10),
        ("II", "zero", "armijo", 2),
        ("II", "poisson", "armijo", 18),
    ],
)
def test_1_counts(case, start, method, steps):
    result = qvi.solve(known_solution(case, start), method=method, rtol=0, atol=1e-8)
    assert abs(result.iterations - steps) <= 2


@pytest.mark.parametrize("start", ["zero", "poisson"])
@pytest.mark.parametrize("case", CASE)
def test_1_by_default(case, start):
    problem = known_solution(case, start)
    qvi.solve(problem)
    assert distance_to_sine(problem) < 1e-6


@pytest.mark.parametrize("method", ["fixed_point", "globalized"])
def test_1_stalls_without_a_contraction_and_the_estimate_shows_it(method):
    problem = known_solution("II", "poisson")
    with pytest.raises(qvi.ConvergenceError, match="max_it") as failure:
        qvi.solve(problem, method=method, max_it=10)
    residual, error = failure.value.result.residual_norm, distance_to_sine(problem)
    assert error > 50 * residual
    assert qvi.error_estimate(problem) > 0.3 * error


@pytest.mark.slow
@pytest.mark.parallel
def test_the_error_estimate_is_sharp_near_the_solution():
    problem = known_solution("I", "zero")
    qvi.solve(problem, method="fixed_point", rtol=1e-4)
    assert qvi.error_estimate(problem) == pytest.approx(distance_to_sine(problem), rel=0.1)


RADII = 0.01, 2.477, 4.944, 7.411, 9.879, 12.346, 14.813, 17.28
LIMITS = 10.728, 14.817, 19.167, 22.214


def localized(radius, method, n=2000, derivative="exact"):
    """The result, and the steps until ‖u‖ ≤ 1e-13."""
    problem, norms = cases.multiple_solutions(interval(n)), []
    problem.u.interpolate(lambda x: 100 * x[0] * (1 - x[0]))
    result = qvi.solve(
        problem,
        method=method,
        ball=qvi.Ball(radius, derivative=derivative),
        monitor=lambda _: norms.append(h10(problem.u)),
        raise_on_failure=False,
        max_it=40,
        atol=1e-13,
    )
    return result, next((i for i, norm in enumerate(norms) if norm <= 1e-13), None)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fixed_point", "globalized"])
@pytest.mark.parametrize(("radius", "steps"), list(zip(RADII, (3, 6, 8, 11), strict=False)))
def test_2_reaches_zero_in_small_balls(radius, steps, method):
    result, taken = localized(radius, method)
    assert result.converged and result.in_ball
    assert abs(taken - steps) <= 2


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fixed_point", "globalized", "newton", "armijo", "auto"])
@pytest.mark.parametrize(("radius", "limit"), list(zip(RADII[4:], LIMITS, strict=True)))
def test_2_ends_outside_large_balls(radius, limit, method):
    result, _ = localized(radius, method)
    assert result.converged and result.in_ball is False
    assert h10(result.u) == pytest.approx(limit, abs=2e-3)


@pytest.mark.slow
def test_2_newton_with_both_derivatives_of_the_projection():
    assert [localized(radius, "newton")[1] for radius in RADII[:2]] == pytest.approx([3, 3], abs=1)
    steps = [localized(radius, "newton", 400, "scaled")[1] for radius in RADII[:-1]]
    assert steps == pytest.approx([2, 2, 2, 2, 2, 3, 3], abs=1)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_ball_around_another_centre_selects_the_solution_there():
    problem = cases.multiple_solutions(interval(2000))
    result = qvi.solve(problem, ball=qvi.Ball(1.0, lambda x: 3.6 * sine(x)), method="newton")
    assert result.in_ball is False
    problem.u.interpolate(lambda x: 3.5 * sine(x))
    result = qvi.solve(problem, ball=qvi.Ball(1.0, lambda x: 3.6 * sine(x)), method="newton")
    assert result.in_ball and result.iterations <= 4
    assert gathered(result.u).max() == pytest.approx(3.7500013, abs=2e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "newton", "globalized", "armijo", "fixed_point"])
def test_2_at_the_fold_never_converges_near_the_second_solution(method):
    problem = cases.multiple_solutions(interval(2000), alpha2=1.0)
    problem.u.interpolate(lambda x: 10 * sine(x))
    result = qvi.solve(problem, method=method, max_it=40, raise_on_failure=False)
    assert not result.converged or h10(result.u) < 1e-9


@pytest.mark.parametrize(
    ("method", "steps"), [("newton", 3), ("globalized", 3), ("fixed_point", 7)]
)
@pytest.mark.parametrize(
    ("n", "value"), [(50, -0.128223161), (400, -0.129181924), (6400, -0.129202440)]
)
def test_4(n, value, method, steps):
    result = qvi.solve(cases.semilinear(interval(n)), method=method, rtol=0, atol=1e-10)
    assert integral(result.u) == pytest.approx(value, abs=1e-8)
    assert abs(result.iterations - steps) <= 1


@pytest.mark.parallel
def test_path_following_counts_its_two_stages():
    result = qvi.solve(cases.thermoforming(square(25)), obstacle_solver="path_following")
    work = result.work
    assert integral(result.u) == pytest.approx(0.406435032, abs=1e-8)
    assert work.penalty_steps >= 7 * work.evaluations
    assert work.evaluations <= work.active_set_steps <= 5 * work.evaluations


@pytest.mark.parametrize("linear_solver", ["direct", "multigrid"])
def test_moreau_yosida_is_infeasible_in_proportion_to_rho(linear_solver):
    excess = []
    for rho in (1e-3, 1e-4, 1e-5):
        method = qvi.MoreauYosida(rho=rho)
        result = qvi.solve(
            cases.thermoforming(square(25)), method=method, linear_solver=linear_solver
        )
        excess.append((gathered(result.u) - gathered(result.upper)).max())
        assert result.iterations <= 5
    assert -np.diff(np.log10(excess)) == pytest.approx(1, abs=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    "forcing", [0.3, 1e-3, "step", "safeguarded", "adaptive", lambda i: 0.1 ** (i + 1)]
)
def test_the_forcing_inequality_holds_for_the_steps_taken(forcing):
    problem, iterates = cases.thermoforming(square(48)), []
    result = qvi.solve(
        problem,
        method=qvi.Newton(forcing=forcing),
        linear_solver="multigrid",
        rtol=1e-9,
        monitor=lambda _: iterates.append(owned(problem.u).copy()),
    )
    with qvi.Solver(problem, linear_solver="direct") as exact, exact.fixed_point_map() as H:
        for x, y, record in zip(iterates, iterates[1:], result.history[1:], strict=False):
            point = H.evaluate(x, 1e-12)
            left = y - point.image - H.linearize(point).apply(y - x)
            assert H.norm(left) <= record.forcing * point.residual_norm + 1e-12
    if forcing == 0.3:
        assert result.iterations > 3


@pytest.mark.parametrize("tau", [0.3, 1e-2, 1e-5])
def test_evaluations_are_as_accurate_as_asked(tau):
    problem, iterates = cases.thermoforming(square(64)), []
    qvi.solve(
        problem,
        method=qvi.FixedPoint(accuracy=tau),
        rtol=1e-5,
        monitor=lambda _: iterates.append(owned(problem.u).copy()),
    )
    with qvi.Solver(problem, linear_solver="direct") as exact, exact.fixed_point_map() as H:
        for x, y in pairwise(iterates):
            point = H.evaluate(x, 1e-12)
            assert H.norm(y - point.image) <= 2 * tau * point.residual_norm


def test_the_papers_contraction_bounds():
    a1, a2 = 1 + 1 / np.pi, 1.01
    gamma = guarantees.contraction_bound(cases.known_solution(interval(2000)), 1 / a2)
    assert gamma == pytest.approx((1 + np.pi) / (np.pi * a1 * a2), rel=1e-6)
    pyramid = cases.thermoforming(square(200))
    assert guarantees.contraction_bound(pyramid, 0.2, poincare=1) == pytest.approx(0.8283, abs=1e-4)


@pytest.mark.parallel
def test_the_bounds_hold_for_the_pyramid():
    problem = cases.thermoforming(square(24))
    gamma, solution = guarantees.contraction_bound(problem, 0.2), qvi.solve(problem).u.copy()
    problem.u.x.array[:] = 0
    result = qvi.solve(problem, method="fixed_point", rtol=1e-4)
    r = residuals(result)
    assert (r[1:] / r[:-1]).max() <= gamma < 0.19
    assert 0 < h10(result.u - solution) <= guarantees.error_bound(result.residual_norm, gamma)


def test_the_papers_local_bound_and_radius():
    problem, R = cases.multiple_solutions(interval(2000)), 0.2
    expected = 50 * 1.5 / 30 * (R + 20 * (1 + np.pi) / (30 * np.pi) * R**2)
    assert guarantees.local_contraction_bound(problem, R, lambda t: 0.8 * t) == pytest.approx(
        expected, rel=1e-4
    )
    assert guarantees.guaranteed_radius(problem, lambda t: 0.8 * t) == pytest.approx(
        0.3136, abs=1e-4
    )
    assert guarantees.guaranteed_radius(problem, lambda t: 1e-3) == np.inf
    assert guarantees.guaranteed_radius(problem, lambda t: 1e3) == 0


def test_guarantees_refuse_what_the_theorems_do_not_cover():
    mesh = square(4)
    data = {"force": 1, "mould": 1, "heating": lambda s: -s}
    bubble = cases.thermoforming(mesh).expansion
    for extra, message in (
        ({"expansion": 1}, "vanish on the boundary"),
        ({"expansion": bubble, "bcs": []}, "whole boundary"),
        ({"expansion": bubble, "gap_expansion": -1}, "negative"),
        ({"expansion": bubble, "cooling": 1 + ufl.SpatialCoordinate(mesh)[0]}, "constant cooling"),
    ):
        with pytest.raises(ValueError, match=message):
            guarantees.contraction_bound(qvi.Thermoforming(mesh, **data, **extra), 1)
    with pytest.raises(ValueError, match="interval"):
        guarantees.guaranteed_radius(cases.thermoforming(mesh), abs)
    with pytest.raises(ValueError, match="contraction"):
        guarantees.error_bound(1e-3, 1.0)
    with pytest.raises(ValueError, match="accuracy"):
        guarantees.iteration_bound(1, 1e-3, 0.5, accuracy=0.4)


def test_orders_of_convergence():
    orders = guarantees.convergence_orders([1e-1, 1e-2, 1e-4, 1e-8, 0])
    assert orders == pytest.approx([2, 2, np.nan], nan_ok=True)

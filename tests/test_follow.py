"""Branches through folds and kinks, and what is stable."""

from itertools import takewhile

import basix.ufl
import histories
import numpy as np
import pytest
import ufl
from dolfinx import fem
from histories import BRATU_FOLD, BRATU_KINK, bratu, membrane, on_a_line
from scipy.optimize import brentq, minimize_scalar
from support import WORLD, gathered, interval, square

import dolfinx_qvi as qvi


def folds(points):
    return [point.parameter for point in points if point.fold]


def kinds(points):
    """The runs of equal stability, with "|" for each fold."""
    marks = ["|" if point.fold else "us"[point.stable] for point in points]
    return "".join(b for a, b in zip(["", *marks], marks, strict=False) if a != b)


def bratu_rate(height):
    """That for which the solution without contact has this height."""
    return 8 * np.exp(-height) * np.arctanh(np.sqrt(1 - np.exp(-height))) ** 2


@pytest.mark.parallel
def test_bratus_two_turning_points_and_three_branches():
    problem, rate = bratu(degree=2)
    points = list(qvi.follow(problem, rate, 5.0))
    assert folds(points) == pytest.approx([BRATU_FOLD, BRATU_KINK], abs=1e-6)
    assert kinds(points) == "s|u|s" and (points[0].parameter, float(rate)) == (0, 5)
    for point in points:
        height = gathered(point.u).max()
        assert height == 3 or bratu_rate(height) == pytest.approx(point.parameter, abs=1e-5)
        assert point.converged and point.certificate.passed


@pytest.mark.slow
@pytest.mark.parametrize(("n", "until"), [(61, 3.52), (60, 1e4), (3000, 4.0)])
def test_neither_the_mesh_nor_the_end_hides_a_fold(n, until):
    points = list(takewhile(lambda point: point.parameter < 9, qvi.follow(*bratu(n=n), until)))
    assert folds(points) == pytest.approx([BRATU_FOLD, BRATU_KINK], abs=1e-5 + 10 / n**2)
    assert sum(point.work.obstacle_steps for point in points) < 500


def test_it_stops_before_a_fold_and_starts_from_an_unstable_solution():
    problem, rate = bratu(degree=2)
    assert kinds(qvi.follow(problem, rate, 3.5138, step=1.0)) == "s"
    for point in qvi.follow(problem, rate, 5.0):
        if point.parameter < 3:
            break
    assert kinds(qvi.follow(problem, rate, 3.2)) == "u"
    assert gathered(problem.u).max() == pytest.approx(brentq(lambda h: bratu_rate(h) - 3.2, 1.2, 3))


@pytest.mark.parallel
def test_a_branch_that_turns_away_ends_with_an_error():
    problem, rate = bratu(3.0, degree=2)
    with pytest.raises(qvi.ConvergenceError, match="4 steps have not led") as caught:
        list(qvi.follow(problem, rate, 9.0, max_steps=4))
    result = caught.value.result
    assert (result.reason, result.parameter) == ("max_steps", float(rate))
    assert qvi.verify(problem).passed and not result.converged


@pytest.mark.slow
def test_all_nodes_may_touch_at_once():
    def cubic(u, v, c):
        return u.dx(0) * v.dx(0) + (u**3 - u - c) * v

    problem, c = on_a_line(cubic, -1, clamped=False, upper=0.2)
    problem.u.x.array[:] = -1.3
    points = list(qvi.follow(problem, c, 1.0))
    assert folds(points) == pytest.approx([2 / 27**0.5, -0.192], abs=1e-6)
    assert kinds(points) == "s|u|s"


@pytest.mark.slow
def test_the_corners_of_a_form_are_folds_too():
    def softening(u, v, c):
        return (
            9 * u.dx(0) * v.dx(0) + (u - 30 * ufl.max_value(0, ufl.min_value(u - 1, 0.05)) - c) * v
        )

    points = list(qvi.follow(*on_a_line(softening, 0, clamped=False), 2.0))
    assert folds(points) == pytest.approx([1, -0.45], abs=1e-4) and kinds(points) == "s|u|s"


@pytest.mark.slow
def test_a_nonsymmetric_problem_has_the_fold_that_shooting_finds():
    from scipy.integrate import solve_ivp

    def rate(slope):
        def end(c):
            rod = lambda _, y: [y[1], 5 * y[1] - c * np.exp(y[0])]  # noqa: E731
            return solve_ivp(rod, (1, 0), [0, -slope], rtol=1e-9, atol=1e-11).y[0, -1]

        return brentq(end, 1, 6)

    def drifting(u, v, c):
        return u.dx(0) * v.dx(0) + (5 * u.dx(0) - c * ufl.exp(u)) * v

    points = list(qvi.follow(*on_a_line(drifting, 0, degree=2, upper=3.0), 8.0))
    most = -minimize_scalar(lambda slope: -rate(slope), bounds=(5, 20)).fun
    assert folds(points)[0] == pytest.approx(most, abs=1e-4) and kinds(points) == "s|u|s"


def test_buckling_changes_only_the_stability():
    column = on_a_line(lambda u, v, c: u.dx(0) * v.dx(0) + (u**3 - c * u) * v, 0)
    for point in qvi.follow(*column, 50.0):
        assert point.stable == (point.parameter < np.pi**2) and not point.fold


def test_contact_has_a_point_where_it_begins_even_if_u_vanishes_there():
    points = list(qvi.follow(*membrane(), 3.0))
    assert min(abs(point.parameter - 0.8) for point in points) < 1e-8 and kinds(points) == "s"
    *_, last = qvi.follow(*membrane(2.0, upper=0.0), -2.0)
    assert gathered(last.u).min() == pytest.approx(-0.25)


@pytest.mark.slow
def test_a_start_without_stiffness_is_left_by_an_ordinary_solve():
    *_, last = qvi.follow(*on_a_line(lambda u, v, c: u.dx(0) ** 3 * v.dx(0) - c * v, 0), 2.0)
    assert gathered(last.u).max() == pytest.approx(3 / 8, rel=2e-3)


@pytest.mark.slow
def test_multigrid_and_a_semilinear_map_agree_with_the_published_fold_in_2d():
    mesh = square(16)
    rate = fem.Constant(mesh, 6.0)
    problem = qvi.SemilinearVI(mesh, source=lambda u: rate * ufl.exp(u), degree=2)
    *points, _ = qvi.follow(
        problem, rate, 9.0, step=0.4, max_steps=8, linear_solver="multigrid", raise_on_failure=False
    )
    assert folds(points) == pytest.approx([6.808124423], abs=1e-4) and kinds(points) == "s|u"


@pytest.mark.slow
def test_the_pressure_of_rubber_does_not_make_it_unstable():
    problem, depth = histories.rubber(4)
    *_, last = points = list(qvi.follow(problem, depth, 0.2, step=0.05))
    problem, depth = histories.rubber(4)
    *_, stepped = qvi.evolve(problem, depth, 0.2)
    assert kinds(points) == "s" and last.contacts[0].force == pytest.approx(
        stepped.contacts[0].force
    )


@pytest.mark.parametrize("rate", [2.0, pytest.param(3.5, marks=pytest.mark.slow)])
@pytest.mark.parallel
def test_the_search_finds_bratus_three_solutions(rate):
    found = qvi.find_solutions(bratu(rate, degree=2)[0])
    free = [brentq(lambda h: bratu_rate(h) - rate, *ends) for ends in ((1e-6, 1.187), (1.187, 3))]
    assert [gathered(r.u).max() for r in found] == pytest.approx([*free, 3], abs=1e-4)
    assert [r.stable for r in found] == [r.attracting for r in found] == [True, False, True]


@pytest.mark.slow
@pytest.mark.parametrize("gap", [0.0, lambda u: 0.1 * u[1] ** 2])
def test_a_body_that_is_free_to_slide_has_one_solution(gap):
    problem, _ = histories.sliding_block(gap)
    (only,) = qvi.find_solutions(
        problem, guesses=[ufl.as_vector([x, 0.0]) for x in (0.0, 1.0, 7.0)]
    )
    assert only.stable and only.contacts[0].force == pytest.approx([0, 0.1])


def test_pictures_show_the_stability_and_any_quantity(folder):
    pytest.importorskip("matplotlib")
    points = list(qvi.follow(*bratu(degree=2), 5.0))
    diagram = qvi.plot.branch(points, folder / "branch.png")
    curve = qvi.plot.curve(iter(points), quantity=lambda point: 2 * point.parameter)
    with pytest.raises(ValueError, match="no parameter"):
        qvi.plot.curve([qvi.solve(bratu(degree=2)[0])])
    if WORLD.rank == 0:
        stable, unstable, turns = diagram.axes[0].lines
        assert turns.get_xdata() == pytest.approx([BRATU_FOLD, BRATU_KINK], abs=1e-6)
        assert unstable.get_linestyle() == "--" and np.isnan(stable.get_xdata()).sum() == 1
        assert np.ptp(unstable.get_xdata()) == pytest.approx(BRATU_FOLD - BRATU_KINK, abs=1e-5)
        assert curve.axes[0].lines[0].get_ydata()[-1] == 10


def test_bad_arguments_are_named():
    problem, rate = bratu(degree=2)
    with pytest.raises(ValueError, match="does not contain the Constant that was given as param"):
        qvi.follow(problem, fem.Constant(interval(2), 0.0), 1.0)
    with pytest.raises(ValueError, match="neither a ball"):
        qvi.follow(problem, rate, 1.0, ball=qvi.Ball(1.0))
    with pytest.raises(ValueError, match="max_steps must be at least 1"):
        qvi.follow(problem, rate, 1.0, max_steps=0)


def pair(residual, *, mixed):
    """The problem of the residual(a, b, v, w, c) for two scalars, and its constant c."""
    mesh, linear = interval(8), basix.ufl.element("P", "interval", 1)
    V = fem.functionspace(mesh, basix.ufl.mixed_element([linear] * 2) if mixed else ("P", 1, (2,)))
    u, v, c = fem.Function(V), ufl.TestFunction(V), fem.Constant(mesh, 0.0)
    return qvi.Problem(residual(u[0], u[1], v[0], v[1], c) * ufl.dx(degree=4), u), c


@pytest.mark.slow
@pytest.mark.parametrize(("mixed", "ratio"), [(False, 1e4), (True, 1e9)])
def test_a_small_part_may_fold_beside_a_large_one(mixed, ratio):
    def residual(a, b, v, w, c):
        return (a - ratio * c) * v + 10 * b.dx(0) * w.dx(0) + (b**3 - 3 * b**2 + 2 * b - c) * w

    points = list(qvi.follow(*pair(residual, mixed=mixed), 1.0))
    assert folds(points) == pytest.approx([2 / 27**0.5, -2 / 27**0.5], abs=1e-6)
    assert kinds(points) == "s|u|s"


@pytest.mark.slow
def test_a_negative_diagonal_is_neither_a_multiplier_nor_another_sign():
    saddle = pair(lambda a, b, v, w, c: (a - c) * v + (b**3 - b) * w, mixed=True)
    maximum = on_a_line(lambda u, v, c: 1e-6 * u.dx(0) * v.dx(0) + (u**3 - c * u) * v, 1)
    trivial = on_a_line(lambda u, v, c: u.dx(0) * v.dx(0) + (u**3 - c * u) * v, 20, lower=0.0)
    assert [next(qvi.follow(*own, 30.0)).stable for own in (saddle, maximum, trivial)] == [
        False
    ] * 3


@pytest.mark.slow
def test_a_flux_leaves_the_stability_open():
    def residual(flux, u, v, w, c):
        return (flux - u.dx(0)) * v - flux * w.dx(0) + (u - c) * w

    assert {point.stable for point in qvi.follow(*pair(residual, mixed=True), 1.0, step=0.5)} == {
        None
    }

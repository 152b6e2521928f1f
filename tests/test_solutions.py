"""Several solutions, and the extremal ones."""

import catalogue
import numpy as np
import oracle
import pytest
from support import gathered, integral, interval, square

import dolfinx_qvi as qvi
from dolfinx_qvi.cases import multiple_solutions, thermoforming


def heights(results):
    return [gathered(result.u).max() for result in results]


@pytest.mark.slow
@pytest.mark.parametrize(("a1", "a2"), [(10, 1.5), (1, 3), (300, 1.05), (0.01, 10)])
def test_the_three_solutions_of_test_2(a1, a2):
    problem = multiple_solutions(interval(400), alpha1=a1, alpha2=a2)
    found = qvi.find_solutions(problem)
    assert heights(found) == pytest.approx(
        [0, a1 * a2 / (2 * a2 - 1) ** 2, a1], rel=1e-3, abs=1e-12
    )
    assert [result.attracting for result in found] == [True, False, True]
    assert not problem.u.x.array.any()
    problem.u.x.array[:], problem.T.x.array[:] = found[1].u.x.array, found[1].state.x.array
    oracle.assert_complementarity(problem)


@pytest.mark.slow
@pytest.mark.parallel
def test_the_three_solutions_of_the_nonlocal_obstacle():
    found = qvi.find_solutions(catalogue.three_heights())
    assert heights(found) == pytest.approx([0.2, 0.5, 0.8], abs=1e-8)
    assert [r.spectral_radius for r in found] == pytest.approx([0.82, 1.09, 0.82], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "guess"), [(200, 0.0), (40, 0.0), (400, 0.0), (200, 0.6)])
def test_deflation_finds_more_from_one_guess(n, guess):
    found = qvi.find_solutions(catalogue.three_heights(n), guesses=[guess])
    assert heights(found) == pytest.approx([0.2, 0.5, 0.8], abs=1e-8)


@pytest.mark.slow
def test_the_pyramid_has_one_solution():
    (only,) = qvi.find_solutions(thermoforming(square(50)))
    assert integral(only.u) == pytest.approx(0.406949662, abs=1e-8)
    assert only.attracting


def test_the_search_keeps_to_its_limits():
    steps = []
    qvi.find_solutions(catalogue.three_heights(), budget=9, monitor=steps.append)
    assert sum(record.step != "start" for record in steps) <= 9
    assert len(qvi.find_solutions(catalogue.three_heights(), max_solutions=2)) == 2
    ball = qvi.Ball(1.0)
    assert heights(qvi.find_solutions(multiple_solutions(interval(100)), ball=ball)) == [0]
    with pytest.raises(ValueError, match="a guess contains NaN"):
        qvi.find_solutions(catalogue.three_heights(), guesses=[lambda x: np.nan * x[0]])


@pytest.mark.parallel
def test_extremal_solutions_ignore_the_present_guess():
    problem = catalogue.three_heights()
    problem.u.x.array[:] = 0.5
    found = qvi.minimal_solution(problem), qvi.maximal_solution(problem)
    assert heights(found) == pytest.approx([0.2, 0.8], abs=1e-8)


def test_acceleration_does_not_jump_to_a_near_solution():
    problem = catalogue.three_heights(40)
    polynomial = np.polynomial.Polynomial
    problem.upper.p = polynomial([0, 1]) - 2 * polynomial.fromroots([0.15, 0.2, 0.4])
    found = qvi.minimal_solution(problem), qvi.maximal_solution(problem, start=0.5)
    assert heights(found) == pytest.approx([0.15, 0.4], abs=1e-7)


@pytest.mark.slow
def test_extremal_solutions_of_other_problems():
    problem = multiple_solutions(interval(200))
    found = qvi.minimal_solution(problem), qvi.maximal_solution(problem)
    assert heights(found) == pytest.approx([0, 10], abs=1e-3)
    for make in (
        lambda: thermoforming(square(25)),
        catalogue.impulse_control,
        catalogue.KINDS["force_of_state"],
    ):
        unique = heights([qvi.solve(make())])
        assert heights([qvi.maximal_solution(make())]) == pytest.approx(unique, rel=1e-7)
    assert heights([qvi.minimal_solution(thermoforming(square(25)))]) == pytest.approx(
        [1.032394557]
    )


@pytest.mark.parametrize("find", [qvi.minimal_solution, qvi.maximal_solution])
def test_a_decreasing_map_is_refused(find):
    problem = catalogue.three_heights()
    problem.upper.p = np.polynomial.Polynomial([0.6, -0.5])
    with pytest.raises(ValueError, match="not increasing"):
        find(problem)
    assert not problem.u.x.array.any()

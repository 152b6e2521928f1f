"""Steps in time and in a load."""

from itertools import chain

import histories
import numpy as np
import pytest
import rules
import ufl
from dolfinx import fem
from histories import BRATU_FOLD, bratu, front, membrane, ode, on_a_line, wave
from support import WORLD, gathered, integral, owned, square
from test_obstacles import positions, sheet

import dolfinx_qvi as qvi
from dolfinx_qvi._studies.runs.lengths import Lengths


def times(results):
    return [result.parameter for result in results]


def run(case, until, **keywords):
    return list(qvi.evolve(case.problem, case.time, until, **case.keywords | keywords))


@pytest.mark.parallel
def test_a_load_lands_on_its_multiples_and_has_the_closed_form():
    problem, load = membrane()
    results = list(qvi.evolve(problem, load, 0.7, step=0.2, at=[0.7, 0.3, 5.0, 0.4, 0.0]))
    assert times(results) == [0.2, 0.3, 0.4, 0.6, 0.7]
    assert [gathered(r.u).max() for r in results] == pytest.approx(np.array(times(results)) / 8)
    assert all(r.converged and r.certificate.passed for r in results)
    assert times(qvi.evolve(problem, load, -0.3)) == pytest.approx(np.linspace(0.6, -0.3, 10))
    assert not list(qvi.evolve(problem, load, -0.3)) and qvi.verify(problem).passed


@pytest.mark.parallel
def test_the_steps_are_those_of_a_plain_loop_and_the_histories_follow_afterwards():
    ours, plain, before = front(), front(), 0.0
    for result in qvi.evolve(ours.problem, ours.time, 0.035, **ours.keywords):
        assert float(ours.dt) == pytest.approx(result.parameter - before)
        assert owned(ours.old) == pytest.approx(owned(plain.old), abs=1e-11)
        assert qvi.verify(ours.problem).passed
        plain.dt.value, before = float(ours.dt), result.parameter
        plain.rim.interpolate(lambda x, t=before: wave(x, t))
        plain.old.x.array[:] = qvi.solve(plain.problem).u.x.array
    assert owned(ours.old) == pytest.approx(owned(plain.old), abs=1e-11)
    assert (before, float(ours.dt)) == (0.035, 0.01)


@pytest.mark.parallel
def test_a_run_that_is_left_can_go_on_and_the_loop_may_change_u():
    case = ode(lambda u, t: -u, 1.0)
    held = qvi.evolve(case.problem, case.time, 1.0, **case.keywords)
    assert next(held).parameter == 0.1 and qvi.verify(case.problem).passed
    for result in qvi.evolve(case.problem, case.time, 0.4, **case.keywords):
        case.problem.u.x.array[:] += result.parameter == 0.2
    assert gathered(case.old) == pytest.approx(1.1**-4 + 1.1**-2)
    with pytest.raises(ValueError, match="time was changed"):
        for _ in qvi.evolve(case.problem, case.time, 1.0, **case.keywords):
            case.time.value = 0.0


def test_the_error_of_a_front_falls_with_the_root_of_the_tolerance():
    errors = []
    for tolerance in 1e-2, 1e-3, 1e-4:
        case = front(400)
        x = np.linspace(0, 1, 401)[None]
        results = run(case, 0.2, tolerance=tolerance)
        errors.append(max(np.abs(gathered(r.u) - wave(x, r.parameter)).max() for r in results))
    assert np.divide(errors[:-1], errors[1:]) == pytest.approx([10**0.5] * 2, rel=0.25)


@pytest.mark.parallel
@pytest.mark.parametrize("step", [1e-5, 1.0])
def test_no_step_errs_by_much_more_than_the_tolerance(step):
    results = run(ode(lambda u, t: -u, 1.0, step), 2.0, tolerance=1e-3)
    lengths, values = np.diff([0, *times(results)]), [1, *(gathered(r.u)[0] for r in results)]
    errors = np.abs(values[1:] - values[:-1] * np.exp(-lengths))
    assert 5e-4 < errors.max() < 1.1e-3 and len(results) < 55


@pytest.mark.slow
def test_an_american_put_needs_a_third_of_the_equal_steps_for_its_whole_history():
    def history(step, **keywords):
        results = run(histories.put(step=step), 1.0, **keywords)
        return times(results), np.array([gathered(result.u) for result in results])

    def error(t, values):
        return np.abs(values - np.transpose([np.interp(t, fine, u) for u in exact.T])).max()

    fine, exact = history(0.01, tolerance=2e-6)
    rough, close = (history(0.01, tolerance=tolerance) for tolerance in (1e-3, 1e-4))
    assert error(*close) < error(*rough) / 2
    assert error(*close) < error(*history(1 / (3 * len(close[0]))))
    # A binomial tree with 20,000 steps gives this price at the strike.
    assert exact[-1][200] == pytest.approx(0.09870, abs=1e-4)


@pytest.mark.parallel
def test_a_history_that_u_does_not_show_is_controlled_too():
    problem, load = membrane()
    dt, memory = fem.Constant(problem.mesh, 0.5), problem.u.copy()
    memory.x.array[:] = 1.0
    previous = {memory: memory / (1 + 5 * dt)}
    list(qvi.evolve(problem, load, 0.5, step=dt, previous=previous, tolerance=1e-4))
    assert gathered(memory) == pytest.approx(np.exp(-2.5), rel=0.05)  # One step would give 0.29.


def test_a_jump_is_located_and_reported():
    problem, load = on_a_line(
        lambda u, v, c: (u - ufl.conditional(c < 1 / 3, c, 1)) * v, 0, clamped=False
    )
    with pytest.warns(UserWarning, match="u jumps at time = 0.33333333"):
        reached = np.array(times(qvi.evolve(problem, load, 1.0, tolerance=1e-2)))
    assert np.abs(reached - 1 / 3).min() < 1e-10 and len(reached) < 80


@pytest.mark.slow
def test_a_solution_that_blows_up_ends_the_run_there():
    case = ode(lambda u, t: u**2, 1.0)
    with pytest.raises(qvi.ConvergenceError, match="blow up") as caught, pytest.warns(UserWarning):
        run(case, 2.0, tolerance=1e-2)
    assert 0.85 < caught.value.result.parameter == float(case.time) < 1
    assert (owned(case.old) == owned(case.problem.u)).all()


def test_a_prediction_saves_newton_steps():
    problem, load = bratu()
    predicted = sum(r.work.obstacle_steps for r in qvi.evolve(problem, load, 3.0, step=0.1))
    problem, load = bratu()
    with qvi.Solver(problem) as solver:
        plain = 0
        for load.value in np.linspace(0.1, 3, 30):
            plain += solver.solve().work.obstacle_steps
    assert predicted < 0.9 * plain


@pytest.mark.parallel
def test_a_failed_step_is_taken_back_with_its_histories_and_the_steps_grow_again():
    # An implicit step of u′ = u² has no solution beyond 1 / 4u. Later the source is switched off.
    case = ode(lambda u, t: ufl.conditional(t < 0.55, u**2, 0), 1.0, 0.5)
    taken = fem.Constant(case.problem.mesh, 0.0)
    results = run(case, 2.0, previous={case.old: case.problem.u, taken: taken + 1})
    u, lengths = 1.0, np.diff([0, *times(results)])
    for t, dt in zip(times(results), lengths, strict=True):
        u = (1 - np.sqrt(1 - 4 * dt * u)) / (2 * dt) if t < 0.55 else u
    assert gathered(case.old) == pytest.approx(u) and float(taken) == len(results)
    assert (lengths[0], lengths[-1]) == (0.125, 0.5)


@pytest.mark.parallel
@pytest.mark.slow
def test_a_limit_point_is_named_and_the_problem_holds_the_last_solution():
    problem, load = bratu(upper=None, degree=2)
    with pytest.raises(qvi.ConvergenceError, match=r"A limit point lies at 3.51383") as caught:
        list(qvi.evolve(problem, load, 5.0))
    result = caught.value.result
    assert (result.reason, result.fold, result.certificate.passed) == ("limit_point", True, False)
    assert result.parameter == float(load) == pytest.approx(BRATU_FOLD, abs=1e-5)
    assert qvi.verify(problem).passed and (owned(result.u) == owned(problem.u)).all()


@pytest.mark.parallel
def test_bounds_that_cross_are_no_limit_point():
    problem, c = on_a_line(lambda u, v, c: u.dx(0) * v.dx(0) - v, 1, upper=lambda c: c - 1 / 3)
    *solved, last = qvi.evolve(problem, c, 0.0, raise_on_failure=False)
    assert all(result.converged for result in solved)
    assert (last.converged, last.reason, last.fold) == (False, "infeasible", False)
    assert last.parameter == float(c) == pytest.approx(1 / 3, abs=1e-6)
    c.value = 0.0
    with pytest.raises(qvi.InfeasibleError):
        list(qvi.evolve(problem, c, -1.0))


@pytest.mark.slow
@pytest.mark.parametrize("mixed", [False, True])
def test_rubber_is_indented_by_half_its_height(mixed):
    problem, depth = histories.rubber(8, mixed=mixed)
    results = list(qvi.evolve(problem, depth, 0.5))
    assert sum(result.work.obstacle_steps for result in results) <= 300
    u = problem.u.sub(0).collapse() if mixed else problem.u
    assert (
        gathered(u.sub(1).collapse()).min() == pytest.approx(-0.5, abs=1e-3)
        and qvi.verify(problem).passed
    )


@pytest.mark.parametrize("tolerance", [None, 0.1])
def test_a_thin_plate_takes_a_sheet_along_from_the_first_step(tolerance, folder):
    mesh = square(10)
    rise, plate = fem.Constant(mesh, 0.0), rules.box([0.25, 0.25, -0.011], [0.75, 0.75, -0.01])
    problem = sheet(mesh, [0, 0, 0], rules.from_a_file(folder / "plate", plate, shift=[0, 0, rise]))
    list(qvi.evolve(problem, rise, 0.3, step=0.1, tolerance=tolerance))
    assert positions(problem)[:, 2].max() == pytest.approx(0.29)


@pytest.mark.slow
def test_histories_at_quadrature_points_and_of_the_state_match_dolfinx():
    ours, plain = histories.creeping_sheet(), histories.creeping_sheet()
    run(ours, 0.5)
    points = plain.creep.function_space.element.interpolation_points
    old_T, creep, _ = previous = plain.keywords["previous"]
    for plain.time.value in np.linspace(0.05, 0.5, 10):
        old_T.x.array[:] = qvi.solve(plain.problem).state.x.array
        new = creep.copy()
        new.interpolate(fem.Expression(previous[creep], points))
        creep.x.array[:] = new.x.array
    assert owned(ours.creep) == pytest.approx(owned(creep), abs=1e-9)
    assert integral(ours.problem.u) == pytest.approx(integral(plain.problem.u), rel=1e-9)


def test_a_step_that_the_forms_do_not_follow_is_pointed_out():
    case = ode(lambda u, t: t - u, 1.0)
    with pytest.raises(ValueError, match=r"a step of 0.1, but time has to move by 0.05"):
        run(case, 0.25, step=0.1)
    assert float(case.time) == 0.2
    with pytest.warns(UserWarning, match=r"a step of 0.1, but time has to move by 0.2"):
        run(case, 0.4, step=0.2)
    case.problem.F = ufl.replace(case.problem.F, {case.dt: ufl.as_ufl(0.1)})
    with pytest.raises(ValueError, match=r"a step of 0.1,"):
        run(case, 1.0, step=0.1, at=[0.45])


def test_the_progress_line_is_gone_before_each_result(monkeypatch, capsys):
    problem, load = membrane()
    list(qvi.evolve(problem, load, 0.2, step=0.1))
    assert not capsys.readouterr().out
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    for _ in qvi.evolve(problem, load, 0.4, step=0.1):
        shown = capsys.readouterr().out
        assert WORLD.rank or ("of 0.4, trying 0.1 more" in shown and shown.endswith("\r\033[K"))
    list(qvi.evolve(problem, load, 0.6, step=0.1, monitor=False))
    assert not capsys.readouterr().out.strip("\r\033[K")


@pytest.mark.parallel
def test_bad_arguments_are_named_before_any_step():
    case, (loaded, load) = front(), membrane()
    mesh, u = case.problem.mesh, case.problem.u
    other = fem.Function(fem.functionspace(mesh, ("Lagrange", 2)))
    for keywords, error, text in (
        ({"previous": other}, ValueError, "previous lies in another space"),
        ({"previous": loaded.u}, ValueError, "previous lies in another space"),
        ({"previous": u}, ValueError, "previous must not set u"),
        ({"previous": [other]}, TypeError, "previous must be"),
        ({"previous": {other: ufl.grad(u)}}, ValueError, "in previous must be scalar"),
        ({"previous": {case.dt: 1.0}}, ValueError, "must not set step"),
        ({"previous": {fem.Constant(mesh, 0.0): u}}, ValueError, "only numbers and Constants"),
        ({"data": {other: u}}, ValueError, "neither the unknowns"),
        ({"step": 0.0}, ValueError, "step must be positive"),
        ({"step": case.time}, ValueError, "of its own"),
        ({"tolerance": 1e-12}, ValueError, "tolerance must be at least"),
        ({"tolerence": 0.1}, TypeError, "tolerence"),
        ({"at": 0.5}, TypeError, "at must be a list"),
        ({"at": [np.nan]}, ValueError, "at must be finite"),
    ):
        with pytest.raises(error, match=text):
            qvi.evolve(case.problem, case.time, 1.0, **case.keywords | keywords)
    with pytest.raises(ValueError, match="does not contain the Constant that was given as time"):
        qvi.evolve(loaded, fem.Constant(loaded.mesh, 0.0), 1.0)
    with pytest.raises(TypeError, match=r"time must be a dolfinx.fem.Constant"):
        qvi.evolve(loaded, 0.0, 1.0)
    with pytest.raises(ValueError, match="until must be finite"):
        qvi.evolve(loaded, load, np.inf)


@pytest.mark.parametrize("seed", range(40))
def test_steps_land_on_each_stop_whatever_fails(seed):
    random, controlled = np.random.default_rng(seed), seed % 2 == 1
    start, sign = random.choice([0, 1e3, -0.3]), random.choice([-1, 1])
    stops, first = (start + sign * np.sort(random.random(4))).tolist(), random.uniform(0.01, 1)
    lengths, reached = Lengths(start, stops, first, controlled=controlled), [start]
    while reached[-1] != stops[-1]:
        step = lengths.next(reached[-1])
        assert sign * (step.end - reached[-1]) == pytest.approx(step.length, rel=1e-8, abs=1e-10)
        assert step.length > 0 and (controlled or step.length <= first)
        error = controlled * (step.length / 0.05) ** 2
        if random.random() < 0.2:
            assert lengths.after_failure(step)
        elif error > 1:
            lengths.after_rejection(step, error)
        else:
            lengths.after_success(step, error)
            reached.append(step.end)
    assert {*stops} <= {*reached}


def test_runs_may_be_chained_before_either_has_begun():
    problem, load = membrane()
    cycle = chain(*(qvi.evolve(problem, load, end, step=0.25) for end in (0.5, 0.0)))
    assert times(cycle) == [0.25, 0.5, 0.25, 0.0]


def test_a_new_run_keeps_what_the_user_has_set_since_a_break():
    case = ode(lambda u, t: -u, 1.0)
    for _ in qvi.evolve(case.problem, case.time, 1.0, at=[0.05], **case.keywords):
        break
    case.old.x.array[:] = 3.0
    assert gathered(run(case, 0.15)[-1].u) == pytest.approx(3 / 1.1)


def test_a_wild_first_attempt_does_not_loosen_the_tolerance():
    growing = [ode(lambda u, t: 10 * u, 1.0, step) for step in (0.01, 0.0999)]
    careful, wild = (gathered(run(case, 0.2, tolerance=1e-3)[-1].u)[0] for case in growing)
    assert careful == pytest.approx(np.e**2, rel=0.06) and wild == pytest.approx(careful, rel=0.03)


def test_the_tolerance_holds_for_the_first_step_of_a_load():
    problem, load = membrane()
    results = list(qvi.evolve(problem, load, 100.0, tolerance=1e-2, at=[2.0]))
    assert results[0].parameter < 1  # Contact begins at 0.8.


def test_a_fast_transient_is_resolved_however_far_the_end():
    results = run(ode(lambda u, t: 1e6 * (1 - u), 0.0, 1e-8), 1e3, tolerance=1e-2)
    errors = [gathered(r.u)[0] + np.expm1(-1e6 * r.parameter) for r in results]
    assert np.abs(errors).max() < 0.03


@pytest.mark.slow
def test_a_limit_point_is_found_with_a_tolerance_too():
    *_, last = qvi.evolve(*bratu(3.4, None, degree=2), 4.0, tolerance=1e-2, raise_on_failure=False)
    assert (last.reason, last.parameter) == ("limit_point", pytest.approx(BRATU_FOLD, abs=1e-5))


def test_a_map_of_our_own_does_not_hide_a_wrong_time():
    problem, _ = on_a_line(
        lambda u, v, c: u.dx(0) * v.dx(0) - c * v, 1, upper=qvi.ImpulseControl(1.0)
    )
    with pytest.raises(ValueError, match="does not contain"):
        qvi.evolve(problem, fem.Constant(problem.mesh, 0.0), 1.0)

"""Runs that are stopped and go on, their series, and limits in time."""

import itertools
import os
import signal
from itertools import islice

from mpi4py import MPI

import catalogue
import histories
import meshio
import numpy as np
import pytest
import stopped_runs
from files import DATA, written
from histories import bratu, front, membrane
from support import WORLD, gathered, integral, owned, square
from test_evolve import times

import dolfinx_qvi as qvi


def steps(case, until, path, **options):
    checkpoint = path and qvi.Checkpoint(path, resume=True)
    return qvi.evolve(
        case.problem, case.time, until, checkpoint=checkpoint, **case.keywords | options
    )


def times_in(path):
    WORLD.Barrier()
    with meshio.xdmf.TimeSeriesReader(path) as reader:
        reader.read_points_cells()
        found = [reader.read_data(k)[0] for k in range(reader.num_steps)]
    assert len(list(path.parent.glob(f"{path.stem}.*.h5"))) == len(found)
    WORLD.Barrier()
    return found


@pytest.mark.parallel
def test_a_run_goes_on_from_one_rank_with_the_same_steps_and_histories(folder):
    path, whole = folder / "run.qvi", histories.creeping_sheet()
    expected = list(steps(whole, 0.5, None, tolerance=0.05))
    if WORLD.rank == 0:
        alone = histories.creeping_sheet(comm=MPI.COMM_SELF)
        assert len(list(islice(steps(alone, 0.5, path, tolerance=0.05), 4))) == 4
    WORLD.Barrier()
    resumed = histories.creeping_sheet()
    assert times(steps(resumed, 0.5, path, tolerance=0.05)) == times(expected)[3:]
    assert owned(resumed.creep) == pytest.approx(owned(whole.creep), abs=1e-9)
    assert float(resumed.taken) == len(expected)
    again = histories.creeping_sheet()
    assert not list(steps(again, 0.5, path, tolerance=0.05)) and float(again.time) == 0.5
    assert qvi.load_solution(path, histories.creeping_sheet().problem).converged


@pytest.mark.parallel
def test_a_branch_goes_on_round_its_folds(folder):
    def points():
        checkpoint = qvi.Checkpoint(folder / "run.qvi", resume=True)
        return qvi.follow(*bratu(3.0, degree=2), 4.0, step=0.4, checkpoint=checkpoint)

    whole = list(qvi.follow(*bratu(3.0, degree=2), 4.0, step=0.4))
    assert sum(point.fold for point in islice(points(), 7)) == 1
    assert times(points()) == pytest.approx(times(whole)[6:], abs=1e-6)


def test_the_checkpoint_of_another_run_is_refused_and_nothing_changes(folder):
    path, case = folder / "run.qvi", front()
    list(steps(case, 0.02, path))
    kept, other = path.read_bytes(), front()
    other.problem.lower = -1.0
    with pytest.raises(ValueError, match="another model"):
        list(steps(other, 0.05, path))
    assert float(other.time) == 0 and not other.problem.u.x.array.any()
    with pytest.raises(ValueError, match="a file of its own"):
        list(steps(front(), 0.01, path))
    with pytest.raises(ValueError, match="its history 0 has 101 values"):
        list(steps(front(), 0.05, path, previous=None))
    with pytest.raises(ValueError, match="of evolve, and not of one solve"):
        qvi.solve(case.problem, checkpoint=qvi.Checkpoint(path, resume=True))
    with pytest.raises(FileExistsError):
        list(
            qvi.evolve(case.problem, case.time, 1, checkpoint=qvi.Checkpoint(path), **case.keywords)
        )
    assert path.read_bytes() == kept


def test_a_run_of_version_5_resumes(folder):
    path = written(folder / "run.qvi", (DATA / "evolve_v5.qvi").read_bytes())
    whole, resumed = (list(steps(front(), 0.1, own, tolerance=1e-2)) for own in (None, path))
    assert times(resumed) == times(whole)[3:]
    assert gathered(resumed[-1].u) == pytest.approx(gathered(whole[-1].u), abs=1e-10)


def test_sigterm_ends_a_run_at_its_last_step(folder):
    def monitor(_):
        if float(case.time) > 0.025:
            os.kill(os.getpid(), signal.SIGTERM)

    case = front()
    with pytest.raises(qvi.ConvergenceError, match=r"\(interrupted\) at time = 0.02"):
        list(steps(case, 0.05, folder / "run.qvi", monitor=monitor))
    assert (owned(case.old) == owned(case.problem.u)).all()
    assert times(steps(front(), 0.05, folder / "run.qvi")) == [0.03, 0.04, 0.05]


@pytest.mark.slow
@pytest.mark.serial
def test_a_killed_job_has_the_same_series_on_other_ranks(tmp_path):
    seconds = stopped_runs.timed(tmp_path / "whole", 2)
    _, series = stopped_runs.trial(0, tmp_path / "killed", {1: seconds, 2: seconds}, (1, 2))
    assert series == pytest.approx(stopped_runs.series_in(tmp_path / "whole/series.xdmf"), abs=1e-8)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("first", "then", "kept"),
    [([1, 2, 3], 2, [1]), ([1, 2, 3], 2.5, [1, 2]), ([3, 2, 1], 1.5, [3, 2]), ([1, 2], 0.5, [])],
)
def test_a_series_keeps_the_steps_before_the_next(first, then, kept, folder):
    path, result = folder / "a.xdmf", qvi.solve(membrane()[0])
    for values in first, [then]:
        series = qvi.TimeSeries(path, resume=True)
        for time in values:
            series.write(result, time)
    assert times_in(path) == sorted([*kept, then])


def test_a_series_knows_the_times_of_a_falling_run_and_refuses_other_files(folder):
    path, (problem, load) = folder / "a.xdmf", membrane()
    for result in qvi.evolve(problem, load, -1.0, step=0.5):
        qvi.TimeSeries(path, resume=True).write(result)
    assert times_in(path) == [-1.0, -0.5]
    qvi.write_fields(folder / "b.xdmf", result)
    with pytest.raises(ValueError, match="is no TimeSeries"):
        qvi.TimeSeries(folder / "b.xdmf", resume=True).write(result)


@pytest.fixture
def clock(monkeypatch):
    """One on which each look takes a second, and two on the last rank."""
    ticks = itertools.count(step=1 + (WORLD.rank == WORLD.size - 1 > 0))
    monkeypatch.setattr("dolfinx_qvi._runtime.deadline.monotonic", lambda: next(ticks))


@pytest.mark.parallel
@pytest.mark.usefixtures("clock")
def test_a_solve_and_a_run_go_on_from_where_the_time_ran_out():
    with qvi.Solver(qvi.cases.steep(square(8)), max_seconds=12, raise_on_failure=False) as solver:
        late = solver.solve()
    assert (late.reason, late.converged, late.certificate.passed) == ("max_seconds", False, False)
    whole, case = front(), front()
    with pytest.raises(qvi.ConvergenceError, match="the time ran out") as caught:
        list(steps(case, 0.2, None, max_seconds=30))
    assert 0 < caught.value.result.parameter == float(case.time) < 0.2
    for own in case, whole:
        list(steps(own, 0.2, None))
    assert integral(case.old) == pytest.approx(integral(whole.old), rel=1e-9)


@pytest.mark.usefixtures("clock", "small_survey")
@pytest.mark.parametrize(
    "study",
    [
        lambda **o: qvi.solve_nested(qvi.cases.thermoforming, square(4), 3, **o),
        lambda **o: qvi.solve_adaptive(
            qvi.cases.thermoforming, square(4, "triangle"), tolerance=1e-4, **o
        ),
        lambda **o: qvi.find_solutions(catalogue.three_heights(), **o),
        lambda **o: qvi.minimal_solution(catalogue.three_heights(), **o),
        lambda **o: qvi.solve_fixed_point(
            np.cos, np.zeros(2), derivative=None, method="fixed_point", **o
        ),
        lambda **o: list(qvi.follow(*bratu(degree=2), 5.0, **o)),
    ],
)
def test_max_seconds_bounds_the_whole_of_a_study(study):
    for seconds in 1, 9, 20:
        with pytest.raises(qvi.ConvergenceError, match="max_seconds") as caught:
            study(max_seconds=seconds)
        assert (caught.value.result.reason, caught.value.result.converged) == ("max_seconds", False)
    with pytest.raises(ValueError, match="max_seconds must be positive"):
        study(max_seconds=0)


def test_a_run_that_stops_in_its_first_step_resumes_and_notices_other_settings(folder):
    def stop(_):
        raise KeyboardInterrupt

    case, path = front(), folder / "run.qvi"
    case.rim.x.array[:] = 0.0
    with pytest.raises(KeyboardInterrupt):
        list(steps(case, 0.02, path, monitor=stop))
    assert times(steps(front(), 0.02, path)) == [0.01, 0.02]
    with pytest.warns(UserWarning, match="another value of tolerance"):
        assert not list(steps(front(), 0.02, path, tolerance=0.1))


@pytest.mark.usefixtures("clock")
def test_an_early_end_adds_nothing_to_a_series_and_unloading_needs_times(folder):
    series, (problem, load) = qvi.TimeSeries(folder / "a.xdmf"), membrane()
    results = list(qvi.evolve(problem, load, 0.5, max_seconds=12, raise_on_failure=False))
    for result in results:
        series.write(result)
    assert times_in(folder / "a.xdmf") == times(results)[:-1] and not results[-1].converged
    with pytest.raises(ValueError, match="as in unloading"):
        series.write(next(qvi.evolve(problem, load, 0.0)))

"""Ctrl-C, SIGTERM and SIGKILL, at any moment."""

import json
import runpy
import signal
import sys
import time

from mpi4py import MPI

import numpy as np
import pytest
from catalogue import three_heights
from random_stops import SLOW_MODEL, stop
from support import WORLD, cli, integral, square, started

import dolfinx_qvi as qvi
from dolfinx_qvi._problems.statement import Statement
from dolfinx_qvi.cases import steep, thermoforming


def interrupted_after(calls, action):
    """Run the action, with SIGINT on the last rank at that call of one of the package's functions.

    Returns the number of calls there. If the signal came, all ranks must have raised.
    """
    seen, raised = 0, False

    def trace(frame, event, _):
        nonlocal seen
        if event == "call" and "dolfinx_qvi/" in frame.f_code.co_filename:
            seen += 1
            if seen == calls:
                signal.raise_signal(signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.setprofile(trace if WORLD.rank == WORLD.size - 1 else None)
    try:
        action()
    except KeyboardInterrupt:
        raised = True
    finally:
        sys.setprofile(None)
        assert signal.signal(signal.SIGINT, handler) is signal.default_int_handler
    seen = WORLD.bcast(seen, root=WORLD.size - 1)
    assert raised == (seen >= calls)
    return seen


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: steep(square(12)), {"linear_solver": "multigrid"}),
        (lambda: steep(square(8)), {"obstacle_solver": "snes"}),
        (three_heights, {}),
    ],
    ids=["Krylov callbacks", "SNES callbacks", "the user's callbacks"],
)
def test_ctrl_c_reaches_all_ranks_and_leaves_the_solver_sound(make, options):
    problem = make()

    def solve():
        for f in Statement(problem).unknowns:
            f.x.array[:] = 0
        solver.solve()

    with qvi.Solver(problem, **options) as solver:
        solve()
        calls, answer = interrupted_after(np.inf, solve), integral(problem.u)
        for moment in np.random.default_rng(0).uniform(0.01, 0.8, 20):
            interrupted_after(int(moment * calls), solve)
        solve()
    assert integral(problem.u) == pytest.approx(answer, abs=1e-9)


@pytest.mark.parallel
@pytest.mark.slow
def test_ctrl_c_in_a_nested_solve_with_a_checkpoint(folder):
    def solve():
        checkpoint = qvi.Checkpoint(folder / "c", overwrite=True)
        qvi.solve_nested(thermoforming, square(2), 2, checkpoint=checkpoint)

    solve()
    calls = interrupted_after(np.inf, solve)
    for moment in np.linspace(0.01, 0.9, 15):
        interrupted_after(int(moment * calls), solve)
        qvi.load_solution(folder / "c", thermoforming(square(8)))


@pytest.mark.parallel
def test_a_users_handler_runs_once_and_its_error_reaches_all_ranks():
    def handler(*_):
        raise TimeoutError("time is up")

    def monitor(record):
        if WORLD.rank == 0:
            signal.raise_signal(signal.SIGUSR1)

    before = signal.signal(signal.SIGUSR1, handler)
    with pytest.raises(TimeoutError, match="time is up"):
        qvi.solve(thermoforming(square(4)), monitor=monitor)
    assert signal.signal(signal.SIGUSR1, before) is handler


@pytest.mark.parallel
@pytest.mark.slow
def test_ctrl_c_breaks_into_a_callback_that_never_returns():
    def monitor(record):
        signal.raise_signal(signal.SIGINT)
        time.sleep(10_000)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        qvi.solve(thermoforming(square(4)), monitor=monitor)
    signal.signal(signal.SIGINT, before)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_sigterm_that_is_too_late_to_stop_the_solve_is_passed_on(folder):
    last, heard = qvi.solve(thermoforming(square(8))).iterations, []

    def monitor(record):
        if record.iteration == last:
            signal.raise_signal(signal.SIGTERM)

    before = signal.signal(signal.SIGTERM, lambda *_: heard.append(True))
    checkpoint = qvi.Checkpoint(folder / "c")
    assert qvi.solve(thermoforming(square(8)), checkpoint=checkpoint, monitor=monitor).converged
    signal.signal(signal.SIGTERM, before)
    assert heard == [True]
    assert qvi.solve(thermoforming(square(8)), checkpoint=checkpoint).converged


@pytest.mark.slow
@pytest.mark.serial
def test_ctrl_c_in_the_users_own_code_on_one_rank_ends_the_job():
    code = """
import support, dolfinx_qvi as qvi
with qvi.Solver(qvi.cases.steep(support.square(4))) as solver:
    if support.WORLD.rank: raise KeyboardInterrupt
    solver.solve()
"""
    with started("-c", code, ranks=2) as job:
        assert "KeyboardInterrupt" in job.communicate(timeout=100)[0]
    assert job.returncode != 0


def after_a_step(job):
    """Wait for a line of the table, and say whether there was one."""
    return any(line.rstrip().endswith("fixed_point") for line in job.stdout)


@pytest.mark.slow
@pytest.mark.serial
def test_sigkill_at_random_moments_then_sigint_and_sigterm(tmp_path):
    out, random = tmp_path / "out", np.random.default_rng(0)
    (model := tmp_path / "model.py").write_text(SLOW_MODEL)
    words = model, "--n", 24, "--refine", 1, "--method", "fixed_point", "--max-it", 1000
    resume = "-m", "dolfinx_qvi", "solve", *words, "--out", out, "--resume"
    cli(*words, "--out", tmp_path / "whole")
    whole, reached = json.loads((tmp_path / "whole/summary.json").read_text()), []
    problem = runpy.run_path(model)["make_problem"](square(48))
    for attempt in range(10):
        with started(*resume, ranks=1 + attempt % 3) as job:
            assert after_a_step(job)
            time.sleep(random.uniform(0, 0.03))
            stop(job, signal.SIGKILL)
        reached.append(qvi.load_solution(out / "checkpoint.qvi", problem).history[-1].iteration)
    assert (np.diff(reached) > 0).all()

    with started(*resume, ranks=2) as job:
        assert after_a_step(job)
        printed = stop(job, signal.SIGINT)
    assert "dolfinx-qvi: interrupted" in printed and "Traceback" not in printed
    assert job.returncode == 130

    with started(*resume, ranks=2) as job:
        assert after_a_step(job)
        assert "interrupted" in stop(job, signal.SIGTERM)
    assert json.loads((out / "summary.json").read_text())["reason"] == "interrupted"

    with started(*resume, ranks=2) as job:
        assert after_a_step(job)
        printed = stop(job, signal.SIGTERM, launcher=True)
    # Open MPI's launcher kills the ranks soon after it has told them, and drops their output.
    assert "interrupted" in printed or MPI.get_vendor()[0] == "Open MPI"
    assert qvi.load_solution(out / "checkpoint.qvi", problem).history[-1].iteration > reached[-1]
    assert json.loads((out / "summary.json").read_text())["reason"] == "interrupted"

    cli(*resume[3:], ranks=3)
    summary = json.loads((out / "summary.json").read_text())
    assert summary["converged"] and abs(summary["iterations"] - whole["iterations"]) <= 1
    assert summary["integral_u"] == pytest.approx(whole["integral_u"], abs=1e-9)

"""What only a whole MPI job can show."""

import json

import pytest
from support import ROOT, run

pytestmark = pytest.mark.serial


@pytest.mark.slow
def test_memory_and_communicators_stay_flat():
    printed = run(ROOT / "tests/long_run.py", 300, 60, ranks=2)
    for megabytes, communicators in json.loads(printed.splitlines()[-1]):
        assert megabytes < 8 and communicators <= 4


@pytest.mark.slow
def test_a_callback_that_fails_while_the_others_wait_ends_the_job():
    code = """
import catalogue, dolfinx_qvi as qvi
problem = catalogue.three_heights()
reduce = problem.upper.at_centre
problem.upper.at_centre = lambda f: reduce(f) if problem.mesh.comm.rank else 1 / 0
qvi.solve(problem)
"""
    assert "ZeroDivisionError" in run("-c", code, ranks=2, status=2, timeout=100)


@pytest.mark.slow
def test_slow_ranks_are_waited_for():
    """Two ranks fail. The third sleeps, calls MPI once, and computes."""
    code = """
import time, support, dolfinx_qvi as qvi
from dolfinx_qvi._runtime import roll_call
roll_call._PAUSE_SECONDS, WORLD = 0.2, support.WORLD
def monitor(record):
    if WORLD.rank: raise OSError("disk full")
    time.sleep(2)
    WORLD.Iprobe()
    end = time.monotonic() + 3
    while time.monotonic() < end: pass
problem = qvi.cases.thermoforming(support.square(4))
try: qvi.solve(problem, monitor=monitor)
except OSError: print(f"caught {qvi.solve(problem).converged} {not problem.mesh.comm.Iprobe()}")
"""
    printed = run("-c", code, ranks=3, timeout=100)
    assert printed.count("caught True True") == 3 and printed.count("still busy") == 1


@pytest.mark.slow
def test_an_error_before_a_block_that_the_others_have_entered():
    code = """
import support
from dolfinx_qvi._runtime.failures import collective
try:
    with collective(support.WORLD):
        1 / support.WORLD.rank
        with collective(support.WORLD): pass
except ZeroDivisionError:
    print(f"caught {support.WORLD.allreduce(1)}")
"""
    assert run("-c", code, ranks=2, timeout=100).count("caught 2") == 2

"""The same tests run in one process and under MPI. Markers choose which, in the Makefile."""

import functools
import importlib.metadata
import json
import sys
import time
import warnings
from itertools import groupby
from pathlib import Path

from mpi4py import MPI

import pytest

from dolfinx_qvi._cli.main import main

WORLD = MPI.COMM_WORLD

# For each form that it builds, setuptools reads the records of all installed packages six times.
# That takes as long as the C compiler.
importlib.metadata.entry_points = functools.cache(importlib.metadata.entry_points)


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if WORLD.rank:
        config.get_terminal_writer().write = lambda *_, **__: None


def pytest_addoption(parser):
    parser.addoption("--every", type=int, default=1, metavar="N", help="each test's every Nth case")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if WORLD.size > 1:
        items[:] = [item for item in items if not item.get_closest_marker("serial")]
    tests = groupby(items, lambda item: item.function)
    items[:] = [item for _, cases in tests for item in [*cases][:: config.getoption("every")]]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.failed and WORLD.size > 1:
        # The other ranks may be waiting for this one.
        print(f"\nrank {WORLD.rank}: {report.nodeid}\n{report.longreprtext}", file=sys.__stderr__)
        time.sleep(1)
        WORLD.Abort(1)
    return report


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    yield Path(WORLD.bcast(tmp_path))
    WORLD.Barrier()


@pytest.fixture
def small_survey(monkeypatch):
    """For adaptive solves without narrow features, which need not wait for the search for them."""
    monkeypatch.setattr("dolfinx_qvi._studies.adaptivity.survey._CELLS", 2000)


@pytest.fixture
def command(folder, capsys):
    """Runs the command in this process, and returns what it has printed."""

    def call(*words, status=0, action="default"):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter(action, UserWarning)
                code = main([*map(str, words), "--out", str(folder / "out put")])
        except SystemExit as stop:
            code = stop.code
        printed = WORLD.bcast("".join(capsys.readouterr()))
        assert code == status, printed
        return printed

    call.out = folder / "out put"
    call.summary = lambda: json.loads((call.out / "summary.json").read_text())
    return call


@pytest.fixture
def solve(command):
    """The same for ``solve``."""
    call = functools.partial(command, "solve")
    call.out, call.summary = command.out, command.summary
    return call

"""The quick tests reach every feature under MPI."""

from importlib import import_module
from pathlib import Path

import pytest

pytestmark = pytest.mark.serial


def markers(holder):
    marks = getattr(holder, "pytestmark", [])
    return {mark.name for mark in (marks if isinstance(marks, list) else [marks])}


@pytest.mark.parametrize("name", sorted(p.stem for p in Path(__file__).parent.glob("test_*.py")))
def test_a_file_that_can_run_under_mpi_has_a_quick_test_there(name):
    module = import_module(name)
    tests = [markers(module) | markers(f) for n, f in vars(module).items() if n.startswith("test_")]
    assert not any({"serial", "parallel"} <= own for own in tests)
    shared = [own for own in tests if "serial" not in own]
    assert tests and (not shared or any("parallel" in own and "slow" not in own for own in shared))

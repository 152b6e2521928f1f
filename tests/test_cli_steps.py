"""The command's option --evolve."""

import csv

import numpy as np
import pytest
from test_cli import model
from test_resumed_runs import times_in

ROD = """
import ufl
from dolfinx import fem
import dolfinx_qvi as qvi

def make_problem(mesh, load=0.0, kind="plain"):
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    if kind != "plain":
        load = fem.Constant(mesh, float(load) ** 2 if kind == "square" else load)
    if kind == "memory":
        old, dt = fem.Function(V), fem.Constant(mesh, 0.5)
        problem = qvi.Problem(((u - old) / dt - load) * v * ufl.dx(degree=2), u)
        problem.previous, problem.step = old, dt
        return problem
    F = (u.dx(0) * v.dx(0) - load * v) * ufl.dx(degree=4)
    return qvi.Problem(F, u, bcs=qvi.clamped(V), upper=0.2, lower=load - 3)
"""


def column(solve, name):
    with (solve.out / "steps.csv").open() as file:
        return [float(row[name]) for row in csv.DictReader(file)]


@pytest.fixture
def rod(solve, folder):
    path = model(folder, ROD)
    return lambda *words, **more: solve(path, "--cell", "interval", "--n", 20, *words, **more)


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["plain", "own"])
def test_a_run_is_extended_with_one_row_and_one_file_for_each_step(kind, rod, solve):
    words = "--set", f"kind={kind}", "--step", 0.5, "--resume"
    rod("--evolve", "load=1", *words)
    assert "has ended already" in rod("--evolve", "load=1", *words)
    rod("--evolve", "load=2", *words)
    assert column(solve, "load") == [0.5, 1, 1.5, 2] and solve.summary()["parameter"] == 2
    assert column(solve, "max_u") == pytest.approx([0.0625, 0.125, 0.1875, 0.2])
    assert column(solve, "reaction_0")[:3] == pytest.approx([-0.5, -1, -1.5])
    rod("--overwrite")
    assert not [*solve.out.glob("s[et][re]*")]


def test_a_model_with_a_memory_has_its_steps_and_a_picture(rod, solve):
    rod("--set", "kind=memory", "--evolve", "load=1", "--step", 0.25, "--plot")
    assert column(solve, "integral_u") == pytest.approx(np.cumsum([1, 2, 3, 4]) / 16)
    assert times_in(solve.out / "series.xdmf") == [0.25, 0.5, 0.75, 1]


def test_a_run_that_falls_short_says_so_and_keeps_its_steps(rod, solve):
    assert "(infeasible) at time = 3" in rod("--evolve", "load=4", "--step", 1, status=1)
    summary = solve.summary()
    assert (summary["converged"], summary["parameter"]) == (False, pytest.approx(3))
    assert column(solve, "load")[:3] == [1, 2, 3]


def test_a_default_that_is_the_end_starts_from_zero(solve):
    assert "force from 0 to 25" in solve(
        "thermoforming", "--n", 8, "--evolve", "force=25", "--step", 20
    )
    stepped = solve.summary()["integral_u"]
    solve("thermoforming", "--n", 8, "--overwrite")
    assert stepped == pytest.approx(solve.summary()["integral_u"], rel=1e-9)


def test_bad_runs_are_refused(rod):
    for words, text in (
        (("--evolve", "load=1", "--set", "kind=square"), "computes with the value of load"),
        (("--evolve", "lod=1"), "has no parameter lod"),
        (("--evolve", "load=much"), "finite number"),
        (("--evolve", "load=1", "--set", "load=1"), "start and end at 1"),
        (("--evolve", "load=1", "--step", -1), "step must be positive"),
        (("--step", 1), "goes with --evolve"),
    ):
        assert text in rod(*words, status=2)


def test_steps_without_their_checkpoint_are_not_resumed(rod, solve):
    rod("--evolve", "load=1", "--step", 0.25)
    rod("--evolve", "load=2", "--step", 1, "--resume", "--overwrite")
    assert column(solve, "load") == [1, 2]

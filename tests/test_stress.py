"""A quick sample of the random problems that ``make stress`` solves."""

import numpy as np
import pytest
import stress
from random_problems import random_problem
from support import gathered

import dolfinx_qvi as qvi


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(24), 628])  # In the last, a field is zero but for noise.
def test_a_random_problem(seed):
    report = stress.trial(seed)
    assert report["verdict"] == "solved", report


@pytest.mark.parallel
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "family", ["quadratic", "vector", "mixed", "nodal", "obstacles", "friction"]
)
def test_a_random_problem_of_another_family(family, seed):
    report = stress.trial(seed, family=family)
    assert report["verdict"] == "solved", report


@pytest.mark.slow
def test_nodes_that_slide_off_their_facets_find_those_behind():
    assert stress.trial(81, family="obstacles")["verdict"] == "solved"


@pytest.mark.slow
def test_nodes_in_a_crease_find_the_tangent_of_a_tight_ball():
    assert stress.trial(85, family="friction")["verdict"] == "solved"


@pytest.mark.parallel
def test_switching_without_a_maximum_principle_takes_few_steps():
    assert qvi.solve(stress.draw("vector", 70)).iterations <= 25


@pytest.mark.parametrize(("converged", "verdict"), [(True, "wrong"), (False, "lost")])
def test_a_solver_that_does_nothing_is_found_out(monkeypatch, converged, verdict):
    class Claim:
        history, reason, work = (), "tolerance", qvi.Work()
        parameter = None

    Claim.converged = converged
    monkeypatch.setattr("dolfinx_qvi.solve", lambda *_, **__: Claim)
    assert stress.trial(0)["verdict"] == verdict


def vertices(mesh):
    return np.unique(np.concatenate(mesh.comm.allgather(mesh.geometry.x)), axis=0)


@pytest.mark.parallel
def test_a_problem_depends_on_its_seed_alone():
    first, second = random_problem(7), random_problem(7)
    assert first.description == second.description
    assert np.array_equal(gathered(first.u), gathered(second.u))
    assert np.array_equal(vertices(first.mesh), vertices(second.mesh))


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("family", ["bodies", "adaptive"])
def test_a_family_runs_in_a_process_of_its_own(family):
    assert not stress.fails(family, range(1), jobs=1)

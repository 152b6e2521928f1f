"""What changes under a live solver is obeyed, or refused by name. Crossed bounds are found."""

import copy
import pickle
from pathlib import Path

import numpy as np
import peer
import pytest
import ufl
from catalogue import KINDS, Sheet
from dolfinx import fem
from support import WORLD, function, gathered, square

import dolfinx_qvi as qvi
from dolfinx_qvi.cases import thermoforming

REPLACEMENTS = {
    "upper": lambda p: 0.1,
    "lower": lambda p: 0.0,
    "F": lambda p: 2 * p.F,
    "bcs": lambda p: [],
    "state": lambda p: None,
    "state.G": lambda p: p.state.G - p.state.G.arguments()[0] * ufl.dx,
    "state.upper": lambda p: 0.05,
    "state.bcs": lambda p: qvi.clamped(p.state.T.function_space),
}


@pytest.mark.parametrize("name", REPLACEMENTS)
def test_a_reassigned_attribute_is_refused_by_a_live_solver_and_obeyed_by_a_new_one(name):
    problem = KINDS["upper_of_state"](n=8)
    with qvi.Solver(problem) as solver:
        before = gathered(solver.solve().u)
        holder = problem.state if "." in name else problem
        setattr(holder, name.split(".")[-1], REPLACEMENTS[name](problem))
        with pytest.raises(ValueError, match=f"problem.{name} was reassigned"):
            solver.solve()
    assert (gathered(problem.u) == before).all()
    qvi.solve(problem)
    assert peer.defect(problem) < 1e-9


@pytest.mark.parallel
def test_a_reassignment_on_one_rank_is_refused_on_all():
    problem = Sheet(square(8)).problem(upper=0.3)
    with qvi.Solver(problem) as solver:
        problem.upper = 0.1 if WORLD.rank == WORLD.size - 1 else 3 / 10
        with pytest.raises(ValueError, match="upper was reassigned"):
            solver.solve()
        problem.upper = 3 / 10
        assert solver.solve().converged
        solver.problem = Sheet(square(8)).problem()
        with pytest.raises(ValueError, match=r"solver\.problem was reassigned"):
            solver.solve()


@pytest.mark.parametrize("name", ["force", "cooling", "mould", "expansion", "gap_offset"])
def test_a_models_datum_cannot_be_reassigned(name):
    problem = thermoforming(square(8))
    setattr(problem, name, 0.5)
    with pytest.raises(ValueError, match=f"problem.{name} was reassigned"):
        qvi.solve(problem)


def model(mesh, height):
    x = ufl.SpatialCoordinate(mesh)
    data = {"force": 9.0, "expansion": 0.1, "heating": lambda gap: ufl.exp(-gap)}
    return qvi.Thermoforming(mesh, mould=height + 0.1 * x[0] ** 2, **data)


@pytest.mark.slow
@pytest.mark.parallel
def test_an_interpolated_mould_follows_its_source_or_a_change_in_place_but_not_both():
    mesh = square(8)
    height = fem.Constant(mesh, 0.2)
    problem = model(mesh, height)
    expected = [gathered(qvi.solve(model(mesh, fem.Constant(mesh, h))).u) for h in (0.25, 0.3)]
    with qvi.Solver(problem) as solver:
        solver.solve()
        height.value = 0.25
        assert gathered(solver.solve().u) == pytest.approx(expected[0], abs=1e-9)
        problem.mould.x.array[:] += 0.05
        for _ in range(2):
            assert gathered(solver.solve().u) == pytest.approx(expected[1], abs=1e-9)
        height.value = 0.1
        with pytest.raises(ValueError, match=r"problem\.mould was changed in place, and so was"):
            solver.solve()


@pytest.mark.slow
@pytest.mark.parametrize("n", [8, 48])
@pytest.mark.parametrize("datum", ["stiffness", "boundary value", "bound", "mesh"])
def test_a_change_in_place_gives_the_answer_of_a_new_solver(datum, n):
    s = Sheet(square(n, "triangle"))
    k, edge, roof = (function(s.V, lambda x, c=c: c + 0 * x[0]) for c in (1.0, 0.05, 0.3))
    F = (k * ufl.inner(ufl.grad(s.u), ufl.grad(s.v)) - s.load * s.v) * ufl.dx
    T, state = s.heat()
    bcs = [fem.dirichletbc(edge, qvi.clamped(s.V)[0].dof_indices()[0])]
    problem = s.problem(F, bcs=bcs, upper=roof + T / 2, state=state)
    arrays = k.x.array, edge.x.array, roof.x.array, s.mesh.geometry.x
    with qvi.Solver(problem) as solver:
        before = gathered(solver.solve().u)
        arrays[["stiffness", "boundary value", "bound", "mesh"].index(datum)][:] *= 1.2
        after = gathered(solver.solve().u)
    s.u.x.array[:] = T.x.array[:] = 0
    assert after == pytest.approx(gathered(qvi.solve(problem).u), abs=1e-9)
    assert np.abs(after - before).max() > 1e-3


def half(s, left, right):
    return function(s.V, lambda x: np.where(x[0] < 0.51, left, right))


def held_at(s, value):
    return [fem.dirichletbc(value, qvi.clamped(s.V)[0].dof_indices()[0], s.V)]


CROSSED = {
    "a huge floor": lambda s, big: {"bcs": held_at(s, 0.501), "lower": -big, "upper": 0.5},
    "a huge roof": lambda s, big: {"lower": 1e-3, "upper": big},
    "a roof that is huge elsewhere": lambda s, big: {
        "bcs": held_at(s, 0.3),
        "lower": half(s, 0.301, 0.3) * half(s, 1, -big),
        "upper": half(s, 0.3, big),
    },
    "a boundary value that is huge elsewhere": lambda s, big: {
        "bcs": [
            fem.dirichletbc(half(s, 0.4, -min(big, 1e12)), held_at(s, 0.0)[0].dof_indices()[0])
        ],
        "upper": 0.3,
    },
}


@pytest.mark.parametrize("big", [1e6, 1e10, 1e20, 1e300])
@pytest.mark.parametrize("kind", CROSSED)
def test_no_large_number_hides_crossed_bounds(kind, big):
    s = Sheet(square(8))
    with pytest.raises(qvi.InfeasibleError, match="bound is"):
        qvi.solve(s.problem(**CROSSED[kind](s, big)))


def test_a_bound_may_touch_the_boundary_values_up_to_rounding():
    s = Sheet(square(12))
    roof = function(s.V, lambda x: 0.4 * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]) - 3e-17)
    assert qvi.solve(s.problem(upper=roof)).converged


@pytest.mark.parallel
@pytest.mark.parametrize("element", [("Lagrange", 2), ("Lagrange", 1, (2,)), ("DG", 1)], ids=str)
def test_a_bound_may_be_infinite_in_places_in_any_space(element):
    s = Sheet(square(12, "triangle"))
    expected = gathered(qvi.solve(s.problem(upper=half(s, 0.1, np.inf))).u)
    f = fem.Function(W := fem.functionspace(s.mesh, element))
    values = np.where(W.tabulate_dof_coordinates()[:, 0] < 0.51, 0.1, np.inf)
    f.x.array[:] = values.repeat(W.dofmap.index_map_bs)
    s.u.x.array[:] = 0
    qvi.solve(s.problem(upper=f[1] if f.ufl_shape else f))
    assert gathered(s.u) == pytest.approx(expected, abs=1e-12)


def failure_of(problem, **options):
    with pytest.raises((qvi.ConvergenceError, ValueError)) as caught:
        qvi.solve(problem, **options)
    return caught.value


@pytest.mark.parallel
def test_errors_travel_between_processes():
    s = Sheet(square(8))
    failed = failure_of(thermoforming(square(8)), max_it=1)
    undefined = failure_of(s.problem(upper=ufl.sqrt(s.x[0] - 0.5)))
    for error in (failed, failure_of(s.problem(lower=1)), undefined):
        arrived = WORLD.bcast(pickle.loads(pickle.dumps(error)))
        assert (type(arrived), str(arrived)) == (type(error), str(error))
    sent, arrived = failed.result, pickle.loads(pickle.dumps(failed)).result
    assert (arrived.history, arrived.certificate) == (sent.history, sent.certificate)
    assert arrived.u is None and copy.copy(failed).result is sent


def test_an_error_that_an_earlier_release_pickled_opens():
    error = pickle.loads((Path(__file__).parent / "data/error_92e4ec7.pickle").read_bytes())
    assert isinstance(error, qvi.ConvergenceError) and isinstance(error.result, qvi.Result)
    assert [record.iteration for record in error.result.history] == [0, 1]
    assert not error.result.certificate.passed and error.result.work.evaluations == 2

"""Adaptive refinement: its accuracy, its meshes and its endings."""

import pickle
import resource
from itertools import pairwise

from mpi4py import MPI

import dolfinx
import exact
import numpy as np
import oracle
import pytest
import ufl
from bodies import curved
from dolfinx import fem
from support import WORLD, assemble, from_arrays, function, owned, run, square, unit, unstructured
from ufl import dx, grad, inner

import dolfinx_qvi as qvi
from dolfinx_qvi._fem.spaces import cell_count, global_size, owned_cell_count, size_on
from dolfinx_qvi._mesh.partition import balanced_ranks
from dolfinx_qvi._mesh.refinement import Refinement
from dolfinx_qvi._runtime import capacity, memory
from dolfinx_qvi._studies.adaptivity.marking import Ranking


class Recorded:
    """A ``make_problem`` that keeps its problems."""

    def __init__(self, make):
        self.make, self.problems = make, []

    def __call__(self, mesh, **tags):
        self.problems.append(self.make(mesh, **tags))
        return self.problems[-1]


def imbalance(size):
    sizes = WORLD.allgather(size)
    return max(sizes) / np.mean(sizes)


def peak(f):
    return WORLD.allreduce(owned(f).max(initial=0), MPI.MAX)


RUNS = [
    pytest.param(exact.Ball(2), 1e-3, marks=pytest.mark.parallel),
    (exact.Ball(1), 5e-2),
    pytest.param(exact.LShape(1), 6e-2, marks=pytest.mark.parallel),
    (exact.LShape(2), 1e-2),
    (exact.PapersFirst(1), 5e-3),
    (exact.Heated(2), 1e-3),
    pytest.param(exact.Heated(1), 6e-2, marks=pytest.mark.parallel),
    pytest.param(exact.PapersFirst(2), 1e-4, marks=pytest.mark.parallel),
    pytest.param(exact.Pressed(2), 1e-3, marks=pytest.mark.parallel),
    (exact.Heated(1, "tetrahedron"), 0.4),
    pytest.param(exact.Sagging(2), 1e-5, marks=pytest.mark.parallel),
]


@pytest.mark.slow
@pytest.mark.parametrize(("known", "tolerance"), RUNS, ids=repr)
def test_the_tolerance_is_met_and_each_estimate_is_near_the_error(known, tolerance, small_survey):
    make = Recorded(known)
    result = qvi.solve_adaptive(make, known.mesh(), tolerance=tolerance)
    levels, last = result.levels, make.problems[-1]
    assert result.converged and result.certificate.passed and last.u is result.u
    assert known.error(result.u) < tolerance and levels[-1].dofs < 50_000
    assert result.discretization_error == levels[-1].discretization_error <= tolerance
    assert all(a.dofs < b.dofs and a.seconds < b.seconds for a, b in pairwise(levels))
    if not isinstance(known, exact.Sagging):  # One cell holds all its error.
        for problem, level in list(zip(make.problems[-len(levels) :], levels, strict=True))[2:]:
            assert 0.9 < level.discretization_error / known.error(problem.u) < 1.6
    assert qvi.verify(last).passed
    again = qvi.discretization_error(last).estimate
    if levels[-1].cells >= 100:
        assert again == pytest.approx(result.discretization_error, rel=0.05)
    else:  # The probe of so small a mesh is all but exact, and may raise the estimate.
        expected = max(again, 1.25 * known.error(result.u))
        assert expected == pytest.approx(result.discretization_error, rel=0.05)
    assert levels[-1].dofs < 1000 or imbalance(len(owned(result.u))) < 1.25


@pytest.mark.slow
@pytest.mark.parallel
def test_each_level_starts_from_the_one_before(small_survey):
    make = Recorded(exact.Ball(1))
    result = qvi.solve_adaptive(make, exact.Ball().mesh(), max_dofs=20_000)
    oracle.assert_complementarity(make.problems[-1])
    assert result.work.obstacle_steps <= 4 * len(result.levels)


def spike(degree, radius, load=0.0, floor=-1.0, as_force=False):
    """A membrane over a needle of height 0.3, which it knows only at its nodes."""

    def make_problem(mesh):
        u, v = exact.unknown(mesh, degree)
        centre = np.array([[0.4137], [0.6291], [0.371]])[: mesh.topology.dim]

        def needle(x):
            height = 0.3 * (1 - ((x[: len(centre)] - centre) ** 2).sum(axis=0) / radius**2)
            return np.maximum(height, floor)

        shape, force = function(u.function_space, needle), u.copy()
        force.x.array[:] = shape.x.array.clip(0) / radius**2 if as_force else -load
        F = (inner(grad(u), grad(v)) - force * v) * dx
        lower = None if as_force else shape
        return qvi.Problem(F, u, bcs=qvi.clamped(u.function_space), lower=lower)

    return make_problem


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell", "make_problem"),
    [
        ("triangle", spike(2, 0.01, load=1, floor=-0.02)),
        ("triangle", spike(1, 0.005)),
        ("triangle", spike(2, 0.01, as_force=True)),
        ("triangle", spike(2, 0.05)),
        ("interval", spike(1, 0.001)),
        ("tetrahedron", spike(1, 0.06)),
    ],
)
def test_a_narrow_feature_that_the_first_mesh_misses_is_found(cell, make_problem):
    mesh = unit(cell, 2)
    assert peak(qvi.solve(make_problem(mesh)).u) == 0
    result = qvi.solve_adaptive(make_problem, mesh, tolerance=0.1)
    assert 0.27 < peak(result.u) < 0.4 and result.levels[-1].dofs < 5000


@pytest.mark.parallel
@pytest.mark.slow
def test_so_is_a_narrow_feature_of_the_boundary_values():
    def make_problem(mesh):
        (u, v), (x, y) = exact.unknown(mesh, 1), ufl.SpatialCoordinate(mesh)
        bump = ufl.max_value(1 - ((x - 0.41) ** 2 + y**2) / 0.01**2, 0) ** 2
        return qvi.Problem(inner(grad(u), grad(v)) * dx, u, bcs=exact.held(u.function_space, bump))

    assert peak(qvi.solve_adaptive(make_problem, square(2, "triangle"), tolerance=0.3).u) > 0.9


@pytest.mark.slow
def test_max_dofs_is_no_excuse_for_a_missed_feature():
    with pytest.raises(qvi.ConvergenceError, match="misses a narrow feature"):
        qvi.solve_adaptive(spike(1, 0.01), square(4, "triangle"), max_dofs=40)


def test_an_exact_solution_ends_the_loop_at_once(small_survey):
    for goal in {"tolerance": 1e-6}, {"max_dofs": 10**6}:
        result = qvi.solve_adaptive(spike(1, 1e-9), square(4, "triangle"), **goal)
        assert result.discretization_error == 0 and len(result.levels) == 1


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_max_dofs_alone_is_a_goal_and_with_a_tolerance_a_failure(cell, small_survey):
    known = exact.Heated(1, cell)
    result = qvi.solve_adaptive(known, known.mesh(), max_dofs=1200)
    assert result.converged and 900 < global_size(result.u.function_space) <= 1200
    with pytest.raises(qvi.ConvergenceError, match=r"max_dofs.*instead of 1\.000e-03") as caught:
        qvi.solve_adaptive(known, known.mesh(), tolerance=1e-3, max_dofs=1200)
    best = caught.value.result
    assert (best.converged, best.reason, best.certificate.passed) == (False, "max_dofs", False)
    assert best.discretization_error == pytest.approx(1.25 * known.error(best.u), rel=0.1)
    copy = pickle.loads(pickle.dumps(caught.value)).result
    assert copy.levels == best.levels and copy.error_shares is None


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("foreseen", [True, False])
def test_the_end_of_the_memory_gives_the_best_result(foreseen, monkeypatch, small_survey):
    known = exact.Ball(1)

    def make_problem(mesh):
        problem = known(mesh)
        if not foreseen and cell_count(mesh) > 5000 and WORLD.rank == WORLD.size - 1:
            raise MemoryError
        return problem

    if foreseen:
        monkeypatch.setattr(capacity.MemoryGauge, "affordable", lambda *_: 2500)
    result = qvi.solve_adaptive(make_problem, known.mesh(), tolerance=1e-3, raise_on_failure=False)
    assert (result.converged, result.reason) == (False, "memory")
    assert 1000 < result.levels[-1].dofs == global_size(result.u.function_space) <= 2500
    assert result.discretization_error == pytest.approx(1.25 * known.error(result.u), rel=0.1)


def run_out_of_memory():
    known = exact.Ball(1)
    qvi.solve_adaptive(known, known.mesh(), tolerance=0.1)
    used = memory.usage()["VmSize"]
    resource.setrlimit(resource.RLIMIT_AS, (used + 150 * 2**20, resource.RLIM_INFINITY))
    try:
        qvi.solve_adaptive(known, known.mesh(), tolerance=1e-6)
    except qvi.ConvergenceError as error:
        print(error, error.result.levels[-1].dofs > 10_000)


@pytest.mark.slow
@pytest.mark.serial
def test_a_real_limit_on_the_memory_is_foreseen():
    output = run("-c", "import test_adaptive; test_adaptive.run_out_of_memory()")
    assert "would not fit into the memory" in output and output.endswith("True\n")


@pytest.mark.slow
def test_a_jump_in_the_boundary_values_is_given_up_with_its_cause(small_survey):
    def make_problem(mesh):
        u, v = exact.unknown(mesh, 1)
        x, y = ufl.SpatialCoordinate(mesh)
        bcs = exact.held(u.function_space, ufl.conditional(x > 0.4, 1 - y, 0))
        return qvi.Problem(inner(grad(u), grad(v)) * dx, u, bcs=bcs)

    with pytest.raises(qvi.ConvergenceError, match=r"\(accuracy\).*for a jump") as caught:
        qvi.solve_adaptive(make_problem, square(4, "triangle"), tolerance=1e-2)
    assert caught.value.result.levels[-1].dofs < 10_000


def test_a_level_that_fails_leaves_the_one_before_and_a_coarse_one_is_skipped(small_survey):
    def make_problem(mesh):
        u, v = exact.unknown(mesh, 1)
        slow = fem.Constant(mesh, 0.99 * (cell_count(mesh) > 30))  # The contraction's factor.
        bounds = {"lower": float(cell_count(mesh) < 8), "upper": 1e-3 + slow * u + 0.1 * (1 - slow)}
        F = (inner(grad(u), grad(v)) - v) * dx
        return qvi.Problem(F, u, bcs=qvi.clamped(u.function_space), **bounds)

    options = {"method": "fixed_point", "max_it": 5, "raise_on_failure": False}
    result = qvi.solve_adaptive(make_problem, unit("interval", 3), tolerance=1e-5, **options)
    assert (result.converged, result.reason) == (False, "max_it")
    assert result.levels[0].cells == 12 < result.levels[-1].cells <= 30
    assert peak(result.u) == pytest.approx(0.101)


@pytest.mark.parametrize(
    ("error", "message", "options"),
    [
        (ValueError, "needs a tolerance, max_dofs or both", {}),
        (ValueError, "tolerance must be positive", {"tolerance": 0.0}),
        (ValueError, "tolerance must be positive", {"tolerance": np.nan}),
        (TypeError, "max_dofs must be an integer", {"max_dofs": 1e5}),
        (ValueError, "start from has 81 unknowns", {"max_dofs": 80}),
        (TypeError, "takes none", {"max_dofs": 99, "prolongators": {}}),
        (TypeError, "facet_tags must be MeshTags", {"max_dofs": 99, "facet_tags": [1]}),
        (TypeError, "must be a Checkpoint", {"max_dofs": 99, "checkpoint": "file.qvi"}),
        (ValueError, "rtol must be non-negative", {"max_dofs": 99, "rtol": -1.0}),
    ],
)
def test_bad_input(error, message, options, small_survey):
    with pytest.raises(error, match=message):
        qvi.solve_adaptive(exact.Ball(), exact.Ball().mesh(), **options)


@pytest.mark.slow
def test_the_monitor_prints_levels_or_hears_of_each_step(capsys, small_survey):
    known, records = exact.Ball(1), []
    result = qvi.solve_adaptive(known, known.mesh(), tolerance=0.3, monitor=True)
    rows = [line.split()[1] for line in capsys.readouterr().out.splitlines()]
    assert rows == ["unknowns", *(str(level.dofs) for level in result.levels)] * (WORLD.rank == 0)
    qvi.solve_adaptive(known, known.mesh(), tolerance=0.3, monitor=records.append)
    assert sum(record.step == "start" for record in records) >= len(result.levels)


def tagged(mesh):
    dim = mesh.topology.dim
    cells = dolfinx.mesh.locate_entities(mesh, dim, lambda x: x[0] < 0.501)
    facets = dolfinx.mesh.locate_entities(mesh, dim - 1, lambda x: np.isclose(x[0], 1))
    return {
        "cell_tags": dolfinx.mesh.meshtags(mesh, dim, cells, 7),
        "facet_tags": dolfinx.mesh.meshtags(mesh, dim - 1, facets, 3),
    }


def measures(mesh, cell_tags, facet_tags):
    x = ufl.SpatialCoordinate(mesh)[0]
    return [
        assemble(x * dx(7, subdomain_data=cell_tags, degree=4)),
        assemble(x * ufl.ds(3, subdomain_data=facet_tags, degree=14)),
    ]


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("bent", [False, True])
@pytest.mark.parametrize("cell", ["triangle", "interval", "tetrahedron"])
def test_local_refinement_keeps_the_shape_the_tags_and_each_function(cell, bent):
    mesh, random = curved(unit(cell, 2)) if bent else unit(cell, 2), np.random.default_rng(1)
    tags, dim = tagged(mesh), mesh.topology.dim
    mesh.geometry.x[:, 0] += bent * 0.2 * mesh.geometry.x[:, dim - 1] ** 2
    f = function(fem.functionspace(mesh, ("Lagrange", 2, (2,))), lambda x: np.sin(3 * x[:2] + 1))

    def figures():
        gaps = inner(ufl.jump(f), ufl.jump(f)) * ufl.dS(degree=2)
        return [assemble(inner(f, f) * dx(degree=8)), assemble(gaps), *measures(mesh, **tags)]

    before = figures()
    for _ in range(7 - 4 * (dim == 3) - 2 * (dim == 2)):
        step = Refinement(mesh, random.random(owned_cell_count(mesh)) < 0.4)
        fine = fem.Function(fem.functionspace(step.mesh, f.ufl_element()))
        step.carry(f, fine)
        assert size_on(step.mesh, f.function_space) == global_size(fine.function_space)
        mesh, tags, f = step.mesh, step.all_tags(tags), fine
    assert figures() == pytest.approx(before, abs=1e-12)
    assert cell_count(mesh) < 30 or imbalance(owned_cell_count(mesh)) < 1.1


@pytest.mark.parallel
def test_a_surface_that_branches_can_be_refined():
    x = [[0, 0, 0], [0, 0, 1], [1, 0, 0], [0, 1, 0], [-1, -1, 0]]
    mesh = from_arrays("triangle", [[0, 1, 2], [0, 1, 3], [0, 1, 4]], x)
    for _ in range(2):
        mesh = Refinement(mesh, np.ones(owned_cell_count(mesh), bool)).mesh
    assert cell_count(mesh) == 48 and assemble(1 * dx(mesh)) == pytest.approx(1 + 0.5**0.5)


@pytest.mark.parallel
def test_marking_takes_the_fewest_cells_that_hold_the_bulk():
    everything = np.random.default_rng(2).lognormal(0, 3, 3000)
    squares = everything[WORLD.rank :: WORLD.size]
    ranking, ordered = Ranking(WORLD, squares), np.sort(everything)[::-1]
    for bulk in 0.5, 0.9, 0.99:
        least = np.searchsorted(ordered.cumsum(), bulk * ordered.sum()) + 1
        marked, share = ranking.first(ranking.fewest_with(bulk))
        assert least <= WORLD.allreduce(marked.sum()) <= 1.05 * least + 1
        assert WORLD.allreduce(squares[marked].sum()) == pytest.approx(share * ordered.sum())


@pytest.mark.parallel
def test_points_are_shared_out_evenly_however_they_crowd_or_line_up():
    grid = np.indices((12, 12, 1)).reshape(3, -1).T / 12
    for points in grid, np.concatenate([grid * 4.0**-k for k in range(15)]) + 1e-3, grid[:12]:
        ranks = balanced_ranks(WORLD, points[: None if WORLD.rank == 0 else 0])
        sizes = WORLD.allreduce(np.bincount(ranks, minlength=WORLD.size))
        assert sizes.max() <= 1.02 * sizes.mean() + 1


@pytest.mark.parallel
def test_an_unstructured_mesh_without_ghosts(small_survey):
    known = exact.Drifting(2, wind=5)
    result = qvi.solve_adaptive(known, unstructured(3), max_dofs=2000)
    assert result.levels[-1].discretization_error < result.levels[0].discretization_error / 10

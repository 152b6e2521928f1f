"""The files, the command and the pictures of an adaptive solve."""

import json
import os
import signal

from mpi4py import MPI

import exact
import h5py
import numpy as np
import pytest
import ufl
from bodies import curved
from support import ROOT, WORLD, cli, integral, owned, square, unit
from test_adaptive import measures, tagged
from ufl import grad, inner

import dolfinx_qvi as qvi
from dolfinx_qvi._fem.spaces import cell_count

pytestmark = pytest.mark.usefixtures("small_survey")


def make_problem(mesh, cell_tags, facet_tags, force=10.0):
    """A sheet that is loaded on some cells, and clamped at some facets."""
    u, v = exact.unknown(mesh, 2)
    dx, x = ufl.dx(domain=mesh, subdomain_data=cell_tags), ufl.SpatialCoordinate(mesh)
    F = inner(grad(u), grad(v)) * dx(degree=2) - force * v * dx(7, degree=2)
    bcs = exact.held(u.function_space, x[0] - 1, facet_tags.find(3))
    return qvi.Problem(F, u, bcs=bcs, upper=0.5 + x[0] ** 2)


def solve(mesh=None, make=make_problem, **options):
    mesh = mesh or square(4, "triangle")
    return qvi.solve_adaptive(make, mesh, **tagged(mesh), **{"tolerance": 3e-3} | options)


def reopened(path, comm=WORLD):
    found = qvi.read_mesh(path, comm)
    problem = make_problem(found.mesh, found.cell_tags, found.facet_tags)
    return found, problem, qvi.load_solution(path, problem)


@pytest.mark.parametrize("bent", [False, True])
def test_a_saved_solution_opens_with_its_mesh_and_tags_on_any_ranks(bent, folder):
    mesh = curved(square(4, "triangle")) if bent else square(4, "triangle")
    mesh.geometry.x[:, 1] *= 1 + 0.3 * bent * mesh.geometry.x[:, 0] ** 2
    result = solve(mesh)
    qvi.save_solution(folder / "a.qvi", result)
    own = measures(result.u.function_space.mesh, result.cell_tags, result.facet_tags)
    for comm in WORLD, MPI.COMM_SELF:
        found, problem, saved = reopened(folder / "a.qvi", comm)
        assert saved.converged and saved.levels == result.levels
        assert saved.discretization_error == result.discretization_error
        assert measures(found.mesh, found.cell_tags, found.facet_tags) == pytest.approx(own)
        assert qvi.verify(problem).passed


@pytest.mark.parallel
def test_a_file_of_version_3_opens():
    found, problem, saved = reopened(ROOT / "tests/data/adaptive_v3.qvi")
    assert cell_count(found.mesh) == saved.levels[-1].cells and qvi.verify(problem).passed


@pytest.mark.parallel
def test_a_damaged_or_missing_mesh_is_named(folder):
    data = bytearray((ROOT / "tests/data/adaptive_v3.qvi").read_bytes())
    data[-40] ^= 1
    if WORLD.rank == 0:
        (folder / "flipped.qvi").write_bytes(data)
        (folder / "short.qvi").write_bytes(data[:-8])
    WORLD.Barrier()
    for path, message in [
        (folder / "flipped.qvi", "the checksum of its mesh is wrong"),
        (folder / "short.qvi", "is damaged: it has"),
        (ROOT / "tests/data/checkpoint_v2.qvi", "holds no mesh"),
    ]:
        with pytest.raises(ValueError, match=message):
            qvi.read_mesh(path)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_stopped_solve_resumes_on_the_mesh_that_it_had_reached(folder):
    whole, path, sizes = solve(), folder / "c.qvi", []

    def stopping(mesh, **tags):
        if cell_count(mesh) == whole.levels[3].cells and WORLD.rank == 0:
            os.kill(os.getpid(), signal.SIGTERM)
        return make_problem(mesh, **tags)

    def counting(mesh, **tags):
        sizes.append(cell_count(mesh))
        return make_problem(mesh, **tags)

    stopped = solve(make=stopping, checkpoint=qvi.Checkpoint(path), raise_on_failure=False)
    assert (stopped.converged, stopped.reason, len(stopped.levels)) == (False, "interrupted", 3)
    assert not reopened(path)[2].converged
    result = solve(make=counting, checkpoint=qvi.Checkpoint(path, resume=True))
    assert result.levels[:3] == stopped.levels and sizes[2] == whole.levels[3].cells
    assert result.discretization_error == pytest.approx(whole.discretization_error, rel=0.2)
    assert integral(result.u) == pytest.approx(integral(whole.u), rel=1e-5)
    assert reopened(path)[2].converged


@pytest.mark.slow
def test_a_checkpoint_goes_on_to_a_smaller_tolerance_but_to_no_other_problem(folder):
    path = folder / "c.qvi"
    rough = solve(tolerance=3e-2, checkpoint=qvi.Checkpoint(path))
    before = path.read_bytes()
    with pytest.raises(FileExistsError):
        solve(checkpoint=qvi.Checkpoint(path))
    with pytest.raises(ValueError, match="no checkpoint of a solve from this mesh"):
        solve(square(2, "triangle"), checkpoint=qvi.Checkpoint(path, resume=True))
    with pytest.raises(ValueError, match="another model"):
        stronger = lambda mesh, **tags: make_problem(mesh, **tags, force=11.0)  # noqa: E731
        solve(make=stronger, checkpoint=qvi.Checkpoint(path, resume=True))
    assert path.read_bytes() == before
    WORLD.Barrier()
    fine = solve(checkpoint=qvi.Checkpoint(path, resume=True))
    assert [own.dofs for own in fine.levels[: len(rough.levels)]] == [o.dofs for o in rough.levels]
    assert fine.discretization_error <= 3e-3 < rough.discretization_error


@pytest.mark.slow
@pytest.mark.serial
def test_the_command_fails_at_max_dofs_and_resumes_on_other_ranks(tmp_path):
    words = "thermoforming", "--degree", 2, "--tolerance", 0.03, "--out", tmp_path, "--resume"
    output = cli(*words, "--max-dofs", 1000, status=1)
    assert "NOT converged (max_dofs)" in output
    output = cli(*words, ranks=2)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["converged"] and summary["discretization_error"] <= 0.03
    assert all(f" {level['dofs']} " in output for level in summary["levels"])
    assert summary["integral_u"] == pytest.approx(0.4070728, abs=1e-4)
    with h5py.File(tmp_path / "fields.h5") as file:
        shares = file["Function/error_shares/0"][:]
    assert np.linalg.norm(shares) == pytest.approx(summary["discretization_error"])
    problem = qvi.cases.thermoforming(qvi.read_mesh(tmp_path / "solution.qvi").mesh, degree=2)
    assert qvi.load_solution(tmp_path / "solution.qvi", problem).converged
    assert qvi.verify(problem).passed


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["triangle", "interval", "tetrahedron"])
def test_the_pictures_show_the_levels_and_the_mesh(cell, folder):
    pytest.importorskip("matplotlib")
    known = exact.PapersFirst() if cell == "interval" else exact.Heated(1, cell)
    result = qvi.solve_adaptive(known, unit(cell, 3), max_dofs=600)
    errors = qvi.plot.convergence({"P1": result}, folder / "errors.png")
    picture = qvi.plot.mesh(result, folder / "mesh.png")
    nodes = WORLD.allreduce(len(owned(result.u)))
    if WORLD.rank == 0:
        assert errors.axes[0].lines[0].get_xydata()[-1].tolist() == [
            nodes,
            result.discretization_error,
        ]
        assert (folder / "mesh.png").stat().st_size > 5000
    if WORLD.rank == 0 and cell == "triangle":
        _, boundary, edges = picture.axes[0].collections
        radii = np.linalg.norm(boundary.get_paths()[0].vertices - 0.5, axis=1)
        assert radii == pytest.approx(0.3, abs=0.06)
        assert len(np.unique(np.reshape(edges.get_segments(), (-1, 2)), axis=0)) == nodes
    with pytest.raises(ValueError, match="only a result of solve_adaptive"):
        qvi.plot.convergence(qvi.solve(known(unit(cell, 3))))

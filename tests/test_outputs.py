"""Results in the programs that users look at them with."""

import os
import pty
import re
import subprocess
import sys
from contextlib import suppress

import meshio
import numpy as np
import pytest
import test_obstacles
import ufl
from dolfinx import fem
from support import WORLD, by_position, gathered, square, unit
from viewer import by_vtk

import dolfinx_qvi as qvi

CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def in_order(points, values):
    return np.ravel(values)[by_position(np.asarray(points))]


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("degree", [1, 2])
def test_fields_open_in_meshio_and_vtk(cell, degree, folder):
    result = qvi.solve(qvi.cases.thermoforming(unit(cell, 3), degree=degree))
    qvi.write_fields(folder / "a.xdmf", result)
    u, mesh = gathered(result.u), meshio.read(folder / "a.xdmf")
    assert in_order(mesh.points, mesh.point_data["u"]) == pytest.approx(u)
    _, grid = by_vtk(folder / "a.xdmf")
    assert in_order(grid.points, grid["u"]) == pytest.approx(u)
    sizes = grid.compute_cell_sizes()
    assert sum(abs(sizes[n]).sum() for n in ("Length", "Area", "Volume")) == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_sweep_is_one_series_that_is_whole_after_each_step(folder):
    problem, path, sheets = qvi.cases.thermoforming(square(6)), folder / "new/a b.xdmf", {}
    series = qvi.TimeSeries(path, names={"u": "sheet"})
    for force in 20, 5, 10:
        problem.force.value = force
        series.write(qvi.solve(problem), problem.force)
        sheets[force] = gathered(problem.u)
        with meshio.xdmf.TimeSeriesReader(path) as reader:
            points, _ = reader.read_points_cells()
            time, fields, _ = reader.read_data(sorted(sheets).index(force))
        assert time == force and in_order(points, fields["sheet"]) == pytest.approx(sheets[force])
    first, second = (path.with_suffix(f".000{i}.h5").stat().st_size for i in range(2))
    assert second < first  # The mesh is written once.
    for force, u in sheets.items():
        times, grid = by_vtk(path, force)
        assert times == (5, 10, 20) and in_order(grid.points, grid["sheet"]) == pytest.approx(u)


def test_a_series_prints_nothing(folder, capfd):
    series, result = (
        qvi.TimeSeries(folder / "a.xdmf"),
        qvi.solve(qvi.cases.thermoforming(square(3))),
    )
    capfd.readouterr()
    for _ in range(2):
        series.write(result)
    assert capfd.readouterr() == ("", "")


@pytest.mark.slow
@pytest.mark.parallel
def test_a_series_follows_the_mesh_and_replaces_an_old_one_only_if_told(folder):
    path, mesh = folder / "a.xdmf", square(3)
    series, result = qvi.TimeSeries(path), qvi.solve(qvi.cases.thermoforming(mesh))
    series.write(result)
    mesh.geometry.x[:, 0] *= 2
    series.write(result)
    series.write(qvi.solve(qvi.cases.thermoforming(square(5))))
    _, *grids = by_vtk(path, 0, 1, 2)
    assert [(g.n_cells, round(g.area, 9)) for g in grids] == [(9, 1), (9, 2), (25, 1)]
    for time, error in (1, ValueError), (np.nan, ValueError), ("noon", TypeError):
        with pytest.raises(error, match="time must"):
            series.write(result, time)
    with pytest.raises(FileExistsError, match="overwrite"):
        qvi.TimeSeries(path).write(result)
    qvi.TimeSeries(path, overwrite=True).write(result)
    WORLD.Barrier()
    assert sorted(file.name for file in folder.iterdir()) == ["a.0000.h5", "a.xdmf"]


@pytest.mark.slow
@pytest.mark.serial
def test_a_new_notebook_shows_each_kind_of_plot(tmp_path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    start = (
        "import dolfinx_qvi as qvi, support\n"
        "r = qvi.solve(qvi.cases.thermoforming(support.square(6)))"
    )
    calls = ["history(r)", "contact_set(r)", f"cross_section(r, {str(tmp_path / 'a.png')!r})"]
    with suppress(qvi.plot.PlotError):
        qvi.plot._support.renderer()
        calls += ["surfaces(r)", f"surfaces(r, {str(tmp_path / 'b.png')!r})"]
    cells = map(nbformat.v4.new_code_cell, [start, *(f"qvi.plot.{call}" for call in calls)])
    book = nbformat.v4.new_notebook(cells=list(cells))
    nbclient.NotebookClient(book, timeout=200).execute(cwd=os.path.dirname(__file__))
    for cell in book.cells[1:]:
        assert sum("image/png" in output.get("data", {}) for output in cell.outputs) == 1, (
            cell.source
        )


@pytest.mark.parallel
def test_nested_iteration_prints_each_level(capsys):
    qvi.solve_nested(qvi.cases.thermoforming, square(4), 2, monitor=True)
    levels = re.findall(r"level (\d) of 2: (\d+) unknowns", capsys.readouterr().out)
    assert levels == [("0", "25"), ("1", "81"), ("2", "289")] * (WORLD.rank == 0)


@pytest.mark.slow
@pytest.mark.serial
def test_a_terminal_shows_the_level_that_is_being_solved(tmp_path):
    ours, theirs = pty.openpty()
    words = ["-m", "dolfinx_qvi", "solve", "known-solution", "--max-dofs", "40"]
    subprocess.run(
        [sys.executable, *words],
        cwd=tmp_path,
        env=os.environ,
        stdout=theirs,
        timeout=200,
        check=True,
    )
    os.close(theirs)
    shown = b""
    with open(ours, "rb", buffering=0) as terminal, suppress(OSError):
        while more := terminal.read(4096):
            shown += more
    assert re.search(rb"\r\x1b\[Klevel 1: \d+ unknowns, step 0, residual", shown)
    assert not any(b"residual" in line.split(b"\x1b[K")[-1] for line in shown.split(b"\n"))


@pytest.mark.parallel
def test_extra_fields_are_evaluated_when_they_are_written(folder):
    result = qvi.solve(
        test_obstacles.sheet(square(4), [0, 0, -9], qvi.Obstacle(lambda y: y[2] + 0.2))
    )
    x, gain = ufl.SpatialCoordinate(mesh := result.u.function_space.mesh), fem.Constant(mesh, 1.0)
    extra = {
        "ramp": gain * x[0],
        "slope": ufl.grad(x * x[1]),
        "pair": ufl.as_vector([1, 2, 3, x[1]]),
    }
    qvi.write_fields(folder / "a.xdmf", result, extra=extra)
    read = meshio.read(folder / "a.xdmf")
    assert read.point_data["u"][:, 2].min() == pytest.approx(-0.2)
    assert read.point_data["slope"][:, 0] == pytest.approx(read.point_data["pair_3"].ravel())
    series = qvi.TimeSeries(folder / "b.xdmf", extra=extra)
    for gain.value in 1.0, 3.0:
        series.write(result)
    with meshio.xdmf.TimeSeriesReader(folder / "b.xdmf") as reader:
        points, _ = reader.read_points_cells()
        assert reader.read_data(1)[1]["ramp"].ravel() == pytest.approx(3 * points[:, 0])
    for bad, message in ({"u": x[0]}, "name of one of"), ({"a": "text"}, "must be a number"):
        with pytest.raises((ValueError, TypeError), match=message):
            qvi.write_fields(folder / "c.xdmf", result, extra=bad)

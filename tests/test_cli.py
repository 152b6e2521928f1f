"""The command. Most tests call it in this process, and so on every rank count."""

import json
import os
import re
import resource

import h5py
import numpy as np
import pytest
from catalogue import KINDS, Mixed
from files import DATA, MOULDS, SQUARE, binary_stl, grid, msh, written, xdmf
from solids import block, circle
from support import ROOT, WORLD, by_position, cli, gathered, integral, run, square, unit
from viewer import by_pyvista

import dolfinx_qvi as qvi
from dolfinx_qvi._files import fields

FIELDS = {"membrane", "mould", "temperature", "contact_set", "contact_pressure"}


def model(folder, text):
    return written(folder / "my model.py", text)


@pytest.mark.slow
@pytest.mark.parallel
def test_the_pyramid(solve):
    assert "newton" in solve("thermoforming", "--n", 25, "--refine", 1)
    summary = solve.summary()
    assert summary["integral_u"] == pytest.approx(0.406949662, abs=1e-8)
    assert (summary["converged"], summary["dofs"], summary["ranks"]) == (True, 51**2, WORLD.size)
    assert summary["history"][-1]["residual_norm"] == summary["residual_norm"]
    certificate = summary["certificate"]
    assert certificate["passed"] and certificate["defect"] < 1e-9 and len(certificate["point"]) == 2
    assert json.loads((DATA / "summary_v1.json").read_text()).keys() <= summary.keys()
    with h5py.File(solve.out / "fields.h5", locking=False) as file:
        assert set(file["Function"]) == FIELDS
        assert file["Function/contact_set/0"][:].sum() == 1688
    problem = qvi.cases.thermoforming(square(50))
    assert qvi.load_solution(solve.out / "solution.qvi", problem).converged
    assert integral(problem.u) == pytest.approx(summary["integral_u"])


@pytest.mark.slow
@pytest.mark.serial
def test_paraviews_reader_sees_one_grid_with_all_fields(solve):
    solve("steep", "--n", 10)
    grid = by_pyvista(solve.out / "fields.xdmf")
    assert set(grid.point_data) == FIELDS and grid.area == pytest.approx(1)


@pytest.mark.parametrize(
    ("words", "value"),
    [
        (["steep", "--n", 100], 0.587205),
        (["known-solution", "--method", "globalized"], 0.636620),
        (["multiple-solutions", "--set", "alpha2=2"], 0),
        (["semilinear", "--n", 400], -0.129182),
    ],
)
def test_the_other_cases(solve, words, value):
    solve(*words)
    assert solve.summary()["integral_u"] == pytest.approx(value, abs=5e-6)


@pytest.mark.slow
@pytest.mark.parallel
def test_failure_is_saved_as_failure_and_results_are_kept(solve):
    assert "NOT converged" in solve("steep", "--n", 20, "--max-it", 1, status=1)
    assert "--overwrite" in solve("steep", "--n", 20, status=2)
    assert "--overwrite" in solve("steep", "--n", 20, "--resume", status=2)
    assert (solve.summary()["converged"], solve.summary()["reason"]) == (False, "max_it")
    solve("steep", "--n", 20, "--overwrite", "--checkpoint")
    assert "another model" in solve("thermoforming", "--n", 20, "--resume", status=2)
    assert solve.summary()["converged"]


def test_an_old_checkpoint_never_replaces_newer_results(solve):
    solve("steep", "--n", 8, "--checkpoint")
    old = WORLD.bcast((solve.out / "checkpoint.qvi").read_bytes())
    solve("steep", "--n", 8, "--set", "force=10", "--overwrite")
    assert not (solve.out / "checkpoint.qvi").exists()
    assert "--overwrite" in solve("steep", "--n", 8, "--resume", status=2)
    if WORLD.rank == 0:  # As earlier releases left the folder.
        (solve.out / "checkpoint.qvi").write_bytes(old)
        os.utime(solve.out / "checkpoint.qvi", (0, 0))
    assert "later run" in solve("steep", "--n", 8, "--resume", status=2)
    assert solve.summary()["settings"]["set"] == {"force": 10}


@pytest.mark.parallel
def test_a_run_that_is_stopped_at_once_keeps_the_results(solve, folder):
    text = """import signal, dolfinx_qvi as qvi
def make_problem(mesh, stop=False):
    if stop: signal.raise_signal(signal.SIGTERM)
    return qvi.cases.steep(mesh)
"""
    solve(model(folder, text), "--n", 8, "--resume")
    solve(model(folder, text), "--n", 8, "--resume", "--set", "stop=True", status=1)
    assert solve.summary()["converged"]


@pytest.mark.parametrize(("limit", "file"), [(200_000, "fields.xdmf"), (100_000, "solution.qvi")])
def test_a_full_disk_gives_one_line_and_keeps_the_results(solve, limit, file):
    solve("steep", "--n", 64)
    before = {path.name: path.read_bytes() for path in solve.out.iterdir()}
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limits[1]))
    try:
        printed = solve("steep", "--n", 64, "--set", "force=10", "--overwrite", status=2)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert f"cannot write {solve.out / file}" in printed.splitlines()[-1]
    assert "Traceback" not in printed
    assert {path.name: path.read_bytes() for path in solve.out.iterdir()} == before


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["upper_of_state", "mixed_state", "vector_state"])
def test_the_room_that_fields_ask_for_suffices(kind, folder, monkeypatch):
    asked = []
    monkeypatch.setattr(fields, "require_room", lambda comm, folder, size: asked.append(size))
    qvi.write_fields(folder / "f.xdmf", qvi.solve(KINDS[kind](n=96)))
    assert 0.9 * asked[0] < sum(path.stat().st_size for path in folder.glob("f.*")) < asked[0]


def test_a_sheet_over_a_file_needs_no_python(solve, folder):
    path = written(folder / "part.STL", MOULDS["solid.stl"])
    solve(path, "--n", 50)
    assert solve.summary()["integral_u"] == pytest.approx(0.406949662, abs=1e-8)
    solve("thermoforming", "--mould", path, "--n", 50, "--scale", 100, "--overwrite")
    assert solve.summary()["integral_u"] == pytest.approx(406949.662, abs=1e-2)


@pytest.mark.serial
@pytest.mark.parametrize("words", [["--up", "-y"], ["--up=-y"]])
def test_up_names_the_axis_of_the_mould(solve, folder, words):
    path = written(folder / "a.stl", binary_stl(block()[..., [0, 2, 1]] * [1, -1, 1]))
    printed = solve(path, *words, "--n", 8, "--set", "press=down", "--set", "expansion=0")
    assert "warning" not in printed and solve.summary()["settings"]["up"] == "-y"
    assert solve.summary()["max_u"] == pytest.approx(25)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_warning_is_one_line_for_all_levels(solve, folder):
    printed = solve(written(folder / "a.stl", binary_stl(block())), "--n", 2, "--refine", 2)
    assert printed.count("dolfinx-qvi: warning: the sheet starts inside") == 1
    assert printed.count("dolfinx-qvi: ") == 1 and "UserWarning" not in printed


@pytest.mark.parallel
def test_a_pillar_that_one_rank_meets_is_reported(solve, folder):
    text = """import dolfinx_qvi as qvi
def make_problem(mesh, mould):
    if mesh.comm.rank == mesh.comm.size - 1: mould([[0], [0]])
    return qvi.SemilinearVI(mesh, source=lambda u: 1, upper=1.0)
"""
    path = written(folder / "a.stl", binary_stl(block(holes=[circle(9)])))
    printed = solve(model(folder, text), "--mould", path, "--outside", 40, "--n", 2, "--refine", 1)
    assert printed.count("fills it with a pillar") == 1


@pytest.mark.serial
@pytest.mark.parametrize(
    ("name", "message"),
    [("a.sldprt", "as STL"), ("a.msh", "is a mesh.*--mesh"), ("a", "must end in .py")],
)
def test_only_a_py_file_is_run(solve, folder, name, message):
    path = written(folder / name, f"open({str(folder / 'ran')!r}, 'w')")
    assert re.search(message, solve(path, status=2)) and not (folder / "ran").exists()


def test_a_users_model_gets_the_mould_the_facets_and_the_notices(solve, folder):
    text = """import dolfinx_qvi as qvi
def make_problem(mesh, mould, facet_tags):
    assert mesh.comm.allreduce(len(facet_tags.find(4)))
    return qvi.SemilinearVI(mesh, source=lambda u: 1000, upper=lambda x: -mould(x))
"""
    cells = msh([*SQUARE, [1, 0.5]], [(3, 1, [0, 4, 2, 3]), (2, 1, [0, 1, 4])])
    words = ["--mesh", written(folder / "m.msh", cells), "--refine", 2, "--surface", "bottom"]
    words += ["--facets", written(folder / "f.xdmf", xdmf(grid(SQUARE, [[3, 0]], "Polyline", [4])))]
    words += ["--mould", written(folder / "a.obj", MOULDS["part.obj"])]
    assert solve(model(folder, text), *words).count("split into triangles") == 1
    assert solve.summary()["max_u"] == 0.25


def test_the_user_can_make_an_error_of_a_warning(solve, folder):
    text = "import warnings\ndef make_problem(mesh): warnings.warn('too hot')"
    assert "too hot" in solve(model(folder, text), status=2, action="error")
    assert not solve.out.exists()


def test_set_takes_truths_lists_and_text(solve, folder):
    text = """import dolfinx_qvi as qvi
def make_problem(mesh, a, b=True, c=False, d=(), e=None, f="", g=None, **others):
    assert (a, b, c) == (False, False, True) and (d, e) == ([True, False], [1, [2.5, False], "x"])
    assert (f, g, others) == ("false", "none", {"h": True})
    return qvi.cases.steep(mesh)
"""
    settings = "a=false b=OFF c=TRUE d=true,false e=[1,[2.5,false],x] f=false g=none h=true"
    solve(model(folder, text), "--n", 4, *(f"--set={word}" for word in settings.split()))
    assert solve.summary()["settings"]["set"]["a"] is False


@pytest.mark.slow
@pytest.mark.parallel
def test_a_users_model_with_tags(solve):
    solve(
        ROOT / "demos/tray.py",
        "--mesh",
        ROOT / "demos/tray.msh",
        "--refine",
        1,
        "--set",
        "pressure=30",
    )
    assert solve.summary()["active_nodes"] > 1000
    no_groups = DATA / "no_groups_41.msh"
    assert "needs facet_tags" in solve(
        ROOT / "demos/tray.py", "--mesh", no_groups, "--overwrite", status=2
    )


@pytest.mark.parametrize(
    "kind", ["mixed_state", "vector_state", "quadratic_state", "partly_infinite"]
)
def test_any_state_can_be_written(solve, kind, folder):
    text = f"import catalogue as c\ndef make_problem(mesh): return c.{kind}(c.Sheet(mesh))"
    solve(model(folder, text), "--n", 8, "--cell", "triangle", "--checkpoint")
    with h5py.File(solve.out / "fields.h5", locking=False) as file:
        assert {"u", "upper", "state_1" if kind == "mixed_state" else "state"} <= set(
            file["Function"]
        )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["pyramid"], "neither a built-in case"),
        (["steep", "--n", 0], "--n must be at least 1"),
        (["steep", "--n", 10**5], "32-bit indices|64-bit|memory"),
        (["steep", "--refine", 10**6], "too large"),
        (["steep", "--refine", -1], "--refine"),
        (["steep", "--set", "colour=1"], "no parameter colour"),
        (["steep", "--set", "cooling"], "NAME=VALUE"),
        (["steep", "--set", "cooling=-1"], "cooling must be positive"),
        (["steep", "--set", "force=nan"], "NaN"),
        (["steep", "--set", "force=2,5"], "force must be a number"),
        (["steep", "--set", "force=[1,"], "no list"),
        (["steep", "--facets", "f.xdmf"], "--facets goes with --mesh"),
        (["steep", "--up", "-z"], "go with --mould"),
        (["steep", "--scale", 2], "go with --mould"),
        (["nowhere.stl"], "nowhere.stl does not exist"),
        ([ROOT / "demos/dish.stl", "--cell", "hexahedron"], "triangles or quadrilaterals"),
        ([ROOT / "demos/dish.stl", "--mesh", DATA / "ascii_41.msh", "--scale", 1e-3], "spans x"),
        (["steep", "--method", "bfgs"], "invalid choice"),
        (["steep", "--mesh", "nowhere.msh"], "nowhere.msh does not exist"),
        (["known-solution", "--mesh", DATA / "ascii_41.msh"], "interval"),
    ],
)
def test_bad_arguments(solve, words, message):
    assert re.search(message, solve(*words, status=2))
    assert not solve.out.exists()


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("def make_problem(mesh:\n", "SyntaxError"),
        ("import nothing_like_it", "line 1: ModuleNotFoundError"),
        ("raise SystemExit(0)", "SystemExit"),
        ("x = 1", "does not define make_problem"),
        ("def make_problem(mesh):\n    return 1 / 0", "line 2: ZeroDivisionError"),
        ("def make_problem(mesh):\n    return mesh", "must return a Problem"),
        ("def make_problem(mesh, depth): pass", "depth"),
    ],
)
def test_faulty_models(solve, folder, text, message):
    assert message in solve(model(folder, text), status=2)


@pytest.mark.slow
@pytest.mark.serial
def test_a_model_that_fails_on_one_rank_ends_the_job(tmp_path):
    text = """import dolfinx_qvi as qvi
def make_problem(mesh):
    assert mesh.comm.rank, "mine"
    return qvi.cases.steep(mesh)
"""
    assert "mine" in cli(model(tmp_path, text), cwd=tmp_path, ranks=2, status=2, timeout=100)


@pytest.mark.slow
@pytest.mark.serial
def test_without_opengl_the_results_are_saved(tmp_path):
    (tmp_path / "pyvista.py").write_text("import os\ndef Plotter(**_): os.kill(os.getpid(), 11)")
    printed = cli("steep", "--n", 8, "--plot", cwd=tmp_path, ranks=2)
    assert "libosmesa6" in printed and (tmp_path / "results/steep/summary.json").exists()


@pytest.mark.slow
@pytest.mark.serial
def test_version_and_log_view(tmp_path):
    assert qvi.__version__ in run("-m", "dolfinx_qvi", "--version")
    assert "QVI assembly" in cli("steep", "--n", 8, cwd=tmp_path, PETSC_OPTIONS="-log_view")


def test_degree_2_keeps_all_its_nodes_in_the_file(solve):
    solve("thermoforming", "--n", 32, "--degree", 2, "--checkpoint")
    problem = qvi.cases.thermoforming(square(32), degree=2)
    assert qvi.load_solution(solve.out / "solution.qvi", problem).converged
    assert qvi.verify(problem).passed and solve.summary()["dofs"] == 65**2
    with h5py.File(solve.out / "fields.h5", locking=False) as file:
        x, u = file["Mesh/mesh/geometry"][:], file["Function/membrane/0"][:].ravel()
    assert u[by_position(x)] == pytest.approx(gathered(problem.u))
    assert "--degree" in solve("thermoforming", "--degree", 3, status=2)


@pytest.mark.parallel
@pytest.mark.slow
def test_a_body_in_contact(solve):
    solve(ROOT / "demos/hot_part.py", "--n", 32, "--degree", 2, "--plot", "--checkpoint")
    summary = solve.summary()
    assert summary["integral_u"] is None and len(summary["integrals_u"]) == 2
    (contact,), reaction = summary["contacts"], summary["reactions"][0]
    assert np.add(contact["force"], reaction) == pytest.approx([0, 0.03], abs=1e-9)
    with h5py.File(solve.out / "fields.h5", locking=False) as file:
        assert set(file["Function"]) == {"u", "state", "contact_set", "contact_pressure"}
        x, pressure = file["Mesh/mesh/geometry"][:], file["Function/contact_pressure/0"][:].ravel()
    assert not pressure[x[:, 1] > 1e-9].any() and pressure.max() > 0.03
    solve(ROOT / "demos/hot_part.py", "--n", 32, "--degree", 2, "--resume")
    assert solve.summary()["iterations"] == summary["iterations"]


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("cell", ["interval", "triangle", "tetrahedron", "hexahedron"])
def test_each_part_of_a_mixed_unknown_is_written(cell, folder):
    m = Mixed(unit(cell, 3), ("P", 2), ("P", 1, 4), ("DG", 0))
    result = qvi.solve(m.problem(upper=[0.2, [None, 0.1, None, None], 0.3]))
    qvi.write_fields(folder / "a.xdmf", result)
    grid = by_pyvista(folder / "a.xdmf")
    assert grid["u_0"][by_position(grid.points)] == pytest.approx(gathered(m.u.sub(0).collapse()))
    assert grid.cell_data["u_2"].mean() == pytest.approx(integral(m.u[5]))
    assert np.isinf(grid["upper_1_0"]).all() and grid["upper_1_1"] == pytest.approx(0.1)

"""Without the internals of DOLFINx and FFCx, or without our C, the answers are the same."""

import sys
import warnings

import compilers
import dolfinx
import ffcx
import numpy as np
import pytest
from bodies import curved
from files import MOULDS, pyramid, written
from support import WORLD, cli, integral, jittered, refined, square
from test_refinement import corners

import dolfinx_qvi as qvi
from dolfinx_qvi._errors import BuildError
from dolfinx_qvi._fem import kernels
from dolfinx_qvi._mesh import patch, refinement
from dolfinx_qvi._native import cache, toolchain
from dolfinx_qvi._petsc import context
from dolfinx_qvi._runtime import notices


def newer(package, monkeypatch):
    monkeypatch.setattr(package, "__version__", "0.12.0.dev0")
    monkeypatch.setattr(kernels, "_generator", None)  # Any use of internals now fails.
    if package is dolfinx:
        monkeypatch.setattr(patch, "with_geometry", None)
    return f"{package.__name__} 0.12.0.dev0 is newer"


def no_loops(monkeypatch):
    def fail(_):
        raise BuildError("no vectors")

    monkeypatch.setattr(context, "Routines", fail)
    return "loops in c cannot be built (no vectors)"


def moved_internals(monkeypatch):
    monkeypatch.setattr(kernels, "_generator", lambda: "not in any cache")
    monkeypatch.setitem(sys.modules, "dolfinx_qvi._fem.kernel_source", None)
    return "internals are not as expected"


CAUSES = {
    "a newer DOLFINx": lambda monkeypatch: newer(dolfinx, monkeypatch),
    "a newer FFCx": lambda monkeypatch: newer(ffcx, monkeypatch),
    "no loops in C": no_loops,
    "moved internals": moved_internals,
}


@pytest.fixture(autouse=True)
def afresh(monkeypatch):
    toolchain._installation()  # The false versions stay out of the cache's keys.
    monkeypatch.setattr(notices, "_told", set())
    monkeypatch.setattr(toolchain, "_failures", {})
    monkeypatch.setattr(cache, "_loaded", {})


@pytest.mark.parallel
@pytest.mark.parametrize(
    "cause", [c if "DOLFINx" in c else pytest.param(c, marks=pytest.mark.slow) for c in CAUSES]
)
def test_the_pyramid_with_multigrid_and_one_notice(cause, monkeypatch):
    reason = CAUSES[cause](monkeypatch)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always", UserWarning)
        result = qvi.solve_nested(qvi.cases.thermoforming, square(25), 2)
    assert integral(result.u) == pytest.approx(0.407042836, abs=1e-8)
    (notice,) = WORLD.allreduce([str(w.message) for w in told if w.category is UserWarning])
    assert reason.lower() in notice.lower() and "public calls" in notice


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["interval", "quadrilateral", "tetrahedron"])
def test_refined_cells_keep_their_numbers_and_shapes(cell, monkeypatch):
    monkeypatch.setattr(refinement, "_BALANCED", np.inf)
    expected = corners(refined(curved(jittered(cell, 3)), 2))
    newer(dolfinx, monkeypatch)
    assert corners(refined(curved(jittered(cell, 3)), 2)) == pytest.approx(expected, abs=1e-14)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:dolfinx_qvi uses the public calls")
def test_an_adaptive_solve_over_a_file_is_saved_and_opened(folder, small_survey, monkeypatch):
    newer(dolfinx, monkeypatch)
    mould = qvi.read_mould(written(folder / "a.stl", MOULDS["binary.stl"]))
    x = np.random.default_rng(0).random((2, 100))
    assert mould(x) == pytest.approx(pyramid(x), abs=1e-14)
    result = qvi.solve_adaptive(qvi.cases.thermoforming, square(8, "triangle"), tolerance=0.25)
    assert len(result.levels) > 1 and integral(result.u) == pytest.approx(0.40707, abs=3e-3)
    qvi.save_solution(folder / "a.qvi", result)
    problem = qvi.cases.thermoforming(qvi.read_mesh(folder / "a.qvi").mesh)
    qvi.load_solution(folder / "a.qvi", problem)
    assert qvi.verify(problem).passed


@pytest.mark.parallel
def test_cells_that_share_two_facets_never_reach_the_call_that_they_would_corrupt(
    folder, monkeypatch
):
    nodes = "*NODE\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n5,.5,.5\n"
    path = written(folder / "a.inp", nodes + "*ELEMENT,TYPE=CPS4\n1,1,2,3,5\n2,1,5,3,4\n")
    monkeypatch.setattr(dolfinx.mesh, "create_mesh", None)
    newer(ffcx, monkeypatch)
    assert qvi.read_mesh(path).mesh.topology.index_map(2).size_global == 2
    newer(dolfinx, monkeypatch)
    with pytest.raises(ValueError, match="share two facets"):
        qvi.read_mesh(path)


@pytest.mark.serial
@pytest.mark.slow
def test_a_compiler_that_cannot_build_our_code_is_asked_only_at_first(tmp_path):
    cc = compilers.Logged(tmp_path, before=compilers.refusing("libqvi"))
    options = {"cwd": tmp_path, "CC": str(cc.path), "XDG_CACHE_HOME": str(tmp_path)}
    printed = cli("thermoforming", "--n", 100, ranks=2, TMPDIR=str(tmp_path), **options)
    assert printed.count("unknown to me") == 1 and "integral of u 0.40704283" in printed
    assert sum("libqvi" in call for call in cc.calls()) <= 4  # Two sets of flags, in two folders.

"""The cache of compiled code, in the places where clusters keep it."""

import ctypes
import os
import shutil
import stat
import subprocess
import tempfile
from pathlib import Path

from mpi4py import MPI

import compilers
import numpy as np
import pytest
import ufl
from compilers import Logged, new_process, refusing
from dolfinx import fem
from support import WORLD, run, square, started

import dolfinx_qvi as qvi
from dolfinx_qvi._errors import BuildError
from dolfinx_qvi._fem.compiler import Compiler
from dolfinx_qvi._native import cache, processor, toolchain
from dolfinx_qvi._native.toolchain import Toolchain

ALONE, FLAGS, serial = MPI.COMM_SELF, "cffi_extra_compile_args", pytest.mark.serial
on_x86 = pytest.mark.skipif(not processor.is_known_x86(), reason="the flags are those of x86-64")


@pytest.fixture(autouse=True)
def cc(folder, monkeypatch):
    """Each test has its own compiler and temporary folder, and no flags from the environment."""
    compiler = compilers.shared(folder)
    monkeypatch.setenv("CC", str(compiler.path))
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setattr(cache, "_loaded", {})
    monkeypatch.delenv("CFLAGS", raising=False)
    monkeypatch.chdir(folder)
    new_process()
    yield compiler
    new_process()


def library(cache_dir="cache", comm=ALONE, **options):
    """Each of these three gives 7, by code that a new run loads from the cache or builds."""
    new_process()
    tools = Toolchain(comm, {"cache_dir": cache_dir} | options)
    return ctypes.c_int.in_dll(tools.library("seven", lambda: "int seven = 7;"), "seven").value


def form(cache_dir="cache", comm=ALONE, **options):
    new_process()
    compiler = Compiler(None, {"cache_dir": cache_dir} | options)
    compiled = compiler.form(7 * ufl.dx(square(2, "triangle", comm)))
    return round(comm.allreduce(fem.assemble_scalar(compiled)), 12)


def expression(cache_dir="cache", comm=ALONE, **options):
    new_process()
    mesh = square(2, "triangle", comm)
    compiler, seven = Compiler(None, {"cache_dir": cache_dir} | options), fem.Constant(mesh, 7.0)
    compiled = compiler.expression(seven, np.zeros((1, 2)), mesh)
    return compiled.eval(mesh, np.zeros(1, np.int32)).item()


each_kind = pytest.mark.parametrize("seven", [library, form])


def entries(root="cache"):
    return [file.parent for file in Path(root).glob("dolfinx_qvi/*/checksum")]


@serial
@pytest.mark.parametrize(
    ("seven", "path"),
    [(library, "cache"), (library, "a/../b c"), (form, "./a/../b c"), (expression, "cache")],
)
def test_a_second_run_calls_no_compiler(seven, path, cc):
    assert seven(path) == 7 and cc.calls()
    assert seven(path) == seven(Path(path).resolve()) == 7 and not cc.calls()
    assert len(entries(path)) == 1 and not any(Path(path).glob("*/drafts/*"))


@serial
@pytest.mark.slow
def test_expressions_that_ffcx_tells_apart_have_entries_of_their_own(cc):
    mesh = square(1)
    a, b = (fem.Constant(mesh, value) for value in (2.0, 3.0))

    def values(*entries):
        compiler, points = Compiler(None, {"cache_dir": "cache"}), np.full((1, 2), 1 / 3)
        compiled = compiler.expression(ufl.as_vector(entries), points, mesh)
        return compiled.eval(mesh, np.zeros(1, np.int32)).ravel().tolist()

    for run_number in range(2):
        new_process()
        assert [values(a, b), values(b, a), values(a, a)] == [[2, 3], [3, 2], [2, 2]]
        with np.printoptions(precision=3):
            assert values(a, b) == [2, 3]
        assert bool(cc.calls()) == (run_number == 0)
    assert len(entries()) == len([*Path("cache").rglob("*.so")]) == 4


def cut_short(entry):
    (file,) = entry.glob("*.so")
    file.write_bytes(file.read_bytes()[:5000])


DAMAGES = {
    "cut short": cut_short,
    "no library": lambda entry: next(entry.glob("*.so")).unlink(),
    "no checksum": lambda entry: (entry / "checksum").write_bytes(b"\xff"),
    "a lock of FFCx": lambda entry: [f.unlink() for f in entry.iterdir() if f.suffix != ".c"],
}


@serial
@pytest.mark.parametrize(
    ("seven", "damage"),
    [*((library, damage) for damage in DAMAGES), (form, "cut short"), (form, "a lock of FFCx")],
)
def test_a_damaged_entry_is_built_again(seven, damage, cc):
    seven("loaded")
    shutil.copytree("loaded", "cache")  # This process has mapped the original.
    DAMAGES[damage](*entries())
    cc.calls()
    assert seven() == 7 and cc.calls()
    assert seven() == 7 and not cc.calls()


@pytest.mark.slow
@serial
def test_an_entry_that_needs_a_library_which_is_gone_is_built_again(folder, monkeypatch):
    make = f"{compilers.REAL} -shared -fPIC -x c - -o libsite.so"
    subprocess.run(make, shell=True, input=b"int site;", check=True)
    link = f'[ -f needs ] && set -- "$@" -Wl,--no-as-needed "{folder}/libsite.so"'
    site = Logged(folder, "site", link)
    monkeypatch.setenv("CC", str(site.path))
    Path("needs").touch()
    run("-c", "import test_cache; test_cache.library()", cwd=folder)
    for name in "needs", "libsite.so":
        Path(name).unlink()
    assert library() == 7 and len(site.calls()) == 2


@serial
@each_kind
def test_a_folder_that_cannot_be_written_gives_way_to_a_private_one(seven, cc):
    Path("file").touch()  # Not even root can write below it.
    assert seven("file/cache") == 7 and cc.calls()
    assert seven("file/cache") == 7 and not cc.calls()
    assert stat.S_IMODE(Path(f"dolfinx_qvi-{os.getuid()}").stat().st_mode) == 0o700


@serial
def test_no_code_is_taken_from_a_temporary_folder_that_others_can_write(cc):
    Path("file").touch()
    library("file/cache")
    Path(f"dolfinx_qvi-{os.getuid()}").chmod(0o777)
    cc.calls()
    assert library("file/cache") == 7 and cc.calls()


@serial
@each_kind
def test_a_full_cache_serves_a_node_without_a_compiler_and_stays_untouched(seven, monkeypatch):
    seven()
    before = {path: path.stat().st_mtime_ns for path in Path("cache").rglob("*")}
    monkeypatch.setenv("CC", "no-such-cc")
    assert seven() == 7
    assert {path: path.stat().st_mtime_ns for path in Path("cache").rglob("*")} == before
    with pytest.raises(RuntimeError, match="'no-such-cc' is missing"):
        seven("empty")


@serial
def test_a_group_can_share_the_cache():
    before = os.umask(0o002)
    try:
        library()
    finally:
        os.umask(before)
    assert all(path.stat().st_mode & stat.S_IWGRP for path in Path("cache").rglob("*"))


@serial
def test_only_old_drafts_are_removed():
    for name in "old", "new":
        Path("cache/dolfinx_qvi/drafts", name).mkdir(parents=True)
    os.utime("cache/dolfinx_qvi/drafts/old", (0, 0))
    library()
    assert [path.name for path in Path("cache/dolfinx_qvi/drafts").iterdir()] == ["new"]


def on_a_processor(flags, monkeypatch):
    table = Path(tempfile.mkdtemp(), "cpuinfo")
    table.write_text(f"model name : some\nflags : {flags}\nbugs : many\n")
    monkeypatch.setattr(processor, "instruction_sets", lambda: processor._sets_in(table))


@serial
@on_x86
def test_the_key_names_the_compiler_the_installation_and_the_target(folder, cc, monkeypatch):
    def builds(**options):
        before = len(entries())
        assert library(**options) == 7
        return len(entries()) > before

    on_a_processor("fpu sse2 avx", monkeypatch)
    assert builds() and builds(**{FLAGS: ["-O1"]}) and builds(**{FLAGS: ["-march=native"]})
    # The same processor under another kernel, and the same compiler under another name.
    on_a_processor("avx hypervisor md_clear sse2", monkeypatch)
    Path("alias").symlink_to(cc)
    monkeypatch.setenv("CC", str(folder / "alias"))
    assert not builds(timeout=99, cffi_verbose=True)
    on_a_processor("fpu sse2 avx avx2", monkeypatch)
    assert builds() and builds(**{FLAGS: ["-march=native"]}) and not builds(**{FLAGS: ["-O1"]})
    monkeypatch.setenv("CC", str(Logged(folder, "other").path))
    assert builds()
    monkeypatch.setattr("sys.base_prefix", "/another/python")
    monkeypatch.setattr(toolchain, "_installation", toolchain._installation.__wrapped__)
    assert builds()


@serial
@pytest.mark.parametrize("command", ["{}", "ccache {}"])
def test_the_key_names_the_compiler_behind_a_wrapper(command, folder, monkeypatch):
    links, old, new = places = [folder / name for name in ("links", "old", "new")]
    for place in places:
        place.mkdir()
    wrapper, path = Logged(links, "ccache", '[ -f "$1" ] || shift'), os.environ["PATH"]
    for name in "one", "two":
        (links / name).symlink_to(wrapper)
        Logged(old, name), Logged(new, name)
    for name, place, total in ("one", old, 1), ("two", old, 2), ("one", new, 3), ("one", old, 3):
        monkeypatch.setenv("CC", command.format(name))
        monkeypatch.setenv("PATH", f"{links}:{place}:{path}")
        assert library() == 7 and len(entries()) == total


@serial
@on_x86
@each_kind
def test_the_users_flags_are_obeyed(seven, cc, monkeypatch):
    def native(**options):
        assert seven(**options) == 7
        return any("-march=native" in call for call in cc.calls())

    assert native()
    assert not native(**{FLAGS: ["-O2", "-g0"]})  # They happen to be DOLFINx's defaults.
    condas = "-march=nocona -mtune=haswell -fPIC -O2 -pipe -isystem /conda/include"
    monkeypatch.setenv("CFLAGS", condas)
    assert native()
    monkeypatch.setenv("CFLAGS", f"{condas} -O1 -march=x86-64")
    seven()
    words = cc.calls()[0].split()
    assert "-march=native" not in words and [w for w in words if w[:2] == "-O"][-1] == "-O1"


@serial
@on_x86
@each_kind
def test_a_compiler_that_lacks_our_flags_gets_plainer_ones_once(seven, folder, monkeypatch):
    plain = Logged(folder, "plain", refusing("-march=native"))
    monkeypatch.setenv("CC", str(plain.path))
    assert seven() == 7 and plain.calls()
    assert seven() == 7 and not plain.calls()


@serial
@pytest.mark.slow
def test_the_users_flags_and_folder_hold_for_the_outputs_too(cc):
    options = {FLAGS: ["-O0", "-DMINE"], "cache_dir": "cache"}
    problem = qvi.SemilinearVI(square(2), source=lambda u: 1.0, upper=0.01, jit_options=options)
    qvi.plot._fields.Fields.of(result := qvi.solve(problem))
    qvi.write_fields("a.xdmf", result)
    compilations = [call for call in cc.calls() if ".c " in call]
    assert len(compilations) == len(entries()) > 2
    assert all("-DMINE" in call and "native" not in call for call in compilations)


@pytest.mark.parallel
@each_kind
def test_ranks_build_once_in_a_shared_folder_and_each_in_its_own(seven, cc):
    def builds():
        WORLD.Barrier()
        return WORLD.bcast(sum(".c " in call for call in cc.calls()) if WORLD.rank == 0 else None)

    assert seven("shared", WORLD) == 7 and builds() == 1
    shutil.copytree("shared", own := f"node{WORLD.rank}")
    if WORLD.rank == WORLD.size - 1:
        DAMAGES["a lock of FFCx"](*entries(own))
    assert seven(own, WORLD) == 7 and builds() == 1
    assert seven(f"empty{WORLD.rank}", WORLD) == 7 and builds() == WORLD.size


@pytest.mark.parallel
def test_a_rank_that_cannot_build_tells_all(monkeypatch):
    if WORLD.rank == WORLD.size - 1:
        monkeypatch.setenv("CC", "no-such-cc")
    with pytest.raises(BuildError, match="no-such-cc"):
        library(f"node{WORLD.rank}", WORLD)


@serial
@pytest.mark.slow
def test_jobs_that_fill_one_cache_at_once(folder):
    code = "import test_cache as t; print('got', t.library() + t.form() + t.expression())"
    with started("-c", code, cwd=folder) as a, started("-c", code, cwd=folder) as b:
        assert all("got 21.0" in job.communicate(timeout=200)[0] for job in (a, b))
    assert len(entries()) == 3


@serial
@pytest.mark.slow
def test_a_job_that_is_killed_while_it_compiles_leaves_no_lock(folder, monkeypatch):
    fatal = Logged(folder, "fatal", f'[ -f "{folder}/armed" ] && kill -9 $PPID && exit')
    monkeypatch.setenv("CC", str(fatal.path))
    Path("armed").touch()
    run("-c", "import test_cache; test_cache.form()", cwd=folder, status=-9)
    Path("armed").unlink()
    assert form(timeout=10**6) == 7

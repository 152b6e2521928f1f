"""The ways in which the package reaches a machine."""

import os
import shutil
import subprocess
import sys
import tarfile
import venv
import zipfile
from pathlib import Path

import pytest
from support import ROOT, run

pytestmark = pytest.mark.serial
LEFT_BEHIND = shutil.ignore_patterns(
    ".git*", ".venv", ".*_cache", "__pycache__", "*.egg-info", "build", "dist", "results", "*.whl"
)


def output(*command, **options):
    job = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert job.returncode == 0, job.stdout + job.stderr
    return job.stdout


@pytest.mark.slow
def test_a_new_environment_reaches_the_stack_and_a_module_but_not_the_standard_library(tmp_path):
    (tmp_path / "module").mkdir()
    (tmp_path / "module/from_a_module.py").touch()
    venv.create(tmp_path / "new", symlinks=True)
    paths = os.pathsep.join([str(tmp_path / "module"), os.environ.get("PYTHONPATH", "")])
    run(ROOT / "scripts/link_stack.py", tmp_path / "new", cwd=tmp_path, PYTHONPATH=paths)

    code = "from mpi4py import MPI; import dolfinx, from_a_module; print(MPI.COMM_WORLD.size)"
    launcher, python = (tmp_path / "new/bin" / name for name in ("mpiexec", "python"))
    bare = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    assert output(launcher, "-n", "2", python, "-c", code, env=bare).count("2") == 2
    # pip's isolated build drops from sys.path all that a .pth file names.
    (listed,) = (tmp_path / "new").glob("lib/*/site-packages/*.pth")
    standard = output(python, "-IS", "-c", "import sys; print(*sys.path, sep='\\n')").splitlines()
    assert not {*map(os.path.realpath, standard)} & {*listed.read_text().splitlines()}


@pytest.mark.slow
def test_the_sdist_is_whole_and_builds_a_whole_wheel(tmp_path):
    pytest.importorskip("setuptools", minversion="77")

    def build(kind, source):
        code = f"from setuptools import build_meta; build_meta.build_{kind}({str(tmp_path)!r})"
        output(sys.executable, "-c", code, cwd=source)

    def files(root, below=""):
        return {str(p.relative_to(root)) for p in (root / below).rglob("*") if p.is_file()}

    copy = Path(shutil.copytree(ROOT, tmp_path / "copy", ignore=LEFT_BEHIND))
    folders = "dolfinx_qvi", "tests", "demos", "docs", "benchmarks", "scripts", "docker", ".ci"
    needed = {"Makefile", "README.md", "CONTRIBUTING.md"}.union(*(files(copy, f) for f in folders))
    build("sdist", copy)
    with tarfile.open(*tmp_path.glob("*.tar.gz")) as archive:
        archive.extractall(tmp_path / "unpacked", filter="data")
    (source,) = (tmp_path / "unpacked").iterdir()
    assert needed - files(source) == set() and os.access(source / "scripts/make-venv.sh", os.X_OK)
    build("wheel", source)
    with zipfile.ZipFile(*tmp_path.glob("*.whl")) as wheel:
        assert files(copy, "dolfinx_qvi") - {*wheel.namelist()} == set()


def test_a_user_of_the_image_without_a_home_gets_a_private_one(tmp_path):
    def home(given):
        variables = {"HOME": str(given), "TMPDIR": str(tmp_path), "PATH": os.environ["PATH"]}
        command = "sh", ROOT / "docker/entrypoint.sh", "sh", "-c", 'printf %s "$HOME"'
        return Path(output(*command, env=variables))

    first, second = home(tmp_path / "nobody"), home(tmp_path / "nobody")
    assert first != second and first.stat().st_mode & 0o777 == 0o700
    assert home(tmp_path) == tmp_path
    assert "/tmp" not in (ROOT / "docker/Dockerfile").read_text()

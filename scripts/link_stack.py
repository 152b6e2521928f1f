"""Lets a new virtual environment import all that the Python which runs this can.

Unlike --system-site-packages, this also reaches into another virtual environment, and into the
folders that a module has put on PYTHONPATH.
"""

import os
import shlex
import shutil
import site
import sys
import sysconfig
from pathlib import Path


def added_paths() -> list[str]:
    """All but the standard library, since pip hides from its builds whatever a .pth file names."""
    standard = {Path(sysconfig.get_path("stdlib")).resolve()}
    standard.add(Path(sysconfig.get_config_var("DESTSHARED")).resolve())
    paths = [Path(entry).resolve() for entry in sys.path[1:]]
    return [str(p) for p in paths if p.is_dir() and p not in standard and p.name != "lib-dynload"]


def start_up_hooks() -> list[str]:
    """The lines of the .pth files that run code, as those of an editable DOLFINx do."""
    folders = [*site.getsitepackages(), *[site.getusersitepackages()] * bool(site.ENABLE_USER_SITE)]
    files = [file for folder in folders for file in sorted(Path(folder).glob("*.pth"))]
    lines = [line for file in files for line in file.read_text(errors="replace").splitlines()]
    return [line for line in lines if line.startswith("import ") and "dolfinx_qvi" not in line]


def mpi_hooks() -> list[str]:
    """The wheel of mpi4py looks for MPI's library in the environment that runs, and not its own."""
    folder = Path(sys.prefix, "lib")
    hook = f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {str(folder)!r})"
    return [hook] * any(folder.glob("libmpi.so*"))


def link_launcher(venv: Path) -> None:
    """Only the stack's own mpiexec joins its ranks. Wherever that is, it becomes bin/mpiexec."""
    folders = [Path(sys.executable).parent, *map(Path, os.get_exec_path())]
    others = [str(folder) for folder in folders if folder.resolve() != (venv / "bin").resolve()]
    if mpiexec := shutil.which("mpiexec", path=os.pathsep.join(others)):
        link = venv / "bin/mpiexec"
        link.unlink(missing_ok=True)
        link.write_text(f'#!/bin/sh\nexec {shlex.quote(os.path.abspath(mpiexec))} "$@"\n')
        link.chmod(0o755)
    else:
        print("dolfinx-qvi: found no mpiexec. Name one, as in: make demo MPIEXEC=srun")


if __name__ == "__main__":
    venv = Path(sys.argv[1]).absolute()
    packages = sysconfig.get_path("purelib", "venv", {"base": str(venv)})
    lines = [*added_paths(), *mpi_hooks(), *start_up_hooks(), ""]
    Path(packages, "dolfinx_stack.pth").write_text("\n".join(lines))
    link_launcher(venv)

"""Refuses, at import, an installation that the package cannot work with."""

import re
from importlib import import_module
from types import ModuleType

_OLDEST = {"DOLFINx": (0, 10), "PETSc": (3, 22), "mpi4py": (3, 1)}
_REMEDY = (
    "Install DOLFINx 0.10 or 0.11 with real-valued PETSc 3.22 or later (conda, Spack or Docker), "
    "or install this package with its 'wheels' extra: pip install '.[wheels]'."
)


def _load(name: str, module: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f"dolfinx_qvi cannot import {name} ({error}). {_REMEDY}") from error


def release(version: str) -> tuple[int, ...]:
    """The major and the minor number."""
    return tuple(map(int, re.findall(r"\d+", version)[:2]))


def _require(name: str, version: str) -> None:
    if release(version) < _OLDEST[name]:
        needed = ".".join(map(str, _OLDEST[name]))
        raise ImportError(
            f"{name} {version} is too old for dolfinx_qvi, which needs {needed} or later. {_REMEDY}"
        )


def _check() -> None:
    _load("mpi4py", "mpi4py.MPI")
    _require("mpi4py", import_module("mpi4py").__version__)
    _require("DOLFINx", _load("DOLFINx", "dolfinx").__version__)
    PETSc = _load("petsc4py", "petsc4py.PETSc")
    _require("PETSc", ".".join(map(str, PETSc.Sys.getVersion())))
    if (scalar := import_module("numpy").dtype(PETSc.ScalarType)) != "float64":
        raise ImportError(
            f"PETSc was built for {scalar}, but inequalities need real numbers, and the "
            f"tolerances double precision. {_REMEDY}"
        )


_check()

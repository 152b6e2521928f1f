"""Compiles forms and expressions, and says what is missing when that fails."""

import os
import platform
import shlex
import shutil
import sysconfig
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_qvi._errors import GhostsError
from dolfinx_qvi._fem.spaces import owned_cells
from dolfinx_qvi._fem.types import Expr
from dolfinx_qvi._runtime.parallel import Array, count

_CELLS_AT_ONCE = 2**15

_Built = TypeVar("_Built")


@dataclass(frozen=True)
class Compiler:
    """DOLFINx's ``form_compiler_options`` and ``jit_options`` for one problem."""

    form_compiler_options: Mapping[str, Any] | None = None
    jit_options: Mapping[str, Any] | None = None

    def form(self, form: ufl.Form) -> fem.Form:
        """Compile a form. Collective."""
        mesh = form.ufl_domain().ufl_cargo()
        _require_ghosts(form, mesh)
        return self._compile(lambda **options: fem.form(form, **options), mesh.comm)

    def pieces(self, form: ufl.Form, mesh: Mesh) -> list[fem.Form]:
        """Compiled forms that add up to this one, with the cells taken a few at a time.

        DOLFINx copies every coefficient to every cell before it assembles. For a whole mesh that
        takes more memory than a matrix, and more time than the integration.
        """
        everywhere = [i for i in form.integrals_by_type("cell") if i.subdomain_id() == "everywhere"]
        others = [i for i in form.integrals() if not any(i is j for j in everywhere)]
        pieces = [self.form(ufl.Form(others))] if others else []
        if everywhere:
            part = ufl.Form([i.reconstruct(subdomain_id=0) for i in everywhere])
            compiled = self._compile(
                lambda **kw: fem.compile_form(mesh.comm, part, **kw), mesh.comm
            )
            cells, spaces = owned_cells(mesh), [a.ufl_function_space() for a in part.arguments()]
            data = [
                {datum: datum for datum in kind} for kind in (part.coefficients(), part.constants())
            ]
            for chunk in np.array_split(
                cells, 1 + mesh.comm.allreduce(len(cells), MPI.MAX) // _CELLS_AT_ONCE
            ):
                domain = {fem.IntegralType.cell: [(0, chunk)]}
                pieces.append(fem.create_form(compiled, spaces, mesh, domain, *data))
        return pieces

    def expression(self, expression: Expr, points: Array, mesh: Mesh) -> fem.Expression:
        """Compile an expression at points of the reference cell. Collective."""
        return self._compile(
            lambda **options: fem.Expression(expression, points, mesh.comm, **options), mesh.comm
        )

    def _compile(self, build: Callable[..., _Built], comm: MPI.Comm) -> _Built:
        jit = dolfinx.jit.get_options(dict(self.jit_options or {}))
        flags = "cffi_extra_compile_args"
        if jit[flags] == dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS[flags][0]:
            jit[flags] = _optimization(comm)
        attempts_left = 2
        while True:
            try:
                options = {**(self.form_compiler_options or {}), "scalar_type": np.float64}
                return build(form_compiler_options=options, jit_options=jit)
            except Exception as error:
                missing, timed_out = comm.bcast((_missing_tool(), "timed out" in str(error)))
                if missing:
                    raise RuntimeError(f"Forms cannot be compiled: {missing}") from error
                if not (timed_out and attempts_left):
                    raise
                # A job killed while compiling leaves a lock that nobody will ever release.
                jit["cache_dir"] /= "retry"
                attempts_left -= 1


def _require_ghosts(form: ufl.Form, mesh: Mesh) -> None:
    """Without ghost cells DOLFINx fails on some ranks, or takes a cut for an interval's end."""
    topology, comm = mesh.topology, mesh.comm
    all_ends = any(
        {"everywhere", "otherwise"} & {*np.ravel(integral.subdomain_id()).tolist()}
        for integral in form.integrals_by_type("exterior_facet")
    )
    if form.integrals_by_type("interior_facet") or (all_ends and topology.dim == 1):
        cells, vertices = (topology.index_map(d).num_ghosts for d in (topology.dim, 0))
        if count(comm, vertices) and not count(comm, cells):
            raise GhostsError(
                "a form has integrals over facets that need ghost cells under MPI: create the "
                "mesh with GhostMode.shared_facet"
            )


def _optimization(comm: MPI.Comm) -> list[str]:
    """Flags for this processor, if all ranks have the same.

    The flags are part of the cache key, so naming the processor in them keeps the nodes of a
    mixed cluster from loading each other's code.
    """
    flags, processor = ["-O3", "-g0", "-fno-math-errno"], _processor()
    if comm.allreduce(processor, MPI.MIN) == comm.allreduce(processor, MPI.MAX) > 0:
        flags += ["-march=native", f"-DQVI_PROCESSOR={processor}"]
    return flags


@cache
def _processor() -> int:
    """A number for the instruction set, or 0 if it is unknown."""
    if platform.machine() != "x86_64" or not Path("/proc/cpuinfo").exists():
        return 0
    with open("/proc/cpuinfo", "rb") as lines:
        return zlib.crc32(next((line for line in lines if line.startswith(b"flags")), b""))


def _missing_tool() -> str | None:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    if shutil.which(compiler) is None:
        return f"the C compiler '{compiler}' is missing. Install gcc, or name another in CC."
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        return "Python's headers are missing. Install them (on Debian, python3-dev)."
    return None

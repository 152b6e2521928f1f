"""Compiles forms and expressions, and says what is missing when that fails."""

import sysconfig
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_qvi._errors import GhostsError
from dolfinx_qvi._fem.kernels import Kernel, compile_kernel
from dolfinx_qvi._fem.types import Expr
from dolfinx_qvi._native.toolchain import FLAGS, PORTABLE, Toolchain, missing_compiler
from dolfinx_qvi._runtime.parallel import Array, count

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

    def kernel(self, form: ufl.Form, toolchain: Toolchain, part: str = "full") -> Kernel:
        """Compile a form over all cells, or its "diagonal", for cells.c. Collective."""
        return compile_kernel(form, self._options() | {"part": part}, toolchain)

    def expression(self, expression: Expr, points: Array, mesh: Mesh) -> fem.Expression:
        """Compile an expression at points of the reference cell. Collective."""
        return self._compile(
            lambda **options: fem.Expression(expression, points, mesh.comm, **options), mesh.comm
        )

    def _options(self) -> dict[str, Any]:
        return {**(self.form_compiler_options or {}), "scalar_type": np.float64}

    def _compile(self, build: Callable[..., _Built], comm: MPI.Comm) -> _Built:
        jit = dolfinx.jit.get_options(dict(self.jit_options or {}))
        # All ranks load the first one's code, which must then suit all their processors.
        flags = comm.allgather(Toolchain(comm, self.jit_options).flags)
        jit[FLAGS] = flags[0] if all(own == flags[0] for own in flags) else list(PORTABLE)
        attempts_left = 2
        while True:
            try:
                return build(form_compiler_options=self._options(), jit_options=jit)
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


def _missing_tool() -> str | None:
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        return "Python's headers are missing. Install them (on Debian, python3-dev)."
    return missing_compiler()

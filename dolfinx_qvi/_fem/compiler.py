"""Compiles forms and expressions through the package's cache, and says why that fails."""

import logging
import sysconfig
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import cffi
import ffcx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_qvi._errors import BuildError, GhostsError
from dolfinx_qvi._fem.kernels import Kernel, compile_kernel
from dolfinx_qvi._fem.types import Expr
from dolfinx_qvi._native.toolchain import Options, Toolchain
from dolfinx_qvi._runtime.parallel import Array, count


@dataclass(frozen=True)
class Compiler:
    """DOLFINx's ``form_compiler_options`` and ``jit_options`` for one problem."""

    form_compiler_options: Mapping[str, Any] | None = None
    jit_options: Mapping[str, Any] | None = None

    def form(self, form: ufl.Form) -> fem.Form:
        """Compile a form. Collective."""
        mesh = form.ufl_domain().ufl_cargo()
        _require_ghosts(form, mesh)
        jit = self._compiled(
            mesh.comm,
            form.signature(),
            lambda jit: fem.compile_form(MPI.COMM_SELF, form, self._options(), jit),
        )
        return fem.form(form, form_compiler_options=self._options(), jit_options=jit)

    def kernel(self, form: ufl.Form, toolchain: Toolchain, part: str = "full") -> Kernel:
        """Compile a form over all cells, or its "diagonal", for cells.c. Collective."""
        return compile_kernel(form, self._options() | {"part": part}, toolchain)

    def expression(self, expression: Expr, points: Array, mesh: Mesh) -> fem.Expression:
        """Compile an expression at points of the reference cell. Collective."""

        def make(jit: Options) -> fem.Expression:
            return fem.Expression(expression, points, MPI.COMM_SELF, self._options(), jit)

        # UFL gives a signature only to a form. FFCx knows the points by how they are printed.
        signature = (ufl.inner(expression, expression) * ufl.dx(mesh)).signature()
        name = signature, expression.ufl_shape, points.tolist(), repr(points)
        return make(self._compiled(mesh.comm, name, make))

    def _options(self) -> dict[str, Any]:
        return {**(self.form_compiler_options or {}), "scalar_type": np.float64}

    def _compiled(self, comm: MPI.Comm, name: object, make: Callable[[Options], object]) -> Options:
        """The ``jit_options`` with which DOLFINx finds the code that ``make`` compiles.

        The name must tell apart all that FFCx does, which would otherwise compile into the entry.
        """

        def load(jit: Options) -> Options:
            make(jit)
            return jit

        name = name, sorted(ffcx.get_options(self._options()).items())
        try:
            return Toolchain(comm, self.jit_options).cached(name, _building(make), load)
        except BuildError as error:
            raise BuildError(f"Forms cannot be compiled: {error}") from error


def _building(make: Callable[[Options], object]) -> Callable[[Options], None]:
    def build(jit: Options) -> None:
        root = logging.getLogger()
        handlers = root.handlers.copy()
        try:
            make(jit)
        except cffi.VerificationError as error:
            if not Path(sysconfig.get_path("include"), "Python.h").exists():
                raise BuildError(
                    "Python's headers are missing. Install them (on Debian, python3-dev)."
                ) from error
            flags = " ".join(jit["cffi_extra_compile_args"])
            raise BuildError(f"{error} (with the flags {flags})") from error
        finally:
            root.handlers = handlers  # FFCx puts them back only after a success.

    return build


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

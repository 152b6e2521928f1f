"""Assembles forms, and matrices only when their data have changed."""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from dolfinx_qvi._errors import BuildError
from dolfinx_qvi._fem import cell_integrals, symbolic, versions
from dolfinx_qvi._fem.cell_integrals import CellIntegral
from dolfinx_qvi._fem.compiler import Compiler
from dolfinx_qvi._fem.components import components
from dolfinx_qvi._fem.nodes import Nodes
from dolfinx_qvi._fem.regions import Region
from dolfinx_qvi._fem.spaces import (
    coefficients_of,
    global_numbers,
    owned_cell_count,
    owned_size,
    same_layout,
)
from dolfinx_qvi._fem.types import Datum
from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._petsc.pattern import Pattern
from dolfinx_qvi._petsc.storage import changing
from dolfinx_qvi._runtime.notices import tell_once
from dolfinx_qvi._runtime.parallel import Array, count

_GIVING_WAY = (
    "dolfinx_qvi uses the public calls of DOLFINx and PETSc in place of its own faster code, "
    "because {}. The answers are the same, but take longer."
)


def values_of(datum: Datum) -> Array:
    """The local values of a ``Function`` or ``Constant``."""
    return datum.x.array if isinstance(datum, fem.Function) else np.atleast_1d(datum.value)


def boundary_values_of(bc: fem.DirichletBC) -> Array:
    """The local values of the ``Function`` or ``Constant`` that a condition reads."""
    return bc.g.x.array if hasattr(bc.g, "x") else np.atleast_1d(bc.g.value)


def digest(arrays: Iterable[Array]) -> bytes:
    """A short stand-in for the arrays' contents, to tell later whether they have changed."""
    state = hashlib.sha1(usedforsecurity=False)
    for array in arrays:
        state.update(np.ascontiguousarray(array).ravel().data)
    return state.digest()


@dataclass(frozen=True)
class Compiled:
    """A form, as the integrals that our cell loop takes, and the rest, which DOLFINx assembles."""

    cells: list[CellIntegral]
    rest: fem.Form | None


class Assembler:
    """Assembly on the mesh of ``u``."""

    def __init__(self, context: Context, compiler: Compiler, u: fem.Function) -> None:
        self.context, self.compiler, self.u = context, compiler, u
        self.mesh = u.function_space.mesh
        self.geometry_version = 0
        self._geometry = digest([self.mesh.geometry.x])

    def refresh(self) -> None:
        """Notice a mesh that has moved."""
        geometry = digest([self.mesh.geometry.x])
        self.geometry_version += bool(count(self.context.comm, geometry != self._geometry))
        self._geometry = geometry

    def compile(self, form: ufl.Form, part: str = "full") -> Compiled:
        """Compile a form, or load it from the cache. Our loop may take only its "diagonal"."""
        context, integrals = self.context, form.integrals()
        with context.meter.phase("compilation"):
            has_places = part != "full" or len(form.arguments()) < 2 or self._shares_pattern(form)
            ours = [i for i in integrals if has_places and cell_integrals.suits(i, self.mesh)]
            cells = self._on_cells(ours, part)
            others = [i for i in integrals if not (cells and any(i is j for j in ours))]
            rest = self.compiler.form(ufl.Form(others)) if others else None
        # Only now, since without a working compiler there is an error to tell instead.
        if reason := versions.untested() or context.setback:
            tell_once(context.comm, "public calls", _GIVING_WAY.format(reason))
        return Compiled(cells, rest)

    def scalar(self, form: Compiled) -> float:
        """Assemble a functional."""
        with self.context.meter.phase("assembly"):
            total = sum(integral.scalar() for integral in form.cells)
            return self.context.comm.allreduce(
                total + (fem.assemble_scalar(form.rest) if form.rest else 0.0)
            )

    def vector(self, form: Compiled, like: fem.Function) -> Array:
        """Assemble a linear form whose test space is that of ``like``."""
        with self.context.meter.phase("assembly"):
            total, size = np.zeros(len(like.x.array)), owned_size(like.function_space)
            for integral in form.cells:
                integral.add_to_vector(total)
            if form.rest:
                fem.assemble_vector(total, form.rest)
            if self.context.comm.size > 1:
                ghosted = like.copy().x
                ghosted.array[:] = total
                ghosted.scatter_reverse(la.InsertMode.add)
                total[:] = ghosted.array
            return total[:size]

    def diagonal(self, form: ufl.Form, like: fem.Function) -> Array:
        """That of a bilinear form. Only its facets take the memory of a matrix."""
        compiled = self.compile(form, "diagonal")
        total = self.vector(Compiled(compiled.cells, None), like)
        if compiled.rest:
            rest = Matrix(
                self.context, dolfinx.fem.petsc.assemble_matrix(compiled.rest, kind="aij")
            )
            rest.mat.assemble()
            total += rest.diagonal
            rest.release()
        return total

    def lumped_mass(self, like: fem.Function) -> Array:
        """Each node's share of the mesh: its basis function's integral, if that is positive."""
        one, parts = like.copy(), components(like.function_space)
        one.x.array[:] = 1.0
        weights = fem.Constant(self.mesh, np.array([0.0, 1.0]))
        mass = self.vector(self.compile(symbolic.h1_product(one, weights)), like)
        for part in parts:
            if not part.can_be_bounded:
                mass[coefficients_of(part)] = 0.0
            elif part.element.degree > 1:
                cells, nodes = Region.whole(self.mesh), Nodes(like, part)
                if not cells.lumps(part) or count(self.context.comm, mass[nodes.rows] <= 0):
                    mass[nodes.rows] = cells.weights(nodes)
        return mass

    def allocate(self, form: ufl.Form, compiled: Compiled) -> Matrix:
        """A zero matrix with room for a bilinear form."""
        with self.context.meter.phase("assembly"):
            if not self._shares_pattern(form):
                return Matrix(self.context, dolfinx.fem.petsc.create_matrix(compiled.rest, "aij"))
            matrix = Matrix(self.context, self._pattern)
            if compiled.rest:
                matrix.mat.setLGMap(self._numbering, self._numbering)
            return matrix

    def matrix(self, form: Compiled, matrix: Matrix) -> None:
        """Assemble a bilinear form into the matrix allocated for it."""
        with self.context.meter.phase("assembly"):
            matrix.mat.zeroEntries()
            if form.cells:
                pattern = self._pattern
                aside = np.zeros((len(pattern.aside), pattern.entries))
                with changing(matrix.mat) as parts:
                    for integral in form.cells:
                        integral.add_to_matrix(pattern, parts.own.starts, parts.own.values, aside)
                    pattern.add_aside(parts, aside)
            if form.rest:
                dolfinx.fem.petsc.assemble_matrix(matrix.mat, form.rest)
                matrix.mat.assemble()
        matrix.changed()
        self.context.meter.work.matrix_assemblies += 1

    def _on_cells(self, integrals: list[ufl.Integral], part: str) -> list[CellIntegral]:
        """All of them in our own loop, or none."""
        context, found = self.context, []
        if not (native := context.native) or versions.untested():
            return []
        for form, cells in cell_integrals.by_subdomain(integrals):
            try:
                kernel = self.compiler.kernel(form, context.toolchain, part)
            except BuildError as error:
                context.setback = f"its C code for a form cannot be built ({error})"
                return []
            found.append(CellIntegral(native, form, kernel, self.mesh, self._corners, cells))
        return found

    def _shares_pattern(self, form: ufl.Form) -> bool:
        """The rows of a mixed space are too long for the places that a pattern stores."""
        V = self.u.function_space
        if form.integrals_by_type("interior_facet") or V.ufl_element().is_mixed:
            return False
        if not self.context.native:
            return False
        return all(same_layout(V, a.ufl_function_space()) for a in form.arguments())

    @cached_property
    def _corners(self) -> Array:
        """DOLFINx makes a new copy for each caller. Often the vertices of the topology will do."""
        topology, corners = self.mesh.topology, versions.cell_points(self.mesh.geometry)
        vertices = topology.connectivity(topology.dim, 0).array
        if np.array_equal(vertices, corners.ravel()):
            corners = vertices.reshape(corners.shape)
        return corners[: owned_cell_count(self.mesh)]

    @cached_property
    def _pattern(self) -> Pattern:
        dofmap = self.u.function_space.dofmap
        nodes, index_map = dofmap.list[: owned_cell_count(self.mesh)], dofmap.index_map
        assert self.context.native
        return Pattern(
            self.context,
            self.context.native,
            nodes,
            index_map.size_local,
            index_map.ghosts,
            dofmap.bs,
        )

    @cached_property
    def _numbering(self) -> PETSc.LGMap:
        dofmap = self.u.function_space.dofmap
        numbers = global_numbers(dofmap.index_map).astype(PETSc.IntType)
        return self.context.own(PETSc.LGMap().create(numbers, dofmap.bs, self.context.comm))


class BilinearForm:
    """A bilinear form with its matrix, which ``finish`` may change after each assembly."""

    def __init__(
        self, assembler: Assembler, form: ufl.Form, finish: Callable[[Matrix], None] | None = None
    ) -> None:
        self._assembler, self._form, self._finish = assembler, form, finish
        self._compiled = assembler.compile(form)
        self._data = symbolic.data_of(form)
        self._assembled_for: tuple[tuple[int, bytes], int] | None = None

    @cached_property
    def matrix(self) -> Matrix:
        """The matrix, with the entries that were last assembled."""
        return self._assembler.allocate(self._form, self._compiled)

    def is_current(self) -> bool:
        """Whether the matrix is that for the present values of the form's data. Collective."""
        return self._holds(self._stamp())

    def current(self) -> Matrix:
        """The matrix for the present values of the form's data."""
        if not self._holds(stamp := self._stamp()):
            self._assembler.matrix(self._compiled, self.matrix)
            if self._finish:
                self._finish(self.matrix)
            self._assembled_for = stamp, self.matrix.version
        return self.matrix

    def outdate(self) -> None:
        """Note that ``finish`` would now give other entries. A matrix without any stays so."""
        if self._assembled_for:
            self.matrix.changed()

    def _stamp(self) -> tuple[int, bytes]:
        return self._assembler.geometry_version, digest(map(values_of, self._data))

    def _holds(self, stamp: tuple[int, bytes]) -> bool:
        stale = self._assembled_for != (stamp, self.matrix.version)
        return not count(self._assembler.context.comm, stale)

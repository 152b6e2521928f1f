"""Assembles forms."""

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
from dolfinx_qvi._fem import cell_integrals, measures, symbolic, versions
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
from dolfinx_qvi._fem.spot_check import SpotCheck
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
_DISAGREEMENT = "that code and DOLFINx have assembled a form differently, and DOLFINx's is used"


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


@dataclass
class Compiled:
    """A form, as the integrals that our cell loop takes, and the rest, which DOLFINx assembles.

    Attributes:
        ours: The first, as they were given.
        cells: The same, compiled.
        rest: Forms that add up to the others.
        doubted: Whether DOLFINx must check the next assembly by our loop.
        check: What does so, once it has been needed.
    """

    ours: list[ufl.Integral]
    cells: list[CellIntegral]
    rest: list[fem.Form]
    doubted: bool = True
    check: SpotCheck | None = None


class Assembler:
    """Assembly on the mesh of ``u``, by our own loop wherever DOLFINx confirms what it gives."""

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
        context, integrals = self.context, measures.with_own_tags(form).integrals()
        with context.meter.phase("compilation"):
            ours = [i for i in integrals if cell_integrals.suits(i, self.mesh)]
            cells = self._on_cells(ours, part) if self._takes(form, part) else []
            ours = ours if cells else []
            rest = self._public([i for i in integrals if not any(i is j for j in ours)])
        # Only now, since without a working compiler there is an error to tell instead.
        if reason := versions.untested() or context.setback:
            tell_once(context.comm, "public calls", _GIVING_WAY.format(reason))
        return Compiled(ours, cells, rest)

    def scalar(self, form: Compiled) -> float:
        """Assemble a functional."""
        with self.context.meter.phase("assembly"):
            return self.context.comm.allreduce(sum(map(fem.assemble_scalar, form.rest), 0.0))

    def vector(self, form: Compiled, like: fem.Function) -> Array:
        """Assemble a linear form whose test space is that of ``like``."""
        with self.context.meter.phase("assembly"):
            total = self._by_our_loop(form, like, SpotCheck.passes_vector)
            for rest in form.rest:
                fem.assemble_vector(total, rest)
            return self._summed(total, like)

    def diagonal(self, form: ufl.Form, like: fem.Function) -> Array:
        """That of a bilinear form. Only its facets take the memory of a matrix."""
        compiled = self.compile(form, "diagonal")
        with self.context.meter.phase("assembly"):
            total = self._summed(self._by_our_loop(compiled, like, SpotCheck.passes_diagonal), like)
            for rest in compiled.rest:
                matrix = self._assembled(rest)
                total += matrix.diagonal
                matrix.release()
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
            if self._shares_pattern(form):
                return Matrix(self.context, self._pattern)
            square = len({a.ufl_element() for a in form.arguments()}) == 1
            if len(compiled.rest) > 1 or (square and not measures.covers_all_cells(form)):
                return self._assembled(self.compiler.form(symbolic.zero_like(form)))
            return Matrix(self.context, dolfinx.fem.petsc.create_matrix(compiled.rest[0], "aij"))

    def matrix(self, form: Compiled, matrix: Matrix) -> None:
        """Assemble a bilinear form into the matrix allocated for it."""
        with self.context.meter.phase("assembly"):
            matrix.mat.zeroEntries()
            if form.cells:
                pattern = self._pattern
                aside = np.zeros((len(pattern.aside), pattern.entries))
                with changing(matrix.mat) as csr:
                    for integral in form.cells:
                        integral.add_to_matrix(pattern, csr.own.starts, csr.own.values, aside)
                    pattern.add_aside(csr, aside)
                if self._gives_way(form, self.u, lambda c: c.passes_matrix(matrix.__matmul__)):
                    matrix.mat.zeroEntries()
            if form.rest:
                if matrix.has_shared_pattern:
                    matrix.mat.setLGMap(self._numbering, self._numbering)
                for rest in form.rest:
                    dolfinx.fem.petsc.assemble_matrix(matrix.mat, rest)
                matrix.mat.assemble()
        matrix.changed()
        self.context.meter.work.matrix_assemblies += 1

    def _by_our_loop(
        self, form: Compiled, like: fem.Function, passes: Callable[[SpotCheck, Array], bool]
    ) -> Array:
        """This rank's share of the local entries, ghosts included."""
        total = np.zeros(len(like.x.array))
        for integral in form.cells:
            integral.add_to_vector(total)
        if self._gives_way(form, like, lambda check: passes(check, self._summed(total, like))):
            total[:] = 0.0
        return total

    def _gives_way(
        self, form: Compiled, like: fem.Function, passes: Callable[[SpotCheck], bool]
    ) -> bool:
        """Check our loop if it is in doubt. Where it fails, DOLFINx takes over for good."""
        if not (form.cells and form.doubted):
            return False
        if form.check is None:
            with self.context.meter.phase("compilation"):
                form.check = SpotCheck(form.ours, like, self.compiler, self.context.shared)
        if passes(form.check):
            form.doubted = form.check.was_empty
            return False
        with self.context.meter.phase("compilation"):
            form.ours, form.cells, form.rest = [], [], form.rest + self._public(form.ours)
        tell_once(self.context.comm, "two assemblies", _GIVING_WAY.format(_DISAGREEMENT))
        return True

    def _summed(self, local: Array, like: fem.Function) -> Array:
        """The owned entries, with what other ranks have added to them."""
        if self.context.comm.size > 1:
            ghosted = like.copy().x
            ghosted.array[:] = local
            ghosted.scatter_reverse(la.InsertMode.add)
            local = ghosted.array.copy()
        return local[: owned_size(like.function_space)]

    def _public(self, integrals: list[ufl.Integral]) -> list[fem.Form]:
        return [*map(self.compiler.form, measures.apart(integrals, self.mesh))]

    def _assembled(self, form: fem.Form) -> Matrix:
        matrix = Matrix(self.context, dolfinx.fem.petsc.assemble_matrix(form, kind="aij"))
        matrix.mat.assemble()
        return matrix

    def _takes(self, form: ufl.Form, part: str) -> bool:
        """Whether our loop has a place for the entries. A functional is too rare to need it."""
        rank = len(form.arguments())
        return rank == 1 or (rank == 2 and (part != "full" or self._shares_pattern(form)))

    def _on_cells(self, integrals: list[ufl.Integral], part: str) -> list[CellIntegral]:
        """All of them in our own loop, or none."""
        context, found = self.context, []
        if not (native := context.native) or versions.untested():
            return []
        for form, cells in cell_integrals.by_subdomain(integrals, self.mesh):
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


class UncheckedAssembler(Assembler):
    """Assembly for answers that only propose a start, which need not wait for the check."""

    def _gives_way(
        self, form: Compiled, like: fem.Function, passes: Callable[[SpotCheck], bool]
    ) -> bool:
        return False


class PublicAssembler(Assembler):
    """Assembly by the public calls of DOLFINx alone."""

    def _takes(self, form: ufl.Form, part: str) -> bool:
        return False

    def _shares_pattern(self, form: ufl.Form) -> bool:
        return False

"""Assembles forms, and matrices only when their data have changed."""

import hashlib
from collections.abc import Iterable, Sequence
from functools import cached_property

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.compiler import Compiler
from dolfinx_qvi._fem.spaces import owned, owned_size, same_layout
from dolfinx_qvi._fem.types import Datum
from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._petsc.pattern import Pattern
from dolfinx_qvi._runtime.parallel import Array, count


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

    def compile(self, form: ufl.Form) -> list[fem.Form]:
        """Compile a form, or load it from the cache."""
        with self.context.meter.phase("compilation"):
            return self.compiler.pieces(form, self.mesh)

    def scalar(self, pieces: Sequence[fem.Form]) -> float:
        """Assemble a functional."""
        with self.context.meter.phase("assembly"):
            return self.context.comm.allreduce(sum(map(fem.assemble_scalar, pieces)))

    def vector(self, pieces: Sequence[fem.Form], like: fem.Function) -> Array:
        """Assemble a linear form whose test space is that of ``like``."""
        with self.context.meter.phase("assembly"):
            total = like.copy()
            total.x.array[:] = 0.0
            for piece in pieces:
                fem.assemble_vector(total.x.array, piece)
            total.x.scatter_reverse(la.InsertMode.add)
            return owned(total).copy()

    def lumped_mass(self, like: fem.Function) -> Array:
        """The integral of each basis function."""
        form = ufl.TestFunction(like.function_space) * symbolic.fitting_measure(self.mesh)
        return self.vector(self.compile(form), like)

    def allocate(self, form: ufl.Form) -> Matrix:
        """A zero matrix with room for a bilinear form."""
        with self.context.meter.phase("assembly"):
            if self._shares_pattern(form):
                return Matrix(self.context, self._pattern)
            with self.context.meter.phase("compilation"):
                compiled = self.compiler.form(form)
            return Matrix(self.context, dolfinx.fem.petsc.create_matrix(compiled, "aij"))

    def matrix(self, form: ufl.Form, pieces: Sequence[fem.Form], matrix: Matrix) -> None:
        """Assemble a bilinear form into the matrix allocated for it."""
        with self.context.meter.phase("assembly"):
            if self._shares_pattern(form):
                self._scratch.data[:] = 0.0
                for piece in pieces:
                    fem.assemble_matrix(self._scratch, piece)
                self._scratch.scatter_reverse()
                matrix.fill(self._scratch.data)
            else:
                matrix.mat.zeroEntries()
                for piece in pieces:
                    dolfinx.fem.petsc.assemble_matrix(matrix.mat, piece)
                matrix.mat.assemble()
        matrix.changed()
        self.context.meter.work.matrix_assemblies += 1

    def free_scratch(self) -> None:
        """Give up a matrix's worth of memory until the next assembly. Collective."""
        self.__dict__.pop("_scratch", None)

    def _shares_pattern(self, form: ufl.Form) -> bool:
        return not form.integrals_by_type("interior_facet") and all(
            same_layout(self.u.function_space, a.ufl_function_space()) for a in form.arguments()
        )

    @cached_property
    def _scratch(self) -> la.MatrixCSR:
        """DOLFINx adds to its own matrices about twice as fast as to PETSc's."""
        V = self.u.function_space
        with self.context.meter.phase("compilation"):
            mass = self.compiler.form(ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx(degree=0))
        return fem.create_matrix(mass)

    @cached_property
    def _pattern(self) -> Pattern:
        nodes = self._scratch.index_map(1)
        starts = self._scratch.indptr[: owned_size(self.u.function_space) + 1]
        numbers = np.concatenate([np.arange(*nodes.local_range), nodes.ghosts])
        return Pattern(self.context, starts, self._scratch.indices[: starts[-1]], numbers)


class BilinearForm:
    """A bilinear form with its matrix."""

    def __init__(self, assembler: Assembler, form: ufl.Form) -> None:
        self._assembler, self._form = assembler, form
        self._pieces = assembler.compile(form)
        self._data = symbolic.data_of(form)
        self._assembled_for: tuple[tuple[int, bytes], int] | None = None

    @cached_property
    def matrix(self) -> Matrix:
        """The matrix, with the entries that were last assembled."""
        return self._assembler.allocate(self._form)

    def is_current(self) -> bool:
        """Whether the matrix is that for the present values of the form's data. Collective."""
        return self._holds(self._stamp())

    def current(self) -> Matrix:
        """The matrix for the present values of the form's data."""
        if not self._holds(stamp := self._stamp()):
            self._assembler.matrix(self._form, self._pieces, self.matrix)
            self._assembled_for = stamp, self.matrix.version
        return self.matrix

    def _stamp(self) -> tuple[int, bytes]:
        return self._assembler.geometry_version, digest(map(values_of, self._data))

    def _holds(self, stamp: tuple[int, bytes]) -> bool:
        stale = self._assembled_for != (stamp, self.matrix.version)
        return not count(self._assembler.context.comm, stale)

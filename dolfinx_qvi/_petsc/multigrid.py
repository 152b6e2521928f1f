"""Multigrid whose prolongators outlive changes of the matrix and of the active set."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._petsc.options import reading_options
from dolfinx_qvi._runtime.parallel import Array, length, seeded

_COARSEST = 1200

# Gauss-Seidel needs no eigenvalue estimate after each change, and solves the rows of active
# nodes exactly.
CYCLE = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_ksp_type": "preonly",
    "mg_coarse_pc_type": "redundant",
    "mg_coarse_redundant_pc_factor_shift_type": "nonzero",
}

# Only GAMG's prolongators are kept, so its own smoothers should cost nothing.
_AGGREGATION = {
    "pc_gamg_threshold": 0.01,
    "pc_gamg_coarse_eq_limit": 200,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_type": "none",
    "pc_gamg_parallel_coarse_grid_solver": True,
}


class Hierarchy:
    """The prolongators of one space, coarsest first: any geometric ones, and GAMG's below."""

    def __init__(
        self,
        context: Context,
        geometric: Sequence[PETSc.Mat],
        near_null_space: Callable[[], Sequence[Array]],
    ) -> None:
        self._context, self._near_null_space = context, near_null_space
        self._geometric = list(geometric)
        self._built: list[tuple[Matrix, list[PETSc.Mat]]] = []

    def prolongators(self, matrix: Matrix, part: str) -> list[PETSc.Mat]:
        """Prolongators that suit ``matrix``: those of a similar one, if it came first."""
        for other, prolongators in self._built:
            if other is matrix or self._geometric or _similar(matrix, other):
                return prolongators
        coarsest, products = matrix.mat, []
        size = self._geometric[0].getSize()[1] if self._geometric else coarsest.getSize()[0]
        algebraic = []
        if size > _COARSEST or not self._geometric:
            for prolongator in reversed(self._geometric):
                coarsest = self._context.own(coarsest.ptap(prolongator))
                products.append(coarsest)
            if not self._geometric:
                self._attach_near_null_space(coarsest)
            algebraic = self._aggregate(coarsest, f"{part}hierarchy_")
            self._context.release(*products)
        self._built.append((matrix, algebraic + self._geometric))
        return self._built[-1][1]

    def _attach_near_null_space(self, mat: PETSc.Mat) -> None:
        basis: list[PETSc.Vec] = []
        for values in self._near_null_space():
            vector = self._context.own(mat.createVecRight())
            vector.array_w[:] = values
            for other in basis:
                vector.axpy(-vector.dot(other), other)
            vector.normalize()
            basis.append(vector)
        if basis:
            space = PETSc.NullSpace().create(vectors=basis, comm=self._context.comm)
            mat.setNearNullSpace(self._context.own(space))

    def _aggregate(self, mat: PETSc.Mat, part: str) -> list[PETSc.Mat]:
        context = self._context
        context.options.suggest(part, _AGGREGATION)
        pc = context.own(PETSc.PC().create(context.comm))
        pc.setOptionsPrefix(context.options.prefix + part)
        pc.setType("gamg")
        pc.setOperators(mat)
        with reading_options(pc.getOptionsPrefix()):
            pc.setFromOptions()
        pc.setUp()
        found = [context.own(pc.getMGInterpolation(k)) for k in range(1, pc.getMGLevels())]
        context.release(pc)
        return found


def _similar(a: Matrix, b: Matrix) -> bool:
    """Whether the matrices are nearly proportional, and so have the same strong connections."""
    comm = a.context.comm
    x = seeded(comm).random(a.shape[0]) - 0.5
    ax, bx = a @ x, b @ x
    size_a, size_b = length(comm, ax), length(comm, bx)
    return length(comm, np.asarray(ax * size_b - bx * size_a)) < 0.05 * size_a * size_b


class Levels:
    """Gives a PCMG its prolongators and Galerkin operators, and keeps the latter up to date."""

    def __init__(
        self, context: Context, pc: PETSc.PC, prolongators: Sequence[PETSc.Mat], finest: PETSc.Mat
    ) -> None:
        self._context, self._prolongators = context, prolongators[::-1]
        self._operators = [finest]
        self._unshifted: list[PETSc.Vec] = []
        pc.setMGLevels(len(prolongators) + 1)
        for level in range(len(prolongators), 0, -1):
            prolongator = prolongators[level - 1]
            self._operators.append(context.own(self._operators[-1].ptap(prolongator)))
            pc.setMGInterpolation(level, prolongator)
            pc.getMGSmoother(level - 1).setOperators(self._operators[-1])

    def renew(self) -> None:
        """Redo the products."""
        for k, prolongator in enumerate(self._prolongators):
            self._operators[k].ptap(prolongator, result=self._operators[k + 1])

    def patch(self, rows: PETSc.IS, change: PETSc.Mat) -> None:
        """Follow a change of the finest operator that lies within these rows and columns."""
        with ExitStack() as cleanup:
            part = self._prolongators[0].createSubMatrix(rows)
            cleanup.callback(part.destroy)
            for k, coarse in enumerate(self._operators[1:]):
                change = change.ptap(self._prolongators[k] if k else part)
                cleanup.callback(change.destroy)
                coarse.axpy(1.0, change, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)

    def shift(self, diagonal: Array) -> None:
        """Follow the addition of a diagonal to the finest operator, without any product.

        Each level gets the row sums of that diagonal's Galerkin product, as for a lumped mass.
        """
        for prolongator, operator in zip(self._prolongators, self._operators[1:], strict=True):
            self._unshifted.append(self._context.own(operator.getDiagonal()))
            coarse, fine = map(self._context.own, prolongator.createVecs())
            coarse.set(1.0)
            prolongator.mult(coarse, fine)
            fine.array[:] *= diagonal
            prolongator.multTranspose(fine, coarse)
            coarse.abs()
            operator.setDiagonal(coarse, PETSc.InsertMode.ADD_VALUES)
            diagonal = coarse.array_r.copy()
            self._context.release(coarse, fine)

    def unshift(self) -> None:
        """Undo any :meth:`shift`. This must precede every other change."""
        for operator, diagonal in zip(self._operators[1:], self._unshifted, strict=False):
            operator.setDiagonal(diagonal)
        self._context.release(*self._unshifted)
        self._unshifted = []

    def release(self) -> None:
        """Free the coarse operators."""
        self._context.release(*self._operators[1:], *self._unshifted)

"""The coarse operators of multigrid, which follow the finest one at the least cost."""

from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._petsc.galerkin import Galerkin
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._petsc.restriction import Restriction, mask
from dolfinx_qvi._runtime.parallel import Array, count, seeded

# With fewer rows, or a larger share of them changed, whole products cost less than a patch.
_WORTH_PATCHING, _PATCHABLE_SHARE = 10_000, 0.05


class Levels:
    """Gives a PCMG its prolongators and Galerkin operators, and keeps the latter up to date.

    Args:
        pc: The preconditioner.
        prolongators: Coarsest first.
        finest: The operator, which holds ``system``.
        system: What it holds now.
    """

    def __init__(
        self, pc: PETSc.PC, prolongators: Sequence[PETSc.Mat], finest: Matrix, system: Restriction
    ) -> None:
        self._context, self._finest = finest.context, finest
        self._prolongators, self._operators = prolongators[::-1], [finest.mat]
        self._products: list[Galerkin] = []
        self._unshifted: list[PETSc.Vec] = []
        # The system whose products the levels hold, if it has no shift.
        self._coarsened = system if system.shift is None else None
        pc.setMGLevels(len(prolongators) + 1)
        for level in range(len(prolongators), 0, -1):
            prolongator = prolongators[level - 1]
            self._products.append(Galerkin(self._context, self._operators[-1], prolongator))
            self._operators.append(self._products[-1].mat)
            pc.setMGInterpolation(level, prolongator)
            pc.getMGSmoother(level - 1).setOperators(self._operators[-1])

    @property
    def coarsest(self) -> PETSc.Mat:
        """The operator of the coarsest level."""
        return self._operators[-1]

    def follow(self, system: Restriction) -> None:
        """Bring the levels up to date with the system that the finest operator now holds.

        The products leave out the shift, so that a penalty path needs them only once.
        """
        plain = system.unshifted()
        self._unshift()
        if not self._patch_towards(plain):
            if system.shift is not None:
                plain.write_diagonal(self._finest)
            for product in self._products:
                product.renew()
            if system.shift is not None:
                system.write_diagonal(self._finest)
        self._coarsened = plain
        if system.shift is not None:
            self._shift(system.shift * system.free)

    def can_be_smoothed(self) -> bool:
        """Whether no level has a zero on its diagonal, which Gauss-Seidel would divide by."""
        zeros = 0
        for operator in self._operators[1:-1]:
            diagonal = operator.getDiagonal()
            zeros += int(np.count_nonzero(diagonal.array_r == 0))
            diagonal.destroy()
        return not count(self._context.comm, zeros)

    def release(self) -> None:
        """Free the coarse operators."""
        for product in self._products:
            product.release()
        self._context.release(*self._unshifted)

    def _patch_towards(self, system: Restriction) -> bool:
        """Update the products if at most a few nodes have changed sides, and say whether so."""
        context, matrix, before = self._context, system.matrix, self._coarsened
        if before is None or before.version != system.version:
            return False
        changed = before.free != system.free
        size, changes = matrix.mat.getSize()[0], count(context.comm, changed)
        if not changes:
            return True
        if changes >= _PATCHABLE_SHARE * size or size < _WORTH_PATCHING:
            return False
        probe = np.zeros(len(changed))
        probe[changed] = 1 + seeded(context.comm).random(np.count_nonzero(changed))
        near = np.flatnonzero(
            changed | (matrix @ probe != 0) | (matrix.transposed_times(probe) != 0)
        )
        numbers = (near + matrix.mat.getOwnershipRange()[0]).astype(PETSc.IntType)
        rows = context.own(PETSc.IS().createGeneral(numbers, comm=context.comm))
        new = Matrix(context, matrix.mat.createSubMatrix(rows, rows))
        old = Matrix(context, new.mat.copy())
        mask(new, system.free[near], matrix.diagonal[near])
        mask(old, before.free[near], matrix.diagonal[near])
        new.mat.axpy(-1.0, old.mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._patch(rows, new.mat)
        new.release()
        old.release()
        context.release(rows)
        return True

    def _patch(self, rows: PETSc.IS, change: PETSc.Mat) -> None:
        """Follow a change of the finest operator that lies within these rows and columns."""
        with ExitStack() as cleanup:
            part = self._prolongators[0].createSubMatrix(rows)
            cleanup.callback(part.destroy)
            for k, coarse in enumerate(self._operators[1:]):
                change = change.ptap(self._prolongators[k] if k else part)
                cleanup.callback(change.destroy)
                coarse.axpy(1.0, change, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)

    def _shift(self, diagonal: Array) -> None:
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

    def _unshift(self) -> None:
        for operator, diagonal in zip(self._operators[1:], self._unshifted, strict=False):
            operator.setDiagonal(diagonal)
        self._context.release(*self._unshifted)
        self._unshifted = []

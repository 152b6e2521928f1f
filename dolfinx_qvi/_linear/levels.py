"""The coarse operators of multigrid, which follow the finest one at the least cost."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._linear.galerkin import Galerkin
from dolfinx_qvi._linear.restriction import Restriction
from dolfinx_qvi._linear.smoother import Smoother
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._petsc.storage import is_aij
from dolfinx_qvi._runtime.parallel import Array, count

_CHEAP = 0.1  # A level with this share of the rows can afford a second sweep, for hard matrices.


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
        self._smoothers: list[Smoother] = []
        self._unshifted: list[PETSc.Vec] = []
        self._changed: list[Array | None] = [None] * len(prolongators)  # For the smoothers.
        # The system whose products the levels hold, if it has no shift.
        self._coarsened = system if system.split()[1] is None else None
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

        The products leave out a diagonal shift, so that a penalty path needs them only once.
        """
        plain, shift = system.split()
        shifts, changed = bool(self._unshifted) or shift is not None, []
        self._unshift()
        if not plain.same_as(self._coarsened):
            if shift is not None:
                plain.write(self._finest)
            rows = plain.rows_unlike(self._coarsened)
            for product in self._products:
                changed.append(rows)
                rows = product.renew(rows)
            if shift is not None:
                system.write(self._finest)
        self._coarsened = plain
        self._changed = changed if changed and not shifts else [None] * len(self._products)
        if shift is not None:
            self._shift(shift)

    def take_over_smoothing(self, pc: PETSc.PC, *, by_rows: bool) -> int:
        """Replace PETSc's SOR from the finest level down, and return how many levels keep it.

        That solves blocks whole, which the cheap levels need even if ``by_rows`` will do. The
        stiffness of an oblique direction grows from level to level, and hides the free directions.
        """
        operators, rows = self._operators[:-1], self._finest.mat.getSize()[0]
        if (native := self._context.native) and all(map(is_aij, operators)):
            has_blocks = any(mat.getBlockSize() > 1 for mat in operators)
            for level, mat in zip(range(len(operators), 0, -1), operators, strict=True):
                is_cheap = mat.getSize()[0] < _CHEAP * rows
                if has_blocks and (is_cheap or not by_rows):
                    break
                self._smoothers.append(Smoother(native, pc, level, mat, 1 + is_cheap))
        return len(operators) - len(self._smoothers)

    def prepare_smoothers(self, *, symmetric: bool) -> bool:
        """Whether no level has a zero on its diagonal, which Gauss-Seidel would divide by."""
        zeros = sum(
            not smoother.renew(rows, symmetric=symmetric)
            for smoother, rows in zip(self._smoothers, self._changed, strict=False)
        )
        self._changed = [None] * len(self._products)
        for operator in self._operators[len(self._smoothers) : -1]:
            diagonal = operator.getDiagonal()
            zeros += int(np.count_nonzero(diagonal.array_r == 0))
            diagonal.destroy()
        return not count(self._context.comm, zeros)

    def release(self) -> None:
        """Free the coarse operators."""
        for product in self._products:
            product.release()
        self._context.release(*self._unshifted)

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

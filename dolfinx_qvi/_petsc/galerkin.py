"""The Galerkin product PᵀAP, in parallel for the time and the memory that it takes in serial."""

from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._runtime.parallel import Array, count

# With fewer rows on a rank, or a larger share of them near another, splitting saves nothing.
_WORTH_SPLITTING, _THIN_SEAM = 10_000, 0.25


class Galerkin:
    """A coarse operator, which can follow changes in the entries of the fine one.

    PETSc's parallel product keeps AP and copies of P, which take more room than A itself, and its
    frugal variant is twice as slow. So each rank multiplies its own blocks by the serial product,
    which keeps nothing, and the parallel one mends only the seams between the ranks.

    Attributes:
        mat: PᵀAP.
    """

    def __init__(self, context: Context, fine: PETSc.Mat, prolongator: PETSc.Mat) -> None:
        self._context, self._fine, self._prolongator = context, fine, prolongator
        self._seam = self._find_seam()
        if self._seam is None:
            self.mat = context.own(fine.ptap(prolongator))
            return
        self._own = context.own(_own_product(fine, prolongator))
        starts, columns = self._own.getRowIJ()
        self.mat = context.own(
            PETSc.Mat().createAIJ(
                [prolongator.getSizes()[1]] * 2,
                prolongator.getBlockSizes()[1],
                csr=(starts, columns + prolongator.getOwnershipRangeColumn()[0]),
                comm=context.comm,
            )
        )
        self._sum(PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)

    def renew(self) -> None:
        """Multiply again."""
        if self._seam is None:
            self._fine.ptap(self._prolongator, result=self.mat)
            return
        _own_product(self._fine, self._prolongator, self._own)
        self.mat.zeroEntries()
        self._sum(PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)

    def release(self) -> None:
        """Free the product. Collective."""
        self._context.release(self.mat)
        if self._seam is not None:
            self._context.release(self._own, self._seam)

    def _find_seam(self) -> PETSc.IS | None:
        """The i and j of each term PᵢₖAᵢⱼPⱼₗ that involves two ranks, if they are few."""
        comm, size = self._context.comm, self._fine.getSize()[0]
        if comm.size == 1 or size < _WORTH_SPLITTING * comm.size:
            return None
        seam = _seam_rows(self._fine, self._prolongator)
        if count(comm, seam) > _THIN_SEAM * size:
            return None
        rows = np.flatnonzero(seam) + self._fine.getOwnershipRange()[0]
        return self._context.own(PETSc.IS().createGeneral(rows.astype(PETSc.IntType), comm=comm))

    def _sum(self, pattern: PETSc.Mat.Structure) -> None:
        """Add the seam's product and the rank's own, less the terms that are in both."""
        with ExitStack() as cleanup:

            def briefly(mat: PETSc.Mat) -> PETSc.Mat:
                cleanup.callback(mat.destroy)
                return mat

            fine = briefly(self._fine.createSubMatrix(self._seam, self._seam))
            prolongator = briefly(self._prolongator.createSubMatrix(self._seam))
            self.mat.axpy(1.0, briefly(fine.ptap(prolongator)), pattern)
            block, within = self.mat.getDiagonalBlock(), PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
            block.axpy(-1.0, briefly(_own_product(fine, prolongator)), within)
            block.axpy(1.0, self._own, within)


def _own_product(
    fine: PETSc.Mat, prolongator: PETSc.Mat, result: PETSc.Mat | None = None
) -> PETSc.Mat:
    return fine.getDiagonalBlock().ptap(prolongator.getDiagonalBlock(), result=result)


def _seam_rows(fine: PETSc.Mat, prolongator: PETSc.Mat) -> Array:
    """Marks them by the patterns alone, since zeros may fill up. That of A must be symmetric."""
    shared, _ = _reach_abroad(prolongator)
    border, (starts, columns) = _reach_abroad(fine)
    neighbours = columns[np.repeat(shared, np.diff(starts))] - fine.getOwnershipRange()[0]
    seam = shared | border
    seam[neighbours[(neighbours >= 0) & (neighbours < len(seam))]] = True
    return seam


def _reach_abroad(mat: PETSc.Mat) -> tuple[Array, tuple[Array, Array]]:
    """Marks the rows that have a column of another rank, and gives the compressed rows."""
    starts, columns = mat.getRowIJ()
    first, end = mat.getOwnershipRangeColumn()
    abroad = np.flatnonzero((columns < first) | (columns >= end))
    marks = np.zeros(len(starts) - 1, dtype=bool)
    marks[np.searchsorted(starts, abroad, side="right") - 1] = True
    return marks, (starts, columns)

"""The Galerkin product PᵀAP, which multiplies again only the rows that have changed."""

import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._native.routines import Routines, Rows
from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._petsc.pattern import PATTERN
from dolfinx_qvi._petsc.storage import changing, csr_of, is_aij
from dolfinx_qvi._runtime.parallel import Array, count

# With fewer rows on a rank, or a larger share of them near another, splitting saves nothing.
_WORTH_SPLITTING, _THIN_SEAM = 10_000, 0.25


class Galerkin:
    """A coarse operator, which can follow changes in the entries of the fine one.

    PETSc's product keeps AP and copies of P, which take more room than A itself, and it can only
    be renewed whole. So each rank multiplies its own blocks by galerkin.c, and PETSc's product
    adds the seams between the ranks.

    Attributes:
        mat: PᵀAP.
    """

    def __init__(self, context: Context, fine: PETSc.Mat, prolongator: PETSc.Mat) -> None:
        self._context, self._fine, self._prolongator = context, fine, prolongator
        self._seam: _Seam | None = None
        self._native = context.native if is_aij(fine) and is_aij(prolongator) else None
        if self._native and context.comm.size > 1:
            self._seam = _Seam.if_thin(context, self._native, fine, prolongator)
            self._native = self._native if self._seam else None
        if not (native := self._native):
            self.mat = context.own(fine.ptap(prolongator))
            return
        self._sizes = prolongator.getLocalSize()
        own = csr_of(prolongator).own
        self._factors = self._transpose(native, own), csr_of(fine).own, own
        self.mat = context.own(self._allocate(native))
        self.renew()

    def renew(self, rows: Array | None = None) -> Array | None:
        """Follow a change in these rows of A's own block, and any in its border. Collective.

        Returns:
            The same for the product. ``None`` stands for all rows.
        """
        if not (native := self._native):
            self._fine.ptap(self._prolongator, result=self.mat)
            return None
        seam, (fine, coarse) = self._seam, self._sizes
        wanted = None
        if rows is not None:
            wanted = seam.reach.copy() if seam else np.zeros(coarse, bool)
            native.mark_columns(self._factors[2], fine, rows, wanted)
        work = *_marks_and_list(fine), np.zeros(fine), np.zeros(coarse)
        with changing(self.mat) as csr:
            native.product_values(
                *self._factors, coarse, wanted, seam.marks if seam else None, *work, None, csr.own
            )
            if seam:
                seam.add_to(native, csr.own, csr.border)
        return wanted

    def release(self) -> None:
        """Free the product. Collective."""
        self._context.release(self.mat)
        if self._seam is not None:
            self._seam.release()

    def _transpose(self, native: Routines, own: Rows) -> Rows:
        """Equations that share a prolongator share this."""
        known, key = self._context.shared, ("transpose", self._prolongator.id)
        if key not in known:
            starts = np.zeros(self._sizes[1] + 2, PETSc.IntType)
            known[key] = Rows(starts, np.empty_like(own.columns), np.empty(0))
            native.transpose(own, *self._sizes, known[key])
        return known[key]

    def _allocate(self, native: Routines) -> PETSc.Mat:
        """Equations that share a prolongator and a pattern share the product's pattern too."""
        context, seam = self._context, self._seam
        name = (fine := self._fine.getAttr(PATTERN)) and (fine, self._prolongator.id)
        starts, columns = context.shared.get(name) or self._pattern(native)
        if name:
            context.shared[name] = starts, columns
        own = starts, columns, np.empty(len(columns))
        mat = PETSc.Mat().createAIJWithArrays(
            [self._prolongator.getSizes()[1]] * 2,
            (own, seam.border) if seam else own,
            comm=context.comm,
        )
        mat.setBlockSize(self._prolongator.getBlockSizes()[1])
        mat.setAttr(PATTERN, name)
        return mat

    def _pattern(self, native: Routines) -> tuple[Array, Array]:
        (fine, coarse), seam = self._sizes, self._seam
        starts = np.zeros(coarse + 1, PETSc.IntType)
        extra = seam.pattern if seam else Rows(starts.copy(), starts[:0], np.empty(0))
        room, fits = len(self._factors[1].columns) + 1, False
        while not fits:
            room *= 2
            columns = np.empty(room, PETSc.IntType)  # Only what is written takes memory.
            work = *_marks_and_list(fine), *_marks_and_list(coarse)
            fits = native.product_pattern(
                *self._factors, extra, coarse, *work, room, starts, columns
            )
        columns.resize(starts[-1], refcheck=False)
        return starts, columns


class _Seam:
    """The i and j of each term PᵢₖAᵢⱼPⱼₗ that involves two ranks, and the sum of all their terms.

    Attributes:
        marks: Those rows of A.
        pattern: That of the sum's own block.
        reach: The rows in which that has entries.
        border: Room for the rest of the sum, with global columns.
    """

    @classmethod
    def if_thin(
        cls, context: Context, native: Routines, fine: PETSc.Mat, prolongator: PETSc.Mat
    ) -> "_Seam | None":
        """It is found by the patterns alone, since zeros may fill up. A's must be symmetric."""
        comm, size = context.comm, fine.getSize()[0]
        if size < _WORTH_SPLITTING * comm.size:
            return None
        own, border, _ = csr_of(fine)
        shared = np.diff(csr_of(prolongator).border.starts) > 0
        marks = shared | (np.diff(border.starts) > 0)
        native.mark_columns(own, len(marks), shared, marks)
        if count(comm, marks) > _THIN_SEAM * size:
            return None
        return cls(context, fine, prolongator, marks)

    def __init__(
        self, context: Context, fine: PETSc.Mat, prolongator: PETSc.Mat, marks: Array
    ) -> None:
        self._context, self._fine, self.marks = context, fine, marks
        numbers = (np.flatnonzero(marks) + fine.getOwnershipRange()[0]).astype(PETSc.IntType)
        self._rows = context.own(PETSc.IS().createGeneral(numbers, comm=context.comm))
        self._part = context.own(fine.createSubMatrix(self._rows, self._rows))
        self._prolongator = context.own(prolongator.createSubMatrix(self._rows))
        self._sum = context.own(self._part.ptap(self._prolongator))
        self.pattern, (starts, columns, values), ghosts = csr_of(self._sum)
        self.reach = np.diff(self.pattern.starts) > 0
        self.border = starts.copy(), ghosts[columns], np.zeros(len(values))

    def add_to(self, native: Routines, own: Rows, border: Rows) -> None:
        """Multiply, and add to the product's own block. Its border is the sum's. Collective."""
        self._fine.createSubMatrix(self._rows, self._rows, submat=self._part)
        self._part.ptap(self._prolongator, result=self._sum)
        csr = csr_of(self._sum)
        native.add_rows(csr.own, len(self.reach), own)
        border.values[:] = csr.border.values

    def release(self) -> None:
        """Free the PETSc objects. Collective."""
        self._context.release(self._sum, self._prolongator, self._part, self._rows)


def _marks_and_list(size: int) -> tuple[Array, Array]:
    return np.zeros(size, PETSc.IntType), np.empty(size + 1, PETSc.IntType)

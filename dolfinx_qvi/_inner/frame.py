"""Coordinates for the coefficients in which contact is a bound on one of them.

At a contact node, u·d ≤ g is a bound on yₖ = uₖ + Σ (dⱼ/dₖ)uⱼ, for any k with dₖ ≠ 0. The other
coefficients stay as they are, unlike under a rotation. So a Dirichlet value or a bound on one of
them keeps its form, as on a symmetry plane.
"""

import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._petsc.operators import Operator
from dolfinx_qvi._runtime.parallel import Array, count, offset


class Frame:
    """The coordinates y = (I + S)x. Since S² = 0, the way back is x = Qy with Q = I − S.

    Attributes:
        version: Rises whenever S changes. At first S is zero.
    """

    def __init__(self, context: Context, size: int) -> None:
        self._context, self._size, self.version = context, size, 0
        self._matrices: list[Matrix] = []  # S, its transpose and Q, unless S is zero.
        self._entries = np.empty(0, int), np.empty(0, int), np.empty(0)

    def shear(self, rows: Array, columns: Array, slopes: Array) -> None:
        """Set the entries of S, by owned coefficient. Collective."""
        context, size, kept = self._context, self._size, slopes != 0
        for matrix in self._matrices:
            matrix.release()
        self._matrices, self.version = [], self.version + 1
        self._entries = rows[kept], columns[kept], slopes[kept]
        if count(context.comm, kept):
            first = offset(context.comm, size)
            i, j, slopes = (
                rows[kept] + np.int64(first),
                columns[kept] + np.int64(first),
                slopes[kept],
            )
            all_rows, ones = first + np.arange(size), np.ones(size)
            back = np.r_[all_rows, i], np.r_[all_rows, j], np.r_[ones, -slopes]
            self._matrices = [
                Matrix.from_entries(context, (size, size), *entries)
                for entries in ((i, j, slopes), (j, i, slopes), back)
            ]

    @property
    def basis(self) -> Operator:
        """Q. Its transpose takes forces into the frame."""
        return Operator.of(*self._matrices[2:])

    def into(self, x: Array) -> Array:
        """The coordinates of a function with these coefficients."""
        return x + self._matrices[0] @ x if self._matrices else x

    def out_of(self, y: Array) -> Array:
        """The inverse."""
        return self._matrices[2] @ y if self._matrices else y

    def force(self, r: Array) -> Array:
        """A residual, for the frame's test functions."""
        return r - self._matrices[1] @ r if self._matrices else r

    def plain_force(self, r: Array) -> Array:
        """The inverse."""
        return r + self._matrices[1] @ r if self._matrices else r

    def diagonal(self, diagonal: Array) -> Array:
        """That of QᵀKQ, if K were only this diagonal."""
        rows, columns, slopes = self._entries
        return diagonal + np.bincount(columns, slopes**2 * diagonal[rows], len(diagonal))

    def transform(self, matrix: Matrix) -> None:
        """Replace K by QᵀKQ, which has the same pattern."""
        if not self._matrices:
            return
        (S, transpose, _), K = self._matrices, matrix.mat
        for left, right in ((K, S.mat), (transpose.mat, K)):
            product = left.matMult(right)
            K.axpy(-1.0, product, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
            product.destroy()
        matrix.changed()

    def prolongator(self, mat: PETSc.Mat) -> PETSc.Mat:
        """One that leads into the frame."""
        if not self._matrices:
            return mat
        product = self._context.own(self._matrices[0].mat.matMult(mat))
        product.axpy(1.0, mat, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        product.setBlockSizes(*mat.getBlockSizes())
        return product

"""A matrix restricted to its free nodes, on a sparsity pattern that never changes."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._runtime.parallel import Array, count, smallest

# Galerkin products with so small a diagonal on the masked rows see only the free nodes, and
# remain invertible.
_MASKED_DIAGONAL = 1e-8


@dataclass(frozen=True, eq=False)
class Restriction:
    """The system χKχ + diag(shift), where χ marks the free nodes.

    Attributes:
        matrix: K.
        version: That of K's entries.
        free: χ.
        shift: A diagonal to add, or ``None``.
    """

    matrix: Matrix
    version: int
    free: Array
    shift: Array | None = None

    def same_as(self, other: "Restriction | None") -> bool:
        """Whether the two are the same system. Collective."""
        if other is None or other.version != self.version:
            return False
        same = other.shift is self.shift and np.array_equal(other.free, self.free)
        return not count(self.matrix.context.comm, not same)

    def unshifted(self) -> "Restriction":
        """The same without the shift."""
        return replace(self, shift=None)

    def write(self, operator: Matrix) -> None:
        """Put the system into a matrix that has K's pattern."""
        self.matrix.mat.copy(operator.mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        mask(operator, self.free, self._diagonal())

    def write_diagonal(self, operator: Matrix) -> None:
        """The same, for a matrix that holds this system but for the shift."""
        operator.set_diagonal(_masked_diagonal(operator.context.comm, self.free, self._diagonal()))

    def _diagonal(self) -> Array:
        return self.matrix.diagonal if self.shift is None else self.matrix.diagonal + self.shift


def mask(matrix: Matrix, free: Array, diagonal: Array) -> None:
    """Zero the rows and columns that are not free, and set the diagonal."""
    keep = free.astype(float)
    matrix.lend(matrix.mat.diagonalScale, keep, keep)
    matrix.set_diagonal(_masked_diagonal(matrix.context.comm, free, diagonal))


def _masked_diagonal(comm: MPI.Comm, free: Array, diagonal: Array) -> Array:
    diagonal = np.where(free, diagonal, _MASKED_DIAGONAL * np.abs(diagonal))
    if count(comm, empty := ~free & (diagonal == 0)):
        diagonal[empty] = _MASKED_DIAGONAL * smallest(comm, np.abs(diagonal[diagonal != 0]), 1.0)
    return diagonal

"""A matrix restricted to its free nodes, on a sparsity pattern that never changes."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_qvi._native.routines import Rows
from dolfinx_qvi._petsc.border import border_of
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._petsc.storage import changing
from dolfinx_qvi._runtime.parallel import Array, count

# Galerkin products with so small a diagonal on the masked rows see only the free nodes, and
# remain invertible.
_MASKED_DIAGONAL = 1e-8


@dataclass(frozen=True, eq=False)
class Restriction:
    """The system χKχ + diag(shift), where χ marks the free nodes.

    Attributes:
        matrix: K, whose pattern is symmetric.
        version: That of K's entries.
        fingerprint: Likewise.
        free: χ.
        shift: A diagonal to add, or ``None``.
    """

    matrix: Matrix
    version: int
    fingerprint: Array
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

    def rows_unlike(self, other: "Restriction | None") -> Array | None:
        """Marks the rows of this rank's own block that may differ by more than rounding.

        ``None`` stands for all.
        """
        native = self.matrix.context.native
        if other is None or other.shift is not self.shift or not native:
            return None
        changed, rows = self.free != other.free, np.zeros(len(self.free), bool)
        if other.version != self.version:
            rows |= self.fingerprint != other.fingerprint
        native.mark_columns(self.matrix.csr.own, len(rows), changed, rows)
        return rows

    def write(self, operator: Matrix, held: "Restriction | None" = None) -> None:
        """Put the system into a matrix of K's pattern, which may hold another. Collective."""
        matrix, free = self.matrix, self.free
        diagonal = matrix.diagonal if self.shift is None else matrix.diagonal + self.shift
        least = _MASKED_DIAGONAL * min(matrix.extremes[0], 1.0)
        rows = self.rows_unlike(held) if held and held.version == self.version else None
        with changing(operator.mat) as csr:
            own, masked = matrix.csr.own, (free, diagonal, _MASKED_DIAGONAL, least)
            if native := matrix.context.native:
                native.restrict_rows(own, len(free), rows, *masked, csr.own)
            else:
                csr.own.values[:] = _restricted(own, *masked)
            if border := border_of(matrix.mat):
                kept = free[border.rows] & border.across(free)
                csr.border.values[:] = np.where(kept, border.values, 0.0)
        operator.changed()


def _restricted(own: Rows, free: Array, diagonal: Array, share: float, least: float) -> Array:
    """The values that restriction.c would write."""
    rows = np.arange(len(free)).repeat(np.diff(own.starts))
    pivots = np.where(free, diagonal, np.where(diagonal != 0, share * np.abs(diagonal), least))
    values = np.where(free[rows] & free[own.columns], own.values, 0.0)
    return np.where(own.columns == rows, pivots[rows], values)

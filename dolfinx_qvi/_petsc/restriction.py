"""A matrix restricted to its free nodes, on a sparsity pattern that never changes."""

from dataclasses import dataclass, replace

import numpy as np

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
        if other is None or other.shift is not self.shift:
            return None
        changed, rows = self.free != other.free, np.zeros(len(self.free), bool)
        if other.version != self.version:
            rows |= self.fingerprint != other.fingerprint
        native, own = self.matrix.context.native, self.matrix.parts.own
        native.mark_columns(own, len(rows), changed, rows)
        return rows

    def write(self, operator: Matrix, held: "Restriction | None" = None) -> None:
        """Put the system into a matrix of K's pattern, which may hold another. Collective."""
        matrix, free = self.matrix, self.free
        diagonal = matrix.diagonal if self.shift is None else matrix.diagonal + self.shift
        least = _MASKED_DIAGONAL * min(matrix.extremes[0], 1.0)
        with changing(operator.mat) as parts:
            matrix.context.native.restrict_rows(
                matrix.parts.own,
                len(free),
                self.rows_unlike(held) if held and held.version == self.version else None,
                free,
                diagonal,
                _MASKED_DIAGONAL,
                least,
                parts.own,
            )
            if border := border_of(matrix.mat):
                kept = free[border.rows] & border.across(free)
                parts.border.values[:] = np.where(kept, border.values, 0.0)
        operator.changed()
